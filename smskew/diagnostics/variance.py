"""The response's variance in three parts.

They are those of Nakagawa and Schielzeth (2013). For random slopes, the effects' part
is the mean of ``z'cov(b)z`` over the rows (Johnson, 2014). Unequal variances of the
errors are averaged likewise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smskew.diagnostics.residuals import row_sigmas
from smskew.likelihood.problem import Problem
from smskew.numerics.messages import warn
from smskew.parameters import Estimates


@dataclass(frozen=True)
class VarianceParts:
    """Of the population mean over the rows, the random effects and the errors."""

    fixed: float
    random: float
    error: float

    @classmethod
    def of(cls, problem: Problem, estimates: Estimates) -> VarianceParts:
        """The parts; NaN, with a warning, if the response has no variance."""
        rows = problem.design.rows
        covariance = problem.spec.effect_covariance(estimates)
        error = problem.spec.error_variance(estimates)
        if not (np.isfinite(error) and np.isfinite(covariance).all()):
            warn(
                "The tail is so heavy that the response has no variance, so shares "
                "of it are NaN. dispersion_re and scale still describe the spread.",
                RuntimeWarning,
            )
            return cls(np.nan, np.nan, np.nan)
        z = rows.exog_re
        mean = rows.linear(estimates.fixed) + z @ problem.spec.effect_mean(estimates)
        random = (z @ covariance * z).sum() / len(z)
        sigmas = row_sigmas(problem, problem.spec.point(estimates))
        error = error * np.mean(sigmas**2) / estimates.scale
        return cls(float(mean.var(ddof=1)), float(random), float(error))

    @property
    def total(self) -> float:
        return self.fixed + self.random + self.error
