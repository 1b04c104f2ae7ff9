"""What the integrals over a subject's latent variables take and give.

With σ divided out and the serial correlation removed, the residual is

    e = Z·L·x/√u_b + ε/√u_e.

Here ``LL' = Γ``, and ``x`` is standard normal given that the skewing variables
``T ~ N(G'x, I − G'G)`` are positive, so that their loadings are ``A = LG``. The errors
``ε`` are skewed in the same way.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from typing import cast

import numpy as np

from smskew.numerics.arrays import Array, Indices, semidefinite_factor
from smskew.panel import Chunk
from smskew.parameters import Point, Specification
from smskew.parameters.errors import row_loading


class Want(Enum):
    """What to compute besides the density."""

    VALUE = auto()
    GRADIENT = auto()
    MOMENTS = auto()


_ABSENT = partial(np.zeros, 0)


@dataclass(frozen=True)
class Integral:
    """The log density of ``e``, (M,), and whatever else was wanted."""

    value: Array
    #: Derivatives in ``e``, (n, M); Γ, (q, q, M); ``A``, (q, s, M); and the errors'
    #: loading on each row, (M,).
    by_residual: Array = field(default_factory=_ABSENT)
    by_dispersion: Array = field(default_factory=_ABSENT)
    by_loadings: Array = field(default_factory=_ABSENT)
    by_error: Array = field(default_factory=_ABSENT)
    #: Given ``e``: the effects' mean, (q, M), and covariance, (q, q, M); the heavy
    #: part's ``E(u)``; and the errors' ``E(1/u)``.
    mean: Array = field(default_factory=_ABSENT)
    covariance: Array = field(default_factory=_ABSENT)
    weight: Array = field(default_factory=_ABSENT)
    inflation: Array = field(default_factory=_ABSENT)


@dataclass(frozen=True)
class Subjects:
    """``M`` pairs of a subject and a point, padded to ``n`` rows."""

    residual: Array  # (n, M), from the location of the uncentred variables
    z: Array  # (n, q, M)
    observed: Array  # (n, M)
    #: The errors' skew loadings are ``direction``, (n, M), times ``loading``, (M,).
    direction: Array
    loading: Array
    #: L, (q, q, M), turned so that the first of ``x`` is the most sharply cut off.
    root: Array
    walls: Array  # G, (q, s, M)
    values: Array  # (t, M): the parameters of the tail that is not normal
    logdet: Array  # log|C|, (M,)

    @classmethod
    def of(
        cls, spec: Specification, chunk: Chunk, points: Point
    ) -> tuple[Subjects, Array]:
        """For a batch of points, and the whitened columns, (B or 1, n, k, N)."""
        assert points.errors is not None
        columns, logdet = chunk.columns[None], np.zeros(1)
        if chunk.structure is not None:
            factor = chunk.factor(points.correlation)
            columns, logdet = factor.whiten(columns), factor.logdet()
        residual = (points.coefficients[:, None, None] @ columns)[:, :, 0]
        direction = error_direction(spec, chunk, points.correlation)
        loading = error_loading(spec, chunk, points.errors[:, :1])
        residual = residual + direction * (loading * error_shift(spec, points))[:, None]
        root, walls = _standard_effects(points.dispersion, spec.loadings(points.skew))
        values = np.concatenate([points.tail, points.errors[:, 1:]], axis=1)

        def flat(array: Array, *shape: int) -> Array:
            full = np.broadcast_to(array, (len(points), *shape, len(chunk.subjects)))
            return np.moveaxis(full, 0, -2).reshape(
                *shape, full.shape[0] * full.shape[-1]
            )

        n, q = len(chunk.columns), spec.q
        subjects = cls(
            flat(residual, n),
            flat(columns[:, :, :q], n, q),
            flat(chunk.observed, n),
            flat(direction, n),
            flat(loading),
            flat(root[..., None], q, q),
            flat(walls[..., None], q, spec.n_skewing),
            flat(values[..., None], values.shape[1]),
            flat(logdet),
        )
        return subjects, columns

    def take(self, which: Indices) -> Subjects:
        """Those at these positions, which may repeat."""
        return Subjects(**{k: v.take(which, axis=-1) for k, v in vars(self).items()})

    @property
    def loadings(self) -> Array:
        """``A``, (q, s, M)."""
        return np.einsum("abm,bsm->asm", self.root, self.walls)


def error_loading(spec: Specification, chunk: Chunk, ratio: Array) -> Array:
    """The loading of each subject's rows, (..., N or 1), from Δ/σ, (..., 1)."""
    return ratio if spec.skewed_rows else row_loading(ratio, chunk.sizes)


def error_shift(spec: Specification, points: Point) -> Array:
    """The multiple of their loadings that centring takes off the errors, (..., 1)."""
    zero = np.zeros((*points.coefficients.shape[:-1], 1))
    if not (spec.center and spec.skewed_errors):
        return zero
    values = spec.error_values(points.tail, points.errors)
    return zero + spec.error_tail.skew_mean(values)[..., None]


def error_direction(spec: Specification, chunk: Chunk, correlation: Array) -> Array:
    """``W·C^½·1``, (..., n, N): the whitened direction of the errors' skewness."""
    if chunk.structure is None or not spec.skewed_errors:
        return chunk.observed * 1.0
    if "patterns" not in chunk.memo:
        times = np.where(chunk.observed, chunk.times - chunk.times[0], -1.0)
        _, first, place = np.unique(
            times, axis=1, return_index=True, return_inverse=True
        )
        chunk.memo["patterns"] = chunk.take(first), place.ravel()
    distinct, place = cast("tuple[Chunk, Indices]", chunk.memo["patterns"])
    units = np.eye(len(chunk.times))[..., None] * distinct.observed
    inverse = np.moveaxis(distinct.factor(correlation).colour(units), -1, -3)
    # If W⁻¹ = USV', then C^½ = USU' and W·C^½ = VU'.
    left, _, right = np.linalg.svd(np.nan_to_num(inverse, posinf=0, neginf=0))
    turned = np.einsum("...pab,ap->...bp", left @ right, distinct.observed * 1.0)
    return turned[..., place] * chunk.observed


def _standard_effects(dispersion: Array, loadings: Array) -> tuple[Array, Array]:
    """``L`` and ``G``, however singular Γ is; (..., q, q) and (..., q, s)."""
    usable = np.isfinite(dispersion).all(axis=(-2, -1), keepdims=True)
    dispersion, loadings = (np.where(usable, a, 0.0) for a in (dispersion, loadings))
    rest = semidefinite_factor(dispersion - loadings @ loadings.swapaxes(-1, -2))
    whole = np.concatenate([loadings, rest], axis=-1)
    left, lengths, right = np.linalg.svd(whole, full_matrices=False)
    root, walls = left * lengths[..., None, :], right[..., : loadings.shape[-1]]
    if walls.size:
        turn = np.linalg.svd(walls)[0]
        root, walls = root @ turn, turn.swapaxes(-1, -2) @ walls
    return np.where(usable, root, np.nan), walls
