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
        """The name and range of the one parameter, the common correlation rho."""
        return (Parameter("rho", self._lower, 1.0, testable=True),)

    def describe(self, time: str) -> str:
        """Return the structure's name for a summary."""
        return "compound symmetry"

    def nesting(self, smaller: Correlation | None) -> Nesting | None:
        """Return regular nesting if ``smaller`` is independence (None) or compound
        symmetry, and else None, for a likelihood ratio test.
        """
        return Nesting.REGULAR if smaller is None else super().nesting(smaller)

    def _as_dec(self) -> float:
        """Return 0, the power at which the damped exponential correlation ``rho ** (lag
        ** power)`` is compound symmetry.
        """
        return 0.0

    def _adapt(self, times: Times) -> None:
        """Set rho's lower limit: ``−1/(n − 1)`` for the largest subject's ``n`` rows,
        or zero if the model has a random intercept.
        """
        self._lower = -1 / max(int(times.sizes.max()) - 1, 1)
        if times.names.random_intercept is not None:
            self._lower = 0.0  # Below it, a forecast could have a negative variance.

    def values(self, x: Array) -> Array:
        """Return the common correlation rho from the optimiser's unconstrained
        parameters ``x``.
        """
        return self._lower + (1 - self._lower) * special.expit(2 * x)

    def coordinates(self, values: Array) -> Array:
        """Return the optimiser's unconstrained parameters for values of the common
        correlation rho; NaN for invalid values.
        """
        x = special.logit((values - self._lower) / (1 - self._lower)) / 2
        return np.where(np.isfinite(x), x, np.nan)

    def from_cube(self, unit: Array) -> Array:
        """Map points of the unit cube, on which the default prior is uniform, to the
        optimiser's unconstrained parameters.

        The cube's one axis is rho's range, rescaled to (0, 1).
        """
        return special.logit(unit) / 2

    def to_cube(self, x: Array) -> Array:
        """Map the optimiser's unconstrained parameters ``x`` to the unit cube, on which
        the default prior is uniform.

        The cube's one axis is rho's range, rescaled to (0, 1).
        """
        return special.expit(2 * x)

    def starts(self) -> Array:
        """Return the starting values rho = 0.1 and 0.7, on the optimiser's scale."""
        return self.coordinates(np.array([[0.1], [0.7]]))

    def edge(self, x: Array) -> Edge | None:
        """Return the boundary at rho's negative lower limit if the estimate is near it,
        or else None.

        ``x`` holds the optimiser's unconstrained parameters.
        """
        if x[0] > -6 or self._lower == 0:
            return None
        note = f"rho is at its lower limit of {self._lower:.4g}."
        return Edge(x, ("rho",), note)

    def at_lags(self, x: Array, lags: Array) -> Array:
        """Return the same correlation rho at every lag, given the optimiser's ``x``."""
        return self.values(x) * np.ones(len(lags))

    def needs_dense(self, times: Times) -> Array:
        """Return False for every subject: the square root has a closed form, so no
        correlation matrix needs a full Cholesky factorisation.
        """
        return np.zeros(len(times.labels), dtype=bool)

    def factoriser(self, times: Array, observed: Array, dense: bool) -> Factoriser:
        """Return a function from the optimiser's parameter to the closed-form
        transformation that decorrelates a batch of subjects' errors.

        Only ``observed``, the (n, N) mask of rows that are not padding, is used.
        """
        return partial(self._factor, observed)

    def _factor(self, observed: Array, x: Array) -> Factor:
        """Return the transformation that decorrelates a batch of subjects' errors.

        ``observed`` masks the rows that are not padding, and ``x`` holds the
        optimiser's unconstrained parameters.
        """
        return ExchangeableFactor(self.values(x), observed)
