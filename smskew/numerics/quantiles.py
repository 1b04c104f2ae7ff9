"""Quantiles of many univariate distributions at once.

One solver inverts any distribution function. Where there is only a density, that is
integrated in ``ξ = asinh(z)``, where a power-law tail decays
exponentially. A subinterval is halved until the Chebyshev series through its nodes has
converged, and a quantile is then read off the integral of that series.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from smskew.numerics.arrays import Array, Indices
from smskew.numerics.quadrature import halved

_DEGREE = 16
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_HALF_EDGES = np.array([1.5, 3.0, 6.0, 20.0, 200.0])
_EDGES = np.concatenate([-_HALF_EDGES[::-1], [0.0], _HALF_EDGES])
_MAX_HALVINGS = 40
#: The most components of mixtures that are inverted at a time, to bound memory.
_CELLS = 1 << 18

#: A function that returns log densities, given which density each row belongs to,
#: (M,), and the points, (M, nodes).
LogDensity = Callable[[Indices, Array], Array]


#: A function of some distributions' positions, a point for each, and a side. It returns
#: the mass below the point (side +1) or above it (side −1), and the density there.
TailMass = Callable[[Indices, Array, Array], tuple[Array, Array]]


def invert(
    tail: TailMass,
    levels: Array,
    start: Array,
    bracket: tuple[Array, Array],
    tolerance: float = 1e-7,
) -> Array:
    """Return many distributions' quantiles, each at its probability in ``levels``.

    ``tail(i, x, side)`` returns the probability below (side +1) or above (−1) ``x`` for
    distributions ``i``, and the density there. ``bracket`` bounds the quantiles.

    This is Newton's method from ``start``, on the probit of that probability. A step
    that would leave the bracket halves it instead. So does one that follows a step of
    little use, as happens among narrow modes or point masses.
    """
    wanted = special.ndtri(levels)
    x = start.copy()
    (low, high) = np.array(bracket)
    live = np.arange(len(x))
    last = np.full(len(x), np.inf)
    for _ in range(150):
        side = np.where(wanted[live] < 0, 1.0, -1.0)
        here = x[live]
        mass, density = tail(live, here, side)
        score = side * special.ndtri(np.clip(mass, 1e-300, 1 - 1e-16))
        excess = score - wanted[live]
        low[live] = np.where(excess < 0, here, low[live])
        high[live] = np.where(excess < 0, high[live], here)
        with np.errstate(all="ignore"):
            step = (
                here - excess * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / density
            )
        inside = (low[live] <= step) & (step <= high[live]) & (mass > 0)
        inside &= (np.abs(excess) < 0.7 * last[live]) | (np.abs(excess) < tolerance)
        last[live] = np.abs(excess)
        x[live] = np.where(inside, step, (low[live] + high[live]) / 2)
        wide = high[live] - low[live] > 1e-13 * np.abs(here)
        live = live[wide & ~(inside & (np.abs(excess) < tolerance))]
        if not len(live):
            break
    return x


def normal_mixture_quantiles(
    means: Array, spreads: Array, level: float, shares: Array | None = None
) -> Array:
    """Return the ``level`` quantile of each mixture of normals.

    ``means``, the standard deviations ``spreads`` and the mixing proportions ``shares``
    (equal by default) are (components, rows). The result is (rows,).
    """
    if means.size > _CELLS and means.shape[1] > 1:
        parts = []
        for half in slice(means.shape[1] // 2), slice(means.shape[1] // 2, None):
            weights = None if shares is None else shares[:, half]
            parts.append(
                normal_mixture_quantiles(
                    means[:, half], spreads[:, half], level, weights
                )
            )
        return np.concatenate(parts)
    spreads = np.maximum(spreads, 1e-100)
    by_component = means + spreads * special.ndtri(level)

    def tail(i: Indices, x: Array, side: Array) -> tuple[Array, Array]:
        """Return the probability below (``side`` +1) or above (−1) ``x`` under the
        normal mixtures ``i``, and their density there.
        """
        z = np.clip((x - means[:, i]) / spreads[:, i], -30, 30)
        weight = 1 / len(z) if shares is None else shares[:, i]
        density = (weight * np.exp(-z * z / 2) / spreads[:, i]).sum(axis=0)
        return (weight * special.ndtr(side * z)).sum(axis=0), density / np.sqrt(
            2 * np.pi
        )

    bracket = (by_component.min(axis=0), by_component.max(axis=0))
    levels = np.full(by_component.shape[1], level)
    return invert(tail, levels, np.median(by_component, axis=0), bracket, 1e-3)


def quantiles(log_density: LogDensity, count: int, probabilities: Array) -> Array:
    """Return quantiles of ``count`` distributions by integrating their densities.

    ``log_density(i, x)`` evaluates densities ``i``, each of which should have its bulk
    near ±1. The result is (count, len(probabilities)), and is NaN for a density that
    does not integrate to one.
    """
    smallest = min(probabilities.min(), 1 - probabilities.max())
    owner, left, right, series = _subintervals(log_density, count, 1e-7 * smallest)
    antiderivative = chebyshev.chebint(series, lbnd=-1, axis=1)
    mass = antiderivative.sum(axis=1)
    first = np.searchsorted(owner, np.arange(count))
    place = np.arange(len(owner)) - first[owner]
    below = np.zeros((count, place.max() + 2))
    below[owner, place + 1] = mass
    below = below.cumsum(axis=1)
    total = below[:, -1:]

    place = (below[:, None, 1:] < (probabilities * total)[:, :, None]).sum(axis=2)
    subinterval = first[:, None] + place
    before = np.take_along_axis(below, place, 1).ravel()
    chosen = subinterval.ravel()
    totals = np.repeat(total, len(probabilities))

    def tail(i: Indices, x: Array, side: Array) -> tuple[Array, Array]:
        """Return the probability below (``side`` +1) or above (−1) ``x``, and the
        density there, from Chebyshev series, to solve for the quantiles ``i``.

        ``x`` runs from −1 to 1 across the subinterval that holds each quantile.
        """
        mass, density = (
            chebyshev.chebval(x, part[chosen[i]].T, tensor=False) / totals[i]
            for part in (antiderivative, series)
        )
        return (1 - side) / 2 + side * (mass + before[i] / totals[i]), density

    levels = np.tile(probabilities, count)
    ones = np.ones(len(chosen))
    with np.errstate(all="ignore"):
        within = invert(tail, levels, 0 * ones, (-ones, ones)).reshape(
            subinterval.shape
        )
    xi = left[subinterval] + (within + 1) / 2 * (right[subinterval] - left[subinterval])
    return np.where(np.abs(total - 1) < 1e-3 * smallest + 1e-6, np.sinh(xi), np.nan)


def _subintervals(
    log_density: LogDensity, count: int, tolerance: float
) -> tuple[Indices, Array, Array, Array]:
    """Cut each density's range into subintervals on which a Chebyshev series fits it.

    Return, for the subintervals in order, the density that each belongs to, the left
    ends, the right ends, and the series' coefficients.
    """
    owner = np.repeat(np.arange(count), len(_EDGES) - 1)
    left = np.tile(_EDGES[:-1], count)
    right = np.tile(_EDGES[1:], count)
    finished = []
    for halvings in range(_MAX_HALVINGS + 1):
        half = (right - left)[:, None] / 2
        xi = left[:, None] + half * (_NODES + 1)
        values = np.exp(log_density(owner, np.sinh(xi))) * np.cosh(xi) * half
        series = values @ _TO_SERIES
        # The density's own rounding error puts a floor under the last coefficients.
        limit = tolerance + 1e-7 * np.abs(series[:, 0])
        rough = np.abs(series[:, -3:]).sum(axis=1) > limit
        rough &= halvings < _MAX_HALVINGS
        rough &= np.bincount(owner[rough], minlength=count)[owner] <= 64
        finished.append([part[~rough] for part in (owner, left, right, series)])
        if not rough.any():
            break
        owner, left, right = halved(owner[rough], left[rough], right[rough])
    owner, left, right, series = map(np.concatenate, zip(*finished, strict=True))
    order = np.lexsort((left, owner))
    return owner[order], left[order], right[order], series[order]
