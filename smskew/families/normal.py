"""The normal tail: ``u = 1``."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from smskew.families.tail import Moments, Tail, Values
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.parameter import Parameter
from smskew.numerics.special import LOG_2, mills_ratio
from smskew.storage.record import recorded


def log_normal_kernel(m: Array, a: Array | None) -> Array:
    """Return the normal tail's log kernel, ``log(exp(−m/2)·2Φ(a))``.

    ``m`` is the Mahalanobis distance, and ``a`` the skew argument or None.
    """
    return -m / 2 if a is None else LOG_2 + special.log_ndtr(a) - m / 2


@recorded("normal tail")
@dataclass(frozen=True)
class NormalTail(Tail):
    """The normal tail, whose weight is always one and which has no parameters."""

    name = "normal"
    is_normal = True
    uncorrelated = ", independent"
    n_nodes = 1

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return ()

    def log_kernel(self, n: Array, m: Array, a: Array | None, values: Values) -> Array:
        return log_normal_kernel(m, a)

    def mills_moment(
        self,
        power: float,
        n: Array,
        m: Array,
        a: Array,
        values: Values,
        log_kernel: Array,
    ) -> Array:
        # A difference of log kernels would lose digits for an outlying subject.
        return mills_ratio(a)

    def moments(self, n: Array, m: Array, a: Array | None, values: Values) -> Moments:
        ones = np.ones_like(m)
        mills = None if a is None else mills_ratio(a)
        return Moments(log_normal_kernel(m, a), ones, ones, mills, mills)

    def weight_nodes(
        self, n: Array, m: Array, values: Values, place: Indices
    ) -> tuple[Array, Array]:
        zeros = np.zeros((1, len(m)))
        return zeros, zeros

    def sample(self, rng: np.random.Generator, size: int, values: Values) -> Array:
        return np.ones(size)

    def sample_symmetric(
        self, rng: np.random.Generator, n: Array, m: Array, values: Values
    ) -> Array:
        return np.ones_like(m)

    def sample_posterior(
        self,
        rng: np.random.Generator,
        n: Array,
        m: Array,
        a: Array | None,
        values: Values,
    ) -> Array:
        return np.ones_like(m)

    def elliptical_information(self, n: Array, values: Values) -> tuple[Array, ...]:
        ones = np.ones(len(n))
        return ones, ones, np.zeros((0, len(n))), np.zeros((0, 0, len(n)))

    def symmetric_quantile(self, p: Array, n: Array, m: Array, values: Values) -> Array:
        return special.ndtri(p) + np.zeros_like(m)

    def _starts(self, distances: Array) -> list[tuple[float, ...]]:
        return [()]
