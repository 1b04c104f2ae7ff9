"""The slash tail: ``u ~ Beta(ν, 1)``.

With ``s = ν + n/2``, the kernel is ``ν ∫₀¹ u^(s−1) exp(−um/2) · 2Φ(√u·a) du``: an
incomplete gamma function without skewness, and a quadrature with it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from smskew.families.power import PowerTail, log_spacing
from smskew.families.tail import Moments, Values
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.draws import truncated_gamma
from smskew.numerics.special import LOG_2, log_truncated_gamma
from smskew.storage.record import recorded

#: Two Gauss-Legendre rules. The fine one is needed only for a small ``s``, whose
#: integrand has a long tail.
_COARSE, _FINE = (np.polynomial.legendre.leggauss(size) for size in (28, 40))
#: The window ends where the log integrand has fallen this far from its peak.
_DEPTH = 26.0
#: Nodes in √u that subjects can share. Each set gives the integral to about 1e-8 for
#: ``s`` in a range, and below a distance and an ``a``.
_SHARED = (
    (special.roots_sh_jacobi(12, 4, 4), (3, 10), 24, 5),
    (special.roots_sh_jacobi(24, 4, 4), (2.3, 20), 100, 14),
)


def _quadrature(s: Array, m: Array, a: Array) -> tuple[Array, Array, Array]:
    """Integrate ``u^(s−1) exp(−um/2) Φ(√u·a)`` over (0, 1), for the skew-slash density.

    ``u`` is the mixing weight, ``m`` the squared Mahalanobis distance and ``a`` the
    skewness argument. Return the log of the integral, then the nodes ``u`` and the
    fraction of the integral at each, (..., nodes).

    In ``t = −log u`` the integrand is close to ``exp(−st − rate·e^(−t))``. For an
    outlying subject that is a narrow peak far from zero, so the nodes are laid about
    its peak, and spread by sinh to reach the end of its exponential tail.
    """
    nodes, weights = _COARSE if (s >= 2.3).all() else _FINE
    s = s[..., None]
    m = m[..., None]
    a = a[..., None]
    negative = np.minimum(a, 0)
    rate = (m + negative**2) / 2
    peak = np.log(np.maximum(rate / s, 1))
    curvature = np.minimum(rate, s)
    slope = s - curvature
    depth = _DEPTH + np.log1p(-negative)
    reach = np.sqrt(2 * depth / s) + depth / s
    before = np.minimum(peak, np.log1p(reach))
    after = 1 / np.maximum(1 / reach, slope / depth)
    width = 3 / (1 + slope + np.sqrt(curvature))
    low = -np.arcsinh(before / width)
    high = np.arcsinh(after / width)
    half = (high - low) / 2
    growth = np.exp(low + half * (nodes + 1))
    t = peak + width / 2 * (growth - 1 / growth)
    root = np.exp(-t / 2)
    u = root * root
    log_height = -s * t - m / 2 * u
    stretch = (growth + 1 / growth) * (weights / 2)
    if (a > -20).all():  # Φ cannot underflow, and is twice as fast as its log.
        stretch *= special.ndtr(a * root)
        top = -s * peak - m / 2 * np.exp(-peak)
    else:
        log_height += special.log_ndtr(a * root)
        top = log_height.max(axis=-1, keepdims=True)
    mass = np.exp(log_height - top) * stretch
    total = mass.sum(axis=-1, keepdims=True)
    return (top + np.log(total * half * width))[..., 0], u, mass / total


def _log_integral(s: Array, m: Array, a: Array) -> Array:
    """Return the log of ``∫₀¹ u^(s−1) exp(−um/2) Φ(√u·a) du``, for each subject's skew-
    slash density.

    Typical subjects share fixed nodes, which is much quicker than ``_quadrature``.
    """
    s, m, a = np.broadcast_arrays(s, m, a)
    if s.size < 500:
        return _quadrature(s, m, a)[0]
    result = np.empty(s.shape)
    pending = np.ones(s.shape, dtype=bool)
    distance = m + np.minimum(a, 0) ** 2
    for (roots, masses), (low, high), farthest, largest in _SHARED:
        covered = (
            pending & (s > low) & (s < high) & (distance < farthest) & (a < largest)
        )
        powers = np.c_[2 * np.log(roots), -(roots**2) / 2] @ [
            s[covered] - 2,
            m[covered],
        ]
        heights = np.exp(powers) * special.ndtr(np.outer(roots, a[covered]))
        result[covered] = np.log(2 * masses @ heights)
        pending = pending & ~covered
    result[pending] = _quadrature(s[pending], m[pending], a[pending])[0]
    return result


@recorded("slash tail")
@dataclass(frozen=True)
class SlashTail(PowerTail):
    """The slash tail, whose latent mixing weight is Beta(ν, 1)."""

    name = "slash"
    moments_per_nu = 2.0
    sine_power = 1  # The variance of log u is 1/ν².
    _severe_starts = ((0.6,),)

    def log_kernel(self, n: Array, m: Array, a: Array | None, values: Values) -> Array:
        """Return the factor of a subject's log density that depends on the slash tail.

        It is the log of ``E[u^(n/2) exp(−um/2)·2Φ(√u·a)]`` over the latent mixing
        weight ``u``, which is Beta(ν, 1). ``n`` is the subject's row count, ``m`` its
        squared Mahalanobis distance, and ``a`` its skewness argument (None for no
        skewness).
        """
        (nu,) = values
        exists = nu + n / 2 > 0
        s = np.where(exists, nu + n / 2, 1.0)
        if a is None:
            finite = np.log(nu / s) + log_truncated_gamma(s, m / 2)
        else:
            finite = LOG_2 + np.log(nu) + _log_integral(s, m, a)
        return np.where(exists, finite, np.inf)

    def moments(self, n: Array, m: Array, a: Array | None, values: Values) -> Moments:
        """Return the slash tail's term of each subject's log density, and the posterior
        moments of the latent mixing weight ``u`` that its derivatives need.

        These are the means of ``u``, ``u²`` and, with skewness, ``√u·R`` and ``u√u·R``
        for ``R = φ(√u·a)/Φ(√u·a)``. ``n`` is the subject's row count, ``m`` its squared
        Mahalanobis distance, and ``a`` its skewness argument (None for no skewness).
        """
        if a is None:
            return super().moments(n, m, a, values)
        (nu,) = values
        log_integral, u, share = _quadrature(nu + n / 2, m, a)
        base = LOG_2 + np.log(nu) + log_integral
        share *= u
        mills = (self.mills_moment(j, n, m, a, values, base) for j in (0.5, 1.5))
        return Moments(base, share.sum(axis=-1), (share * u).sum(axis=-1), *mills)

    def log_unit(self, values: Values) -> Array:
        """Return ``−1/ν``, the mean log of the Beta(ν, 1) mixing weight.

        The optimiser rescales the dispersions by it, so that a change of tail is not
        mostly a change of scale.
        """
        return -1 / values[0]

    def weight_nodes(
        self, n: Array, m: Array, values: Values, place: Indices
    ) -> tuple[Array, Array]:
        """Return log nodes and log masses of a quadrature rule over the Beta(ν, 1)
        mixing weight ``u``.

        ``place``, (K, 1), says which nodes are wanted, counting down from the largest
        ``u``. Their spacing suits a subject with ``n`` rows.
        """
        # In −log u the nodes crowd doubly exponentially towards the edge at zero,
        # spread geometrically from there, and end up evenly spaced.
        (nu,) = values
        shape = nu + n / 2
        step = 0.25
        width = log_spacing(shape) / step
        x = place * step - 3.25
        crowded = x - np.exp(-x) - np.log1p(shape * width)
        t = width * np.logaddexp(0, crowded)
        stretch = special.log_expit(crowded) + np.log1p(np.exp(-x))
        return -t, np.log(nu * width * step) + stretch - nu * t

    def weight_score(self, log_u: Array, values: Values) -> Array:
        """Return the derivative in ν of the Beta(ν, 1) log density, at ``log_u``."""
        return 1 / values[0] + log_u

    def sample(self, rng: np.random.Generator, size: int, values: Values) -> Array:
        """Draw ``size`` latent mixing weights from their prior, Beta(ν, 1)."""
        return np.exp(-rng.standard_exponential(size) / values[0])

    def sample_symmetric(
        self, rng: np.random.Generator, n: Array, m: Array, values: Values
    ) -> Array:
        """Draw each subject's mixing weight from its posterior without skewness, a
        gamma distribution truncated to (0, 1).

        ``n`` is the subject's row count, and ``m`` its squared Mahalanobis distance.
        """
        return truncated_gamma(rng, values[0] + n / 2, m / 2)
