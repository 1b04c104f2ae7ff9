"""The log of the normal distribution function in up to two dimensions.

In the bulk, Owen's T function gives ``Φ₂(h, k; ρ)`` as a difference. Further out that
difference has no digits left, and Plackett's identity is used instead, in which
every term is positive. With ``α = (h + k)²/8`` and ``β = (h − k)²/8``,

    Φ₂ = max(Φ(h) − Φ(−k), 0) + exp(−α − β)/2π · ∫ exp(−αe^(−2y) − βe^(2y))/cosh y dy

up to ``y = atanh ρ``.
"""

import numpy as np
from scipy import special

from smskew.numerics.arrays import Array, Indices
from smskew.numerics.quadrature import Rule, integrate
from smskew.numerics.special import LOG_2, LOG_2PI, log_ndtr, mills_ratio

#: For probabilities above this, Owen's formula keeps twelve digits.
BULK = 1e-4
_RULE = Rule(48, 1e-8)
#: Plackett's integral ends where its log integrand has fallen this far from the peak.
_DEPTH = 34.0
#: A correlation is kept this far from ±1.
_SLACK = 1e-15


def log_ndtr2(h: Array, k: Array, rho: Array, bulk: Array | float = BULK) -> Array:
    """Return the log bivariate normal distribution function, ``log Φ₂(h, k; ρ)``.

    Probabilities above ``bulk`` have an absolute error of about 1e-16. Smaller ones are
    integrated, to keep their relative accuracy.
    """
    rho = np.clip(rho, _SLACK - 1, 1 - _SLACK)
    # Owen's formula divides by h and k.
    h, k = (np.where(np.abs(v) < 1e-100, 1e-100, v) for v in (h, k))
    root = np.sqrt((1 - rho) * (1 + rho))
    direct = (special.ndtr(h) + special.ndtr(k) - (h * k < 0)) / 2
    direct -= special.owens_t(h, (k / h - rho) / root)
    direct -= special.owens_t(k, (h / k - rho) / root)
    result = np.asarray(np.log(np.maximum(direct, 1e-300)))
    far = np.maximum(direct, 0) < bulk
    if far.any():
        result[far] = _far(*(np.broadcast_to(v, far.shape)[far] for v in (h, k, rho)))
    return result


def _far(h: Array, k: Array, rho: Array) -> Array:
    """Return the log bivariate normal distribution function ``log Φ₂(h, k; ρ)`` far in
    the tail, by integrating Plackett's identity.
    """
    alpha = (h + k) ** 2 / 8
    beta = (h - k) ** 2 / 8
    end = np.arctanh(rho)
    peak = np.minimum(end, np.log((alpha + 0.5) / (beta + 0.5)) / 4)
    rise = alpha * np.exp(-2 * peak)
    fall = beta * np.exp(2 * peak)

    def integrand(i: Indices, d: Array) -> tuple[Array, Array]:
        """Return the log of Plackett's integrand, for integrals ``i`` at distances
        ``d`` from its maximum, and an empty array as there is nothing to average.
        """
        height = -rise[i] * np.expm1(-2 * d) - fall[i] * np.expm1(2 * d)
        y = peak[i] + d
        return height - np.logaddexp(y, -y), np.zeros((0, *d.shape))

    with np.errstate(divide="ignore", over="ignore"):
        reach = np.abs(peak) + _DEPTH
        before = np.minimum(_reach(rise, fall), reach + peak)
        after = np.minimum(_reach(fall, rise), np.minimum(reach, end) - peak)
        edges = np.stack([-before, np.zeros_like(before), after])
        added = integrate(integrand, edges, _RULE)[0]
        added += LOG_2 - LOG_2PI - alpha - beta - rise - fall
        low, high = (special.log_ndtr(v) for v in (-np.maximum(h, k), np.minimum(h, k)))
        return np.logaddexp(added, high + np.log(-np.expm1(np.minimum(low - high, 0))))


def _reach(growing: Array, shrinking: Array) -> Array:
    """Return how far from its maximum Plackett's integral for a bivariate normal
    probability must be taken before the integrand is negligible.

    That is the d at which ``growing·e^(2d) + shrinking·e^(−2d)`` has risen by
    ``_DEPTH`` from its value at zero.
    """
    excess = shrinking + _DEPTH - growing
    root = np.sqrt(excess**2 + 4 * growing * _DEPTH)
    grown = np.where(
        excess > 0, (excess + root) / (2 * growing), 2 * _DEPTH / (root - excess)
    )
    return np.log1p(grown) / 2


def log_orthant(
    mean: Array, covariance: Array, order: int, bulk: Array | float = BULK
) -> tuple[Array, Array, Array]:
    """Return the log probability that every entry of a normal vector is positive, with
    its gradient and Hessian in the mean.

    ``mean`` is (s, ...) and ``covariance`` (s, s, ...), with ``s`` up to 2. Derivatives
    above ``order`` may be left at zero. Bivariate probabilities below ``bulk`` take a
    slower method that keeps their relative accuracy.
    """
    size = len(mean)
    slope = np.zeros(mean.shape)
    bend = np.zeros((size, *mean.shape))
    if not size:
        return np.zeros(mean.shape[1:]), slope, bend
    spread = np.sqrt(np.maximum([covariance[j, j] for j in range(size)], 1e-20))
    z = mean / spread
    if size == 1:
        value = log_ndtr(z[0])
        if order:
            mills = mills_ratio(z)
            slope = mills / spread
            bend = (-mills * (z + mills) / spread**2)[None]
        return value, slope, bend
    rho = np.clip(covariance[0, 1] / spread[0] / spread[1], _SLACK - 1, 1 - _SLACK)
    value = log_ndtr2(z[0], z[1], rho, bulk)
    if order:
        root = np.sqrt((1 - rho) * (1 + rho))
        conditional_z = (z[::-1] - rho * z) / root
        log_ratio = -(z * z + LOG_2PI) / 2 - value
        first = np.exp(np.minimum(log_ratio + log_ndtr(conditional_z), 50))
        slope = first / spread
    if order > 1:
        joint = np.exp(log_ratio[0] - (conditional_z[0] ** 2 + LOG_2PI) / 2) / root
        bend[0, 1] = bend[1, 0] = joint / spread[0] / spread[1]
        bend[0, 0], bend[1, 1] = -(z * first + rho * joint) / spread**2
        bend -= slope[:, None] * slope
    return value, slope, bend
