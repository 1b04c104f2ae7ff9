"""A fit or a posterior beside the normal model of the same rows.

With censored rows the normal model is not free of the shape either. It is then biased
even when the other family is right, so a difference counts only if it remains once each
censored response is put at its mean under that family. If ``J`` is the share of the
information on β that censoring leaves, that second difference has the variance
``vₙ − JvJ'``, with ``vₙ`` from the completed rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smskew.bayes import Sample
from smskew.inference import normal_model
from smskew.inference.normal_model import NormalEstimates
from smskew.inference.shift import ShiftTests, shift_tests
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.numerics.wald import Wald, sandwiched
from smskew.parameters import Point
from smskew.parameters.medians import projection
from smskew.storage.record import recorded

#: The significance level of the tests against the normal model.
LEVEL = 0.05


@dataclass(frozen=True)
class Estimated:
    """The part of a fit or a posterior that is compared with the normal model."""

    #: β, followed by the means of the effects and of an error unless they are centred.
    #: The covariance is the model's own, and NaN for whatever should not be tested.
    means: Wald
    #: The estimates, or a typical draw.
    point: Point
    #: Returns the responses, with the censored ones at their means given the data.
    responses: Callable[[], Array]
    sample: Sample | None = None
    #: Whether the search found no other peak about as high.
    is_only_peak: bool = False


@recorded("normal comparison")
@dataclass(frozen=True)
class NormalComparison:
    """The normal model's fixed effects, and tests of their difference from a fit's."""

    values: Array
    errors: Array
    df: Array
    pvalues: Array
    #: The p-value of all the coefficients together, apart from the response's level.
    joint_pvalue: float
    #: The p-value of the response's overall level.
    level_pvalue: float
    #: Which coefficients a change of that level would move.
    moves_with_level: Array
    #: How the normal model was fitted, in words.
    method: str = ""
    #: Why the normal model could not be fitted; empty if it was.
    failure: str = ""

    @property
    def differing(self) -> list[int]:
        """The positions of the coefficients that differ from the normal model's.

        The smallest p-value comes first. There are none unless the joint test rejects.
        """
        if not self.joint_pvalue < LEVEL:
            return []
        order = np.argsort(self.pvalues, kind="stable")
        order = order[np.isfinite(self.pvalues[order])]
        if not self.moves_with_level[order].all():
            contrasts = order[~self.moves_with_level[order]]
            order = contrasts if self.pvalues[contrasts[0]] < LEVEL else order
        return order[: max((self.pvalues[order] < LEVEL).sum(), 1)].tolist()

    @property
    def level_differs(self) -> bool:
        """Whether this fit and the normal model differ, at the 5% level, on the
        response's overall mean level (in effect, the intercept).
        """
        return self.level_pvalue < LEVEL


def compare_with_normal(problem: Problem, estimated: Estimated) -> NormalComparison:
    """Fit the normal model to the same data, and test whether its fixed effects differ
    from those of a skewed or heavy-tailed fit, ``estimated``.

    If it cannot be fitted, the result holds the reason and no error is raised.
    """
    count = problem.spec.p
    constant = _constant(problem)
    moved = np.zeros(count, dtype=bool) if constant is None else constant != 0
    try:
        with np.errstate(all="ignore"):
            normal, tests = _fit_and_test(problem, estimated, constant)
    except (ValueError, ArithmeticError) as error:
        blank = np.full(count, np.nan)
        return NormalComparison(
            blank, blank, blank, blank, np.nan, np.nan, moved, failure=str(error)
        )
    df = normal.df_by_coefficient
    errors = np.sqrt(np.abs(np.diag(normal.covariance)))
    return NormalComparison(
        normal.values,
        np.where(np.isnan(df), np.nan, errors),
        df,
        tests.by_coefficient,
        tests.joint,
        tests.level,
        moved,
        normal.method,
    )


def _fit_and_test(
    problem: Problem, estimated: Estimated, constant: Array | None
) -> tuple[NormalEstimates, ShiftTests]:
    """Fit the normal model; return its estimates, and tests of whether the fixed
    effects of a skewed or heavy-tailed fit, ``estimated``, differ from them.

    ``constant`` is the change of β that adds one to every row's mean, if there is one.
    With censoring, a difference counts only if it remains once each censored response
    is replaced by its conditional mean.
    """
    values, covariance = _as_means(problem, estimated.means)
    normal = problem.as_normal()
    if not problem.is_censored:
        fitted = normal_model.by_reml(normal, estimated.point, estimated.is_only_peak)
        return fitted, shift_tests(values, covariance, fitted, constant)
    if estimated.sample is not None and normal.likelihood.obstacle:
        fitted = normal_model.by_sampling(normal, estimated.sample)
    else:
        fitted = normal_model.with_censoring(normal)
    tests = shift_tests(values, covariance, fitted, constant)
    if not np.isfinite(responses := estimated.responses()).all():
        return fitted, ShiftTests.unknown(len(values))
    completed = normal_model.by_reml(
        normal.uncensored(responses), estimated.point, estimated.is_only_peak
    )
    # J is the complete data's covariance over the censored data's.
    kept = np.zeros_like(covariance)
    if fitted.point is not None:
        complete = normal_model.complete_data_root(normal, fitted.point)
        inverse = np.linalg.inv(fitted.root)
        kept = complete @ (inverse @ complete).T @ inverse
    carried = kept @ np.nan_to_num(covariance) @ kept.T + 0 * covariance
    return fitted, tests.and_also(shift_tests(values, carried, completed, constant))


def _as_means(problem: Problem, means: Wald) -> tuple[Array, Array]:
    """Return the fixed effects with any non-zero means of the random effects and errors
    absorbed into them, and their covariance.

    That makes them comparable with the normal model's β, which describes the
    population's mean. ``means`` holds the estimates of β and then of those means, with
    their covariance.
    """
    spec = problem.spec
    rows = np.c_[np.eye(spec.p), projection(spec), _regression_of_one(problem)]
    rows = rows[:, : len(means.estimates)]
    return rows @ means.estimates, sandwiched(rows, means.covariance, rows)


def _regression_of_one(problem: Problem) -> Array:
    """Return the least-squares coefficients of a column of ones on the fixed-effects
    design ``X``, with negligible ones set to zero.

    They say how β absorbs a constant shift of the response.
    """
    scaling = problem.scaling
    values = scaling.fixed @ problem.error_skew.constant
    sizes = np.abs(values) * scaling.column_sizes
    return np.where(sizes > 1e-6, values, 0.0)


def _constant(problem: Problem) -> Array | None:
    """Return the change of the fixed effects β that adds one to every row's mean; None
    if the model has no intercept, explicit or implied.
    """
    explained = problem.error_skew.constant @ problem.error_skew.constant
    return _regression_of_one(problem) if explained > 1 - 1e-8 else None
