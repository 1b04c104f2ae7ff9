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
    """Return ``log(exp(−m/2)·2Φ(a))``, a skew-normal log density less its constants.

    ``m`` is the squared Mahalanobis distance, and ``a`` the skewness argument. With
    ``a=None`` there is no skewness, and the result is ``−m/2``.
    """
    return -m / 2 if a is None else LOG_2 + special.log_ndtr(a) - m / 2


@recorded("normal tail")
@dataclass(frozen=True)
class NormalTail(Tail):
    """The normal tail, whose mixing weight is always one and has no parameters."""

    name = "normal"
    is_normal = True
    uncorrelated = ", independent"
    n_nodes = 1

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """An empty tuple, since the normal tail has no parameters."""
        return ()

    def log_kernel(self, n: Array, m: Array, a: Array | None, values: Values) -> Array:
        """Return ``log(exp(−m/2)·2Φ(a))``, a subject's skew-normal log density less its
        constants.

        ``m`` is the squared Mahalanobis distance, and ``a`` the skewness argument (None
        for no skewness).
        """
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
        """Return the inverse Mills ratio ``φ(a)/Φ(a)`` of the skewness argument ``a``.

        Other tails average it over a latent mixing weight, which here is always one.
        """
        # A difference of log kernels would lose digits for an outlying subject.
        return mills_ratio(a)

    def moments(self, n: Array, m: Array, a: Array | None, values: Values) -> Moments:
        """Return each subject's skew-normal log density less its constants, with the
        terms that its derivatives need.

        The latent mixing weight's moments are all one, and the Mills terms are
        ``φ(a)/Φ(a)``. ``n`` is the subject's row count, ``m`` its squared Mahalanobis
        distance, and ``a`` its skewness argument (None for no skewness).
        """
        ones = np.ones_like(m)
        mills = None if a is None else mills_ratio(a)
        return Moments(log_normal_kernel(m, a), ones, ones, mills, mills)

    def weight_nodes(
        self, n: Array, m: Array, values: Values, place: Indices
    ) -> tuple[Array, Array]:
        """Return the trivial quadrature rule over a mixing weight that is always one: a
        single log node and log mass, both zero, for each subject.
        """
        zeros = np.zeros((1, len(m)))
        return zeros, zeros

    def sample(self, rng: np.random.Generator, size: int, values: Values) -> Array:
        """Return ``size`` ones, since the normal tail's mixing weight is always one."""
        return np.ones(size)

    def sample_symmetric(
        self, rng: np.random.Generator, n: Array, m: Array, values: Values
    ) -> Array:
        """Return a one for each subject, as the draw of its constant mixing weight."""
        return np.ones_like(m)

    def sample_posterior(
        self,
        rng: np.random.Generator,
        n: Array,
        m: Array,
        a: Array | None,
        values: Values,
    ) -> Array:
        """Return a one for each subject, as the draw of its constant mixing weight."""
        return np.ones_like(m)

    def elliptical_information(self, n: Array, values: Values) -> tuple[Array, ...]:
        """Return the factors by which this tail scales the normal model's Fisher
        information, which are ones for each subject.

        Two empty arrays follow, since there are no tail parameters to inform on.
        """
        ones = np.ones(len(n))
        return ones, ones, np.zeros((0, len(n))), np.zeros((0, 0, len(n)))

    def symmetric_quantile(self, p: Array, n: Array, m: Array, values: Values) -> Array:
        """Return the standard normal quantiles at ``p``, repeated for each subject."""
        return special.ndtri(p) + np.zeros_like(m)

    def _starts(self, distances: Array) -> list[tuple[float, ...]]:
        """Return one empty set of starting values, as this tail has no parameters."""
        return [()]
