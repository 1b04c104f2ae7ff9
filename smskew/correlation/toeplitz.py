"""One correlation for each lag.

Over ``p`` lags these are the autocorrelations of some AR(p), so the coordinates and the
whitening are that process's, and only the reported values differ.
"""

import numpy as np
import pandas as pd

from smskew.correlation.arma import ARMA, MOST_LAGS, predictors
from smskew.correlation.structure import Correlation
from smskew.data.times import Times
from smskew.numerics.arrays import Array
from smskew.numerics.parameter import Nesting, Parameter
from smskew.storage.record import recorded

_IN_VISITS = (
    "To count lags in visits, give time= as an ordered Categorical of the visits "
    "attended, or write toep(visit | id) in the formula. Or use CAR1()."
)


@recorded("toeplitz")
class Toeplitz(ARMA):
    """Errors with one correlation for each lag, ``rho.L1``, ``rho.L2``, ...

    The lags run up to the longest within a subject, and to 30 at the most.

    Parameters
    ----------
    step : float or Timedelta, optional
        The time from one lag to the next, as for :class:`AR`.
    """

    is_an_intercept = by_visit = True

    def __init__(self, step: float | pd.Timedelta | None = None) -> None:
        super().__init__(1, 0, step)

    def __repr__(self) -> str:
        return "Toeplitz()"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The name and range of each lag's correlation: ``rho.L1``, ``rho.L2``, ..."""
        lags = range(1, self.p + 1)
        return tuple(Parameter(f"rho.L{j}", -1.0, 1.0, testable=True) for j in lags)

    def nesting(self, smaller: Correlation | None) -> Nesting | None:
        """Return regular nesting if ``smaller`` is independence (None) or any
        stationary structure, and else None, for a likelihood ratio test.
        """
        return Nesting.REGULAR if smaller is None or smaller.is_stationary else None

    def simpler(self) -> list[tuple[Correlation, int]]:
        """Return an empty list: no simpler structure is fitted for starting values."""
        return []

    def _spans(self, times: Times, apart: int) -> Array:
        """Return the time lag, in steps of the time grid, of every pair of one
        subject's rows whose positions differ by ``apart``.
        """
        same = times.subject[apart:] == times.subject[:-apart]
        return np.rint(
            (times.values[apart:] - times.values[:-apart])[same] / self._step
        )

    def _longest(self, times: Times) -> int:
        """Return the longest lag within any subject, in steps."""
        spans = np.bincount(times.subject[times.later], times.gaps, minlength=1)
        return round(spans.max() / self._step)

    def _adapt(self, times: Times) -> None:
        """Set the time step and the number of lags from the observation times.

        Raise ValueError if there are no lags or too many, or if one is never observed.
        """
        super()._adapt(times)
        self.p = self._longest(times)
        if not 0 < self.p <= MOST_LAGS:
            raise ValueError(
                f"Toeplitz() takes from 1 to {MOST_LAGS} lags, but a subject's rows "
                f"span {self.p:,} steps of {self._in_words()}. {_IN_VISITS}"
            )
        seen = [self._spans(times, apart) for apart in range(1, times.sizes.max())]
        for lag in np.setdiff1d(range(1, self.p), np.concatenate(seen)):
            raise ValueError(
                f"No subject was seen at two visits {lag} steps of {self._in_words()} "
                "apart, so Toeplitz() cannot estimate that lag's correlation. "
                + _IN_VISITS
            )

    def check(self, times: Times) -> None:
        """Raise ValueError if the times are off the grid of steps, or span a longer lag
        than any that was fitted.
        """
        super().check(times)
        if self._longest(times) > self.p:
            raise ValueError(
                f"Toeplitz() was fitted up to lag {self.p}, but a subject's rows here "
                f"span {self._longest(times)} steps. Leave out the earliest."
            )

    def values(self, x: Array) -> Array:
        """Return each lag's correlation from the optimiser's unconstrained ``x``."""
        return self.at_lags(x, self._step * np.arange(1, self.p + 1))

    def coordinates(self, values: Array) -> Array:
        """Return the optimiser's unconstrained parameters for each lag's correlation;
        NaN unless those form a positive definite matrix.
        """
        partials = np.zeros(values.shape)
        with np.errstate(all="ignore"):
            for k in range(self.p):  # Durbin and Levinson's recursion.
                known = partials[..., :k]
                earlier = values[..., :k]
                expected = (predictors(known)[..., -1, :] * earlier[..., ::-1]).sum(-1)
                partials[..., k] = (values[..., k] - expected) / (1 - known**2).prod(-1)
        return super().coordinates(predictors(partials)[..., -1, :])

    def at_lags(self, x: Array, lags: Array) -> Array:
        """Return the errors' correlation at each time lag; NaN past the longest fitted.

        ``x`` holds the optimiser's unconstrained parameters.
        """
        beyond = lags > (self.p + 0.5) * self._step
        return np.where(beyond, np.nan, super().at_lags(x, lags))
