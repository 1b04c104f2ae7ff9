"""Criteria for comparing posteriors (Lachos, Dey and Cancho, 2009, section 4)."""

from dataclasses import replace

import numpy as np

from smskew.bayes.subjects import LoglikeSummary, SubjectPosterior, l_measure
from smskew.likelihood.interface import Cost
from smskew.parameters import Estimates, Point, Specification

#: The most draws from which the responses are replicated; each is a pass over the rows.
_REPLICATES = 400


def mean_estimates(spec: Specification, points: Point) -> Estimates:
    """Return the posterior means of the parameters, in the user's units."""
    means = spec.estimates(points).mean()
    tail, error_tail = (block.tail.complete(block.pack(means)) for block in spec.tails)
    return replace(means, tail=tail, error_tail=error_tail)


def mean_point(spec: Specification, points: Point) -> Point:
    """Return the posterior mean parameter values at which DIC evaluates its plug-in
    deviance, from the draws ``points``.

    They are the means of β, of the skewness Δ, of the tail parameters, and of the
    dispersions of the normal (unskewed) components of the effects and errors.
    """
    means = mean_estimates(spec, points)
    draws = spec.estimates(points)
    if spec.effects.has_free_delta:
        spread = np.cov(draws.delta.T, ddof=0) * spec.effects.linked
        means = replace(means, dispersion=means.dispersion - spread)
    # With unequal variances, it is the typical row's σ² that is averaged.
    typical = spec.typical_scale(draws).mean() / spec.typical_scale(means)
    scale = means.scale - draws.delta_error.var()
    delta = means.delta_error
    means = replace(means, scale=scale * typical, delta_error=delta * np.sqrt(typical))
    # A mean of stationary coefficients need not be stationary; one of coordinates is.
    return replace(spec.point(means), covariance=points.covariance.mean(axis=0))


def likelihood_criteria(
    subjects: SubjectPosterior, predictive: LoglikeSummary, conditional: bool
) -> dict[str, float]:
    """Return the model comparison criteria DIC, EAIC, EBIC, LPML and WAIC, with the
    subject as the unit.

    ``predictive`` summarises each subject's log-likelihood over the draws. If
    ``conditional``, the random effects count as parameters. Otherwise, under a
    Dirichlet process, the occupied clusters' effects and probabilities count, and DIC
    plugs in the mean density (Celeux et al., 2006).
    """
    problem = subjects.problem
    spec = subjects.spec
    deviance = -2 * predictive.mean.sum()
    size = float(problem.layout.size)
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
    """Return the L-measure and the relative absolute deviation (RAD).

    Both compare the responses with replicates that share each subject's effects.
    """
    problem = subjects.problem
    draws = subjects.draws
    rng = np.random.default_rng(subjects.sample.seed.generate_state(2))
    endog = recorded = problem.design.rows.endog
    used = range(0, len(draws), -(-len(draws) // _REPLICATES))
    assert endog is not None
    assert recorded is not None
    misses = 0 * endog
    squares = 0.0
    for j in used:
        if draws.imputed is not None:
            endog = problem.responses(problem.panel.with_imputed(draws.imputed[j]))
        miss = np.abs(draws.responses(problem, j, rng) - endog)
        misses = misses + miss / len(used)
        squares = squares + miss @ miss / len(used)
    if problem.likelihood.cost == Cost.FORMULA and not (
        problem.factors or problem.blocks
    ):
        squares = l_measure(problem, subjects.some)
    with np.errstate(divide="ignore"):
        return {"l_measure": squares, "rad": (misses / np.abs(recorded)).sum()}
