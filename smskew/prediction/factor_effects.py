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

#: The most draws over which the inner factors' effects are averaged.
_MOST_DRAWS = 100


def factor_effects(
    problem: Problem, points: Point, stored: EffectDraws | None
) -> list[tuple[Array, Array]]:
    """Return the predicted random effects of each grouping factor but the subject.

    Each factor gets their means and variances given the responses, (levels, terms), in
    the user's units. They are averaged over the sets of parameter values ``points``.
    ``stored`` has any effects that MCMC drew with those values.
    """
    factors = problem.spec.covariance.factors
    outer = problem.spec.covariance.outer
    moments = [
        _inner_moments(problem, f, points, stored)
        for f in factors[: -len(outer) or None]
    ]
    spread = problem.scaling.spread
    if stored is None or stored.levels is None:
        of_outer = problem.likelihood.outer_effects(problem.panel, points[0])
        for factor, (mean, square) in zip(outer, of_outer, strict=True):
            units = spread * points.sigma[0] * factor.to_user
            moments.append(
                (mean @ units.T, np.diagonal(units @ square @ units.T, 0, 1, 2))
            )
        return moments
    sizes = (factor.names.n_levels * factor.width for factor in outer)
    for factor, at in zip(outer, places(sizes), strict=True):
        draws = stored.levels[:, at].reshape(len(stored), -1, factor.width)
        draws = spread * draws @ factor.to_user.T
        moments.append((draws.mean(axis=0), draws.var(axis=0, ddof=1)))
    return moments


def _inner_moments(
    problem: Problem, factor: GroupingFactor, points: Point, stored: EffectDraws | None
) -> tuple[Array, Array]:
    """Return the predicted random effects of a grouping factor inside the subject.

    The results are their means and variances given the responses, (levels, terms),
    averaged over the parameter sets ``points``. ``stored`` has any effects drawn with
    those. Each effect is forecast, as a further row that has nothing else in it.
    """
    rows = problem.design.rows
    j = factor.place
    first = np.unique(rows.factors[j].codes, return_index=True)[1]
    width = rows.factors[j].design.shape[1]
    parts = []
    thinning = slice(None, None, -(-len(points) // _MOST_DRAWS))
    stored = stored and stored.take(thinning)
    for levels in np.array_split(first, 1 + len(first) * width // 500):
        bare = _with_one_effect(take_rows(rows, np.repeat(levels, width)), j)
        new = NewRows(problem, bare, [(rows, problem.panel)], only=factor.name)
        ahead = Forecast.over(new, points[thinning], stored, None)
        parts.append([ahead.mean(), ahead.standard_deviation() ** 2])
    mean, variance = np.hstack(parts).reshape(2, -1, width)
    return mean, variance


def _with_one_effect(rows: Rows, j: int) -> Rows:
    """Return rows whose designs each pick out one effect of grouping factor ``j``.

    A forecast of such a row predicts that random effect alone. Successive rows take the
    factor's terms in turn, and all other columns are zero.
    """

    def only(place: int, factor: FactorRows) -> FactorRows:
        """Return a factor's rows with unit vectors as their design if it is factor
        ``j``, and otherwise with zeros.
        """
        count, width = factor.design.shape
        return replace(
            factor, design=np.resize(np.eye(width), (count, width)) * (place == j)
        )

    factors = tuple(only(*pair) for pair in enumerate(rows.factors))
    return replace(
        rows, exog=0 * rows.exog, exog_re=0 * rows.exog_re, offset=None, factors=factors
    )
