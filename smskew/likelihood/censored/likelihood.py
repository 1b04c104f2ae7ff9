"""The likelihood of a shared-tail family with censored rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.families import Family
from smskew.likelihood.censored.objective import CensoredObjective, log_densities
from smskew.likelihood.censored.posterior import CensoredPredictive, Posterior
from smskew.likelihood.censored.rule import EXACT, MEDIUM, ROUGH
from smskew.likelihood.censored.subjects import Split, alone
from smskew.likelihood.closed_form.likelihood import ClosedForm
from smskew.likelihood.closed_form.starts import ClosedFormStarts, peaks_and_other_sides
from smskew.likelihood.interface import (
    Ahead,
    Cost,
    Joined,
    Likelihood,
    Predictive,
    Searcher,
    Starts,
)
from smskew.likelihood.objective import Objective, Peaks
from smskew.numerics.arrays import Array
from smskew.parameters import Parameterization, Point


class Censored(Likelihood):
    """The likelihood of a family with one shared tail, where some rows are censored.

    Subjects with no censored row keep their closed form.
    """

    cost = Cost.DOUBLE_INTEGRAL
    why_not_within_factors = (
        "it takes no censored rows with a factor above or across the subject"
    )
    why_no_score_test = (
        "The score tests take no censored rows. Fit the larger model, and pass this "
        "fit to its compare_lr_test."
    )

    def nearest_within_factors(self, errors: Family) -> str:
        """Return the advice for an error message when censored data have further
        grouping factors, such as sites: make those factors fixed effects.
        """
        return "those factors among the fixed effects"

    def why_no_expected_information(self, panel: Panel) -> str:
        """Return, as the end of an error message, why censored data have no expected
        information matrix.
        """
        return "has no closed form with censored rows"

    def log_density(self, panel: Panel, points: Point) -> Array:
        """Return each subject's censored-data log-likelihood at each of B sets of
        parameter values, (B, subjects), by the most accurate integration.
        """
        singly = (points[j : j + 1] for j in range(len(points)))
        return np.vstack([log_densities(self.spec, panel, p, EXACT) for p in singly])

    def log_densities(self, panel: Panel, points: Point) -> Iterator[Array]:
        """Yield the subjects' censored-data log-likelihoods at many sets of parameter
        values, such as posterior draws, in batches and by rough integration.
        """
        for batch in panel.batches(len(points), 1 << 16):
            yield log_densities(self.spec, panel, points[batch], ROUGH)

    def _objective(
        self, coords: Parameterization, panel: Panel, reml: bool
    ) -> Objective:
        """Return the censored-data log-likelihood that the optimiser maximises, as a
        function of the unconstrained parameters that ``coords`` defines.
        """
        return CensoredObjective(coords, panel, reml)

    def starts(self, panel: Panel, search: Searcher) -> Starts:
        """Return the object that proposes starting values for a censored-data fit."""
        return CensoredStarts(self, panel, search)

    def moments(self, chunk: Chunk, point: Point) -> Sequence[Array]:
        """Return the posterior moments of a batch of subjects, allowing for censoring.

        They are the random effects' mean and covariance (scaled, over σ and uncentred),
        and E(u) and E(1/u) for the latent mixing weight u. ``point`` holds the
        parameter values.
        """
        moments = ClosedForm(self.spec).moments(chunk, point)
        moments = [part + np.zeros(len(chunk.subjects)) for part in moments]
        for censored in Split.of(alone(chunk)).censored.chunks:
            with np.errstate(all="ignore"):
                effects = Posterior(self.spec, censored, point).effects()
            for of_all, part in zip(moments, effects, strict=True):
                of_all[..., censored.subjects] = part
        return moments

    def _filled(self, panel: Panel, fill: Callable[[Chunk], Array]) -> Panel:
        """Return the data with censored responses imputed, and marked as uncensored.

        ``fill`` gives the imputed responses in scaled units, (n, N), for a batch of
        subjects who have censored rows.
        """
        chunks = []
        for chunk in panel.chunks:
            responses = chunk.response.copy()
            for censored in Split.of(alone(chunk)).censored.chunks:
                with np.errstate(all="ignore"):
                    responses[:, censored.subjects] = fill(censored)
            chunks.append(replace(chunk.with_response(responses), censoring=None))
        return Panel(tuple(chunks))

    def at_the_mean(self, panel: Panel, point: Point) -> tuple[Panel, Point]:
        """Return the data with each censored response replaced by its conditional mean
        given the data, and the parameter values ``point`` unchanged.
        """
        spec = self.spec
        return self._filled(
            panel, lambda c: Posterior(spec, c, point).responses()
        ), point

    def completed(self, panel: Panel, point: Point, rng: np.random.Generator) -> Panel:
        """Return the data with each censored response imputed by a random draw, given
        the observed data and the parameter values ``point``.
        """
        spec = self.spec
        return self._filled(
            panel, lambda c: Posterior(spec, c, point, MEDIUM).draw(rng)
        )

    def draw_effects(
        self, panel: Panel, points: Point, rng: np.random.Generator
    ) -> Sequence[Array]:
        closed = ClosedForm(self.spec)
        draws = [
            closed.draw_effects(
                self.completed(panel, points[j], rng), points[j : j + 1], rng
            )
            for j in range(len(points))
        ]
        return [np.concatenate(part) for part in zip(*draws, strict=True)]

    def predictive(self, new: Sequence[Ahead], point: Point) -> Predictive:
        parts: list[tuple[Array, Predictive]] = []
        for ahead in new:
            censored = ahead.chunk.censored[:, ahead.who].sum(axis=0) > 0
            if censored.any():
                predictive = CensoredPredictive(self.spec, ahead.take(censored), point)
                parts.append((ahead.rows[censored], predictive))
            if not censored.all():
                exact = ClosedForm(self.spec).predictive([ahead.take(~censored)], point)
                parts.append((ahead.rows[~censored], exact))
        return Joined(parts)


class CensoredStarts(ClosedFormStarts):
    """Starting values for censored data, from fits to data imputed by a normal fit."""

    def __init__(self, likelihood: Likelihood, panel: Panel, search: Searcher) -> None:
        super().__init__(likelihood, panel, search)
        self.is_direct = True
        self.whitens_first = False
        self.has_second_round = False

    def symmetric(self) -> list[Point]:
        """Return all the starting values for a fit to censored data, skewed or not.

        The censored responses are imputed from a normal fit, and the model is fitted to
        the completed data. A normal model takes the usual starts for uncensored data.
        """
        if self.spec.is_normal:
            return super().symmetric()
        normal, best = self.normal_fit()
        panel = normal.completed(self.panel, best, np.random.default_rng(0))
        # The draws hide any skewness beyond the limits, so try its other sides too.
        return peaks_and_other_sides(ClosedForm(self.spec), panel, self.search, True)

    def nested(self) -> list[Point]:
        """Return no starting values from simpler models, which censored fits do not
        use.
        """
        return []

    def beside(self, earlier: Point) -> list[Point]:
        """Return no starting values near the earlier estimates, so that a refit to
        censored data always runs the full search.
        """
        return []

    def second(self, peaks: Peaks) -> list[Point]:
        """Return no starting values, since a censored fit has no second round of
        search.
        """
        return []
