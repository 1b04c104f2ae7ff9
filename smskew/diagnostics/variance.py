"""The response's variance in three parts.

They are those of Nakagawa and Schielzeth (2013). For random slopes, the effects' part
is the mean of ``z'cov(b)z`` over the rows (Johnson, 2014). Unequal variances of the
errors are averaged likewise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from smskew.likelihood.problem import Problem
from smskew.numerics.messages import warn
from smskew.parameters import Point


@dataclass(frozen=True)
class VarianceParts:
    """The response's variance, split among fixed effects, random effects and errors."""

    #: The variance of the population mean over the rows.
    fixed: float
    #: The variance due to the subjects' effects, then to each other factor's.
    by_factor: tuple[float, ...]
    error: float

    @classmethod
    def of(cls, problem: Problem, point: Point) -> VarianceParts:
        """Split the response's variance among fixed effects, random effects and errors,
        as for Nakagawa's R².

        ``point`` holds the fitted parameter values. The variances are NaN, with a
        warning, if the tail is too heavy for them to be finite.
        """
        rows = problem.design.rows
        sigmas = problem.row_sigmas(point)
        # The reported scale is that of one reference row, and not of the average.
        mean_square = np.mean(sigmas**2) + _added_dispersion(problem, point)
        estimates = replace(
            problem.spec.estimates(point),
            scale=mean_square,
            delta_error=point.error_skew * np.sqrt(mean_square),
        )
        covariance = problem.spec.effect_covariance(estimates)
        error = problem.spec.error_variance(estimates)
        if not (np.isfinite(error) and np.isfinite(covariance).all()):
            warn(
                "The tail is so heavy that the response has no variance, so shares "
                "of it are NaN. dispersion_re and scale still describe the spread.",
                RuntimeWarning,
            )
            return cls(np.nan, (np.nan,) * (1 + len(problem.factors)), np.nan)
        z = rows.exog_re
        mean = rows.linear(estimates.fixed) + z @ problem.spec.effect_mean(estimates)
        scales = problem.effect_scales(point)
        z = z * np.broadcast_to(scales, (len(rows.labels), z.shape[1]))[rows.codes]
        random = [(z @ covariance * z).sum() / len(z)]
        for factor, matrix in zip(
            rows.factors, problem.spec.factor_covariances(estimates), strict=True
        ):
            weighted = (
                factor.design * matrix if matrix.size == 1 else factor.design @ matrix
            )
            random.append((weighted * factor.design).sum() / len(z))
        return cls(float(mean.var(ddof=1)), tuple(map(float, random)), float(error))

    @property
    def random(self) -> float:
        """The variance due to the random effects of all the grouping factors."""
        return sum(self.by_factor)

    @property
    def total(self) -> float:
        """The response's total variance: the sum of that due to the fixed effects, the
        random effects and the errors.
        """
        return self.fixed + self.random + self.error


def _added_dispersion(problem: Problem, point: Point) -> float:
    """Return the variance that user-defined covariance components add to a response,
    averaged over the rows.

    ``point`` holds the fitted parameter values. The result is in the response's squared
    units, before any inflation by a heavy tail.
    """
    total = 0.0
    for block, at in problem.without_factors.additions:
        covariates = block.covariates(problem.design.rows)
        total += block.between(point.covariance[at], covariates, covariates).mean()
    return float(total * (problem.scaling.spread * point.sigma) ** 2)
