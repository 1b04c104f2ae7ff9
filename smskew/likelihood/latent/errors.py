"""All the rows given the effects, in the notation of ``error_chunks``."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from smskew.data.panel import Panel
from smskew.likelihood.latent.effects import EffectsLaw, Grams, Marginal, Skewing
from smskew.likelihood.latent.error_chunks import (
    ErrorsLaw,
    RowSkewedChunk,
    RowWeightedChunk,
    SubjectSkewedChunk,
    SymmetricChunk,
)
from smskew.numerics.arrays import Array, Indices, dot, gram, transposed
from smskew.numerics.special import LOG_2PI
from smskew.parameters import Specification
from smskew.parameters.error_skewness import RowSkewness, SubjectSkewness

_BY_SKEWNESS: dict[type, Any] = {
    SubjectSkewness: SubjectSkewedChunk,
    RowSkewness: RowSkewedChunk,
}


class ErrorRows:
    """All subjects' data, decorrelated under one or more sets of error parameters."""

    def __init__(self, spec: Specification, panel: Panel, law: ErrorsLaw) -> None:
        self.spec = spec
        self.law = law
        symmetric = RowWeightedChunk if spec.own_tail.by_row else SymmetricChunk
        kind = _BY_SKEWNESS.get(type(spec.error_skew), symmetric)
        self.pieces = [kind(spec, chunk, law) for chunk in panel.chunks]
        self.n = np.concatenate([piece.n for piece in self.pieces])
        self.values = self.pieces[0].values
        self.settling_sweeps = kind.settling_sweeps

    def _by_chunk(self, values: Array | None) -> Iterator[tuple[Any, Any]]:
        """Yield each batch of subjects' data with those subjects' slice of ``values``.

        The subjects are on the last axis. None, or an axis of length one, is not split.
        """
        start = 0
        for piece in self.pieces:
            stop = start + len(piece.n)
            yield (
                piece,
                values
                if values is None or values.shape[-1] == 1
                else values[..., start:stop],
            )
            start = stop

    @property
    def logdet(self) -> Array:
        """The log determinant of each subject's error dispersion ``σ²C``, (..., N)."""
        return _joined([piece.logdet for piece in self.pieces])

    def flat(self) -> tuple[Indices, Array]:
        """Return the data in long format: each observation's subject index, and the
        decorrelated columns ``[Z X y]``, (k, observations).
        """
        parts = [p.columns.transpose(1, 2, 0)[:, p.observed.T] for p in self.pieces]
        return np.repeat(range(len(self.n)), self.n), _joined(parts)

    def errors(self, fixed: Array, effects: Array) -> list[Array]:
        """Return the decorrelated residuals ``(y − Xβ − Zb)/σ`` of each batch of
        subjects, (..., n, N), with any centring of skewed errors undone.
        """
        return [piece.errors(fixed, part) for piece, part in self._by_chunk(effects)]

    def forms(self, errors: list[Array]) -> tuple[Array, Array | None]:
        """Return the squared Mahalanobis distance of each subject's standardised
        ``errors``, and the argument of the skewing factor Φ in their density.

        The latter is None unless a subject's errors share one skewing variable.
        """
        m = _joined([dot(rows, rows) for rows in errors])
        a = [p.skew_argument(r) for p, r in zip(self.pieces, errors, strict=True)]
        return m, None if a[0] is None else _joined(a)

    def log_density(
        self, fixed: Array, effects: Array, weight: Array | None = None
    ) -> Array:
        """Return the log density of each subject's standardised responses, (..., N),
        given the fixed and random effects.

        The errors' latent mixing ``weight`` is integrated out unless it is given.
        """
        pairs = zip(self._by_chunk(weight), self.errors(fixed, effects), strict=True)
        kernel = _joined([piece.log_kernel(errors, u) for (piece, u), errors in pairs])
        return kernel - (self.logdet + self.n * LOG_2PI) / 2

    def draw_weight(self, rng: np.random.Generator, errors: list[Array]) -> Array:
        """Draw each subject's latent mixing weight, which makes its errors heavy-
        tailed, from its posterior given the standardised ``errors`` alone.
        """
        tail = self.pieces[0].subject_tail
        return tail.sample_posterior(rng, self.n, *self.forms(errors), self.values)

    def skewing_log_prior(self, t: list[Array], weight: Array) -> Array:
        """Return the log prior, up to a constant, of each subject's half-normal error
        skewing variable ``t`` given its mixing ``weight``; zero for symmetric errors.
        """
        pairs = zip(self._by_chunk(weight), t, strict=True)
        return _joined([piece.skewing_log_prior(part, u) for (piece, u), part in pairs])

    def draw_latents(
        self, rng: np.random.Generator, errors: list[Array], weight: Array
    ) -> list[Array]:
        """Draw the errors' half-normal skewing variables or per-row mixing weights,
        given the standardised ``errors`` and each subject's mixing ``weight``.

        Each batch of subjects gets an array, (..., n or 1, N), empty if it has neither.
        """
        pairs = zip(self._by_chunk(weight), errors, strict=True)
        return [piece.draw(rng, rows, u) for (piece, u), rows in pairs]

    def forms_given(self, errors: list[Array], t: list[Array]) -> tuple[Array, Array]:
        """Return the log determinant and squared Mahalanobis distance in the joint
        density of each subject's ``errors`` and any half-normal skewing variable ``t``.
        """
        triples = zip(self.pieces, errors, t, strict=True)
        m = _joined(
            [piece.squared_distance(rows, part) for piece, rows, part in triples]
        )
        return _joined([piece.normal_logdet() for piece in self.pieces]), m

    def normal_logdet(self) -> Array:
        """Return the log determinant of the errors' dispersion, conditional on any
        half-normal skewing variables, summed over all subjects.
        """
        return np.asarray(sum(p.normal_logdet().sum(axis=-1) for p in self.pieces))

    def grams(self, t: list[Array], weight: Array) -> Grams:
        """Return the cross-products of ``[Z X y]``, transformed to standard normal
        errors.

        That is given ``t``, the errors' half-normal skewing variables or per-row mixing
        weights, and each subject's mixing ``weight``.
        """
        cross = []
        total = np.zeros(())
        for (piece, root), part in zip(self._by_chunk(np.sqrt(weight)), t, strict=True):
            columns = piece.normal_columns(part) * root[..., None, None, :]
            cross.append(gram(columns[..., : self.spec.q, :], columns))
            total = total + (columns @ transposed(columns)).sum(axis=-3)
        return Grams(_joined(cross), total)

    def skewing_given(
        self, fixed: Array, law: EffectsLaw, t: Array, weights: tuple[Array, Array]
    ) -> tuple[Array, Skewing]:
        """Return each subject's log-likelihood as a quadratic in the one half-normal
        skewing variable that its errors share.

        The random effects' normal component is integrated out, given their skewing
        variables ``t`` and the mixing ``weights`` of the effects and of the errors. The
        first value is the constant term, (..., N), and the second holds the others.
        """
        q = self.spec.q
        known = law.shift[..., None] + law.loadings @ t
        products = []
        for piece, effects in self._by_chunk(known):
            z = piece.normal_columns(np.zeros(1))[..., :q, :]
            others = np.stack(
                np.broadcast_arrays(piece.errors(fixed, effects), piece.loadings), -2
            )
            z, others = (
                np.broadcast_to(a, (*others.shape[:-2], *a.shape[-2:]))
                for a in (z, others)
            )
            columns = np.concatenate([z, piece.without_skewing(others)], axis=-2)
            products.append(gram(columns, columns))
        weighted = _joined(products) * weights[1]
        marginal = Marginal(Grams(weighted[..., :q, :, :], weighted), law, weights[0])
        unexplained = weighted[..., q:, q:, :] - marginal.explained(slice(q, None))
        density = -(unexplained[..., 0, 0, :] + marginal.logdet) / 2
        return density, Skewing(unexplained[..., 1:, 0, :], unexplained[..., 1:, 1:, :])

    def squares(self, t: list[Array], coefficients: Array) -> Array:
        """Return each subject's sum of squared standardised residuals, given the
        errors' skewing variables or per-row weights ``t``, at a subject's mixing weight
        of one.

        ``coefficients`` multiply the data matrix ``[Z X y]`` to give the residuals.
        """
        pairs = zip(self.pieces, t, strict=True)
        rows = (
            coefficients[..., None, None, :] @ p.normal_columns(latent)
            for p, latent in pairs
        )
        return _joined([(part**2).sum(axis=(-3, -2)) for part in rows])


def _joined(parts: list[Array]) -> Array:
    """Concatenate arrays for successive batches of subjects along their last axis."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
