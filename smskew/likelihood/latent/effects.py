"""The effects ``b = shift + At + ξ``, and normal rows with ``ξ`` integrated out.

Given the weight ``u``, the skewing variables ``t`` are half-normal with variance
``1/u``, and ``ξ ~ N(0, RR'/u)``. Both ``b`` itself and normal rows are quadratic in
``t``, so any one of them integrates to a Φ when the others are given.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from smskew.numerics.arrays import (
    Array,
    apply,
    apply_transposed,
    by_one_matrix,
    cholesky,
    diagonal,
    dot,
    gram,
    solve_lower,
    transposed,
)
from smskew.numerics.draws import positive_normal
from smskew.parameters import Point, Specification


@dataclass(frozen=True)
class Skewing:
    """The data's log-likelihood as a quadratic, ``linear·t − t'·gram·t/2``, in each
    subject's half-normal skewing variables ``t``.
    """

    linear: Array  # (..., s, N)
    gram: Array  # (..., s, s, N or 1)

    def given_others(
        self, t: Array, j: int, weight: Array | float
    ) -> tuple[Array, Array, Array]:
        """Return the truncated normal conditional posterior of each subject's ``j``-th
        half-normal skewing variable, given the others in ``t``.

        The three values are the log-likelihood at ``tⱼ = 0``, the precision of ``tⱼ``,
        and its mean over its standard deviation, before truncation to positive values.
        ``weight``, the subject's latent mixing weight, is the prior precision.
        """
        others = t * (np.arange(t.shape[-2]) != j)[:, None]
        pull = self.linear - apply(self.gram, others)
        precision = self.gram[..., j, j, :] + weight
        known = dot(others, self.linear + pull) / 2
        return known, precision, pull[..., j, :] / np.sqrt(precision)

    def integral(self, t: Array, j: int, weight: Array | float) -> Array:
        """Return each subject's log-likelihood with its ``j``-th half-normal skewing
        variable integrated out, and the others held at their values in ``t``.

        ``weight``, the subject's latent mixing weight, is that variable's prior
        precision. The result has the shape (..., N), and leaves out a constant.
        """
        known, precision, a = self.given_others(t, j, weight)
        return known + (a * a + np.log(weight / precision)) / 2 + special.log_ndtr(a)

    def draw(
        self, rng: np.random.Generator, t: Array, first: int, weight: Array | float
    ) -> Array:
        """Redraw each subject's half-normal skewing variables ``t`` by Gibbs steps,
        each from its truncated normal posterior given the others, and return them.

        The turn begins at variable ``first``, which is the one that was integrated out.
        ``weight``, the subject's latent mixing weight, is their prior precision.
        """
        t = t.copy()
        for j in (*range(first, t.shape[-2]), *range(first)):
            _, precision, a = self.given_others(t, j, weight)
            t[..., j, :] = positive_normal(rng, a) / np.sqrt(precision)
        return t


@dataclass(frozen=True)
class EffectsLaw:
    """The parameters of the random effects' distribution, in scaled units."""

    root: Array  # R, lower triangular, (..., q, q)
    loadings: Array  # A, (..., q, s)
    shift: Array  # (..., q)
    tail: Array  # (..., t)

    @classmethod
    def of(cls, spec: Specification, point: Point) -> EffectsLaw:
        """Extract the random effects' distribution from a set of model parameter
        values, or from a batch of such sets.
        """
        sigma = point.sigma[..., None]
        loadings = spec.effects.loadings(point.skew)
        normal_part = point.dispersion - loadings @ transposed(loadings)
        least = 1e-13 * (1 + np.trace(point.dispersion, axis1=-2, axis2=-1))
        values, vectors = np.linalg.eigh(normal_part)
        values = np.maximum(values, least[..., None])[..., None, :]
        root = np.linalg.cholesky(vectors * values @ transposed(vectors))
        shift = -point.coefficients[..., : spec.q] * sigma
        return cls(
            root * sigma[..., None], loadings * sigma[..., None], shift, point.tail
        )

    def forms(self, effects: Array) -> tuple[Array, Array, Array | None]:
        """Return the three quantities through which the density of each subject's
        random ``effects`` depends on them and on their dispersion.

        They are the log determinant of the dispersion ``D``, the squared Mahalanobis
        distance, and the argument of the skewing factor Φ, which is None for symmetric
        effects. There must be at most one half-normal skewing variable.
        """
        both = [self.loadings, effects - self.shift[..., None]]
        loadings, white = (np.linalg.solve(self.root, part) for part in both)
        logdet = 2 * np.log(np.diagonal(self.root, 0, -2, -1)).sum(axis=-1)[..., None]
        if not loadings.size:
            return logdet, dot(white, white), None
        precision = 1 + dot(loadings, loadings)
        a = dot(loadings, white) / np.sqrt(precision)
        return logdet + np.log(precision), np.maximum(dot(white, white) - a * a, 0), a

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Draw ``count`` normal or skew-normal random-effect vectors, (q, count), and
        the half-normal skewing variables behind them.

        The latent mixing weight is taken as one, so any heavy tail is left out.
        """
        q, s = self.loadings.shape
        skewing = np.abs(rng.standard_normal((s, count)))
        normal_part = self.root @ rng.standard_normal((q, count))
        return self.shift[:, None] + self.loadings @ skewing + normal_part, skewing


@dataclass(frozen=True)
class Grams:
    """Cross-products of ``F = [Z X y]``, whose errors are standard normal."""

    cross: Array  # Z'F for each subject, (..., q, k, N)
    total: Array  # F'F over all of them, (..., k, k)

    def at(self, fixed: Array) -> Grams:
        """Return these cross-products of ``[Z X y]`` reduced to those of ``[Z, y −
        Xβ]``, for the fixed effects β in ``fixed``.
        """
        q, k = self.cross.shape[-3:-1]
        combine = np.zeros((*fixed.shape[:-1], q + 1, k))
        combine[..., :q, :q] = np.eye(q)
        combine[..., q, -1] = 1
        combine[..., q, q:-1] = -fixed
        cross = combine[..., None, :, :] @ self.cross
        return Grams(cross, combine @ self.total @ transposed(combine))

    def about(self, fixed: Array) -> tuple[Array, Array]:
        """Return each subject's ``Z'(y − Xβ)``, (q, N), and ``Z'Z``, (q, q, N), at the
        fixed effects β in ``fixed``: the terms of its log-likelihood in its random
        effects.
        """
        q = len(self.cross)
        cross = self.cross
        return cross[:, -1] - fixed @ cross[:, q:-1], cross[:, :q]

    def pooled(self, membership: Array | None) -> Grams:
        """Return the design cross-products summed within clusters of subjects that
        share their random effects, as under a Dirichlet process.

        ``membership`` marks each subject's cluster, (N, clusters). None pools nothing.
        """
        return (
            self if membership is None else Grams(self.cross @ membership, self.total)
        )


class Marginal:
    """The likelihood of data with standard normal errors, after integrating out the
    normal (unskewed) component of the random effects.

    Each subject's responses then have the precision ``P = (I + ZRR'Z'/u)⁻¹``, where
    ``RR'`` is that component's dispersion and ``u`` the effects' latent mixing weight.
    """

    def __init__(self, grams: Grams, law: EffectsLaw, weight: Array) -> None:
        self.grams = grams
        self.law = law
        self.weight = weight
        self.q = q = law.root.shape[-1]
        self._spread = 1 / np.sqrt(weight)[..., None, None, :]
        turned = by_one_matrix(transposed(law.root), grams.cross) * self._spread
        inner = transposed(law.root)[..., None, :, :] @ turned[..., :q, :]
        self._lower = cholesky(inner * self._spread + np.eye(q)[..., None])
        self._explained = solve_lower(self._lower, turned)

    @property
    def logdet(self) -> Array:
        """The log determinant of the covariance of each subject's standardised
        responses, with the random effects' normal component integrated out, (..., N).
        """
        return 2 * np.log(diagonal(self._lower)).sum(axis=-2)

    def explained(self, columns: slice) -> Array:
        """Return the part of each subject's cross-products that its random effects
        explain, ``F'F − F'PF``, where ``P`` is the responses' marginal precision.

        Only the given ``columns`` of the data matrix ``F = [Z X y]`` are used.
        """
        return gram(self._explained[..., columns, :], self._explained[..., columns, :])

    @cached_property
    def cross(self) -> Array:
        """Each subject's cross-products ``Z'P[Z X y]``, (..., q, k, N), where ``P`` is
        its responses' precision with the random effects' normal component integrated
        out.
        """
        return self.grams.cross - gram(
            self._explained[..., : self.q, :], self._explained
        )

    @property
    def total(self) -> Array:
        """The generalised least squares cross-products ``F'PF`` of ``F = [Z X y]``,
        summed over subjects, (k, k), where ``P`` is the responses' marginal precision.

        There must be no batch axes.
        """
        return self.grams.total - (self._explained @ transposed(self._explained)).sum(0)

    def coefficients(self, fixed: Array | None = None) -> Array:
        """Return the vector by which to multiply the data matrix ``[Z X y]`` to get the
        residuals ``y − Xβ − Z·shift``, where ``shift`` is the random effects' location.

        ``fixed`` is β. Leave it out if ``y − Xβ`` has already replaced ``X`` and ``y``.
        """
        shift = self.law.shift
        fixed = shift[..., :0] if fixed is None else fixed
        return np.concatenate(
            [-shift, -fixed, np.ones((*shift.shape[:-1], 1))], axis=-1
        )

    def skewing(self, coefficients: Array) -> Skewing:
        """Return each subject's log-likelihood as a quadratic in its random effects'
        half-normal skewing variables, for drawing them or integrating them out.

        ``coefficients`` multiply the data matrix ``[Z X y]`` to give the residuals.
        """
        loadings = transposed(self.law.loadings)
        pull = (coefficients[..., None, None, :] @ self.cross)[..., 0, :]
        half = loadings[..., None, :, :] @ self.cross[..., : self.q, :]
        return Skewing(loadings @ pull, by_one_matrix(loadings, half))

    def log_density(self, t: Array, j: int) -> Array:
        """Return each subject's log-likelihood, (..., N), integrating out its random
        effects' normal component and their ``j``-th half-normal skewing variable.

        ``t`` gives the other skewing variables. The term ``−e'e/2`` of the plain
        residuals ``e`` is left out, and ``Grams.at`` must already have taken β off.
        """
        coefficients = self.coefficients()
        explained = (coefficients[..., None, None, :] @ self._explained)[..., 0, :]
        symmetric = (dot(explained, explained) - self.logdet) / 2
        if not t.shape[-2]:
            return symmetric
        return symmetric + self.skewing(coefficients).integral(t, j, self.weight)

    def total_log_density(self, t: Array, j: int) -> Array:
        """Return the log-likelihood of all subjects together, up to a constant,
        integrating out the random effects' normal component and ``j``-th half-normal
        skewing variable.

        ``t`` gives the other skewing variables.
        """
        c = self.coefficients()
        squares = (c[..., None, :] @ self.grams.total @ c[..., None])[..., 0, 0]
        return self.log_density(t, j).sum(axis=-1) - squares / 2

    def effects(self, coefficients: Array, t: Array, noise: Array | float) -> Array:
        """Return each subject's random effects given its data and its half-normal
        skewing variables ``t``, (..., q, N).

        They are the conditional mean if ``noise`` is zero, and a draw if it is standard
        normal. ``coefficients`` multiply the data matrix ``[Z X y]`` to give the
        residuals.
        """
        law = self.law
        explained = self._explained
        skewed = law.loadings @ t
        standard = (coefficients[..., None, None, :] @ explained)[..., 0, :] + noise
        standard -= apply(explained[..., : self.q, :], skewed)
        return law.shift[..., None] + skewed + self.departure(standard)

    def departure(self, standard: Array) -> Array:
        """Turn standard normal vectors into zero-mean vectors with the conditional
        covariance of each subject's random effects given its data.

        Added to the conditional mean they give a draw. Both have the shape (..., q, N).
        """
        unit = np.eye(self.q)[..., None] + 0 * self._lower
        unweighted = self.law.root @ apply_transposed(
            solve_lower(self._lower, unit), standard
        )
        return unweighted * self._spread[..., 0, :, :]
