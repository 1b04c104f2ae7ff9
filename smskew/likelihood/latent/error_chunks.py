"""One batch of subjects' rows given their effects, for each kind of errors.

Whitened and over σ, a subject's uncentred errors are ``r = gt + N(0, (I − gg')/u)``.
There is one skewing variable ``t`` with the loadings ``g``, or one for each row, and it
is half-normal with variance ``1/u``. Where each row has a weight of its own, ``t``
holds those instead, and ``u`` is one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from smskew.data.chunk import Chunk
from smskew.families import Tail, unpack
from smskew.families.normal import NormalTail, log_normal_kernel
from smskew.numerics.arrays import Array, apply, dot
from smskew.numerics.draws import positive_normal
from smskew.numerics.special import LOG_2
from smskew.parameters import Point, Specification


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
        """Extract the errors' distribution from a set (or sets) of parameters."""
        sigma = point.sigma[..., None]
        ratio = point.error_skew[..., None]
        tail = spec.of_errors(point.tail, point.error_tail)
        return cls(sigma, ratio, spec.error_centring(point), tail, point.covariance)


class SymmetricChunk:
    """A batch of subjects' data, with symmetric errors and a mixing weight each."""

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
        """The distribution of the mixing weight that a subject's errors share."""
        return self.spec.error_tail

    def errors(self, fixed: Array, effects: Array) -> Array:
        """Return the residuals ``(y − Xβ − Zb)/σ``, decorrelated, (..., n, N), for the
        fixed effects β and each subject's random effects ``b``.
        """
        q = self.spec.q
        columns = self.columns
        mean = (fixed[..., None, None, :] @ columns[..., q:-1, :])[..., 0, :]
        rows = columns[..., -1, :] - mean - apply(columns[..., :q, :], effects)
        return rows / self.law.sigma[..., None]

    def normal_columns(self, t: Array) -> Array:
        """Return the decorrelated data ``[Z X y]`` over σ, whose errors are standard
        normal at a mixing weight of one. The latent variables ``t`` are unused here.
        """
        return self.columns / self.law.sigma[..., None, None]

    def skew_argument(self, errors: Array) -> Array | None:
        """Return None, since symmetric errors have no skewing factor Φ in their
        density.
        """
        return None

    def log_kernel(self, errors: Array, weight: Array | None) -> Array:
        """Return the log density of each subject's standardised ``errors``, (..., N),
        without the determinant and 2π terms.

        ``weight`` is the subject's latent mixing weight, or None to integrate it out.
        """
        m = dot(errors, errors)
        a = self.skew_argument(errors)
        if weight is None:
            return self.spec.error_tail.log_kernel(self.n, m, a, self.values)
        a = None if a is None else np.sqrt(weight) * a
        return log_normal_kernel(weight * m, a) + self.n * np.log(weight) / 2

    def draw(self, rng: np.random.Generator, errors: Array, weight: Array) -> Array:
        """Return an empty array: these errors have no latent skewing variables or per-
        row mixing weights to draw.
        """
        return np.zeros(0)

    def normal_logdet(self) -> Array:
        """Return the log determinant of each subject's error dispersion matrix."""
        return self.logdet

    def squared_distance(self, errors: Array, t: Array) -> Array:
        """Return the squared Mahalanobis distance of each subject's standardised
        ``errors``, (..., N). Symmetric errors ignore the skewing variable ``t``.
        """
        return dot(errors, errors)

    def skewing_log_prior(self, t: Array, weight: Array) -> Array:
        """Return a log prior of zero for each subject, since symmetric errors have no
        half-normal skewing variable ``t``.
        """
        return np.zeros(len(self.n))


class RowWeightedChunk(SymmetricChunk):
    """A batch of subjects' data, where each error has its own latent mixing weight."""

    settling_sweeps = 50
    subject_tail = NormalTail()

    def normal_columns(self, t: Array) -> Array:
        """Return the data ``[Z X y]`` over σ, with each row times the root of its
        latent mixing weight in ``t``, so that the errors are standard normal.
        """
        return super().normal_columns(t) * np.sqrt(t)[..., None, :]

    def log_kernel(self, errors: Array, weight: Array | None) -> Array:
        """Return the log density of each subject's independent heavy-tailed
        standardised ``errors``, without the determinant and 2π terms. ``weight`` is
        unused.
        """
        values = [value[..., None] for value in self.values]
        by_row = self.spec.own_tail.log_kernel(np.ones(1), errors**2, None, values)
        return (by_row * self.observed).sum(axis=-2)

    def draw(self, rng: np.random.Generator, errors: Array, weight: Array) -> Array:
        """Draw each row's latent mixing weight, given its standardised error."""
        values = [value[..., None] for value in self.values]
        return self.spec.own_tail.sample_symmetric(rng, np.ones(1), errors**2, values)


class SubjectSkewedChunk(SymmetricChunk):
    """A batch of subjects' data, whose errors have a skewing variable per subject."""

    #: More sweeps are needed, because skewing variables hold the effects back.
    settling_sweeps = 50

    def __init__(self, spec: Specification, chunk: Chunk, law: ErrorsLaw) -> None:
        super().__init__(spec, chunk, law)
        self.loadings = spec.error_skew.loadings(law.ratio, chunk, law.covariance)
        self.slack = np.maximum(1 - self.along(self.loadings), 1e-15)

    def along(self, rows: Array) -> Array:
        """Return the residuals ``rows`` times the errors' skewness loadings, summed
        over the rows that share a half-normal skewing variable.

        The result is (..., 1, subjects) if a subject's rows share one variable, and
        (..., rows, subjects) if each row has its own.
        """
        return self.spec.error_skew.by_variable(self.loadings * rows, -2)

    def errors(self, fixed: Array, effects: Array) -> Array:
        """Return the decorrelated residuals ``(y − Xβ − Zb)/σ``, (..., n, N), adding
        back any mean that was taken off to centre the skewed errors.
        """
        shift = self.law.centring[..., None] * self.loadings
        return super().errors(fixed, effects) + shift

    def normal_columns(self, t: Array) -> Array:
        """Return the data ``[Z X y]``, transformed to have standard normal errors given
        the half-normal skewing variables ``t`` and a mixing weight of one.
        """
        columns = super().normal_columns(t)
        columns[..., -1, :] += self.loadings * (self.law.centring[..., None] - t)
        return self.without_skewing(columns)

    def without_skewing(self, columns: Array) -> Array:
        """Whiten data columns, (..., n, k, N), for the errors' normal component alone.

        They are multiplied by ``(I − gg')^(−½)``, where ``g`` holds the coefficients of
        the half-normal skewing variable.
        """
        root = np.sqrt(self.slack)[..., None, :]
        loadings = self.loadings[..., None, :]
        along = (loadings * columns).sum(axis=-3, keepdims=True)
        return columns + loadings * along / (root * (1 + root))

    def _arguments(self, errors: Array) -> Array:
        """Return the argument of each skewing factor Φ in the skew-normal density of
        the standardised ``errors``: one per subject or per row, (..., n or 1, N).
        """
        return self.along(errors) / np.sqrt(self.slack)

    def skew_argument(self, errors: Array) -> Array | None:
        """Return the argument of Φ in each subject's skew-normal error density."""
        return self._arguments(errors)[..., 0, :]

    def draw(self, rng: np.random.Generator, errors: Array, weight: Array) -> Array:
        """Draw the errors' half-normal skewing variables from their truncated normal
        posterior, given the standardised ``errors`` and each subject's mixing weight.
        """
        root = np.sqrt(weight)[..., None, :]
        standard = positive_normal(rng, root * self._arguments(errors))
        return standard * np.sqrt(self.slack) / root

    def normal_logdet(self) -> Array:
        """Return the log determinant of the dispersion of each subject's errors,
        conditional on their half-normal skewing variables.
        """
        return self.logdet + np.log(self.slack).sum(axis=-2)

    def squared_distance(self, errors: Array, t: Array) -> Array:
        """Return the joint squared Mahalanobis distance of each subject's standardised
        ``errors`` and half-normal skewing variable ``t``, (..., N).
        """
        gap = (t - self.along(errors)) ** 2 / self.slack
        return dot(errors, errors) + gap[..., 0, :]

    def skewing_log_prior(self, t: Array, weight: Array) -> Array:
        """Return the half-normal log prior, up to a constant, of each subject's skewing
        variable ``t``, whose precision is the latent mixing ``weight``.
        """
        return (np.log(weight) - weight * t[..., 0, :] ** 2) / 2


class RowSkewedChunk(SubjectSkewedChunk):
    """A batch of subjects' data, where each error has its own skewing variable."""

    def without_skewing(self, columns: Array) -> Array:
        """Rescale each row of the data ``columns`` so that its error has unit variance
        given its own half-normal skewing variable.
        """
        return columns / np.sqrt(self.slack)[..., None, :]

    def skew_argument(self, errors: Array) -> None:
        """Return None: each row has its own skewing factor Φ, so there is no single
        argument of Φ for the subject.
        """
        return None

    def log_kernel(self, errors: Array, weight: Array | None) -> Array:
        """Return the log density of each subject's independent skew-normal standardised
        ``errors``, without the determinant and 2π terms.
        """
        by_row = LOG_2 + special.log_ndtr(self._arguments(errors))
        return super().log_kernel(errors, weight) + by_row.sum(axis=-2)
