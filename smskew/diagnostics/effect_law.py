"""The fitted distribution of one or two random effects.

Any margin of ``b`` stays in the family, with its part of ``D`` and ``Δ``. In whitened
coordinates ``w``, turned so that the first points along the skewness, its density is
``(2π)^(−k/2)·K(k, w'w, αw₁)``. Two effects with a skewing variable each, whose
whitened loadings are ``G``, have the density ``4φ(w)·Φ₂(G'w; I − G'G)``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smskew.families import Tail, Values, unpack
from smskew.numerics.arrays import Array, semidefinite_factor
from smskew.numerics.orthant import log_orthant
from smskew.numerics.special import LOG_2PI
from smskew.parameters import Point, Specification

#: The longest that a loading may be, so that an edge keeps a width.
_SHARPEST = 1 - 1e-6


@dataclass(frozen=True)
class EffectLaw:
    """The fitted distribution of one or two random effects ``b``.

    They are ``b = location + root·w`` for whitened coordinates ``w``. The root has a
    column for each dimension of ``w``.
    """

    tail: Tail
    values: Values
    location: Array
    root: Array
    #: The length of the whitened Δ: 1 where λ is infinite.
    delta: float
    #: The whitened loadings ``G``, if there are two skewing variables.
    truncation: Array | None = None

    @classmethod
    def of(cls, spec: Specification, point: Point, which: list[int]) -> EffectLaw:
        """Return the fitted marginal distribution of one or two random effects, in
        their original units.

        ``which`` lists the effects' positions. ``point`` holds the fitted parameter
        values.
        """
        units = (spec.scaling.effects * point.sigma)[which]
        sizes = np.linalg.norm(units, axis=1, keepdims=True)
        scaled = units / sizes
        values, vectors = np.linalg.eigh(scaled @ point.dispersion @ scaled.T)
        kept = values > 1e-12 * max(values[-1], 1.0)
        root = vectors[:, kept] * np.sqrt(values[kept])
        delta = scaled @ point.skew @ root / values[kept]
        if delta.any():
            turn, length = np.linalg.qr(delta[:, None], mode="complete")
            root = root @ turn * np.sign(length[0, 0])
        truncation = None
        is_chosen = np.isin(spec.effects.skew_terms, which)
        if spec.effects.n_skewing > 1 and is_chosen.sum() == kept.sum() == 2:
            truncation = np.linalg.solve(
                root, scaled @ spec.effects.loadings(point.skew)[:, is_chosen]
            )
            truncation *= _SHARPEST / max(
                float(np.linalg.norm(truncation, 2)), _SHARPEST
            )
        return cls(
            spec.tail,
            unpack(point.tail),
            -units @ point.centring,
            sizes * root,
            min(float(np.linalg.norm(delta)), 1.0),
            truncation,
        )

    @property
    def rank(self) -> int:
        """The rank of these random effects' dispersion matrix, which is the number of
        dimensions in which they vary.
        """
        return int(self.root.shape[1])

    def effects(self, white: Array) -> Array:
        """Convert standardised random effects ``white``, (..., rank), to their original
        units, as ``location + root·white``.
        """
        return self.location + white @ self.root.T

    def log_density(self, white: Array) -> Array:
        """Return the fitted log density of the standardised random effects, at the
        values ``white``, (..., rank).

        Standardised effects have a location of zero and an identity dispersion matrix,
        but keep their skewness and tail.
        """
        if self.truncation is not None:
            covariance = (np.eye(2) - self.truncation.T @ self.truncation)[..., None]
            mean = (white @ self.truncation).reshape(-1, 2).T
            inside = log_orthant(mean, covariance, 0)[0].reshape(white.shape[:-1])
            return inside + np.log(4) - (white**2).sum(axis=-1) / 2 - LOG_2PI
        slant = self.delta / np.sqrt(max(1 - self.delta**2, 1e-12))
        a = slant * white[..., 0] if self.delta else None
        m = (white**2).sum(axis=-1)
        kernel = self.tail.log_kernel(np.array(self.rank), m, a, self.values)
        return kernel - self.rank * LOG_2PI / 2

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Draw standardised random effects from their fitted distribution, (size,
        rank).

        They have a location of zero and an identity dispersion matrix, but keep their
        skewness and tail.
        """
        white = rng.standard_normal((size, self.rank))
        if self.truncation is not None:
            normal_root = semidefinite_factor(
                np.eye(2) - self.truncation @ self.truncation.T
            )
            skewing = np.abs(rng.standard_normal((size, 2)))
            return white @ normal_root.T + skewing @ self.truncation.T
        white[:, 0] *= np.sqrt(1 - self.delta**2)
        white[:, 0] += self.delta * np.abs(rng.standard_normal(size))
        return white / np.sqrt(self.tail.sample(rng, size, self.values))[:, None]
