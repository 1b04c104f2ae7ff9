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

#: Balanced subjects are all reduced by one matrix if there are at least this many.
_MANY_ALIKE = 16
#: The most rows that each subject may have for that one matrix to be used.
_FEW_ROWS = 40


@dataclass(frozen=True)
class Reduced:
    """A batch of subjects' columns ``[Z X y]``, whitened by the errors' covariance and
    split into their projection on Z and the remainder.
    """

    along: Array  # U, (..., q, k, N)
    within: Array  # W without its zero Z block, (..., rows, k − q, N)
    logdet: Array | float  # log|C|
    #: Whether ``R`` is the same for every subject.
    is_balanced: bool = False


@dataclass(frozen=True)
class Forms:
    """Each subject's quadratic forms in the inverse P of its dispersion matrix V.

    The likelihood and its derivatives need nothing else. Here ``e`` is the residual and
    ``d = ZΔ/σ`` is the rows' loading on the skewing variable. Every array has the same
    leading axes, or ones that broadcast to them.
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
        """The number of columns that are treated as random effects."""
        return int(self.cross.shape[-3])

    @property
    def w(self) -> Array:
        """The products Z'V⁻¹e of the random effects' design and the marginal residuals.

        V is a subject's marginal dispersion matrix. The shape is (..., q effects, N
        subjects).
        """
        return self.residual[..., : self.q, :]

    @property
    def precision(self) -> Array:
        """Each subject's information about its q random effects, Z'V⁻¹Z, (..., q, q,
        N).

        V is a subject's marginal dispersion matrix.
        """
        return self.cross[..., : self.q, :]

    @property
    def skew_argument(self) -> Array | None:
        """Each subject's argument ``a`` of the skew-normal density's factor ``2Φ(a)``.

        It is ``d'V⁻¹e/√(1 − d'V⁻¹d)``, (..., N), for residuals e, their dispersion
        matrix V and skewness vector ``d = ZΔ/σ``. It is None for symmetric effects.
        """
        if self.alignment is None or self.overlap is None:
            return None
        return self.alignment / np.sqrt(1 - self.overlap)

    def centre(self) -> Forms:
        """Return the quadratic forms at the unperturbed parameter values alone.

        The arrays' axes are (B parameter sets, S finite-difference points, ...), and
        the first of the S is the unperturbed one.
        """
        parts = vars(self).items()
        return replace(self, **{k: v[:, 0] for k, v in parts if v is not None})

    def weighted_gram(self, weights: Array | None = None) -> Array:
        """Return the subjects' weighted sum of F'V⁻¹F, for F = [Z X y], (..., k, k).

        V is a subject's marginal dispersion matrix, so these are the cross-products of
        generalised least squares.
        """
        total = _weighted_gram(self.along, weights)
        rest = slice(-self.within.shape[-2], None)
        total[..., rest, rest] += _weighted_gram(self.within, weights)
        return total


def _weighted_gram(rows: Array, weights: Array | None) -> Array:
    """Return the weighted sum over subjects of their columns' cross-products.

    ``rows`` is (..., rows, k, N), ``weights`` is (..., N) and the result (..., k, k).
    """
    weighted = rows if weights is None else rows * weights[..., None, None, :]
    if rows.shape[-3] * rows.shape[-2] <= 4 * rows.shape[-1]:
        return (weighted @ rows.swapaxes(-1, -2)).sum(axis=-3)
    left, right = (
        a.swapaxes(-3, -2).reshape(*a.shape[:-3], a.shape[-2], -1)
        for a in (weighted, rows)
    )
    return left @ right.swapaxes(-1, -2)


def _split(columns: Array, q: int) -> tuple[Array, Array]:
    """Split each subject's columns about the span of the first ``q``, which are Z.

    Return all the columns' coordinates in that span, (..., q, k, N), and what is left
    of the other columns, (..., rows, k − q, N). The method is modified Gram-Schmidt,
    which stays accurate when ``Z`` lacks full rank.
    """
    along = np.zeros((*columns.shape[:-3], q, *columns.shape[-2:]))
    for j in range(q):
        z = columns[..., 0, :]
        rest = columns[..., 1:, :]
        along[..., j, j, :] = length = np.sqrt(dot(z, z))
        unit = z / np.maximum(length, 1e-100)[..., None, :]
        along[..., j, j + 1 :, :] = projection = apply_transposed(rest, unit)
        columns = outer(unit, projection)
        np.subtract(rest, columns, out=columns)
    return along, columns


def _reduced(chunk: Chunk, x: Array) -> Reduced:
    """Whiten a batch of subjects' ``[Z X y]`` by the errors' covariance, and split the
    columns into their projection on Z and the remainder.

    ``x`` holds the covariance's unconstrained parameters. The result is not cached.
    """
    q = chunk.q
    (n, count) = chunk.observed.shape
    if not (n <= _FEW_ROWS and count >= _MANY_ALIKE and chunk.is_balanced):
        factor = chunk.factor(x)
        parts = _split(factor.whiten(chunk.columns(x)), q)
        return Reduced(*parts, factor.logdet(), chunk.is_balanced)
    # Both steps are then one matrix, found by applying them to the identity.
    if "first" not in chunk.memo:
        chunk.memo["first"] = chunk.for_every_response()
    one = _reduced(chunk.memo["first"], x)
    exog_and_response = chunk.exog_and_response
    k = q + exog_and_response.shape[1]
    along = np.empty((*one.within.shape[:-3], q, k, count))
    along[..., :q, :] = one.along[..., :q, :]
    along[..., q:, :] = by_one_matrix(one.along[..., q:, 0], exog_and_response)
    return Reduced(
        along, by_one_matrix(one.within[..., 0], exog_and_response), one.logdet, True
    )


def reduce(chunk: Chunk, x: Array) -> Reduced:
    """Whiten a batch of subjects' ``[Z X y]`` by the errors' covariance, and split the
    columns into their projection on Z and the remainder.

    The likelihood then needs only q×q algebra. ``x`` holds the covariance's
    unconstrained parameters, (..., r). If none acts within a subject, the result is
    cached.
    """
    if chunk.covariance.n_within:
        return _reduced(chunk, x)
    if "reduced" not in chunk.memo:
        reduced = _reduced(chunk, np.zeros(0))
        if (
            len(reduced.within) > 3 * reduced.within.shape[1]
        ):  # Only W'W matters, so shorten W.
            triangles = upper_factor(np.moveaxis(reduced.within, -1, 0))
            within = np.ascontiguousarray(np.moveaxis(triangles, 0, -1))
            reduced = replace(reduced, within=within)
        chunk.memo["reduced"] = reduced
    reduced = chunk.memo["reduced"]
    batch = (None,) * (x.ndim - 1)
    return Reduced(
        reduced.along[batch], reduced.within[batch], reduced.logdet, reduced.is_balanced
    )


def _combine(columns: Array, coefficients: Array) -> Array:
    """Return a linear combination of each subject's k columns, such as its residuals.

    ``columns`` is (..., rows, k, N), ``coefficients`` (..., k), the result (..., rows,
    N).
    """
    return (coefficients[..., None, None, :] @ columns)[..., 0, :]


def _lower(reduced: Reduced, dispersion: Array) -> tuple[Array, Array]:
    """Return each subject's Cholesky factor L of ``I + RΓR'``, and its ``log|V|``.

    Γ is the effects' ``dispersion`` over σ², and R is the triangle of the whitened Z.

    The marginal dispersion matrix V is inverted through this q×q factor.
    """
    q = dispersion.shape[-1]
    root = reduced.along[..., :q, : 1 if reduced.is_balanced else None]
    inner = np.einsum("...acn,...bcn->...abn", dispersion[..., None, :, :] @ root, root)
    inner += identity(q)[..., None]
    lower = cholesky(inner)
    return lower, reduced.logdet + 2 * np.log(diagonal(lower)).sum(axis=-2)


def solve(
    reduced: Reduced, coefficients: Array, dispersion: Array, skew: Array | None
) -> Forms:
    """Return each subject's ``log|V|`` and quadratic forms in V⁻¹, for the likelihood.

    V is a subject's marginal dispersion matrix. ``reduced`` holds its whitened ``[Z X
    y]``, which ``coefficients`` combine into residuals over σ. ``dispersion`` is the
    random effects' D/σ², and ``skew`` their skewness Δ/σ, or None if they are
    symmetric.
    """
    q = dispersion.shape[-1]
    (lower, logdet) = _lower(reduced, dispersion)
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
        alignment = dot(d, between)
        overlap = dot(d, d)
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
    """Return the quadratic forms in V⁻¹ from which a batch of subjects' likelihood and
    its derivatives are computed.

    V is a subject's marginal dispersion matrix at the parameter values ``point``, whose
    leading axes the results keep.
    """
    reduced = reduce(chunk, point.covariance)
    skew = spec.effects.skew_or_none(point.skew)
    return solve(reduced, point.coefficients, point.dispersion, skew)


def distances(
    spec: Specification, chunk: Chunk, point: Point
) -> tuple[Array, Array, Array | None]:
    """Return the three statistics on which each subject's density depends, (..., N).

    They are ``log|V|`` for its marginal dispersion matrix V, its squared Mahalanobis
    distance, and the argument of the skew-normal factor Φ, which is None for symmetric
    effects. They take far less work than all the quadratic forms do.
    """
    q = spec.q
    reduced = reduce(chunk, point.covariance)
    lower, logdet = _lower(reduced, point.dispersion)
    pair = np.zeros((*point.skew.shape[:-1], 1, 1 + spec.skewed, spec.q + spec.p + 1))
    pair[..., 0, 0, :] = point.coefficients
    pair[..., 0, 1:, :q] = point.skew[..., None, :]
    white = solve_lower(lower, pair @ reduced.along)
    between = white[..., 0, :]
    within = _combine(reduced.within, point.coefficients[..., q:])
    m = dot(between, between) + dot(within, within)
    d = white[..., -1, :]
    return logdet, m, dot(d, between) / np.sqrt(1 - dot(d, d)) if spec.skewed else None


def whitened_regression(chunk: Chunk, point: Point) -> Array:
    """Return ``[X y]`` whitened by each subject's marginal dispersion matrix V.

    The result is (p + 1, rows, N subjects). Least squares on it is generalised least
    squares on the data: its plain cross-products are those in V⁻¹.
    """
    reduced = reduce(chunk, point.covariance)
    lower = _lower(reduced, point.dispersion)[0]
    parts = solve_lower(lower, reduced.along[:, chunk.q :]), reduced.within
    rows = np.empty((parts[1].shape[1], sum(map(len, parts)), len(chunk.subjects)))
    return np.concatenate([part.swapaxes(0, 1) for part in parts], axis=1, out=rows)


def with_visits(spec: Specification, chunk: Chunk, point: Point) -> Forms:
    """Return a batch of subjects' quadratic forms in V⁻¹, treating the errors at each
    visit as further random effects.

    The marginal dispersion is ``V = ZΓZ' + EΣE'``, for the visits' design E and the
    errors' covariance Σ over the visits. With E appended to Z, the derivatives in Σ
    follow from the same formulas as those in the effects' dispersion Γ.
    """
    q = spec.q
    x = point.covariance
    factor = chunk.factor(x)
    design = spec.covariance.visit_design(chunk, x)
    count = design.shape[-2]
    usual = chunk.columns(x)
    usual = np.broadcast_to(usual, design.shape[:-3] + usual.shape[-3:])
    columns = np.concatenate([usual[..., :q, :], design, usual[..., q:, :]], axis=-2)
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
    """Return the matrix G and vector l of the complete-data log-likelihood, which is
    quadratic in the regression coefficients.

    ``weight`` is each subject's latent mixing weight u, and ``product`` is its ``uT/√(1
    − d'Pd)``, or they are the expectations of these. T is the half-normal skewing
    variable, ``d = ZΔ/σ``, and P the inverse of the marginal dispersion matrix.

    Given u and T, a subject's residual is ``d·T + N(0, Ψ/u)``, with ``Ψ⁻¹ = P +
    Pdd'P/(1 − d'Pd)``. The log-likelihood is then ``−c'Gc/2 + l'c`` in the coefficients
    ``c`` of ``[Z X y]``, plus the rows times ``log(1/σ)``.
    """
    gram = forms.weighted_gram(weight)
    if forms.loading is None or forms.overlap is None or product is None:
        return gram, np.zeros(len(gram))
    loading = forms.loading / np.sqrt(1 - forms.overlap)
    return gram + loading * weight @ loading.T, loading @ product
