"""The search for the highest of a likelihood's peaks.

First the model with symmetric effects is climbed. Each distinct peak is then skewed in
many directions, and those are climbed. The likelihood supplies the starts of these
rounds and of any later ones. On large data the search runs on a sample of the subjects,
and its peaks are followed through larger samples to the whole. Nothing here depends on
a random state.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from smskew.data.panel import Panel
from smskew.likelihood import tuning
from smskew.likelihood.interface import Likelihood
from smskew.likelihood.objective import Objective, Peaks
from smskew.likelihood.skew_starts import SymmetricFit
from smskew.likelihood.starts import with_normal_tail
from smskew.numerics.arrays import Array
from smskew.numerics.newton import SAME_PEAK, Evaluation, Monitor, climb
from smskew.parameters import Penalty, Point, SearchCoordinates
from smskew.parameters.covariance.model import CovarianceModel


@dataclass(frozen=True)
class Search:
    """The multi-start search for a likelihood's global maximum, with its settings.

    In its methods, ``final`` marks a round that must converge tightly, and ``extras``
    are further batches of starts.
    """

    reml: bool = False
    penalty: Penalty | None = None
    maxiter: int = tuning.NEWTON_STEPS
    monitor: Monitor = None
    #: The share of the way to an infinite λ that Δ may go.
    reach: float = 1.0
    #: Collects the degenerate maxima that were passed over.
    passed_over: list[Point] = field(default_factory=list)

    def objective(
        self, likelihood: Likelihood, panel: Panel, about: Point
    ) -> Objective:
        """Return the log-likelihood to maximise, with this search's REML and penalty.

        It takes unconstrained parameters that are centred on the values ``about``.
        """
        coords = SearchCoordinates(likelihood.spec, about, self.penalty, self.reach)
        return likelihood.objective(coords, panel, self.reml)

    def run(
        self, likelihood: Likelihood, panel: Panel, extra: Point | None = None
    ) -> Peaks:
        """Maximise from many starting values, and return the local maxima, best first.

        ``extra`` holds starting values to try beside the search's own.
        """
        starts = likelihood.starts(panel, self)
        extras = ([] if extra is None else [extra]) + starts.nested()
        peaks = self._explore(likelihood, panel, extras, final=True)
        for batch in starts.across_zero(peaks):
            other = self.climb(likelihood, panel, [batch], final=True)
            best = other if other.height > peaks.height else peaks
            peaks = replace(best, n_starts=peaks.n_starts + len(batch))
        return peaks.objective.polished(peaks, self.maxiter, self.monitor)

    def rerun(self, likelihood: Likelihood, panel: Panel, earlier: Point) -> Peaks:
        """Return the likelihood's local maxima, starting near a similar data set's fit.

        ``earlier`` was that data set's only maximum, so it may spare most starting
        values. If it leaves any doubt, the full search runs.
        """
        starts = likelihood.starts(panel, self)
        if batches := starts.beside(earlier[0]):
            peaks = self.climb(likelihood, panel, batches, final=True)
            if starts.is_settled(peaks):
                return self._again(likelihood, peaks, starts.last(peaks), final=True)
        return self.run(likelihood, panel, earlier)

    def maxima(self, likelihood: Likelihood, panel: Panel) -> Peaks:
        """Return the local maxima that a full, silent, unpenalised search finds."""
        return replace(self, penalty=None, monitor=None).run(likelihood, panel)

    def rough_maxima(self, likelihood: Likelihood, panel: Panel) -> Peaks:
        """Return loosely converged local maxima, for use as starting values."""
        return replace(self, monitor=None, passed_over=[])._explore(
            likelihood, panel, [], final=False
        )

    def climb(
        self,
        likelihood: Likelihood,
        panel: Panel,
        batches: list[Point],
        final: bool,
        race: float = np.inf,
    ) -> Peaks:
        """Run Newton's method from given starting values, and return the local maxima.

        Degenerate maxima are passed over where possible. ``final`` asks for tight
        convergence. After the first few steps, a start in the lower half whose log-
        likelihood is more than ``race`` below the best is dropped.
        """
        spec = likelihood.spec
        starts = Point.join(batches)
        objective = self.objective(likelihood, panel, starts[0]).for_exploring()
        coords = objective.search_coords
        accuracy = objective.accuracy(final)
        x = coords.encode(starts)
        result = climb(objective, x, self.maxiter, self.monitor, *accuracy, race)
        order = result.ranking
        ends = result.ends
        degenerate = _degenerate(objective, ends, starts.sigma[0])
        if degenerate[order[0]]:
            self.passed_over.append(coords.decode(ends.x[order[0]]))
            if not degenerate.all():
                return self.climb(likelihood, panel, [starts[~degenerate]], final)
            normal = with_normal_tail(spec, starts[:1])
            if (starts.tail != normal.tail).any():  # Only that limit is left.
                return self.climb(likelihood, panel, [normal], final)
        order = order[degenerate[order] == degenerate[order[0]]]
        order = order[ends[order].are_distinct()]
        steps = int(result.iterations[order[0]])
        return Peaks(objective, ends[order], starts[order], steps, len(starts))

    def _explore(
        self, likelihood: Likelihood, panel: Panel, extras: list[Point], final: bool
    ) -> Peaks:
        """Find the likelihood's local maxima by the strategy that suits the data's
        size.

        It searches directly, through a sample of the subjects, or on whitened data.
        ``extras`` are further starting values, and ``final`` asks for tight
        convergence.
        """
        starts = likelihood.starts(panel, self)
        stage = self._from_scratch
        if panel.n_subjects > 2 * tuning.SAMPLE and not starts.needs_all_subjects:
            stage = self._through_a_sample
        elif starts.whitens_first:
            stage = self._on_whitened_data
        peaks = stage(likelihood, panel, extras, final)
        return self._again(likelihood, peaks, starts.last(peaks), final)

    def _from_scratch(
        self, likelihood: Likelihood, panel: Panel, extras: list[Point], final: bool
    ) -> Peaks:
        """Return the local maxima from two rounds of starting values, with no shortcut.

        Skewed effects usually start from the maxima of the model with symmetric ones.
        ``extras`` are further starting values, and ``final`` asks for tight
        convergence.
        """
        spec = likelihood.spec
        starts = likelihood.starts(panel, self)
        floor = -np.inf
        if spec.skewed and not starts.is_direct:
            simpler = likelihood.of(spec.symmetric())
            symmetric = self._from_scratch(simpler, panel, [], final=False)
            first = starts.skewed(symmetric)
            floor = symmetric.height
        else:
            first = starts.symmetric()
        is_last = final and not starts.has_second_round
        peaks = self.climb(likelihood, panel, first + extras, is_last, starts.race)
        peaks = self._again(likelihood, peaks, starts.second(peaks), final)
        return replace(peaks, skew_gain=peaks.height - floor)

    def _again(
        self, likelihood: Likelihood, peaks: Peaks, starts: list[Point], final: bool
    ) -> Peaks:
        """Maximise again from new starting values and the best maxima so far,
        ``peaks``.

        Return the updated local maxima. ``final`` asks for tight convergence.
        """
        if not starts:
            return peaks
        panel = peaks.objective.panel
        again = self.climb(likelihood, panel, [peaks.points(4), *starts], final)
        # The record should lead back to a start, not to a peak that was carried over.
        origin = again if again.height > peaks.height + SAME_PEAK else peaks
        which = np.minimum(range(len(again.ends)), len(origin.ends) - 1)
        return replace(
            again,
            starts=origin.starts[which],
            iterations=origin.iterations,
            n_starts=peaks.n_starts + sum(map(len, starts)),
            skew_gain=peaks.skew_gain,
        )

    def _on_whitened_data(
        self, likelihood: Likelihood, panel: Panel, extras: list[Point], final: bool
    ) -> Peaks:
        """Find the local maxima while mostly holding the errors' covariance fixed.

        The covariance is first estimated under symmetric effects. The other parameters
        are searched on data whitened by it, and a last maximisation frees them all.
        ``extras`` are further starting values, and ``final`` asks for tight
        convergence.
        """
        spec = likelihood.spec
        batches = []
        simpler = likelihood.of(spec.symmetric())
        rough = Point.join(simpler.starts(panel, self).symmetric())
        first = np.sort(np.unique(rough.covariance, axis=0, return_index=True)[1])
        settled = self.climb(simpler, panel, [rough[first]], final=False)
        independent = likelihood.of(
            replace(spec, covariance=CovarianceModel(spec.scaling))
        )
        for x in settled.points(2).covariance:
            held = self._explore(independent, panel.whitened(x), [], final=False)
            points = held.points(3, tuning.CLOSE)
            batches.append(replace(points, covariance=np.tile(x, (len(points), 1))))
        peaks = self.climb(likelihood, panel, batches + extras, final)
        gain = peaks.height - settled.height if spec.skewed else np.inf
        return replace(peaks, skew_gain=gain, n_starts=held.n_starts + len(first))

    def _through_a_sample(
        self, likelihood: Likelihood, panel: Panel, extras: list[Point], final: bool
    ) -> Peaks:
        """Find local maxima on a sample of the subjects, then refine them on all the
        data.

        ``extras`` are further starting values, and ``final`` asks for tight
        convergence.
        """
        spec = likelihood.spec
        count = panel.n_subjects
        subsample = panel.thinned(max(1 / tuning.GROWTH, tuning.SAMPLE / count))
        # A sample can lose the rank of X, and with it the restricted likelihood.
        sample = replace(self, reml=False)._explore(
            likelihood, subsample, [], final=False
        )
        starts = sample.points(3)
        if sample.skew_gain > tuning.CLEAR_SKEWNESS:
            peaks = self.climb(likelihood, panel, [starts, *extras], final)
            return replace(peaks, skew_gain=sample.skew_gain)
        # The sample could not tell the direction of skewness, so ask these subjects.
        unskewed = SymmetricFit(spec, subsample, starts[0]).with_same_moments(2, 0.0)[
            :1
        ]
        symmetric = self.climb(
            likelihood.of(spec.symmetric()), panel, [unskewed], False
        )
        fit = SymmetricFit(spec, panel, symmetric.points(1)[0])
        fresh = [fit.by_third_moments(3), *extras]
        if count <= tuning.GROWTH * tuning.SAMPLE:
            around = fit.with_same_moments(
                2 * len(spec.effects.skew_terms), tuning.REACH
            )
            fresh += [starts[:1], around]
        peaks = self.climb(likelihood, panel, fresh, final)
        return replace(peaks, skew_gain=peaks.height - symmetric.height)


def _degenerate(objective: Objective, ends: Evaluation, sigma: float) -> Array:
    """Return a mask of the optimiser's runs that ended on a spurious maximum or σ ≈ 0.

    A mixture's likelihood is infinite where its narrow part fits a few subjects
    exactly, and very high where it nearly does. That is no estimate, so the highest
    proper maximum is preferred. ``sigma`` is the errors' scale σ at the start.
    """
    spec = objective.coords.spec
    count = objective.panel.n_subjects
    points = objective.coords.decode(ends.x)
    spurious = spec.tail.spurious(points.tail, count)
    spurious |= spec.own_tail.spurious(points.error_tail, count)
    collapsed = ~(points.sigma > 1e-3 * sigma)
    collapsed |= spec.covariance.is_singular(objective.panel, points.covariance)
    if collapsed.any():
        local = objective.local_model(ends)
        spurious |= collapsed & ~(local.concave & (local.gain < 1e-6))
    return spurious
