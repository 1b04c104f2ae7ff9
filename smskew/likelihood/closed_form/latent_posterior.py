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

#: The most densities that are integrated at a time, to bound memory.
_BATCH = 256


@dataclass(frozen=True)
class LatentPosterior:
    """The posterior of the weight u and the skewing variable of M subjects.

    It depends on a subject's number of rows ``n``, its squared Mahalanobis distance
    ``m`` and its skew argument ``a``. Each is (M,), and is zero for a subject without
    rows. ``a`` is None for symmetric effects.
    """

    tail: Tail
    values: Values
    n: Array
    m: Array
    a: Array | None

    @cached_property
    def log_kernel(self) -> Array:
        """Each subject's log of the tail's kernel, which normalises its posterior."""
        return self.tail.log_kernel(self.n, self.m, self.a, self.values)

    def weight(self, power: float = 1.0) -> Array:
        """Return the posterior mean of a power of the weight; inf where none exists."""
        return self.tail.moment(
            power, self.n, self.m, self.a, self.values, self.log_kernel
        )

    @cached_property
    def inflation(self) -> Array:
        """The posterior mean of one over the weight, which multiplies dispersions."""
        return self.weight(-1.0)

    @cached_property
    def pull(self) -> Array:
        """The posterior mean of ``N/√u``, for the cut-off normal N and the weight u."""
        if self.a is None:
            return np.zeros_like(self.m)
        return self.tail.mills_moment(
            -0.5, self.n, self.m, self.a, self.values, self.log_kernel
        )

    def shift(self, loading: Array) -> Array:
        """Return what skewness adds to a mean, given the loadings ``k``, (..., M)."""
        return loading * np.where(loading == 0, 0.0, self.pull)

    def covariance(self, dispersion: Array, loading_product: Array) -> Array:
        """Return entries of a posterior covariance, (..., M); inf where none exists.

        The arguments are the matching entries of the conditional dispersion Ω and of
        the loadings' outer product ``kk'``.
        """
        exists = np.isfinite(self.inflation)
        result = dispersion * np.where(exists, self.inflation, 1.0)
        if self.a is not None:
            pull = np.where(exists, self.pull, 0.0)
            result -= loading_product * pull * (self.a + pull)
        return np.where(exists | (dispersion == 0), result, np.inf)

    def quantiles(self, slant: Array, probabilities: Array) -> Array:
        """Return the posterior quantiles of a standardised scalar, (M, probabilities).

        The scalar is ``(x − centre)/√Ω``, where Ω is the conditional dispersion of
        ``x``. ``slant`` is its loading on the skewing variable, ``k/√Ω``.
        """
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
        parts = [self._integrate(batch, probabilities) for batch in batches]
        return np.concatenate(parts)[place.ravel()]

    def _integrate(self, cases: Array, probabilities: Array) -> Array:
        """Return the quantiles of some distinct cases, by integrating their densities.

        Each row of ``cases`` holds n, m, a, the slant, the log kernel and the mean
        weight. One more row's density is the ratio of the kernels with and without that
        row.
        """
        n, m, a, slant, log_kernel, weight = cases.T[..., None]
        # The mean and spread at a typical weight put the bulk of the density near ±1.
        root = np.sqrt(weight)
        mills = mills_ratio(root * a)
        centre = slant * mills / root
        variance = 1 - slant**2 * mills * (root * a + mills)
        spread = np.sqrt(np.maximum(variance, 1 - slant**2)) / root
        constant = np.log(spread) - log_kernel - LOG_2PI / 2

        def log_density(i: Indices, points: Array) -> Array:
            """Return the log density of the cases ``i`` at standardised points."""
            z = centre[i] + spread[i] * points
            skew = (a[i] + slant[i] * z) / np.sqrt(1 - slant[i] ** 2)
            forms = n[i] + 1, m[i] + z * z, None if self.a is None else skew
            return self.tail.log_kernel(*forms, self.values) + constant[i]

        with np.errstate(over="ignore", under="ignore"):
            return centre + spread * quantiles(log_density, len(cases), probabilities)
