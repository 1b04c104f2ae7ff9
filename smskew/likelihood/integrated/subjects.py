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
    """What an integral is to compute besides the density."""

    VALUE = auto()
    GRADIENT = auto()
    MOMENTS = auto()


_ABSENT = partial(np.zeros, 0)


@dataclass(frozen=True)
class Integral:
    """The whitened residuals' log density, (M,), and any gradients or moments."""

    value: Array
    #: The derivative in the residuals ``e``, (n, M).
    by_residual: Array = field(default_factory=_ABSENT)
    #: The derivative in the effects' relative dispersion Γ, (q, q, M).
    by_dispersion: Array = field(default_factory=_ABSENT)
    #: The derivative in the effects' skew loadings ``A``, (q, s, M).
    by_loadings: Array = field(default_factory=_ABSENT)
    #: The derivative in the errors' skew loading on each row, (M,).
    by_error: Array = field(default_factory=_ABSENT)
    #: The derivative in ν, (M,), if the tail has a ``weight_score``.
    by_tail: Array = field(default_factory=_ABSENT)
    #: The effects' mean given ``e``, (q, M).
    mean: Array = field(default_factory=_ABSENT)
    #: The effects' covariance given ``e``, (q, q, M).
    covariance: Array = field(default_factory=_ABSENT)
    #: The heavy part's ``E(u)`` given ``e``, (M,).
    weight: Array = field(default_factory=_ABSENT)
    #: The errors' ``E(1/u)`` given ``e``, (M,).
    inflation: Array = field(default_factory=_ABSENT)
    #: ``E(u)``, (n, M), where each row has a weight of its own.
    row_weights: Array = field(default_factory=_ABSENT)


@dataclass(frozen=True)
class Whitened:
    """The residuals, design and parameters that the likelihood's integrals need, with σ
    and any serial correlation divided out.

    The last axis runs over ``M`` pairs of a subject and a set of parameter values.
    Every subject is padded to ``n`` rows.
    """

    residual: Array  # (n, M), from the location of the uncentred variables
    z: Array  # (n, q, M)
    observed: Array  # (n, M)
    #: The errors' skew loadings are ``direction``, (n, M), times ``loading``, (M,).
    direction: Array
    loading: Array
    #: The root L of Γ, (q, q, M), turned so that the first of ``x`` is the most sharply
    #: cut off.
    root: Array
    truncation: Array  # G, (q, s, M)
    values: Array  # (t, M): the parameters of the tail that is not normal
    logdet: Array  # log|C|, (M,)

    @classmethod
    def of(
        cls, spec: Specification, chunk: Chunk, points: Point
    ) -> tuple[Whitened, Array]:
        """Return a batch of subjects' residuals and design with σ and any serial
        correlation divided out, at each of B sets of parameter values.

        The second value holds the decorrelated columns ``[Z X y]`` (random design,
        fixed design and response), (B or 1, n, k, N).
        """
        factor = chunk.factor(points.covariance)
        columns = chunk.columns(points.covariance)
        logdet = factor.logdet()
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
            """Broadcast an array over parameter sets and subjects, and merge those two
            axes into one last axis.
            """
            full = np.broadcast_to(array, (len(points), *shape, len(chunk.subjects)))
            count = len(points) * len(chunk.subjects)
            return np.moveaxis(full, 0, -2).reshape(*shape, count)

        n = len(chunk.observed)
        q = spec.q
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
        """Return the data of the selected subjects, each with its parameter values.

        ``which`` holds positions on the last axis, which may repeat.
        """
        return Whitened(**{k: v.take(which, axis=-1) for k, v in vars(self).items()})

    @property
    def loadings(self) -> Array:
        """The matrix ``A`` by which the s half-normal skewing variables enter the q
        random effects, (q, s, M).
        """
        return np.einsum("abm,bsm->asm", self.root, self.truncation)


def _standard_effects(dispersion: Array, loadings: Array) -> tuple[Array, Array]:
    """Factor the random effects' dispersion as Γ = LL', and their skewness ``loadings``
    as LG, so that integrals can run over standardised effects.

    Return L, (..., q, q), and G, (..., q, s). Γ may be singular.
    """
    usable = np.isfinite(dispersion).all(axis=(-2, -1), keepdims=True)
    dispersion, loadings = (np.where(usable, a, 0.0) for a in (dispersion, loadings))
    normal_root = semidefinite_factor(dispersion - loadings @ loadings.swapaxes(-1, -2))
    wide_root = np.concatenate([loadings, normal_root], axis=-1)
    left, lengths, right = np.linalg.svd(wide_root, full_matrices=False)
    root = left * lengths[..., None, :]
    truncation = right[..., : loadings.shape[-1]]
    if truncation.size:
        turn = np.linalg.svd(truncation)[0]
        root = root @ turn
        truncation = turn.swapaxes(-1, -2) @ truncation
    return np.where(usable, root, np.nan), truncation
