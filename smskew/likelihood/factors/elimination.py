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
    """Return the value stored under ``key``, calling ``make`` if there is none.

    The last four are kept, as the points of a stencil share most of the work.
    """
    name = key.tobytes()
    memory[name] = memory.pop(name) if name in memory else make()
    if len(memory) > 4:
        del memory[next(iter(memory))]
    return memory[name]


def eliminated(spec: Specification, panel: Panel, point: Point) -> Eliminated:
    """Return the whitened data at a point, the subjects' effects integrated out."""
    design = OuterDesign.of(spec, panel)
    x = point.covariance[: spec.covariance.n_within]
    memory = panel.memo.setdefault("whitened", {})
    dispersion = point.dispersion
    white = _remembered(memory, x, lambda: WhitenedDesign(design, x))
    return _remembered(white.memory, dispersion, lambda: Eliminated(white, dispersion))


class WhitenedDesign:
    """The data and the outer design, whitened and split by each subject's ``Z``.

    All of this depends on the errors' covariance alone, whose coordinates are ``x``.
    """

    def __init__(self, design: OuterDesign, x: Array) -> None:
        self.design = design
        subject = design.subject
        self.memory: dict[bytes, Eliminated] = {}
        factors = [(chunk, chunk.factor(x)) for chunk in design.chunks]
        columns = np.vstack([by_row(c, f.whiten(c.columns(x))) for c, f in factors])
        self.logdet = np.concatenate([f.logdet() + 0 * c.subjects for c, f in factors])
        self.matrix = design.matrix
        if not all(isinstance(factor, Identity) for _, factor in factors):
            self.matrix = self._whitener(factors) @ design.matrix
        self.pair = design.pairs_of(self.matrix)
        self.row = np.repeat(np.arange(len(subject)), np.diff(self.matrix.indptr))

        q = design.chunks[0].q
        firsts = np.cumsum(design.sizes) - design.sizes
        lengths = np.add.reduceat(columns[:, :q] ** 2, firsts)
        #: An orthonormal basis of each subject's Z, (q, rows).
        self.basis = np.zeros((q, len(subject)))
        #: The whitened columns' coordinates in that basis, (q, k, N).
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
        self.gram = columns.T @ columns
        self.cross = self.matrix.T @ columns
        self.square = self.weighted_square(np.ones(len(firsts)))

    @cached_property
    def own_squares(self) -> Array:
        """Each subject's cross-products of the outer design outside the span of its Z.

        These are the entries of ``W'W − S'S`` at the design's ``links``.
        """
        assert self.design.links is not None
        (first, second, _) = self.design.links
        matrix = self.matrix
        shape = matrix.shape[0], len(self.design.owner)
        apart = sparse.csr_array((matrix.data, self.pair, matrix.indptr), shape)
        squares = np.ravel((apart.T @ apart).tocsr()[first, second])
        return squares - (self.spanned[:, first] * self.spanned[:, second]).sum(axis=0)

    def weighted_square(self, weights: Array) -> Array:
        """Return the subjects' weighted cross-products of the outer design outside Z.

        This is the sum of ``W'W − S'S`` times each subject's weight, as a flat block
        matrix.
        """
        design = self.design
        by_pair = weights[self.design.owner]
        if design.links is not None:
            terms = self.own_squares * by_pair[design.links[0]]
            return np.bincount(design.links[2], terms, design.pattern.size)
        rows = self.matrix.copy()
        rows.data *= weights[design.subject[self.row]]
        spanned = design.products(self.spanned, self.spanned * by_pair)
        return design.pattern.product(self.matrix, rows) - spanned

    def _whitener(self, factors: list[Any]) -> Any:
        """Return a sparse matrix with the subjects' whitening matrices on its diagonal.

        ``factors`` pairs each chunk with the factor of its errors' covariance.
        """
        parts = []
        start = 0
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
                column = row
                values = factor.whiten(1.0 * chunk.observed[:, None])[row, 0, subject]
            parts.append((values, place[row, subject], place[column, subject]))
            start += int(chunk.observed.sum())
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, places), (start, start))

    def against(self, rows: Array) -> Array:
        """Return each subject's whitened ``W'·rows``, by subject-effect pairs."""
        weights = self.matrix.data * rows[self.row]
        return np.bincount(self.pair, weights, len(self.design.owner))


class Eliminated:
    """The whitened data and outer design, with the subjects' effects integrated out.

    ``dispersion`` is the relative dispersion Γ of those effects.
    """

    def __init__(self, white: WhitenedDesign, dispersion: Array) -> None:
        self.white = white
        self.design = white.design
        q = len(dispersion)
        root = white.along[:, :q]
        inner = (
            np.einsum("acn,bcn->abn", dispersion @ root, root) + np.eye(q)[..., None]
        )
        lower = cholesky(inner)
        self.logdet = white.logdet + 2 * np.log(diagonal(lower)).sum(axis=0)
        self.along = solve_lower(lower, white.along)
        #: The matrix T of the module's docstring, (q, pairs).
        self.spanned = solve_lower(
            lower[..., self.design.owner], white.spanned[:, None]
        )[:, 0]
        self.dispersion = dispersion

    @cached_property
    def sums(self) -> tuple[Array, Array, Array]:
        """The cross-products ``F'PF``, ``W'PF`` and ``W'PW``, summed over subjects.

        ``F`` is ``[Z X y]``, ``W`` is the outer design, and ``P`` is the precision of
        the rows given the outer effects.
        """
        white = self.white
        design = self.design
        along = self.along.swapaxes(1, 2).reshape(-1, self.along.shape[1])
        return (
            white.gram + along.T @ along,
            white.cross + design.stacked(self.spanned).T @ along,
            white.square + design.products(self.spanned, self.spanned),
        )

    def residuals(self, coefficients: Array, effects: Array) -> tuple[Array, Array]:
        """Return the whitened residuals less the outer effects' part, in two pieces.

        The first lies outside the span of each subject's ``Z``, (rows,), and the second
        within it, (q, N).
        """
        white = self.white
        design = self.design
        within = white.within @ coefficients - white.matrix @ effects
        within += dot(
            white.basis, design.times(white.spanned, effects)[:, design.subject]
        )
        return within, coefficients @ self.along - design.times(self.spanned, effects)

    def carried(self) -> list[Any]:
        """Return how the subjects' predicted effects fall as the outer effects rise.

        Each of the q effects has a sparse matrix, (N, outer effects), of its rows of
        ``ΓZ'PW``.
        """
        z = self.along[:, : len(self.dispersion), self.design.owner]
        rows = self.dispersion @ np.einsum("aqm,am->qm", z, self.spanned)
        return [self.design.stacked(row[None]) for row in rows]


class NormalMarginal:
    """The normal model's ``log|V|`` and ``F'V⁻¹F``, with all effects integrated out."""

    def __init__(self, spec: Specification, panel: Panel, point: Point) -> None:
        self.given = eliminated(spec, panel, point)
        design = self.given.design
        (gram, cross, square) = self.given.sums
        bands = design.bands(spec.covariance.of_outer(point.covariance))
        self.factor = RidgeFactor(design.pattern, square, bands)
        self.half = self.factor.half_solve(banded(bands, cross.T, True).T)
        self.gram = gram - self.half.T @ self.half
        self.logdet = self.given.logdet.sum() + self.factor.logs.sum()


def marginal_forms(
    spec: Specification, panel: Panel, points: Point
) -> tuple[Array, Array]:
    """Return the normal model's ``log|V|`` and ``F'V⁻¹F`` at each point.

    ``V`` is the relative covariance of all the rows, and ``F`` is ``[Z X y]``. The
    points may have any batch axes, and both values are NaN where undefined.
    """
    shape = points.sigma.shape
    width = points.coefficients.shape[-1]
    logdet = np.full(shape, np.nan)
    gram = np.full((*shape, width, width), np.nan)
    for places in _alike(spec, points):
        try:
            marginal = NormalMarginal(spec, panel, points[places[0]])
        except np.linalg.LinAlgError:
            continue
        for place in places:
            logdet[place] = marginal.logdet
            gram[place] = marginal.gram
    return logdet, gram


def _alike(spec: Specification, points: Point) -> Iterator[list[tuple[int, ...]]]:
    """Yield the indices of each group of points that share a covariance ``V``.

    The groups come in an order that lets each reuse the work of the one before.
    """
    groups: dict[tuple[bytes, ...], list[tuple[int, ...]]] = {}
    for place in np.ndindex(points.sigma.shape):
        within, outer = np.split(points.covariance[place], [spec.covariance.n_within])
        key = within.tobytes(), points.dispersion[place].tobytes(), outer.tobytes()
        groups.setdefault(key, []).append(place)
    return (groups[key] for key in sorted(groups))
