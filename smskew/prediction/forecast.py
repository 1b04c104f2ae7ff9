"""The distribution of further responses, given each subject's observed rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.design import take_rows
from smskew.likelihood.interface import Predictive
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.parameters import Point
from smskew.prediction.effect_draws import EffectDraws
from smskew.prediction.mixture import NormalMixture, given_effects
from smskew.prediction.new_rows import NewRows, on_table, read_tables

#: The fewest normal components in a row's mixture.
_COMPONENTS = 4000
#: The most new rows that are forecast at a time.
_ROWS = 500
#: The fewest draws of the effects, where each needs a short chain.
_CHAINS = 400


@dataclass(frozen=True)
class Forecast:
    """The predictive distribution of complete new rows, in the user's units.

    Each row is ``origin + scale·x``, where ``x`` has a standardised distribution.
    """

    x: Predictive
    origin: Array
    scale: Array | float = 1.0

    @classmethod
    def at(cls, new: NewRows, point: Point) -> Forecast:
        """Return the forecast of new rows at one known setting of the parameters."""
        origin = new.location(point)
        scale = new.scale(point)
        if not len(origin):
            return cls(NormalMixture(*np.zeros((4, 1, 0))), origin)
        predictive, shift = new.likelihood.forecast(new, point)
        return cls(predictive, origin + scale * shift, scale)

    @classmethod
    def over(
        cls,
        new: NewRows,
        points: Point,
        stored: EffectDraws | None,
        rng: np.random.Generator | None,
    ) -> Forecast:
        """Return the forecast of new rows, averaged over many sets of parameter values.

        ``points`` holds those sets, such as posterior draws, and ``stored`` any random
        effects drawn with them. The moments are exact, unless the effects come as
        draws. For the quantiles the latent variables are drawn, which needs ``rng`` and
        leaves a mixture of normals.
        """
        zero = np.zeros(len(new.rows.codes))
        if stored is not None:
            return cls(
                given_effects(new, points, stored, np.random.default_rng(rng)), zero
            )
        count = -(-_COMPONENTS // len(points))
        moments = []
        parts = []
        for j in range(len(points)):
            at_point = cls.at(new, points[j])
            moments.append((at_point.mean(), at_point.standard_deviation() ** 2))
            if rng and (normals := at_point.x.normals(count, rng)) is not None:
                parts.append(
                    (
                        at_point.origin + at_point.scale * normals[0],
                        at_point.scale * normals[1],
                    )
                )
        if rng and not parts:
            enough = points[np.arange(max(len(points), _CHAINS)) % len(points)]
            drawn = given_effects(new, enough, None, rng)
            parts.append((drawn.centres, drawn.spreads))
        means, variances = np.array(moments).swapaxes(0, 1)
        components = np.concatenate(parts, axis=1) if parts else (means, variances)
        return cls(NormalMixture(means, variances, *components), zero)

    def mean(self) -> Array:
        """Return the predictive mean of each new row."""
        return self.origin + self.scale * self.x.mean()

    def standard_deviation(self) -> Array:
        """Return the predictive standard deviation of each new row."""
        return self.scale * np.sqrt(self.x.variance())

    def quantiles(self, probabilities: list[float]) -> Array:
        """Return each new row's predictive quantiles, (len(probabilities), rows)."""
        return self.origin + self.scale * self.x.quantiles(np.array(probabilities)).T

    def table(self, alpha: float | None) -> dict[str, Array]:
        """Return the forecast's columns "mean" and "se", by name.

        Given ``alpha``, "lower" and "upper" bound a central ``1 − alpha`` interval.
        """
        table = {"mean": self.mean(), "se": self.standard_deviation()}
        if alpha is not None:
            table["lower"], table["upper"] = self.quantiles([alpha / 2, 1 - alpha / 2])
        return table


def averaged_forecast(
    problem: Problem,
    points: Point,
    new: Any,
    history: Any,
    alpha: float | None,
    rng: Any,
    stored: EffectDraws | None = None,
) -> pd.DataFrame:
    """Return a table of forecasts of new rows, averaged over sets of parameter values.

    It has the mean, the standard error and, given ``alpha``, a ``1 − alpha`` interval,
    on the index of the table ``new``. ``history`` is a table of further observed rows,
    or None. ``stored`` has any random effects drawn with the parameter sets ``points``.
    """
    if history is not None and stored is not None and stored.levels is not None:
        raise ValueError(
            "With factors above or across the subject, a posterior takes no history=, "
            "which would change their effects. Add them to the data, or use fit()."
        )
    if history is not None and problem.design.names.censored:
        stored = None  # Its true responses were never drawn.
    rows, sources = read_tables(problem, new, history)
    count = len(rows.codes)
    tables = []
    rng = np.random.default_rng(rng) if alpha or stored else None
    for which in np.split(np.arange(count), range(_ROWS, count, _ROWS)):
        part = NewRows(problem, take_rows(rows, which), sources)
        tables.append(Forecast.over(part, points, stored, rng).table(alpha))
    return on_table(
        rows, {k: np.hstack([table[k] for table in tables]) for k in tables[0]}
    )
