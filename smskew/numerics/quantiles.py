"""Quantiles of many univariate densities at once, by adaptive integration.

Each density is integrated in ``ξ = asinh(z)``, where a power-law tail decays
exponentially. A panel is halved until the Chebyshev series through its nodes has
converged, and a quantile is then read off the integral of that series.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from smskew.numerics.arrays import Array, Indices

_DEGREE = 16
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_HALF_EDGES = np.array([1.5, 3.0, 6.0, 20.0, 200.0])
_EDGES = np.concatenate([-_HALF_EDGES[::-1], [0.0], _HALF_EDGES])
_MAX_HALVINGS = 40

#: Takes which density each row belongs to, (M,), and points, (M, nodes).
LogDensity = Callable[[Indices, Array], Array]


def quantiles(log_density: LogDensity, count: int, probabilities: Array) -> Array:
    """Quantiles, (count, len(probabilities)), of densities with their bulk near ±1.

    The result is NaN for a density that does not integrate to one.
    """
    smallest = min(probabilities.min(), 1 - probabilities.max())
    owner, left, right, series = _panels(log_density, count, 1e-7 * smallest)
    antiderivative = chebyshev.chebint(series, lbnd=-1, axis=1)
    mass = antiderivative.sum(axis=1)
    first = np.searchsorted(owner, np.arange(count))
    place = np.arange(len(owner)) - first[owner]
    below = np.zeros((count, place.max() + 2))
    below[owner, place + 1] = mass
    below = below.cumsum(axis=1)
    total = below[:, -1:]

    target = probabilities * total
    place = (below[:, None, 1:] < target[:, :, None]).sum(axis=2)
    panel = first[:, None] + place
    within = _invert(
        antiderivative[panel], target - np.take_along_axis(below, place, 1)
    )
    xi = left[panel] + (within + 1) / 2 * (right[panel] - left[panel])
    return np.where(np.abs(total - 1) < 1e-3 * smallest + 1e-6, np.sinh(xi), np.nan)


def _panels(
    log_density: LogDensity, count: int, tolerance: float
) -> tuple[Indices, Array, Array, Array]:
    """Converged panels in order: owner, ends, and series of the density on [−1, 1]."""
    owner = np.repeat(np.arange(count), len(_EDGES) - 1)
    left, right = np.tile(_EDGES[:-1], count), np.tile(_EDGES[1:], count)
    finished = []
    for halvings in range(_MAX_HALVINGS + 1):
        half = (right - left)[:, None] / 2
        xi = left[:, None] + half * (_NODES + 1)
        values = np.exp(log_density(owner, np.sinh(xi))) * np.cosh(xi) * half
        series = values @ _TO_SERIES
        # The density's own rounding error puts a floor under the last coefficients.
        limit = tolerance + 1e-7 * np.abs(series[:, 0])
        rough = (np.abs(series[:, -3:]).sum(axis=1) > limit) & (
            halvings < _MAX_HALVINGS
        )
        rough &= np.bincount(owner[rough], minlength=count)[owner] <= 64
        finished.append([part[~rough] for part in (owner, left, right, series)])
        if not rough.any():
            break
        owner, left, right = np.tile(owner[rough], 2), left[rough], right[rough]
        middle = (left + right) / 2
        left, right = np.concatenate([left, middle]), np.concatenate([middle, right])
    owner, left, right, series = map(np.concatenate, zip(*finished, strict=True))
    order = np.lexsort((left, owner))
    return owner[order], left[order], right[order], series[order]


def _invert(series: Array, target: Array) -> Array:
    """Bisect increasing Chebyshev series, (..., degree), on [−1, 1]."""
    series = np.ascontiguousarray(np.moveaxis(series, -1, 0))
    x = np.zeros_like(target)
    for halvings in range(1, 36):
        under = chebyshev.chebval(x, series, tensor=False) < target
        x += np.where(under, 1.0, -1.0) / 2**halvings
    return x
