"""Effects, fitted values, forecasts and simulations, labelled."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smskew import conditional
from smskew.compat.model import refuse_a_bare_design
from smskew.conditional import Effects
from smskew.conditional.links import fitted_among, on_table
from smskew.conditional.population import population_mean
from smskew.formula import Rows
from smskew.numerics.arrays import Array, Indices
from smskew.results.estimates import LabelledEstimates
from smskew.results.saving import Saving
from smskew.simulation import labelled_responses


class Predictions(LabelledEstimates, Saving):
    """What a results class says about subjects and new rows."""

    @cached_property
    def _effects(self) -> Effects:
        return conditional.random_effects(
            self._problem.spec, self._problem.panel, self._point
        )

    @cached_property
    def random_effects_frame(self) -> pd.DataFrame:
        """E(b given y), with a row for each subject."""
        design = self._problem.design
        return pd.DataFrame(
            self._effects.mean, design.rows.labels, list(design.names.random), copy=True
        )

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """E(b given y), by group label."""
        names = pd.Index(self._problem.design.names.random)
        pairs = zip(
            self._problem.design.rows.labels, self._effects.mean.copy(), strict=True
        )
        return {label: pd.Series(mean, names, copy=False) for label, mean in pairs}

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of b given y, by group label."""
        names = pd.Index(self._problem.design.names.random)
        pairs = zip(
            self._problem.design.rows.labels,
            self._effects.covariance.copy(),
            strict=True,
        )
        return {
            label: pd.DataFrame(cov, names, names, copy=False) for label, cov in pairs
        }

    @cached_property
    def subject_weights(self) -> pd.Series:
        """E(u given y), by group label. A small weight marks an outlying subject."""
        return pd.Series(
            self._effects.weight,
            self._problem.design.rows.labels,
            name="weight",
            copy=True,
        )

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """``Xβ + Z·E(b given y)``, plus the mean of a further error."""
        rows = self._problem.design.rows
        return pd.Series(self._fitted_at(rows, rows.codes), index=self._problem.index)

    @cached_property
    def resid(self) -> pd.Series:
        """The response less ``fittedvalues``."""
        return self._problem.design.rows.endog - self.fittedvalues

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
            return self.fittedvalues.copy()
        ahead, problem = self._conditional_mean(exog), self._problem
        if problem.spec.structure is not None and problem.has_data:
            # The forecast of a fitted row would be its response, error and all.
            rows, subjects = fitted_among(problem, exog)
            places = np.flatnonzero(rows.complete)[subjects >= 0]
            ahead.iloc[places] = self._fitted_at(rows, subjects)[subjects >= 0]
        return ahead

    def _fitted_at(self, rows: Rows, subjects: Indices) -> Array:
        own = np.einsum("nq,nq->n", rows.exog_re, self._effects.mean[subjects])
        return rows.linear(self._estimates.fixed) + self._error_mean + own

    def _conditional_mean(self, new: Any) -> pd.Series:
        ahead = conditional.forecast(self._problem, self._point, new)
        return on_table(ahead.rows, {"mean": ahead.mean()})["mean"].rename(None)

    def simulate(
        self, nsim: int | None = None, rng: Any = None
    ) -> pd.Series | pd.DataFrame:
        """Draw new responses, with new random effects, at the fitted rows.

        Parameters
        ----------
        nsim : int, optional
            The number of data sets. By default one, as a Series.
        rng : int or Generator, optional
            The source of randomness.

        Returns
        -------
        Series or DataFrame
            On the index of the fitted rows, with a column for each data set.
        """
        return labelled_responses(self._problem, self._point, nsim, rng)
