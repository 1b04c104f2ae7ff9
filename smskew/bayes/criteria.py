"""Criteria for comparing posteriors (Lachos, Dey and Cancho, 2009, section 4)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smskew.bayes.averages import Predictive, l_measure, spread_out
from smskew.conditional.draws import draw_replicate
from smskew.parameters import Estimates, Point, Specification
from smskew.problem import Problem

#: The draws used where each needs a pass over the rows.
_SOME = 400


def mean_estimates(spec: Specification, points: Point) -> Estimates:
    """Posterior means in the user's units."""
    each = Estimates.at(spec, points)
    parts = {k: v for k, v in vars(each).items() if v is not None}
    means = Estimates(**{k: np.asarray(v.mean(axis=0)) for k, v in parts.items()})
    if spec.errors is not None and means.errors is not None:
        errors = spec.errors.complete(means.errors[spec.errors.free])
        means = replace(means, errors=errors)
    return replace(means, tail=spec.tail.complete(means.tail[spec.tail.free]))


def mean_point(spec: Specification, points: Point) -> Point:
    """The plug-in of DIC: the posterior means of β, σ², ``D − ΔΔ'``, Δ and the tail."""
    means, delta = mean_estimates(spec, points), Estimates.at(spec, points).delta
    if len(spec.blocks) == 1 and not spec.splits_a_block:
        spread = np.atleast_2d(np.cov(delta.T, ddof=0))
        means = replace(means, dispersion=means.dispersion - spread)
    # A mean of stationary coefficients need not be stationary; one of coordinates is.
    point = means.point(replace(spec, structure=None))
    return replace(point, correlation=points.correlation.mean(axis=0))


def criteria(
    problem: Problem, points: Point, predictive: Predictive, rng: np.random.Generator
) -> dict[str, float]:
    """All from the marginal likelihood, but for the last two."""
    deviance, size = -2 * predictive.mean.sum(), problem.layout.size
    endog, some = problem.design.rows.endog, spread_out(points, _SOME)
    assert endog is not None
    misses = (
        np.abs(draw_replicate(problem, some[j], rng) - endog) for j in range(len(some))
    )
    with np.errstate(divide="ignore"):
        rad = (sum(misses) / np.abs(endog)).sum() / len(some)
    return {
        "dic": 2 * deviance + 2 * problem.loglike(mean_point(problem.spec, points)),
        "eaic": deviance + 2 * size,
        "ebic": deviance + size * np.log(problem.panel.n_rows),
        "lpml": predictive.log_cpo.sum(),
        "waic": -2 * (predictive.log_mean - predictive.variance).sum(),
        "l_measure": l_measure(problem, some),
        "rad": rad,
    }
