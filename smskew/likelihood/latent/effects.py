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
    """The log density ``linear·t − t'·gram·t/2`` that data give to ``t``."""

    linear: Array  # (..., s, N)
    gram: Array  # (..., s, s, N or 1)

    def given_others(
        self, t: Array, j: int, weight: Array | float
    ) -> tuple[Array, Array, Array]:
        """The others' log density, and for ``tⱼ`` its precision and standard mean."""
        others = t * (np.arange(t.shape[-2]) != j)[:, None]
        pull = self.linear - apply(self.gram, others)
        precision = self.gram[..., j, j, :] + weight
        known = dot(others, self.linear + pull) / 2
        return known, precision, pull[..., j, :] / np.sqrt(precision)

    def integral(self, t: Array, j: int, weight: Array | float) -> Array:
        """The log density with ``tⱼ`` integrated out, less a constant, (..., N)."""
        known, precision, a = self.given_others(t, j, weight)
        return known + (a * a + np.log(weight / precision)) / 2 + special.log_ndtr(a)

    def draw(
        self, rng: np.random.Generator, t: Array, first: int, weight: Array | float
    ) -> Array:
        """Each given the others, beginning with the one that was integrated out."""
        t = t.copy()
        for j in (*range(first, t.shape[-2]), *range(first)):
            _, precision, a = self.given_others(t, j, weight)
            t[..., j, :] = positive_normal(rng, a) / np.sqrt(precision)
        return t


@dataclass(frozen=True)
class EffectsLaw:
    """The parameters of the effects."""

    root: Array  # R, lower triangular, (..., q, q)
    loadings: Array  # A, (..., q, s)
    shift: Array  # (..., q)
    tail: Array  # (..., t)

    @classmethod
    def of(cls, spec: Specification, point: Point) -> EffectsLaw:
        sigma, loadings = point.sigma[..., None], spec.effects.loadings(point.skew)
        rest = point.dispersion - loadings @ transposed(loadings)
        least = 1e-13 * (1 + np.trace(point.dispersion, axis1=-2, axis2=-1))
        values, vectors = np.linalg.eigh(rest)
        values = np.maximum(values, least[..., None])[..., None, :]
        root = np.linalg.cholesky(vectors * values @ transposed(vectors))
        shift = -point.coefficients[..., : spec.q] * sigma
        return cls(
            root * sigma[..., None], loadings * sigma[..., None], shift, point.tail
        )

    def forms(self, effects: Array) -> tuple[Array, Array, Array | None]:
        """``log|D|``, and the tail's ``m`` and ``a``, if ``t`` is no vector."""
        both = [self.loadings, effects - self.shift[..., None]]
        loadings, white = (np.linalg.solve(self.root, part) for part in both)
        logdet = 2 * np.log(np.diagonal(self.root, 0, -2, -1)).sum(axis=-1)[..., None]
        if not loadings.size:
            return logdet, dot(white, white), None
        precision = 1 + dot(loadings, loadings)
        a = dot(loadings, white) / np.sqrt(precision)
        return logdet + np.log(precision), np.maximum(dot(white, white) - a * a, 0), a

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Effects of weight one, (q, count), and their skewing variables."""
        q, s = self.loadings.shape
        skewing = np.abs(rng.standard_normal((s, count)))
        rest = self.root @ rng.standard_normal((q, count))
        return self.shift[:, None] + self.loadings @ skewing + rest, skewing


@dataclass(frozen=True)
class Grams:
    """Cross-products of ``F = [Z X y]``, whose errors are standard normal."""

    cross: Array  # Z'F for each subject, (..., q, k, N)
    total: Array  # F'F over all of them, (..., k, k)

    def at(self, fixed: Array) -> Grams:
        """With ``y − Xβ`` in place of ``X`` and ``y``."""
        q, k = self.cross.shape[-3:-1]
        combine = np.zeros((*fixed.shape[:-1], q + 1, k))
        combine[..., :q, :q], combine[..., q, -1] = np.eye(q), 1
        combine[..., q, q:-1] = -fixed
        cross = combine[..., None, :, :] @ self.cross
        return Grams(cross, combine @ self.total @ transposed(combine))

    def about(self, fixed: Array) -> tuple[Array, Array]:
        """Each subject's ``Z'(y − Xβ)`` and ``Z'Z``."""
        q, cross = len(self.cross), self.cross
        return cross[:, -1] - fixed @ cross[:, q:-1], cross[:, :q]

    def pooled(self, membership: Array | None) -> Grams:
        """With one effect for each group of subjects, given as (N, groups)."""
        return (
            self if membership is None else Grams(self.cross @ membership, self.total)
        )


class Marginal:
    """The products in ``P = (I + ZRR'Z'/u)⁻¹``."""

    def __init__(self, grams: Grams, law: EffectsLaw, weight: Array) -> None:
        self.grams, self.law, self.weight = grams, law, weight
        self.q = q = law.root.shape[-1]
        self._spread = 1 / np.sqrt(weight)[..., None, None, :]
        turned = by_one_matrix(transposed(law.root), grams.cross) * self._spread
        inner = transposed(law.root)[..., None, :, :] @ turned[..., :q, :]
        self._lower = cholesky(inner * self._spread + np.eye(q)[..., None])
        self._explained = solve_lower(self._lower, turned)

    @property
    def logdet(self) -> Array:
        """``−log|P|``, (..., N)."""
        return 2 * np.log(diagonal(self._lower)).sum(axis=-2)

    def explained(self, columns: slice) -> Array:
        """``F'F − F'PF`` for some of the columns."""
        return gram(self._explained[..., columns, :], self._explained[..., columns, :])

    @cached_property
    def cross(self) -> Array:
        """``Z'PF``, (..., q, k, N)."""
        return self.grams.cross - gram(
            self._explained[..., : self.q, :], self._explained
        )

    @property
    def total(self) -> Array:
        """``ΣF'PF``, (k, k), without batch axes."""
        return self.grams.total - (self._explained @ transposed(self._explained)).sum(0)

    def coefficients(self, fixed: Array | None = None) -> Array:
        """Of the residual from the shift; without β if the grams are ``at`` it."""
        shift = self.law.shift
        fixed = shift[..., :0] if fixed is None else fixed
        return np.concatenate(
            [-shift, -fixed, np.ones((*shift.shape[:-1], 1))], axis=-1
        )

    def skewing(self, coefficients: Array) -> Skewing:
        loadings = transposed(self.law.loadings)
        pull = (coefficients[..., None, None, :] @ self.cross)[..., 0, :]
        half = loadings[..., None, :, :] @ self.cross[..., : self.q, :]
        return Skewing(loadings @ pull, by_one_matrix(loadings, half))

    def log_density(self, t: Array, j: int) -> Array:
        """Each subject's, (..., N), with ``tⱼ`` integrated out, less ``−e'e/2``."""
        coefficients = self.coefficients()
        explained = (coefficients[..., None, None, :] @ self._explained)[..., 0, :]
        own = (dot(explained, explained) - self.logdet) / 2
        if not t.shape[-2]:
            return own
        return own + self.skewing(coefficients).integral(t, j, self.weight)

    def total_log_density(self, t: Array, j: int) -> Array:
        """The sum over the subjects, with nothing left out but constants."""
        c = self.coefficients()
        squares = (c[..., None, :] @ self.grams.total @ c[..., None])[..., 0, 0]
        return self.log_density(t, j).sum(axis=-1) - squares / 2

    def effects(self, coefficients: Array, t: Array, noise: Array | float) -> Array:
        """``b`` given ``t``: its mean, or a draw if ``noise`` is standard normal."""
        law, explained = self.law, self._explained
        skewed = law.loadings @ t
        standard = (coefficients[..., None, None, :] @ explained)[..., 0, :] + noise
        standard -= apply(explained[..., : self.q, :], skewed)
        return law.shift[..., None] + skewed + self.departure(standard)

    def departure(self, standard: Array) -> Array:
        """From standard normal vectors, (..., q, N), to ``b`` less its mean."""
        unit = np.eye(self.q)[..., None] + 0 * self._lower
        rest = self.law.root @ apply_transposed(
            solve_lower(self._lower, unit), standard
        )
        return rest * self._spread[..., 0, :, :]
