"""The subjects eliminated, which leaves one matrix over the other factors' effects.

As in ``forms``, the whitened columns are split into their part in the span of each
subject's ``Z`` and the rest. The sparse design ``W`` splits alike, with coordinates
``S`` in that span. With ``T = L⁻¹S``,

    W'PW = (W'W − S'S) + T'T,

which is block-diagonal over the clusters. ``S`` and ``T`` are held by pairs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from smskew.data.panel import Panel
from smskew.likelihood.factors.design import OuterDesign, by_row
from smskew.numerics.arrays import Array, cholesky, diagonal, dot, solve_lower
from smskew.numerics.block_diagonal import RidgeFactor, banded
from smskew.numerics.factors import Identity
from smskew.parameters import Point, Specification

T = TypeVar("T")


def _remembered(memory: dict[bytes, T], key: Array, make: Callable[[], T]) -> T:
    """The last few are kept, as the points of a stencil share most of the work."""
    name = key.tobytes()
    memory[name] = memory.pop(name) if name in memory else make()
    if len(memory) > 4:
        del memory[next(iter(memory))]
    return memory[name]


def eliminated(spec: Specification, panel: Panel, point: Point) -> Eliminated:
    """At one point."""
    design, x = (
        OuterDesign.of(spec, panel),
        point.covariance[: spec.covariance.n_within],
    )
    memory, dispersion = panel.memo.setdefault("whitened", {}), point.dispersion
    white = _remembered(memory, x, lambda: WhitenedDesign(design, x))
    return _remembered(white.memory, dispersion, lambda: Eliminated(white, dispersion))


class WhitenedDesign:
    """All that depends on the errors' covariance alone."""

    def __init__(self, design: OuterDesign, x: Array) -> None:
        self.design, subject = design, design.subject
        self.memory: dict[bytes, Eliminated] = {}
        factors = [(chunk, chunk.factor(x)) for chunk in design.chunks]
        columns = np.vstack([by_row(c, f.whiten(c.columns(x))) for c, f in factors])
        self.logdet = np.concatenate([f.logdet() + 0 * c.subjects for c, f in factors])
        self.matrix = design.matrix
        if not all(isinstance(factor, Identity) for _, factor in factors):
            self.matrix = self._whitener(factors) @ design.matrix
        self.pair = design.pairs_of(self.matrix)
        self.row = np.repeat(np.arange(len(subject)), np.diff(self.matrix.indptr))

        q, firsts = design.chunks[0].q, np.cumsum(design.sizes) - design.sizes
        lengths = np.add.reduceat(columns[:, :q] ** 2, firsts)
        #: An orthonormal basis of each subject's Z, by rows, and U, (q, k, N).
        self.basis = np.zeros((q, len(subject)))
        self.along = np.zeros((q, columns.shape[1], len(firsts)))
        for j, unit in enumerate(self.basis):
            squared = np.bincount(subject, columns[:, j] ** 2)
            squared[squared <= 1e-18 * lengths[:, j]] = np.inf
            unit[:] = columns[:, j] / np.sqrt(squared)[subject]
            axes = sparse.csr_array(
                (unit, np.arange(len(unit)), np.r_[firsts, len(unit)])
            )
            projection = axes @ columns
            columns -= axes.T @ projection
            self.along[j] = projection.T
        self.within = columns
        self.spanned = np.reshape(
            [self.against(u) for u in self.basis], (q, len(design.owner))
        )
        self.gram, self.cross = columns.T @ columns, self.matrix.T @ columns
        self.square = self.weighted_square(np.ones(len(firsts)))

    @cached_property
    def own_squares(self) -> Array:
        """Each subject's ``W'W − S'S``, at the design's ``links``."""
        assert self.design.links is not None
        (first, second, _), matrix = self.design.links, self.matrix
        shape = matrix.shape[0], len(self.design.owner)
        apart = sparse.csr_array((matrix.data, self.pair, matrix.indptr), shape)
        whole = np.ravel((apart.T @ apart).tocsr()[first, second])
        return whole - (self.spanned[:, first] * self.spanned[:, second]).sum(axis=0)

    def weighted_square(self, weights: Array) -> Array:
        """The weighted sum of the subjects' ``W'W − S'S``."""
        design, own = self.design, weights[self.design.owner]
        if design.links is not None:
            each = self.own_squares * own[design.links[0]]
            return np.bincount(design.links[2], each, design.pattern.size)
        rows = self.matrix.copy()
        rows.data *= weights[design.subject[self.row]]
        spanned = design.products(self.spanned, self.spanned * own)
        return design.pattern.product(self.matrix, rows) - spanned

    def _whitener(self, factors: list[Any]) -> Any:
        """The subjects' whitening matrices, along the diagonal of a sparse one."""
        parts, start = [], 0
        for chunk, factor in factors:
            place = (
                start
                + np.cumsum(chunk.observed.T).reshape(chunk.observed.T.shape).T
                - 1
            )
            if chunk.is_correlated:
                matrices = factor.whiten(chunk.identity)
                row, column, subject = np.nonzero(matrices)
                values = matrices[row, column, subject]
            else:
                row, subject = np.nonzero(chunk.observed)
                column, values = (
                    row,
                    factor.whiten(1.0 * chunk.observed[:, None])[row, 0, subject],
                )
            parts.append((values, place[row, subject], place[column, subject]))
            start += int(chunk.observed.sum())
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, places), (start, start))

    def against(self, rows: Array) -> Array:
        """Each subject's ``W'·rows``, by pairs."""
        weights = self.matrix.data * rows[self.row]
        return np.bincount(self.pair, weights, len(self.design.owner))


class Eliminated:
    """The same given Γ."""

    def __init__(self, white: WhitenedDesign, dispersion: Array) -> None:
        self.white, self.design, q = white, white.design, len(dispersion)
        root = white.along[:, :q]
        inner = (
            np.einsum("acn,bcn->abn", dispersion @ root, root) + np.eye(q)[..., None]
        )
        lower = cholesky(inner)
        self.logdet = white.logdet + 2 * np.log(diagonal(lower)).sum(axis=0)
        self.along = solve_lower(lower, white.along)
        #: T.
        self.spanned = solve_lower(
            lower[..., self.design.owner], white.spanned[:, None]
        )[:, 0]
        self.dispersion = dispersion

    @cached_property
    def sums(self) -> tuple[Array, Array, Array]:
        """``F'PF``, ``W'PF`` and ``W'PW``."""
        white, design = self.white, self.design
        along = self.along.swapaxes(1, 2).reshape(-1, self.along.shape[1])
        return (
            white.gram + along.T @ along,
            white.cross + design.stacked(self.spanned).T @ along,
            white.square + design.products(self.spanned, self.spanned),
        )

    def residuals(self, coefficients: Array, effects: Array) -> tuple[Array, Array]:
        """Less ``W·effects``: by row outside the span of ``Z``, and (q, N) within."""
        white, design = self.white, self.design
        within = white.within @ coefficients - white.matrix @ effects
        within += dot(
            white.basis, design.times(white.spanned, effects)[:, design.subject]
        )
        return within, coefficients @ self.along - design.times(self.spanned, effects)

    def carried(self) -> list[Any]:
        """For each of a subject's effects, how its mean falls with ``c``: ``ΓZ'PW``."""
        z = self.along[:, : len(self.dispersion), self.design.owner]
        rows = self.dispersion @ np.einsum("aqm,am->qm", z, self.spanned)
        return [self.design.stacked(row[None]) for row in rows]


class NormalMarginal:
    """The normal model's forms at one point, with ``c`` integrated out."""

    def __init__(self, spec: Specification, panel: Panel, point: Point) -> None:
        self.given = eliminated(spec, panel, point)
        design, (gram, cross, square) = self.given.design, self.given.sums
        bands = design.bands(spec.covariance.of_outer(point.covariance))
        self.factor = RidgeFactor(design.pattern, square, bands)
        self.half = self.factor.half_solve(banded(bands, cross.T, True).T)
        self.gram = gram - self.half.T @ self.half
        self.logdet = self.given.logdet.sum() + self.factor.logs.sum()


def marginal_forms(
    spec: Specification, panel: Panel, points: Point
) -> tuple[Array, Array]:
    """``log|V|`` and ``F'V⁻¹F`` at points with any batch axes; NaN where undefined."""
    shape, width = points.sigma.shape, points.coefficients.shape[-1]
    logdet, gram = np.full(shape, np.nan), np.full((*shape, width, width), np.nan)
    for places in _alike(spec, points):
        try:
            found = NormalMarginal(spec, panel, points[places[0]])
        except np.linalg.LinAlgError:
            continue
        for place in places:
            logdet[place], gram[place] = found.logdet, found.gram
    return logdet, gram


def _alike(spec: Specification, points: Point) -> Iterator[list[tuple[int, ...]]]:
    """The places of the points that share a ``V``, in an order that spares work."""
    found: dict[tuple[bytes, ...], list[tuple[int, ...]]] = {}
    for place in np.ndindex(points.sigma.shape):
        own, outer = np.split(points.covariance[place], [spec.covariance.n_within])
        key = own.tobytes(), points.dispersion[place].tobytes(), outer.tobytes()
        found.setdefault(key, []).append(place)
    return (found[key] for key in sorted(found))
