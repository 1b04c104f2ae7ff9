"""Which parameters a model has, and how their scaled and plain values correspond."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from smskew.data.scaling import Scaling
from smskew.families import HALF_NORMAL_MEAN, DirichletProcess, Tail, Values, unpack
from smskew.families.normal import NormalTail
from smskew.numerics.arrays import Array, self_outer
from smskew.numerics.parameter import Parameter
from smskew.parameters.blocks import (
    Block,
    Blocks,
    FixedEffects,
    Scale,
    TailBlock,
    places,
)
from smskew.parameters.effects import EffectsBlock
from smskew.parameters.error_covariance import ErrorCovariance
from smskew.parameters.error_skewness import ErrorSkewness
from smskew.parameters.values import Estimates, Point


@dataclass(frozen=True)
class Specification:
    """The form of a model, without its data."""

    scaling: Scaling
    fixed_names: tuple[str, ...]
    effects: EffectsBlock
    #: The effects' tail.
    tail: Tail
    error_skew: ErrorSkewness
    #: The errors' own tail, which has no parameters if they share the effects' weight.
    own_tail: Tail
    shared: bool
    error_cov: ErrorCovariance
    center: bool
    #: If given, the other fields describe its base rather than the effects.
    process: DirichletProcess | None = None

    @cached_property
    def tails(self) -> tuple[TailBlock, TailBlock]:
        """The effects' and the errors' own."""
        both = self.tail.parameters and self.own_tail.parameters
        return (
            TailBlock(self.tail, "tail", ".re" if both else ""),
            TailBlock(self.own_tail, "error_tail", ".error" if both else ""),
        )

    @cached_property
    def blocks(self) -> Blocks[Block]:
        return Blocks(
            fixed=FixedEffects(self.fixed_names, self.scaling),
            scale=Scale(),
            effects=self.effects,
            tail=self.tails[0],
            error_skew=self.error_skew,
            error_tail=self.tails[1],
            error_cov=self.error_cov,
        )

    @cached_property
    def at(self) -> Blocks[slice]:
        """Where each block lies in a vector of coordinates."""
        return Blocks(*places(block.size for block in self.blocks))

    @property
    def p(self) -> int:
        return len(self.scaling.fixed)

    @property
    def q(self) -> int:
        return len(self.scaling.random)

    @property
    def skewed(self) -> bool:
        """Whether the effects are."""
        return bool(self.effects.skew_terms)

    @property
    def has_partner_errors(self) -> bool:
        """Whether the errors are symmetric, and share the effects' weight."""
        return self.shared and not self.error_skew.size

    @property
    def has_errors_by_row(self) -> bool:
        """Whether each row has a skewing variable or a weight of its own."""
        return self.error_skew.by_row or self.own_tail.by_row

    @property
    def is_normal(self) -> bool:
        """Whether the effects and the errors are both normal."""
        plain = self.tail.is_normal and not (self.skewed or self.process)
        return plain and self.has_partner_errors

    @property
    def has_shift(self) -> bool:
        """Whether the population mean can differ from ``Xβ``."""
        return not self.center and (self.skewed or self.error_skew.by_row)

    @property
    def error_tail(self) -> Tail:
        return self.tail if self.shared else self.own_tail

    def error_values(self, at: Point | Estimates) -> Values:
        """The parameters of ``error_tail``."""
        return unpack(at.tail if self.shared else at.error_tail)

    @property
    def tail_parameters(self) -> list[Parameter]:
        """The effects' and then the errors' own, held ones included."""
        return [parameter for each in self.tails for parameter in each.all_parameters]

    @property
    def held_tails(self) -> tuple[float | None, ...]:
        """The value at which each of ``tail_parameters`` is held, or None."""
        return self.tail.fixed + self.own_tail.fixed

    def symmetric(self) -> Specification:
        """The same model with symmetric effects."""
        return replace(self, effects=self.effects.symmetric())

    def with_shared_tail(self, tail: Tail) -> Specification:
        """With this tail, one skewing variable at most, and the effects' partner."""
        own = self.effects
        return replace(
            self,
            effects=EffectsBlock(own.scaling, own.sizes, own.skew_terms, own.names),
            tail=tail,
            error_skew=ErrorSkewness(self.error_skew.constant),
            own_tail=NormalTail(),
            shared=True,
            process=None,
        )

    def estimates(self, point: Point) -> Estimates:
        """Undo the scaling."""
        scaling = self.scaling
        sigma = (scaling.spread * point.sigma)[..., None]
        fixed = sigma * point.coefficients[..., self.q : -1] @ scaling.fixed.T
        dispersion = scaling.random @ point.dispersion @ scaling.random.T
        error_cov = self.error_cov.values(point.error_cov)
        if self.error_cov.factors:
            error_cov = error_cov * self._factor_units(sigma[..., 0], point)
        reported = sigma[..., 0] * np.exp(self.error_cov.log_reference(error_cov))
        return Estimates(
            scaling.offset - fixed,
            reported**2,
            sigma[..., None] ** 2 * (dispersion + dispersion.swapaxes(-1, -2)) / 2,
            sigma * point.skew @ scaling.random.T,
            point.tail,
            point.error_skew * reported,
            point.error_tail,
            error_cov,
        )

    def point(self, estimates: Estimates) -> Point:
        """Apply the scaling. Centring ties the location to Δ and the tail here."""
        scaling, root = self.scaling, self.scaling.random_root
        sigma = np.sqrt(self.typical_scale(estimates))[..., None]
        skew = estimates.delta @ root.T / sigma
        shift = np.zeros_like(skew)
        if self.skewed and self.center:
            shift = self.tail.skew_mean(unpack(estimates.tail))[..., None] * skew
        fixed = (scaling.offset - estimates.fixed) @ scaling.fixed_root.T
        relative = estimates.error_cov
        if self.error_cov.factors:
            relative = relative / self._factor_units(sigma[..., 0], estimates)
        return Point(
            np.concatenate([shift, fixed / sigma, scaling.spread / sigma], axis=-1),
            root @ estimates.dispersion @ root.T / sigma[..., None] ** 2,
            skew,
            estimates.tail,
            estimates.delta_error * (1 / np.sqrt(estimates.scale)),
            estimates.error_tail,
            self.error_cov.coordinates(relative),
        )

    def _factor_units(self, sigma: Array, at: Point | Estimates) -> Array:
        log_unit = self.error_tail.log_unit(self.error_values(at))
        return self.error_cov.units(sigma**2, sigma**2 * np.exp(-log_unit))

    def without_outer(self) -> Specification:
        """The subjects' model given the effects of the outer factors."""
        inner = self.error_cov.factors.inner
        return replace(self, error_cov=replace(self.error_cov, factors=inner))

    def own_point(self, point: Point) -> Point:
        """A point of that model."""
        return replace(point, error_cov=point.error_cov[..., : self.error_cov.n_own])

    def widened(self, count: int) -> Specification:
        """That model with further columns of ``X``, which are not scaled."""
        own, errors, extra = self.scaling, self.error_skew, (0, count)
        scaling = replace(
            own,
            fixed=linalg.block_diag(own.fixed, np.eye(count)),
            fixed_root=linalg.block_diag(own.fixed_root, np.eye(count)),
            offset=np.pad(own.offset, extra),
            overlap=np.pad(own.overlap, [extra, (0, 0)]),
        )
        return replace(
            self.without_outer(),
            scaling=scaling,
            fixed_names=self.fixed_names + ("",) * count,
            error_skew=replace(errors, constant=np.pad(errors.constant, extra)),
        )

    def typical_scale(self, estimates: Estimates) -> Array:
        """σ² for a typical row: the geometric mean over the fitted ones."""
        log_ratio = self.error_cov.log_reference(estimates.error_cov)
        return estimates.scale * np.exp(-2 * log_ratio)

    def typical_precision(self, points: Point) -> Array:
        """One over the spread of a typical subject's errors."""
        log_unit = self.error_tail.log_unit(self.error_values(points))
        return np.exp(log_unit / 2) / points.sigma

    def error_centring(self, points: Point) -> Array:
        """What multiple of their loadings centring takes off the errors, (..., 1)."""
        zero = np.zeros((*points.coefficients.shape[:-1], 1))
        if not (self.center and self.error_skew.size):
            return zero
        return zero + self.error_tail.skew_mean(self.error_values(points))[..., None]

    def effect_mean(self, estimates: Estimates) -> Array:
        """E(b), (..., q); NaN if the tail is too heavy for it to exist."""
        if self.center or not estimates.delta.any():
            return np.zeros_like(estimates.delta)
        mean = self.tail.skew_mean(unpack(estimates.tail))
        return np.where(np.isfinite(mean), mean, np.nan)[..., None] * estimates.delta

    def error_mean(self, estimates: Estimates) -> Array:
        """The mean of a further row's error."""
        mean = HALF_NORMAL_MEAN * self.error_skew.of_new_row(estimates.delta_error)
        return np.zeros_like(mean) if self.center else mean

    def effect_covariance(self, estimates: Estimates) -> Array:
        """The covariance of ``b``; inf where none exists."""
        values, dispersion = unpack(estimates.tail), estimates.dispersion
        inflation = self.tail.prior_moment(-1.0, values)[..., None, None]
        with np.errstate(invalid="ignore"):
            mean = self.tail.skew_mean(values)[..., None] * estimates.delta
            covariance = inflation * dispersion - self_outer(mean) * self.effects.linked
        varies = np.diagonal(dispersion, axis1=-2, axis2=-1) > 0
        undefined = np.where(self_outer(varies), np.inf, 0.0)
        return np.where(np.isinf(inflation), undefined, covariance)

    def factor_covariances(self, estimates: Estimates) -> list[Array]:
        """That of each other factor's effects; inf where none exists."""
        factors, values = (
            self.error_cov.factors,
            self.error_cov.of_factors(estimates.error_cov),
        )
        inflation = self.error_tail.prior_moment(-1.0, self.error_values(estimates))
        found = []
        for factor, at in zip(factors.each, factors.at, strict=True):
            matrix = factor.matrix(values[..., at])
            own = inflation[..., None, None] if factor.names.is_inner else 1.0
            found.append(matrix * np.where(matrix == 0, 1.0, own))
        return found

    def error_variance(self, estimates: Estimates) -> Array:
        """The variance of an error whose dispersion is σ²; inf where none exists."""
        tail, values = self.error_tail, self.error_values(estimates)
        share = tail.prior_moment(-1.0, values)
        mean = np.where(np.isinf(share), 0.0, tail.skew_mean(values))
        squared = self.error_skew.mean_square(estimates, self.error_cov)
        return (share - mean**2 * squared) * estimates.scale
