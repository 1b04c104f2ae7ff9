"""The results of sampling from the posterior."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smskew.bayes import Sample, averages, criteria
from smskew.bayes.convergence import diagnose, poor_mixing
from smskew.conditional import Effects
from smskew.conditional.mixture import averaged_forecast, averaged_mean
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import check_alpha, percentile_intervals
from smskew.parameters import Estimates, Point
from smskew.parameters.estimates import shape, true_covariances
from smskew.problem import Problem
from smskew.results.posterior_draws import PosteriorDraws
from smskew.results.posterior_summary import summarise_posterior
from smskew.results.prediction import Predictions
from smskew.results.report import Report

#: The draws over which effects and forecasts are averaged. Each contributes its
#: exact conditional moments, so a few hundred leave little simulation error.
_SOME = 400


class SkewMixedLMPosterior(PosteriorDraws, Predictions):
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

    def __init__(self, model: Any, problem: Problem, sample: Sample) -> None:
        self.model, self._problem, self._sample = model, problem, sample
        chains, count = sample.points.sigma.shape
        self._points = sample.points[np.divmod(np.arange(chains * count), count)]
        layout = problem.layout
        values = layout.pack(Estimates.at(problem.spec, self._points))
        index = pd.MultiIndex.from_product(
            [range(chains), range(count)], names=["chain", "draw"]
        )
        self.draws = pd.DataFrame(values, index, layout.names)
        self.params, self.bse = self.draws.mean(), self.draws.std()
        self.diagnostics = diagnose(values.reshape(chains, count, -1), layout.names)
        self.converged = not poor_mixing(self.diagnostics)
        self.interrupted = sample.interrupted
        self.priors = {
            k: v.removesuffix(" *") for k, v in sample.prior.described.items()
        }
        self.nobs, self.n_groups = problem.panel.n_rows, problem.panel.n_subjects
        self.k_fe, self.k_re = problem.spec.p, problem.spec.q
        self.scale = float(self._estimates.scale)

    @cached_property
    def _estimates(self) -> Estimates:
        return criteria.mean_estimates(self._problem.spec, self._points)

    @property
    def _some(self) -> Point:
        return averages.spread_out(self._points, _SOME)

    @cached_property
    def _effects(self) -> Effects:
        return averages.averaged_effects(self._problem, self._some)

    @cached_property
    def _effect_mean(self) -> Array:
        each = Estimates.at(self._problem.spec, self._points)
        return self._problem.layout.effect_mean(each).mean(axis=0)

    @cached_property
    def _covariances(self) -> tuple[Array, Array]:
        spec = self._problem.spec
        effects, errors = true_covariances(spec, Estimates.at(spec, self._points))
        return effects.mean(axis=0), errors.mean(axis=0)

    @cached_property
    def _shape(self) -> Array:
        return shape(self._problem.spec, self._points).mean(axis=0)

    @property
    def bse_fe(self) -> pd.Series:
        """The posterior standard deviations of the fixed effects."""
        return self.bse.iloc[: self.k_fe]

    def cov_params(self) -> pd.DataFrame:
        """The posterior covariance of the parameters."""
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals.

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

    @cached_property
    def _predictive(self) -> averages.Predictive:
        return averages.Predictive.of(self._problem, self._points)

    @property
    def cpo(self) -> pd.Series:
        """Conditional predictive ordinates: each subject's density given the rest."""
        return np.exp(self.log_cpo).rename("cpo")

    @property
    def log_cpo(self) -> pd.Series:
        """The log of ``cpo``, which does not underflow for long series."""
        labels = self._problem.design.rows.labels
        return pd.Series(self._predictive.log_cpo, labels, name="log_cpo", copy=True)

    @cached_property
    def _criteria(self) -> dict[str, float]:
        rng = np.random.default_rng(self._sample.seed)
        return criteria.criteria(self._problem, self._points, self._predictive, rng)

    def criteria(self) -> pd.Series:
        """Criteria for choosing among models of the same rows.

        Returns
        -------
        Series
            ``dic``, ``eaic``, ``ebic``, ``lpml`` and ``waic`` come from the marginal
            likelihood, by subject. ``l_measure`` and ``rad`` compare the responses
            with replicates that share each subject's effects. Larger is better for
            ``lpml``, and smaller for the rest.
        """
        return pd.Series(self._criteria, dtype=float)

    def _conditional_mean(self, new: Any) -> pd.Series:
        return averaged_mean(self._problem, self._some, new)

    def forecast(
        self, new: Any, history: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The posterior predictive distribution of further responses.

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
        return averaged_forecast(
            self._problem, self._some, new, history, alpha, self._sample.seed
        )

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
