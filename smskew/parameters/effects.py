"""Unconstrained coordinates for the random effects' ``D`` and ``Δ``.

The maximum often lies where ``D − ΔΔ'`` is singular (λ is infinite), or where ``D``
is. Each map here folds back on itself at those edges, so that they are ordinary
stationary points, which Newton's method reaches in a few steps.
"""

from __future__ import annotations

import numpy as np

from smskew.numerics.arrays import Array, self_outer, semidefinite_factor
from smskew.parameters.specification import Specification

#: Keeps a normal part of zero invertible, in units of σ².
_RIDGE = 1e-10
_OFF_THE_EDGE = 1 - 1e-7


def _apply(matrix: Array, vector: Array) -> Array:
    return np.einsum("...ab,...b->...a", matrix, vector)


def _square(lower: Array) -> Array:
    return lower @ lower.swapaxes(-1, -2)


def block_factor(spec: Specification, dispersion: Array) -> Array:
    """A triangular factor that keeps the blocks apart, even if they are singular."""
    try:
        return np.linalg.cholesky(dispersion)
    except np.linalg.LinAlgError:
        lower = np.zeros_like(dispersion)
        for block in spec.block_slices:
            lower[..., block, block] = semidefinite_factor(
                dispersion[..., block, block]
            )
        return lower


def symmetric_loading(spec: Specification, lower: Array) -> Array:
    """The factor of ``D`` that is its symmetric root in the user's units."""
    left, _, right = np.linalg.svd(spec.scaling.random @ lower)
    return lower @ (left @ right).swapaxes(-1, -2)


class EffectCoordinates:
    """``D = LL'`` for a block-triangular ``L``, without skewness."""

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self.n_factor = len(spec.entries[0])
        self.size = self.n_factor + len(spec.skew_terms)

    def _lower(self, x: Array) -> Array:
        rows, columns = self.spec.entries
        lower = np.zeros((*x.shape[:-1], self.spec.q, self.spec.q))
        lower[..., rows, columns] = x[..., : self.n_factor]
        return lower

    def _entries(self, lower: Array) -> Array:
        rows, columns = self.spec.entries
        return lower[..., rows, columns]

    def _spreads(self, x: Array) -> Array:
        """Each effect's spread over σ, but no less than the data can resolve."""
        return np.sqrt(np.diagonal(self.decode(x)[0], axis1=-2, axis2=-1) + 0.2)

    def decode(self, x: Array) -> tuple[Array, Array]:
        """``D`` and ``Δ``, both over the matching power of σ."""
        return _square(self._lower(x)), np.zeros((*x.shape[:-1], self.spec.q))

    def encode(self, dispersion: Array, skew: Array) -> Array:
        """The inverse of ``decode``, or a point nearby if there is none."""
        return self._entries(block_factor(self.spec, dispersion))

    def sizes(self, x: Array) -> Array:
        """How much each coordinate must change to matter."""
        return self._spreads(x)[..., self.spec.entries[0]]

    def shapes_squared(self, x: Array) -> Array:
        """``λ'λ`` for each skewing variable, in coordinates that are angles."""
        return x[..., :0]


class FreeSkew(EffectCoordinates):
    """``Δ`` itself and ``D − ΔΔ' = LL'``, for one block in which every λ is free."""

    def decode(self, x: Array) -> tuple[Array, Array]:
        skew = x[..., self.n_factor :]
        return _square(self._lower(x)) + self_outer(skew), skew

    def encode(self, dispersion: Array, skew: Array) -> Array:
        lower = block_factor(self.spec, dispersion - self_outer(skew))
        return np.concatenate([self._entries(lower), skew], axis=-1)

    def sizes(self, x: Array) -> Array:
        return self._spreads(x)[
            ..., np.append(self.spec.entries[0], self.spec.skew_terms)
        ]


class SahuSkew(FreeSkew):
    """``D − diag(Δ)² = LL'``, and the length of each loading in the scaled effects."""

    @property
    def _axes(self) -> Array:
        axes = self.spec.scaling.random_root[:, list(self.spec.skew_terms)]
        return axes / np.linalg.norm(axes, axis=0)

    def decode(self, x: Array) -> tuple[Array, Array]:
        loadings = self._axes * x[..., None, self.n_factor :]
        return _square(self._lower(x)) + _square(loadings), loadings.sum(axis=-1)

    def encode(self, dispersion: Array, skew: Array) -> Array:
        loadings = self.spec.loadings(skew)
        lower = block_factor(self.spec, dispersion - _square(loadings))
        lengths = (loadings * self._axes).sum(axis=-2)
        return np.concatenate([self._entries(lower), lengths], axis=-1)


class SahuAngles(SahuSkew):
    """``D − diag(Δ)² = LL'``, and for each loading an angle whose tangent is its λ.

    That λ is the loading's length against the normal part, ``|L⁻¹·loading|``.
    """

    def _reach(self, lower: Array) -> Array:
        """The length of each loading whose λ is one."""
        normal = _square(lower) + _RIDGE * np.eye(self.spec.q)
        inverse = np.linalg.inv(np.where(np.isfinite(normal), normal, np.nan))
        return (self._axes * (inverse @ self._axes)).sum(axis=-2) ** -0.5

    def decode(self, x: Array) -> tuple[Array, Array]:
        factor, angles = np.split(x, [self.n_factor], axis=-1)
        lengths = self._reach(self._lower(x)) * np.tan(angles)
        return super().decode(np.concatenate([factor, lengths], axis=-1))

    def encode(self, dispersion: Array, skew: Array) -> Array:
        # A sharp edge has no normal part to measure against, so step back from it.
        x = super().encode(dispersion, _OFF_THE_EDGE * skew)
        lengths = x[..., self.n_factor :]
        lengths[...] = np.arctan2(lengths, self._reach(self._lower(x)))
        return x

    def sizes(self, x: Array) -> Array:
        factor, angles = np.split(x, [self.n_factor], axis=-1)
        normal = EffectCoordinates(self.spec).sizes(factor)
        return np.concatenate([normal, np.abs(np.cos(angles))], axis=-1)

    def shapes_squared(self, x: Array) -> Array:
        return np.tan(x[..., self.n_factor :]) ** 2


class BallSkew(EffectCoordinates):
    """``D = LL'`` and ``Δ = L·v·sin|v|/|v|``, so that ``|λ| = |tan|v||``."""

    def _loading(self, lower: Array) -> Array:
        return lower[..., list(self.spec.skew_terms)]

    def angle(self, x: Array) -> Array:
        """``|v|``."""
        return np.sqrt((x[..., self.n_factor :] ** 2).sum(axis=-1))

    def shapes_squared(self, x: Array) -> Array:
        return np.tan(self.angle(x))[..., None] ** 2

    def decode(self, x: Array) -> tuple[Array, Array]:
        lower = self._lower(x)
        inside = x[..., self.n_factor :] * np.sinc(self.angle(x) / np.pi)[..., None]
        return _square(lower), _apply(self._loading(lower), inside)

    def encode(self, dispersion: Array, skew: Array) -> Array:
        lower = block_factor(self.spec, dispersion)
        inside = _apply(np.linalg.pinv(self._loading(lower), rcond=1e-7), skew)
        length = np.maximum(np.linalg.norm(inside, axis=-1, keepdims=True), 1e-300)
        direction = inside / length * np.arcsin(np.minimum(length, 1))
        return np.concatenate([self._entries(lower), direction], axis=-1)

    def sizes(self, x: Array) -> Array:
        return np.concatenate(
            [super().sizes(x), np.ones_like(x[..., self.n_factor :])], axis=-1
        )


class RootSkew(BallSkew):
    """As ``BallSkew``, but with the symmetric root of ``D``, which defines λ.

    It is needed to hold λ at zero for part of a block. That root has a kink where
    ``D`` is singular, which squaring the diagonal of ``L`` smooths away.
    """

    @property
    def _on_diagonal(self) -> Array:
        return np.equal(*self.spec.entries)

    def _loading(self, lower: Array) -> Array:
        finite = np.where(np.isfinite(lower), lower, 0.0)
        return super()._loading(symmetric_loading(self.spec, finite))

    def _lower(self, x: Array) -> Array:
        entries = x[..., : self.n_factor]
        return super()._lower(np.where(self._on_diagonal, entries**2, entries))

    def _entries(self, lower: Array) -> Array:
        entries = super()._entries(lower)
        return np.where(self._on_diagonal, np.sqrt(np.abs(entries)), entries)

    def sizes(self, x: Array) -> Array:
        sizes = super().sizes(x)
        sizes[..., : self.n_factor] **= np.where(self._on_diagonal, 0.5, 1.0)
        return sizes


def effect_coordinates(
    spec: Specification, *, by_angle: bool = False
) -> EffectCoordinates:
    """The best coordinates for a model; ``by_angle`` asks for ones that give λ."""
    if not spec.skewed:
        return EffectCoordinates(spec)
    if spec.coordinatewise:
        return SahuAngles(spec) if by_angle else SahuSkew(spec)
    if spec.splits_a_block:
        return RootSkew(spec)
    return BallSkew(spec) if by_angle or len(spec.blocks) > 1 else FreeSkew(spec)
