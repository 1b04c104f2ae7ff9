"""How new rows are tied to their subjects' observed ones.

A new row's error is regressed on the subject's observed errors: with ``g`` its
whitened correlations with them, it is ``g'W(e − Zb)`` plus noise of dispersion
``1 − g'g``. So the new row is ``g'We + z*'b`` plus that noise, where ``z* = z −
(WZ)'g``, and the distribution of ``b`` given ``y`` does the rest. A new row is first
divided by its own scale.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.chunk import Chunk
from smskew.data.clusters import with_history
from smskew.data.design import Rows, take_rows
from smskew.data.formula.groups import match_labels
from smskew.data.panel import Panel
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array, Indices, apply_transposed
from smskew.parameters import Point

#: The most numbers in one array while rows are matched with their subjects.
_CELLS = 1 << 20
#: The most rows in a batch, each of which may need an integral of its own.
_ROWS = 5000

#: Observed rows, and the same packed.
Source = tuple[Rows, Panel]


def read_tables(problem: Problem, new: Any, history: Any) -> tuple[Rows, list[Source]]:
    """Return the new rows, and the sources of observed ones: ``history``, then the fit.

    ``new`` is a table, or rows that have been read already.
    """
    timed, encoder = problem.spec.error_cov.uses_time, problem.design.encoder
    sources = [(problem.design.rows, problem.panel)]
    if history is not None:
        observed = encoder.rows(history, response=True, time=timed)
        if problem.spec.error_cov.factors.outer:  # All the rows tell of their effects.
            observed, sources = with_history(problem.design.rows, observed), []
        sources.insert(0, (observed, problem.panel_of(observed)))
    if isinstance(new, Rows):
        return new, sources
    return encoder.rows(new, response=False, time=timed), sources


def unfitted_rows(problem: Problem, new: Any, places: Indices) -> Rows:
    """Return a table's rows, with those at some places counted as incomplete.

    Without a time column, the rest of a subject's rows then follow its fitted ones.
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
    #: The other factors' columns, with the source's levels; −1 for one that it lacks.
    levels: Array

    def take(self, which: Indices) -> "RowBatch":
        own = self.who[which], self.time[which], self.levels[:, which]
        return RowBatch(self.rows[which], self.panel, self.chunk, *own)


class NewRows:
    """Rows to forecast, in scaled units over σ."""

    def __init__(
        self,
        problem: Problem,
        rows: Rows,
        sources: list[Source],
        has_error: bool = True,
    ) -> None:
        """Without ``has_error``, they hold effects alone."""
        self.problem, self.spec, self.rows = problem, problem.spec, rows
        self.sources, self._has_error = sources, has_error
        self.columns = self.spec.scaling.columns(rows, np.arange(len(rows.exog))[None])[
            0, :-1
        ]
        self._scales = self.spec.error_cov.scale_columns(rows) * has_error
        self.batches = list(self._batches(sources))
        self.likelihood = problem.likelihood_of([panel for _, panel in sources])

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
            homes, levels = home[subject[known]], self._levels(observed)
            for number in np.unique(homes):
                chunk, mine = panel.chunks[number], known[homes == number]
                size = int(
                    np.clip(_CELLS * len(chunk.subjects) // chunk.cells, 1, _ROWS)
                )
                for part in np.split(mine, range(size, len(mine), size)):
                    yield RowBatch(
                        part,
                        panel,
                        chunk,
                        place[subject[part]],
                        time[part],
                        levels[:, part],
                    )
        if len(rest := np.flatnonzero(waiting)):
            empty = Chunk.empty(self.spec.q, len(self.columns) + 1)
            levels = self._levels(
                sources[0][0] if self.spec.error_cov.factors.outer else None
            )
            for part in np.split(rest, range(_ROWS, len(rest), _ROWS)):
                yield RowBatch(
                    part, None, empty, 0 * part, rows.time[part], levels[:, part]
                )

    def location(self, point: Point) -> Array:
        """Where each row would be with its uncentred effects and error at zero."""
        scaling = self.spec.scaling
        own = point.sigma * (point.coefficients[:-1] @ self.columns)
        return self.rows.linear(scaling.offset) - scaling.spread * own

    def _levels(self, observed: Rows | None) -> Array:
        factors = self.spec.error_cov.factors
        columns = factors.columns(self.rows)
        for j, (own, at) in enumerate(
            zip(self.rows.factors, factors.packed_at, strict=True)
        ):
            known = own.labels[:0] if observed is None else observed.factors[j].labels
            columns[at.start] = match_labels(own.labels, known)[own.codes]
        return columns

    def relative_scales(self, point: Point) -> Array:
        """The σ of each row over the typical one's."""
        return self.spec.error_cov.row_scales(self._scales, point.error_cov)

    def scale(self, point: Point) -> Array:
        """The σ of each row, in the user's units."""
        return (
            self.spec.scaling.spread
            * point.sigma[..., None]
            * self.relative_scales(point)
        )

    def unseen_variance(self, point: Point) -> Array:
        """What the outer factors' new levels add to each row, over its σ²."""
        spec, total = self.spec, np.zeros(len(self.rows.codes))
        factors, x = spec.error_cov.factors, spec.error_cov.of_factors(point.error_cov)
        for batch, j in product(self.batches, factors.outer):
            own, lower = (
                batch.levels[factors.packed_at[j]],
                factors.each[j].lower(x[factors.at[j]]),
            )
            total[batch.rows] += ((lower.T @ own[1:]) ** 2).sum(axis=0) * (own[0] < 0)
        return (
            total
            / (
                spec.typical_precision(point)
                * point.sigma
                * self.relative_scales(point)
            )
            ** 2
        )

    def regression(self, batch: RowBatch, point: Point) -> tuple[Array, Array, Array]:
        """``z*``, (q, rows), then ``g'We`` and the noise's dispersion, (rows,)."""
        block, x = self.spec.error_cov, point.error_cov
        own, levels = (
            block.row_scales(self._scales[:, batch.rows], x),
            batch.levels[None],
        )
        z, whole = (
            self.columns[: self.spec.q, batch.rows] / own,
            self._has_error + 0 * own,
        )
        if block.factors.inner:
            whole += (
                block.factors.inner_covariance(block.of_factors(x), levels, levels)[
                    0, 0
                ]
                / own**2
            )
        if not batch.chunk.is_correlated:
            return z, 0 * own, whole
        white = self.whitened(batch, point)
        products = apply_transposed(white, white[:, -1])
        if (impossible := ~(products[-1] <= whole * (1 + 1e-6))).any():
            raise ValueError(
                f"The fitted {block.structure!r} is not a valid correlation for one "
                f"more row of {self._subject(batch, impossible)}: rho is too negative "
                "for that many rows."
            )
        carried, noise = point.coefficients @ products[:-1], whole - products[-1]
        # A row that was observed has none, and the root of its rounding would show.
        noise = np.where(noise > 1e-14 * whole, noise, 0.0)
        return z - products[: self.spec.q], carried, noise

    def carry(self, batch: RowBatch, point: Point) -> Array | None:
        """``W'g``, (n, rows), where a residual that it multiplies may be censored."""
        if not (batch.chunk.is_correlated and batch.chunk.censored.any()):
            return None
        chunk = batch.chunk.take(batch.who)
        units = np.eye(len(chunk.columns))[..., None] * chunk.observed
        whitener = chunk.factor(point.error_cov).whiten(units)
        return apply_transposed(whitener, self.whitened(batch, point)[:, -1])

    def known_ranges(self) -> Array:
        """Return the ends of the range that each row is known to lie in, (2, rows).

        Only a row that repeats a censored one, error and all, has a finite end.
        """
        ranges = np.outer([-np.inf, np.inf], np.ones(len(self.rows.codes)))
        structure, scaling = self.spec.error_cov.structure, self.spec.scaling
        if structure is None or not structure.uses_time or structure.takes_repeats:
            return ranges
        for batch in self.batches:
            if batch.chunk.censoring is None:
                continue
            chunk = batch.chunk.take(batch.who)
            assert chunk.censoring is not None
            same = np.isclose(chunk.columns[:, :-1], self.columns[:, batch.rows])
            if chunk.levels is not None:
                same = np.concatenate([same, chunk.levels == batch.levels], axis=1)
            if chunk.scales is not None:
                alike = np.isclose(chunk.scales, self._scales[:, batch.rows])
                same = np.concatenate([same, alike], axis=1)
            repeats = chunk.censored & (chunk.times == batch.time) & same.all(axis=1)
            place, row = np.nonzero(repeats)
            ends = chunk.columns[place, -1, row] + chunk.censoring[place, :, row].T
            origin = self.rows.linear(scaling.offset)[batch.rows[row]]
            ranges[:, batch.rows[row]] = origin + scaling.spread * ends
        return ranges

    def whitened(self, batch: RowBatch, point: Point) -> Array:
        """``W[Z X y c]`` for each new row's covariances ``c``, (n, k + 1, rows)."""
        chunk, x = batch.chunk.take(batch.who), point.error_cov
        linked = np.zeros(chunk.observed.shape)
        if chunk.structure is not None and self._has_error:
            linked += self._correlations(batch, chunk, x) * np.exp(chunk.log_scales(x))
        if chunk.has_inner:
            own = self.spec.error_cov.row_scales(self._scales[:, batch.rows], x)
            linked += chunk.inner_covariance(x, batch.levels[None])[:, 0] / own
        return chunk.factor(x).whiten(
            np.concatenate([chunk.columns, linked[:, None]], axis=1)
        )

    def _correlations(self, batch: RowBatch, chunk: Chunk, x: Array) -> Array:
        structure, names = self.spec.error_cov.structure, self.problem.design.names
        assert structure is not None
        lags = structure.separation(chunk.times, batch.time)
        stray = np.asarray(structure.unreachable(lags).all(axis=0))
        if stray.any():
            raise ValueError(
                f"{self._subject(batch, stray)} cannot be forecast at "
                f"{names.when(batch.time[stray.argmax()])}: that is off the grid of "
                f"its rows ({structure.describe(str(names.time))}). Fit with CAR1(), "
                "which takes any times, or with a smaller step=."
            )
        linked = self.spec.error_cov.at_lags(x, lags.ravel()).reshape(lags.shape)
        if (unknown := np.isnan(linked.sum(axis=0))).any():
            raise ValueError(
                f"{self._subject(batch, unknown)} cannot be forecast at "
                f"{names.when(batch.time[unknown.argmax()])}: {structure!r} has no "
                "correlation for so long a lag. Fit AR(p), which has one for any."
            )
        return linked * chunk.observed

    def _subject(self, batch: RowBatch, faulty: Array) -> str:
        label = self.rows.labels[self.rows.codes[batch.rows[faulty.argmax()]]]
        return f"{self.problem.design.names.group}={label}"
