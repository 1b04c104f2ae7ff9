"""Effects, fitted values and predictions, labelled."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.design import Rows
from smskew.data.formula.groups import match_labels
from smskew.numerics.arrays import Array, Indices
from smskew.prediction.new_rows import fitted_among, unfitted_rows
from smskew.prediction.population import population_mean
from smskew.results.delegation import Delegate
from smskew.results.mixedlm_model import refuse_a_bare_design


class Predictions(Delegate):
    """The members of a fit or a posterior that give predicted random effects, latent
    mixing weights, fitted values and predicted means.
    """

    def __init__(self, owner: Any) -> None:
        super().__init__(owner)
        self._design = self._problem.design
        self._estimates = owner._summaries.estimates
        self._effect_mean: Array = owner._summaries.effect_mean
        self._error_mean = self._problem.spec.error_mean(self._estimates)

    @cached_property
    def random_effects_frame(self) -> pd.DataFrame:
        """The predicted random effects, E(b given y), with a row for each subject."""
        return pd.DataFrame(
            self.owner._effects.mean,
            self._design.rows.labels,
            list(self._design.names.random),
            copy=True,
        )

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """Each subject's predicted random effects, E(b given y), by group label."""
        names = pd.Index(self._design.names.random)
        pairs = zip(
            self._design.rows.labels, self.owner._effects.mean.copy(), strict=True
        )
        return {label: pd.Series(mean, names, copy=False) for label, mean in pairs}

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of each subject's random effects given y, by group label."""
        names = pd.Index(self._design.names.random)
        pairs = zip(
            self._design.rows.labels, self.owner._effects.covariance.copy(), strict=True
        )
        return {label: pd.DataFrame(v, names, names, copy=False) for label, v in pairs}

    @cached_property
    def subject_weights(self) -> pd.Series:
        """Each subject's estimated weight in a heavy-tailed model; small for an
        outlier.

        It is E(u given y), for the latent mixing weight u that divides the variance and
        so makes the tail heavy. With "independent-t" errors, it is the mean of the
        subject's ``row_weights``.
        """
        rows = self._design.rows
        weights = self.owner._effects.weight
        if self._problem.has_data:
            weights = np.bincount(rows.codes, self.owner.row_weights) / rows.sizes
        return pd.Series(weights, rows.labels, name="weight", copy=True)

    @cached_property
    def row_weights(self) -> pd.Series:
        """Each row's estimated weight in a heavy-tailed model; small for a stray value.

        It is E(u given y), for the latent mixing weight u that divides the variance and
        so makes the tail heavy. Unless the errors are "independent-t", a subject's rows
        share its weight.
        """
        weights = self.owner._effects.weight[self._design.rows.codes]
        if self._problem.spec.own_tail.by_row:
            weights = self.owner._weights_by_row()
        return pd.Series(weights, self._problem.index, name="weight")

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """The fitted values: ``Xβ`` plus all predicted effects and an error's mean.

        The last is the mean of a further row's error, which is zero unless it is skewed
        and not centred.
        """
        rows = self._design.rows
        return pd.Series(self._fitted_at(rows, rows.codes), index=self._problem.index)

    @cached_property
    def resid(self) -> pd.Series:
        """The conditional residuals: each response less its fitted value.

        The fitted value includes the predicted random effects. A censored response is
        taken at its mean given the data, as in ``imputed``.
        """
        return self.owner._responses - self.owner.fittedvalues

    @cached_property
    def imputed(self) -> pd.Series:
        """Each censored response's mean given the data, on its row's index."""
        name = self._design.names.response
        censored = self._design.rows.censored
        return pd.Series(self.owner._responses, self._problem.index, name=name)[
            censored
        ]

    def predict(
        self, exog: Any = None, conditional: bool = False, transform: bool = True
    ) -> pd.Series | Array:
        """Predict the mean response.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows. By default, the fitted ones.
        conditional : bool
            False gives the population mean, as in ``MixedLM``, and needs no groups.
            True gives ``fittedvalues`` at rows that were fitted, and elsewhere the mean
            of :meth:`forecast`.
        transform : bool
            False takes ``exog`` to be the fixed design matrix itself.

        Returns
        -------
        Series or ndarray
            One value for each row, NaN where an input is missing.
        """
        if exog is not None and not transform:
            if conditional or self._effect_mean.any():
                raise ValueError(
                    "transform=False gives only the fixed design, but this prediction "
                    "needs the random one too. Pass a table with the formula's columns."
                )
            refuse_a_bare_design(self._problem)
            matrix = exog if isinstance(exog, pd.DataFrame) else np.atleast_2d(exog)
            return matrix @ self._estimates.fixed + self._error_mean
        if not conditional:
            return population_mean(
                self._problem, self._estimates, exog, self._effect_mean
            )
        if exog is None:
            return self.owner.fittedvalues.copy()
        problem = self._problem
        if not (problem.without_factors.is_correlated and problem.has_data):
            return self.owner._conditional_mean(exog)
        # With correlated errors, forecasting an observed row returns its response.
        # Rows that were fitted therefore take their fitted values instead.
        rows, subjects = fitted_among(problem, exog)
        places = np.flatnonzero(rows.complete)[subjects >= 0]
        ahead = self.owner._conditional_mean(unfitted_rows(problem, exog, places))
        ahead.iloc[places] = self._fitted_at(rows, subjects)[subjects >= 0]
        return ahead

    def _fitted_at(self, rows: Rows, subjects: Indices) -> Array:
        """Return the fitted value of each row, with its predicted random effects.

        ``subjects`` has each row's position among the fitted subjects. A new level of
        another factor has no effect.
        """
        random_part = np.einsum(
            "nq,nq->n", rows.exog_re, self.owner._effects.mean[subjects]
        )
        for factor, (effects, _) in zip(rows.factors, self.owner._levels, strict=True):
            known = match_labels(factor.labels, effects.index)[factor.codes]
            random_part += (factor.design * effects.to_numpy()[known]).sum(axis=1) * (
                known >= 0
            )
        return rows.linear(self._estimates.fixed) + self._error_mean + random_part
