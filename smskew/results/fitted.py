"""The results of a fit by maximum likelihood."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.tools.sm_exceptions import ValueWarning

from smskew.compat.adapter import Labelled
from smskew.compat.refits import FixedEffectsAsArrays
from smskew.data.formula.encoder import table_encoder
from smskew.data.panel import Panel
from smskew.inference.combinations import Combinations, FromCovariance
from smskew.inference.normal_comparison import Estimated
from smskew.inference.ranking import criteria
from smskew.likelihood.interface import Effects
from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.ml.regularized import Regularized
from smskew.numerics.arrays import Array
from smskew.numerics.messages import warn
from smskew.numerics.wald import t_pvalue
from smskew.parameters import Point
from smskew.parameters.medians import median_fixed_effects
from smskew.results.base import Results
from smskew.results.checks import Checks
from smskew.results.delegation import attribute, method
from smskew.results.derived import large_sample_means, mean_coefficients
from smskew.results.estimates import Summaries
from smskew.results.forecasts import Forecasts
from smskew.results.inference import Inference
from smskew.results.mixedlm import MixedLMNames
from smskew.results.mixedlm_model import ModelNames
from smskew.results.plotting import Plots
from smskew.results.report import Report
from smskew.results.summary import Labels, summarise
from smskew.results.wald import WaldTests
from smskew.storage.record import recorded
from smskew.uncertainty.adjusted import absorbing
from smskew.uncertainty.doubts import with_regularized
from smskew.uncertainty.forecast import about_the_estimates


@recorded("results")
class SkewMixedLMResults(Results, LikelihoodModelResults, Labelled):
    """A fitted :class:`SkewMixedLM`.

    Attributes
    ----------
    params : Series
        Every free parameter in the data's units, fixed effects first.
    scale : float
        σ², the marginal dispersion of an error. With unequal variances it is that of a
        row with a weight of one, and the variance formula's columns at zero.
    converged : bool
        Whether the gradient is zero and the curvature is that of a maximum.
    at_boundary : tuple of str
        What sits on a boundary: ``"skew_re"``, ``"skew_error"``, ``"dispersion_re"``,
        or the name of a tail or correlation parameter.
    unidentified : tuple of str
        The parameters that the data cannot tell apart. They have no standard errors.
    cov_type : str
        The source of the standard errors, with "auto" resolved.
    mle_retvals : dict
        The record of the search: ``method``, ``iterations``, the number of ``starts``,
        the heights reached from them (``peaks``), the ``gain`` that another Newton
        step would bring, and for a named method the ``llf_path``.
    """

    _OUTCOME = "_fit"
    _SURVIVORS = ("llf", "_effects", "_levels", "_adjusted", "_normal_comparison")

    _df = attribute(WaldTests, WaldTests._df)
    cov_params = method(WaldTests, WaldTests.cov_params)
    t_test = method(WaldTests, WaldTests.t_test)
    wald_test = method(WaldTests, WaldTests.wald_test)
    f_test = method(WaldTests, WaldTests.f_test)
    wald_test_terms = method(WaldTests, WaldTests.wald_test_terms)
    anova = method(WaldTests, WaldTests.anova)

    score_test_skewness = method(Inference, Inference.score_test_skewness)
    score_test_correlation = method(Inference, Inference.score_test_correlation)
    score_test_tails = method(Inference, Inference.score_test_tails)
    compare_lr_test = method(Inference, Inference.compare_lr_test)
    profile = method(Inference, Inference.profile)
    profile_conf_int = method(Inference, Inference.profile_conf_int)
    bootstrap = method(Inference, Inference.bootstrap)
    validate_forecasts = method(Inference, Inference.validate_forecasts)

    icc = attribute(Checks, Checks.icc)
    variance_shares = attribute(Checks, Checks.variance_shares)
    rsquared_marginal = attribute(Checks, Checks.rsquared_marginal)
    rsquared_conditional = attribute(Checks, Checks.rsquared_conditional)
    residuals = method(Checks, Checks.residuals)
    mahalanobis = method(Checks, Checks.mahalanobis)
    outliers = method(Checks, Checks.outliers)
    residual_acf = method(Checks, Checks.residual_acf)
    influence = method(Checks, Checks.influence)
    normality_tests = method(Checks, Checks.normality_tests)

    plot_trajectories = method(Plots, Plots.plot_trajectories)
    plot_effects = method(Plots, Plots.plot_effects)
    plot_healy = method(Plots, Plots.plot_healy)
    plot_distances = method(Plots, Plots.plot_distances)
    plot_weights = method(Plots, Plots.plot_weights)
    plot_residual_acf = method(Plots, Plots.plot_residual_acf)
    plot_diagnostics = method(Plots, Plots.plot_diagnostics)

    k_re2 = attribute(ModelNames, ModelNames.k_re2)
    forecast = method(Forecasts, Forecasts.forecast)
    simulate = method(Forecasts, Forecasts.simulate)

    k_vc = attribute(ModelNames, ModelNames.k_vc)
    cov_re_unscaled = attribute(MixedLMNames, MixedLMNames.cov_re_unscaled)
    params_object = attribute(MixedLMNames, MixedLMNames.params_object)
    freepat = attribute(MixedLMNames, MixedLMNames.freepat)
    bse_re = attribute(MixedLMNames, MixedLMNames.bse_re)
    profile_re = method(MixedLMNames, MixedLMNames.profile_re)
    t_test_pairwise = method(MixedLMNames, MixedLMNames.t_test_pairwise)
    to_marginaleffects = method(MixedLMNames, MixedLMNames.to_marginaleffects)

    def __init__(self, model: Any, problem: Problem, fit: Fit) -> None:
        self._problem = problem
        self._fit = fit
        self._point = fit.point
        estimates = problem.spec.estimates(fit.point)
        params = pd.Series(problem.layout.pack(estimates), problem.layout.names)
        scale = float(estimates.scale)
        super().__init__(model, params, fit.covariance / scale, scale=scale)
        self.nobs = problem.panel.n_rows
        self.n_groups = problem.panel.n_subjects
        self.k_fe = problem.spec.p
        self.k_re = problem.spec.q
        self.df_modelwc = self.k_fe
        self.df_model = self.k_fe - model.k_constant
        self.df_resid = self.nobs - self.k_fe
        self.reml = fit.settings.reml
        self.method = "REML" if self.reml else "ML"
        self.cov_type = fit.settings.cov_type
        self.converged = bool(fit.converged)
        self.at_boundary = tuple(fit.boundaries)
        self.unidentified = fit.unidentified
        self.mle_retvals = dict(fit.record)

    @property
    def _points(self) -> Point:  # type: ignore[override]
        """The estimates in internal, scaled units, as a batch of one parameter set.

        The batch axis lets code that averages over MCMC draws serve a fit too.
        """
        return self._point[None]

    @property
    def _results(self) -> FixedEffectsAsArrays:
        """A view of this fit with only the fixed effects, as plain arrays.

        statsmodels' tools, such as ``MICE``, look for it under this name.
        """
        return FixedEffectsAsArrays(self)

    @cached_property
    def _summaries(self) -> Summaries:
        """The estimates, with the means, variances and skewness that they imply."""
        return Summaries.at(self._problem.spec, self._point)

    @cached_property
    def _effects(self) -> Effects:
        return self._problem.likelihood.effects(self._problem.panel, self._point)

    def _weights_by_row(self) -> Array:
        return self._problem.likelihood.row_weights(self._problem.panel, self._point)

    def _imputed_panel(self) -> Panel:
        return self._problem.likelihood.at_the_mean(self._problem.panel, self._point)[0]

    def _mean_coefficients(self) -> Combinations:
        return FromCovariance(mean_coefficients(self._problem, self._fit))

    @property
    def _shows_normal(self) -> bool:
        """Whether the summary should compare the fixed effects with a normal model's.

        It does for a non-normal model whose parameters were estimated, not given.
        """
        return super()._shows_normal and self._fit.converged is not None

    def _estimated(self) -> Estimated:
        means = large_sample_means(self._problem, self._fit)
        is_only_peak = self._fit.rival_peak() is None
        return Estimated(
            means, self._point, lambda: self._responses, None, is_only_peak
        )

    def _conditional_mean(self, new: Any) -> pd.Series:
        return Forecasts(self).conditional_mean(new)

    @property
    def use_t(self) -> bool:
        """Whether p-values and intervals refer to t distributions, by ``df_fe``."""
        return self._fit.reference is not None

    @use_t.setter
    def use_t(self, value: bool) -> None:
        """Ignore the assignment, and warn if it asks for t tests that are not used."""
        if value and not self.use_t:
            message = "Setting use_t has no effect. Pass use_t=True to t_test."
            warn(message, ValueWarning)

    def _by_parameter(self, values: Array) -> pd.Series:
        """Return one value for each parameter as a Series, labelled like ``params``."""
        return pd.Series(values, index=self.params.index)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood with all its constants; restricted under REML."""
        # Through ``params`` it agrees with ``model.loglike`` to the last digit, unless
        # extreme units have cost the reported parameters their precision.
        try:
            point = self._problem.layout.point(self.params.to_numpy())
            direct = self._problem.loglike(point, self.reml)
        except ValueError:
            return self._fit.llf
        return direct if abs(direct - self._fit.llf) < 1e-7 else self._fit.llf

    def _criterion(self, name: str) -> float:
        """Return the information criterion "aic", "bic" or "hqic"; NaN under REML."""
        values = criteria(self.llf, len(self.params), self.nobs)
        return np.nan if self.reml else values[name]

    @property
    def aic(self) -> float:
        """Akaike's criterion; NaN under REML, as in ``MixedLM``."""
        return self._criterion("aic")

    @property
    def bic(self) -> float:
        """The Bayesian criterion, by the number of observations; NaN under REML."""
        return self._criterion("bic")

    @property
    def hqic(self) -> float:
        """The Hannan-Quinn criterion, by the number of rows; NaN under REML."""
        return self._criterion("hqic")

    @cached_property
    def fe_params_median(self) -> pd.Series:
        """``fe_params`` for a subject each of whose random effects is at its median."""
        medians = median_fixed_effects(self._problem.spec, self._summaries.estimates)
        return pd.Series(medians, self.fe_params.index, copy=True)

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is pinned to a boundary."""
        return self._by_parameter(np.sqrt(np.diag(self._fit.covariance)))

    @cached_property
    def bse_fe(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self.bse.iloc[: self.k_fe]

    @cached_property
    def df_fe(self) -> pd.Series:
        """The degrees of freedom of each fixed effect's t test; inf for a z test."""
        return self._by_parameter(self._df.copy()).iloc[: self.k_fe]

    @cached_property
    def tvalues(self) -> pd.Series:
        """Each estimate divided by its standard error, ``params / bse``."""
        return self.params / self.bse

    @property
    def _without_interval(self) -> list[int]:
        """The positions in ``params`` whose Wald intervals and tests are left blank.

        They would mislead, as when the data barely determine the skewness.
        """
        aliases = table_encoder(self._problem.design.encoder).fixed_part.aliases
        blank = [*self._fit.no_interval, *absorbing(self._problem, self._fit)]
        return [*blank, *(aliases.blurred if aliases else [])]

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values, NaN where a Wald test of zero is invalid.

        That is so for variances and tail parameters, whose null is on a boundary,
        and for Δ, at whose null the information is singular or nearly so.
        """
        layout = self._problem.layout
        valid = np.array([parameter.testable for parameter in layout.parameters])
        if {"dispersion_re", "skew_re"} & set(self.at_boundary):
            valid[layout.dispersion] = False
        valid[self._without_interval] = False
        return self._by_parameter(
            np.where(valid, t_pvalue(self._df, self.tvalues.to_numpy()), np.nan)
        )

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Return Wald intervals, formed on an unrestricted scale and mapped back.

        Parameters
        ----------
        alpha : float
            One minus the level.
        cols : array_like, optional
            The labels or positions of the parameters wanted.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1. They are NaN for Δ and
            ``D`` where the data leave the skewness too loose for a Wald interval. The
            summary's notes explain any other.
        """
        scales = self._problem.layout.scales(reciprocals=self.use_t)
        values = self.params.to_numpy()
        errors = self.bse.to_numpy()
        limits = scales.intervals(values, errors, alpha, self._df)
        limits[self._without_interval] = np.nan
        table = pd.DataFrame(limits, index=self.params.index)
        if cols is None:
            return table
        return table.iloc[WaldTests(self)._places(np.atleast_1d(cols))]

    @cached_property
    def _adjusted(self) -> Fit:
        """This fit with small-sample adjustments attached, whatever its ``cov_type``.

        They come from a second, penalised REML-like fit, and serve to widen forecasts
        and to check the large-sample standard errors.
        """
        return with_regularized(self._problem, self._fit)

    @property
    def _regularized(self) -> Regularized | None:
        """The uncertainty of the estimates, with which forecast intervals are widened.

        It comes from the penalised REML-like fit behind the small-sample standard
        errors, or failing that from this fit's covariance. It is None if unknown.
        """
        regularized = self._adjusted.regularized
        return regularized or about_the_estimates(self._problem, self._fit)

    def summary(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname_fe: Sequence[str] | None = None,
        xname_re: Sequence[str] | None = None,
    ) -> Report:
        """Summarise the fit for a report.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        title : str, optional
            Replaces the default title.
        yname : str, optional
            Replaces the response's name.
        xname_fe : list of str, optional
            Replaces the fixed effects' names.
        xname_re : list of str, optional
            Replaces the names of the lower triangle of ``D``, row by row.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html`` and ``as_latex``.
        """
        if alpha is None or isinstance(alpha, str):
            raise TypeError(
                "The first argument of summary is alpha. Give yname by keyword."
            )
        labels = Labels(title, yname, xname_fe, xname_re)
        return summarise(self, self._problem, self._fit, alpha, labels)
