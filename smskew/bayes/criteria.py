"""Criteria for comparing posteriors (Lachos, Dey and Cancho, 2009, section 4)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smskew.bayes.averages import Predictive, l_measure
from smskew.bayes.subjects import Subjects
from smskew.parameters import Estimates, Point, Specification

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
    """DIC's plug-in: the means of β, Δ, the tails and the normal dispersions."""
    means, each = mean_estimates(spec, points), Estimates.at(spec, points)
    spread = np.atleast_2d(np.cov(each.delta.T, ddof=0))
    if spec.coordinatewise:
        means = replace(means, dispersion=means.dispersion - np.diag(np.diag(spread)))
    elif len(spec.blocks) == 1 and not spec.splits_a_block:
        means = replace(means, dispersion=means.dispersion - spread)
    means = replace(means, scale=means.scale - each.delta_error.var())
    # A mean of stationary coefficients need not be stationary; one of coordinates is.
    point = means.point(replace(spec, structure=None))
    return replace(point, correlation=points.correlation.mean(axis=0))


def likelihood_criteria(
    subjects: Subjects, predictive: Predictive, conditional: bool
) -> dict[str, float]:
    """DIC, EAIC, EBIC, LPML and WAIC, by subject.

    Conditional ones count the effects as parameters. Given ``G``, the occupied atoms
    and their weights count, and DIC plugs in the mean density (Celeux et al., 2006).
    """
    problem, spec = subjects.problem, subjects.spec
    deviance, size = -2 * predictive.mean.sum(), float(problem.layout.size)
    if conditional:
        size += spec.q * problem.panel.n_subjects
        fitted = subjects.plugged_in(mean_point(spec, subjects.draws.points))
    elif subjects.sample.process is not None and spec.process is not None:
        size += (spec.q + 1) * subjects.sample.process[..., 1].mean() - 1
        fitted = predictive.log_mean.sum()
    else:
        fitted = problem.loglike(mean_point(spec, subjects.points))
    return {
        "dic": 2 * deviance + 2 * fitted,
        "eaic": deviance + 2 * size,
        "ebic": deviance + size * np.log(problem.panel.n_rows),
        "lpml": predictive.log_cpo.sum(),
        "waic": -2 * (predictive.log_mean - predictive.variance).sum(),
    }


def replicate_criteria(subjects: Subjects) -> dict[str, float]:
    """The L-measure and RAD, from replicates that share each subject's effects."""
    problem, draws = subjects.problem, subjects.draws
    endog, rng = (
        problem.design.rows.endog,
        np.random.default_rng(subjects.sample.seed.generate_state(2)),
    )
    assert endog is not None
    some, misses, squares = (
        range(0, len(draws), -(-len(draws) // _SOME)),
        0 * endog,
        0.0,
    )
    for j in some:
        miss = np.abs(draws.responses(problem, j, rng) - endog)
        misses, squares = misses + miss / len(some), squares + miss @ miss / len(some)
    if subjects.spec.errors is None:
        squares = l_measure(problem, subjects.some)
    with np.errstate(divide="ignore"):
        return {"l_measure": squares, "rad": (misses / np.abs(endog)).sum()}
