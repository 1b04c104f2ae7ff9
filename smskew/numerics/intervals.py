"""Intervals from a standard error, or from draws."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from smskew.numerics.arrays import Array
from smskew.numerics.wald import t_quantile


def check_alpha(alpha: float) -> None:
    """Raise ValueError unless the significance level lies strictly between 0 and 1."""
    if not 0 < alpha < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1 (0.05 for 95%); got {alpha!r}."
        )


@dataclass(frozen=True)
class Scales:
    """Transformations of ``k`` bounded values to scales where they are nearer normal.

    The scale is the log above one limit and the logit between two (for a correlation,
    Fisher's z), unless the reciprocal is asked for.
    """

    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    reciprocal: Array | bool = False

    def _choose(self, plain: Array, log: Array, logit: Array, inverse: Array) -> Array:
        """Pick, for each parameter, the result for the transformation that suits its
        range.

        That is ``plain`` if it has no lower limit, ``log`` if it has only a lower one,
        ``logit`` if it has two, and ``inverse`` if its reciprocal was asked for.
        """
        bounded = np.where(np.isinf(self.upper), log, logit)
        usual = np.where(np.isinf(self.lower), plain, bounded)
        return np.where(self.reciprocal, inverse, usual)

    def free(self, values: Array) -> Array:
        """Return parameter values, (..., k), on the scales used for Wald intervals:
        unchanged, log, logit or minus the reciprocal, according to their ranges.
        """
        with np.errstate(all="ignore"):
            log = np.log(values - self.lower)
            return self._choose(
                values, log, log - np.log(self.upper - values), -1 / values
            )

    def stretch(self, values: Array) -> Array:
        """Return the derivative of each parameter with respect to its transformed (log,
        logit or reciprocal) value, for delta-method standard errors.
        """
        with np.errstate(all="ignore"):
            above = values - self.lower
            between = above * (self.upper - values) / (self.upper - self.lower)
            return self._choose(np.ones_like(values), above, between, values**2)

    def intervals(
        self, values: Array, errors: Array, alpha: float, df: Array | float = np.inf
    ) -> Array:
        """Return Wald intervals, (k, 2), formed on unbounded scales and mapped back."""
        check_alpha(alpha)
        with np.errstate(all="ignore"):
            reach = t_quantile(df, alpha / 2) * errors / self.stretch(values)
            ends = self.free(values) + np.array([reach, -reach])
            return self._choose(
                ends,
                self.lower + np.exp(ends),
                self.lower + (self.upper - self.lower) * special.expit(ends),
                np.maximum(1 / np.abs(np.minimum(ends, 0)), self.lower),
            ).T


def percentile_intervals(draws: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Return the equal-tailed interval of each column of draws, as columns 0 and 1."""
    check_alpha(alpha)
    return draws.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)
