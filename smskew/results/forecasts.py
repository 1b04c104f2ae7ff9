"""A fit's forecasts, with the uncertainty of its estimates."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smskew.conditional.links import NewRows, on_table, read_tables
from smskew.ml import Fit
from smskew.ml.anchor import Anchor
from smskew.numerics.intervals import check_alpha
from smskew.results.prediction import Predictions
from smskew.uncertainty.doubts import with_anchor
from smskew.uncertainty.forecast import anchor_at_the_estimates, forecast_table


class Forecasts(Predictions):
    """What a fit says about further rows."""

    _fit: Fit
    _SURVIVORS = (*Predictions._SURVIVORS, "_adjusted")

    @cached_property
    def _adjusted(self) -> Fit:
        """The fit with an anchor, whatever its own ``cov_type``."""
        return with_anchor(self._problem, self._fit)

    @property
    def _anchor(self) -> Anchor | None:
        return self._adjusted.anchor or anchor_at_the_estimates(
            self._problem, self._fit
        )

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
        anchor = self._anchor if parameter_uncertainty else None
        table = forecast_table(rows, self._point, anchor, alpha)
        if np.isnan(table["lower"]).any():
            message = (
                "Some intervals are NaN: their distributions could not be integrated "
                "accurately."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return on_table(rows.rows, table)
