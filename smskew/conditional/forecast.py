"""Forecasts of further responses, given each subject's observed rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from smskew.conditional.effects import EffectsGivenData, evidence
from smskew.conditional.evidence import Evidence
from smskew.conditional.links import NewRows, read_tables
from smskew.conditional.paired_forecast import PairedForecast
from smskew.formula import Rows
from smskew.numerics.arrays import Array, apply, dot
from smskew.parameters import Point
from smskew.problem import Problem


@dataclass(frozen=True)
class Forecast:
    """The distribution of each complete new row, in the user's units."""

    rows: Rows
    centre: Array
    dispersion: Array
    loading: Array
    evidence: Evidence

    @classmethod
    def of(cls, new: NewRows, point: Point) -> Forecast:
        """For a model with one kernel."""
        spec, parts = new.spec, np.zeros((6, len(new.rows.codes)))
        for link in new.links:
            z, carried, noise = new.regression(link, point)
            subjects, who = np.unique(link.who, return_inverse=True)
            given = EffectsGivenData.of(spec, link.chunk.take(subjects), point)
            parts[:, link.rows] = (
                carried + dot(z, given.centre[:, who]),
                np.maximum(noise + dot(z, apply(given.dispersion[..., who], z)), 0),
                dot(z, given.loading[:, who]),
                given.n[who],
                given.m[who],
                given.a[who],
            )
        centre, dispersion, loading, n, m, a = parts
        sigma = spec.scaling.spread * point.sigma
        return cls(
            new.rows,
            new.location(point) + sigma * centre,
            sigma**2 * dispersion,
            sigma * loading,
            evidence(spec, point, n, m, a),
        )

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


def forecast(
    problem: Problem, point: Point, new: Any, history: Any = None
) -> Forecast | PairedForecast:
    """Condition on a subject's rows in ``history``, or else on its fitted rows."""
    return forecast_at(NewRows(problem, *read_tables(problem, new, history)), point)


def forecast_at(new: NewRows, point: Point) -> Forecast | PairedForecast:
    """The distribution of the new rows at one point."""
    kind = Forecast.of if new.spec.errors is None else PairedForecast
    return kind(new, point)
