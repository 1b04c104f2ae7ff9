"""The results of sampling from the posterior."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smskew.bayes import Sample, criteria
from smskew.bayes.convergence import diagnose, poor_mixing
from smskew.bayes.subjects import LoglikeSummary, SubjectPosterior
from smskew.data.panel import Panel
from smskew.inference.combinations import Combinations, FromDraws
from smskew.inference.normal_comparison import Estimated
from smskew.likelihood.interface import Effects
from smskew.likelihood.problem import Problem
from smskew.ml.confounding import confounded_levels
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import check_alpha, percentile_intervals
from smskew.numerics.wald import Wald
from smskew.parameters import Estimates, Point
from smskew.parameters.effects import scalar_shape
from smskew.prediction.effect_draws import EffectDraws
from smskew.prediction.forecast import averaged_forecast
from smskew.results.base import Results
from smskew.results.delegation import method
from smskew.results.estimates import Summaries
from smskew.results.posterior_draws import PosteriorDraws
from smskew.results.posterior_summary import interruption, summarise_posterior
from smskew.results.report import Report
from smskew.storage.record import recorded


@recorded("posterior")
class SkewMixedLMPosterior(Results):
    """Posterior draws of a :class:`SkewMixedLM`.

    The estimates have the names of :class:`SkewMixedLMResults`, and are posterior
    means. Effects, weights and forecasts include the parameters' uncertainty.

    Attributes
    ----------
    draws : DataFrame
        Indexed by chain and draw, with the columns of ``params``.
    params, bse : Series
        Posterior means and standard deviations.
    diagnostics : DataFrame
        ``r_hat``, ``ess_bulk`` and ``ess_tail`` for each parameter.
    converged : bool
        Whether every R-hat is under 1.01 and every effective sample size over 400.
    interrupted : bool
        Whether sampling was stopped early, leaving fewer draws than were asked for.
    priors : dict
        Each prior in words.
    """

    _OUTCOME = "_sample"
    _SURVIVORS = (
        "_effects",
        "_levels",
        "_log_cpo",
        "_likelihood_criteria",
        "_of_replicates",
        "_normal_comparison",
        "_confounding",
    )
    #: Further notes for the summary, on how to read the random effects' estimates.
    _NOTES: tuple[str, ...] = ()

    simulate = method(PosteriorDraws, PosteriorDraws.simulate)
    effect_draws = method(PosteriorDraws, PosteriorDraws.effect_draws)
    to_arviz = method(PosteriorDraws, PosteriorDraws.to_arviz)
    plot_trace = method(PosteriorDraws, PosteriorDraws.plot_trace)
    plot_density = method(PosteriorDraws, PosteriorDraws.plot_density)

    def __init__(self, model: Any, problem: Problem, sample: Sample) -> None:
        self.model = model
        self._problem = problem
        self._sample = sample
        chains, count = sample.points.sigma.shape
        layout = problem.layout
        self._points = self._subjects.points
        index = pd.MultiIndex.from_product(
            [range(chains), range(count)], names=["chain", "draw"]
        )
        values = layout.params(self._points)
        self.draws = pd.DataFrame(values, index, layout.names).assign(
            **self._further_draws()
        )
        self.params = self.draws.mean()
        self.bse = self.draws.std()
        values = self.draws.to_numpy().reshape(chains, count, -1)
        self.diagnostics = diagnose(values, list(self.draws))
        self.converged = not poor_mixing(self.diagnostics)
        self.interrupted = sample.interrupted
        self.priors = {k: v.removesuffix(" *") for k, v in sample.priors.items()}
        self.nobs = problem.panel.n_rows
        self.n_groups = problem.panel.n_subjects
        self.k_fe = problem.spec.p
        self.k_re = problem.spec.q
        self.scale = float(np.mean(self._population.scale))

    @cached_property
    def _subjects(self) -> SubjectPosterior:
        """The object that computes each subject's random effects and log-likelihood
        from the MCMC draws.
        """
        return SubjectPosterior(self._problem, self._sample)

    @cached_property
    def _summaries(self) -> Summaries:
        """The posterior means of the parameters, and of the moments they imply."""
        spec = self._problem.spec
        points = self._points
        population = self._population
        per_draw = [
            self._effect_means,
            spec.effect_covariance(population),
            spec.error_variance(population),
            spec.effects.shape(points),
            scalar_shape(points.error_skew, 1.0),
        ]
        means = [values.mean(axis=0) for values in per_draw]
        means.append(
            [matrix.mean(axis=0) for matrix in spec.factor_covariances(population)]
        )
        return Summaries(criteria.mean_estimates(spec, points), *means)

    def _further_draws(self) -> dict[str, Array]:
        """Return extra columns for ``draws``, such as a Dirichlet concentration."""
        return {}

    def _further_rows(self) -> tuple[str, pd.DataFrame]:
        """Return the heading and the draws of an extra table for the summary.

        An empty heading means that there is none.
        """
        return "", pd.DataFrame()

    def _more_on_effects(self) -> str:
        """Return any text to append to the summary's line on the random effects."""
        return ""

    def _warnings(self) -> list[str]:
        """Return warnings of an interrupted run and of poor mixing; "" for none."""
        return [interruption(self._sample), poor_mixing(self.diagnostics)]

    @cached_property
    def _confounding(self) -> str:
        """A warning if fixed effects are confounded with groups, as with one site in
        each arm; otherwise "".
        """
        confounded = self._problem.has_data and confounded_levels(self._problem)
        return (
            f"{confounded[0]} Their intervals here rest on the priors."
            if confounded
            else ""
        )

    @cached_property
    def _population(self) -> Estimates:
        """Each MCMC draw's parameters in the data's units, for means and variances.

        Under a Dirichlet process, they hold the covariance of the random effects' drawn
        distribution, in place of the base distribution's parameters.
        """
        return self._problem.spec.estimates(self._points)

    @cached_property
    def _effects(self) -> Effects:
        """The posterior moments of each subject's random effects and mixing weight."""
        return self._subjects.effects()

    def _weights_by_row(self) -> Array:
        return self._subjects.draws.row_weights(self._problem)

    def _imputed_panel(self) -> Panel:
        drawn = self._subjects.draws.imputed
        assert drawn is not None
        return self._problem.panel.with_imputed(drawn.mean(axis=0))

    @property
    def _for_effects(self) -> tuple[Point, EffectDraws | None]:
        """The MCMC draws of parameters over which predicted random effects are
        averaged, and the random effects drawn with them (None if not stored).
        """
        return self._subjects.some, self._sample.effects

    @property
    def _effect_means(self) -> Array:
        """The population mean of the random effects in each draw, (draws, q)."""
        return self._problem.spec.effect_mean(self._population)

    def _mean_draws(self) -> Array:
        """Return the MCMC draws of the coefficients of the population mean response.

        The columns are the fixed effects and, unless all zero, the means of the random
        effects and of an error.
        """
        population = self._population
        spec = self._problem.spec
        means = np.c_[self._effect_means, spec.error_mean(population)]
        return np.c_[population.fixed, means] if means.any() else population.fixed

    def _mean_coefficients(self) -> Combinations:
        if np.isnan(draws := self._mean_draws()).any():
            raise ValueError("The tail is so heavy that the response has no mean.")
        return FromDraws(draws)

    def _estimated(self) -> Estimated:
        draws = self._mean_draws()
        means = Wald(np.nan_to_num(draws.mean(axis=0)), np.atleast_2d(np.cov(draws.T)))
        return Estimated(means, self._points[-1], lambda: self._responses, self._sample)

    @property
    def bse_fe(self) -> pd.Series:
        """The posterior standard deviations of the fixed effects."""
        return self.bse.iloc[: self.k_fe]

    def cov_params(self) -> pd.DataFrame:
        """Return the posterior covariance of the parameters."""
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return equal-tailed credible intervals.

        Parameters
        ----------
        alpha : float
            One minus the probability inside.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        return percentile_intervals(self.draws, alpha)

    @property
    def criteria_kind(self) -> str:
        """The kind of likelihood in ``criteria`` and ``cpo``.

        It is "marginal" over the effects, or "conditional" on them where that
        integral is out of reach.
        """
        return "marginal" if self._subjects.has_marginal else "conditional"

    @cached_property
    def _by_kind(self) -> dict[bool, LoglikeSummary]:
        """The cache of summaries of the subjects' log-likelihoods over the draws.

        The key is True if they are given the random effects, and False if marginal.
        """
        return {}

    def _loglike_summary(self, conditional: bool) -> LoglikeSummary:
        """Return summaries over the draws of each subject's log-likelihood.

        It is given the random effects if ``conditional``, and otherwise marginal.
        """
        if conditional not in self._by_kind:
            batches = self._subjects.loglike(conditional)
            self._by_kind[conditional] = LoglikeSummary.of(batches)
        return self._by_kind[conditional]

    @property
    def cpo(self) -> pd.Series:
        """Conditional predictive ordinates: each subject's density given the rest."""
        return np.exp(self.log_cpo).rename("cpo")

    @property
    def log_cpo(self) -> pd.Series:
        """The log of ``cpo``, which does not underflow for long series."""
        labels = self._problem.require_units("CPO", "Use criteria().")
        return pd.Series(self._log_cpo, labels, name="log_cpo", copy=True)

    @cached_property
    def _log_cpo(self) -> Array:
        """The log of each subject's conditional predictive ordinate, without labels."""
        return self._loglike_summary(not self._subjects.has_marginal).log_cpo

    @cached_property
    def _of_replicates(self) -> dict[str, float]:
        """The L-measure and the relative absolute deviation, by name: criteria that
        compare the responses with posterior predictive replicates.
        """
        return criteria.replicate_criteria(self._subjects)

    @cached_property
    def _likelihood_criteria(self) -> dict[bool, dict[str, float]]:
        """The cache of DIC, WAIC and the like, keyed by whether the likelihood is
        conditional on the random effects.
        """
        return {}

    def _criteria_of_likelihood(self, conditional: bool) -> dict[str, float]:
        """Return DIC, WAIC and the other criteria that use the likelihood, by name.

        The likelihood is given the random effects if ``conditional``, and otherwise
        marginal.
        """
        if conditional not in self._likelihood_criteria:
            self._likelihood_criteria[conditional] = criteria.likelihood_criteria(
                self._subjects, self._loglike_summary(conditional), conditional
            )
        return self._likelihood_criteria[conditional]

    def _survivors(self) -> dict[str, Any]:
        self.criteria()
        return super()._survivors()

    def criteria(self, conditional: bool | None = None) -> pd.Series:
        """Return criteria for choosing among models of the same rows.

        Parameters
        ----------
        conditional : bool, optional
            Whether the likelihood is that given each subject's effects. By default,
            only if ``criteria_kind`` says that there is no other.

        Returns
        -------
        Series
            Named "marginal" or "conditional", after the likelihood in ``dic``,
            ``eaic``, ``ebic``, ``lpml`` and ``waic``; the two kinds cannot be
            compared. ``l_measure`` and ``rad`` compare the responses with replicates
            that share each subject's effects. Larger is better for ``lpml``, and
            smaller for the rest.
        """
        if conditional is False and not self._subjects.has_marginal:
            reason = (
                self._problem.likelihood.obstacle
                or "its factors have no exact integral by unit"
            )
            raise ValueError(
                f"This model has no marginal criteria: {reason}. Use conditional=True."
            )
        conditional = bool(conditional) or not self._subjects.has_marginal
        values = self._criteria_of_likelihood(conditional) | self._of_replicates
        name = "conditional" if conditional else "marginal"
        return pd.Series(values, dtype=float, name=name)

    def _averaged_forecast(
        self, new: Any, history: Any, alpha: float | None
    ) -> pd.DataFrame:
        """Return the forecast table of new rows, averaged over the posterior draws.

        If ``alpha`` is None, no interval is computed.
        """
        sample = self._sample
        points = self._subjects.some
        return averaged_forecast(
            self._problem, points, new, history, alpha, sample.seed, sample.effects
        )

    def _conditional_mean(self, new: Any) -> pd.Series:
        return self._averaged_forecast(new, None, None)["mean"].rename(None)

    def forecast(
        self, new: Any, history: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Summarise the posterior predictive distribution of further responses.

        Parameters
        ----------
        new, history, alpha
            As for :meth:`SkewMixedLMResults.forecast`. Rows in ``history`` inform
            their subjects' effects, but not the parameters.

        Returns
        -------
        DataFrame
            ``mean``, ``se``, ``lower`` and ``upper``. The limits are simulated, to a
            few percent of ``se``, and are the same at each call.
        """
        check_alpha(alpha)
        return self._averaged_forecast(new, history, alpha)

    def summary(self, alpha: float = 0.05, title: str | None = None) -> Report:
        """Summarise the posterior for a report.

        Parameters
        ----------
        alpha : float
            One minus the probability inside the credible intervals.
        title : str, optional
            Replaces the default title.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html`` and ``as_latex``.
        """
        return summarise_posterior(self, self._problem, self._sample, alpha, title)
