"""Coordinates for sampling an integrated likelihood directly."""

import numpy as np

from smskew.bayes.coordinates import SamplingCoordinates
from smskew.bayes.gibbs.coordinates import GibbsCoordinates
from smskew.bayes.prior import Prior
from smskew.likelihood.latent.errors import fixed_effects
from smskew.numerics.arrays import Array
from smskew.parameters import Point, Specification


class JointCoordinates(SamplingCoordinates):
    """β as if both parts were centred, then the Gibbs sampler's coordinates."""

    def __init__(self, spec: Specification, about: Point | None, prior: Prior) -> None:
        super().__init__(spec, None, prior)
        self.parts = GibbsCoordinates(spec, prior)

    def _split(self, x: Array) -> tuple[Array, Array, Array]:
        """The parts' coordinates, β, and the parts' log prior."""
        fixed, own = np.split(x, [self.spec.p], axis=-1)
        setting = self.parts.decode(own)
        return own, fixed - setting.offset, setting.log_prior

    def decode(self, x: Array) -> Point:
        return self.parts.point(*self._split(x)[:2])

    def log_prior(self, x: Array) -> Array:
        _, fixed, others = self._split(x)
        return others + self.prior.fixed.log_density(fixed)

    def sizes(self, x: Array) -> Array:
        return np.ones_like(x)

    def _joined(self, own: Array, point: Point) -> Array:
        fixed = fixed_effects(self.spec, point) + self.parts.decode(own).offset
        return np.concatenate([fixed, own], axis=-1)

    def encode(self, point: Point) -> Array:
        return self._joined(self.parts.encode(point), point)

    def inside(self, point: Point) -> Array:
        own = [self.parts.inside(point[j]) for j in range(len(point))]
        return self._joined(np.array(own), point)
