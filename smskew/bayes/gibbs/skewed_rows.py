"""The density of Sahu errors and its slopes, with the skewing variables integrated out.

A row then has the log density ``−log σ − r²/2 + log Φ(λr)``. ``own`` holds a
``PartCoordinates``'s two coordinates of the errors.
"""

from typing import TypeVar

import numpy as np

from smskew.families import HALF_NORMAL_MEAN
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.compiled import compiled, inner, innermost, log_probit

Sum = TypeVar("Sum", float, Array)


@inner
def standard(own: Array) -> tuple[float, float]:
    """σ and Δ/σ."""
    ratio = np.tanh(own[1])
    return np.exp(own[0]) / np.sqrt(1 - (HALF_NORMAL_MEAN * ratio) ** 2), ratio


@innermost
def _chained(
    own: Array, centring: float, rows: float, pull: Sum, moment: Sum, tilt: Sum
) -> tuple[Sum, Sum]:
    """Slopes in ``own``, from sums of ``−∂/∂r``, that times r, and ``∂/∂λ``."""
    ratio = np.tanh(own[1])
    by_sd, turn = moment - centring * ratio * pull - rows, 1 - ratio * ratio
    growth = turn * ratio / (1 / HALF_NORMAL_MEAN**2 - ratio * ratio)
    return by_sd, growth * by_sd - centring * turn * pull + np.cosh(own[1]) * tilt


def scores(r: Array, mills: Array, own: Array, centring: float) -> Array:
    """Each row's slopes in its location and the two coordinates, (3, rows)."""
    pull = r - np.sinh(own[1]) * mills
    by_own = _chained(own, centring, 1.0, pull, pull * r, mills * r)
    return np.array([pull / standard(own)[0], *by_own])


@compiled
def mixture(
    residual: Array,
    z: Array,
    starts: Indices,
    chances: Array,
    atoms: Array,
    own: Array,
    centring: float,
    table: Array,
) -> tuple[float, Array, Array, Array]:
    """The log-likelihood if each subject has one of the atoms, by ``chances``, (N, K).

    ``z`` is (q, rows) and ``atoms`` (q, K). Also gives the slopes in each row's
    location, those in the atoms and then in ``own``, and each atom's chance given the
    rows.
    """
    (sigma, ratio), shape, (q, size) = standard(own), np.sinh(own[1]), atoms.shape
    longest = 0
    for i in range(len(chances)):
        longest = max(longest, starts[i + 1] - starts[i])
    by_row, by_rest = np.zeros(len(residual)), np.zeros(q * size + 2)
    shares, pulls = np.zeros(chances.shape), np.empty((size, longest))
    moments, tilts, precision = np.empty(size), np.empty(size), 1 / sigma
    height, pull, moment, tilt = -len(residual) * np.log(sigma), 0.0, 0.0, 0.0
    for i in range(len(chances)):
        top, total = -np.inf, 0.0
        for k in range(size):
            if chances[i, k]:
                level = own_moment = own_tilt = 0.0
                for j in range(starts[i], starts[i + 1]):
                    error = residual[j]
                    for a in range(q):
                        error -= z[a, j] * atoms[a, k]
                    r = error * precision + centring * ratio
                    log, mills = log_probit(table, shape * r)
                    pulls[k, j - starts[i]] = each = r - shape * mills
                    level += log - r * r / 2
                    own_moment, own_tilt = own_moment + each * r, own_tilt + mills * r
                shares[i, k], moments[k], tilts[k] = level, own_moment, own_tilt
                top = level if level > top else top
        for k in range(size):
            if chances[i, k]:
                shares[i, k] = chances[i, k] * np.exp(shares[i, k] - top)
                total += shares[i, k]
        height += top + np.log(total)
        for k in range(size):
            if chances[i, k]:
                shares[i, k] = share = shares[i, k] / total
                moment, tilt = moment + share * moments[k], tilt + share * tilts[k]
                for j in range(starts[i], starts[i + 1]):
                    each = share * pulls[k, j - starts[i]]
                    pull += each
                    by_row[j] += each * precision
                    for a in range(q):
                        by_rest[a * size + k] += each * precision * z[a, j]
    by_rest[-2], by_rest[-1] = _chained(
        own, centring, len(residual), pull, moment, tilt
    )
    return height, by_row, by_rest, shares
