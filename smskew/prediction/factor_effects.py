"""The effects of the factors other than the subject, given ``y``."""

from dataclasses import replace

import numpy as np

from smskew.data.design import FactorRows, Rows, take_rows
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.parameters import Point
from smskew.prediction.effect_draws import EffectDraws
from smskew.prediction.forecast import Forecast
from smskew.prediction.new_rows import NewRows

#: The draws over which the inner factors' effects are averaged.
_SOME = 100


def factor_effects(
    problem: Problem, points: Point, stored: EffectDraws | None
) -> list[tuple[Array, Array]]:
    """Each factor's means and variances in the user's units, (levels, terms).

    They are averaged over the points, with which ``stored`` has any effects drawn.
    """
    factors = problem.spec.error_cov.factors
    found = [_inner(problem, j, points, stored) for j in range(len(factors.inner))]
    if not factors.outer:
        return found
    spread, outer = problem.scaling.spread, [factors.each[j] for j in factors.outer]
    if stored is not None:
        assert stored.levels is not None
        sizes = [factor.names.n_levels * factor.width for factor in outer]
        for factor, own in zip(
            outer, np.split(stored.levels, np.cumsum(sizes)[:-1], 1), strict=True
        ):
            draws = spread * own.reshape(len(own), -1, factor.width) @ factor.to_user.T
            found.append((draws.mean(axis=0), draws.var(axis=0, ddof=1)))
        return found
    levels = problem.likelihood.levels(problem.panel, points[0])  # type: ignore[attr-defined]
    for factor, (mean, square) in zip(outer, levels.by_factor(), strict=True):
        units = spread * points.sigma[0] * factor.to_user
        found.append((mean @ units.T, np.diagonal(units @ square @ units.T, 0, 1, 2)))
    return found


def _inner(
    problem: Problem, j: int, points: Point, stored: EffectDraws | None
) -> tuple[Array, Array]:
    """Each effect is forecast, as a further row that has nothing else in it."""
    rows = problem.design.rows
    first = np.unique(rows.factors[j].codes, return_index=True)[1]
    width, parts = rows.factors[j].design.shape[1], []
    some = slice(None, None, -(-len(points) // _SOME))
    stored = stored and stored.take(some)
    for levels in np.array_split(first, 1 + len(first) * width // 500):
        bare = _bare(take_rows(rows, np.repeat(levels, width)), j)
        new = NewRows(problem, bare, [(rows, problem.panel)], has_error=False)
        ahead = Forecast.over(new, points[some], stored, None)
        parts.append([ahead.mean(), ahead.standard_deviation() ** 2])
    mean, variance = np.hstack(parts).reshape(2, -1, width)
    return mean, variance


def _bare(rows: Rows, j: int) -> Rows:
    def only(place: int, own: FactorRows) -> FactorRows:
        count, width = own.design.shape
        return replace(
            own, design=np.resize(np.eye(width), (count, width)) * (place == j)
        )

    factors = tuple(only(*each) for each in enumerate(rows.factors))
    return replace(
        rows, exog=0 * rows.exog, exog_re=0 * rows.exog_re, offset=None, factors=factors
    )
