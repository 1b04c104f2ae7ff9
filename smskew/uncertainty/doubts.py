"""Where large-sample theory cannot be trusted for a fit, in words."""

from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.numerics.messages import listing
from smskew.uncertainty.adjusted import FEW_DF
from smskew.uncertainty.choice import remedy, scarcity, small_sample

#: A nominal 5% test that would reject more often than this is too liberal.
_TOLERATED = 0.075
#: With this many more subjects than columns, a normal fit has no doubt worth a search.
_PLENTY = 200


def with_regularized(problem: Problem, fit: Fit) -> Fit:
    """Return the fit with small-sample standard errors, computing the penalised REML-
    like fit behind them if need be.

    The fit is returned unchanged if it has them already, if its parameters were given
    and not estimated, or if its data have been removed.
    """
    if fit.regularized is None and fit.converged is not None and problem.has_data:
        return small_sample(problem, fit)
    return fit


def is_plainly_large(problem: Problem) -> bool:
    """Return whether the model is normal, with ample subjects for z tests."""
    levels = [factor.n_levels for factor in problem.design.names.factors]
    spare = min([problem.panel.n_subjects, *levels]) - problem.spec.p
    return problem.spec.is_normal and spare > _PLENTY


def overconfident(problem: Problem, fit: Fit, involved: ArrayLike = True) -> str:
    """Return a warning's text naming the fixed effects whose large-sample tests would
    reject too often; empty if there are none.

    Too often is over 7.5% for a nominal 5% test, judged by the small-sample standard
    errors. ``involved`` is a mask of the fixed effects to consider.
    """
    if is_plainly_large(problem):
        return ""
    sizes = np.array(with_regularized(problem, fit).large_sample_sizes or 0.0)
    names = problem.design.names.fixed
    doubtful = np.broadcast_to((sizes > _TOLERATED) & np.asarray(involved), len(names))
    if not doubtful.any():
        return ""
    return (
        f"With {scarcity(problem, fit)}, large-sample theory overstates the precision "
        f"of {listing(compress(names, doubtful), 3)}"
    )


def of_normal_reference(problem: Problem, fit: Fit, adjusted: Fit) -> str:
    """Return a warning's text if a fit's large-sample z tests of the fixed effects
    would reject too often; otherwise "".

    They are judged against ``adjusted``, the same fit with small-sample standard errors
    and degrees of freedom.
    """
    if fit.doubt and fit.settings.cov_type == "sandwich":
        return ""
    if not problem.spec.is_normal:
        doubt = overconfident(problem, adjusted)
        return doubt and f"{doubt}. Report the tests of {remedy(problem)}."
    df = adjusted.fixed_effects(problem).each(np.eye(problem.spec.p))[2]
    few = df < FEW_DF - 1e-3
    if not few.any():
        return ""
    names = listing(compress(problem.design.names.fixed, few), 3)
    return (
        f"Under {FEW_DF} degrees of freedom (as few as {df[few].min():.0f}) stand "
        f"behind {names}, so these p-values are too small, and the intervals, those of "
        f"the variances too, are too narrow. Ask for {remedy(problem)}."
    )
