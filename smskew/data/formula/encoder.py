"""Read new tables as the fitted one was read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from smskew.data.design import Encoder, Rows
from smskew.data.formula.censoring import UPPER, with_gaps
from smskew.data.formula.checks import RECORD_THE_LIMIT, check_numeric, refuse_rows
from smskew.data.formula.clock import Clock
from smskew.data.formula.columns import Column, complete_rows, factorize, read_column
from smskew.data.formula.empty_cells import Aliases
from smskew.data.formula.inputs import Inputs
from smskew.data.formula.matrix import Array, Coding, Columns, Given, Header
from smskew.data.formula.table import Table
from smskew.data.formula.typical import Typical
from smskew.numerics.lock import one_at_a_time
from smskew.numerics.messages import listing, warn
from smskew.storage.record import recorded


@recorded("formula part")
@dataclass(frozen=True)
class Part:
    """The response, the fixed part or one random term, as it was fitted."""

    variables: tuple[str, ...]
    coding: Coding
    #: Columns whose value in one row depends on the other rows.
    pooled: tuple[str, ...] = ()
    #: Where an interaction has empty cells, the columns that are left.
    aliases: Aliases | None = None

    @property
    def header(self) -> Header:
        """The names and terms of the fitted columns, without any for empty cells."""
        full = self.coding.header
        return full if self.aliases is None else self.aliases.header(full)

    def build(self, columns: Columns, n: int) -> Array:
        """Return the design matrix of ``n`` complete rows; NaN in an empty cell."""
        matrix = self.build_all(columns, n)
        return matrix if self.aliases is None else self.aliases.reduced(matrix)

    def build_all(self, columns: Columns, n: int, given: Given = None) -> Array:
        """Return the design matrix, including any columns dropped for empty cells.

        ``given`` holds values for some computed factors, by their code, to use in place
        of what that code gives.
        """
        if n == 0:
            return np.empty((0, len(self.coding.header.names)))
        pooled = [c for c in self.pooled if not any(code in c for code in given or ())]
        if pooled:
            warn(
                f"{listing(pooled)} depends on the other rows of its table, so "
                "here it does not mean what it meant in the fit. Use center() or "
                "standardize(), which remember the fitted data, or compute it as a "
                "column.",
                ValueWarning,
            )
        used = {name: columns[name] for name in self.variables}
        return self.coding.build(used, n, given)


@recorded("column type")
@dataclass(frozen=True)
class ColumnType:
    """What a column held when the model was fitted."""

    kind: str
    categories: tuple[Any, ...] = ()
    ordered: bool = False

    @classmethod
    def of(cls, column: Column) -> ColumnType:
        """Record the type of a fitted column."""
        if column.kind != "category":
            return cls(column.kind)
        values = column.values
        return cls("category", tuple(values.categories.tolist()), bool(values.ordered))

    def conform(self, name: str, column: Column) -> Column:
        """Return a new column converted to the type that it had in the fit."""
        if self.kind == "category":
            return Column("category", self._categorical(column.values), column.missing)
        if self.kind == "text" and column.missing is not None and column.missing.all():
            return Column("text", pd.Categorical(column.values), column.missing)
        if self.kind not in ("number", "bool"):
            return column
        if column.kind == "category" and column.values.categories.dtype.kind in "fiub":
            column = Column("number", np.asarray(column.values), column.missing)
        check_numeric(f"As in the fitted data, {name!r}", column)
        if self.kind == "number":
            if column.kind != "bool":
                return column
            return Column("number", column.values.astype(int), column.missing)
        values = np.nan_to_num(column.values)
        if not np.isin(values, (0, 1)).all():
            raise ValueError(f"As in the fitted data, {name!r} must be True or False.")
        return Column("bool", values.astype(bool), column.missing)

    def _categorical(self, values: Any) -> pd.Categorical:
        """Return values as a Categorical with the fitted categories first."""
        # Unseen values are kept, to be refused by the factor that has no column
        # for them.
        codes, seen = factorize(values)
        levels = list(dict.fromkeys([*self.categories, *seen.tolist()]))
        position = {level: i for i, level in enumerate(levels)}
        codes = np.array([*(position[level] for level in seen.tolist()), -1])[codes]
        categories = pd.Index(levels, tupleize_cols=False)
        return pd.Categorical.from_codes(codes, categories, self.ordered)


@recorded("table encoder")
@dataclass(frozen=True)
class TableEncoder:
    """The encoder that turns new tables into matrices, coded as in the fit."""

    #: The response's part; None where the model was built without a response.
    response: Part | None
    fixed_part: Part
    random_parts: tuple[Part, ...]
    types: Mapping[str, ColumnType]
    group: tuple[str, ...]
    clock: Clock | None
    #: For each column that stands in for an array, the argument that gave it.
    stand_ins: Mapping[str, str]
    #: The values at which marginal means hold each variable of the mean's terms.
    typical: Mapping[str, Typical]
    #: The sum of the terms in ``offset()``.
    offset: Part | None = None
    #: The variables whose missing values the formula fills in or marks.
    filled: frozenset[str] = frozenset()
    weights: Part | None = None
    variance: Part | None = None
    #: Each other grouping factor's columns of levels, and its random terms.
    factors: tuple[tuple[tuple[str, ...], tuple[Part, ...]], ...] = ()
    #: The censoring's flags, each with its argument's name, and its upper limits.
    flags: tuple[tuple[str, Part], ...] = ()
    upper: Part | None = None
    #: The two values of each computed factor that is a number, such as ``1*(x > 0)``.
    indicators: Mapping[str, tuple[float, float]] | None = None
    #: For each block of parameters that has a formula, its name and that formula.
    covariates: tuple[tuple[str, Part], ...] = ()

    @property
    def mean_parts(self) -> list[Part]:
        """The parts that make up the mean: the fixed part, then any offset."""
        return [self.fixed_part, *filter(None, [self.offset])]

    def conformed(self, columns: Mapping[str, Any]) -> Columns:
        """Return complete columns in the types that they had in the fit."""
        return {k: self.types[k].conform(k, read_column(v)) for k, v in columns.items()}

    @one_at_a_time
    def fixed(self, data: Any) -> tuple[Array, pd.Index]:
        """Return the fixed design X (NaN in incomplete rows), and the data's index."""
        table = Table(data)
        return self._every_row(table, [self.fixed_part]), table.index

    @one_at_a_time
    def linear(self, data: Any, fixed: Array) -> tuple[Array, pd.Index]:
        """Return Xβ plus any offset (NaN in incomplete rows), and the data's index.

        ``fixed`` holds the coefficients β.
        """
        table = Table(data)
        coefficients = fixed if self.offset is None else np.append(fixed, 1.0)
        return self._every_row(table, self.mean_parts) @ coefficients, table.index

    @one_at_a_time
    def random(self, data: Any) -> Array:
        """Return the random effects' design Z, with NaN in incomplete rows."""
        return self._every_row(Table(data), self.random_parts)

    @one_at_a_time
    def rows(self, data: Any, *, response: bool, time: bool) -> Rows:
        """Encode the complete rows of a new table, with their subjects.

        ``response`` and ``time`` say whether to read the response and the time column.
        """
        if response and self.response is None:
            raise ValueError("The model was built without a response to read.")
        single = self.single_parts(response=response)
        parts = [*self.random_parts, *single.values()]
        table = Table(data)
        clock = self.clock if time else None
        time_name = None if clock is None else clock.name
        self._check_stand_ins(table, [*self.group, time_name, *_variables(parts)])
        inputs = Inputs.read(
            table,
            _variables(parts),
            self.group,
            time_name,
            self.filled,
            [group for group, _ in self.factors],
            single["endog"].variables if response else (),
        )
        inputs, matrices = self._build(inputs, parts)
        fields = by_field(single, matrices)
        if response and self.upper is not None:
            self._check_stand_ins(table, self.upper.variables)
            columns = inputs.beside(table, self.upper.variables)
            fields[UPPER] = with_gaps(self.upper.build(columns, inputs.n), columns)
        if response:
            self.refuse_blank_limits(table, inputs)
        return inputs.rows(fields, clock, [name for name, _ in self.covariates])

    def refuse_blank_limits(self, table: Table, inputs: Inputs) -> None:
        """Refuse censored rows that would be dropped only for a missing response."""
        if self.response is None or not inputs.masks or not (self.flags or self.upper):
            return
        response_names = {*self.response.variables, *self.response.header.names} - {
            *self.typical
        }
        others = (
            mask for name, mask in inputs.masks.items() if name not in response_names
        )
        lost = ~inputs.complete & complete_rows(others, len(table))
        if not (count := int(lost.sum())):
            return
        censored = np.zeros(count, dtype=bool)
        for _, part in self.flags:
            columns = {name: inputs.columns[name].take(lost) for name in part.variables}
            censored |= part.build(columns, count)[:, 0] == 1
        if self.upper is not None:
            columns = {
                v: read_column(table[v]).take(lost) for v in self.upper.variables
            }
            limits = with_gaps(self.upper.build(columns, count), columns)
            censored |= np.isfinite(limits[:, 0])
        refuse_rows(
            censored,
            table.index[lost],
            "The response is missing, though declared to be censored,",
            f"Dropping those rows would bias the fit. {RECORD_THE_LIMIT}. If a value "
            "was never measured, clear its flag and any upper limit.",
        )

    def single_parts(self, *, response: bool) -> dict[str, Part]:
        """Return every part but the subject's random terms, by the field it fills.

        The keys are fields of ``Rows``, censoring flags, "block j" for the formula of a
        block of parameters, and "factor j/k" for term k of another grouping factor. The
        response and the flags are included only if ``response`` is true.
        """
        parts = {
            "exog": self.fixed_part,
            "offset": self.offset,
            "weights": self.weights,
            "exog_var": self.variance,
            "endog": self.response if response else None,
            **dict(self.flags if response else ()),
            **{f"block {j}": part for j, (_, part) in enumerate(self.covariates)},
        }
        for j, (_, terms) in enumerate(self.factors):
            parts |= {f"factor {j}/{k}": part for k, part in enumerate(terms)}
        return {field: part for field, part in parts.items() if part}

    def _check_stand_ins(self, table: Table, needed: Sequence[str | None]) -> None:
        """Refuse a table that lacks a needed column that the fit got as an array."""
        for name, argument in self.stand_ins.items():
            if name in needed and not table.has(name):
                raise ValueError(
                    f"The model was given {argument} as an array, so a new table "
                    f"must supply its values in a column {name!r}."
                )

    def _every_row(self, table: Table, parts: Sequence[Part]) -> Array:
        """Return the parts' matrices side by side, with NaN in incomplete rows."""
        inputs, matrices = self._build(
            Inputs.read(table, _variables(parts), filled=self.filled), parts
        )
        matrix = side_by_side(matrices, inputs.n)
        if inputs.keep is None:
            return matrix
        padded = np.full((len(table), matrix.shape[1]), np.nan)
        padded[inputs.keep] = matrix
        return padded

    def _build(
        self, inputs: Inputs, parts: Sequence[Part]
    ) -> tuple[Inputs, list[Array]]:
        """Build each part's matrix, without the rows that a transform left undefined.

        Returns the inputs, in which those rows now count as missing, and the matrices.
        """
        n = inputs.n
        columns = inputs.complete_columns() if n else {}
        columns = {k: self.types[k].conform(k, v) for k, v in columns.items()}
        matrices = [part.build(columns, n) for part in parts]
        undefined = {}
        for part, matrix in zip(parts, matrices, strict=True):
            undefined.update(
                inputs.undefined(matrix, part.header.names, part.variables)
            )
        if not undefined:
            return inputs, matrices
        reduced = inputs.without(undefined)
        keep = reduced.complete[inputs.complete]
        return reduced, [matrix[keep] for matrix in matrices]


def table_encoder(encoder: Encoder) -> TableEncoder:
    """Return a design's ``TableEncoder``, unwrapping it from an encoder of arrays."""
    return cast(TableEncoder, getattr(encoder, "inner", encoder))


def side_by_side(matrices: Sequence[Array], n: int) -> Array:
    """Join matrices of ``n`` rows by columns; a lone matrix is returned uncopied."""
    return (
        matrices[0] if len(matrices) == 1 else np.hstack([np.empty((n, 0)), *matrices])
    )


def by_field(single: Mapping[str, Part], matrices: Sequence[Array]) -> dict[str, Array]:
    """Return the matrices by the field of ``Rows`` that each one fills.

    ``matrices`` has the subject's random terms first, then one matrix for each of
    ``single``. Each grouping factor's terms are joined, and the intercept is dropped
    from the formulas of the variance and of other blocks of parameters.
    """
    fields = dict(zip(single, matrices[-len(single) :], strict=True))
    fields["exog_re"] = side_by_side(matrices[: -len(single)], len(fields["exog"]))
    for name in [name for name in fields if "/" in name]:  # A term of another factor.
        factor = name.partition("/")[0]
        fields[factor] = np.c_[
            fields.get(factor, fields["exog"][:, :0]), fields.pop(name)
        ]
    for name, part in single.items():
        if name == "exog_var" or name.startswith("block "):
            fields[name] = fields[name][
                :, [n != "Intercept" for n in part.header.names]
            ]
    return fields


def _variables(parts: Sequence[Part]) -> list[str]:
    """Return the names of the table's columns that the parts read, with repeats."""
    return [name for part in parts for name in part.variables]
