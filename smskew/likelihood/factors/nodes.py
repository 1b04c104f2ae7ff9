"""Adaptive quadrature, where one factor with one or two effects holds the subjects.

Each level's integrand is centred on its mode, scaled by its curvature, and stretched by
a sinh for the sake of heavy tails. The trapezoid rule then errs by about
``exp(−2π²/b)`` wherever the log integrand has the second difference ``b``. A level's
step is halved until the sum of those terms is negligible, which resolves a sharp edge.
The search first tries seven Gauss-Hermite nodes, which suffice for a large level.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from smskew.likelihood.factors.mode import Mode
from smskew.numerics.arrays import Array, Indices, runs
from smskew.numerics.special import LOG_2PI

#: Each trapezoid rule's step, and its number of steps on either side. Two dimensions
#: take only the first three rules.
_RULES = (0.6, 9), (0.3, 26), (0.15, 64), (0.07, 160), (0.03, 400), (0.012, 1000)
#: The distance from the mode, in standard deviations, over which the nodes are about
#: evenly spaced.
_STRETCH = 3.0
#: The error that a level's log density may have under a trapezoid rule.
_TOLERANCE = 1e-6
#: A node with less than this share of its level's posterior is dropped.
_NEGLIGIBLE = 1e-8
#: The error that a level's log density may have under the Gauss-Hermite rule.
_ROUGH = 1e-4
#: The fewest subjects in a level for which the Gauss-Hermite rule is tried.
_LARGE = 10
#: The pairs of a subject and a node that are evaluated at a time.
_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Nodes:
    """The quadrature nodes of the outer effects, level after level.

    Only the nodes with some share of their level's posterior are kept.
    """

    level: Indices
    u: Array  # (nodes, k)
    share: Array
    #: Each level's log density.
    log_density: Array
    #: The estimated error of each level's log density.
    error: Array

    @classmethod
    def about(cls, mode: Mode, rough: bool = False) -> Nodes:
        """Build an adaptive quadrature rule over the random effects of each level (such
        as a site), centred on their posterior mode and refined until accurate.

        The result holds the nodes, their posterior probabilities and each level's log-
        likelihood. With ``rough``, a short Gauss-Hermite rule is tried first.
        """
        heights = _Heights(mode)
        k = mode.integrand.design.widths[0]
        centre = mode.at.u + mode.factor.solve(mode.integrand.gradient(mode.at))
        centre = centre.reshape(-1, k)
        roots = np.linalg.inv(mode.factor.lower[0][1])
        total = np.zeros(len(centre))
        error = np.full(len(centre), np.inf)
        kept = []
        rules = [_trapezoid(*rule, k) for rule in _RULES[: 6 // k]]
        left = np.ones(len(centre), dtype=bool)
        for rule in [_hermite(k)] * rough + rules:
            is_rough = rule.tolerance == _ROUGH
            active = np.flatnonzero(
                left & heights.is_smooth(roots) if is_rough else left
            )
            size = max(_AT_ONCE // len(rule.nodes), 1)
            for batch in (active[j : j + size] for j in range(0, len(active), size)):
                u = centre[batch, None] + rule.nodes @ roots[batch]
                logs = heights(batch, u) + rule.log_weights
                total[batch] = np.logaddexp.reduce(logs, axis=1)
                logs -= total[batch, None]
                error[batch] = rule.error(logs)
                left[batch] = (error[batch] > rule.tolerance) & (rule is not rules[-1])
                owner, node = np.nonzero(
                    (logs > np.log(_NEGLIGIBLE)) & ~left[batch, None]
                )
                kept.append((batch[owner], u[owner, node], np.exp(logs[owner, node])))
        level, u, share = map(np.concatenate, zip(*kept, strict=True))
        order = np.argsort(level, kind="stable")
        total += (
            mode.integrand.constant - mode.factor.logs.reshape(-1, k).sum(axis=1) / 2
        )
        return cls(level[order], u[order], share[order], total, error)

    def of_levels(self, levels: Indices) -> tuple[Indices, Indices]:
        """List all the quadrature nodes that belong to the given levels (such as
        sites).

        For each, the first array holds its level's position in ``levels``, and the
        second its index among all the nodes.
        """
        counts = np.bincount(self.level, minlength=len(self.error))
        return runs((np.cumsum(counts) - counts)[levels], counts[levels])


@dataclass(frozen=True)
class _LevelRule:
    """A quadrature rule for a function that is roughly ``exp(−z'z/2)``.

    It gives the integral over ``k`` dimensions, divided by (2π)^(k/2).
    """

    nodes: Array  # (K, k)
    log_weights: Array
    #: Estimates each level's error from its nodes' log shares, (levels, K).
    error: Callable[[Array], Array]
    tolerance: float


def _grid(values: Array, k: int) -> Array:
    """Return every combination of ``k`` of the values, (len(values)^k, k)."""
    return np.stack(np.meshgrid(*[values] * k, indexing="ij"), -1).reshape(-1, k)


@cache
def _hermite(k: int) -> _LevelRule:
    """Return the Gauss-Hermite rule with seven nodes in each of ``k`` dimensions.

    It errs by about ``7400c⁶`` for a term ``cz³`` in the log integrand.
    """
    z, weights = np.polynomial.hermite_e.hermegauss(7)
    nodes = _grid(z, k)
    shares = _grid(weights / weights.sum(), k).prod(axis=1)

    def error(logs: Array) -> Array:
        """Estimate the Gauss-Hermite rule's error for each level (such as a site), from
        how far its nodes' log posterior probabilities depart from a normal's.
        """
        ratios = logs - np.log(shares)
        ratios = ratios - ratios[:, len(shares) // 2, None]
        odd, even = (
            ((ratios + s * ratios[:, ::-1]) / 2) ** 2 @ shares for s in (-1, 1)
        )
        return 1e-4 * (36 * odd + 6.5 * np.sqrt(even)) ** 3

    return _LevelRule(nodes, np.log(shares) + (nodes**2).sum(axis=1) / 2, error, _ROUGH)


@cache
def _trapezoid(step: float, count: int, k: int) -> _LevelRule:
    """Return a trapezoid quadrature rule over ``k`` standardised random effects, with
    its nodes spread out by a sinh transform to reach heavy tails.

    It takes ``count`` steps of length ``step`` on either side of zero.
    """
    z = _grid(np.arange(-count, count + 1) * step / _STRETCH, k)
    return _LevelRule(
        _STRETCH * np.sinh(z),
        np.log(step * np.cosh(z)).sum(axis=1) - k * LOG_2PI / 2,
        lambda logs: _trapezoid_error(logs.reshape(-1, *[2 * count + 1] * k)),
        _TOLERANCE,
    )


def _trapezoid_error(logs: Array) -> Array:
    """Estimate the trapezoid rule's error in the integral over the random effects of
    each level, such as a site.

    ``logs`` holds the nodes' log posterior probabilities on a grid, (levels, ...). The
    estimate adds the mass beyond the grid's ends to the error from sharp bends.
    """
    total = np.zeros(len(logs))
    for axis in range(1, logs.ndim):
        along = np.moveaxis(np.maximum(logs, -1e9), axis, -1).reshape(
            len(logs), -1, logs.shape[axis]
        )
        near = np.maximum(np.maximum(along[..., :-2], along[..., 2:]), along[..., 1:-1])
        bends = np.abs(np.diff(along, 2)) + 1e-9
        total += np.exp(near - 2 * np.pi**2 / bends).sum(axis=(1, 2))
        # The next term beyond each end, if the fall goes on as it has.
        beyond = 2 * along[..., [0, -1]] - along[..., [1, -2]]
        total += np.exp(np.minimum(beyond, 0)).sum(axis=(1, 2))
    return total


class _Heights:
    """A function that gives the log joint density of the data and random effects of
    some levels (such as sites), less a constant, at quadrature nodes.

    It takes the levels, (levels,), and their standardised effects, (levels, K, k).
    """

    def __init__(self, mode: Mode) -> None:
        self.mode = mode
        integrand = mode.integrand
        design = integrand.design
        white = integrand.given.white
        k = len(integrand.bands)
        lower = sum(np.diag(integrand.bands[d, : k - d], -d) for d in range(k))
        self.of_m = integrand.of_distance(mode.at).reshape(-1, k) @ lower
        self.of_a = integrand.of_skewness.reshape(-1, k) @ lower
        spanned = integrand.given.spanned.reshape(-1, len(design.sizes), k)
        square = white.own_squares.reshape(-1, k, k) + np.einsum(
            "qna,qnb->nab", spanned, spanned
        )
        self.square = np.transpose(lower) @ square @ lower
        self.counts = np.bincount(design.cluster)
        self.order = np.argsort(design.cluster, kind="stable")

    def is_smooth(self, roots: Array) -> Array:
        """Return whether a short Gauss-Hermite rule is worth trying for each level
        (such as a site): it has many subjects, and none has a steep skewing factor Φ.

        ``roots`` holds a square root of each level's posterior covariance at the mode.
        """
        level = self.mode.integrand.design.cluster
        slopes = (roots[level] @ self.of_a[..., None]) ** 2
        steep = np.bincount(level, slopes.sum(axis=(1, 2)) > 1)
        return (steep == 0) & (self.counts >= _LARGE)

    def __call__(self, levels: Indices, u: Array) -> Array:
        """Return the log joint density, less a constant, of the data and standardised
        random effects ``u``, (levels, K, k), of some levels such as sites, (levels, K).
        """
        total = -(u**2).sum(axis=-1) / 2
        at = self.mode.at
        integrand = self.mode.integrand
        moves = u - at.u.reshape(-1, 1, u.shape[-1])[levels]
        for owner, who in self._subjects(levels, u.shape[1]):
            move = moves[owner]
            m = ((move @ self.square[who] - 2 * self.of_m[who, None]) * move).sum(
                axis=-1
            )
            a = (
                None
                if at.a is None
                else at.a[who, None] - (move * self.of_a[who, None]).sum(-1)
            )
            n = integrand.design.sizes[who, None]
            m = np.maximum(m + at.m[who, None], 0)
            kernel = integrand.spec.tail.log_kernel(n, m, a, integrand.values)
            firsts = np.flatnonzero(np.diff(owner, prepend=-1))
            total[owner[firsts]] += np.add.reduceat(kernel, firsts)
        return total

    def _subjects(
        self, levels: Indices, nodes: int
    ) -> Iterator[tuple[Indices, Indices]]:
        """Yield the subjects in the given levels (such as sites), in batches small
        enough to evaluate at ``nodes`` quadrature nodes each.

        Each batch holds their levels' positions in ``levels``, and then the subjects.
        """
        owner, places = runs(
            (np.cumsum(self.counts) - self.counts)[levels], self.counts[levels]
        )
        size = max(_AT_ONCE // nodes, 1)
        for start in range(0, len(owner), size):
            yield owner[start : start + size], self.order[places[start : start + size]]
