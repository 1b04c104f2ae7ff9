"""One correlation between any two rows of a subject."""

from functools import partial

import numpy as np
from scipy import special

from smskew.correlation.structure import Correlation
from smskew.data.times import Times
from smskew.numerics.arrays import Array
from smskew.numerics.factors import ExchangeableFactor, Factor, Factoriser
from smskew.numerics.parameter import Edge, Nesting, Parameter
from smskew.storage.record import recorded


@recorded("compound symmetry")
class CompoundSymmetry(Correlation):
    """Errors with the same correlation ``rho`` between any two rows of a subject.

    ``rho`` may be negative, down to ``-1/(n - 1)`` for the largest subject. A random
    intercept gives the same covariance, so the two cannot both be estimated;
    beside one, ``rho`` is kept positive.
    """

    uses_time = needs_order = False
    is_an_intercept = True
    _lower = -1.0

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("rho", self._lower, 1.0, testable=True),)

    def describe(self, time: str) -> str:
        return "compound symmetry"

    def nesting(self, smaller: Correlation | None) -> Nesting | None:
        return Nesting.REGULAR if smaller is None else super().nesting(smaller)

    def _as_dec(self) -> float:
        return 0.0

    def _adapt(self, times: Times) -> None:
        self._lower = -1 / max(int(times.sizes.max()) - 1, 1)
        if times.names.random_intercept is not None:
            self._lower = 0.0  # Below it, a forecast could have a negative variance.

    def values(self, x: Array) -> Array:
        return self._lower + (1 - self._lower) * special.expit(2 * x)

    def coordinates(self, values: Array) -> Array:
        x = special.logit((values - self._lower) / (1 - self._lower)) / 2
        return np.where(np.isfinite(x), x, np.nan)

    def from_cube(self, unit: Array) -> Array:
        return special.logit(unit) / 2

    def to_cube(self, x: Array) -> Array:
        return special.expit(2 * x)

    def starts(self) -> Array:
        return self.coordinates(np.array([[0.1], [0.7]]))

    def edge(self, x: Array) -> Edge | None:
        if x[0] > -6 or self._lower == 0:
            return None
        note = f"rho is at its lower limit of {self._lower:.4g}."
        return Edge(x, ("rho",), note)

    def at_lags(self, x: Array, lags: Array) -> Array:
        return self.values(x) * np.ones(len(lags))

    def needs_dense(self, times: Times) -> Array:
        return np.zeros(len(times.labels), dtype=bool)

    def factoriser(self, times: Array, observed: Array, dense: bool) -> Factoriser:
        return partial(self._factor, observed)

    def _factor(self, observed: Array, x: Array) -> Factor:
        """Return the whitening factor of a chunk's errors at coordinates ``x``."""
        return ExchangeableFactor(self.values(x), observed)
