"""The collapsed sampler's coordinates (β, then the parts'), and its target."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from smskew.bayes.laws import values_at
from smskew.bayes.part_coordinates import PartCoordinates
from smskew.bayes.prior import Prior
from smskew.data.panel import Panel
from smskew.likelihood.interface import Likelihood
from smskew.likelihood.objective import Objective
from smskew.numerics.arrays import Array
from smskew.numerics.newton import Evaluation
from smskew.numerics.stencil import Stencil
from smskew.parameters import Point, SearchCoordinates, Specification


class SamplingCoordinates(SearchCoordinates):
    """The collapsed sampler's unconstrained coordinates, with their prior.

    The scaled β comes first, as if the effects and errors were centred. The coordinates
    of ``PartCoordinates`` follow.
    """

    is_polynomial = is_angular = False

    def __init__(self, spec: Specification, about: Point | None, prior: Prior) -> None:
        super().__init__(spec, about)
        self.prior = prior
        self.parts = PartCoordinates(spec, prior)
        effects = self.at["effects"]
        #: Where the direction of skewness lies in ``x``.
        self.direction = slice(effects.start + spec.effects.n_entries, effects.stop)

    @property
    def awkward(self) -> list[slice]:
        """The groups of coordinates whose posterior can be far from normal."""
        direction = self.direction
        ends = self.at["effects"].start, direction.start, direction.stop, self.size
        return [slice(*pair) for pair in pairwise(ends) if pair[1] > pair[0]]

    def _fixed(self, x: Array) -> Array:
        """Return the scaled β at the coordinates ``x``."""
        return x[..., : self.spec.p] - self.parts.decode(x[..., self.spec.p :]).offset

    def _with_fixed(self, parts: Array, point: Point) -> Array:
        """Put the coordinates of a point's β in front of the parts' coordinates."""
        fixed = point.fixed + self.parts.decode(parts).offset
        return np.concatenate([fixed, parts], axis=-1)

    def decode(self, x: Array) -> Point:
        return self.parts.point(x[..., self.spec.p :], self._fixed(x))

    def encode(self, point: Point) -> Array:
        """Return the coordinates of one point, which must be off every boundary."""
        return self._with_fixed(self.parts.encode(point), point)

    def inside(self, points: Point) -> Array:
        """Return coordinates near each point, off boundaries and within the prior."""
        parts = [self.parts.inside(points[j]) for j in range(len(points))]
        return self._with_fixed(np.array(parts), points)

    def sizes(self, x: Array) -> Array:
        return np.ones_like(x)

    def log_prior(self, x: Array) -> Array:
        """Return the log prior density of the coordinates, up to a constant."""
        of_parts = self.parts.log_prior(x[..., self.spec.p :])
        return of_parts + self.prior.fixed.log_density(self._fixed(x))


class ClosedFormCoordinates(SamplingCoordinates):
    """Sampling coordinates that treat β as the search does, as a closed form needs."""

    decode = SearchCoordinates.decode

    def scale_and_effects(self, inner: Array) -> tuple[Array, Array, Array]:
        precision = np.exp(-inner[..., :1])
        effects = self.parts.effects
        dispersion, skew = effects.decode(inner[..., 1 : 1 + effects.size])
        dispersion = dispersion * precision[..., None] ** 2
        return precision[..., 0], dispersion, skew * precision

    def tail_at(self, x: Array) -> tuple[Array, Array]:
        return values_at(self.spec.tail, self.prior.tail, x)

    def covariance_at(self, x: Array) -> Array:
        return self.parts.covariance(x)

    def sizes(self, x: Array) -> Array:
        sizes = np.ones_like(x)
        inner = x[..., self.inner]
        spreads = np.exp(inner[..., 1 + np.flatnonzero(self.parts.effects.diagonal)])
        relative = spreads.max(-1, keepdims=True, initial=0) * np.exp(-inner[..., :1])
        sizes[..., : self.spec.p] = 100 * (1 + relative)
        return sizes

    def _fixed(self, x: Array) -> Array:
        spec = self.spec
        inner = x[..., self.inner]
        over_sigma = self.algebra(inner)[0][..., spec.q : -1] + x[..., : spec.p]
        return -over_sigma * np.exp(inner[..., :1])

    def _with_fixed(self, parts: Array, point: Point) -> Array:
        x = np.concatenate([0 * point.fixed, parts], axis=-1)
        typical = point.narrowed(point.sigma / np.exp(parts[..., 0]))
        return self.with_location(x, typical.coefficients)

    def log_prior(self, x: Array) -> Array:
        return super().log_prior(x) + self.spec.p * x[..., self.spec.p]


class Target:
    """The log posterior density, with every latent variable integrated out."""

    def __init__(
        self, likelihood: Likelihood, coords: SamplingCoordinates, panel: Panel
    ) -> None:
        self.coords = coords
        self.panel = panel
        self._loglike = likelihood.objective(coords, panel).for_sampling()

    def value(self, x: Array) -> Array:
        """Return the log posterior density at coordinates ``x``, up to a constant.

        It is −inf wherever the density is not finite.
        """
        with np.errstate(all="ignore"):
            total = self._loglike.value(x) + self.coords.log_prior(x)
        return np.where(np.isfinite(total), total, -np.inf)

    @property
    def objective(self) -> Objective:
        """The log posterior density with its derivatives, for climbing to the modes."""
        return replace(self._loglike, extra=self._with_prior)

    def _with_prior(self, at: Evaluation) -> Evaluation:
        """Add the log prior and its numerical derivatives to a log-likelihood's."""
        stencil = Stencil(at.x, self.coords.steps(at.x))
        prior = self.coords.log_prior(stencil.points())
        return at.plus(prior[:, 0], stencil.first(prior), stencil.second(prior))
