"""Diagnostics of a fit, labelled."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smskew.diagnostics.autocorrelation import residual_acf
from smskew.diagnostics.distances import outlier_table
from smskew.diagnostics.influence import influence_table
from smskew.diagnostics.normal_scores import normal_scores
from smskew.diagnostics.normality import normality_table
from smskew.diagnostics.residuals import decorrelated_residuals, error_means
from smskew.diagnostics.stray_rows import row_table
from smskew.diagnostics.variance import VarianceParts
from smskew.numerics.intervals import check_alpha
from smskew.prediction.population import population_mean
from smskew.results.delegation import FitDelegate


class Checks(FitDelegate):
    """The members of a fit that give its residuals, outliers and other diagnostics."""

    def residuals(self, kind: str = "conditional") -> pd.Series:
        """Return the residuals of the fitted rows.

        Parameters
        ----------
        kind : {"conditional", "pearson", "marginal", "decorrelated"}
            The response less ``fittedvalues``; that over the row's own σ, which allows
            for weights and unequal variances; the response less the population mean; or
            the latter with the covariance of a subject's rows removed, in time order.

        Returns
        -------
        Series
            In the order of the fitted rows, on their index.

        Notes
        -----
        Under the model, decorrelated residuals are uncorrelated, with mean zero and
        variance ``var_resid / scale``, which is 1 for normal errors. If either part
        has no variance they are whitened by the dispersion, and if no mean exists they
        are measured from the location. A censored row has its mean given the data, or
        in decorrelated residuals a draw.

        Uncentred "skew-normal" errors have a mean that depends on the subject's rows.
        :meth:`predict` leaves it out; marginal residuals have it removed.
        """
        problem = self._problem
        if kind == "conditional":
            return self.owner.resid.copy()
        if kind == "pearson":
            return self.owner.resid / problem.row_sigmas(self._point)
        if kind == "marginal":
            mean = population_mean(problem, self.owner._summaries.estimates, None)
            return self.owner._responses - mean - error_means(problem, self._point)
        if kind == "decorrelated":
            return pd.Series(decorrelated_residuals(*self._subjects), problem.index)
        raise ValueError(
            'kind must be "conditional", "pearson", "marginal" or "decorrelated"; got '
            f"{kind!r}."
        )

    def mahalanobis(self) -> pd.DataFrame:
        """Return each subject's squared Mahalanobis distance from its location.

        Returns
        -------
        DataFrame
            By group label: the number of ``rows``, the ``distance``, the ``pvalue``
            (the chance of a larger distance under the fitted family) and the
            ``weight``, E(u given y).

        Notes
        -----
        With or without skewness, the distance is chi-square on ``rows`` degrees of
        freedom divided by the weight u: ``rows`` times F(rows, ν) for a t tail. The
        parameters are taken as known.

        With several skewing variables, or a tail on one part alone, the p-values are
        simulated with a fixed seed. They are good to about a tenth of their value down
        to 0.001, and stop at about 1e-5, or lower for over 250 subjects. The weight is
        that of the heavy-tailed part.

        With censored rows, which a further column counts, the figures are averages over
        their true responses. That makes the p-values cautious.
        """
        return self._distances()

    def outliers(
        self, alpha: float = 0.05, method: str | None = "holm"
    ) -> pd.DataFrame:
        """List the subjects that are too distant even for the fitted family.

        With "independent-t" errors it lists rows instead, on their index: those too far
        from the rest of their subject for normal errors like the other rows'.

        Parameters
        ----------
        alpha : float
            By default, the chance of listing any subject at all if the model holds.
        method : str or None
            The adjustment for testing every subject: Holm's, another that statsmodels'
            ``multipletests`` knows, such as ``"fdr_bh"``, or None for none.

        Returns
        -------
        DataFrame
            Their rows of :meth:`mahalanobis`, with ``pvalue_adjusted``, the most
            extreme first.
        """
        check_alpha(alpha)
        if self._problem.spec.own_tail.by_row:
            resid = self.owner.resid.to_numpy()
            weights = self.owner.row_weights.to_numpy()
            effects = self.owner._effects
            table = row_table(self._problem, self._point, effects, resid, weights)
            return outlier_table(table, alpha, method)
        return outlier_table(self._distances(alpha), alpha, method)

    def residual_acf(
        self,
        max_lag: int | None = None,
        alpha: float = 0.05,
        nsim: int | None = None,
        rng: Any = None,
    ) -> pd.DataFrame:
        """Estimate the autocorrelation left in the decorrelated residuals.

        Parameters
        ----------
        max_lag : int, optional
            The last lag. By default the longest in the data, up to 10.
        alpha : float
            One minus the level of the band at each lag.
        nsim : int, optional
            The number of data sets simulated for the bands, without refitting. By
            default 999, falling to 99 for large data.
        rng : int or Generator, optional
            The source of randomness.

        Returns
        -------
        DataFrame
            By lag: the ``time`` that it spans, the number of ``pairs`` of rows, the
            ``acf``, and the band from ``lower`` to ``upper``. NaN without pairs.

        Notes
        -----
        Lags count steps of time, so a missed visit is a gap. Irregular times are
        rounded to multiples of their median gap. Under a heavy tail, distant
        subjects are weighted down. The bands allow for the family, the gaps and, to
        first order, the estimation of the parameters.
        """
        check_alpha(alpha)
        problem, point = self._subjects
        return residual_acf(
            problem, replace(self._fit, point=point), max_lag, alpha, nsim, rng
        )

    def influence(self) -> pd.DataFrame:
        """Estimate how leaving out each subject would move the fit, without refits.

        Returns
        -------
        DataFrame
            By group label: Cook's distance for all the parameters (``cooks_d``) and
            for the fixed effects (``cooks_d_fe``), and for each parameter
            ``change.<name>``, the estimate without the subject less that with it.

        Notes
        -----
        The change is one Newton step with the observed information of all subjects.
        Cook's distance is its squared length in that metric over the number of
        parameters. It understates the change for a subject that holds much of the
        information, and it keeps to any boundary that the fit is on.
        """
        return influence_table(self._problem, self._fit)

    def normality_tests(self) -> pd.DataFrame:
        """Test the shape of the random effects and of the errors.

        The tests are applied to standardised effects and to contrasts of errors,
        both transformed to be independent standard normal under the fitted family.
        So they test normality for a normal fit, and otherwise that family's fit.

        Returns
        -------
        DataFrame
            By sample and test: the ``statistic`` (a chi-square on ``df`` for Mardia's
            skewness, a z value for his kurtosis, and Shapiro and Wilk's W), the
            ``pvalue`` and the sample size ``nobs``. NaN for fewer than 8 values.

        Notes
        -----
        The p-values do not allow for estimated skewness or tail parameters, which
        makes them too large for such a family. Each effect is taken given those
        before it. Effects that a singular ``D`` determines are left out, and so are
        subjects with too few rows to show all the others. Shapiro and Wilk's test
        takes a fixed random subset of 5,000 values from a larger sample.

        Where the errors have a family of their own, or the effects are Sahu's, some
        scores come from simulated ranks, and are not independent within a subject.
        The tests that need that are NaN: Mardia's for several effects, and all those
        of "sahu-skew-normal" errors. Use the Q-Q plots of :meth:`plot_diagnostics`.
        """
        return normality_table(normal_scores(*self._subjects), self._problem.spec.q > 0)

    @property
    def variance_shares(self) -> pd.Series:
        """Each grouping factor's share of the variance, and the errors'.

        The variance is that about the population mean. The factors' shares add up to
        :attr:`icc`, and are NaN when it is.
        """
        names = self._problem.design.names
        parts = VarianceParts.of(self._problem, self._point)
        labels = [names.group, *(factor.name for factor in names.factors), "error"]
        shares = pd.Series([*parts.by_factor, parts.error], labels) / (
            parts.random + parts.error
        )
        return shares * np.nan if "scale" in self._fit.unidentified else shares

    @property
    def icc(self) -> float:
        """The intraclass correlation: the random effects' share of the variance.

        The variance is that about the population mean. With random slopes, their
        variance is averaged over the fitted rows. It is NaN, with a warning, if the
        tail is too heavy for a variance, and NaN if the two variances are not
        identified.
        """
        if "scale" in self._fit.unidentified:
            return float("nan")
        parts = VarianceParts.of(self._problem, self._point)
        return parts.random / (parts.random + parts.error)

    @property
    def rsquared_marginal(self) -> float:
        """The marginal R²: the proportion of variance that the fixed effects explain.

        It is NaN if the tail is too heavy for a variance to exist.
        """
        parts = VarianceParts.of(self._problem, self._point)
        return parts.fixed / parts.total

    @property
    def rsquared_conditional(self) -> float:
        """The conditional R²: the proportion of variance that all the effects explain.

        That counts the fixed and the random effects. It is NaN if the tail is too heavy
        for a variance to exist, or if the errors' variance is not identified.
        """
        if "scale" in self._fit.unidentified:
            return float("nan")
        parts = VarianceParts.of(self._problem, self._point)
        return 1 - parts.error / parts.total
