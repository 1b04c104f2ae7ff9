"""How new rows are tied to their subjects' observed ones.

A new row's error is regressed on the subject's observed errors: with ``g`` its
whitened correlations with them, it is ``g'W(e − Zb)`` plus noise of dispersion
``1 − g'g``. So the new row is ``g'We + z*'b`` plus that noise, where ``z* = z −
(WZ)'g``, and the distribution of ``b`` given ``y`` does the rest. A new row is first
divided by its own scale.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.design import Names, Rows
from smskew.data.formula.groups import match_labels
from smskew.data.panel import Panel
from smskew.numerics.arrays import Array, Indices, apply_transposed
from smskew.parameters import Point, Specification
from smskew.parameters.covariance.factors import GroupingFactor

#: The most numbers in one array while rows are matched with their subjects.
_CELLS = 1 << 20
#: The most rows in a batch, each of which may need an integral of its own.
_ROWS = 5000

#: Observed rows, and the same packed.
Source = tuple[Rows, Panel]
#: A source, then some new rows and their subjects among its own.
_Home = tuple[Rows, Panel, Indices, Indices]


@dataclass(frozen=True)
class RowBatch:
    """Some new rows, and for each its subject's place in a chunk and its time."""

    rows: Indices
    #: The chunk's source; None for subjects without rows, whose chunk is empty.
    panel: Panel | None
    chunk: Chunk
    who: Indices
    time: Array
    #: Each block's, (c, 1, rows). Levels are the source's, and −1 if it lacks them.
    covariates: dict[str, Array]

    def take(self, which: Indices) -> "RowBatch":
        covariates = {name: each[..., which] for name, each in self.covariates.items()}
        own = self.who[which], self.time[which], covariates
        return RowBatch(self.rows[which], self.panel, self.chunk, *own)


class RowsAhead:
    """Rows to forecast, in scaled units over σ."""

    def __init__(
        self,
        spec: Specification,
        names: Names,
        rows: Rows,
        sources: list[Source],
        only: str = "",
    ) -> None:
        """If ``only`` names a block, what that adds stands in place of the errors."""
        self.spec, self.names, self.rows, self.sources = spec, names, rows, sources
        self._model = model = spec.covariance
        self._error = float(not only)
        self._additions = [
            each for each in model.additions if only in ("", each[0].name)
        ]
        self._unscaled = spec.scaling.columns(rows, np.arange(len(rows.exog))[None])
        homes = list(self._homes())
        time = rows.time.copy()
        for observed, _, known, subjects in homes if names.time is None else ():
            time[known] += observed.row_counts[
                subjects
            ]  # They follow the subject's own.
        self.rows = replace(rows, time=time)
        self._covariates = model.by_row(self.rows)
        self.batches = list(self._batches(homes))

    def _homes(self) -> Iterator[_Home]:
        """Yield each source, with the rows whose subjects it is the first to know."""
        rows, waiting = self.rows, np.ones(len(self.rows.codes), dtype=bool)
        for observed, panel in self.sources:
            if panel.n_subjects and waiting.any():
                subject = match_labels(rows.labels, observed.labels)[rows.codes]
                if len(known := np.flatnonzero(waiting & (subject >= 0))):
                    waiting[known] = False
                    yield observed, panel, known, subject[known]

    def _batches(self, homes: list[_Home]) -> Iterator[RowBatch]:
        """Yield the rows of each chunk's subjects, and then those of new subjects."""
        everyone, time = np.arange(len(self.rows.codes)), self.rows.time
        who = np.full(len(everyone), -1)
        for observed, panel, known, subjects in homes:
            home, place = np.empty((2, panel.n_subjects), dtype=np.intp)
            for number, chunk in enumerate(panel.chunks):
                home[chunk.subjects] = number
                place[chunk.subjects] = np.arange(len(chunk.subjects))
            who[known] = place[subjects]
            covariates = self._with_levels_of(observed, self._model.factors)
            for number in np.unique(home[subjects]):
                chunk, mine = panel.chunks[number], known[home[subjects] == number]
                size = min(max(_CELLS * len(chunk.subjects) // chunk.cells, 1), _ROWS)
                every = RowBatch(everyone, panel, chunk, who, time, covariates)
                yield from map(every.take, np.split(mine, range(size, len(mine), size)))
        if len(rest := np.flatnonzero(who < 0)):
            empty = Chunk.empty(self.spec.q, self._unscaled.shape[1])
            covariates = self._with_levels_of(self.sources[0][0], self._model.outer)
            every = RowBatch(everyone, None, empty, 0 * who, time, covariates)
            yield from map(every.take, np.split(rest, range(_ROWS, len(rest), _ROWS)))

    def _with_levels_of(
        self, observed: Rows, factors: Sequence[GroupingFactor]
    ) -> dict[str, Array]:
        """Return the covariates, with some factors' levels numbered as in a source."""
        found = dict(self._covariates)
        for factor in factors:
            new, old = (rows.factors[factor.place] for rows in (self.rows, observed))
            found[factor.name] = found[factor.name].copy()
            found[factor.name][0] = match_labels(new.labels, old.labels)[new.codes]
        return found

    def columns(self, point: Point) -> Array:
        """Return the rows' ``[Z X]`` at a point, (q + p, rows)."""
        scaled = self._model.scaled(self._unscaled, point.covariance, self._covariates)
        return scaled[0, :-1]

    def location(self, point: Point) -> Array:
        """Where each row would be with its uncentred effects and error at zero."""
        scaling = self.spec.scaling
        own = point.sigma * (point.coefficients[:-1] @ self.columns(point))
        return self.rows.linear(scaling.offset) - scaling.spread * own

    def relative_scales(self, point: Point) -> Array:
        """The σ of each row over the typical one's."""
        return self._model.error_scales(point.covariance, self._covariates)[..., 0, :]

    def scale(self, point: Point) -> Array:
        """The σ of each row, in the user's units."""
        return (
            self.spec.scaling.spread
            * point.sigma[..., None]
            * self.relative_scales(point)
        )

    def unseen_variance(self, point: Point) -> Array:
        """What the outer factors' new levels add to each row, over its σ²."""
        total = np.zeros(len(self.rows.codes))
        for batch, factor in product(self.batches, self._model.outer):
            level, design = np.split(batch.covariates[factor.name][:, 0], [1])
            lower = factor.lower(self._model.part(factor, point.covariance))
            total[batch.rows] += ((lower.T @ design) ** 2).sum(axis=0) * (level[0] < 0)
        sigmas = point.sigma * self.relative_scales(point)
        return total / (self.spec.typical_precision(point) * sigmas) ** 2

    def _added(self, x: Array, first: dict[str, Array], batch: RowBatch) -> Array:
        """Return the added covariance of some rows with a batch's new ones, (a, N)."""
        parts = (
            block.in_chunk(x[at], first[block.name], batch.covariates[block.name])[:, 0]
            for block, at in self._additions
        )
        return sum(parts, np.zeros((1, len(batch.rows))))

    def regression(self, batch: RowBatch, point: Point) -> tuple[Array, Array, Array]:
        """``z*``, (q, rows), then ``g'We`` and the noise's dispersion, (rows,)."""
        x = point.covariance
        own = self._model.error_scales(x, batch.covariates)[0]
        z = self._unscaled[:, : self.spec.q, batch.rows]
        z = self._model.scaled(z, x, batch.covariates)[0] / own
        whole = self._error + self._added(x, batch.covariates, batch)[0] / own**2
        if not batch.chunk.is_correlated:
            return z, 0 * own, whole
        white = self.whitened(batch, point)
        products = apply_transposed(white, white[:, -1])
        if (impossible := ~(products[-1] <= whole * (1 + 1e-6))).any():
            raise ValueError(
                f"The fitted {self._model.serial.structure!r} is not a valid "
                f"correlation for one more row of {self._subject(batch, impossible)}: "
                "rho is too negative for that many rows."
            )
        carried, noise = point.coefficients @ products[:-1], whole - products[-1]
        # A row that was observed has none, and the root of its rounding would show.
        noise = np.where(noise > 1e-14 * whole, noise, 0.0)
        return z - products[: self.spec.q], carried, noise

    def carry(self, batch: RowBatch, point: Point) -> Array | None:
        """``W'g``, (n, rows), where a residual that it multiplies may be censored."""
        if not (batch.chunk.is_correlated and batch.chunk.censored.any()):
            return None
        whitener = batch.chunk.take(batch.who).whitener(point.covariance)
        return apply_transposed(whitener, self.whitened(batch, point)[:, -1])

    def known_ranges(self, point: Point) -> Array:
        """Return the ends of the range that each row is known to lie in, (2, rows).

        Only a row that repeats a censored one, error and all, has a finite end.
        """
        ranges = np.outer([-np.inf, np.inf], np.ones(len(self.rows.codes)))
        serial, scaling = self._model.serial, self.spec.scaling
        if not serial.uses_time or serial.structure.takes_repeats:
            return ranges
        for batch in self.batches:
            if batch.chunk.censoring is None:
                continue
            chunk = batch.chunk.take(batch.who)
            assert chunk.censoring is not None
            columns = chunk.columns(point.covariance)[:, :-1]
            same = np.isclose(columns, self.columns(point)[:, batch.rows]).all(axis=1)
            for name, fitted in chunk.covariates.items():
                same &= np.isclose(fitted, batch.covariates[name], 1e-9).all(axis=0)
            repeats = chunk.censored & (chunk.times == batch.time) & same
            place, row = np.nonzero(repeats)
            ends = chunk.response[place, row] + chunk.censoring[place, :, row].T
            origin = self.rows.linear(scaling.offset)[batch.rows[row]]
            ranges[:, batch.rows[row]] = origin + scaling.spread * ends
        return ranges

    def whitened(self, batch: RowBatch, point: Point) -> Array:
        """``W[Z X y c]`` for each new row's covariances ``c``, (n, k + 1, rows)."""
        chunk, x = batch.chunk.take(batch.who), point.covariance
        model = self._model
        linked = self._added(x, chunk.covariates, batch)
        linked = linked / model.error_scales(x, batch.covariates)
        if self._error:
            scales = model.error_scales(x, chunk.covariates)
            linked = linked + scales * self._correlations(batch, chunk, x)
        linked = (linked * chunk.observed)[:, None]
        return chunk.factor(x).whiten(
            np.concatenate([chunk.columns(x), linked], axis=1)
        )

    def _correlations(self, batch: RowBatch, chunk: Chunk, x: Array) -> Array:
        """Return each new row's serial correlations with its subject's, (n, rows)."""
        serial = self._model.serial
        given = self._model.part(serial, x), chunk, batch.time
        for faulty, reason in serial.why_no_forecast(*given, self.names):
            if faulty.any():
                raise ValueError(
                    f"{self._subject(batch, faulty)} cannot be forecast at "
                    f"{self.names.when(batch.time[faulty.argmax()])}: {reason}"
                )
        return serial.with_new_rows(*given)

    def _subject(self, batch: RowBatch, faulty: Array) -> str:
        label = self.rows.labels[self.rows.codes[batch.rows[faulty.argmax()]]]
        return f"{self.names.group}={label}"
