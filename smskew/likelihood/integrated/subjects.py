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

import numpy as np

from smskew.data.chunk import Chunk
from smskew.numerics.arrays import Array, Indices, semidefinite_factor
from smskew.parameters import Point, Specification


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
    #: That in ν, (M,), if the tail has a ``weight_score``.
    by_tail: Array = field(default_factory=_ABSENT)
    #: Given ``e``: the effects' mean, (q, M), and covariance, (q, q, M); the heavy
    #: part's ``E(u)``; and the errors' ``E(1/u)``.
    mean: Array = field(default_factory=_ABSENT)
    covariance: Array = field(default_factory=_ABSENT)
    weight: Array = field(default_factory=_ABSENT)
    inflation: Array = field(default_factory=_ABSENT)
    #: ``E(u)``, (n, M), where each row has a weight of its own.
    row_weights: Array = field(default_factory=_ABSENT)


@dataclass(frozen=True)
class Whitened:
    """``M`` pairs of a subject and a point, padded to ``n`` rows."""

    residual: Array  # (n, M), from the location of the uncentred variables
    z: Array  # (n, q, M)
    observed: Array  # (n, M)
    #: The errors' skew loadings are ``direction``, (n, M), times ``loading``, (M,).
    direction: Array
    loading: Array
    #: L, (q, q, M), turned so that the first of ``x`` is the most sharply cut off.
    root: Array
    truncation: Array  # G, (q, s, M)
    values: Array  # (t, M): the parameters of the tail that is not normal
    logdet: Array  # log|C|, (M,)

    @classmethod
    def of(
        cls, spec: Specification, chunk: Chunk, points: Point
    ) -> tuple[Whitened, Array]:
        """For a batch of points, and the whitened columns, (B or 1, n, k, N)."""
        factor = chunk.factor(points.covariance)
        columns, logdet = chunk.columns(points.covariance), factor.logdet()
        columns = factor.whiten(columns.reshape(-1, *columns.shape[-3:]))
        residual = (points.coefficients[:, None, None] @ columns)[:, :, 0]
        direction = spec.error_skew.direction(chunk, points.covariance)
        loading = spec.error_skew.loading(points.error_skew[:, None], chunk)
        residual = (
            residual + direction * (loading * spec.error_centring(points))[:, None]
        )
        root, truncation = _standard_effects(
            points.dispersion, spec.effects.loadings(points.skew)
        )
        values = points.tails

        def flat(array: Array, *shape: int) -> Array:
            full = np.broadcast_to(array, (len(points), *shape, len(chunk.subjects)))
            count = len(points) * len(chunk.subjects)
            return np.moveaxis(full, 0, -2).reshape(*shape, count)

        n, q = len(chunk.observed), spec.q
        subjects = cls(
            flat(residual, n),
            flat(columns[:, :, :q], n, q),
            flat(chunk.observed, n),
            flat(direction, n),
            flat(loading),
            flat(root[..., None], q, q),
            flat(truncation[..., None], q, spec.effects.n_skewing),
            flat(values[..., None], values.shape[1]),
            flat(logdet),
        )
        return subjects, columns

    def take(self, which: Indices) -> Whitened:
        """Those at these positions, which may repeat."""
        return Whitened(**{k: v.take(which, axis=-1) for k, v in vars(self).items()})

    @property
    def loadings(self) -> Array:
        """``A``, (q, s, M)."""
        return np.einsum("abm,bsm->asm", self.root, self.truncation)


def _standard_effects(dispersion: Array, loadings: Array) -> tuple[Array, Array]:
    """``L`` and ``G``, however singular Γ is; (..., q, q) and (..., q, s)."""
    usable = np.isfinite(dispersion).all(axis=(-2, -1), keepdims=True)
    dispersion, loadings = (np.where(usable, a, 0.0) for a in (dispersion, loadings))
    rest = semidefinite_factor(dispersion - loadings @ loadings.swapaxes(-1, -2))
    whole = np.concatenate([loadings, rest], axis=-1)
    left, lengths, right = np.linalg.svd(whole, full_matrices=False)
    root, truncation = left * lengths[..., None, :], right[..., : loadings.shape[-1]]
    if truncation.size:
        turn = np.linalg.svd(truncation)[0]
        root, truncation = root @ turn, turn.swapaxes(-1, -2) @ truncation
    return np.where(usable, root, np.nan), truncation
