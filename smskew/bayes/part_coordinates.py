"""The samplers' coordinates of all but β, which both samplers share, and their prior.

They are in the blocks' order, with the log of the errors' standard deviation for σ²,
and the logits of a point in the unit cube for the covariance. The errors and the
effects are decoded apart. As far as they can, the coordinates of shape leave each
part's mean and spread alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import special

from smskew.bayes.effect_coordinates import SampledEffects, SampledSahuEffects, log_sech
from smskew.bayes.laws import Scalar, log_logistic, values_at
from smskew.bayes.prior import Prior
from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.likelihood.latent.effects import EffectsLaw
from smskew.likelihood.latent.errors import ErrorsLaw
from smskew.numerics.arrays import Array, Indices, cholesky
from smskew.numerics.stencil import STEP, Stencil
from smskew.parameters import Point, Specification
from smskew.parameters.effects import SahuEffectsBlock

Law = TypeVar("Law", EffectsLaw, ErrorsLaw)


@dataclass(frozen=True)
class Decoded(Generic[Law]):
    """The parameters of the effects or of the errors, with their log prior.

    Each field may have leading batch axes.
    """

    law: Law
    log_prior: Array
    #: What this part's mean adds to the scaled β, if it is not centred, (..., p).
    offset: Array

    def __getitem__(self, which: Any) -> Decoded[Law]:
        """Select from a batch of candidate parameter values; one that is not a batch is
        returned as it is.
        """
        if not self.log_prior.ndim:
            return self
        law = replace(self.law, **{k: v[which] for k, v in vars(self.law).items()})
        return Decoded(law, np.asarray(self.log_prior[which]), self.offset[which])


@dataclass(frozen=True)
class Setting:
    """Values of all parameters but β, or a batch of such values: those of the errors'
    distribution and of the random effects', with their log priors.
    """

    errors: Decoded[ErrorsLaw]
    effects: Decoded[EffectsLaw]

    def __getitem__(self, which: Any) -> Setting:
        """Select from a batch of candidate values of the errors' and effects'
        parameters.
        """
        return Setting(self.errors[which], self.effects[which])

    @property
    def log_prior(self) -> Array:
        """The log prior density of the errors' and random effects' parameters together,
        on the sampler's unconstrained scale.
        """
        return self.errors.log_prior + self.effects.log_prior

    @property
    def offset(self) -> Array:
        """The change in the fixed effects β that is equivalent to the nonzero means of
        skewed errors and random effects; it is zero if the model centres them.
        """
        return self.errors.offset + self.effects.offset


class PartCoordinates:
    """The map between the sampler's unconstrained parameters and every model parameter
    but β, with their prior.
    """

    def __init__(self, spec: Specification, prior: Prior) -> None:
        self.spec = spec
        self.prior = prior
        self.errors = spec.error_skew
        sahu = isinstance(spec.effects, SahuEffectsBlock)
        self.effects = (SampledSahuEffects if sahu else SampledEffects)(spec, prior)
        #: The positions in ``x`` of each block's coordinates, by the block's name.
        self.at = at = {name: np.r_[span] - spec.p for name, span in spec.at.items()}
        self.size = spec.at["covariance"].stop - spec.p
        self.factor, self.direction = np.split(at["effects"], [spec.effects.n_entries])
        self.of_errors = np.r_[
            at["scale"], at["error_skew"], at["error_tail"], at["covariance"]
        ]
        #: The errors' scale and skewness, without the variance formula's coordinates.
        self.of_error_law = np.r_[at["scale"], at["error_skew"]]
        self.of_effects = np.r_[at["effects"], at["tail"]]
        self._moves_effects = np.isin(range(self.size), self.of_effects)
        self._moves_errors = ~self._moves_effects
        self._moves_errors[at["tail"]] = spec.shared

    def decode(
        self, x: Array, moved: Indices | None = None, old: Setting | None = None
    ) -> Setting:
        """Turn the sampler's unconstrained parameters ``x`` into the distributions of
        the errors and of the random effects, with their log priors.

        To save work, pass an earlier result as ``old``, and the positions of ``x`` that
        have changed since as ``moved``. A distribution that they do not affect is
        reused.
        """
        if moved is None or old is None:
            return Setting(self._errors(x), self._effects(x))
        return Setting(
            self._errors(x) if self._moves_errors[moved].any() else old.errors,
            self._effects(x) if self._moves_effects[moved].any() else old.effects,
        )

    def _tail_laws(self, x: Array, of_errors: bool) -> tuple[tuple[Scalar, ...], Array]:
        """Return the priors of the heavy-tail parameters, and their entries of the
        sampler's unconstrained parameters ``x``.

        They are the errors' own if ``of_errors``, and otherwise the random effects'.
        """
        split = self.spec.tails[0].size
        if of_errors:
            return self.prior.tail[split:], x[..., self.at["error_tail"]]
        return self.prior.tail[:split], x[..., self.at["tail"]]

    def _tail(self, x: Array, of_errors: bool) -> tuple[Array, Array]:
        """Read the heavy-tail parameters, such as degrees of freedom, from the
        sampler's unconstrained parameters ``x``.

        They are the errors' own if ``of_errors``, and otherwise the random effects'.
        Return their values, and the log of the typical latent mixing weight.
        """
        tail = self.spec.error_tail if of_errors else self.spec.tail
        return values_at(tail, *self._tail_laws(x, of_errors))

    def _tail_prior(self, x: Array, of_errors: bool) -> Array:
        """Return the log prior density of the heavy-tail parameters, at the sampler's
        unconstrained parameters ``x``.

        They are the errors' own if ``of_errors``, and otherwise the random effects'.
        """
        laws, entries = self._tail_laws(x, of_errors)
        total = np.zeros(x.shape[:-1])
        for j, law in enumerate(laws):
            total += law.log_density(entries[..., j])
        return total

    def log_prior(self, x: Array) -> Array:
        """Return the log prior density of the sampler's unconstrained parameters ``x``
        (all but β), with the Jacobian and up to a constant.
        """
        log_unit = self._tail(x, of_errors=False)[1]
        total = self._tail_prior(x, of_errors=False)
        total += self.effects.log_prior(x[..., self.at["effects"]], log_unit)
        return total + self._error_law(x)[-1]

    def _error_law(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """Read the error distribution's scale σ, skewness ratio Δ/σ, tail parameters
        and log prior from the sampler's unconstrained parameters ``x``.

        The first two are (..., 1). The prior covers the correlation and variance
        parameters too, but not tail parameters that the random effects share.
        """
        spec = self.spec
        prior = self.prior
        values, log_unit = self._tail(x, of_errors=not spec.shared)
        total = self._tail_prior(x, of_errors=True)
        total += self._covariance_prior(x[..., self.at["covariance"]])
        length = np.tanh(x[..., self.at["error_skew"]].sum(axis=-1, keepdims=True))
        ratio = self.errors.ratio(length)
        lost = (HALF_NORMAL_MEAN * self.errors.of_new_row(ratio)) ** 2
        sigma = np.exp(x[..., :1] + log_unit[..., None] / 2) / np.sqrt(1 - lost)
        normal = (spec.scaling.spread * sigma) ** 2 * (1 - ratio**2)
        total += (prior.scale.law.logpdf(normal) + 2 * np.log(sigma))[..., 0]
        if prior.delta_error is not None:
            total += prior.delta_error.log_density(sigma * ratio)
            size = self.errors.typical_size
            stretch = 2 * log_sech(x[..., self.at["error_skew"]])
            stretch -= 1.5 * np.log(size - (size - 1) * length**2)
            total += (np.log(sigma) + stretch)[..., 0]
        return sigma, ratio, values, np.asarray(total)

    def covariance(self, logits: Array) -> Array:
        """Convert the covariance parameters (serial correlation, unequal variances and
        so on) from the sampler's scale to the optimiser's, which the likelihood takes.

        The sampler maps each one's allowed range to (0, 1), and works with the
        ``logits``.
        """
        return self.spec.covariance.from_cube(special.expit(logits))

    def _covariance_prior(self, logits: Array) -> Array:
        """Return the log prior density of the covariance parameters (serial
        correlation, unequal variances and so on) on the sampler's scale.

        The sampler maps each one's allowed range to (0, 1), and works with the
        ``logits``. The prior is uniform on (0, 1) unless the user gave priors on the
        values themselves.
        """
        if not self.prior.correlation:
            return log_logistic(logits).sum(axis=-1)
        # The user's priors are on the values of the correlation and the variances.
        count = self.spec.covariance.at["variances"].stop
        flat = logits.reshape(-1, logits.shape[-1])
        stencil = Stencil(flat, np.full_like(flat, STEP))
        around = self.covariance(stencil.points(cross=False))
        values = self.spec.covariance.values(around)[..., :count]
        total = np.linalg.slogdet(stencil.first(values)[:, :count])[1]
        total += log_logistic(flat[:, count:]).sum(axis=-1)
        for j, law in self.prior.correlation.items():
            total += law.law.logpdf(values[:, 0, j])
        return total.reshape(logits.shape[:-1])

    def _errors(self, x: Array) -> Decoded[ErrorsLaw]:
        """Build the errors' distribution from the sampler's unconstrained parameters
        ``x``.

        It comes with its log prior, and the change in β equivalent to the errors' mean.
        """
        spec = self.spec
        sigma, ratio, values, total = self._error_law(x)
        centring = spec.centring_of_errors(unpack(values)) + np.zeros_like(ratio)
        mean = 0 * sigma if spec.center else sigma * self.errors.typical_mean(ratio)
        covariance = self.covariance(x[..., self.at["covariance"]])
        law = ErrorsLaw(sigma, ratio, centring, values, covariance)
        return Decoded(law, total, mean * self.errors.constant)

    def _effects(self, x: Array) -> Decoded[EffectsLaw]:
        """Build the random effects' distribution from the sampler's unconstrained
        parameters ``x``.

        It comes with its log prior, and the change in β equivalent to the effects'
        mean.
        """
        spec = self.spec
        of_effects = x[..., self.at["effects"]]
        values, log_unit = self._tail(x, of_errors=False)
        total = self._tail_prior(x, of_errors=False)
        dispersion, skew = self.effects.decode(of_effects)
        unit = np.exp(log_unit / 2)[..., None]
        loadings = spec.effects.loadings(skew)
        normal_part = dispersion - loadings @ loadings.swapaxes(-1, -2)
        shift = np.zeros_like(skew)
        mean = HALF_NORMAL_MEAN * skew
        if spec.skewed and (spec.center or spec.process):
            shift -= spec.tail.skew_mean(unpack(values))[..., None] * skew * unit
            mean = 0 * mean
        root = cholesky(normal_part[..., None])[..., 0]
        law = EffectsLaw(
            root * unit[..., None], loadings * unit[..., None], shift, values
        )
        total = np.asarray(total + self.effects.log_prior(of_effects, log_unit))
        return Decoded(law, total, mean @ spec.scaling.overlap.T)

    def point(self, x: Array, fixed: Array) -> Point:
        """Assemble a full set of model parameter values from the sampler's
        unconstrained parameters ``x`` and the fixed effects ``fixed``, in the
        standardised data's units.
        """
        spec = self.spec
        setting = self.decode(x)
        errors = setting.errors.law
        effects = setting.effects.law
        root = np.concatenate([effects.root, effects.loadings], axis=-1)
        root /= errors.sigma[..., None]
        shift = -effects.shift if spec.center else np.zeros_like(effects.shift)
        coefficients = [shift, -fixed, np.ones_like(errors.sigma)]
        return Point(
            np.concatenate(coefficients, axis=-1) / errors.sigma,
            root @ root.swapaxes(-1, -2),
            root[..., spec.q :].sum(axis=-1),
            effects.tail,
            errors.ratio[..., 0],
            errors.tail[..., : len(spec.own_tail.fixed)],
            errors.covariance,
        )

    def encode(self, point: Point) -> Array:
        """Turn one set of model parameter values into the sampler's unconstrained
        parameters, leaving out β.

        The values must lie strictly inside the parameter space.
        """
        spec = self.spec
        x = np.zeros(self.size)
        free = point.tails[[held is None for held in spec.held_tails]]
        laws = zip(self.prior.tail, free, strict=True)
        x[np.r_[self.at["tail"], self.at["error_tail"]]] = [
            law.coordinate(v) for law, v in laws
        ]
        length = np.clip(self.errors.length(point.error_skew), 1e-15 - 1, 1 - 1e-15)
        x[self.at["error_skew"]] = np.arctanh(length)
        x[self.at["covariance"]] = special.logit(
            spec.covariance.to_cube(point.covariance)
        )
        x[0] = np.log(point.sigma / self._error_law(x)[0][0])
        unit = point.sigma / np.exp(self._tail(x, of_errors=False)[1] / 2)
        x[self.at["effects"]] = self.effects.encode(
            point.dispersion * unit**2, point.skew * unit
        )
        return x

    def inside(self, point: Point) -> Array:
        """Return unconstrained parameters (all but β) from which to start sampling near
        the parameter values ``point``.

        They are moved away from the boundaries of the parameter space, and into the
        region where the prior is positive.
        """
        spread = point.dispersion + 0.02 * np.eye(self.spec.q)
        x = self.encode(replace(point, dispersion=spread, skew=0.97 * point.skew))
        tails = np.r_[self.at["tail"], self.at["error_tail"]]
        x[tails] = np.clip(x[tails], -3, 3)
        x[self.at["error_skew"]] = np.clip(x[self.at["error_skew"]], -2, 2)
        logits = np.clip(x[self.at["covariance"]], -4, 8)
        if not np.isfinite(self._covariance_prior(logits)):
            cloud = np.random.default_rng(0).logistic(size=(2000, len(logits)))
            cloud = cloud[np.isfinite(self._covariance_prior(cloud))]
            distances = ((cloud - logits) ** 2).sum(axis=1)
            logits = cloud[distances.argmin()] if len(cloud) else logits
        x[self.at["covariance"]] = logits
        sigma, ratio, *_ = self._error_law(x)
        normal = (self.spec.scaling.spread * sigma) ** 2 * (1 - ratio**2)
        x[:1] += np.log(self.prior.scale.inside(normal) / normal) / 2
        return x
