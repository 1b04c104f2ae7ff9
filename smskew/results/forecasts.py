"""A fit's forecasts of further rows, and its simulated responses."""

from typing import Any

import numpy as np
import pandas as pd

from smskew.numerics.intervals import check_alpha
from smskew.numerics.messages import warn
from smskew.prediction.forecast import Forecast
from smskew.prediction.new_rows import NewRows, on_table, read_tables
from smskew.prediction.simulation import labelled_responses
from smskew.results.delegation import FitDelegate
from smskew.uncertainty.forecast import forecast_table


class Forecasts(FitDelegate):
    """The methods of a fit that forecast and simulate new responses."""

    def forecast(
        self,
        new: Any,
        history: Any = None,
        alpha: float = 0.05,
        *,
        parameter_uncertainty: bool = True,
    ) -> pd.DataFrame:
        """Forecast further responses, given each subject's observed rows.

        Parameters
        ----------
        new : DataFrame
            Rows with the covariates, the group and, under serial correlation, the
            time. Without a time column they follow each subject's own rows.
        history : DataFrame, optional
            Observed rows, response included, for new or known subjects. They stand
            in place of those subjects' fitted rows, and nothing is refitted.
        alpha : float
            The interval leaves out ``alpha/2`` on each side.
        parameter_uncertainty : bool
            Widen ``se`` and the interval for the error in the estimates. False takes
            the estimates as the truth, as the papers do. The mean is the same.

        Returns
        -------
        DataFrame
            On ``new``'s index: the ``mean``, the standard deviation ``se``, and the
            quantiles ``lower`` and ``upper`` of the conditional distribution. A
            subject without rows gets the marginal one.

        Notes
        -----
        Under serial correlation, the forecast at a time that was observed is that
        observation.
        """
        check_alpha(alpha)
        rows = NewRows(self._problem, *read_tables(self._problem, new, history))
        regularized = self.owner._regularized if parameter_uncertainty else None
        table = forecast_table(rows, self._point, regularized, alpha)
        if np.isnan(table["lower"]).any():
            message = (
                "Some intervals are NaN: their distributions could not be integrated "
                "accurately."
            )
            warn(message, RuntimeWarning)
        return on_table(rows.rows, table)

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

    def conditional_mean(self, new: Any) -> pd.Series:
        """Return each new row's forecast mean, given its subject's observed responses.

        It is the ``mean`` column of :meth:`forecast`, without the cost of the
        intervals.
        """
        rows = NewRows(self._problem, *read_tables(self._problem, new, None))
        mean = Forecast.at(rows, self._point).mean()
        return on_table(rows.rows, {"mean": mean})["mean"].rename(None)
