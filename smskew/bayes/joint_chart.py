"""Coordinates for sampling a paired model on its marginal likelihood."""

from __future__ import annotations

import numpy as np

from smskew.bayes.chart import SamplingChart
from smskew.bayes.gibbs.chart import PartsChart
from smskew.bayes.prior import Prior
from smskew.conditional.latent import fixed_effects
from smskew.numerics.arrays import Array
from smskew.parameters import Point, Specification


class JointChart(SamplingChart):
    """β as if both parts were centred, then their coordinates in a chart's order."""

    def __init__(self, spec: Specification, prior: Prior) -> None:
        super().__init__(spec, np.zeros(spec.p), prior)
        self.parts = parts = PartsChart(spec, prior)
        order = np.r_[parts.sd, parts.factor[0] : parts.size, 1 : parts.factor[0]]
        self._places = spec.p + np.argsort(order)

    def _split(self, x: Array) -> tuple[Array, Array, Array]:
        """The parts' coordinates, β, and the parts' log prior."""
        own = x[..., self._places]
        setting = self.parts.decode(own)
        return own, x[..., : self.spec.p] - setting.offset, setting.log_prior

    def decode(self, x: Array) -> Point:
        return self.parts.point(*self._split(x)[:2])

    def log_prior(self, x: Array) -> Array:
        _, fixed, others = self._split(x)
        return others + self.prior.fixed.log_density(fixed)

    def sizes(self, x: Array) -> Array:
        return np.ones_like(x)

    def _joined(self, own: Array, point: Point) -> Array:
        x = np.empty((*own.shape[:-1], self.size))
        x[..., self._places] = own
        x[..., : self.spec.p] = (
            fixed_effects(self.spec, point) + self.parts.decode(own).offset
        )
        return x

    def encode(self, point: Point) -> Array:
        return self._joined(self.parts.encode(point), point)

    def inside(self, point: Point) -> Array:
        own = [self.parts.inside(point[j]) for j in range(len(point))]
        return self._joined(np.array(own), point)
