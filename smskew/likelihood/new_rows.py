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

#: A source of observed rows: the rows themselves, and their packed panel.
Source = tuple[Rows, Panel]
#: A source, the positions of some new rows, and their subjects' positions in it.
_Home = tuple[Rows, Panel, Indices, Indices]


@dataclass(frozen=True)
class RowBatch:
    """Some rows to forecast, with their times and their subjects' observed data."""

    rows: Indices
    #: The chunk's source; None for subjects without rows, whose chunk is empty.
    panel: Panel | None
    chunk: Chunk
    who: Indices
    time: Array
    #: Each covariance block's covariates, (c, 1, rows). A factor's levels are numbered
    #: as in the source, and are −1 if it lacks them.
    covariates: dict[str, Array]

    def take(self, which: Indices) -> "RowBatch":
        """Return only the rows to forecast at positions ``which``."""
        covariates = {name: each[..., which] for name, each in self.covariates.items()}
        who = self.who[which]
        time = self.time[which]
        return RowBatch(self.rows[which], self.panel, self.chunk, who, time, covariates)


class RowsAhead:
    """Rows to forecast, matched with their subjects' observed rows.

    The algebra is in scaled units, over σ.
    """

    def __init__(
        self,
        spec: Specification,
        names: Names,
        rows: Rows,
        sources: list[Source],
        only: str = "",
    ) -> None:
        """Match each row to forecast with its subject's observed rows.

        ``sources`` lists observed data sets, and the first that has the subject is
        used. If ``only`` names an added covariance component, that component is
        forecast in place of the errors.
        """
        self.spec = spec
        self.names = names
        self.rows = rows
        self.sources = sources
        self._model = model = spec.covariance
        self._error = float(not only)
        self._additions = [
            each for each in model.additions if only in ("", each[0].name)
        ]
        self._unscaled = spec.scaling.columns(rows, np.arange(len(rows.exog))[None])
        homes = list(self._homes())
        time = rows.time.copy()
        for observed, _, known, subjects in homes if names.time is None else ():
            # Without a time column, new rows follow their subject's observed ones.
            time[known] += observed.row_counts[subjects]
        self.rows = replace(rows, time=time)
        self._covariates = model.by_row(self.rows)
        self.batches = list(self._batches(homes))

    def _homes(self) -> Iterator[_Home]:
        """Yield each observed data set, with the rows to forecast whose subjects it is
        the first to contain.

        Each item holds the data set's rows and their packed form, the positions of
        those new rows, and their subjects' positions in the data set.
        """
        rows = self.rows
        waiting = np.ones(len(self.rows.codes), dtype=bool)
        for observed, panel in self.sources:
            if panel.n_subjects and waiting.any():
                subject = match_labels(rows.labels, observed.labels)[rows.codes]
                if len(known := np.flatnonzero(waiting & (subject >= 0))):
                    waiting[known] = False
                    yield observed, panel, known, subject[known]

    def _batches(self, homes: list[_Home]) -> Iterator[RowBatch]:
        """Yield the rows to forecast in batches, each with its subjects' observed data.

        ``homes`` says which observed data set holds each known subject. Rows of
        subjects that were never observed come last.
        """
        everyone = np.arange(len(self.rows.codes))
        time = self.rows.time
        who = np.full(len(everyone), -1)
        for observed, panel, known, subjects in homes:
            home, place = np.empty((2, panel.n_subjects), dtype=np.intp)
            for number, chunk in enumerate(panel.chunks):
                home[chunk.subjects] = number
                place[chunk.subjects] = np.arange(len(chunk.subjects))
            who[known] = place[subjects]
            covariates = self._with_levels_of(observed, self._model.factors)
            for number in np.unique(home[subjects]):
                chunk = panel.chunks[number]
                in_chunk = known[home[subjects] == number]
                size = min(max(_CELLS * len(chunk.subjects) // chunk.cells, 1), _ROWS)
                all_rows = RowBatch(everyone, panel, chunk, who, time, covariates)
                yield from map(
                    all_rows.take, np.split(in_chunk, range(size, len(in_chunk), size))
                )
        if len(unknown := np.flatnonzero(who < 0)):
            empty = Chunk.empty(self.spec.q, self._unscaled.shape[1])
            covariates = self._with_levels_of(self.sources[0][0], self._model.outer)
            all_rows = RowBatch(everyone, None, empty, 0 * who, time, covariates)
            yield from map(
                all_rows.take, np.split(unknown, range(_ROWS, len(unknown), _ROWS))
            )

    def _with_levels_of(
        self, observed: Rows, factors: Sequence[GroupingFactor]
    ) -> dict[str, Array]:
        """Return the new rows' covariates, with the levels of some grouping ``factors``
        numbered as in the ``observed`` rows.

        A level that was not observed gets −1.
        """
        covariates = dict(self._covariates)
        for factor in factors:
            new, old = (rows.factors[factor.place] for rows in (self.rows, observed))
            covariates[factor.name] = covariates[factor.name].copy()
            covariates[factor.name][0] = match_labels(new.labels, old.labels)[new.codes]
        return covariates

    def columns(self, point: Point) -> Array:
        """Return the new rows' standardised design ``[Z X]``, (q + p, rows).

        It takes the parameter values ``point`` because Z may depend on them.
        """
        scaled = self._model.scaled(self._unscaled, point.covariance, self._covariates)
        return scaled[0, :-1]

    def location(self, point: Point) -> Array:
        """Return each new row's fixed part, in the response's units.

        That is Xβ, any offset, and the shift that centres skewed random effects at
        zero.
        """
        scaling = self.spec.scaling
        fitted = point.sigma * (point.coefficients[:-1] @ self.columns(point))
        return self.rows.linear(scaling.offset) - scaling.spread * fitted

    def relative_scales(self, point: Point) -> Array:
        """Return each new row's error scale σ, over that of a typical fitted row."""
        return self._model.error_scales(point.covariance, self._covariates)[..., 0, :]

    def scale(self, point: Point) -> Array:
        """Return each new row's error scale σ, in the user's units."""
        return (
            self.spec.scaling.spread
            * point.sigma[..., None]
            * self.relative_scales(point)
        )

    def unseen_variance(self, point: Point) -> Array:
        """Return the variance, over σ², that a forecast gains from unobserved levels of
        grouping factors above or across the subject, such as a new site.
        """
        total = np.zeros(len(self.rows.codes))
        for batch, factor in product(self.batches, self._model.outer):
            level, design = np.split(batch.covariates[factor.name][:, 0], [1])
            lower = factor.lower(self._model.part(factor, point.covariance))
            total[batch.rows] += ((lower.T @ design) ** 2).sum(axis=0) * (level[0] < 0)
        sigmas = point.sigma * self.relative_scales(point)
        return total / (self.spec.typical_precision(point) * sigmas) ** 2

    def _added(self, x: Array, first: dict[str, Array], batch: RowBatch) -> Array:
        """Return the covariance that added components, such as nested factors, give
        between some rows and the rows to forecast.

        The result is (a, N), for the ``a`` rows whose covariates are ``first`` and the
        batch's N new rows. ``x`` holds the covariance's unconstrained parameters.
        """
        parts = (
            block.in_chunk(x[at], first[block.name], batch.covariates[block.name])[:, 0]
            for block, at in self._additions
        )
        return sum(parts, np.zeros((1, len(batch.rows))))

    def regression(self, batch: RowBatch, point: Point) -> tuple[Array, Array, Array]:
        """Regress the errors of rows to forecast on their subjects' observed errors.

        Return the adjusted design that then multiplies the random effects, (q, rows),
        the part of each forecast that the observed residuals carry over, (rows,), and
        the dispersion of the remaining noise, (rows,).
        """
        x = point.covariance
        scales = self._model.error_scales(x, batch.covariates)[0]
        z = self._unscaled[:, : self.spec.q, batch.rows]
        z = self._model.scaled(z, x, batch.covariates)[0] / scales
        dispersion = (
            self._error + self._added(x, batch.covariates, batch)[0] / scales**2
        )
        if not batch.chunk.is_correlated:
            return z, 0 * scales, dispersion
        white = self.whitened(batch, point)
        products = apply_transposed(white, white[:, -1])
        if (impossible := ~(products[-1] <= dispersion * (1 + 1e-6))).any():
            raise ValueError(
                f"The fitted {self._model.serial.structure!r} is not a valid "
                f"correlation for one more row of {self._subject(batch, impossible)}: "
                "rho is too negative for that many rows."
            )
        carried = point.coefficients @ products[:-1]
        noise = dispersion - products[-1]
        # A repeat of an observed row has no noise; the root of its rounding would show.
        noise = np.where(noise > 1e-14 * dispersion, noise, 0.0)
        return z - products[: self.spec.q], carried, noise

    def carry(self, batch: RowBatch, point: Point) -> Array | None:
        """Return the coefficients of each forecast error's regression on its subject's
        n observed residuals, (n, rows).

        They are needed only if the errors are correlated and an observed row in the
        batch is censored. Otherwise the result is None.
        """
        if not (batch.chunk.is_correlated and batch.chunk.censored.any()):
            return None
        whitener = batch.chunk.take(batch.who).whitener(point.covariance)
        return apply_transposed(whitener, self.whitened(batch, point)[:, -1])

    def known_ranges(self, point: Point) -> Array:
        """Return the limits that censoring puts on each row to forecast, (2, rows).

        Only a row that repeats an observed censored one, error and all, has a finite
        limit. Its prediction interval can then respect that limit.
        """
        ranges = np.outer([-np.inf, np.inf], np.ones(len(self.rows.codes)))
        serial = self._model.serial
        scaling = self.spec.scaling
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
        """Return, for each row to forecast, its subject's observed ``[Z X y c]``
        whitened by the errors' covariance, (n, k + 1, rows).

        The column ``c`` holds the new error's covariances with the n observed errors.
        """
        chunk = batch.chunk.take(batch.who)
        x = point.covariance
        model = self._model
        linked = self._added(x, chunk.covariates, batch)
        linked = linked / model.error_scales(x, batch.covariates)
        scales = self._error * model.error_scales(x, chunk.covariates)
        linked = linked + scales * self._correlations(batch, chunk, x)
        linked = (linked * chunk.observed)[:, None]
        return chunk.factor(x).whiten(
            np.concatenate([chunk.columns(x), linked], axis=1)
        )

    def _correlations(self, batch: RowBatch, chunk: Chunk, x: Array) -> Array:
        """Return each new error's serial correlations with its subject's n observed
        ones.

        The result is (n, rows), at the covariance's unconstrained parameters ``x``.
        Raise a ValueError if the structure cannot forecast at a row's time.
        """
        serial = self._model.serial
        serial_x = self._model.part(serial, x)
        faults = serial.why_no_forecast(serial_x, chunk, batch.time, self.names)
        for faulty, reason in faults:
            if faulty.any():
                raise ValueError(
                    f"{self._subject(batch, faulty)} cannot be forecast at "
                    f"{self.names.when(batch.time[faulty.argmax()])}: {reason}"
                )
        return serial.with_new_rows(serial_x, chunk, batch.time)

    def _subject(self, batch: RowBatch, faulty: Array) -> str:
        """Return the first ``faulty`` row's subject, as "id=17", for an error."""
        label = self.rows.labels[self.rows.codes[batch.rows[faulty.argmax()]]]
        return f"{self.names.group}={label}"
