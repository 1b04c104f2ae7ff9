"""Free coordinates for each part of the model, which are decoded apart.

    x = [log sd | skewness | own tail | correlation | effects | the effects' tail]

As far as they can, the coordinates of shape leave a part's mean and spread alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import special

from smskew.bayes.chart import allowed_correlation, correlation_prior
from smskew.bayes.effects_chart import EffectsChart, SahuChart, log_sech
from smskew.bayes.laws import values_at
from smskew.bayes.prior import Prior
from smskew.conditional.latent import EffectsLaw, ErrorsLaw
from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.numerics.arrays import Array, Indices, cholesky
from smskew.parameters import Point, Specification

Law = TypeVar("Law", EffectsLaw, ErrorsLaw)


@dataclass(frozen=True)
class Part(Generic[Law]):
    """One part's parameters, or a batch of them."""

    law: Law
    log_prior: Array
    #: What its mean adds to the scaled β, if it is not centred, (..., p).
    offset: Array

    def __getitem__(self, which: Any) -> Part[Law]:
        if not self.log_prior.ndim:
            return self
        law = replace(self.law, **{k: v[which] for k, v in vars(self.law).items()})
        return Part(law, np.asarray(self.log_prior[which]), self.offset[which])


@dataclass(frozen=True)
class Setting:
    """Both parts."""

    errors: Part[ErrorsLaw]
    effects: Part[EffectsLaw]

    def __getitem__(self, which: Any) -> Setting:
        return Setting(self.errors[which], self.effects[which])

    @property
    def log_prior(self) -> Array:
        return self.errors.log_prior + self.effects.log_prior

    @property
    def offset(self) -> Array:
        return self.errors.offset + self.effects.offset


class PartsChart:
    """The coordinates of all but β, with their prior."""

    def __init__(self, spec: Specification, prior: Prior) -> None:
        assert spec.errors is not None
        self.spec, self.prior, self.errors = spec, prior, spec.errors
        self.effects = (SahuChart if spec.coordinatewise else EffectsChart)(spec, prior)
        own, skewed = spec.n_errors - spec.skewed_errors, int(spec.skewed_errors)
        sizes = [
            1,
            skewed,
            own,
            spec.n_correlation,
            self.effects.n_factor,
            len(spec.skew_terms),
            spec.n_tail,
        ]
        self.size = sum(sizes)
        #: Positions in ``x``.
        (
            self.sd,
            self.skew,
            self.own_tail,
            self.correlation,
            self.factor,
            self.direction,
            self.tail,
        ) = np.split(np.arange(self.size), np.cumsum(sizes)[:-1])

    def decode(
        self, x: Array, moved: Indices | None = None, old: Setting | None = None
    ) -> Setting:
        """Both parts; one that no ``moved`` coordinate affects is ``old``'s."""
        if moved is None or old is None:
            return Setting(self._errors(x), self._effects(x))
        shared = self.spec.own_tail is None and moved[-1] >= self.size - len(self.tail)
        return Setting(
            self._errors(x) if moved[0] < self.factor[0] or shared else old.errors,
            self._effects(x) if moved[-1] >= self.factor[0] else old.effects,
        )

    def _tail(self, x: Array, own: bool) -> tuple[Array, Array, Array]:
        """The values, the log unit and the log prior of one of the tails."""
        spec, split = self.spec, self.spec.n_tail
        laws = self.prior.tail[split:] if own else self.prior.tail[:split]
        x = x[..., self.own_tail if own else self.tail]
        values, log_unit = values_at(spec.error_tail if own else spec.tail, laws, x)
        total = np.zeros_like(log_unit)
        for j, law in enumerate(laws):
            total += law.log_density(x[..., j])
        return values, log_unit, total

    def _errors(self, x: Array) -> Part[ErrorsLaw]:
        spec, prior, own = self.spec, self.prior, self.spec.own_tail is not None
        values, log_unit, total = self._tail(x, own)
        total = total * own + correlation_prior(
            spec.structure, prior, x[..., self.correlation]
        )
        length = np.tanh(x[..., self.skew].sum(axis=-1, keepdims=True))
        ratio, centring = self.errors.ratio(length), np.zeros_like(length)
        lost = (HALF_NORMAL_MEAN * ratio) ** 2 * spec.skewed_rows
        sigma = np.exp(x[..., :1] + log_unit[..., None] / 2) / np.sqrt(1 - lost)
        normal = (spec.scaling.spread * sigma) ** 2 * (1 - ratio**2)
        total += (prior.scale.law.logpdf(normal) + 2 * np.log(sigma))[..., 0]
        if prior.delta_error is not None:
            total += prior.delta_error.log_density(sigma * ratio)
            size = self.errors.typical_size
            stretch = 2 * log_sech(x[..., self.skew]) - 1.5 * np.log(
                size - (size - 1) * length**2
            )
            total += (np.log(sigma) + stretch)[..., 0]
            if spec.center:
                centring += spec.error_tail.skew_mean(unpack(values))[..., None]
        correlation = x[..., self.correlation]
        if spec.structure is not None:
            correlation = spec.structure.from_cube(special.expit(correlation))
        mean = sigma * self.errors.typical_mean(ratio)[..., None] * (not spec.center)
        law = ErrorsLaw(sigma, ratio, centring, values, correlation)
        return Part(law, np.asarray(total), mean * self.errors.constant)

    def _effects(self, x: Array) -> Part[EffectsLaw]:
        spec, own = self.spec, x[..., self.factor[0] : self.size - len(self.tail)]
        values, log_unit, total = self._tail(x, False)
        dispersion, skew = self.effects.decode(own)
        unit, loadings = np.exp(log_unit / 2)[..., None], spec.loadings(skew)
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
        return Part(law, total, mean @ spec.scaling.overlap.T)

    def point(self, x: Array, fixed: Array) -> Point:
        """The parameters as the rest of the package takes them."""
        spec, setting = self.spec, self.decode(x)
        errors, effects = setting.errors.law, setting.effects.law
        whole = (
            np.concatenate([effects.root, effects.loadings], axis=-1)
            / errors.sigma[..., None]
        )
        own = errors.tail[..., : 0 if spec.own_tail is None else None]
        coefficients = [
            -effects.shift * spec.center,
            -fixed,
            np.ones_like(errors.sigma),
        ]
        return Point(
            np.concatenate(coefficients, axis=-1) / errors.sigma,
            whole @ whole.swapaxes(-1, -2),
            whole[..., spec.q :].sum(axis=-1),
            effects.tail,
            errors.correlation,
            np.concatenate([errors.ratio, own], axis=-1),
        )

    def encode(self, point: Point) -> Array:
        """The coordinates of one point that is off every boundary."""
        spec, x = self.spec, np.zeros(self.size)
        assert point.errors is not None
        values = np.append(point.tail, point.errors[1:])
        free = values[[held is None for held in spec.held_tails]]
        laws = zip(self.prior.tail, free, strict=True)
        x[np.r_[self.tail, self.own_tail]] = [law.coordinate(v) for law, v in laws]
        length = np.clip(self.errors.length(point.errors[:1]), 1e-15 - 1, 1 - 1e-15)
        x[self.skew] = np.arctanh(length)[: len(self.skew)]
        if spec.structure is not None:
            x[self.correlation] = special.logit(
                spec.structure.to_cube(point.correlation)
            )
        x[0] = np.log(point.sigma / self._errors(x).law.sigma[0])
        unit = point.sigma / np.exp(self._tail(x, False)[1] / 2)
        x[np.r_[self.factor, self.direction]] = self.effects.encode(
            point.dispersion * unit**2, point.skew * unit
        )
        return x

    def inside(self, point: Point) -> Array:
        """Coordinates near a point, off every boundary and in the prior's range."""
        spread = point.dispersion + 0.02 * np.eye(self.spec.q)
        x = self.encode(replace(point, dispersion=spread, skew=0.97 * point.skew))
        tails = np.r_[self.tail, self.own_tail]
        x[tails], x[self.skew] = np.clip(x[tails], -3, 3), np.clip(x[self.skew], -2, 2)
        x[self.correlation] = allowed_correlation(
            self.spec.structure, self.prior, x[None, self.correlation]
        )[0]
        law = self._errors(x).law
        normal = (self.spec.scaling.spread * law.sigma) ** 2 * (1 - law.ratio**2)
        x[:1] += np.log(self.prior.scale.inside(normal) / normal) / 2
        return x
