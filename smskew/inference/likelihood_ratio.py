"""The likelihood-ratio test of nested models, with its proper reference."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from smskew.inference.bootstrap import simulated_rows
from smskew.inference.fits import Fitted, require_comparable
from smskew.inference.nesting import (
    NullDistribution,
    in_step,
    null_distribution,
    offset_gap,
)
from smskew.inference.refit import refit, require_estimates, surviving
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.numerics.messages import check_count, warn
from smskew.numerics.progress import run_tasks, seeds
from smskew.uncertainty.choice import remedy
from smskew.uncertainty.doubts import overconfident


class LikelihoodRatio(tuple[float, float, int]):
    """``(statistic, pvalue, df)``, as statsmodels returns it.

    Attributes
    ----------
    reference : str
        The distribution that gave the p-value.
    replicates : ndarray
        The statistic in each bootstrap replicate, if there was a bootstrap.
    n_failed : int
        Replicates that could not be fitted, and were left out.
    """

    reference = ""
    replicates: Array = np.zeros(0)
    n_failed = 0

    @property
    def statistic(self) -> float:
        """Twice the gain in log-likelihood."""
        return self[0]

    @property
    def pvalue(self) -> float:
        """The likelihood-ratio test's p-value, from the null distribution that the
        attribute ``reference`` names.
        """
        return self[1]

    @property
    def df(self) -> int:
        """The number of parameters that the larger model adds."""
        return self[2]

    def __repr__(self) -> str:
        return (
            f"LR = {self[0]:.4f}, p = {self[1]:.4g}, df = {self[2]} ({self.reference})"
        )


def _replicate(full: Fitted, null: Fitted, seed: np.random.SeedSequence) -> float | str:
    """Return the likelihood ratio for one data set drawn from the smaller model.

    If either refit fails, the reason is returned instead.
    """
    rows = simulated_rows(null.problem, null.fit.point, seed)
    small = refit(null.problem, null.fit, rows)
    same = replace(full.problem.design.rows, endog=rows.endog, censoring=rows.censoring)
    big = refit(full.problem, full.fit, same, alike=False)
    if isinstance(small, str) or isinstance(big, str):
        return small if isinstance(small, str) else str(big)
    return max(2 * (big.llf - small.llf), 0.0)


def likelihood_ratio(
    full: Fitted,
    null: Fitted,
    nboot: int | None,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> LikelihoodRatio:
    """Return the likelihood-ratio test of the fit ``null`` within the fit ``full``.

    The p-value comes from a parametric bootstrap if ``nboot`` is given.
    """
    require_comparable(full, null)
    for model in (full, null):
        require_estimates(model.fit, "A likelihood-ratio test")
        if model.fit.record.get("penalty"):
            raise ValueError("A likelihood-ratio test needs fits with penalized=False.")
    if not in_step(full.problem, null.problem):
        raise ValueError(
            "The fits have their rows in different orders. Fit both to one table."
        )
    reference = null_distribution(full.problem, null.problem)
    statistic = 2 * (full.fit.llf - null.fit.llf)
    if statistic < -0.01:
        raise ValueError(
            "The restricted fit has the higher log-likelihood, by "
            f"{-statistic / 2:.3g}, so it is not a special case of this one, or this "
            "one is not at its maximum."
        )
    statistic = statistic if statistic > 1e-5 else 0.0
    if nboot is not None:
        return _bootstrapped(full, null, statistic, nboot, rng, n_jobs, progress)
    if reference.unidentified:
        warn(
            "A parameter of the larger model has no effect under the smaller one, so "
            "the chi-square p-value is a rough guide only. Use nboot=999.",
            ValueWarning,
        )
    pvalue, words = _allowing_for_few_subjects(full, null, reference, statistic)
    result = LikelihoodRatio((statistic, pvalue, reference.df))
    result.reference = words
    return result


def _allowing_for_few_subjects(
    full: Fitted, null: Fitted, reference: NullDistribution, statistic: float
) -> tuple[float, str]:
    """Return a likelihood ratio's p-value, guarded against a small sample, and a
    description of the distribution that gave it.

    ``reference`` is the statistic's large-sample null distribution. Where fixed effects
    are dropped and the subjects are too few for it, the larger fit's F test is used if
    that gives a larger p-value. If there is no such test, the description says that the
    p-value is too small.
    """
    problem = full.problem
    pvalue = reference.pvalue(statistic)
    dropped = _dropped_effects(problem, null.problem)
    involved = dropped.any(axis=0)
    doubt = overconfident(problem, full.fit, involved) if len(dropped) else ""
    if not doubt:
        return pvalue, str(reference)
    if full.fit.reference is not None and len(dropped) == reference.df:
        gap = offset_gap(problem, null.problem)
        held = np.linalg.lstsq(problem.design.rows.exog, gap)[0]
        test = full.fit.fixed_effects(problem).joint(dropped, dropped @ held)
        if test.pvalue <= pvalue:
            return pvalue, str(reference)
        return test.pvalue, f"the fit's F test, since {reference} is too liberal here"
    advice = f"Use anova() after {remedy(problem)}"
    if not (problem.spec.is_normal or reference.unidentified):
        message = f"{doubt}, so this p-value is too small. {advice}."
        warn(message, ValueWarning)
    return pvalue, f"{reference}; too liberal here. {advice}"


def _dropped_effects(full: Problem, null: Problem) -> Array:
    """Return the linear combinations of the larger model's fixed effects that the
    smaller model sets to zero.

    Each is a row of weights on the larger model's β.
    """
    scaling = full.spec.scaling
    exog, fewer = (p.design.rows.exog @ p.spec.scaling.fixed for p in (full, null))
    rows = np.linalg.svd(fewer.T @ exog)[2][null.spec.p :] @ scaling.fixed_root
    sizes = np.linalg.norm(scaling.fixed_root, axis=0)
    return np.where(np.abs(rows) > 1e-9 * sizes, rows, 0.0)


def _bootstrapped(
    full: Fitted,
    null: Fitted,
    statistic: float,
    nboot: int,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> LikelihoodRatio:
    """Return the likelihood-ratio test with a p-value from a parametric bootstrap."""
    check_count("nboot", nboot, 2)
    full, null = (Fitted(each.problem.portable(), each.fit) for each in (full, null))
    work = partial(_replicate, full, null)
    outcomes = run_tasks(work, seeds(rng, nboot), "Bootstrap", n_jobs, progress)
    replicates = np.array(list(surviving(outcomes).values()))
    pvalue = (1 + np.count_nonzero(replicates >= statistic)) / (1 + len(replicates))
    result = LikelihoodRatio((statistic, float(pvalue), full.n_params - null.n_params))
    result.reference = f"parametric bootstrap, {len(replicates)} replicates"
    result.replicates = replicates
    result.n_failed = nboot - len(replicates)
    return result
