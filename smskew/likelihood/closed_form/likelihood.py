"""The likelihood of the eight families whose effects and errors share one weight."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.families import unpack
from smskew.likelihood import dense
from smskew.likelihood.closed_form.effects import ClosedFormPredictive, EffectsGivenData
from smskew.likelihood.closed_form.objective import (
    ClosedFormObjective,
    log_density,
    total_loglike,
)
from smskew.likelihood.closed_form.starts import ClosedFormStarts, SkewedStarts
from smskew.likelihood.interface import (
    Ahead,
    Cost,
    Likelihood,
    Predictive,
    Searcher,
    Starts,
)
from smskew.likelihood.objective import Objective
from smskew.numerics.arrays import Array, outer
from smskew.parameters import Parameterization, Point


class ClosedForm(Likelihood):
    """The closed-form likelihood of a model whose errors are symmetric, and share the
    random effects' latent mixing weight.
    """

    is_skew_elliptical = True
    cost = Cost.FORMULA

    def why_no_expected_information(self, panel: Panel) -> str:
        """Return why the expected Fisher information is unavailable, or "" if it is
        not.

        The reason ends a sentence: skewness, a tail with no formula, or too many rows.
        """
        tail = self.spec.tail
        if self.spec.skewed:
            return "has no closed form for a skewed family"
        if not tail.elliptical_information(np.ones(1), unpack(tail.severe_starts()[0])):
            return f"has no closed form for the {tail.name} tail"
        return dense.why_not_dense(panel)

    def log_density(self, panel: Panel, points: Point) -> Array:
        """Return each subject's marginal log-likelihood, in closed form.

        The result is (sets of parameter values, subjects in label order).
        """
        parts = [log_density(self.spec, chunk, points) for chunk in panel.chunks]
        return panel.by_subject(parts)

    def total(self, panel: Panel, points: Point, reml: bool = False) -> Array:
        return total_loglike(self.spec, panel, points, reml)

    def _objective(
        self, coords: Parameterization, panel: Panel, reml: bool
    ) -> Objective:
        """Build the closed-form log-likelihood function, with derivatives, that a fit
        maximises in the parameterisation ``coords``.
        """
        return ClosedFormObjective(coords, panel, reml)

    def starts(self, panel: Panel, search: Searcher) -> Starts:
        """Return the supplier of starting values, for skewed or symmetric effects."""
        kind = SkewedStarts if self.spec.skewed else ClosedFormStarts
        return kind(self, panel, search)

    def moments(self, chunk: Chunk, point: Point) -> Sequence[Array]:
        effects = EffectsGivenData.of(self.spec, chunk, point)
        latent = effects.latent
        loading = effects.loading
        mean = effects.centre + latent.shift(loading)
        covariance = latent.covariance(effects.dispersion, outer(loading, loading))
        return mean, covariance, latent.weight(), latent.inflation

    def draw_effects(
        self, panel: Panel, points: Point, rng: np.random.Generator
    ) -> Sequence[Array]:
        spec = self.spec
        drawn = np.empty((len(points), spec.q + 1, panel.n_subjects))
        for j, chunk in product(range(len(points)), panel.chunks):
            point = points[j]
            effects, weight = EffectsGivenData.of(spec, chunk, point).draw(rng, point)
            effects = (effects - point.centring[:, None]) * point.sigma
            drawn[j][:, chunk.subjects] = np.vstack([effects, weight])
        return drawn[:, :-1], drawn[:, -1], drawn[:, -1]

    def predictive(self, new: Sequence[Ahead], point: Point) -> Predictive:
        return ClosedFormPredictive.of(self.spec, new, point)
