"""The results of a fit by maximum likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from smskew.adapter import Labelled
from smskew.compat.refits import FixedEffectsAsArrays
from smskew.formula.encoder import table_encoder
from smskew.inference.ranking import criteria
from smskew.ml import Fit
from smskew.numerics.arrays import Array
from smskew.numerics.wald import t_pvalue
from smskew.parameters.medians import median_fixed_effects
from smskew.problem import Problem
from smskew.results.inference import Inference
from smskew.results.mixedlm import MixedLMNames
from smskew.results.plotting import Plotting
from smskew.results.report import Report
from smskew.results.summary import Labels, summarise
from smskew.results.wald import WaldTests
from smskew.uncertainty.adjusted import absorbing


class SkewMixedLMResults(
    Plotting, Inference, WaldTests, MixedLMNames, LikelihoodModelResults, Labelled
):
    """A fitted :class:`SkewMixedLM`.

    Attributes
    ----------
    params : Series
        Every free parameter in the data's units, fixed effects first.
    scale : float
        σ², the marginal dispersion of an error.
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

    def __init__(self, model: Any, problem: Problem, fit: Fit) -> None:
        self._problem, self._fit, self._point = problem, fit, fit.point
        params = pd.Series(
            problem.layout.pack(self._estimates), index=problem.layout.names
        )
        scale = float(self._estimates.scale)
        super().__init__(model, params, fit.covariance / scale, scale=scale)
        self.nobs, self.n_groups = problem.panel.n_rows, problem.panel.n_subjects
        self.k_fe, self.k_re = problem.spec.p, problem.spec.q
        self.df_modelwc, self.df_model = self.k_fe, self.k_fe - model.k_constant
        self.df_resid = self.nobs - self.k_fe
        self.reml = fit.settings.reml
        self.method = "REML" if self.reml else "ML"
        self.cov_type = fit.settings.cov_type
        self.converged = bool(fit.converged)
        self.at_boundary = tuple(fit.boundaries)
        self.unidentified = fit.unidentified
        self.mle_retvals = dict(fit.record)

    @property
    def _results(self) -> FixedEffectsAsArrays:
        """statsmodels' name for a result without its labels."""
        return FixedEffectsAsArrays(self)

    def _by_parameter(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self.params.index)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood with all its constants; restricted under REML."""
        # Through ``params`` it agrees with ``model.loglike`` to the last digit, unless
        # extreme units have cost the reported parameters their precision.
        try:
            direct = self._problem.loglike(
                self._problem.layout.point(self.params.to_numpy()), self.reml
            )
        except ValueError:
            return self._fit.llf
        return direct if abs(direct - self._fit.llf) < 1e-7 else self._fit.llf

    def _criterion(self, name: str) -> float:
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
        medians = median_fixed_effects(self._problem.spec, self._estimates)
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
        """Each fixed effect's degrees of freedom; inf for a normal reference."""
        return self._by_parameter(self._df.copy()).iloc[: self.k_fe]

    @cached_property
    def tvalues(self) -> pd.Series:
        """``params / bse``."""
        return self.params / self.bse

    @property
    def _without_interval(self) -> list[int]:
        """Positions of the parameters whose standard errors must not be used alone."""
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
        """Wald intervals, formed on an unrestricted scale and mapped back.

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
        values, errors = self.params.to_numpy(), self.bse.to_numpy()
        limits = scales.intervals(values, errors, alpha, self._df)
        limits[self._without_interval] = np.nan
        table = pd.DataFrame(limits, index=self.params.index)
        return table if cols is None else table.iloc[self._places(np.atleast_1d(cols))]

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
