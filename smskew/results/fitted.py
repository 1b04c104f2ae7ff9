"""The results of a fit by maximum likelihood."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.tools.sm_exceptions import ValueWarning

from smskew.compat.keywords import WALD_OPTIONS, refuse_keywords
from smskew.inference.ranking import criteria
from smskew.ml import Fit
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import wald_intervals
from smskew.numerics.wald import Wald, sandwiched, t_pvalue
from smskew.problem import Problem
from smskew.results.contrasts import AllParameters, Hypothesis, term_constraints
from smskew.results.inference import Inference
from smskew.results.mixedlm import MixedLMNames
from smskew.results.plotting import Plotting
from smskew.results.report import Report
from smskew.results.summary import Labels, summarise


class SkewMixedLMResults(Plotting, Inference, MixedLMNames, LikelihoodModelResults):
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
    def use_t(self) -> bool:
        """Whether p-values and intervals refer to t distributions, by ``df_fe``."""
        return self._fit.reference is not None

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if value and not self.use_t:
            message = "Setting use_t has no effect. Pass use_t=True to t_test."
            warnings.warn(message, ValueWarning, stacklevel=2)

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
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is pinned to a boundary."""
        return self._by_parameter(np.sqrt(np.diag(self._fit.covariance)))

    @cached_property
    def bse_fe(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self.bse.iloc[: self.k_fe]

    def _wald(self, cov_p: Any = None) -> Wald:
        """For combinations of all the parameters."""
        reference = self._fit.reference
        if reference is not None:
            reference = AllParameters(reference, self.k_fe, self.n_groups - 1)
        return Wald(self.params.to_numpy(), self._covariance(cov_p), reference)

    @cached_property
    def _fixed_effects(self) -> Wald:
        """For combinations of the fixed effects."""
        fixed = self._problem.layout.fixed
        covariance = self._fit.covariance[fixed, fixed]
        return Wald(self._estimates.fixed, covariance, self._fit.reference)

    @cached_property
    def _df(self) -> Array:
        return self._wald().each(np.eye(len(self.params)))[2]

    @cached_property
    def df_fe(self) -> pd.Series:
        """Each fixed effect's degrees of freedom; inf for a normal reference."""
        return self._by_parameter(self._df.copy()).iloc[: self.k_fe]

    @cached_property
    def tvalues(self) -> pd.Series:
        """``params / bse``."""
        return self.params / self.bse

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
            The lower and upper limits, in columns 0 and 1.
        """
        lower, upper = self._problem.layout.ranges
        limits = wald_intervals(
            self.params.to_numpy(), self.bse.to_numpy(), lower, upper, alpha, self._df
        )
        table = pd.DataFrame(limits, index=self.params.index)
        return table if cols is None else table.iloc[self._places(np.atleast_1d(cols))]

    def _places(self, wanted: Any) -> Any:
        """Positions in ``params``, from labels or positions."""
        if np.asarray(wanted).dtype.kind in "iu":
            return wanted
        return pd.Series(range(len(self.params)), self.params.index)[wanted]

    def _covariance(self, cov_p: Any) -> Array:
        if cov_p is None:
            return self._fit.covariance
        if np.shape(cov_p) != self._fit.covariance.shape:
            raise ValueError(
                f"cov_p must have the shape {self._fit.covariance.shape}, not "
                f"{np.shape(cov_p)}. Give the other options, such as use_t, by keyword."
            )
        return np.asarray(cov_p, dtype=float)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of ``params``, or of linear combinations of them.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Give ``r_matrix @ cov @ other.T``; ``other`` defaults to ``r_matrix``.
        column : int, str or array_like, optional
            The labels or positions of the parameters wanted.
        scale : float, optional
            A multiplier.
        cov_p : array_like, optional
            A covariance to use instead of the fitted one.

        Returns
        -------
        DataFrame or ndarray
        """
        covariance = self._covariance(cov_p) * (1.0 if scale is None else scale)
        if r_matrix is not None:
            return sandwiched(
                np.asarray(r_matrix),
                covariance,
                np.asarray(r_matrix if other is None else other),
            )
        table = pd.DataFrame(
            covariance, index=self.params.index, columns=self.params.index
        )
        places = slice(None) if column is None else self._places(column)
        return table.iloc[places, places]

    def _hypothesis(self, r_matrix: Any) -> Hypothesis:
        return Hypothesis.parse(r_matrix, self._problem.layout.names, self.k_fe)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear constraints one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"t = 0.25, ar.L1 = 0"``, a matrix over all the parameters or
            over the fixed effects, or a matrix and its right-hand side.
        cov_p : array_like, optional
            A covariance to use instead of the fitted one.
        use_t : bool, optional
            By default each constraint has its own degrees of freedom, as in
            ``df_fe``. False refers to the normal distribution. True refers to a t
            distribution on ``df_resid`` where the default is the normal.

        Returns
        -------
        ContrastResults
        """
        hypothesis = self._hypothesis(r_matrix)
        return hypothesis.t_test(self._wald(cov_p), self.df_resid, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        use_f: bool | None = None,
        scalar: bool | None = True,
        **other: Any,
    ) -> ContrastResults:
        """Test linear constraints jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for :meth:`t_test`.
        cov_p : array_like, optional
            A covariance to use instead of the fitted one.
        use_f : bool, optional
            Refer to an F distribution instead of the chi-square. By default, as
            ``use_t`` says. Where that is False, the F is on ``df_resid``.
        scalar : bool
            False gives the statistic as a 1×1 array.
        **other
            ``invcov`` and ``df_constraints``, accepted only as None.

        Returns
        -------
        ContrastResults
        """
        refuse_keywords(other, self.wald_test, WALD_OPTIONS)
        use_f = self.use_t if use_f is None else use_f
        wald = (
            self._wald(cov_p) if use_f else replace(self._wald(cov_p), reference=None)
        )
        test = self._hypothesis(r_matrix).joint(wald)
        df = test.num_df
        value = test.statistic if use_f else test.statistic * df
        statistic = np.array([[value]]) if scalar is False else value
        if use_f:
            df_denom = test.den_df if self.use_t else self.df_resid
            return ContrastResults(F=statistic, df_denom=df_denom, df_num=df)
        return ContrastResults(
            chi2=statistic,
            df_denom=df,
            statistic=statistic,
            distribution="chi2",
            distargs=(df,),
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None, **other: Any) -> ContrastResults:
        """:meth:`wald_test` with an F distribution.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for :meth:`t_test`.
        cov_p : array_like, optional
            A covariance to use instead of the fitted one.
        **other
            ``invcov``, accepted only as None.

        Returns
        -------
        ContrastResults
        """
        refuse_keywords(other, self.f_test, WALD_OPTIONS)
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """Test each fixed term, all its columns at once.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of tuple, optional
            Further tests, each a name and a constraint as for :meth:`t_test`.
        combine_terms : list of str, optional
            Also test together all the terms whose names contain each of these.
        scalar : bool
            Accepted as in statsmodels; the table always holds numbers.

        Returns
        -------
        WaldTestResults
            Its ``table`` has ``statistic``, ``pvalue`` and ``df_constraint``, and
            ``df_denom`` if the tests are F tests.
        """
        terms = self._problem.design.names.terms
        tests = term_constraints(terms, self.k_fe, skip_single, combine_terms or [])
        names, rows = [], []
        for name, constraint in [*tests, *(extra_constraints or [])]:
            test = self.wald_test(constraint)
            names.append(name)
            df = (test.df_num, test.df_denom) if self.use_t else (int(test.df_denom),)
            rows.append((test.statistic, float(test.pvalue), *df))
        columns = ["statistic", "pvalue", "df_constraint"]
        if self.use_t:
            table = pd.DataFrame(rows, names, [*columns, "df_denom"])
            return WaldTestResults(None, "F", None, table=table)
        table = pd.DataFrame(rows, names, columns)
        return WaldTestResults(None, "chi2", None, table=table)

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
