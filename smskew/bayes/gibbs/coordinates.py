"""Free coordinates for each part of the model, which are decoded apart.

They are the blocks' after β, with the log of the errors' standard deviation for σ².
As far as they can, the coordinates of shape leave a part's mean and spread alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import special

from smskew.bayes.coordinates import allowed_correlation, correlation_prior
from smskew.bayes.effect_coordinates import SampledEffects, SampledSahuEffects, log_sech
from smskew.bayes.laws import values_at
from smskew.bayes.prior import Prior
from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.likelihood.latent.effects import EffectsLaw
from smskew.likelihood.latent.errors import ErrorsLaw
from smskew.numerics.arrays import Array, Indices, cholesky
from smskew.parameters import Point, Specification
from smskew.parameters.blocks import Blocks
from smskew.parameters.effects import SahuEffectsBlock

Law = TypeVar("Law", EffectsLaw, ErrorsLaw)


@dataclass(frozen=True)
class Decoded(Generic[Law]):
    """One part's parameters, or a batch of them."""

    law: Law
    log_prior: Array
    #: What its mean adds to the scaled β, if it is not centred, (..., p).
    offset: Array

    def __getitem__(self, which: Any) -> Decoded[Law]:
        if not self.log_prior.ndim:
            return self
        law = replace(self.law, **{k: v[which] for k, v in vars(self.law).items()})
        return Decoded(law, np.asarray(self.log_prior[which]), self.offset[which])


@dataclass(frozen=True)
class Setting:
    """Both parts."""

    errors: Decoded[ErrorsLaw]
    effects: Decoded[EffectsLaw]

    def __getitem__(self, which: Any) -> Setting:
        return Setting(self.errors[which], self.effects[which])

    @property
    def log_prior(self) -> Array:
        return self.errors.log_prior + self.effects.log_prior

    @property
    def offset(self) -> Array:
        return self.errors.offset + self.effects.offset


class GibbsCoordinates:
    """The coordinates of all but β, with their prior."""

    def __init__(self, spec: Specification, prior: Prior) -> None:
        self.spec, self.prior, self.errors = spec, prior, spec.error_skew
        sahu = isinstance(spec.effects, SahuEffectsBlock)
        self.effects = (SampledSahuEffects if sahu else SampledEffects)(spec, prior)
        #: Positions in ``x``.
        self.at = at = Blocks(*(np.r_[each] - spec.p for each in spec.at))
        self.size = spec.at[-1].stop - spec.p
        self.factor, self.direction = np.split(at.effects, [spec.effects.n_entries])
        self.of_errors = np.r_[at.scale, at.error_skew, at.error_tail, at.error_cov]
        #: The errors' scale and skewness, without the variance formula's coordinates.
        self.of_error_law = np.r_[at.scale, at.error_skew]
        self.of_effects = np.r_[at.effects, at.tail]
        self._moves_effects = np.isin(range(self.size), self.of_effects)
        self._moves_errors = ~self._moves_effects
        self._moves_errors[at.tail] = spec.shared

    def decode(
        self, x: Array, moved: Indices | None = None, old: Setting | None = None
    ) -> Setting:
        """Both parts; one that no ``moved`` coordinate affects is ``old``'s."""
        if moved is None or old is None:
            return Setting(self._errors(x), self._effects(x))
        return Setting(
            self._errors(x) if self._moves_errors[moved].any() else old.errors,
            self._effects(x) if self._moves_effects[moved].any() else old.effects,
        )

    def _tail(self, x: Array, own: bool) -> tuple[Array, Array, Array]:
        """The values, the log unit and the log prior of one of the tails."""
        spec, split = self.spec, self.spec.blocks.tail.size
        laws = self.prior.tail[split:] if own else self.prior.tail[:split]
        x = x[..., self.at.error_tail if own else self.at.tail]
        values, log_unit = values_at(spec.error_tail if own else spec.tail, laws, x)
        total = np.zeros_like(log_unit)
        for j, law in enumerate(laws):
            total += law.log_density(x[..., j])
        return values, log_unit, total

    def _errors(self, x: Array) -> Decoded[ErrorsLaw]:
        spec, prior, own = self.spec, self.prior, not self.spec.shared
        values, log_unit, total = self._tail(x, own)
        logits = x[..., self.at.error_cov]
        total = (total if own else 0.0) + correlation_prior(
            spec.error_cov, prior, logits
        )
        length = np.tanh(x[..., self.at.error_skew].sum(axis=-1, keepdims=True))
        ratio, centring = self.errors.ratio(length), np.zeros_like(length)
        lost = (HALF_NORMAL_MEAN * self.errors.of_new_row(ratio)) ** 2
        sigma = np.exp(x[..., :1] + log_unit[..., None] / 2) / np.sqrt(1 - lost)
        normal = (spec.scaling.spread * sigma) ** 2 * (1 - ratio**2)
        total += (prior.scale.law.logpdf(normal) + 2 * np.log(sigma))[..., 0]
        if prior.delta_error is not None:
            total += prior.delta_error.log_density(sigma * ratio)
            size = self.errors.typical_size
            stretch = 2 * log_sech(x[..., self.at.error_skew])
            stretch -= 1.5 * np.log(size - (size - 1) * length**2)
            total += (np.log(sigma) + stretch)[..., 0]
            if spec.center:
                centring += spec.error_tail.skew_mean(unpack(values))[..., None]
        mean = 0 * sigma if spec.center else sigma * self.errors.typical_mean(ratio)
        error_cov = spec.error_cov.from_cube(special.expit(logits))
        law = ErrorsLaw(sigma, ratio, centring, values, error_cov)
        return Decoded(law, np.asarray(total), mean * self.errors.constant)

    def _effects(self, x: Array) -> Decoded[EffectsLaw]:
        spec, own = self.spec, x[..., self.at.effects]
        values, log_unit, total = self._tail(x, False)
        dispersion, skew = self.effects.decode(own)
        unit, loadings = np.exp(log_unit / 2)[..., None], spec.effects.loadings(skew)
        rest = dispersion - loadings @ loadings.swapaxes(-1, -2)
        shift, mean = np.zeros_like(skew), HALF_NORMAL_MEAN * skew
        if spec.skewed and (spec.center or spec.process):
            shift -= spec.tail.skew_mean(unpack(values))[..., None] * skew * unit
            mean = 0 * mean
        root = cholesky(rest[..., None])[..., 0]
        law = EffectsLaw(
            root * unit[..., None], loadings * unit[..., None], shift, values
        )
        total = np.asarray(total + self.effects.log_prior(own, log_unit))
        return Decoded(law, total, mean @ spec.scaling.overlap.T)

    def point(self, x: Array, fixed: Array) -> Point:
        """The parameters as the rest of the package takes them."""
        spec, setting = self.spec, self.decode(x)
        errors, effects = setting.errors.law, setting.effects.law
        whole = np.concatenate([effects.root, effects.loadings], axis=-1)
        whole /= errors.sigma[..., None]
        shift = -effects.shift if spec.center else np.zeros_like(effects.shift)
        coefficients = [shift, -fixed, np.ones_like(errors.sigma)]
        return Point(
            np.concatenate(coefficients, axis=-1) / errors.sigma,
            whole @ whole.swapaxes(-1, -2),
            whole[..., spec.q :].sum(axis=-1),
            effects.tail,
            errors.ratio[..., 0],
            errors.tail[..., : len(spec.own_tail.fixed)],
            errors.error_cov,
        )

    def encode(self, point: Point) -> Array:
        """The coordinates of one point that is off every boundary."""
        spec, x = self.spec, np.zeros(self.size)
        free = point.tails[[held is None for held in spec.held_tails]]
        laws = zip(self.prior.tail, free, strict=True)
        x[np.r_[self.at.tail, self.at.error_tail]] = [
            law.coordinate(v) for law, v in laws
        ]
        length = np.clip(self.errors.length(point.error_skew), 1e-15 - 1, 1 - 1e-15)
        x[self.at.error_skew] = np.arctanh(length)
        x[self.at.error_cov] = special.logit(spec.error_cov.to_cube(point.error_cov))
        x[0] = np.log(point.sigma / self._errors(x).law.sigma[0])
        unit = point.sigma / np.exp(self._tail(x, False)[1] / 2)
        x[self.at.effects] = self.effects.encode(
            point.dispersion * unit**2, point.skew * unit
        )
        return x

    def inside(self, point: Point) -> Array:
        """Coordinates near a point, off every boundary and in the prior's range."""
        spread = point.dispersion + 0.02 * np.eye(self.spec.q)
        x = self.encode(replace(point, dispersion=spread, skew=0.97 * point.skew))
        tails = np.r_[self.at.tail, self.at.error_tail]
        x[tails], x[self.at.error_skew] = (
            np.clip(x[tails], -3, 3),
            np.clip(x[self.at.error_skew], -2, 2),
        )
        x[self.at.error_cov] = allowed_correlation(
            self.spec.error_cov, self.prior, x[None, self.at.error_cov]
        )[0]
        law = self._errors(x).law
        normal = (self.spec.scaling.spread * law.sigma) ** 2 * (1 - law.ratio**2)
        x[:1] += np.log(self.prior.scale.inside(normal) / normal) / 2
        return x
