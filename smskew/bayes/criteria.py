"""Criteria for comparing posteriors (Lachos, Dey and Cancho, 2009, section 4)."""

from dataclasses import replace

import numpy as np

from smskew.bayes.subjects import LoglikeSummary, SubjectPosterior, l_measure
from smskew.likelihood.interface import Cost
from smskew.parameters import Estimates, Point, Specification

#: The draws used where each needs a pass over the rows.
_SOME = 400


def mean_estimates(spec: Specification, points: Point) -> Estimates:
    """Posterior means in the user's units."""
    means = spec.estimates(points).mean()
    tail, own = (block.tail.complete(block.pack(means)) for block in spec.tails)
    return replace(means, tail=tail, error_tail=own)


def mean_point(spec: Specification, points: Point) -> Point:
    """DIC's plug-in: the means of β, Δ, the tails and the normal dispersions."""
    means, each = mean_estimates(spec, points), spec.estimates(points)
    if spec.effects.has_free_delta:
        spread = np.cov(each.delta.T, ddof=0) * spec.effects.linked
        means = replace(means, dispersion=means.dispersion - spread)
    # With unequal variances, it is the typical row's σ² that is averaged.
    typical = spec.typical_scale(each).mean() / spec.typical_scale(means)
    scale, delta = means.scale - each.delta_error.var(), means.delta_error
    means = replace(means, scale=scale * typical, delta_error=delta * np.sqrt(typical))
    # A mean of stationary coefficients need not be stationary; one of coordinates is.
    return replace(spec.point(means), covariance=points.covariance.mean(axis=0))


def likelihood_criteria(
    subjects: SubjectPosterior, predictive: LoglikeSummary, conditional: bool
) -> dict[str, float]:
    """DIC, EAIC, EBIC, LPML and WAIC, by subject.

    Conditional ones count the effects as parameters. Given ``G``, the occupied atoms
    and their weights count, and DIC plugs in the mean density (Celeux et al., 2006).
    """
    problem, spec = subjects.problem, subjects.spec
    deviance, size = -2 * predictive.mean.sum(), float(problem.layout.size)
    if conditional:
        size += 0 if problem.is_censored else spec.q * problem.panel.n_subjects
        size += 0 if subjects.draws.levels is None else subjects.draws.levels.shape[1]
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


def replicate_criteria(subjects: SubjectPosterior) -> dict[str, float]:
    """The L-measure and RAD, from replicates that share each subject's effects."""
    problem, draws = subjects.problem, subjects.draws
    rng = np.random.default_rng(subjects.sample.seed.generate_state(2))
    endog = recorded = problem.design.rows.endog
    some = range(0, len(draws), -(-len(draws) // _SOME))
    assert endog is not None
    assert recorded is not None
    misses, squares = 0 * endog, 0.0
    for j in some:
        if draws.imputed is not None:
            endog = problem.responses(problem.panel.with_imputed(draws.imputed[j]))
        miss = np.abs(draws.responses(problem, j, rng) - endog)
        misses, squares = misses + miss / len(some), squares + miss @ miss / len(some)
    if problem.likelihood.cost == Cost.FORMULA and not (
        problem.factors or problem.blocks
    ):
        squares = l_measure(problem, subjects.some)
    with np.errstate(divide="ignore"):
        return {"l_measure": squares, "rad": (misses / np.abs(recorded)).sum()}
