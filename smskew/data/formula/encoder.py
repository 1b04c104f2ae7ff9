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
    """The fitted recipe for one design matrix of a model, such as that of the response,
    the fixed effects or one random term.
    """

    variables: tuple[str, ...]
    coding: Coding
    #: Columns whose value in one row depends on the other rows.
    pooled: tuple[str, ...] = ()
    #: Where an interaction has empty cells, the columns that are left.
    aliases: Aliases | None = None

    @property
    def header(self) -> Header:
        """This design matrix's column names and the formula terms they belong to,
        without columns dropped for an interaction's empty cells.
        """
        full = self.coding.header
        return full if self.aliases is None else self.aliases.header(full)

    def build(self, columns: Columns, n: int) -> Array:
        """Build this design matrix for ``n`` complete rows of data, with the fit's
        factor levels and transforms.

        A row is NaN if it needs a combination of levels that the fitted data lacked.
        """
        matrix = self.build_all(columns, n)
        return matrix if self.aliases is None else self.aliases.reduced(matrix)

    def build_all(self, columns: Columns, n: int, given: Given = None) -> Array:
        """Build this design matrix for ``n`` complete rows of data, including any
        columns that the fit dropped for an interaction's empty cells.

        ``given`` maps an expression in the formula, such as ``1*(x > 0)``, to values to
        use instead of evaluating it. A column that depends on other rows, as ``x -
        x.mean()`` does, draws a warning.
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
        """Convert a column of new data to the type (number, boolean or categorical)
        that it had in the fitted data, or raise an error that names it.
        """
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
        """Convert new data's values to a Categorical whose categories are the fitted
        ones, in their order, followed by any unseen values.
        """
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
        """The recipes for the matrices that make up the population mean: the fixed
        effects' design, then the offset if there is one.
        """
        return [self.fixed_part, *filter(None, [self.offset])]

    def conformed(self, columns: Mapping[str, Any]) -> Columns:
        """Convert columns of new data, which have no missing values, to the types
        (number, boolean, categorical) that they had in the fitted data.
        """
        return {k: self.types[k].conform(k, read_column(v)) for k, v in columns.items()}

    @one_at_a_time
    def fixed(self, data: Any) -> tuple[Array, pd.Index]:
        """Return the fixed effects' design matrix X for new data (NaN in incomplete
        rows), and the data's row index.
        """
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
        """Return the design matrices and subjects of the complete rows of a new table,
        with the fit's factor levels and transforms.

        ``response`` and ``time`` say whether to read the response (with its censoring)
        and the time column too.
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
        """Raise an error if a row is declared censored but its response, which should
        hold the censoring limit, is missing.

        Dropping such rows would bias the fit. Rows that also lack another variable are
        let go. ``inputs`` holds the columns read from ``table``, and their missing
        rows.
        """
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
        """Return the recipes for all the model's matrices except the subject's random
        effects design, keyed by the matrix's role.

        The keys are "exog", "offset", "weights", "exog_var", "endog", the censoring
        flags' names, "block j" for the j-th formula of further parameters, and "factor
        j/k" for random term k of grouping factor j other than the subject. Those that
        the model lacks are left out, as are the response and the flags unless
        ``response`` is true.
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
        """Refuse new data that lack one of the ``needed`` columns whose values the fit
        was given as a separate array, as in ``groups=array``.

        The message says which column to add.
        """
        for name, argument in self.stand_ins.items():
            if name in needed and not table.has(name):
                raise ValueError(
                    f"The model was given {argument} as an array, so a new table "
                    f"must supply its values in a column {name!r}."
                )

    def _every_row(self, table: Table, parts: Sequence[Part]) -> Array:
        """Build a design matrix for every row of a new table, with NaN in the
        incomplete rows.

        ``parts`` holds fitted recipes, such as those of the fixed effects and the
        offset, whose matrices are set side by side.
        """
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
        """Build a design matrix from each fitted recipe in ``parts``, for the complete
        rows of the new data in ``inputs``.

        Rows that a transform makes NaN, as the log of a negative number does, are left
        out too. Returns the inputs, in which those rows now count as missing, and the
        matrices.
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
    """Return the object that turns new tables into a model's design matrices.

    That is ``encoder`` itself for a model built from a formula, or the one that it
    wraps for a model built from arrays.
    """
    return cast(TableEncoder, getattr(encoder, "inner", encoder))


def side_by_side(matrices: Sequence[Array], n: int) -> Array:
    """Join matrices of ``n`` rows by columns; a lone matrix is returned uncopied."""
    return (
        matrices[0] if len(matrices) == 1 else np.hstack([np.empty((n, 0)), *matrices])
    )


def by_field(single: Mapping[str, Part], matrices: Sequence[Array]) -> dict[str, Array]:
    """Sort a list of a model's design matrices into a dict by role, such as "endog",
    "exog" and "exog_re".

    ``matrices`` has the subject's random terms first, then one matrix for each role in
    ``single``, which maps it to the matrix's recipe. Each grouping factor's random
    terms are joined into one matrix, and the intercept is dropped from the designs of
    the error variance and of any other parameters that have a formula.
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
    """Return the names of the data columns needed to build some design matrices, with
    repeats; ``parts`` holds the matrices' recipes.
    """
    return [name for part in parts for name in part.variables]
