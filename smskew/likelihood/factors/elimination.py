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
    """Return the value cached in ``memory`` under ``key``, calling ``make`` if there is
    none.

    The last four are kept, as finite-difference points share most of their work.
    """
    name = key.tobytes()
    memory[name] = memory.pop(name) if name in memory else make()
    if len(memory) > 4:
        del memory[next(iter(memory))]
    return memory[name]


def eliminated(spec: Specification, panel: Panel, point: Point) -> Eliminated:
    """Return the decorrelated data with the subjects' own random effects integrated
    out, at the parameter values ``point``.

    Only the effects of grouping factors above or across the subject, such as sites, are
    then left to integrate over. Recent results are cached.
    """
    design = OuterDesign.of(spec, panel)
    x = point.covariance[: spec.covariance.n_within]
    memory = panel.memo.setdefault("whitened", {})
    dispersion = point.dispersion
    white = _remembered(memory, x, lambda: WhitenedDesign(design, x))
    return _remembered(white.memory, dispersion, lambda: Eliminated(white, dispersion))


class WhitenedDesign:
    """The data and the design of factors such as sites, decorrelated, and split into
    parts inside and outside the span of each subject's random-effects design Z.

    All of this depends on the errors' covariance alone, whose parameters are ``x``.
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
        """Each subject's cross-products of the decorrelated design W of factors such as
        sites, after projecting out its own random-effects design Z.

        There is one entry for every two effects that the subject meets, in the order of
        the design's ``links``.
        """
        assert self.design.links is not None
        (first, second, _) = self.design.links
        matrix = self.matrix
        shape = matrix.shape[0], len(self.design.owner)
        apart = sparse.csr_array((matrix.data, self.pair, matrix.indptr), shape)
        squares = np.ravel((apart.T @ apart).tocsr()[first, second])
        return squares - (self.spanned[:, first] * self.spanned[:, second]).sum(axis=0)

    def weighted_square(self, weights: Array) -> Array:
        """Return the weighted sum over subjects of the cross-products of the design of
        factors such as sites, after projecting out each subject's own random design Z.

        ``weights`` has one value for each subject. The result is a flattened block-
        diagonal matrix, which is part of those effects' posterior precision.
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
        """Return the sparse block-diagonal matrix that decorrelates and standardises
        all the errors, with one block for each subject.

        ``factors`` pairs each batch of subjects with its errors' Cholesky factor.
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
        """Return ``W'·rows`` within each subject, where W is the decorrelated design of
        factors such as sites, and ``rows`` has a value for each observation.

        The result has a value for each (subject, effect) pair that occurs in the data.
        """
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
        """The generalised least squares cross-products ``F'PF``, ``W'PF`` and ``W'PW``,
        summed over subjects.

        ``F`` is ``[Z X y]`` (the subjects' random design, fixed design and response),
        ``W`` is the design of factors such as sites, and ``P`` is the precision of the
        responses given those factors' effects.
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
        """Return the decorrelated residuals, after subtracting the fixed effects and
        the given ``effects`` of factors such as sites, in two orthogonal pieces.

        The first lies outside the span of each subject's random-effects design Z,
        (rows,), and the second within it, (q, N). A subject's squares of both sum to
        its squared Mahalanobis distance. ``coefficients`` multiply the columns ``[Z X
        y]``.
        """
        white = self.white
        design = self.design
        within = white.within @ coefficients - white.matrix @ effects
        within += dot(
            white.basis, design.times(white.spanned, effects)[:, design.subject]
        )
        return within, coefficients @ self.along - design.times(self.spanned, effects)

    def carried(self) -> list[Any]:
        """Return minus the derivatives of the subjects' predicted random effects
        (BLUPs) in the effects of factors such as sites, to carry over their
        uncertainty.

        Each of a subject's q effects has a sparse matrix, (subjects, factors' effects),
        of its rows of ``ΓZ'PW``.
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
    """Return ``log|V|`` and ``F'V⁻¹F``, which give the normal log-likelihood with
    factors such as sites, at each set of parameter values.

    ``V`` is the covariance of all the responses over σ², and ``F`` is ``[Z X y]`` (the
    subjects' random design, fixed design and response). ``points`` may have any batch
    axes, and both values are NaN where undefined.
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
    """Group the sets of parameter values that give the responses the same relative
    covariance matrix, so that it is factored once, and yield each group's indices.

    The groups come in an order that lets each reuse the work of the one before.
    """
    groups: dict[tuple[bytes, ...], list[tuple[int, ...]]] = {}
    for place in np.ndindex(points.sigma.shape):
        within, outer = np.split(points.covariance[place], [spec.covariance.n_within])
        key = within.tobytes(), points.dispersion[place].tobytes(), outer.tobytes()
        groups.setdefault(key, []).append(place)
    return (groups[key] for key in sorted(groups))
