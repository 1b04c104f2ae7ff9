"""Functions of the estimates, with their covariance by the delta method."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.ml.degeneracy import has_useful_mean
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import Scales
from smskew.numerics.stencil import Stencil
from smskew.numerics.wald import Extended, Reference, Wald, sandwiched
from smskew.parameters import Estimates
from smskew.uncertainty.adjusted import absorbing, has_loose_tail, mean_squared_error


def delta_method(
    problem: Problem,
    fit: Fit,
    function: Callable[[Estimates], Array],
    scales: Scales | None = None,
    n_fixed: int = 0,
    for_intervals: bool = False,
) -> tuple[Array, Array]:
    """The values, (k,), and their covariance.

    Without a regularized fit it takes any boundary as given. With one it is formed on
    ``scales``, by default the values' own. The first ``n_fixed`` values are β.
    """
    layout, estimates = problem.layout, problem.spec.estimates(fit.point)
    x, pinned = layout.pack(estimates)[None], np.isin(range(layout.size), fit.held)
    with np.errstate(all="ignore"):
        stencil = Stencil(x, np.where(pinned, 1e-300, layout.steps(x)))
        around = function(layout.unpack(stencil.points(cross=False)))
        slopes = np.where(pinned, 0.0, stencil.first(around)[0].T)
        values, plain = function(estimates), sandwiched(slopes, fit.covariance, slopes)
    if fit.regularized is None:
        return values, plain
    adjusted = mean_squared_error(
        fit.regularized,
        fit.point,
        lambda points: function(problem.spec.estimates(points)),
        scales or Scales(),
        n_fixed,
        for_intervals,
    )
    return values, np.where(np.isnan(plain), np.nan, adjusted)


def mean_coefficients(problem: Problem, fit: Fit) -> Wald:
    """β and, unless centring makes them zero, the means of the effects and an error."""
    spec = problem.spec
    if not spec.has_shift:
        return fit.fixed_effects(problem)
    if spec.skewed and not has_useful_mean(spec, fit.point):
        raise ValueError(
            "The tail is so heavy that the response has no mean to speak of. Report "
            "fe_params_median."
        )

    def means(at: Estimates) -> Array:
        parts = [at.fixed, spec.effect_mean(at), spec.error_mean(at)[..., None]]
        return np.concatenate(parts, axis=-1)

    values, covariance = delta_method(problem, fit, means, n_fixed=spec.p)
    return Wald(values, covariance, extended_reference(problem, fit))


def large_sample_means(problem: Problem, fit: Fit) -> Wald:
    """Return ``mean_coefficients`` with the inverse information as their covariance.

    That is the same under every ``cov_type``. It is NaN if the fit did not converge or
    has no mean, and zero for a fit saved before it was recorded.
    """
    observed = 0 * fit.covariance if fit.observed is None else fit.observed
    plain = replace(fit, covariance=observed, reference=None, regularized=None)
    if fit.converged:
        with suppress(ValueError):
            return mean_coefficients(problem, plain)
    return replace(plain, covariance=np.nan * observed).fixed_effects(problem)


def extended_reference(problem: Problem, fit: Fit) -> Reference | None:
    """For β followed by any other values."""
    if fit.reference is None or fit.regularized is None:
        return None
    return Extended(fit.reference, problem.spec.p, fit.regularized.variance_df)


class Spreads:
    """Each effect's sd, their correlations, then the error's, or each visit's."""

    def __init__(self, problem: Problem) -> None:
        spec, effects = problem.spec, problem.design.names.random
        # One skewing variable correlates skewed effects even across blocks.
        linked = np.tril(spec.effects.pattern | spec.effects.linked, -1)
        self._spec, (self._rows, self._columns) = spec, np.nonzero(linked)
        self._problem = problem
        self.names = [f"sd({name})" for name in effects]
        self.names += [
            f"corr({effects[j]}, {effects[i]})" for i, j in np.argwhere(linked)
        ]
        visits = spec.covariance.variances.visit_labels
        own = [f"sd(error, {label})" for label in visits] or ["sd(error)"]
        self.names, self._errors = self.names + own, slice(-len(own), None)
        lower = np.r_[np.zeros(spec.q), -np.ones(len(self._rows)), np.zeros(len(own))]
        self.scales = Scales(lower, np.where(lower < 0, 1.0, np.inf))

    def at(self, estimates: Estimates) -> Array:
        """The values, on the last axis."""
        covariance = self._spec.effect_covariance(estimates)
        rows, columns = self._rows, self._columns
        sd = np.sqrt(np.diagonal(covariance, 0, -2, -1))
        variance = self._spec.error_variance(estimates)
        correlation = covariance[..., rows, columns] / sd[..., rows] / sd[..., columns]
        n_visits = self._spec.covariance.variances.n_visits
        ratios = np.exp(estimates.covariance["variances"][..., :n_visits])
        errors = np.sqrt(variance)[..., None] * np.insert(ratios, 0, 1.0, axis=-1)
        return np.concatenate([sd, correlation, errors], axis=-1)

    def wald(self, fit: Fit, alpha: float) -> tuple[Array, Array, Array]:
        """The values, standard errors and limits; NaN where there are none."""
        values, errors = _with_errors(self._problem, fit, self.at, self.scales)
        if has_loose_tail(self._problem, fit):
            errors[self.scales.lower == 0] = np.nan
        if absorbing(self._problem, fit):
            errors[self._errors] = np.nan
        df = np.inf if fit.regularized is None else fit.regularized.variance_df
        return values, errors, self.scales.intervals(values, errors, alpha, df)


class FactorSpreads:
    """The sds and correlations of another grouping factor's effects."""

    def __init__(self, problem: Problem, place: int) -> None:
        self._problem, self._place, factor = problem, place, problem.factors[place]
        self._pairs, terms = (
            np.nonzero(np.tril(factor.block.pattern, -1)),
            factor.block.names,
        )
        self.heading = f"Random effects by {factor.names.name}"
        self.names = [f"sd({name})" for name in terms]
        self.names += [
            f"corr({terms[j]}, {terms[i]})" for i, j in np.transpose(self._pairs)
        ]
        lower = np.r_[np.zeros(len(terms)), -np.ones(len(self._pairs[0]))]
        self.scales = Scales(lower, np.where(lower < 0, 1.0, np.inf))

    def at(self, estimates: Estimates) -> Array:
        matrix = self._problem.spec.factor_covariances(estimates)[self._place]
        sd, (rows, columns) = np.sqrt(np.diagonal(matrix, 0, -2, -1)), self._pairs
        correlation = matrix[..., rows, columns] / sd[..., rows] / sd[..., columns]
        return np.concatenate([sd, correlation], axis=-1)

    def wald(self, fit: Fit, alpha: float) -> tuple[Array, Array, Array]:
        values, errors = _with_errors(self._problem, fit, self.at, self.scales)
        levels = self._problem.factors[self._place].names.n_levels
        df = (
            np.inf
            if fit.regularized is None
            else min(fit.regularized.variance_df, levels - 1)
        )
        return values, errors, self.scales.intervals(values, errors, alpha, df)


def _with_errors(
    problem: Problem, fit: Fit, function: Callable[[Estimates], Array], scales: Scales
) -> tuple[Array, Array]:
    """The values, and standard errors for those inside their range."""
    values, covariance = delta_method(
        problem, fit, function, scales, for_intervals=True
    )
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(np.diag(covariance))
    lower, upper = scales.lower, scales.upper
    inside = (values > lower + 1e-9 * (lower < 0)) & (values < upper - 1e-9)
    return values, np.where(inside, errors, np.nan)
