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
    """The posterior of M subjects' latent mixing weight u and half-normal skewing
    variable.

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
        """The log normalising constant of each subject's posterior of its mixing weight
        u.

        It is ``log E[u^(n/2) exp(−um/2)·2Φ(√u·a)]`` over the prior of u, for n rows,
        squared Mahalanobis distance m and skewness argument a.
        """
        return self.tail.log_kernel(self.n, self.m, self.a, self.values)

    def weight(self, power: float = 1.0) -> Array:
        """Return ``E(u^power | y)`` for each subject's latent mixing weight u.

        u is the variable that makes the tail heavy. A moment that does not exist is
        inf.
        """
        return self.tail.moment(
            power, self.n, self.m, self.a, self.values, self.log_kernel
        )

    @cached_property
    def inflation(self) -> Array:
        """Each subject's ``E(1/u | y)``, for the latent mixing weight u.

        It is the factor by which a heavy tail inflates a dispersion into a variance.
        """
        return self.weight(-1.0)

    @cached_property
    def pull(self) -> Array:
        """Each subject's ``E(N/√u | y)``, by which skewness shifts a posterior mean.

        N is the standard normal, truncated below, behind the half-normal skewing
        variable, and u is the latent mixing weight. It is zero for symmetric effects.
        """
        if self.a is None:
            return np.zeros_like(self.m)
        return self.tail.mills_moment(
            -0.5, self.n, self.m, self.a, self.values, self.log_kernel
        )

    def shift(self, loading: Array) -> Array:
        """Return what skewness adds to the posterior mean of a random effect or
        forecast.

        ``loading``, (..., subjects), is its coefficient on the half-normal skewing
        variable.
        """
        return loading * np.where(loading == 0, 0.0, self.pull)

    def covariance(self, dispersion: Array, loading_product: Array) -> Array:
        """Return entries of the posterior covariance of random effects or forecasts.

        ``dispersion`` holds those entries of the normal-theory conditional covariance,
        and ``loading_product`` the products of the two quantities' coefficients on the
        skewing variable. The result is (..., subjects), and inf where the tail is too
        heavy.
        """
        exists = np.isfinite(self.inflation)
        result = dispersion * np.where(exists, self.inflation, 1.0)
        if self.a is not None:
            pull = np.where(exists, self.pull, 0.0)
            result -= loading_product * pull * (self.a + pull)
        return np.where(exists | (dispersion == 0), result, np.inf)

    def quantiles(self, slant: Array, probabilities: Array) -> Array:
        """Return the posterior quantiles of a standardised forecast, (M,
        probabilities).

        That is ``(x − centre)/√Ω``, where the centre and Ω are the normal-theory
        conditional mean and variance of ``x``. ``slant`` is its coefficient on the
        half-normal skewing variable, for each of the M subjects.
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
        """Return standardised forecasts' quantiles, by integrating their densities.

        Each row of ``cases`` holds a subject's number of rows, squared Mahalanobis
        distance and skewness argument, the forecast's coefficient on the skewing
        variable, and the log normalising constant and mean of the mixing weight's
        posterior. The density is the ratio of those constants with and without the new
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
            """Return the log predictive density of the forecasts ``i`` at ``points``.

            The points are measured from each one's rough mean, in rough standard
            deviations.
            """
            z = centre[i] + spread[i] * points
            skew = (a[i] + slant[i] * z) / np.sqrt(1 - slant[i] ** 2)
            forms = n[i] + 1, m[i] + z * z, None if self.a is None else skew
            return self.tail.log_kernel(*forms, self.values) + constant[i]

        with np.errstate(over="ignore", under="ignore"):
            return centre + spread * quantiles(log_density, len(cases), probabilities)
