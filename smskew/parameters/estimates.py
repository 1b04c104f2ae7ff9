"""Parameters in the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smskew.families import unpack
from smskew.numerics.arrays import Array, self_outer
from smskew.parameters.effects import block_factor, symmetric_loading
from smskew.parameters.specification import Point, Specification

#: λ is infinite when 1 − Δ'D⁻¹Δ, which is 1/(1 + λ'λ), is rounding error.
_ON_THE_SPHERE = 1e-9


@dataclass(frozen=True)
class Estimates:
    """β, D, Δ, σ², and the tail's and the correlation's parameters.

    The arrays may have leading batch axes.
    """

    fixed: Array
    dispersion: Array
    delta: Array
    scale: Array
    tail: Array
    correlation: Array
    #: The errors' Δ, then their own tail's parameters.
    errors: Array | None = None

    @property
    def delta_error(self) -> Array:
        return np.zeros_like(self.scale) if self.errors is None else self.errors[..., 0]

    @property
    def tails(self) -> Array:
        """The values of the specification's ``tail_parameters``."""
        if self.errors is None:
            return self.tail
        return np.concatenate([self.tail, self.errors[..., 1:]], axis=-1)

    @classmethod
    def at(cls, spec: Specification, point: Point) -> Estimates:
        """Undo the scaling."""
        scaling = spec.scaling
        sigma = (scaling.spread * point.sigma)[..., None]
        dispersion = scaling.random @ point.dispersion @ scaling.random.T
        correlation = point.correlation
        return cls(
            scaling.offset
            - sigma * point.coefficients[..., spec.q : -1] @ scaling.fixed.T,
            sigma[..., None] ** 2 * (dispersion + dispersion.swapaxes(-1, -2)) / 2,
            sigma * point.skew @ scaling.random.T,
            sigma[..., 0] ** 2,
            point.tail,
            correlation
            if spec.structure is None
            else spec.structure.values(correlation),
            _rescaled(point.errors, sigma),
        )

    def point(self, spec: Specification) -> Point:
        """Apply the scaling."""
        scaling, root = spec.scaling, spec.scaling.random_root
        sigma = np.sqrt(self.scale)[..., None]
        skew = self.delta @ root.T / sigma
        shift = np.zeros_like(skew)
        if spec.skewed and spec.center:
            shift = spec.tail.skew_mean(unpack(self.tail))[..., None] * skew
        fixed = (scaling.offset - self.fixed) @ scaling.fixed_root.T
        return Point(
            np.concatenate([shift, fixed / sigma, scaling.spread / sigma], axis=-1),
            root @ self.dispersion @ root.T / sigma[..., None] ** 2,
            skew,
            self.tail,
            self.correlation
            if spec.structure is None
            else spec.structure.coordinates(self.correlation),
            _rescaled(self.errors, 1 / sigma),
        )


def _rescaled(errors: Array | None, factor: Array) -> Array | None:
    if errors is None:
        return None
    return np.concatenate([errors[..., :1] * factor, errors[..., 1:]], axis=-1)


def symmetric_root(dispersion: Array) -> Array:
    """``D^½``, accurate even where the effects' units differ by many powers of ten."""
    spread = np.sqrt(np.abs(np.diagonal(dispersion, axis1=-2, axis2=-1)))[..., None]
    safe = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(dispersion / safe / safe.swapaxes(-1, -2))
    factor = spread * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    left, _, right = np.linalg.svd(factor)
    return factor @ (left @ right).swapaxes(-1, -2)


def shape(spec: Specification, point: Point) -> Array:
    """λ, (..., q): ±inf on the boundary, in the direction in which it diverges.

    With a skewing variable for each effect, it is the λ of that effect's own margin.
    """
    if spec.coordinatewise:
        each = Estimates.at(spec, point)
        return scalar_shape(each.delta, np.diagonal(each.dispersion, 0, -2, -1))
    direction = np.zeros_like(point.skew)  # D^(−½)Δ in the user's units
    if spec.skewed:
        terms = list(spec.skew_terms)
        loading = symmetric_loading(spec, block_factor(spec, point.dispersion))
        inverse = np.linalg.pinv(loading[..., terms], rcond=1e-7)
        direction[..., terms] = (inverse @ point.skew[..., None])[..., 0]
    return _shape(direction, 1 - (direction**2).sum(axis=-1, keepdims=True))


def scalar_shape(delta: Array, dispersion: Array) -> Array:
    """The λ of one variable."""
    direction = delta / np.sqrt(np.where(dispersion > 0, dispersion, np.inf))
    return _shape(direction, 1 - direction**2)


def _shape(direction: Array, slack: Array) -> Array:
    limit = np.where(np.abs(direction) > 1e-12, np.copysign(np.inf, direction), 0.0)
    inside = direction / np.sqrt(np.maximum(slack, _ON_THE_SPHERE))
    return np.where(slack > _ON_THE_SPHERE, inside, limit)


def true_covariances(spec: Specification, estimates: Estimates) -> tuple[Array, Array]:
    """The covariance of ``b`` and the variance of an error; inf where none exists."""
    values, dispersion = unpack(estimates.tail), estimates.dispersion
    inflation = spec.tail.prior_moment(-1.0, values) + np.zeros_like(estimates.scale)
    factor = inflation[..., None, None]
    with np.errstate(invalid="ignore"):
        square = self_outer(spec.tail.skew_mean(values)[..., None] * estimates.delta)
        square = square * np.eye(spec.q) if spec.coordinatewise else square
        covariance = factor * dispersion - square
    varies = np.diagonal(dispersion, axis1=-2, axis2=-1) > 0
    undefined = np.where(varies[..., None] & varies[..., None, :], np.inf, 0.0)
    covariance = np.where(np.isinf(factor), undefined, covariance)
    return covariance, _error_variance(spec, estimates)


def _error_variance(spec: Specification, estimates: Estimates) -> Array:
    tail, values = spec.error_tail, spec.error_values(estimates.tail, estimates.errors)
    share = tail.prior_moment(-1.0, values)
    if spec.errors is not None and spec.errors.skewed:
        ratio = estimates.delta_error / np.sqrt(estimates.scale)
        squared = spec.errors.mean_square(ratio, spec.structure, estimates.correlation)
        mean = np.where(np.isinf(share), 0.0, tail.skew_mean(values))
        share = share - mean**2 * squared
    return share * estimates.scale
