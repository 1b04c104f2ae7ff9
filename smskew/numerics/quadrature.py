"""Many one-dimensional integrals at once, by adaptive Gauss-Lobatto subintervals.

A subinterval is halved until the Legendre series through its nodes has converged. The
rule is exact to twice that degree, so for a smooth integrand the error is far below
the last coefficients. Its nodes include the ends, so no steep rise can hide there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from smskew.numerics.arrays import Array, Indices

_MAX_HALVINGS = 30
#: The most subintervals of one integral that are halved in a round.
_MAX_ROUGH = 32

#: A function of the integral that each subinterval belongs to, (P,), and of its nodes,
#: (K, P). It returns the log integrand, (K, P), and statistics to average under it,
#: (S, K, P).
Integrand = Callable[[Indices, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Rule:
    """The settings of adaptive quadrature: nodes per subinterval, and a tolerance.

    The tolerance limits the last coefficients of a subinterval's Legendre series.
    """

    nodes: int
    tolerance: float
    #: Minus the log of the relative error allowed where it can be bounded beforehand.
    depth: float = 30.0


@cache
def _lobatto(count: int) -> tuple[Array, Array, Array]:
    """Return ``count`` Gauss-Lobatto nodes and weights on (−1, 1), and a matrix for
    estimating the quadrature error.

    The matrix maps weighted values of the integrand to the last two coefficients of its
    Legendre series.
    """
    last = legendre.Legendre.basis(count - 1)
    nodes = np.r_[-1, np.sort(last.deriv().roots().real), 1]
    weights = 2 / (count * (count - 1) * last(nodes) ** 2)
    series = np.linalg.inv(legendre.legvander(nodes, count - 1))
    return nodes[:, None], weights[:, None], series[-2:] / weights


def integrate(
    integrand: Integrand,
    edges: Array,
    rule: Rule,
    negligible: Array | float = -np.inf,
    block: int = 1024,
) -> tuple[Array, Array]:
    """Compute M one-dimensional integrals at once, by adaptive quadrature.

    ``integrand`` returns its log values and S statistics at given nodes. The results
    are the log integrals, (M,), and the statistics' means under each normalised
    integrand, (S, M).

    ``edges``, (E, M), are the ends of each integral's first subintervals. The tolerance
    is relative to the integral, or to ``exp(negligible)`` if that is larger. The
    integrand is given at most ``block`` subintervals at a time.
    """
    count = edges.shape[1]
    wide = edges[1:] > edges[:-1]
    wide[0] |= ~wide.any(axis=0)
    owner = np.nonzero(wide)[1]
    left = edges[:-1][wide]
    right = edges[1:][wide]
    kept: list[tuple[Array, ...]] = []
    settled = np.full(count, -np.inf)
    for halvings in range(_MAX_HALVINGS + 1):
        parts = [
            _subintervals(
                integrand, rule, *(a[j : j + block] for a in (owner, left, right))
            )
            for j in range(0, len(owner), block)
        ]
        mass, doubt, means = (
            np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)
        )
        total = np.maximum(_added(settled, owner, mass), negligible)
        rough = doubt > np.log(rule.tolerance) + total[owner]
        rough &= np.bincount(owner[rough], minlength=count)[owner] <= _MAX_ROUGH
        rough &= halvings < _MAX_HALVINGS
        kept.append((owner[~rough], mass[~rough], means[:, ~rough]))
        settled = _added(settled, *kept[-1][:2])
        if not rough.any():
            break
        owner, left, right = halved(owner[rough], left[rough], right[rough])
    owner, mass, means = (np.concatenate(p, axis=-1) for p in zip(*kept, strict=True))
    share = np.exp(mass - np.maximum(settled[owner], -1e300))
    averages = [np.bincount(owner, share * row, count) for row in means]
    return settled, np.reshape(averages, (len(means), count))


def halved(owner: Indices, left: Array, right: Array) -> tuple[Indices, Array, Array]:
    """Bisect subintervals from ``left`` to ``right``, for adaptive quadrature.

    ``owner`` is the index of the integral that each belongs to. Return the same three
    arrays for the halves.
    """
    middle = (left + right) / 2
    return np.tile(owner, 2), np.append(left, middle), np.append(middle, right)


def trapezoid(
    integrand: Integrand, centre: Array, offsets: Array, block: int = 1024
) -> tuple[Array, Array]:
    """Compute many one-dimensional integrals at once, by the trapezoid rule.

    The nodes lie at evenly spaced ``offsets`` from each integral's ``centre``.
    ``integrand`` returns its log values and some statistics there. The results are the
    log integrals, and the statistics' means under each normalised integrand.
    """
    parts = []
    for owner in np.split(np.arange(len(centre)), range(block, len(centre), block)):
        heights, statistics = integrand(owner, centre[owner] + offsets[:, None])
        parts.append(_summed(heights, statistics, offsets[1] - offsets[0])[:2])
    value, means = (np.concatenate(p, axis=-1) for p in zip(*parts, strict=True))
    return value, means


def _summed(
    heights: Array, statistics: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Apply quadrature weights to an integrand whose logs at K nodes are ``heights``,
    (K, P).

    Return the logs of the P integrals, the means of ``statistics``, (S, K, P), under
    each normalised integrand, and each node's fraction of its integral.
    """
    top = np.maximum(heights.max(axis=0), -1e300)
    values = np.exp(heights - top) * weights
    total = values.sum(axis=0)
    values /= np.maximum(total, 1e-300)
    with np.errstate(divide="ignore"):
        return top + np.log(total), np.einsum("skp,kp->sp", statistics, values), values


def _added(totals: Array, owner: Indices, terms: Array) -> Array:
    """Return a copy of ``totals`` with each of ``terms`` added to the total at its
    index in ``owner``, all on the log scale (log-sum-exp by group).
    """
    totals = totals.copy()
    np.logaddexp.at(totals, owner, terms)
    return totals


def _subintervals(
    integrand: Integrand, rule: Rule, owner: Indices, left: Array, right: Array
) -> tuple[Array, Array, Array]:
    """Apply Gauss-Lobatto quadrature once to each subinterval from ``left`` to
    ``right``.

    ``owner`` is the index of the integral that each belongs to. Return the log integral
    over each, the log of an error estimate from the last Legendre coefficients, and the
    means of the statistics that ``integrand`` returns beside its log values.
    """
    nodes, weights, to_series = _lobatto(rule.nodes)
    half = (right - left) / 2
    heights, statistics = integrand(owner, left + half * (nodes + 1))
    mass, means, shares = _summed(heights, statistics, weights * half)
    with np.errstate(divide="ignore"):
        return mass, mass + np.log(np.abs(to_series @ shares).sum(axis=0)), means


def gauss_rule(nodes: Array, logs: Array, count: int) -> tuple[Array, Array]:
    """Return the nodes and weights of the ``count``-point Gaussian quadrature rule for
    each of some discrete distributions.

    A distribution's support, ``nodes``, and its log masses, ``logs``, lie on the last
    axis.
    """
    vector = np.exp((logs - np.logaddexp.reduce(logs, axis=-1, keepdims=True)) / 2)
    jacobi = np.zeros((*vector.shape[:-1], count, count))
    earlier = 0 * vector
    for j in range(count):
        jacobi[..., j, j] = centre = (nodes * vector**2).sum(axis=-1)
        if j + 1 < count:
            residual = (nodes - centre[..., None]) * vector - earlier
            jacobi[..., j + 1, j] = length = np.sqrt((residual**2).sum(axis=-1))
            earlier = vector * length[..., None]
            vector = residual / length[..., None]
    values, axes = np.linalg.eigh(np.nan_to_num(jacobi))
    return values, axes[..., 0, :] ** 2
