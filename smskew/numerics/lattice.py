"""Rank-one lattice rules on the unit cube (Sloan and Joe, 1994).

In a few dimensions the points are drawn towards the faces by a sine, which makes the
integrand periodic and the error fall as a high power of their number. In more, that
map's own variation costs too much, and they are only folded.
"""

from functools import cache

import numpy as np

from smskew.numerics.arrays import Array, Indices

#: How many candidates are tried for each component of the generating vector.
_TRIED = 200


@cache
def _generator(count: int, size: int) -> Indices:
    """Return the generating vector of a ``count``-point lattice of dimension ``size``.

    It is chosen component by component, with less weight on each later dimension.
    """
    if size < 2:
        return np.ones(size, dtype=np.intp)
    earlier = _generator(count, size - 1)
    steps = np.arange(count)
    kernel = 2 * np.pi**2 * ((steps / count - 0.5) ** 2 - 1 / 12)

    def terms(multipliers: Indices, place: Array) -> Array:
        """Return one dimension's factor of the lattice rule's error criterion at every
        point, for each candidate entry of the generating vector.

        ``place`` is the dimension's index; later dimensions count for less.
        """
        return 1 + kernel[np.outer(multipliers, steps) % count] * 0.4 / (1 + place / 2)

    tried = np.arange(1, count // 2 + 1)
    tried = np.random.default_rng(size).permutation(tried)[:_TRIED]
    known = terms(earlier, np.c_[: size - 1]).prod(axis=0)
    scores = terms(tried, np.array(size - 1)) @ known
    return np.append(earlier, tried[(scores < scores.min() * (1 + 1e-12)).argmax()])


def lattice(count: int, shifts: Array, smoothed: int) -> tuple[Array, Array]:
    """Return the points and log weights of shifted lattice rules on the unit cube.

    ``shifts`` is (size, ...), and the points are (size, ..., count). ``count`` is a
    prime, and the first ``smoothed`` dimensions take the sine transformation.
    """
    multipliers = _generator(count, len(shifts)).reshape(-1, *[1] * shifts.ndim)
    t = (multipliers * np.arange(count) % count / count + shifts[..., None]) % 1
    sine = np.sin(np.pi * t[:smoothed])
    weights = (sine**2).prod(axis=0) + 1e-300
    t[:smoothed] -= sine * np.cos(np.pi * t[:smoothed]) / np.pi
    t[smoothed:] = np.abs(2 * t[smoothed:] - 1)
    weights /= weights.sum(axis=-1, keepdims=True)
    return np.clip(t, 1e-15, 1 - 1e-15), np.log(weights)
