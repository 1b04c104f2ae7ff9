"""Forecasts of further responses, given each subject's observed rows.

A new row's error is regressed on the subject's observed errors: with ``g`` its
whitened correlations with them, it is ``g'W(e − Zb)`` plus noise of dispersion
``1 − g'g``. So the new row is ``g'We + z*'b`` plus that noise, where ``z* = z −
(WZ)'g``, and the distribution of ``b`` given ``y`` does the rest.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smskew.conditional.effects import EffectsGivenData, evidence
from smskew.conditional.evidence import Evidence
from smskew.formula import Rows, match_labels
from smskew.numerics.arrays import Array, Indices, apply, apply_transposed, dot
from smskew.panel import Chunk, Panel
from smskew.parameters import Point
from smskew.problem import Problem

#: The most numbers in one array while rows are paired with their subjects.
_CELLS = 1 << 20


@dataclass(frozen=True)
class Forecast:
    """The distribution of each complete new row, in the user's units."""

    rows: Rows
    centre: Array
    dispersion: Array
    loading: Array
    evidence: Evidence

    def mean(self) -> Array:
        return self.centre + self.evidence.shift(self.loading)

    def standard_deviation(self) -> Array:
        return np.sqrt(
            np.maximum(self.evidence.covariance(self.dispersion, self.loading**2), 0)
        )

    def quantiles(self, probabilities: Array) -> Array:
        """(rows, len(probabilities))."""
        if not len(self.centre):
            return np.zeros((0, len(probabilities)))
        spread = np.sqrt(self.dispersion)
        standard = self.evidence.quantiles(
            self.loading / np.maximum(spread, 1e-300), probabilities
        )
        return self.centre[:, None] + spread[:, None] * standard

    def frame(self, columns: dict[str, Array]) -> pd.DataFrame:
        """Values on the new table's index, with NaN for its incomplete rows."""
        table = np.full((len(self.rows.index), len(columns)), np.nan)
        table[self.rows.complete] = np.column_stack(list(columns.values()))
        return pd.DataFrame(table, index=self.rows.index, columns=list(columns))


def read_tables(
    problem: Problem, new: Any, history: Any
) -> tuple[Rows, list[tuple[Rows, Panel]]]:
    """The new rows, and the sources of observed ones: ``history``, then the fit's."""
    structure, encoder = problem.spec.structure, problem.design.encoder
    timed = structure is not None and structure.uses_time
    sources = [(problem.design.rows, problem.panel)]
    if history is not None:
        observed = encoder.rows(history, response=True, time=timed)
        sources.insert(0, (observed, problem.panel_of(observed)))
    return encoder.rows(new, response=False, time=timed), sources


def forecast(problem: Problem, point: Point, new: Any, history: Any = None) -> Forecast:
    """Condition on a subject's rows in ``history``, or else on its fitted rows."""
    return forecast_rows(problem, point, *read_tables(problem, new, history))


def forecast_rows(
    problem: Problem, point: Point, rows: Rows, sources: list[tuple[Rows, Panel]]
) -> Forecast:
    """Condition each row on the first source that knows its subject."""
    builder = _Builder(problem, point, rows)
    waiting = np.ones(len(rows.codes), dtype=bool)
    for observed, panel in sources:
        if not (panel.chunks and waiting.any()):
            continue
        subject = np.where(
            waiting, match_labels(rows.labels, observed.labels)[rows.codes], -1
        )
        waiting &= subject < 0
        # Without a time column, new rows follow the subject's own.
        time = rows.time + (
            observed.row_counts[subject] if problem.design.names.time is None else 0
        )
        builder.condition(panel, subject, time)
    return builder.finish()


class _Builder:
    """Starts every row at its marginal distribution, in scaled units over σ."""

    def __init__(self, problem: Problem, point: Point, rows: Rows) -> None:
        self.problem, self.spec, self.point, self.rows = (
            problem,
            problem.spec,
            point,
            rows,
        )
        self.columns = self.spec.scaling.columns(rows)[:-1]
        z = self.columns[: self.spec.q]
        self.centre, self.n, self.m, self.a = np.zeros((4, z.shape[1]))
        self.dispersion = 1 + dot(z, point.dispersion @ z)
        self.loading = point.skew @ z

    def condition(self, panel: Panel, subject: Indices, time: Array) -> None:
        known = np.flatnonzero(subject >= 0)
        home, place = np.empty((2, panel.n_subjects), dtype=np.intp)
        for number, chunk in enumerate(panel.chunks):
            home[chunk.subjects], place[chunk.subjects] = (
                number,
                np.arange(len(chunk.subjects)),
            )
        homes = home[subject[known]]
        for number in np.unique(homes):
            chunk, mine = panel.chunks[number], known[homes == number]
            given = EffectsGivenData.of(self.spec, chunk, self.point)
            size = max(_CELLS * len(chunk.subjects) // chunk.cells, 1)
            for start in range(0, len(mine), size):
                part = mine[start : start + size]
                self._fill(chunk, given, place[subject[part]], part, time[part])

    def _fill(
        self,
        chunk: Chunk,
        given: EffectsGivenData,
        who: Indices,
        rows: Indices,
        time: Array,
    ) -> None:
        z, carried, noise = self.columns[: self.spec.q, rows], np.zeros(1), np.ones(1)
        if chunk.structure is not None:
            regression = self._error_regression(chunk.take(who), rows, time)
            z = z - regression[: self.spec.q]
            carried, noise = (
                self.point.coefficients @ regression[:-1],
                1 - regression[-1],
            )
        self.centre[rows] = carried + dot(z, given.centre[:, who])
        self.dispersion[rows] = np.maximum(
            noise + dot(z, apply(given.dispersion[..., who], z)), 0
        )
        self.loading[rows] = dot(z, given.loading[:, who])
        self.n[rows], self.m[rows], self.a[rows] = (
            given.n[who],
            given.m[who],
            given.a[who],
        )

    def _error_regression(self, chunk: Chunk, rows: Indices, time: Array) -> Array:
        """``c'C⁻¹[Z X y c]`` for each new row's correlations ``c``, (k + 1, rows)."""
        structure, x, names = (
            self.spec.structure,
            self.point.correlation,
            self.problem.design.names,
        )
        assert structure is not None
        lags = np.abs(chunk.times - time)
        stray = structure.unreachable(lags).all(axis=0)
        if stray.any():
            label = self.rows.labels[self.rows.codes[rows[stray.argmax()]]]
            raise ValueError(
                f"{names.group}={label} cannot be forecast at "
                f"{names.when(time[stray.argmax()])}: that is off the grid of "
                f"its rows ({structure.describe(str(names.time))}). Fit with CAR1(), "
                "which takes any times, or with a smaller step=."
            )
        links = structure.at_lags(x, lags.ravel()).reshape(lags.shape) * chunk.observed
        white = chunk.factor(x).whiten(
            np.concatenate([chunk.columns, links[:, None]], axis=1)
        )
        regression = apply_transposed(white, white[:, -1])
        impossible = ~(regression[-1] < 1 + 1e-6)
        if impossible.any():
            label = self.rows.labels[self.rows.codes[rows[impossible.argmax()]]]
            raise ValueError(
                f"The fitted {structure!r} is not a valid correlation for one more row "
                f"of {names.group}={label}: rho is too negative for that many rows."
            )
        return regression

    def finish(self) -> Forecast:
        scaling, point = self.spec.scaling, self.point
        sigma = scaling.spread * point.sigma
        location = (
            self.rows.exog @ scaling.offset
            - sigma * point.coefficients[:-1] @ self.columns
        )
        known = evidence(self.spec, point, self.n, self.m, self.a)
        return Forecast(
            self.rows,
            location + sigma * self.centre,
            sigma**2 * self.dispersion,
            sigma * self.loading,
            known,
        )
