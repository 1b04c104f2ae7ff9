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
    ErrorDispersion,
    FixedEffects,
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
    #: Whether the errors share the effects' weight, and so their tail.
    shared: bool
    covariance: CovarianceModel
    #: Whether skewed effects and errors are shifted to have a mean of zero.
    center: bool
    #: If given, the other fields describe its base rather than the effects.
    process: DirichletProcess | None = None

    @cached_property
    def tails(self) -> tuple[TailBlock, TailBlock]:
        """The groups of tail parameters (such as ν) of the effects and the errors."""
        both = self.tail.parameters and self.own_tail.parameters
        return (
            TailBlock(self.tail, "tail", ".re" if both else ""),
            TailBlock(self.own_tail, "error_tail", ".error" if both else ""),
        )

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """All the model's groups of parameters, in the order of the optimiser's vector.

        They are β, σ², the effects' D and Δ, their tail, the errors' skewness and tail,
        and then the covariance's groups, such as the serial correlation.
        """
        return (
            FixedEffects(self.fixed_names, self.scaling),
            ErrorDispersion(),
            self.effects,
            self.tails[0],
            self.error_skew,
            self.tails[1],
            *self.covariance.blocks,
        )

    @cached_property
    def at(self) -> dict[str, slice]:
        """The slice of the optimiser's vector that each group of parameters takes.

        The keys are the groups' names, and "covariance" spans all the covariance's
        groups.
        """
        at = placed(self.blocks)
        start = at[self.covariance.blocks[0].name].start
        return at | {"covariance": slice(start, start + self.covariance.size)}

    @property
    def p(self) -> int:
        """The number of fixed effects."""
        return len(self.scaling.fixed)

    @property
    def q(self) -> int:
        """The number of random effects of a subject."""
        return len(self.scaling.random)

    @property
    def skewed(self) -> bool:
        """Whether the random effects are skewed."""
        return bool(self.effects.skew_terms)

    @property
    def has_partner_errors(self) -> bool:
        """Whether the errors are symmetric and share the random effects' heavy tail.

        One latent mixing weight per subject then scales both (it is 1 for normal
        tails).
        """
        return self.shared and not self.error_skew.size

    @property
    def has_errors_by_row(self) -> bool:
        """Whether the errors are skewed or heavy-tailed independently at each row."""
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
        """The tail that the errors follow: the effects' if shared, else their own."""
        return self.of_errors(self.tail, self.own_tail)

    def of_errors(self, of_effects: Either, of_own_tail: Either) -> Either:
        """Return whichever of two values applies to the errors' tail.

        It is ``of_effects`` if they share the random effects' tail, else
        ``of_own_tail``.
        """
        return of_effects if self.shared else of_own_tail

    def error_values(self, at: Point | Estimates) -> Values:
        """Return the errors' tail parameters (such as ν) from all the values ``at``."""
        return unpack(self.of_errors(at.tail, at.error_tail))

    @property
    def heavy_tail(self) -> Tail:
        """The random effects' tail (such as t), or the errors' if that is normal."""
        return self.error_tail if self.tail.is_normal else self.tail

    @property
    def tail_parameters(self) -> list[Parameter]:
        """The effects' and then the errors' tail parameters, estimated or fixed."""
        return [parameter for tail in self.tails for parameter in tail.all_parameters]

    @property
    def held_tails(self) -> tuple[float | None, ...]:
        """The value at which each tail parameter is fixed; None if it is estimated."""
        return self.tail.fixed + self.own_tail.fixed

    def symmetric(self) -> Specification:
        """Return this model with symmetric random effects."""
        return replace(self, effects=self.effects.symmetric())

    def normal(self) -> Specification:
        """Return the model with normal effects and errors."""
        return self.symmetric().with_shared_tail(NormalTail())

    def with_shared_tail(self, tail: Tail) -> Specification:
        """Return this model with one tail that the effects and the errors share.

        The errors become symmetric, and the effects keep at most one skewing variable.
        """
        effects = self.effects
        return replace(
            self,
            effects=EffectsBlock(
                effects.scaling, effects.sizes, effects.skew_terms, effects.names
            ),
            tail=tail,
            error_skew=ErrorSkewness(self.error_skew.constant),
            own_tail=NormalTail(),
            shared=True,
            process=None,
        )

    def estimates(self, point: Point) -> Estimates:
        """Convert parameter values from the fit's scaled units to the user's units."""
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
        """Convert estimates in the user's units to the likelihood's scaled units.

        This undoes ``estimates``, and computes the shift that centres skewed effects.
        """
        scaling = self.scaling
        root = self.scaling.random_root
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
        """Return the two variances in whose units covariance parameters are held.

        They are σ², and σ² divided by a typical value of the errors' latent mixing
        weight under the parameters ``at``. ``sigma`` is a typical row's σ, (..., 1).
        """
        log_unit = self.error_tail.log_unit(self.error_values(at))
        return sigma**2, sigma**2 * np.exp(-np.asarray(log_unit))[..., None]

    def _log_reference(self, covariance: dict[str, Array]) -> Array:
        """Return the log of the ratio of the reported error σ to a typical row's σ.

        The reported one is that of a row with weight one and variance covariates at
        their origin. ``covariance`` holds the covariance parameters by group.
        """
        variances = self.covariance.variances
        return variances.reference(covariance[variances.name])

    def without_outer(self) -> Specification:
        """Return the model without grouping factors above or across the subject.

        It is the subjects' model given the effects of those factors, such as sites.
        """
        return replace(self, covariance=replace(self.covariance, outer=()))

    def own_point(self, point: Point) -> Point:
        """Drop the parameters of grouping factors above or across the subject.

        ``point`` is a set of parameter values. Without those of such factors (sites,
        say), it is one for the model ``without_outer``.
        """
        within = point.covariance[..., : self.covariance.n_within]
        return replace(point, covariance=within)

    def widened(self, count: int) -> Specification:
        """Return the model with ``count`` more, unscaled, fixed-effect columns.

        Grouping factors above or across the subject, such as sites, are dropped, so
        that the new fixed effects can stand in for their effects.
        """
        narrow = self.scaling
        errors = self.error_skew
        padding = (0, count)
        scaling = replace(
            narrow,
            fixed=linalg.block_diag(narrow.fixed, np.eye(count)),
            fixed_root=linalg.block_diag(narrow.fixed_root, np.eye(count)),
            offset=np.pad(narrow.offset, padding),
            overlap=np.pad(narrow.overlap, [padding, (0, 0)]),
        )
        return replace(
            self.without_outer(),
            scaling=scaling,
            fixed_names=self.fixed_names + ("",) * count,
            error_skew=replace(errors, constant=np.pad(errors.constant, padding)),
        )

    def typical_scale(self, estimates: Estimates) -> Array:
        """Return the σ² of a typical row: the geometric mean over the fitted rows."""
        return estimates.scale * np.exp(-2 * self._log_reference(estimates.covariance))

    def typical_precision(self, points: Point) -> Array:
        """Return 1/σ of a typical subject's errors, for each set of parameter values.

        It is in scaled units, for a subject whose latent mixing weight is of typical
        size.
        """
        log_unit = self.error_tail.log_unit(self.error_values(points))
        return np.exp(log_unit / 2) / points.sigma

    def error_centring(self, points: Point) -> Array:
        """Return the mean of the errors' skewing term, which centring subtracts.

        It is per unit of skewness Δ, (..., 1), for each set of parameter values in
        ``points``. It is zero unless the errors are skewed and centred.
        """
        zero = np.zeros((*points.coefficients.shape[:-1], 1))
        return zero + self.centring_of_errors(self.error_values(points))

    def centring_of_errors(self, values: Values) -> Array | float:
        """Return the mean of the errors' skewing term, which centring subtracts.

        It is per unit of skewness Δ (√(2/π) for normal tails), given the errors' tail
        parameters ``values``. It is zero unless the errors are skewed and centred.
        """
        if not (self.center and self.error_skew.size):
            return 0.0
        return self.error_tail.skew_mean(values)[..., None]

    def effect_mean(self, estimates: Estimates) -> Array:
        """Return the random effects' mean, (..., q); NaN if the tail is too heavy."""
        if self.center or not estimates.delta.any():
            return np.zeros_like(estimates.delta)
        mean = self.tail.skew_mean(unpack(estimates.tail))
        return np.where(np.isfinite(mean), mean, np.nan)[..., None] * estimates.delta

    def error_mean(self, estimates: Estimates) -> Array:
        """Return the mean of a new row's error, which is zero in a centred model."""
        mean = HALF_NORMAL_MEAN * self.error_skew.of_new_row(estimates.delta_error)
        return np.zeros_like(mean) if self.center else mean

    def effect_covariance(self, estimates: Estimates) -> Array:
        """Return the random effects' covariance, (..., q, q); inf where none exists."""
        values = unpack(estimates.tail)
        dispersion = estimates.dispersion
        inflation = self.tail.prior_moment(-1.0, values)[..., None, None]
        with np.errstate(invalid="ignore"):
            mean = self.tail.skew_mean(values)[..., None] * estimates.delta
            covariance = inflation * dispersion - self_outer(mean) * self.effects.linked
        varies = np.diagonal(dispersion, axis1=-2, axis2=-1) > 0
        undefined = np.where(self_outer(varies), np.inf, 0.0)
        return np.where(np.isinf(inflation), undefined, covariance)

    def factor_covariances(self, estimates: Estimates) -> list[Array]:
        """Return the effects' covariance for each grouping factor but the subject.

        It is inf where the tail is too heavy for one to exist.
        """
        inflation = self.error_tail.prior_moment(-1.0, self.error_values(estimates))
        return [
            factor.covariance(estimates, inflation)
            for factor in self.covariance.factors
        ]

    def error_variance(self, estimates: Estimates) -> Array:
        """Return the variance of an error of dispersion σ²; inf if none exists."""
        tail = self.error_tail
        values = self.error_values(estimates)
        share = tail.prior_moment(-1.0, values)
        mean = np.where(np.isinf(share), 0.0, tail.skew_mean(values))
        squared = self.error_skew.mean_square(estimates, self.covariance.serial)
        return (share - mean**2 * squared) * estimates.scale
