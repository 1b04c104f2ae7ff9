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
        """The slices of the sampler's parameter vector whose posterior can be far from
        normal, and so need a wider proposal.

        They hold the random effects' dispersion, their skewness, and all that follows,
        such as the tail and correlation parameters.
        """
        direction = self.direction
        ends = self.at["effects"].start, direction.start, direction.stop, self.size
        return [slice(*pair) for pair in pairwise(ends) if pair[1] > pair[0]]

    def _fixed(self, x: Array) -> Array:
        """Return the fixed effects β, in the standardised data's units, from the
        sampler's unconstrained parameters ``x``.
        """
        return x[..., : self.spec.p] - self.parts.decode(x[..., self.spec.p :]).offset

    def _with_fixed(self, parts: Array, point: Point) -> Array:
        """Complete the sampler's unconstrained parameter vector, by putting entries for
        the fixed effects β of ``point`` in front of ``parts``, which encodes all the
        rest.
        """
        fixed = point.fixed + self.parts.decode(parts).offset
        return np.concatenate([fixed, parts], axis=-1)

    def decode(self, x: Array) -> Point:
        """Turn the sampler's unconstrained parameters ``x`` into model parameter
        values.
        """
        return self.parts.point(x[..., self.spec.p :], self._fixed(x))

    def encode(self, point: Point) -> Array:
        """Turn one set of model parameter values, strictly inside the parameter space,
        into the sampler's unconstrained parameters.
        """
        return self._with_fixed(self.parts.encode(point), point)

    def inside(self, points: Point) -> Array:
        """Return unconstrained starting values for the sampler near each set of
        parameter values in ``points``.

        They are moved away from the boundaries of the parameter space, and into the
        region where the prior is positive.
        """
        parts = [self.parts.inside(points[j]) for j in range(len(points))]
        return self._with_fixed(np.array(parts), points)

    def sizes(self, x: Array) -> Array:
        """Return a typical scale for each unconstrained parameter in ``x``, used for
        step sizes and finite differences; here it is one for all of them.
        """
        return np.ones_like(x)

    def log_prior(self, x: Array) -> Array:
        """Return the log prior density of the sampler's unconstrained parameters ``x``,
        with the Jacobian and up to a constant.
        """
        of_parts = self.parts.log_prior(x[..., self.spec.p :])
        return of_parts + self.prior.fixed.log_density(self._fixed(x))


class ClosedFormCoordinates(SamplingCoordinates):
    """The sampler's unconstrained parameters for a model with a closed-form likelihood,
    whose code needs β divided by σ, as the optimiser has it.
    """

    decode = SearchCoordinates.decode

    def scale_and_effects(self, inner: Array) -> tuple[Array, Array, Array]:
        """Return ``1/σ``, and the random effects' dispersion ``D/σ²`` and skewness
        ``Δ/σ``, from the sampler's unconstrained parameters.

        ``inner`` holds those that follow β, beginning with ``log σ``.
        """
        precision = np.exp(-inner[..., :1])
        effects = self.parts.effects
        dispersion, skew = effects.decode(inner[..., 1 : 1 + effects.size])
        dispersion = dispersion * precision[..., None] ** 2
        return precision[..., 0], dispersion, skew * precision

    def tail_at(self, x: Array) -> tuple[Array, Array]:
        """Turn the sampler's unconstrained numbers ``x`` into the heavy-tail
        parameters, such as degrees of freedom, within the ranges of their priors.

        The second value is the log of the typical size of the latent mixing weight.
        """
        return values_at(self.spec.tail, self.prior.tail, x)

    def covariance_at(self, x: Array) -> Array:
        """Convert the covariance parameters ``x`` (serial correlation and so on) from
        the sampler's logit scale to the optimiser's scale, which the likelihood takes.
        """
        return self.parts.covariance(x)

    def sizes(self, x: Array) -> Array:
        """Return a typical scale for each unconstrained parameter in ``x``, used for
        step sizes and finite differences.

        It is one, except for the fixed effects, whose scale grows with the random
        effects' standard deviation relative to σ.
        """
        sizes = np.ones_like(x)
        inner = x[..., self.inner]
        spreads = np.exp(inner[..., 1 + np.flatnonzero(self.parts.effects.diagonal)])
        relative = spreads.max(-1, keepdims=True, initial=0) * np.exp(-inner[..., :1])
        sizes[..., : self.spec.p] = 100 * (1 + relative)
        return sizes

    def _fixed(self, x: Array) -> Array:
        """Return the fixed effects β, in the standardised data's units, from the
        sampler's unconstrained parameters ``x``, which hold them divided by σ.
        """
        spec = self.spec
        inner = x[..., self.inner]
        over_sigma = self.algebra(inner)[0][..., spec.q : -1] + x[..., : spec.p]
        return -over_sigma * np.exp(inner[..., :1])

    def _with_fixed(self, parts: Array, point: Point) -> Array:
        """Complete the sampler's unconstrained parameter vector, by putting entries for
        the ``β/σ`` of ``point`` in front of ``parts``, which encodes all the rest.
        """
        x = np.concatenate([0 * point.fixed, parts], axis=-1)
        typical = point.narrowed(point.sigma / np.exp(parts[..., 0]))
        return self.with_location(x, typical.coefficients)

    def log_prior(self, x: Array) -> Array:
        """Return the log prior density of the sampler's unconstrained parameters ``x``,
        up to a constant, with the further Jacobian for sampling ``β/σ`` in place of β.
        """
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
        """Return the log posterior density, up to a constant, at each vector of
        unconstrained parameters in ``x``.

        It is −inf wherever the density is not finite.
        """
        with np.errstate(all="ignore"):
            total = self._loglike.value(x) + self.coords.log_prior(x)
        return np.where(np.isfinite(total), total, -np.inf)

    @property
    def objective(self) -> Objective:
        """The log posterior density with its derivatives, for finding its modes by
        Newton's method.
        """
        return replace(self._loglike, extra=self._with_prior)

    def _with_prior(self, at: Evaluation) -> Evaluation:
        """Turn a log-likelihood's value, gradient and Hessian, ``at``, into the log
        posterior's, by adding the log prior and its finite-difference derivatives.
        """
        stencil = Stencil(at.x, self.coords.steps(at.x))
        prior = self.coords.log_prior(stencil.points())
        return at.plus(prior[:, 0], stencil.first(prior), stencil.second(prior))
