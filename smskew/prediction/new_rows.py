"""How new rows are tied to their subjects' observed ones.

A new row's error is regressed on the subject's observed errors: with ``g`` its
whitened correlations with them, it is ``g'W(e − Zb)`` plus noise of dispersion
``1 − g'g``. So the new row is ``g'We + z*'b`` plus that noise, where ``z* = z −
(WZ)'g``, and the distribution of ``b`` given ``y`` does the rest. A new row is first
divided by its own scale.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.design import Rows
from smskew.data.formula.groups import match_labels
from smskew.data.panel import Chunk, Panel
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array, Indices, apply_transposed
from smskew.parameters import Point

#: The most numbers in one array while rows are matched with their subjects.
_CELLS = 1 << 20

#: Observed rows, and the same packed.
Source = tuple[Rows, Panel]


def read_tables(problem: Problem, new: Any, history: Any) -> tuple[Rows, list[Source]]:
    """The new rows, and the sources of observed ones: ``history``, then the fit's."""
    timed, encoder = problem.spec.error_cov.uses_time, problem.design.encoder
    sources = [(problem.design.rows, problem.panel)]
    if history is not None:
        observed = encoder.rows(history, response=True, time=timed)
        sources.insert(0, (observed, problem.panel_of(observed)))
    return encoder.rows(new, response=False, time=timed), sources


def fitted_among(problem: Problem, new: Any) -> tuple[Rows, Indices]:
    """A table's rows, and the subject of each that was fitted; −1 for the others.

    Such a row has a fitted subject and time. Without times, it must match a fitted row
    in its index, response and design, since a later row may repeat any one of them.
    """
    design, fitted = problem.design, problem.design.rows
    timed = design.names.time is not None
    try:
        rows = design.encoder.rows(new, response=not timed, time=timed)
    except ValueError:  # The table has no such column.
        rows = design.encoder.rows(new, response=False, time=False)
        return rows, np.full(len(rows.codes), -1)
    subjects = match_labels(rows.labels, fitted.labels)[rows.codes]
    mine = _identity(rows, subjects, timed=timed)
    known = mine.isin(_identity(fitted, fitted.codes, timed=timed))
    return rows, np.where(known, subjects, -1)


def _identity(rows: Rows, subjects: Indices, *, timed: bool) -> pd.MultiIndex:
    if timed:
        return pd.MultiIndex.from_arrays([subjects, rows.time])
    index = rows.index[rows.complete].to_flat_index()
    # Single precision, since a transform may round differently on other rows.
    with np.errstate(over="ignore"):
        values = np.c_[rows.endog, rows.exog].astype(np.float32)
    return pd.MultiIndex.from_arrays([subjects, index, *values.T])


def on_table(rows: Rows, columns: dict[str, Array]) -> pd.DataFrame:
    """Values on the new table's index, with NaN for its incomplete rows."""
    table = np.full((len(rows.index), len(columns)), np.nan)
    table[rows.complete] = np.column_stack(list(columns.values()))
    return pd.DataFrame(table, index=rows.index, columns=list(columns))


@dataclass(frozen=True)
class RowBatch:
    """Some new rows, and for each its subject's place in a chunk and its time."""

    rows: Indices
    #: The chunk's source; None for subjects without rows, whose chunk is empty.
    panel: Panel | None
    chunk: Chunk
    who: Indices
    time: Array


class NewRows:
    """Rows to forecast, in scaled units over σ."""

    def __init__(self, problem: Problem, rows: Rows, sources: list[Source]) -> None:
        self.problem, self.spec, self.rows = problem, problem.spec, rows
        self.columns = self.spec.scaling.columns(rows)[:-1]
        self._scales = self.spec.error_cov.scale_columns(rows)
        self.batches = list(self._batches(sources))

    def _batches(self, sources: list[Source]) -> Iterator[RowBatch]:
        """Each row with the first source that knows its subject."""
        rows, waiting = self.rows, np.ones(len(self.rows.codes), dtype=bool)
        for observed, panel in sources:
            if not (panel.n_subjects and waiting.any()):
                continue
            subject = match_labels(rows.labels, observed.labels)[rows.codes]
            known = np.flatnonzero(waiting & (subject >= 0))
            if not len(known):
                continue
            waiting[known] = False
            # Without a time column, new rows follow the subject's own.
            untimed = self.problem.design.names.time is None
            time = rows.time + observed.row_counts[subject] * untimed
            home, place = np.empty((2, panel.n_subjects), dtype=np.intp)
            for number, chunk in enumerate(panel.chunks):
                home[chunk.subjects] = number
                place[chunk.subjects] = np.arange(len(chunk.subjects))
            homes = home[subject[known]]
            for number in np.unique(homes):
                chunk, mine = panel.chunks[number], known[homes == number]
                size = max(_CELLS * len(chunk.subjects) // chunk.cells, 1)
                for part in np.split(mine, range(size, len(mine), size)):
                    yield RowBatch(part, panel, chunk, place[subject[part]], time[part])
        if len(rest := np.flatnonzero(waiting)):
            empty = Chunk.empty(self.spec.q, len(self.columns) + 1)
            yield RowBatch(rest, None, empty, 0 * rest, rows.time[rest])

    def location(self, point: Point) -> Array:
        """Where each row would be with its uncentred effects and error at zero."""
        scaling = self.spec.scaling
        own = point.sigma * (point.coefficients[:-1] @ self.columns)
        return self.rows.linear(scaling.offset) - scaling.spread * own

    def scale(self, point: Point) -> Array:
        """The σ of each row, in the user's units."""
        own = self.spec.error_cov.row_scales(self._scales, point.error_cov)
        return self.spec.scaling.spread * point.sigma[..., None] * own

    def regression(self, batch: RowBatch, point: Point) -> tuple[Array, Array, Array]:
        """``z*``, (q, rows), then ``g'We`` and the noise's dispersion, (rows,)."""
        own = self.spec.error_cov.row_scales(
            self._scales[:, batch.rows], point.error_cov
        )
        z = self.columns[: self.spec.q, batch.rows] / own
        if batch.chunk.structure is None:
            return z, np.zeros(len(batch.rows)), np.ones(len(batch.rows))
        products = self._products(batch, point.error_cov)
        carried, noise = point.coefficients @ products[:-1], 1 - products[-1]
        return z - products[: self.spec.q], carried, np.maximum(noise, 0)

    def _products(self, batch: RowBatch, x: Array) -> Array:
        """``c'C⁻¹[Z X y c]`` for each new row's covariances ``c``, (k + 1, rows)."""
        structure, names = self.spec.error_cov.structure, self.problem.design.names
        assert structure is not None
        chunk, time = batch.chunk.take(batch.who), batch.time
        lags = structure.separation(chunk.times, time)
        stray = np.asarray(structure.unreachable(lags).all(axis=0))
        if stray.any():
            raise ValueError(
                f"{self._subject(batch, stray)} cannot be forecast at "
                f"{names.when(time[stray.argmax()])}: that is off the grid of "
                f"its rows ({structure.describe(str(names.time))}). Fit with CAR1(), "
                "which takes any times, or with a smaller step=."
            )
        linked = self.spec.error_cov.at_lags(x, lags.ravel()).reshape(lags.shape)
        if (unknown := np.isnan(linked.sum(axis=0))).any():
            raise ValueError(
                f"{self._subject(batch, unknown)} cannot be forecast at "
                f"{names.when(time[unknown.argmax()])}: {structure!r} has no "
                "correlation for so long a lag. Fit AR(p), which has one for any."
            )
        linked = linked * chunk.observed * np.exp(chunk.log_scales(x))
        columns = np.concatenate([chunk.columns, linked[:, None]], axis=1)
        white = chunk.factor(x).whiten(columns)
        products = apply_transposed(white, white[:, -1])
        impossible = ~(products[-1] < 1 + 1e-6)
        if impossible.any():
            raise ValueError(
                f"The fitted {structure!r} is not a valid correlation for one more row "
                f"of {self._subject(batch, impossible)}: rho is too negative for that "
                "many rows."
            )
        return products

    def _subject(self, batch: RowBatch, faulty: Array) -> str:
        label = self.rows.labels[self.rows.codes[batch.rows[faulty.argmax()]]]
        return f"{self.problem.design.names.group}={label}"
