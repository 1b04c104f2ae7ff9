"""The density of Sahu errors and its slopes, with the skewing variables integrated out.

A row then has the log density ``−log σ − r²/2 + log Φ(λr)``. ``coordinates`` holds
the errors' log standard deviation and ``artanh(Δ/σ)``, as in ``PartCoordinates``.
"""

from typing import TypeVar

import numpy as np

from smskew.families import HALF_NORMAL_MEAN
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.compiled import compiled, inner, innermost, log_probit

Sum = TypeVar("Sum", float, Array)


@inner
def standard(coordinates: Array) -> tuple[float, float]:
    """Return the skew-normal errors' scale σ and skewness ratio Δ/σ, from the sampler's
    two unconstrained parameters: the log standard deviation and ``artanh(Δ/σ)``.
    """
    ratio = np.tanh(coordinates[1])
    return np.exp(coordinates[0]) / np.sqrt(1 - (HALF_NORMAL_MEAN * ratio) ** 2), ratio


@innermost
def _chained(
    coordinates: Array, centring: float, rows: float, pull: Sum, moment: Sum, tilt: Sum
) -> tuple[Sum, Sum]:
    """Return the derivatives of the skew-normal errors' log-likelihood with respect to
    the two ``coordinates``: the log standard deviation and ``artanh(Δ/σ)``.

    They follow by the chain rule from sums over ``rows`` observations: ``pull`` of
    ``−∂/∂r``, ``moment`` of that times the standardised error ``r``, and ``tilt`` of
    ``∂/∂λ``, for the shape λ. The errors are centred by ``centring`` times Δ.
    """
    ratio = np.tanh(coordinates[1])
    by_sd = moment - centring * ratio * pull - rows
    turn = 1 - ratio * ratio
    growth = turn * ratio / (1 / HALF_NORMAL_MEAN**2 - ratio * ratio)
    return by_sd, growth * by_sd - centring * turn * pull + np.cosh(
        coordinates[1]
    ) * tilt


def scores(r: Array, mills: Array, coordinates: Array, centring: float) -> Array:
    """Return the derivatives of each observation's skew-normal log density with respect
    to its location and the two ``coordinates``, (3, observations).

    Those are the errors' log standard deviation and ``artanh(Δ/σ)``. ``r`` holds the
    standardised errors, and ``mills`` the ratio φ/Φ at ``λr``, for the shape λ. The
    errors are centred by ``centring`` times Δ.
    """
    pull = r - np.sinh(coordinates[1]) * mills
    by_coordinates = _chained(coordinates, centring, 1.0, pull, pull * r, mills * r)
    return np.array([pull / standard(coordinates)[0], *by_coordinates])


@compiled
def mixture(
    residual: Array,
    z: Array,
    starts: Indices,
    chances: Array,
    atoms: Array,
    coordinates: Array,
    centring: float,
    table: Array,
) -> tuple[float, Array, Array, Array]:
    """Return the log-likelihood and its gradient for skew-normal errors, where each
    subject's random effects are those of one of ``K`` clusters, summed over clusters.

    ``residual`` is ``y − Xβ``, ``z`` is ``Z'``, (q, rows), and ``starts`` marks each
    subject's first row. ``chances`` holds the prior membership probabilities, (N, K),
    and ``atoms`` the clusters' effects, (q, K). ``coordinates`` holds the errors' log
    standard deviation and ``artanh(Δ/σ)``, and they are centred by ``centring`` times
    Δ. ``table`` is a lookup table for ``log Φ``.

    The four values are the log-likelihood, its derivatives in each row's location, its
    derivatives in ``atoms`` and then in ``coordinates``, and the posterior membership
    probabilities.
    """
    sigma, ratio = standard(coordinates)
    shape = np.sinh(coordinates[1])
    q, size = atoms.shape
    longest = 0
    for i in range(len(chances)):
        longest = max(longest, starts[i + 1] - starts[i])
    by_row = np.zeros(len(residual))
    by_parameter = np.zeros(q * size + 2)
    shares = np.zeros(chances.shape)
    pulls = np.empty((size, longest))
    moments = np.empty(size)
    tilts = np.empty(size)
    precision = 1 / sigma
    height = -len(residual) * np.log(sigma)
    pull = 0.0
    moment = 0.0
    tilt = 0.0
    for i in range(len(chances)):
        top = -np.inf
        total = 0.0
        for k in range(size):
            if chances[i, k]:
                level = atom_moment = atom_tilt = 0.0
                for j in range(starts[i], starts[i + 1]):
                    error = residual[j]
                    for a in range(q):
                        error -= z[a, j] * atoms[a, k]
                    r = error * precision + centring * ratio
                    log, mills = log_probit(table, shape * r)
                    pulls[k, j - starts[i]] = row_pull = r - shape * mills
                    level += log - r * r / 2
                    atom_moment = atom_moment + row_pull * r
                    atom_tilt = atom_tilt + mills * r
                shares[i, k] = level
                moments[k] = atom_moment
                tilts[k] = atom_tilt
                top = level if level > top else top
        for k in range(size):
            if chances[i, k]:
                shares[i, k] = chances[i, k] * np.exp(shares[i, k] - top)
                total += shares[i, k]
        height += top + np.log(total)
        for k in range(size):
            if chances[i, k]:
                shares[i, k] = share = shares[i, k] / total
                moment = moment + share * moments[k]
                tilt = tilt + share * tilts[k]
                for j in range(starts[i], starts[i + 1]):
                    row_pull = share * pulls[k, j - starts[i]]
                    pull += row_pull
                    by_row[j] += row_pull * precision
                    for a in range(q):
                        by_parameter[a * size + k] += row_pull * precision * z[a, j]
    by_parameter[-2], by_parameter[-1] = _chained(
        coordinates, centring, len(residual), pull, moment, tilt
    )
    return height, by_row, by_parameter, shares
