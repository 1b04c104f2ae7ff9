"""Where large-sample theory cannot be trusted for a fit, in words."""

from __future__ import annotations

from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from smskew.formula.messages import listing
from smskew.ml import Fit
from smskew.problem import Problem
from smskew.uncertainty.choice import small_sample

#: A nominal 5% test that would reject more often than this is too liberal.
_TOLERATED = 0.075
#: With fewer degrees of freedom, a normal reference is too liberal.
_FEW_DF = 30
#: The same for the plain sandwich, which is both biased downwards and noisy.
_FEW_FOR_A_SANDWICH = 60
#: With this many more subjects than columns, a normal fit has no doubt worth a search.
_PLENTY = 200


def remedy(problem: Problem) -> str:
    """How to get tests and intervals that hold their level."""
    if problem.spec.is_normal:
        return 'fit(reml=True, cov_type="kenward-roger")'
    return "the default fit()"


def with_anchor(problem: Problem, fit: Fit) -> Fit:
    """The fit as it is if it has an anchor or can have none, or else adjusted."""
    if fit.anchor is None and fit.converged is not None and problem.has_data:
        return small_sample(problem, fit)
    return fit


def is_plainly_large(problem: Problem) -> bool:
    """Whether large-sample theory holds beyond doubt."""
    spare = problem.panel.n_subjects - problem.spec.p
    return problem.spec.is_normal and spare > _PLENTY


def _is_sharp(fit: Fit) -> bool:
    return bool({"skew_re", "skew_error"} & set(fit.boundaries))


def _cause(problem: Problem, fit: Fit) -> str:
    subjects = f"{problem.panel.n_subjects} subjects"
    return f"{subjects} and an infinite lambda" if _is_sharp(fit) else subjects


def overconfident(problem: Problem, fit: Fit, involved: ArrayLike = True) -> str:
    """That the likelihood claims too much for some fixed effects; empty if it does not.

    ``involved`` marks those that are in question.
    """
    if is_plainly_large(problem):
        return ""
    sizes = np.array(with_anchor(problem, fit).large_sample_sizes or 0.0)
    names = problem.design.names.fixed
    doubtful = (
        (sizes > _TOLERATED) & np.asarray(involved) & np.ones(len(names), dtype=bool)
    )
    if not doubtful.any():
        return ""
    return (
        f"With {_cause(problem, fit)}, large-sample theory overstates the precision of "
        f"{listing(compress(names, doubtful), 3)}"
    )


def of_sandwich(problem: Problem, fit: Fit) -> str:
    """That the plain sandwich is too small here; empty if it is not."""
    few = problem.panel.n_subjects - problem.spec.p < _FEW_FOR_A_SANDWICH
    if not (few or _is_sharp(fit)):
        return ""
    better = 'cov_type="cr2"' if problem.spec.is_normal else remedy(problem)
    return (
        f"With {_cause(problem, fit)}, the sandwich standard errors are too small, and "
        f"their tests reject too often. Use {better}."
    )


def of_normal_reference(problem: Problem, fit: Fit, adjusted: Fit) -> str:
    """For a fit with a normal reference, given the same with an anchor."""
    if fit.doubt and fit.settings.cov_type == "sandwich":
        return ""
    if not problem.spec.is_normal:
        doubt = overconfident(problem, adjusted)
        return doubt and f"{doubt}. Report the tests of {remedy(problem)}."
    df = adjusted.fixed_effects(problem).each(np.eye(problem.spec.p))[2]
    few = df < _FEW_DF - 1e-3
    if not few.any():
        return ""
    names = listing(compress(problem.design.names.fixed, few), 3)
    return (
        f"Under {_FEW_DF} degrees of freedom (as few as {df[few].min():.0f}) stand "
        f"behind {names}, so these p-values are too small, and the intervals, those of "
        f"the variances too, are too narrow. Ask for {remedy(problem)}."
    )
