"""The distribution of anything, given a subject's responses.

Let ``x`` be the random effects or a future response, with location μ, dispersion
cross-term ``c`` with ``y`` and skew loading ``dₓ``. Given ``y``,

    x = μ + cV⁻¹e + (k·N + ξ)/√u,    k = (dₓ − cV⁻¹d)/√(1 − d'V⁻¹d),

where ``N`` is standard normal cut off below at ``−√u·a``, ``ξ`` is normal, and
``kk' + var(ξ)`` is the usual conditional dispersion Ω. So ``y`` matters only through
that centre and the three numbers ``(n, m, a)``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smskew.families import Tail, Values
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.quantiles import quantiles
from smskew.numerics.special import LOG_2PI, mills_ratio

#: Densities integrated at a time, to bound memory.
_BATCH = 256


@dataclass(frozen=True)
class LatentPosterior:
    """``n``, ``m`` and ``a``, each (M,); all zero for a subject without rows."""

    tail: Tail
    values: Values
    n: Array
    m: Array
    a: Array | None

    @cached_property
    def log_kernel(self) -> Array:
        return self.tail.log_kernel(self.n, self.m, self.a, self.values)

    def weight(self, power: float = 1.0) -> Array:
        """``E(u^power | y)``; inf where it does not exist."""
        return self.tail.moment(
            power, self.n, self.m, self.a, self.values, self.log_kernel
        )

    @cached_property
    def inflation(self) -> Array:
        """``E(1/u | y)``."""
        return self.weight(-1.0)

    @cached_property
    def pull(self) -> Array:
        """``E(N/√u | y)``."""
        if self.a is None:
            return np.zeros_like(self.m)
        return self.tail.mills_moment(
            -0.5, self.n, self.m, self.a, self.values, self.log_kernel
        )

    def shift(self, loading: Array) -> Array:
        """What skewness adds to the mean, for loadings ``k``, (..., M)."""
        return loading * np.where(loading == 0, 0.0, self.pull)

    def covariance(self, dispersion: Array, loading_product: Array) -> Array:
        """The covariance, from entries of Ω and of ``kk'``, (..., M)."""
        exists = np.isfinite(self.inflation)
        result = dispersion * np.where(exists, self.inflation, 1.0)
        if self.a is not None:
            pull = np.where(exists, self.pull, 0.0)
            result -= loading_product * pull * (self.a + pull)
        return np.where(exists | (dispersion == 0), result, np.inf)

    def quantiles(self, slant: Array, probabilities: Array) -> Array:
        """Of ``(x − centre)/√Ω`` for a scalar ``x``, (M, len); ``slant`` is k/√Ω."""
        if self.a is None:
            closed = self.tail.symmetric_quantile(
                probabilities, self.n[:, None], self.m[:, None], self.values
            )
            if closed is not None:
                return closed
        a = np.zeros_like(self.m) if self.a is None else self.a
        slant = np.clip(slant, -1 + 1e-12, 1 - 1e-12)
        cases = np.c_[self.n, self.m, a, slant, self.log_kernel, self.weight()]
        cases, place = np.unique(cases, axis=0, return_inverse=True)
        batches = np.split(cases, range(_BATCH, len(cases), _BATCH))
        found = [self._integrate(batch, probabilities) for batch in batches]
        return np.concatenate(found)[place.ravel()]

    def _integrate(self, cases: Array, probabilities: Array) -> Array:
        """One more row's density is the ratio of the kernels with and without it."""
        n, m, a, slant, log_kernel, weight = cases.T[..., None]
        # The mean and spread at a typical weight put the bulk of the density near ±1.
        root = np.sqrt(weight)
        mills = mills_ratio(root * a)
        centre = slant * mills / root
        variance = 1 - slant**2 * mills * (root * a + mills)
        spread = np.sqrt(np.maximum(variance, 1 - slant**2)) / root
        constant = np.log(spread) - log_kernel - LOG_2PI / 2

        def log_density(i: Indices, points: Array) -> Array:
            z = centre[i] + spread[i] * points
            skew = (a[i] + slant[i] * z) / np.sqrt(1 - slant[i] ** 2)
            forms = n[i] + 1, m[i] + z * z, None if self.a is None else skew
            return self.tail.log_kernel(*forms, self.values) + constant[i]

        with np.errstate(over="ignore", under="ignore"):
            return centre + spread * quantiles(log_density, len(cases), probabilities)
