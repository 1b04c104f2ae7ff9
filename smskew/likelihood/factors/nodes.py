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

#: Each rule's step, and its steps on either side. Two dimensions take the first three.
_RULES = (0.6, 9), (0.3, 26), (0.15, 64), (0.07, 160), (0.03, 400), (0.012, 1000)
_STRETCH = 3.0
#: The error that a level's log density may have, and the share that counts as none.
_TOLERANCE, _NEGLIGIBLE = 1e-6, 1e-8
#: The same error under the Gauss-Hermite rule, and the fewest subjects that it takes.
_ROUGH, _LARGE = 1e-4, 10
#: The pairs of a subject and a node that are evaluated at a time.
_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Nodes:
    """Those that have any share of their level's posterior, level after level."""

    level: Indices
    u: Array  # (nodes, k)
    share: Array
    #: By level.
    log_density: Array
    error: Array

    @classmethod
    def about(cls, mode: Mode, rough: bool = False) -> Nodes:
        """With ``rough``, the Gauss-Hermite rule is tried first."""
        heights, k = _Heights(mode), mode.integrand.design.widths[0]
        centre = mode.at.u + mode.factor.solve(mode.integrand.gradient(mode.at))
        centre, roots = centre.reshape(-1, k), np.linalg.inv(mode.factor.lower[0][1])
        total, error, found = np.zeros(len(centre)), np.full(len(centre), np.inf), []
        rules = [_trapezoid(*rule, k) for rule in _RULES[: 6 // k]]
        left = np.ones(len(centre), dtype=bool)
        for rule in [_hermite(k)] * rough + rules:
            is_rough = rule.tolerance == _ROUGH
            active = np.flatnonzero(
                left & heights.is_smooth(roots) if is_rough else left
            )
            size = max(_AT_ONCE // len(rule.nodes), 1)
            for some in (active[j : j + size] for j in range(0, len(active), size)):
                u = centre[some, None] + rule.nodes @ roots[some]
                logs = heights(some, u) + rule.log_weights
                total[some] = np.logaddexp.reduce(logs, axis=1)
                logs -= total[some, None]
                error[some] = rule.error(logs)
                left[some] = (error[some] > rule.tolerance) & (rule is not rules[-1])
                owner, node = np.nonzero(
                    (logs > np.log(_NEGLIGIBLE)) & ~left[some, None]
                )
                found.append((some[owner], u[owner, node], np.exp(logs[owner, node])))
        level, u, share = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(level, kind="stable")
        total += (
            mode.integrand.constant - mode.factor.logs.reshape(-1, k).sum(axis=1) / 2
        )
        return cls(level[order], u[order], share[order], total, error)

    def of_levels(self, levels: Indices) -> tuple[Indices, Indices]:
        """Every node of each of some levels: its place among those, and the node."""
        counts = np.bincount(self.level, minlength=len(self.error))
        return runs((np.cumsum(counts) - counts)[levels], counts[levels])


@dataclass(frozen=True)
class _Rule:
    """For a function that is roughly a standard normal density times (2π)^(k/2)."""

    nodes: Array  # (K, k)
    log_weights: Array
    #: From the nodes' log shares, (levels, K).
    error: Callable[[Array], Array]
    tolerance: float


def _grid(values: Array, k: int) -> Array:
    return np.stack(np.meshgrid(*[values] * k, indexing="ij"), -1).reshape(-1, k)


@cache
def _hermite(k: int) -> _Rule:
    """It errs by about ``7400c⁶`` for a term ``cz³`` in the log integrand."""
    z, weights = np.polynomial.hermite_e.hermegauss(7)
    nodes, shares = _grid(z, k), _grid(weights / weights.sum(), k).prod(axis=1)

    def error(logs: Array) -> Array:
        ratios = logs - np.log(shares)
        ratios = ratios - ratios[:, len(shares) // 2, None]
        odd, even = (
            ((ratios + s * ratios[:, ::-1]) / 2) ** 2 @ shares for s in (-1, 1)
        )
        return 1e-4 * (36 * odd + 6.5 * np.sqrt(even)) ** 3

    return _Rule(nodes, np.log(shares) + (nodes**2).sum(axis=1) / 2, error, _ROUGH)


@cache
def _trapezoid(step: float, count: int, k: int) -> _Rule:
    z = _grid(np.arange(-count, count + 1) * step / _STRETCH, k)
    return _Rule(
        _STRETCH * np.sinh(z),
        np.log(step * np.cosh(z)).sum(axis=1) - k * LOG_2PI / 2,
        lambda logs: _trapezoid_error(logs.reshape(-1, *[2 * count + 1] * k)),
        _TOLERANCE,
    )


def _trapezoid_error(logs: Array) -> Array:
    """From the log shares on a grid, (levels, ...): the ends' share, and the bends'."""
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
    """The log integrand of some levels, (levels,), at their nodes, (levels, K, k)."""

    def __init__(self, mode: Mode) -> None:
        self.mode, integrand = mode, mode.integrand
        design, white, k = integrand.design, integrand.given.white, len(integrand.bands)
        lower = sum(np.diag(integrand.bands[d, : k - d], -d) for d in range(k))
        self.of_m = integrand.of_distance(mode.at).reshape(-1, k) @ lower
        self.of_a = integrand.of_skewness.reshape(-1, k) @ lower
        own = integrand.given.spanned.reshape(-1, len(design.sizes), k)
        square = white.own_squares.reshape(-1, k, k) + np.einsum(
            "qna,qnb->nab", own, own
        )
        self.square = np.transpose(lower) @ square @ lower
        self.counts, self.order = (
            np.bincount(design.cluster),
            np.argsort(design.cluster, kind="stable"),
        )

    def is_smooth(self, roots: Array) -> Array:
        """Whether each level is large, with no edge that could hide between nodes."""
        level = self.mode.integrand.design.cluster
        slopes = (roots[level] @ self.of_a[..., None]) ** 2
        steep = np.bincount(level, slopes.sum(axis=(1, 2)) > 1)
        return (steep == 0) & (self.counts >= _LARGE)

    def __call__(self, levels: Indices, u: Array) -> Array:
        total, at, integrand = (
            -(u**2).sum(axis=-1) / 2,
            self.mode.at,
            self.mode.integrand,
        )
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
            n, m = integrand.design.sizes[who, None], np.maximum(m + at.m[who, None], 0)
            kernel = integrand.spec.tail.log_kernel(n, m, a, integrand.values)
            firsts = np.flatnonzero(np.diff(owner, prepend=-1))
            total[owner[firsts]] += np.add.reduceat(kernel, firsts)
        return total

    def _subjects(
        self, levels: Indices, nodes: int
    ) -> Iterator[tuple[Indices, Indices]]:
        owner, places = runs(
            (np.cumsum(self.counts) - self.counts)[levels], self.counts[levels]
        )
        size = max(_AT_ONCE // nodes, 1)
        for start in range(0, len(owner), size):
            yield owner[start : start + size], self.order[places[start : start + size]]
