"""The columns that a model reads from one table, under one missing mask."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.design import FactorRows, Rows
from smskew.data.formula.censoring import FLAGS, UPPER, ranges
from smskew.data.formula.checks import check_finite, check_weights
from smskew.data.formula.clock import Clock, read_time_column
from smskew.data.formula.columns import Column, Mask, complete_rows, read_column
from smskew.data.formula.groups import Grouping, read_groups
from smskew.data.formula.matrix import Array
from smskew.data.formula.table import Table


@dataclass(frozen=True)
class Inputs:
    """The full-length columns that a model reads, and which rows are complete."""

    index: pd.Index
    columns: Mapping[str, Column]
    grouping: Grouping | None
    time: Column | None
    #: The missing rows of each column or term that has any.
    masks: Mapping[str, Mask]
    complete: Mask
    #: The level of every row in each grouping factor other than the subject.
    others: tuple[Grouping, ...] = ()
    #: The variables of the response, if it is read.
    of_response: tuple[str, ...] = ()

    @classmethod
    def read(
        cls,
        table: Table,
        variables: Iterable[str],
        group: Sequence[str] = (),
        time: str | None = None,
        filled: Container[str] = (),
        others: Sequence[Sequence[str]] = (),
        of_response: tuple[str, ...] = (),
    ) -> Inputs:
        """Read from a table the columns that a model needs (``variables``, the
        subject's ``group`` columns and ``time``), and find the complete rows.

        ``filled`` names the variables whose missing values the formula handles itself,
        as with ``fillna``, so that they drop no row. ``others`` names the columns of
        each grouping factor besides the subject, and ``of_response`` the response's
        variables.
        """
        columns = {name: read_column(table[name]) for name in dict.fromkeys(variables)}
        missing = [
            (k, column.missing) for k, column in columns.items() if k not in filled
        ]
        grouping = times = None
        if group:
            grouping = read_groups(table, group)
            missing.append((":".join(group), grouping.missing))
        factors = tuple(read_groups(table, factor_columns) for factor_columns in others)
        missing += [
            (":".join(n), f.missing) for n, f in zip(others, factors, strict=True)
        ]
        if time is not None:
            times = read_time_column(table[time], time)
            missing.append((time, times.missing))
        masks = {name: mask for name, mask in missing if mask is not None}
        complete = complete_rows((mask for _, mask in missing), len(table))
        return cls(
            table.index, columns, grouping, times, masks, complete, factors, of_response
        )

    @property
    def keep(self) -> Mask | None:
        """The mask of complete rows, or None if all are, which spares copying."""
        return self.complete if self.masks else None

    @property
    def n(self) -> int:
        """The number of complete rows."""
        return int(np.count_nonzero(self.complete))

    def complete_columns(self) -> dict[str, Column]:
        """Return the complete rows of every variable, refusing infinite values."""
        columns = {name: c.take(self.keep) for name, c in self.columns.items()}
        for name, column in columns.items():
            if not column.finite:
                is_response = name in self.of_response
                check_finite(
                    name, column.values, self.index, self.complete, is_response
                )
        return columns

    def beside(self, table: Table, variables: Iterable[str]) -> dict[str, Column]:
        """Read further columns of the table at the rows already found complete, without
        dropping rows where these columns are missing.

        It is for upper censoring limits, which may be blank in an uncensored row.
        """
        return {name: read_column(table[name]).take(self.keep) for name in variables}

    def undefined(
        self, matrix: Array, names: Sequence[str], variables: tuple[str, ...]
    ) -> dict[str, Mask]:
        """Find the rows in which a formula's transform gave NaN, as the log of a
        negative number does, so that they can be treated as missing.

        ``matrix`` is a design matrix with the columns ``names``, computed from the
        complete rows of ``variables``. Returns a mask over all the table's rows for
        each column that has NaN, by name. Infinite values are refused.
        """
        if np.isfinite(matrix).all():
            return {}
        masks = {}
        for name, values in zip(names, matrix.T, strict=True):
            is_response = variables == self.of_response
            check_finite(name, values, self.index, self.complete, is_response)
            if np.isnan(values).any():
                masks[name] = np.zeros_like(self.complete)
                masks[name][self.complete] = np.isnan(values)
        return masks

    def without(self, masks: Mapping[str, Mask]) -> Inputs:
        """Return a copy in which the rows that ``masks`` marks count as missing."""
        complete = complete_rows([~self.complete, *masks.values()], len(self.index))
        return replace(self, masks={**self.masks, **masks}, complete=complete)

    def rows(
        self, matrices: Mapping[str, Array], clock: Clock | None, blocks: Sequence[str]
    ) -> Rows:
        """Assemble the data to fit or predict: the complete rows' design matrices, with
        their subjects, times and censoring ranges.

        ``matrices`` is keyed by role, such as "endog" or "exog", and ``blocks`` names
        any further parameters that have their own formulas. ``clock`` converts the time
        column to numbers; without it, time is a row's position within its subject.
        """
        assert self.grouping is not None
        codes, labels, counts = self.grouping.restrict(self.keep)
        if clock is None or self.time is None or len(codes) == 0:
            time = self.grouping.positions()
            time = time if self.keep is None else time[self.keep]
        else:
            time = clock.read(self.time.take(self.keep))
            check_finite(clock.name, time, self.index, self.complete)
        # Renaming the user's index later would otherwise rename ours.
        index = self.index.copy(deep=True)
        fields: dict[str, Any] = {"endog": None, **matrices}
        fields["factors"] = tuple(
            FactorRows(*grouping.restrict(self.keep)[:2], fields.pop(f"factor {j}"))
            for j, grouping in enumerate(self.others)
        )
        fields["covariates"] = tuple(
            (name, fields.pop(f"block {j}")) for j, name in enumerate(blocks)
        )
        for name in {"endog", "offset", "weights"} & set(matrices):
            fields[name] = matrices[name][:, 0]
        if limits := {k: fields.pop(k) for k in (*FLAGS, UPPER) if k in fields}:
            fields["endog"], fields["censoring"] = ranges(
                limits, fields["endog"], index[self.complete]
            )
        if "weights" in fields:
            check_weights(fields["weights"], self.index[self.complete])
        return Rows(
            codes=codes,
            labels=labels,
            time=time,
            row_counts=counts,
            index=index,
            complete=self.complete,
            **fields,
        )
