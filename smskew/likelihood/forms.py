"""Quadratic forms in ``P = V⁻¹``, by q×q algebra that never inverts ``D``.

With σ divided out, ``V = ZΓZ' + C``. Whiten the columns ``F = [Z X y]`` by ``C`` and
split them into ``Q·U``, their part in the span of ``Z``, and the rest ``W``. If ``R``
is the ``Z`` block of ``U`` and ``LL' = I + RΓR'``, then

    F'PF = W'W + T'T,    T = L⁻¹U,    log|V| = log|C| + log|LL'|.

Both terms are positive, so nothing cancels however large ``Γ`` is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from smskew.data.chunk import Chunk
from smskew.numerics.arrays import (
    Array,
    apply_transposed,
    by_one_matrix,
    cholesky,
    diagonal,
    dot,
    gram,
    identity,
    outer,
    solve_lower,
    transposed,
    upper_factor,
)
from smskew.parameters import Point, Specification

#: Balanced subjects are reduced by one matrix if they are this many, and this short.
_MANY_ALIKE, _FEW_ROWS = 16, 40


@dataclass(frozen=True)
class Reduced:
    """Whitened columns, split about the span of ``Z``."""

    along: Array  # U, (..., q, k, N)
    within: Array  # W without its zero Z block, (..., rows, k − q, N)
    logdet: Array | float  # log|C|
    #: Whether ``R`` is the same for every subject.
    is_balanced: bool = False


@dataclass(frozen=True)
class Forms:
    """What the likelihood and its derivatives need, with ``d = ZΔ/σ``.

    Every array has the same leading axes, or ones that broadcast to them.
    """

    logdet: Array  # log|V|, (..., N)
    mahalanobis: Array  # e'Pe, (..., N)
    along: Array  # T, (..., q, k, N)
    within: Array  # W, (..., rows, k − q, N)
    residual: Array  # F'Pe, (..., k, N)
    cross: Array  # Z'PF, (..., q, k, N)
    loading: Array | None  # F'Pd, (..., k, N)
    alignment: Array | None  # d'Pe, (..., N)
    overlap: Array | None  # d'Pd, (..., N)

    @property
    def q(self) -> int:
        return int(self.cross.shape[-3])

    @property
    def w(self) -> Array:
        """``Z'Pe``."""
        return self.residual[..., : self.q, :]

    @property
    def precision(self) -> Array:
        """``A = Z'PZ``."""
        return self.cross[..., : self.q, :]

    @property
    def skew_argument(self) -> Array | None:
        """``a = d'Pe/√(1 − d'Pd)``."""
        if self.alignment is None or self.overlap is None:
            return None
        return self.alignment / np.sqrt(1 - self.overlap)

    def centre(self) -> Forms:
        """From axes (B, S, ...), the first of the ``S`` points."""
        parts = vars(self).items()
        return replace(self, **{k: v[:, 0] for k, v in parts if v is not None})

    def weighted_gram(self, weights: Array | None = None) -> Array:
        """``Σ weight·F'PF`` over subjects, (..., k, k)."""
        total = _weighted_gram(self.along, weights)
        rest = slice(-self.within.shape[-2], None)
        total[..., rest, rest] += _weighted_gram(self.within, weights)
        return total


def _weighted_gram(rows: Array, weights: Array | None) -> Array:
    weighted = rows if weights is None else rows * weights[..., None, None, :]
    if rows.shape[-3] * rows.shape[-2] <= 4 * rows.shape[-1]:
        return (weighted @ rows.swapaxes(-1, -2)).sum(axis=-3)
    left, right = (
        a.swapaxes(-3, -2).reshape(*a.shape[:-3], a.shape[-2], -1)
        for a in (weighted, rows)
    )
    return left @ right.swapaxes(-1, -2)


def _split(columns: Array, q: int) -> tuple[Array, Array]:
    """Modified Gram-Schmidt, which stays accurate when ``Z`` lacks full rank."""
    along = np.zeros((*columns.shape[:-3], q, *columns.shape[-2:]))
    for j in range(q):
        z, rest = columns[..., 0, :], columns[..., 1:, :]
        along[..., j, j, :] = length = np.sqrt(dot(z, z))
        unit = z / np.maximum(length, 1e-100)[..., None, :]
        along[..., j, j + 1 :, :] = projection = apply_transposed(rest, unit)
        columns = outer(unit, projection)
        np.subtract(rest, columns, out=columns)
    return along, columns


def _reduced(chunk: Chunk, x: Array) -> Reduced:
    q, (n, count) = chunk.q, chunk.observed.shape
    if not (n <= _FEW_ROWS and count >= _MANY_ALIKE and chunk.is_balanced):
        factor = chunk.factor(x)
        parts = _split(factor.whiten(chunk.columns(x)), q)
        return Reduced(*parts, factor.logdet(), chunk.is_balanced)
    # Both steps are then one matrix, found by applying them to the identity.
    if "first" not in chunk.memo:
        chunk.memo["first"] = chunk.for_every_response()
    one, rest = _reduced(chunk.memo["first"], x), chunk.exog_and_response
    k = q + rest.shape[1]
    along = np.empty((*one.within.shape[:-3], q, k, count))
    along[..., :q, :] = one.along[..., :q, :]
    along[..., q:, :] = by_one_matrix(one.along[..., q:, 0], rest)
    return Reduced(along, by_one_matrix(one.within[..., 0], rest), one.logdet, True)


def reduce(chunk: Chunk, x: Array) -> Reduced:
    """Whiten and split a chunk, at coordinates (..., r). Done once if r is 0."""
    if chunk.covariance.n_within:
        return _reduced(chunk, x)
    if "reduced" not in chunk.memo:
        own = _reduced(chunk, np.zeros(0))
        if len(own.within) > 3 * own.within.shape[1]:  # Only W'W matters, so shorten W.
            triangles = upper_factor(np.moveaxis(own.within, -1, 0))
            within = np.ascontiguousarray(np.moveaxis(triangles, 0, -1))
            own = replace(own, within=within)
        chunk.memo["reduced"] = own
    own, batch = chunk.memo["reduced"], (None,) * (x.ndim - 1)
    return Reduced(own.along[batch], own.within[batch], own.logdet, own.is_balanced)


def _combine(columns: Array, coefficients: Array) -> Array:
    """(..., rows, k, N), (..., k) -> (..., rows, N)."""
    return (coefficients[..., None, None, :] @ columns)[..., 0, :]


def _lower(reduced: Reduced, dispersion: Array) -> tuple[Array, Array]:
    """``L`` and ``log|V|``."""
    q = dispersion.shape[-1]
    root = reduced.along[..., :q, : 1 if reduced.is_balanced else None]
    inner = np.einsum("...acn,...bcn->...abn", dispersion[..., None, :, :] @ root, root)
    inner += identity(q)[..., None]
    lower = cholesky(inner)
    return lower, reduced.logdet + 2 * np.log(diagonal(lower)).sum(axis=-2)


def solve(
    reduced: Reduced, coefficients: Array, dispersion: Array, skew: Array | None
) -> Forms:
    """The forms at a ``Point``'s coefficients, dispersion and skew."""
    q, (lower, logdet) = dispersion.shape[-1], _lower(reduced, dispersion)
    if reduced.is_balanced:
        inverse = solve_lower(lower, identity(q)[..., None])[..., 0]
        along = by_one_matrix(inverse, reduced.along)
        cross = by_one_matrix(transposed(along[..., :q, 0]), along)
    else:
        along = solve_lower(lower, reduced.along)
        cross = gram(along[..., :q, :], along)
    between = _combine(along, coefficients)
    within = _combine(reduced.within, coefficients[..., q:])
    residual = apply_transposed(along, between)
    residual[..., q:, :] += apply_transposed(reduced.within, within)
    loading = alignment = overlap = None
    if skew is not None:
        d = _combine(along[..., :q, :], skew)
        loading = apply_transposed(along, d)
        alignment, overlap = dot(d, between), dot(d, d)
    return Forms(
        logdet + np.zeros(along.shape[-1]),
        dot(between, between) + dot(within, within),
        along,
        reduced.within,
        residual,
        cross,
        loading,
        alignment,
        overlap,
    )


def forms_at(spec: Specification, chunk: Chunk, point: Point) -> Forms:
    """A chunk's quadratic forms, with the point's batch axes."""
    reduced, skew = (
        reduce(chunk, point.covariance),
        spec.effects.skew_or_none(point.skew),
    )
    return solve(reduced, point.coefficients, point.dispersion, skew)


def distances(
    spec: Specification, chunk: Chunk, point: Point
) -> tuple[Array, Array, Array | None]:
    """Only ``log|V|``, ``e'Pe`` and the skew argument, which take far less work."""
    q, reduced = spec.q, reduce(chunk, point.covariance)
    lower, logdet = _lower(reduced, point.dispersion)
    pair = np.zeros((*point.skew.shape[:-1], 1, 1 + spec.skewed, spec.q + spec.p + 1))
    pair[..., 0, 0, :], pair[..., 0, 1:, :q] = (
        point.coefficients,
        point.skew[..., None, :],
    )
    white = solve_lower(lower, pair @ reduced.along)
    between, within = (
        white[..., 0, :],
        _combine(reduced.within, point.coefficients[..., q:]),
    )
    m, d = dot(between, between) + dot(within, within), white[..., -1, :]
    return logdet, m, dot(d, between) / np.sqrt(1 - dot(d, d)) if spec.skewed else None


def whitened_regression(chunk: Chunk, point: Point) -> Array:
    """Return ``[X y]`` as rows whose cross-products are in ``P``, (p + 1, rows, N)."""
    reduced = reduce(chunk, point.covariance)
    lower = _lower(reduced, point.dispersion)[0]
    parts = solve_lower(lower, reduced.along[:, chunk.q :]), reduced.within
    rows = np.empty((parts[1].shape[1], sum(map(len, parts)), len(chunk.subjects)))
    return np.concatenate([part.swapaxes(0, 1) for part in parts], axis=1, out=rows)


def with_visits(spec: Specification, chunk: Chunk, point: Point) -> Forms:
    """The forms as if the visits' ``E`` were further columns of ``Z``.

    As ``V = ZΓZ' + EΣE'``, the derivatives in ``Σ`` then follow from those in ``Γ``.
    """
    q, x = spec.q, point.covariance
    factor, design = chunk.factor(x), spec.covariance.visit_design(chunk, x)
    count = design.shape[-2]
    own = chunk.columns(x)
    own = np.broadcast_to(own, design.shape[:-3] + own.shape[-3:])
    columns = np.concatenate([own[..., :q, :], design, own[..., q:, :]], axis=-2)
    reduced = Reduced(*_split(factor.whiten(columns), q), factor.logdet())
    coefficients = np.insert(point.coefficients, [q] * count, 0.0, axis=-1)
    skew = spec.effects.skew_or_none(point.skew)
    forms = solve(reduced, coefficients, point.dispersion, skew)
    cross = gram(forms.along[..., : q + count, :], forms.along)
    cross[..., q:, q:, :] += gram(forms.within[..., :count, :], forms.within)
    return replace(forms, cross=cross)


def complete_quadratic(
    forms: Forms, weight: Array, product: Array | None
) -> tuple[Array, Array]:
    """``G`` and ``l``, from ``u`` and ``uT/√(1 − d'Pd)`` or from their expectations.

    Given its weight and skewing variable, a subject's residual is ``d·T + N(0, Ψ/u)``,
    with ``Ψ⁻¹ = P + Pdd'P/(1 − d'Pd)``. The log-likelihood is then ``−c'Gc/2 + l'c`` in
    the coefficients ``c`` of ``[Z X y]``, plus the rows times ``log(1/σ)``.
    """
    gram = forms.weighted_gram(weight)
    if forms.loading is None or forms.overlap is None or product is None:
        return gram, np.zeros(len(gram))
    loading = forms.loading / np.sqrt(1 - forms.overlap)
    return gram + loading * weight @ loading.T, loading @ product
