"""The rows given the effects.

Whitened and over σ, a subject's uncentred errors are ``r = gt + N(0, (I − gg')/u)``.
There is one skewing variable ``t`` with the loadings ``g``, or one for each row, and it
is half-normal with variance ``1/u``. Where each row has a weight of its own, ``t``
holds those instead, and ``u`` is one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.families import Tail, unpack
from smskew.families.normal import NormalTail, log_normal_kernel
from smskew.likelihood.latent.effects import EffectsLaw, Grams, Marginal, Skewing
from smskew.numerics.arrays import Array, Indices, apply, dot, gram, transposed
from smskew.numerics.draws import positive_normal
from smskew.numerics.special import LOG_2, LOG_2PI
from smskew.parameters import Point, Specification
from smskew.parameters.error_skewness import RowSkewness, SubjectSkewness


@dataclass(frozen=True)
class ErrorsLaw:
    """The parameters of the errors' distribution, in scaled units."""

    sigma: Array  # (..., 1)
    ratio: Array  # Δ/σ, (..., 1)
    centring: Array  # the multiple of the loadings that is taken off, (..., 1)
    tail: Array  # (..., t), its own or the effects'
    covariance: Array  # (..., r)

    @classmethod
    def of(cls, spec: Specification, point: Point) -> ErrorsLaw:
        """Return the law of the errors at a point, or at a batch of points."""
        sigma = point.sigma[..., None]
        ratio = point.error_skew[..., None]
        tail = spec.of_errors(point.tail, point.error_tail)
        return cls(sigma, ratio, spec.error_centring(point), tail, point.covariance)


class _SymmetricChunk:
    """One chunk's rows, whose errors are symmetric and share one weight."""

    #: The sweeps after which a subject's latent variables have forgotten their start.
    settling_sweeps = 20

    def __init__(self, spec: Specification, chunk: Chunk, law: ErrorsLaw) -> None:
        self.spec = spec
        self.law = law
        factor = chunk.factor(law.covariance)
        self.observed = chunk.observed
        self.n = chunk.sizes + 0 * chunk.subjects
        self.columns = factor.whiten(chunk.columns(law.covariance))
        self.logdet = 2 * self.n * np.log(law.sigma) + factor.logdet()
        self.values = unpack(law.tail[..., None, :])

    @property
    def subject_tail(self) -> Tail:
        """The tail of the weight that all of a subject's rows share."""
        return self.spec.error_tail

    def errors(self, fixed: Array, effects: Array) -> Array:
        """Return the whitened, uncentred errors over σ, (..., n, N)."""
        q = self.spec.q
        columns = self.columns
        mean = (fixed[..., None, None, :] @ columns[..., q:-1, :])[..., 0, :]
        rows = columns[..., -1, :] - mean - apply(columns[..., :q, :], effects)
        return rows / self.law.sigma[..., None]

    def normal_columns(self, t: Array) -> Array:
        """Return ``[Z X y]``, transformed so that its errors are standard normal.

        That holds given the rows' latent variables ``t``, and a subject's weight of
        one.
        """
        return self.columns / self.law.sigma[..., None, None]

    def skew_argument(self, errors: Array) -> Array | None:
        """Return the argument of Φ in each subject's density, (..., N).

        It is None unless a subject's errors have exactly one skewing variable.
        """
        return None

    def log_kernel(self, errors: Array, weight: Array | None) -> Array:
        """Return each subject's log density without its normalising terms, (..., N).

        The subject's weight is integrated out if ``weight`` is None.
        """
        m = dot(errors, errors)
        a = self.skew_argument(errors)
        if weight is None:
            return self.spec.error_tail.log_kernel(self.n, m, a, self.values)
        a = None if a is None else np.sqrt(weight) * a
        return log_normal_kernel(weight * m, a) + self.n * np.log(weight) / 2

    def draw(self, rng: np.random.Generator, errors: Array, weight: Array) -> Array:
        """Draw the rows' skewing variables or weights, (..., n or 1, N).

        The result is empty if the rows have neither.
        """
        return np.zeros(0)

    def normal_logdet(self) -> Array:
        """Return each subject's log determinant given its skewing variables."""
        return self.logdet

    def squared_distance(self, errors: Array, t: Array) -> Array:
        """Return the squared Mahalanobis distance of each subject's errors, (..., N).

        It includes the subject's skewing variable ``t``, if there is one.
        """
        return dot(errors, errors)

    def skewing_log_prior(self, t: Array, weight: Array) -> Array:
        """Return the log prior of each subject's skewing variable, given its weight.

        It leaves out a constant, and is zero for symmetric errors.
        """
        return np.zeros(len(self.n))


class _RowWeightedChunk(_SymmetricChunk):
    """One chunk's rows, each of which has a weight of its own."""

    settling_sweeps = 50
    subject_tail = NormalTail()

    def normal_columns(self, t: Array) -> Array:
        return super().normal_columns(t) * np.sqrt(t)[..., None, :]

    def log_kernel(self, errors: Array, weight: Array | None) -> Array:
        values = [value[..., None] for value in self.values]
        by_row = self.spec.own_tail.log_kernel(np.ones(1), errors**2, None, values)
        return (by_row * self.observed).sum(axis=-2)

    def draw(self, rng: np.random.Generator, errors: Array, weight: Array) -> Array:
        values = [value[..., None] for value in self.values]
        return self.spec.own_tail.sample_symmetric(rng, np.ones(1), errors**2, values)


class _SubjectSkewedChunk(_SymmetricChunk):
    """One chunk's rows, with a skewing variable for each subject."""

    #: More sweeps are needed, because skewing variables hold the effects back.
    settling_sweeps = 50

    def __init__(self, spec: Specification, chunk: Chunk, law: ErrorsLaw) -> None:
        super().__init__(spec, chunk, law)
        self.loadings = spec.error_skew.loadings(law.ratio, chunk, law.covariance)
        self.slack = np.maximum(1 - self.along(self.loadings), 1e-15)

    def along(self, rows: Array) -> Array:
        """Return the loadings times the rows, summed for each skewing variable.

        This is ``g'r``, (..., n or 1, N).
        """
        return self.spec.error_skew.by_variable(self.loadings * rows, -2)

    def errors(self, fixed: Array, effects: Array) -> Array:
        shift = self.law.centring[..., None] * self.loadings
        return super().errors(fixed, effects) + shift

    def normal_columns(self, t: Array) -> Array:
        columns = super().normal_columns(t)
        columns[..., -1, :] += self.loadings * (self.law.centring[..., None] - t)
        return self.without_skewing(columns)

    def without_skewing(self, columns: Array) -> Array:
        """Whiten columns, (..., n, k, N), for errors whose skewing variables are given.

        They are multiplied by ``(I − gg')^(−½)``, where ``g`` holds the loadings.
        """
        root = np.sqrt(self.slack)[..., None, :]
        loadings = self.loadings[..., None, :]
        along = (loadings * columns).sum(axis=-3, keepdims=True)
        return columns + loadings * along / (root * (1 + root))

    def _arguments(self, errors: Array) -> Array:
        """Return the argument of Φ for each skewing variable, (..., n or 1, N)."""
        return self.along(errors) / np.sqrt(self.slack)

    def skew_argument(self, errors: Array) -> Array | None:
        return self._arguments(errors)[..., 0, :]

    def draw(self, rng: np.random.Generator, errors: Array, weight: Array) -> Array:
        root = np.sqrt(weight)[..., None, :]
        standard = positive_normal(rng, root * self._arguments(errors))
        return standard * np.sqrt(self.slack) / root

    def normal_logdet(self) -> Array:
        return self.logdet + np.log(self.slack).sum(axis=-2)

    def squared_distance(self, errors: Array, t: Array) -> Array:
        gap = (t - self.along(errors)) ** 2 / self.slack
        return dot(errors, errors) + gap[..., 0, :]

    def skewing_log_prior(self, t: Array, weight: Array) -> Array:
        return (np.log(weight) - weight * t[..., 0, :] ** 2) / 2


class _RowSkewedChunk(_SubjectSkewedChunk):
    """One chunk's rows, each of which has a skewing variable of its own."""

    def without_skewing(self, columns: Array) -> Array:
        return columns / np.sqrt(self.slack)[..., None, :]

    def skew_argument(self, errors: Array) -> None:
        return None

    def log_kernel(self, errors: Array, weight: Array | None) -> Array:
        by_row = LOG_2 + special.log_ndtr(self._arguments(errors))
        return super().log_kernel(errors, weight) + by_row.sum(axis=-2)


_BY_SKEWNESS: dict[type, Any] = {
    SubjectSkewness: _SubjectSkewedChunk,
    RowSkewness: _RowSkewedChunk,
}


class ErrorRows:
    """A panel's rows, whitened under one law of the errors or a batch of laws."""

    def __init__(self, spec: Specification, panel: Panel, law: ErrorsLaw) -> None:
        self.spec = spec
        self.law = law
        symmetric = _RowWeightedChunk if spec.own_tail.by_row else _SymmetricChunk
        kind = _BY_SKEWNESS.get(type(spec.error_skew), symmetric)
        self.pieces = [kind(spec, chunk, law) for chunk in panel.chunks]
        self.n = np.concatenate([piece.n for piece in self.pieces])
        self.values = self.pieces[0].values
        self.settling_sweeps = kind.settling_sweeps

    def _by_chunk(self, values: Array | None) -> Iterator[tuple[Any, Any]]:
        """Yield each chunk's rows with its subjects' part of ``values``.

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
        """Return each observed row's subject, and the whitened columns, (k, rows)."""
        parts = [p.columns.transpose(1, 2, 0)[:, p.observed.T] for p in self.pieces]
        return np.repeat(range(len(self.n)), self.n), _joined(parts)

    def errors(self, fixed: Array, effects: Array) -> list[Array]:
        """Return each chunk's whitened, uncentred errors over σ, (..., n, N)."""
        return [piece.errors(fixed, part) for piece, part in self._by_chunk(effects)]

    def forms(self, errors: list[Array]) -> tuple[Array, Array | None]:
        """Return each subject's squared Mahalanobis distance and skew argument.

        The skew argument is None unless a subject's errors have one skewing variable.
        """
        m = _joined([dot(rows, rows) for rows in errors])
        a = [p.skew_argument(r) for p, r in zip(self.pieces, errors, strict=True)]
        return m, None if a[0] is None else _joined(a)

    def log_density(
        self, fixed: Array, effects: Array, weight: Array | None = None
    ) -> Array:
        """Return the log density of each subject's rows given the effects, (..., N).

        It is in scaled units. The errors' weight is integrated out unless it is given.
        """
        pairs = zip(self._by_chunk(weight), self.errors(fixed, effects), strict=True)
        kernel = _joined([piece.log_kernel(errors, u) for (piece, u), errors in pairs])
        return kernel - (self.logdet + self.n * LOG_2PI) / 2

    def draw_weight(self, rng: np.random.Generator, errors: list[Array]) -> Array:
        """Draw the weight that each subject's rows share, given their errors alone."""
        tail = self.pieces[0].subject_tail
        return tail.sample_posterior(rng, self.n, *self.forms(errors), self.values)

    def skewing_log_prior(self, t: list[Array], weight: Array) -> Array:
        """Return the log prior of the errors' skewing variable, given each weight."""
        pairs = zip(self._by_chunk(weight), t, strict=True)
        return _joined([piece.skewing_log_prior(part, u) for (piece, u), part in pairs])

    def draw_latents(
        self, rng: np.random.Generator, errors: list[Array], weight: Array
    ) -> list[Array]:
        """Draw each chunk's skewing variables or row weights, (..., n or 1, N).

        The arrays are empty if the errors have neither.
        """
        pairs = zip(self._by_chunk(weight), errors, strict=True)
        return [piece.draw(rng, rows, u) for (piece, u), rows in pairs]

    def forms_given(self, errors: list[Array], t: list[Array]) -> tuple[Array, Array]:
        """Return each subject's log determinant and squared Mahalanobis distance.

        Both are for its errors and any one skewing variable ``t`` together.
        """
        triples = zip(self.pieces, errors, t, strict=True)
        m = _joined(
            [piece.squared_distance(rows, part) for piece, rows, part in triples]
        )
        return _joined([piece.normal_logdet() for piece in self.pieces]), m

    def normal_logdet(self) -> Array:
        """Return the log determinant of all rows given their skewing variables."""
        return np.asarray(sum(p.normal_logdet().sum(axis=-1) for p in self.pieces))

    def grams(self, t: list[Array], weight: Array) -> Grams:
        """Return the cross-products of the rows, made standard normal.

        The rows are normal given their latent variables ``t`` and each subject's
        weight.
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
        """Return the rows' log density as a function of the errors' skewing variable.

        Each subject's errors must have one such variable. The normal part of the
        effects is integrated out, given the effects' skewing variables ``t`` and the
        ``weights`` of the effects and of the errors.

        The first value is the log density where the errors' variable is zero, (..., N),
        and the second gives the terms that depend on that variable.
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
        """Return each subject's sum of squared standardised residuals, at weight one.

        ``coefficients`` multiply ``[Z X y]``, and ``t`` holds the rows' latent
        variables.
        """
        pairs = zip(self.pieces, t, strict=True)
        rows = (
            coefficients[..., None, None, :] @ p.normal_columns(latent)
            for p, latent in pairs
        )
        return _joined([(part**2).sum(axis=(-3, -2)) for part in rows])


def _joined(parts: list[Array]) -> Array:
    """Join the chunks' arrays along their last axis."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
