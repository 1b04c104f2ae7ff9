"""The true standard deviations and correlations that a summary shows."""

from __future__ import annotations

import numpy as np

from smskew.ml import Fit
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import Scales
from smskew.parameters import Estimates
from smskew.parameters.estimates import true_covariances
from smskew.problem import Problem
from smskew.results.derived import delta_method
from smskew.uncertainty.adjusted import absorbing, has_loose_tail


class Spreads:
    """Each effect's sd, their correlations, then the error's sd."""

    def __init__(self, problem: Problem) -> None:
        spec, effects = problem.spec, problem.design.names.random
        # One skewing variable correlates skewed effects even across blocks.
        skewed = spec.pattern[list(spec.skew_terms)].any(axis=0)
        skewed = skewed & (not spec.coordinatewise)
        linked = np.tril(spec.pattern | np.outer(skewed, skewed), -1)
        self._spec, (self._rows, self._columns) = spec, np.nonzero(linked)
        self._problem = problem
        self.names = [f"sd({name})" for name in effects]
        self.names += [
            f"corr({effects[j]}, {effects[i]})" for i, j in np.argwhere(linked)
        ]
        self.names.append("sd(error)")
        lower = np.r_[np.zeros(spec.q), -np.ones(len(self._rows)), 0.0]
        self.scales = Scales(lower, np.where(lower < 0, 1.0, np.inf))

    def at(self, estimates: Estimates) -> Array:
        """The values, on the last axis."""
        covariance, variance = true_covariances(self._spec, estimates)
        sd, rows, columns = (
            np.sqrt(np.diagonal(covariance, 0, -2, -1)),
            self._rows,
            self._columns,
        )
        correlation = covariance[..., rows, columns] / (
            sd[..., rows] * sd[..., columns]
        )
        return np.concatenate([sd, correlation, np.sqrt(variance)[..., None]], axis=-1)

    def wald(self, fit: Fit, alpha: float) -> tuple[Array, Array, Array]:
        """The values, standard errors and limits; NaN where there are none."""
        values, covariance = delta_method(self._problem, fit, self.at, self.scales)
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(np.diag(covariance))
        lower, upper = self.scales.lower, self.scales.upper
        inside = (values > lower + 1e-9 * (lower < 0)) & (values < upper - 1e-9)
        errors[~inside] = np.nan
        if has_loose_tail(self._problem, fit):
            errors[lower == 0] = np.nan
        if absorbing(self._problem, fit):
            errors[-1] = np.nan
        df = np.inf if fit.anchor is None else fit.anchor.variance_df
        return values, errors, self.scales.intervals(values, errors, alpha, df)
