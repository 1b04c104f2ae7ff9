"""Coordinates for sampling a model with one kernel, and their prior."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from smskew.bayes.effects_chart import EffectsChart
from smskew.bayes.laws import log_logistic, values_at
from smskew.bayes.prior import Prior
from smskew.correlation import Correlation
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import STEP, Stencil
from smskew.parameters import Point, SearchChart, Specification


class SamplingChart(SearchChart):
    """``[−(β − origin)/σ | log σ | effects | tail | correlation]``."""

    def __init__(self, spec: Specification, origin: Array, prior: Prior) -> None:
        super().__init__(spec, origin)
        self.prior, self._effects = prior, EffectsChart(spec, prior)
        #: Where the direction of skewness lies in ``x``.
        self.direction = slice(spec.p + 1 + self._effects.n_factor, self.tail.start)

    @property
    def awkward(self) -> list[slice]:
        """Groups of coordinates whose posterior can be far from normal."""
        factor = slice(self.spec.p + 1, self.direction.start)
        groups = [factor, self.direction, slice(self.tail.start, self.size)]
        return [group for group in groups if group.stop > group.start]

    def scale_and_effects(self, inner: Array) -> tuple[Array, Array, Array]:
        precision = np.exp(-inner[..., :1])
        dispersion, skew = self._effects.decode(inner[..., 1 : 1 + self._effects.size])
        return (
            precision[..., 0],
            dispersion * precision[..., None] ** 2,
            skew * precision,
        )

    def tail_at(self, x: Array) -> tuple[Array, Array]:
        return values_at(self.spec.tail, self.prior.tail, x)

    def correlation_at(self, x: Array) -> Array:
        structure = self.spec.structure
        return x if structure is None else structure.from_cube(special.expit(x))

    def sizes(self, x: Array) -> Array:
        sizes, inner = np.ones_like(x), x[..., self.inner]
        spreads = np.exp(inner[..., 1 + np.flatnonzero(self._effects.diagonal)])
        relative = spreads.max(axis=-1, keepdims=True) * np.exp(-inner[..., :1])
        sizes[..., : self.spec.p] = 100 * (1 + relative)
        return sizes

    def encode(self, point: Point) -> Array:
        """The coordinates of a point that is off every boundary."""
        spec = self.spec
        x = np.zeros((*point.coefficients.shape[:-1], self.size))
        for j, (place, law) in enumerate(
            zip(spec.tail.free, self.prior.tail, strict=True)
        ):
            x[..., self.tail.start + j] = law.coordinate(point.tail[..., place])
        if spec.structure is not None:
            x[..., self.correlation] = special.logit(
                spec.structure.to_cube(point.correlation)
            )
        sigma = point.sigma * np.exp(-self.tail_at(x[..., self.tail])[1] / 2)
        skew = point.skew * sigma[..., None]
        square = point.dispersion * sigma[..., None, None] ** 2
        x[..., spec.p] = np.log(sigma)
        x[..., self.effect_slice] = self._effects.encode(square, skew)
        return self.with_location(
            x, point.coefficients * (point.sigma / sigma)[..., None]
        )

    def inside(self, point: Point) -> Array:
        """A batch of points, moved off every boundary and into the prior's range."""
        spread = point.dispersion + 0.02 * np.eye(self.spec.q)
        tail = point.tail.copy()
        for place, law in zip(self.spec.tail.free, self.prior.tail, strict=True):
            tail[..., place] = law.value(
                np.clip(law.coordinate(tail[..., place]), -3, 3)
            )
        x = self.encode(
            replace(point, dispersion=spread, skew=0.97 * point.skew, tail=tail)
        )
        x[..., self.correlation] = allowed_correlation(
            self.spec.structure, self.prior, x[..., self.correlation]
        )
        scale = self.prior.scale
        if scale.lower > 0 or scale.upper < np.inf:
            unit = self.spec.scaling.spread**2 * np.exp(
                self.tail_at(x[..., self.tail])[1]
            )
            wanted = np.exp(2 * x[..., self.spec.p]) * unit
            allowed = scale.inside(wanted)
            x[..., self.spec.p] = np.log(allowed / unit) / 2
        return x

    def log_prior(self, x: Array) -> Array:
        """The prior density of the coordinates, up to a constant."""
        spec, prior, inner = self.spec, self.prior, x[..., self.inner]
        coefficients = self.algebra(inner)[0]
        log_sigma, log_unit = inner[..., 0], self.tail_at(x[..., self.tail])[1]
        beta = (
            -(coefficients[..., spec.q : -1] + x[..., : spec.p])
            * np.exp(log_sigma)[..., None]
        )
        total = prior.fixed.log_density(beta) + spec.p * log_sigma
        log_scale = 2 * log_sigma + log_unit
        total += (
            prior.scale.law.logpdf(spec.scaling.spread**2 * np.exp(log_scale))
            + log_scale
        )
        for j, law in enumerate(prior.tail):
            total += law.log_density(x[..., self.tail.start + j])
        total += self._effects.log_prior(x[..., self.effect_slice], log_unit)
        return total + correlation_prior(
            spec.structure, prior, x[..., self.correlation]
        )


def correlation_prior(structure: Correlation | None, prior: Prior, x: Array) -> Array:
    """The log prior of the logits of a point in the structure's unit cube."""
    if structure is None or not prior.correlation:
        return log_logistic(x).sum(axis=-1)
    flat = x.reshape(-1, x.shape[-1])
    stencil = Stencil(flat, np.full_like(flat, STEP))
    cube = special.expit(stencil.points(cross=False))
    values = structure.values(structure.from_cube(cube))
    total = np.linalg.slogdet(stencil.first(values))[1]
    for j, law in prior.correlation.items():
        total += law.law.logpdf(values[:, 0, j])
    return total.reshape(x.shape[:-1])


def allowed_correlation(structure: Correlation | None, prior: Prior, x: Array) -> Array:
    """A batch of those logits, moved off the boundary and into the prior's range."""
    x = np.clip(x, -4, 8)
    if prior.correlation:
        cloud = np.random.default_rng(0).logistic(size=(2000, x.shape[-1]))
        cloud = cloud[np.isfinite(correlation_prior(structure, prior, cloud))]
        for row in x:
            if len(cloud) and not np.isfinite(correlation_prior(structure, prior, row)):
                row[:] = cloud[((cloud - row) ** 2).sum(axis=1).argmin()]
    return x
