"""The effects of the factors other than the subject, given ``y``."""

from dataclasses import replace

import numpy as np

from smskew.data.design import FactorRows, Rows, take_rows
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.parameters import Point
from smskew.parameters.blocks import places
from smskew.parameters.covariance.factors import GroupingFactor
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
    factors, outer = problem.spec.covariance.factors, problem.spec.covariance.outer
    found = [_inner(problem, f, points, stored) for f in factors[: -len(outer) or None]]
    spread = problem.scaling.spread
    if stored is None or stored.levels is None:
        each = problem.likelihood.outer_effects(problem.panel, points[0])
        for factor, (mean, square) in zip(outer, each, strict=True):
            units = spread * points.sigma[0] * factor.to_user
            found.append(
                (mean @ units.T, np.diagonal(units @ square @ units.T, 0, 1, 2))
            )
        return found
    sizes = (factor.names.n_levels * factor.width for factor in outer)
    for factor, at in zip(outer, places(sizes), strict=True):
        draws = stored.levels[:, at].reshape(len(stored), -1, factor.width)
        draws = spread * draws @ factor.to_user.T
        found.append((draws.mean(axis=0), draws.var(axis=0, ddof=1)))
    return found


def _inner(
    problem: Problem, factor: GroupingFactor, points: Point, stored: EffectDraws | None
) -> tuple[Array, Array]:
    """Each effect is forecast, as a further row that has nothing else in it."""
    rows, j = problem.design.rows, factor.place
    first = np.unique(rows.factors[j].codes, return_index=True)[1]
    width, parts = rows.factors[j].design.shape[1], []
    some = slice(None, None, -(-len(points) // _SOME))
    stored = stored and stored.take(some)
    for levels in np.array_split(first, 1 + len(first) * width // 500):
        bare = _bare(take_rows(rows, np.repeat(levels, width)), j)
        new = NewRows(problem, bare, [(rows, problem.panel)], only=factor.name)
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
