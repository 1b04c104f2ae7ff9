"""Which parameters a model has, and how their scaled and plain values correspond."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import linalg

from smskew.data.scaling import Scaling
from smskew.families import HALF_NORMAL_MEAN, DirichletProcess, Tail, Values, unpack
from smskew.families.normal import NormalTail
from smskew.numerics.arrays import Array, self_outer
from smskew.numerics.parameter import Parameter
from smskew.parameters.blocks import (
    Block,
    FixedEffects,
    Scale,
    TailBlock,
    placed,
)
from smskew.parameters.covariance.model import CovarianceModel
from smskew.parameters.effects import EffectsBlock
from smskew.parameters.error_skewness import ErrorSkewness
from smskew.parameters.values import Estimates, Point

Either = TypeVar("Either")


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
    covariance: CovarianceModel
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
    def blocks(self) -> tuple[Block, ...]:
        """The families' blocks, then the covariance's, in the order of the search."""
        return (
            FixedEffects(self.fixed_names, self.scaling),
            Scale(),
            self.effects,
            self.tails[0],
            self.error_skew,
            self.tails[1],
            *self.covariance.blocks,
        )

    @cached_property
    def at(self) -> dict[str, slice]:
        """Where each block's coordinates lie, by name. "covariance" spans several."""
        at = placed(self.blocks)
        start = at[self.covariance.blocks[0].name].start
        return at | {"covariance": slice(start, start + self.covariance.size)}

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
        return self.of_errors(self.tail, self.own_tail)

    def of_errors(self, of_effects: Either, of_own_tail: Either) -> Either:
        """Choose the first value if the errors share the effects' tail."""
        return of_effects if self.shared else of_own_tail

    def error_values(self, at: Point | Estimates) -> Values:
        """The parameters of ``error_tail``."""
        return unpack(self.of_errors(at.tail, at.error_tail))

    @property
    def heavy_tail(self) -> Tail:
        """The effects' tail, or the errors' if the effects' is normal."""
        return self.error_tail if self.tail.is_normal else self.tail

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

    def normal(self) -> Specification:
        """Return the model with normal effects and errors."""
        return self.symmetric().with_shared_tail(NormalTail())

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
        units = self._units(sigma, point)
        covariance = {
            block.name: block.values(self.covariance.part(block, point.covariance))
            * block.units(*units)
            for block in self.covariance.blocks
        }
        reported = sigma[..., 0] * np.exp(self._log_reference(covariance))
        return Estimates(
            scaling.offset - fixed,
            reported**2,
            sigma[..., None] ** 2 * (dispersion + dispersion.swapaxes(-1, -2)) / 2,
            sigma * point.skew @ scaling.random.T,
            point.tail,
            point.error_skew * reported,
            point.error_tail,
            covariance,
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
        units = self._units(sigma, estimates)
        relative = [b.pack(estimates) / b.units(*units) for b in self.covariance.blocks]
        return Point(
            np.concatenate([shift, fixed / sigma, scaling.spread / sigma], axis=-1),
            root @ estimates.dispersion @ root.T / sigma[..., None] ** 2,
            skew,
            estimates.tail,
            estimates.delta_error * (1 / np.sqrt(estimates.scale)),
            estimates.error_tail,
            self.covariance.coordinates(np.concatenate(relative, axis=-1)),
        )

    def _units(self, sigma: Array, at: Point | Estimates) -> tuple[Array, Array]:
        """Return σ², and σ² over a typical weight, from a typical row's σ, (..., 1)."""
        log_unit = self.error_tail.log_unit(self.error_values(at))
        return sigma**2, sigma**2 * np.exp(-np.asarray(log_unit))[..., None]

    def _log_reference(self, covariance: dict[str, Array]) -> Array:
        """Return the log of the reported σ over a typical row's, (...,)."""
        variances = self.covariance.variances
        return variances.reference(covariance[variances.name])

    def without_outer(self) -> Specification:
        """The subjects' model given the effects of the outer factors."""
        return replace(self, covariance=replace(self.covariance, outer=()))

    def own_point(self, point: Point) -> Point:
        """A point of that model."""
        within = point.covariance[..., : self.covariance.n_within]
        return replace(point, covariance=within)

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
        return estimates.scale * np.exp(-2 * self._log_reference(estimates.covariance))

    def typical_precision(self, points: Point) -> Array:
        """One over the spread of a typical subject's errors."""
        log_unit = self.error_tail.log_unit(self.error_values(points))
        return np.exp(log_unit / 2) / points.sigma

    def error_centring(self, points: Point) -> Array:
        """What multiple of their loadings centring takes off the errors, (..., 1)."""
        zero = np.zeros((*points.coefficients.shape[:-1], 1))
        return zero + self.centring_of_errors(self.error_values(points))

    def centring_of_errors(self, values: Values) -> Array | float:
        """Return ``error_centring`` from the parameters of the errors' tail."""
        if not (self.center and self.error_skew.size):
            return 0.0
        return self.error_tail.skew_mean(values)[..., None]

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
        inflation = self.error_tail.prior_moment(-1.0, self.error_values(estimates))
        return [
            each.covariance(estimates, inflation) for each in self.covariance.factors
        ]

    def error_variance(self, estimates: Estimates) -> Array:
        """The variance of an error whose dispersion is σ²; inf where none exists."""
        tail, values = self.error_tail, self.error_values(estimates)
        share = tail.prior_moment(-1.0, values)
        mean = np.where(np.isinf(share), 0.0, tail.skew_mean(values))
        squared = self.error_skew.mean_square(estimates, self.covariance.serial)
        return (share - mean**2 * squared) * estimates.scale
