"""Tests of linear hypotheses, as methods of a fit."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from smskew.compat.keywords import WALD_OPTIONS, refuse_keywords
from smskew.inference.anova import anova
from smskew.numerics.arrays import Array
from smskew.numerics.wald import Wald, sandwiched
from smskew.results.contrasts import Hypothesis, term_constraints
from smskew.results.delegation import FitDelegate
from smskew.results.derived import extended_reference


class WaldTests(FitDelegate):
    """The methods of a fit for the covariance of its estimates and for Wald tests."""

    def _wald(self, cov_p: Any = None) -> Wald:
        """Return ``params`` with its covariance and degrees of freedom, for Wald tests.

        ``cov_p`` replaces the fitted covariance, if it is given.
        """
        reference = extended_reference(self._problem, self._fit)
        return Wald(self.owner.params.to_numpy(), self._covariance(cov_p), reference)

    @cached_property
    def _df(self) -> Array:
        """The degrees of freedom of each parameter's t test and interval; inf for a z
        test.

        For a parameter of a further grouping factor, such as site, a finite number is
        kept below that factor's number of levels.
        """
        df = self._wald().each(np.eye(len(self.owner.params)))[2]
        for factor in self._problem.factors:
            entries = df[self._problem.layout.at[factor.name]]
            levels = factor.names.n_levels
            entries[np.isfinite(entries) & (entries >= levels)] = levels - 1
        return df

    def _places(self, wanted: Any) -> Any:
        """Return the positions in ``params`` of parameters given by name or index."""
        if np.asarray(wanted).dtype.kind in "iu":
            return wanted
        return pd.Series(range(len(self.owner.params)), self.owner.params.index)[wanted]

    def _covariance(self, cov_p: Any) -> Array:
        """Return the user's covariance ``cov_p``, checked, or else the fitted one."""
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
        """Return the covariance of ``params``, or of linear combinations of them.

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
        labels = self.owner.params.index
        table = pd.DataFrame(covariance, labels, labels)
        places = slice(None) if column is None else self._places(column)
        return table.iloc[places, places]

    def _hypothesis(self, r_matrix: Any) -> Hypothesis:
        """Read the user's text or matrix as a linear hypothesis about ``params``."""
        return Hypothesis.parse(r_matrix, self._problem.layout.names, self.owner.k_fe)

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
        return hypothesis.t_test(self._wald(cov_p), self.owner.df_resid, use_t)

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
            By default the statistic is the chi-square, with the p-value of
            :meth:`f_test` if ``use_t`` is True. True gives that F test, and False the
            chi-square's own p-value.
        scalar : bool
            False gives the statistic as a 1×1 array.
        **other
            ``invcov`` and ``df_constraints``, accepted only as None.

        Returns
        -------
        ContrastResults
        """
        refuse_keywords(other, self.wald_test, WALD_OPTIONS)
        wald = self._wald(cov_p)
        if use_f is not None and not use_f:
            wald = replace(wald, reference=None)
        test = self._hypothesis(r_matrix).joint(wald)
        value = test.statistic if use_f else test.chi_square
        statistic = np.array([[value]]) if scalar is False else value
        if use_f:
            df_denom = test.den_df if self.owner.use_t else self.owner.df_resid
            return ContrastResults(F=statistic, df_denom=df_denom, df_num=test.num_df)
        result = ContrastResults(
            chi2=statistic,
            df_denom=test.num_df,
            statistic=statistic,
            distribution="chi2",
            distargs=(test.num_df,),
        )
        if wald.reference is not None:
            result.pvalue = np.asarray(test.pvalue)
        return result

    def f_test(self, r_matrix: Any, cov_p: Any = None, **other: Any) -> ContrastResults:
        """Test linear constraints jointly, by :meth:`wald_test` with an F distribution.

        Its denominator follows ``df_fe``, or is ``df_resid`` where that is infinite.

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
            Its ``table`` has ``statistic``, ``pvalue`` and ``df_constraint``, as
            :meth:`wald_test` gives them. See :meth:`anova` for a table to report.
        """
        terms = self._problem.design.names.terms
        tests = term_constraints(
            terms, self.owner.k_fe, skip_single, combine_terms or []
        )
        names = []
        rows = []
        for name, constraint in [*tests, *(extra_constraints or [])]:
            test = self.wald_test(constraint)
            names.append(name)
            rows.append((test.statistic, float(test.pvalue), int(test.df_denom)))
        columns = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame(rows, names, columns)
        return WaldTestResults(None, "chi2", None, table=table)

    def anova(self, typ: int | str = 3) -> pd.DataFrame:
        """Test each fixed term by an F test, whatever the coding of its factors.

        Parameters
        ----------
        typ : {3, 2}
            Type 3 compares means that weight the other factors' levels equally, where
            any covariate that the term does not hold is zero. Type 2 tests a term
            after all those that do not contain it.

        Returns
        -------
        DataFrame
            ``num_df``, ``den_df``, ``F`` and ``pvalue`` by term. ``den_df`` is inf for
            a normal reference, and a term that cannot be tested is NaN.
        """
        return anova(self._problem, self._fit.fixed_effects(self._problem), typ)
