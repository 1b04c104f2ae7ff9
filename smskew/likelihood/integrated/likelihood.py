"""The likelihood of every pairing of families that has no closed form."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.families import Family
from smskew.likelihood.integrated import density
from smskew.likelihood.integrated.integrators import Integrator
from smskew.likelihood.integrated.objective import IntegratedObjective
from smskew.likelihood.integrated.starts import IntegratedStarts
from smskew.likelihood.integrated.subjects import Want, Whitened
from smskew.likelihood.interface import (
    Ahead,
    Cost,
    Joined,
    Likelihood,
    Predictive,
    Searcher,
    Starts,
)
from smskew.likelihood.latent.blocks import settled
from smskew.likelihood.objective import Objective
from smskew.numerics.arrays import Array
from smskew.parameters import Parameterization, Point


class Integrated(Likelihood):
    """The likelihood where the random effects' and errors' distributions leave an
    integral to be done numerically for each subject.

    Where even that integral is out of reach, the random effects can still be drawn.
    """

    @cached_property
    def integrator(self) -> Integrator:
        """The object that computes each subject's marginal density by numerical
        integration, chosen to suit the distributions of the effects and errors.
        """
        return Integrator.of(self.spec)

    @property
    def cost(self) -> Cost:
        return self.integrator.cost

    @property
    def obstacle(self) -> str:
        return self.integrator.obstacle

    @property
    def why_not_within_factors(self) -> str:
        """The reason why this model's likelihood cannot be computed with grouping
        factors above or across the subject, such as sites.
        """
        unshared = "with further factors, it needs errors that share the effects' tail"
        return self.obstacle or unshared

    def nearest_within_factors(self, errors: Family) -> str:
        """Return, for an error message, the options of the most similar model that
        fit() can estimate with grouping factors above or across the subject, such as
        sites.
        """
        if self.spec.process is not None:
            return 're_family="skew-t" and error_family left out'
        return self.integrator.nearest_within_factors()

    def nearest(self, errors: Family) -> str:
        """Return, for an error message, the options of the most similar model that
        fit() can estimate.

        ``errors`` is the error distribution that the user asked for.
        """
        if self.spec.tail.is_normal:
            return self.integrator.nearest_to_light_effects(errors)
        return self.integrator.nearest_to_heavy_effects()

    def log_density(self, panel: Panel, points: Point) -> Array:
        """Return each subject's marginal log-likelihood, by numerical integration, at
        each of B sets of parameter values, (B, subjects).
        """
        return density.subject_density(self.integrator, panel, points)

    def log_densities(self, panel: Panel, points: Point) -> Iterator[Array]:
        """Yield the subjects' log-likelihoods at many sets of parameter values, such as
        posterior draws, a few sets at a time.

        A double integral is approximated, and corrected by its mean error at four sets.
        """
        if self.cost < Cost.DOUBLE_INTEGRAL:
            yield from super().log_densities(panel, points)
            return

        quick = partial(
            density.subject_density, self.integrator.approximation(1e-4), panel
        )
        # The approximation's small error barely changes from one draw to the next.
        few = points.spread_out(4)
        error = (self.log_density(panel, few) - quick(few)).mean(axis=0)
        for start in range(0, len(points), 20):
            yield quick(points[start : start + 20]) + error

    def _objective(
        self, coords: Parameterization, panel: Panel, reml: bool
    ) -> Objective:
        """Return the numerically integrated log-likelihood that the optimiser
        maximises, as a function of the unconstrained parameters that ``coords``
        defines.
        """
        return IntegratedObjective(coords, panel, reml)

    def starts(self, panel: Panel, search: Searcher) -> Starts:
        """Return the object that proposes starting values for maximising this
        likelihood.
        """
        return IntegratedStarts(self, panel, search)

    def moments(self, chunk: Chunk, point: Point) -> Sequence[Array]:
        """Return the posterior moments of a batch of subjects, by numerical
        integration.

        They are the random effects' mean and covariance (scaled, over σ and uncentred),
        and E(u) and the errors' E(1/u), for the latent mixing weight u that makes a
        tail heavy. ``point`` holds the parameter values.
        """
        subjects = Whitened.of(self.spec, chunk, point[None])[0]
        posterior = self.integrator.run(subjects, Want.MOMENTS)
        return (
            posterior.mean,
            posterior.covariance,
            posterior.weight,
            posterior.inflation,
        )

    def row_weights(self, panel: Panel, point: Point) -> Array:
        """Return each observation's posterior mean mixing weight under independent
        Student's t errors, in the user's order. A small weight marks an outlier.
        """
        weights = []
        for chunk in panel.chunks:
            subjects = Whitened.of(self.spec, chunk, point[None])[0]
            moments = self.integrator.run(subjects, Want.MOMENTS)
            weights.append(moments.row_weights[:, None])
        return panel.by_row(weights)[:, 0]

    def draw_effects(
        self, panel: Panel, points: Point, rng: np.random.Generator
    ) -> Sequence[Array]:
        batches = panel.batches(len(points), 1 << 18)
        states = (settled(self.spec, panel, points[batch], rng) for batch in batches)
        parts = zip(
            *((s.effects, s.weight, s.error_weight) for s in states), strict=True
        )
        return [np.concatenate(part)[..., panel.label_order] for part in parts]

    def predictive(self, new: Sequence[Ahead], point: Point) -> Predictive:
        """Return the predictive distribution of new observations, given their subjects'
        data and the parameter values ``point``.
        """
        return Joined([(a.rows, self.integrator.predictive(a, point)) for a in new])
