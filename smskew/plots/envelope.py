"""Where the order statistics of a uniform sample should lie."""

from __future__ import annotations

import numpy as np
from scipy import special

from smskew.numerics.arrays import Array

_MOST_POINTS = 2000


def envelope(count: int, alpha: float) -> tuple[Array, Array]:
    """Positions to draw in a sorted sample, and their lower, middle and upper values.

    A large sample is thinned in its middle, where the points would merge anyway.
    """
    places = np.arange(count)
    if count > _MOST_POINTS:
        reach = -special.ndtri(0.5 / count)
        spread = special.ndtr(np.linspace(-reach, reach, _MOST_POINTS))
        places = np.unique((spread * count).astype(int))
    levels = np.array([[alpha / 2], [0.5], [1 - alpha / 2]])
    return places, special.betaincinv(places + 1, count - places, levels)


def percent(alpha: float) -> str:
    """The level of a band, in words."""
    return f"{100 * (1 - alpha):g}%"
