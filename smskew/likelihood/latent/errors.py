"""The rows given the effects.

Whitened and over σ, a subject's uncentred errors are ``r = gt + N(0, (I − gg')/u)``.
There is one skewing variable ``t`` with the loadings ``g``, or one for each row, and it
is half-normal with variance ``1/u``. Where each row has a weight of its own, ``t``
holds those instead, and ``u`` is one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.families import unpack
from smskew.families.normal import log_normal_kernel
from smskew.likelihood.latent.effects import (
    EffectsLaw,
    Grams,
    Marginal,
    Skewing,
)
from smskew.numerics.arrays import Array, Indices, apply, dot, gram, transposed
from smskew.numerics.draws import positive_normal
from smskew.numerics.special import LOG_2, LOG_2PI
from smskew.parameters import Point, Specification


@dataclass(frozen=True)
class ErrorsLaw:
    """The parameters of the errors."""

    sigma: Array  # (..., 1)
    ratio: Array  # Δ/σ, (..., 1)
    centring: Array  # the multiple of the loadings that is taken off, (..., 1)
    tail: Array  # (..., t), its own or the effects'
    error_cov: Array  # (..., r)

    @classmethod
    def of(cls, spec: Specification, point: Point) -> ErrorsLaw:
        sigma, ratio = point.sigma[..., None], point.error_skew[..., None]
        tail = point.tail if spec.shared else point.error_tail
        return cls(sigma, ratio, spec.error_centring(point), tail, point.error_cov)


def fixed_effects(spec: Specification, point: Point) -> Array:
    """The scaled β."""
    return -point.coefficients[..., spec.q : -1] * point.sigma[..., None]


class _Piece:
    """One chunk."""

    def __init__(self, spec: Specification, chunk: Chunk, law: ErrorsLaw) -> None:
        self.spec, self.law, factor = spec, law, chunk.factor(law.error_cov)
        self.observed, self.n = chunk.observed, chunk.sizes + 0 * chunk.subjects
        self.columns = factor.whiten(chunk.columns)
        self.logdet = 2 * self.n * np.log(law.sigma) + factor.logdet()
        if spec.error_skew.size:
            self.loadings = spec.error_skew.loadings(law.ratio, chunk, law.error_cov)
            self.slack = np.maximum(1 - self.along(self.loadings), 1e-15)

    def along(self, rows: Array) -> Array:
        """``g'r`` for each skewing variable, (..., n or 1, N)."""
        return self.spec.error_skew.by_variable(self.loadings * rows, -2)

    def errors(self, fixed: Array, effects: Array) -> Array:
        """``r``, (..., n, N)."""
        q, law, columns = self.spec.q, self.law, self.columns
        mean = (fixed[..., None, None, :] @ columns[..., q:-1, :])[..., 0, :]
        rows = columns[..., -1, :] - mean - apply(columns[..., :q, :], effects)
        rows = rows / law.sigma[..., None]
        skewed = self.spec.error_skew.size
        return rows + law.centring[..., None] * self.loadings if skewed else rows

    def normal_columns(self, t: Array) -> Array:
        """``[Z X y]`` whose errors are standard normal given ``t`` and ``u = 1``."""
        columns = self.columns / self.law.sigma[..., None, None]
        if self.spec.own_tail.by_row:
            return columns * np.sqrt(t)[..., None, :]
        if not self.spec.error_skew.size:
            return columns
        columns[..., -1, :] += self.loadings * (self.law.centring[..., None] - t)
        return self.without_skewing(columns)

    def without_skewing(self, columns: Array) -> Array:
        """``(I − gg')^(−½)`` times columns, (..., n, k, N)."""
        root = np.sqrt(self.slack)[..., None, :]
        if self.spec.error_skew.by_row:
            return columns / root
        loadings = self.loadings[..., None, :]
        along = (loadings * columns).sum(axis=-3, keepdims=True)
        return columns + loadings * along / (root * (1 + root))


class ErrorRows:
    """A panel under one law of the errors, or a batch of them."""

    def __init__(self, spec: Specification, panel: Panel, law: ErrorsLaw) -> None:
        self.spec, self.law = spec, law
        self.pieces = [_Piece(spec, chunk, law) for chunk in panel.chunks]
        self.n = np.concatenate([piece.n for piece in self.pieces])
        self.values = unpack(law.tail[..., None, :])

    def _each(self, values: Array) -> Iterator[tuple[_Piece, Array]]:
        """Each chunk with its part of the last axis, unless that broadcasts."""
        start = 0
        for piece in self.pieces:
            stop = start + len(piece.n)
            yield piece, values if values.shape[-1] == 1 else values[..., start:stop]
            start = stop

    @property
    def logdet(self) -> Array:
        """``log|σ²C|``, (..., N)."""
        return _joined([piece.logdet for piece in self.pieces])

    def flat(self) -> tuple[Indices, Array]:
        """Each observed row's subject, in order, and the columns, (k, rows)."""
        parts = [p.columns.transpose(1, 2, 0)[:, p.observed.T] for p in self.pieces]
        return np.repeat(range(len(self.n)), self.n), _joined(parts)

    def errors(self, fixed: Array, effects: Array) -> list[Array]:
        """Each chunk's ``r``."""
        return [piece.errors(fixed, own) for piece, own in self._each(effects)]

    def forms(self, errors: list[Array]) -> tuple[Array, Array | None]:
        """The tail's ``m``, and its ``a`` if there is one skewing variable."""
        m = _joined([dot(rows, rows) for rows in errors])
        if not self.spec.error_skew.by_subject:
            return m, None
        return m, _joined([a[..., 0, :] for a in self._arguments(errors)])

    def _arguments(self, errors: list[Array]) -> list[Array]:
        pairs = zip(self.pieces, errors, strict=True)
        return [piece.along(rows) / np.sqrt(piece.slack) for piece, rows in pairs]

    def log_density(
        self, fixed: Array, effects: Array, weight: Array | None = None
    ) -> Array:
        """Each subject's, (..., N), in scaled units, given any ``weight``."""
        errors = self.errors(fixed, effects)
        m, a = self.forms(errors)
        if self.spec.own_tail.by_row:
            tail, values = self.spec.own_tail, [v[..., None] for v in self.values]
            pairs = zip(self.pieces, errors, strict=True)
            each = (
                tail.log_kernel(np.ones(1), r * r, None, values) * p.observed
                for p, r in pairs
            )
            kernel = _joined([part.sum(axis=-2) for part in each])
        elif weight is None:
            kernel = self.spec.error_tail.log_kernel(self.n, m, a, self.values)
        else:
            kernel = log_normal_kernel(
                weight * m, None if a is None else np.sqrt(weight) * a
            )
            kernel += self.n * np.log(weight) / 2
        if self.spec.error_skew.by_row:
            logs = [LOG_2 + special.log_ndtr(a) for a in self._arguments(errors)]
            kernel += _joined([part.sum(axis=-2) for part in logs])
        return kernel - (self.logdet + self.n * LOG_2PI) / 2

    def draw_latents(
        self, rng: np.random.Generator, errors: list[Array], weight: Array
    ) -> list[Array]:
        """Each chunk's ``t``, (..., n or 1, N); empty if there is none."""
        if self.spec.own_tail.by_row:
            draw, values = (
                self.spec.own_tail.sample_symmetric,
                [v[..., None] for v in self.values],
            )
            return [draw(rng, np.ones(1), rows * rows, values) for rows in errors]
        if not self.spec.error_skew.size:
            return [np.zeros(0)] * len(self.pieces)
        roots = self._each(np.sqrt(weight)[..., None, :])
        return [
            positive_normal(rng, root * a) * np.sqrt(piece.slack) / root
            for (piece, root), a in zip(roots, self._arguments(errors), strict=True)
        ]

    def forms_given(self, errors: list[Array], t: list[Array]) -> tuple[Array, Array]:
        """A log determinant and an ``m`` for the rows and any one ``t`` together."""
        if not self.spec.error_skew.size:
            return self.logdet, self.forms(errors)[0]
        gaps, slacks = [], []
        for piece, rows, own in zip(self.pieces, errors, t, strict=True):
            gaps.append(((own - piece.along(rows)) ** 2 / piece.slack)[..., 0, :])
            slacks.append(np.log(piece.slack[..., 0, :]) + 0 * piece.n)
        return self.logdet + _joined(slacks), self.forms(errors)[0] + _joined(gaps)

    def normal_logdet(self) -> Array:
        """The log determinant of the rows given ``t``, over all subjects, (...,)."""
        total = self.logdet.sum(axis=-1)
        for piece in self.pieces if self.spec.error_skew.size else []:
            total = total + np.log(piece.slack).sum(axis=(-2, -1))
        return total

    def grams(self, t: list[Array], weight: Array) -> Grams:
        """Of the rows, which are normal given their skewing variables and weights."""
        cross, total = [], np.zeros(())
        for (piece, root), own in zip(self._each(np.sqrt(weight)), t, strict=True):
            columns = piece.normal_columns(own) * root[..., None, None, :]
            cross.append(gram(columns[..., : self.spec.q, :], columns))
            total = total + (columns @ transposed(columns)).sum(axis=-3)
        return Grams(_joined(cross), total)

    def skewing_given(
        self, fixed: Array, law: EffectsLaw, t: Array, weights: tuple[Array, Array]
    ) -> tuple[Array, Skewing]:
        """For errors with one skewing variable, with the effects' ``ξ`` integrated out.

        Given the effects' ``t`` and both weights: the rows' log density where the
        errors' skewing variable is zero, (..., N), and what they say about that
        variable.
        """
        q, known, products = self.spec.q, law.shift[..., None] + law.loadings @ t, []
        for piece, own in self._each(known):
            z = piece.normal_columns(np.zeros(1))[..., :q, :]
            others = np.stack(
                np.broadcast_arrays(piece.errors(fixed, own), piece.loadings), -2
            )
            z, others = (
                np.broadcast_to(a, (*others.shape[:-2], *a.shape[-2:]))
                for a in (z, others)
            )
            columns = np.concatenate([z, piece.without_skewing(others)], axis=-2)
            products.append(gram(columns, columns))
        whole = _joined(products) * weights[1]
        marginal = Marginal(Grams(whole[..., :q, :, :], whole), law, weights[0])
        rest = whole[..., q:, q:, :] - marginal.explained(slice(q, None))
        density = -(rest[..., 0, 0, :] + marginal.logdet) / 2
        return density, Skewing(rest[..., 1:, 0, :], rest[..., 1:, 1:, :])

    def squares(self, t: list[Array], coefficients: Array) -> Array:
        """Each subject's sum of squares of those normal rows, at weight one."""
        pairs = zip(self.pieces, t, strict=True)
        rows = (
            coefficients[..., None, None, :] @ p.normal_columns(own) for p, own in pairs
        )
        return _joined([(part**2).sum(axis=(-3, -2)) for part in rows])


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
