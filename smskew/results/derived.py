"""Functions of the estimates, with their covariance by the delta method."""

from collections.abc import Callable, Sequence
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
from smskew.results.wording import SubjectWords
from smskew.uncertainty.adjusted import absorbing, has_loose_tail, mean_squared_error


def delta_method(
    problem: Problem,
    fit: Fit,
    function: Callable[[Estimates], Array],
    scales: Scales | None = None,
    n_fixed: int = 0,
    for_intervals: bool = False,
) -> tuple[Array, Array]:
    """Return a function of the estimates, (k,), and its covariance, (k, k).

    Ordinarily this is the delta method, with parameters on a boundary taken as known.

    If the fit has small-sample adjustments, the covariance is instead a mean squared
    error from the penalised REML-like fit behind them. It is formed after the
    transformations in ``scales``, such as the log of an sd; by default there are none.
    The first ``n_fixed`` values are the fixed effects β. If ``for_intervals`` is True,
    a value that only the penalised fit puts at the end of its range has a covariance of
    NaN.
    """
    layout = problem.layout
    estimates = problem.spec.estimates(fit.point)
    x = layout.pack(estimates)[None]
    pinned = np.isin(range(layout.size), fit.held)
    with np.errstate(all="ignore"):
        stencil = Stencil(x, np.where(pinned, 1e-300, layout.steps(x)))
        around = function(layout.unpack(stencil.points(cross=False)))
        slopes = np.where(pinned, 0.0, stencil.first(around)[0].T)
        values = function(estimates)
        plain = sandwiched(slopes, fit.covariance, slopes)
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
    """Return the coefficients of the population mean, with their covariance.

    They are the fixed effects β and, unless centring makes them zero, the means of the
    random effects and of an error.
    """
    spec = problem.spec
    if not spec.has_shift:
        return fit.fixed_effects(problem)
    if spec.skewed and not has_useful_mean(spec, fit.point):
        raise ValueError(
            "The tail is so heavy that the response has no mean to speak of. Report "
            "fe_params_median."
        )

    def means(at: Estimates) -> Array:
        """Return β, the random effects' means and an error's mean, side by side."""
        parts = [at.fixed, spec.effect_mean(at), spec.error_mean(at)[..., None]]
        return np.concatenate(parts, axis=-1)

    values, covariance = delta_method(problem, fit, means, n_fixed=spec.p)
    return Wald(values, covariance, extended_reference(problem, fit))


def large_sample_means(problem: Problem, fit: Fit) -> Wald:
    """Return the population mean's coefficients, with their large-sample covariance.

    That is the inverse information, which is the same under every ``cov_type``. It is
    NaN if the fit did not converge or has no mean, and zero for a fit saved before it
    was recorded.
    """
    observed = 0 * fit.covariance if fit.observed is None else fit.observed
    plain = replace(fit, covariance=observed, reference=None, regularized=None)
    if fit.converged:
        with suppress(ValueError):
            return mean_coefficients(problem, plain)
    return replace(plain, covariance=np.nan * observed).fixed_effects(problem)


def extended_reference(problem: Problem, fit: Fit) -> Reference | None:
    """Return the rule that gives t and F tests their degrees of freedom.

    It extends the fit's rule for the fixed effects to any quantities listed after them,
    which get the degrees of freedom of a variance estimate. It is None, meaning z and
    chi-square tests, unless the fit has a small-sample adjustment.
    """
    if fit.reference is None or fit.regularized is None:
        return None
    return Extended(fit.reference, problem.spec.p, fit.regularized.variance_df)


class _EffectSpreads:
    """The standard deviations and correlations in one table of a summary.

    In order, they are the sd of each effect in ``terms``, the correlation of each pair
    that the boolean matrix ``linked`` marks, and any sds named in ``errors``.
    """

    heading: str
    #: A cap on the intervals' degrees of freedom, for a factor with few levels.
    _most_df: float = np.inf

    def __init__(
        self,
        problem: Problem,
        terms: Sequence[str],
        linked: Array,
        errors: Sequence[str] = (),
    ) -> None:
        self._problem = problem
        self._rows, self._columns = np.nonzero(np.tril(linked, -1))
        pairs = np.transpose([self._rows, self._columns])
        correlations = [f"corr({terms[j]}, {terms[i]})" for i, j in pairs]
        self.names = [*(f"sd({name})" for name in terms), *correlations, *errors]
        lower = np.repeat([0.0, -1.0, 0.0], [len(terms), len(self._rows), len(errors)])
        self.scales = Scales(lower, np.where(lower < 0, 1.0, np.inf))

    def at(self, estimates: Estimates) -> Array:
        """Return the standard deviations and correlations that the estimates imply.

        They are the rows of one summary table of random effects, and lie along the last
        axis in the order of ``names``.
        """
        raise NotImplementedError

    def _of_covariance(self, covariance: Array) -> Array:
        """Convert a covariance matrix of random effects to sds followed by
        correlations.

        Correlations that the model holds at zero are left out.
        """
        rows = self._rows
        columns = self._columns
        sd = np.sqrt(np.diagonal(covariance, 0, -2, -1))
        correlation = covariance[..., rows, columns] / sd[..., rows] / sd[..., columns]
        return np.concatenate([sd, correlation], axis=-1)

    def _with_errors(self, fit: Fit) -> tuple[Array, Array]:
        """Return the sds and correlations, and their standard errors.

        A value at an end of its range has a standard error of NaN.
        """
        values, covariance = delta_method(
            self._problem, fit, self.at, self.scales, for_intervals=True
        )
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(np.diag(covariance))
        lower = self.scales.lower
        upper = self.scales.upper
        inside = (values > lower + 1e-9 * (lower < 0)) & (values < upper - 1e-9)
        return values, np.where(inside, errors, np.nan)

    def wald(self, fit: Fit, alpha: float) -> tuple[Array, Array, Array]:
        """Return the sds and correlations, their standard errors, and Wald limits.

        The limits are (k, 2). Errors and limits are NaN where there are none.
        """
        values, errors = self._with_errors(fit)
        df = np.inf
        if fit.regularized is not None:
            df = min(fit.regularized.variance_df, self._most_df)
        return values, errors, self.scales.intervals(values, errors, alpha, df)


class Spreads(_EffectSpreads):
    """The sds and correlations of the subject's random effects, then the errors' sd.

    If each visit has its own variance, there is an sd for each visit.
    """

    def __init__(self, problem: Problem) -> None:
        spec = problem.spec
        visits = spec.covariance.variances.visit_labels
        errors = [f"sd(error, {label})" for label in visits] or ["sd(error)"]
        # One skewing variable correlates skewed effects even across blocks.
        linked = spec.effects.pattern | spec.effects.linked
        super().__init__(problem, problem.design.names.random, linked, errors)
        self.heading = SubjectWords.of(problem).heading
        self._errors = slice(-len(errors), None)

    def at(self, estimates: Estimates) -> Array:
        """Return the sds and correlations of the subject's random effects, then error
        sds.

        They are computed from the parameter values in ``estimates``, and lie along the
        last axis. There is one error sd, or one for each visit if visits have their own
        variances.
        """
        spec = self._problem.spec
        effects = self._of_covariance(spec.effect_covariance(estimates))
        variance = spec.error_variance(estimates)
        n_visits = spec.covariance.variances.n_visits
        ratios = np.exp(estimates.covariance["variances"][..., :n_visits])
        errors = np.sqrt(variance)[..., None] * np.insert(ratios, 0, 1.0, axis=-1)
        return np.concatenate([effects, errors], axis=-1)

    def _with_errors(self, fit: Fit) -> tuple[Array, Array]:
        """Return the random effects' and errors' sds and correlations, with standard
        errors.

        A standard error is NaN where a Wald interval would mislead: at the end of a
        value's range, for every sd if a heavy tail was estimated from few subjects, and
        for the errors' sds if serial correlation may have taken the place of a random
        effect.
        """
        values, errors = super()._with_errors(fit)
        if has_loose_tail(self._problem, fit):
            errors[self.scales.lower == 0] = np.nan
        if absorbing(self._problem, fit):
            errors[self._errors] = np.nan
        return values, errors


class FactorSpreads(_EffectSpreads):
    """The sds and correlations of the effects of a factor other than the subject."""

    def __init__(self, problem: Problem, place: int) -> None:
        factor = problem.factors[place]
        super().__init__(problem, factor.block.names, factor.block.pattern)
        self.heading = f"Random effects by {factor.names.name}"
        self._place = place
        self._most_df = factor.names.n_levels - 1

    def at(self, estimates: Estimates) -> Array:
        """Return the sds and correlations of a further grouping factor's random
        effects.

        The factor is one such as site. They are computed from the parameter values in
        ``estimates``, and lie along the last axis.
        """
        covariances = self._problem.spec.factor_covariances(estimates)
        return self._of_covariance(covariances[self._place])
