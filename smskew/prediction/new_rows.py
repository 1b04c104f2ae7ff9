"""Tables of new rows, read and matched to the fitted ones."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.clusters import with_history
from smskew.data.design import Rows, take_rows
from smskew.data.formula.groups import match_labels
from smskew.likelihood.new_rows import RowsAhead, Source
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array, Indices


def read_tables(problem: Problem, new: Any, history: Any) -> tuple[Rows, list[Source]]:
    """Read the rows to forecast, and gather the observed rows to condition on.

    ``new`` is a table, or rows that have been read already. ``history`` is a table of
    further observations, or None. The second result lists the observed data sets, each
    as rows and in packed form: the history's first, then the fitted one. With grouping
    factors above or across the subject, the two are merged into one.
    """
    timed = problem.spec.covariance.uses_time
    encoder = problem.design.encoder
    sources = [(problem.design.rows, problem.panel)]
    if history is not None:
        observed = encoder.rows(history, response=True, time=timed)
        if problem.spec.covariance.outer:  # All the rows tell of their effects.
            observed = with_history(problem.design.rows, observed)
            sources = []
        sources.insert(0, (observed, problem.panel_of(observed)))
    if isinstance(new, Rows):
        return new, sources
    return encoder.rows(new, response=False, time=timed), sources


def unfitted_rows(problem: Problem, new: Any, places: Indices) -> Rows:
    """Read a table's rows for forecasting, leaving out those that were fitted.

    ``places`` holds the latter's positions in the table ``new``, and they are marked as
    incomplete. Without a time column, the rest of a subject's rows then follow its
    fitted ones.
    """
    rows = read_tables(problem, new, None)[0]
    dropped = np.isin(np.flatnonzero(rows.complete), places)
    if problem.design.names.time is None:
        before = pd.Series(dropped).groupby(rows.codes).cumsum().to_numpy()
        rows = replace(rows, time=rows.time - before)
    complete = rows.complete.copy()
    complete[places] = False
    kept = take_rows(rows, np.flatnonzero(~dropped))
    return replace(kept, index=rows.index, complete=complete)


def fitted_among(problem: Problem, new: Any) -> tuple[Rows, Indices]:
    """Read a table, and find which of its rows were among the fitted ones.

    The results are the table's rows, and for each its fitted subject, or −1 if the row
    was not fitted. A fitted row has a fitted subject and time. Without times, it must
    match a fitted row in its index, response and design, since a later row may repeat
    any one of them.
    """
    design = problem.design
    fitted = problem.design.rows
    timed = design.names.time is not None
    try:
        rows = design.encoder.rows(new, response=not timed, time=timed)
    except ValueError:  # The table has no such column.
        rows = design.encoder.rows(new, response=False, time=False)
        return rows, np.full(len(rows.codes), -1)
    subjects = match_labels(rows.labels, fitted.labels)[rows.codes]
    keys = _identity(rows, subjects, timed=timed)
    known = keys.isin(_identity(fitted, fitted.codes, timed=timed))
    return rows, np.where(known, subjects, -1)


def _identity(rows: Rows, subjects: Indices, *, timed: bool) -> pd.MultiIndex:
    """Return a key for each row, by which to recognise the rows that were fitted.

    It is the subject and time if ``timed``, and otherwise the subject, the table's
    index, the response and the fixed design.
    """
    if timed:
        return pd.MultiIndex.from_arrays([subjects, rows.time])
    index = rows.index[rows.complete].to_flat_index()
    # Single precision, since a transform may round differently on other rows.
    with np.errstate(over="ignore"):
        values = np.c_[rows.endog, rows.exog].astype(np.float32)
    return pd.MultiIndex.from_arrays([subjects, index, *values.T])


def on_table(rows: Rows, columns: dict[str, Array]) -> pd.DataFrame:
    """Return columns as a frame on the new table's index, NaN in incomplete rows."""
    table = np.full((len(rows.index), len(columns)), np.nan)
    table[rows.complete] = np.column_stack(list(columns.values()))
    return pd.DataFrame(table, index=rows.index, columns=list(columns))


class NewRows(RowsAhead):
    """Rows to forecast, with the model that they are forecast by."""

    def __init__(
        self, problem: Problem, rows: Rows, sources: list[Source], only: str = ""
    ) -> None:
        super().__init__(problem.spec, problem.design.names, rows, sources, only)
        self.problem = problem
        self.likelihood = problem.likelihood_of([panel for _, panel in sources])
