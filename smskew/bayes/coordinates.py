"""Coordinates for sampling a closed form, their prior, and the posterior."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import special

from smskew.bayes.effect_coordinates import SampledEffects
from smskew.bayes.laws import log_logistic, values_at
from smskew.bayes.prior import Prior
from smskew.data.panel import Panel
from smskew.likelihood.interface import Likelihood
from smskew.likelihood.objective import Objective
from smskew.numerics.arrays import Array
from smskew.numerics.newton import Evaluation
from smskew.numerics.stencil import STEP, Stencil
from smskew.parameters import Point, SearchCoordinates, Specification
from smskew.parameters.error_covariance import ErrorCovariance


class SamplingCoordinates(SearchCoordinates):
    """Like the search's, but with log σ, and with each block mapped one to one."""

    def __init__(self, spec: Specification, about: Point | None, prior: Prior) -> None:
        super().__init__(spec, about)
        self.prior, self._effects = prior, SampledEffects(spec, prior)
        #: Where the direction of skewness lies in ``x``.
        own = self.at.effects
        self.direction = slice(own.start + spec.effects.n_entries, own.stop)

    @property
    def is_polynomial(self) -> bool:
        return False

    @property
    def is_angular(self) -> bool:
        return False

    @property
    def awkward(self) -> list[slice]:
        """Groups of coordinates whose posterior can be far from normal."""
        ends = (
            self.at.effects.start,
            self.direction.start,
            self.direction.stop,
            self.size,
        )
        return [slice(*pair) for pair in pairwise(ends) if pair[1] > pair[0]]

    def scale_and_effects(self, inner: Array) -> tuple[Array, Array, Array]:
        precision = np.exp(-inner[..., :1])
        dispersion, skew = self._effects.decode(inner[..., 1 : 1 + self._effects.size])
        dispersion = dispersion * precision[..., None] ** 2
        return precision[..., 0], dispersion, skew * precision

    def tail_at(self, x: Array) -> tuple[Array, Array]:
        return values_at(self.spec.tail, self.prior.tail, x)

    def error_cov_at(self, x: Array) -> Array:
        return self.spec.error_cov.from_cube(special.expit(x))

    def sizes(self, x: Array) -> Array:
        sizes, inner = np.ones_like(x), x[..., self.inner]
        spreads = np.exp(inner[..., 1 + np.flatnonzero(self._effects.diagonal)])
        relative = spreads.max(-1, keepdims=True, initial=0) * np.exp(-inner[..., :1])
        sizes[..., : self.spec.p] = 100 * (1 + relative)
        return sizes

    def encode(self, point: Point) -> Array:
        """The coordinates of a point that is off every boundary."""
        spec = self.spec
        x = np.zeros((*point.coefficients.shape[:-1], self.size))
        for j, law in enumerate(self.prior.tail):
            x[..., self.at.tail.start + j] = law.coordinate(
                point.tail[..., spec.tail.free[j]]
            )
        x[..., self.at.error_cov] = special.logit(
            spec.error_cov.to_cube(point.error_cov)
        )
        sigma = point.sigma * np.exp(-self.tail_at(x[..., self.at.tail])[1] / 2)
        skew = point.skew * sigma[..., None]
        square = point.dispersion * sigma[..., None, None] ** 2
        x[..., spec.p] = np.log(sigma)
        x[..., self.at.effects] = self._effects.encode(square, skew)
        return self.with_location(
            x, point.coefficients * (point.sigma / sigma)[..., None]
        )

    def inside(self, point: Point) -> Array:
        """A batch of points, moved off every boundary and into the prior's range."""
        spread = point.dispersion + 0.02 * np.eye(self.spec.q)
        tail = point.tail.copy()
        for place, law in zip(self.spec.tail.free, self.prior.tail, strict=True):
            coordinate = np.clip(law.coordinate(tail[..., place]), -3, 3)
            tail[..., place] = law.value(coordinate)
        inner = replace(point, dispersion=spread, skew=0.97 * point.skew, tail=tail)
        x = self.encode(inner)
        x[..., self.at.error_cov] = allowed_correlation(
            self.spec.error_cov, self.prior, x[..., self.at.error_cov]
        )
        scale = self.prior.scale
        if scale.lower > 0 or scale.upper < np.inf:
            log_unit = self.tail_at(x[..., self.at.tail])[1]
            unit = self.spec.scaling.spread**2 * np.exp(log_unit)
            wanted = np.exp(2 * x[..., self.spec.p]) * unit
            allowed = scale.inside(wanted)
            x[..., self.spec.p] = np.log(allowed / unit) / 2
        return x

    def log_prior(self, x: Array) -> Array:
        """The prior density of the coordinates, up to a constant."""
        spec, prior, inner = self.spec, self.prior, x[..., self.inner]
        coefficients = self.algebra(inner)[0]
        log_sigma, log_unit = inner[..., 0], self.tail_at(x[..., self.at.tail])[1]
        beta = -(coefficients[..., spec.q : -1] + x[..., : spec.p])
        beta *= np.exp(log_sigma)[..., None]
        total = prior.fixed.log_density(beta) + spec.p * log_sigma
        log_scale = 2 * log_sigma + log_unit
        scale = spec.scaling.spread**2 * np.exp(log_scale)
        total += prior.scale.law.logpdf(scale) + log_scale
        for j, law in enumerate(prior.tail):
            total += law.log_density(x[..., self.at.tail.start + j])
        total += self._effects.log_prior(x[..., self.at.effects], log_unit)
        return total + correlation_prior(
            spec.error_cov, prior, x[..., self.at.error_cov]
        )


def correlation_prior(block: ErrorCovariance, prior: Prior, x: Array) -> Array:
    """The log prior of the logits of a point in the structure's unit cube."""
    if not prior.correlation:
        return log_logistic(x).sum(axis=-1)
    flat = x.reshape(-1, x.shape[-1])
    stencil = Stencil(flat, np.full_like(flat, STEP))
    cube = special.expit(stencil.points(cross=False))
    values = block.values(block.from_cube(cube))
    total = np.linalg.slogdet(stencil.first(values))[1]
    for j, law in prior.correlation.items():
        total += law.law.logpdf(values[:, 0, j])
    return total.reshape(x.shape[:-1])


def allowed_correlation(block: ErrorCovariance, prior: Prior, x: Array) -> Array:
    """A batch of those logits, moved off the boundary and into the prior's range."""
    x = np.clip(x, -4, 8)
    if prior.correlation:
        cloud = np.random.default_rng(0).logistic(size=(2000, x.shape[-1]))
        cloud = cloud[np.isfinite(correlation_prior(block, prior, cloud))]
        for row in x:
            if len(cloud) and not np.isfinite(correlation_prior(block, prior, row)):
                row[:] = cloud[((cloud - row) ** 2).sum(axis=1).argmin()]
    return x


class Target:
    """The log posterior density, with every latent variable integrated out."""

    def __init__(
        self, likelihood: Likelihood, coords: SamplingCoordinates, panel: Panel
    ) -> None:
        self.coords, self.panel = coords, panel
        self._loglike = likelihood.objective(coords, panel).for_sampling()

    def value(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            total = self._loglike.value(x) + self.coords.log_prior(x)
        return np.where(np.isfinite(total), total, -np.inf)

    @property
    def objective(self) -> Objective:
        """With derivatives, to climb to the modes."""
        return replace(self._loglike, extra=self._with_prior)

    def _with_prior(self, at: Evaluation) -> Evaluation:
        stencil = Stencil(at.x, self.coords.steps(at.x))
        prior = self.coords.log_prior(stencil.points())
        return at.plus(prior[:, 0], stencil.first(prior), stencil.second(prior))
