"""Special functions on the log scale, where scipy's overflow or underflow."""

import numpy as np
from scipy import special

from smskew.numerics.arrays import Array

LOG_2 = float(np.log(2))
LOG_2PI = float(np.log(2 * np.pi))


def mills_ratio(a: Array) -> Array:
    """Return ``φ(a)/Φ(a)``, the normal density over its distribution function."""
    return np.sqrt(2 / np.pi) / special.erfcx(-a / np.sqrt(2))


def log_ndtr(x: Array) -> Array:
    """Return the log normal distribution function, to an absolute 1e-16 or so.

    It takes half of scipy's time.
    """
    far = x < -30
    if not far.any():
        return np.log(special.ndtr(x))
    result = np.asarray(np.log(special.ndtr(np.maximum(x, -30))))
    result[far] = special.log_ndtr(x[far])
    return result


def log_gamma_ratio(x: Array, h: Array | float) -> Array:
    """Return ``log Γ(x + h) − log Γ(x) − h log x``, accurately even for large x."""
    direct = special.gammaln(x + h) - special.gammaln(x) - h * np.log(x)
    large = np.minimum(x, x + h) > 30
    if not large.any():
        return direct
    x = np.where(large, x, 30 + np.abs(h))
    series = (x + h - 0.5) * np.log1p(h / x) - h + _stirling(x + h) - _stirling(x)
    return np.where(large, series, direct)


def log_gamma_peak(x: Array) -> Array:
    """Return ``x log x − x − log Γ(x)``, the log density at 1 of a gamma with shape and
    rate ``x``, without cancellation for large ``x``.
    """
    large = np.maximum(x, 30)
    series = (np.log(large) - LOG_2PI) / 2 - _stirling(large)
    return np.where(x > 30, series, x * np.log(x) - x - special.gammaln(x))


def _stirling(x: Array) -> Array:
    """Return the series that corrects Stirling's formula for ``log Γ(x)``."""
    r = 1 / (x * x)
    return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / x


def t_logpdf(df: Array, x: Array) -> Array:
    """Return the log density of Student's t at ``x``."""
    return (
        log_gamma_ratio(df / 2, 0.5) - (LOG_2PI + (df + 1) * np.log1p(x * x / df)) / 2
    )


def t_logcdf(df: Array, x: Array) -> Array:
    """Return the log distribution function of Student's t, even far in the tail."""
    cdf = special.stdtr(df, x)
    result = np.log(np.maximum(cdf, 1e-290))
    lost = cdf < 1e-290
    if lost.any():
        df, x = (np.broadcast_to(v, cdf.shape)[lost] for v in (df, x))
        # The series is ₂F₁(½, 1; df/2 + 1; −df/x²). Here |x| > 36, so six terms do.
        term = np.ones_like(x)
        series = np.ones_like(x)
        for k in range(6):
            term = term * -(k + 0.5) / (df / 2 + 1 + k) * df / (x * x)
            series += term
        result[lost] = t_logpdf(df, x) + np.log(series * (1 / -x - x / df))
    return result


def log_truncated_gamma(s: Array, x: Array) -> Array:
    """Return ``log(s ∫₀¹ u^(s−1) exp(−xu) du)``, for s > 0 and x ≥ 0.

    This is a scaled lower incomplete gamma function.
    """
    s, x = np.broadcast_arrays(s, x)
    result = np.full(s.shape, np.nan)
    low = x < s
    high = x >= s
    result[low] = np.log(special.hyp1f1(1.0, s[low] + 1, x[low])) - x[low]
    s = s[high]
    x = x[high]
    result[high] = (
        special.gammaln(s + 1) + np.log(special.gammainc(s, x)) - s * np.log(x)
    )
    return result
