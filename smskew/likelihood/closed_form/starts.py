"""The rounds of starts for a closed form. Private methods are their sources."""

from dataclasses import replace

import numpy as np

from smskew.data.panel import Panel
from smskew.families.normal import NormalTail
from smskew.likelihood import tuning
from smskew.likelihood.interface import Likelihood, Searcher, Starts
from smskew.likelihood.objective import Peaks
from smskew.likelihood.skew_starts import SymmetricFit, is_level, on_the_edge_beside
from smskew.likelihood.starts import (
    rough_fits,
    subset_fits,
    with_normal_tail,
    with_tails,
)
from smskew.parameters import Point


class ClosedFormStarts(Starts):
    """The starting values for maximising a closed-form likelihood.

    Maximising is cheap here, so a small study gets many. ``SkewedStarts`` adds skewed
    ones.
    """

    def __init__(self, likelihood: Likelihood, panel: Panel, search: Searcher) -> None:
        """Choose the search's rounds and shortcuts from the data's and model's size."""
        super().__init__(likelihood, panel, search)
        spec = likelihood.spec
        self._few = panel.n_subjects <= tuning.FEW
        long = panel.n_rows > tuning.LONG_SERIES * panel.n_subjects
        large = long or panel.n_rows * spec.p > tuning.LARGE_DESIGN
        self.whitens_first = large and bool(spec.covariance.size) and not spec.is_normal
        self.has_second_round = self._few and not (spec.skewed or spec.tail.is_normal)
        if len(spec.effects.skew_terms) >= tuning.MANY_EFFECTS and not self._few:
            self.race = tuning.CLOSE

    def nested(self) -> list[Point]:
        """Return nested models' estimates as starting values, for very few subjects."""
        if self.panel.n_subjects > tuning.VERY_FEW or self.whitens_first:
            return []
        return self._simpler_peaks()

    def _simpler_peaks(self) -> list[Point]:
        """Return the estimates under each simpler correlation, as starting values."""
        return self._simpler_correlation_peaks()

    def symmetric(self) -> list[Point]:
        """Return crude least-squares and EM estimates, as the first starting values."""
        return [rough_fits(self.spec, self.panel)]

    def second(self, peaks: Peaks) -> list[Point]:
        """Return second-round starting values, fitted to subsets of the subjects.

        The subsets are chosen at the best of the local maxima ``peaks``. Only a
        symmetric, heavy-tailed model with few subjects gets any.
        """
        return self._subsets(peaks) if self.has_second_round else []

    def last(self, peaks: Peaks) -> list[Point]:
        """Return starting values with other tail parameters, if those of the best local
        maximum lie at a boundary of their range.
        """
        tail = self.spec.tail
        at_edge = tail.edge(tail.coordinates(peaks.points(1).tail[0]))
        return self._off_the_ridge(peaks) if at_edge else []

    def across_zero(self, peaks: Peaks) -> list[Point]:
        """Return a skewed starting value if the best fit stalled at zero skewness.

        Its direction comes from the predicted effects' third moments. A penalised
        search gets none.
        """
        # The log-likelihood is cubic in Δ there, so a climb from the wrong side stops
        # at zero, and may pass one that was still creeping up the right side.
        best = peaks.points(1)[0]
        penalized = peaks.objective.search_coords.is_penalized
        if penalized or not (self.spec.skewed and is_level(best)):
            return []
        return [SymmetricFit(self.spec, self.panel, best).by_third_moments(1)]

    def _subsets(self, peaks: Peaks) -> list[Point]:
        """Return starting values fitted to subsets of subjects, the rest being
        outliers.

        The subsets are chosen at the best of the local maxima ``peaks``.
        """
        return [subset_fits(self.spec, self.panel, peaks.points(1)[0])]

    def _off_the_ridge(self, peaks: Peaks) -> list[Point]:
        """Return starting values: the best local maximum with other tail parameters.

        The three with the highest likelihood are kept. They are needed where the tail's
        parameters are at a boundary too flat for Newton's method to leave.
        """
        tails = self.spec.tail.restarts()
        objective = peaks.objective
        if not tails.size:
            return []
        points = with_tails(self.spec, peaks.points(1), tails)
        heights = objective.value(objective.search_coords.encode(points))
        return [points[np.argsort(-heights)[:3]]]

    def _simpler_correlation_peaks(self) -> list[Point]:
        """Fit each simpler correlation structure, and return its estimates as starting
        values for this model.
        """
        starts = []
        covariance = self.spec.covariance
        for simpler, place in covariance.simpler():
            likelihood = self.likelihood.of(replace(self.spec, covariance=simpler))
            best = self.search.rough_maxima(
                likelihood, self.panel.under(simpler)
            ).points(1)
            cube = np.insert(simpler.to_cube(best.covariance), place, 0.5, axis=-1)
            starts.append(replace(best, covariance=covariance.from_cube(cube)))
        return starts


class SkewedStarts(ClosedFormStarts):
    """The starting values for a closed-form likelihood with skewed random effects."""

    def _simpler_peaks(self) -> list[Point]:
        """Return estimates under a normal tail and simpler correlations, as starts."""
        return self._normal_tail_peak() + self._simpler_correlation_peaks()

    def skewed(self, symmetric: Peaks) -> list[Point]:
        """Return starting values made by skewing the symmetric model's best maxima.

        Up to four are each skewed in several directions, both moderately and extremely.
        """
        peaks = symmetric.points(4)
        starts = []
        for j in range(len(peaks)):
            fit = SymmetricFit(self.spec, self.panel, peaks[j])
            count = self._directions // 2 if j else self._directions
            starts += self._same_moments(fit, count) + self._sharp_edges(fit, count)
            starts += self._single_effects(fit)
        return starts

    def second(self, peaks: Peaks) -> list[Point]:
        """Return second-round starting values near the best local maxima, ``peaks``.

        They try other tail parameters, more directions of skewness, and infinite
        skewness. Only a study with few subjects gets any.
        """
        if not self._few:
            return []
        sources = self._other_mixtures, self._more_directions, self._edge_beside
        return [batch for source in sources for batch in source(peaks)]

    def beside(self, earlier: Point) -> list[Point]:
        """Return starting values for a refit: ``earlier``, and two with other skewness.

        ``earlier`` is the only maximum for similar data. The list is empty, which calls
        for a full search, if subjects are few or the model has many shape parameters.
        """
        spec = self.spec
        if self._few or len(spec.tail.free) > 1 or len(spec.effects.skew_terms) > 2:
            return []
        if spec.covariance.size > 1:
            return []
        return [earlier[None], SymmetricFit(spec, self.panel, earlier).turned()]

    def is_settled(self, peaks: Peaks) -> bool:
        """Return whether a refit from earlier estimates can skip the full search.

        It can if its best local maximum is far above the same fit with no skewness.
        """
        best = peaks.points(1)[0]
        objective = peaks.objective
        level = SymmetricFit(self.spec, self.panel, best).with_same_moments(2, 0.0)[:1]
        floor = objective.value(objective.search_coords.encode(level))[0]
        return bool(peaks.height - floor > tuning.UNRIVALLED)

    @property
    def _directions(self) -> int:
        """The number of directions of skewness to try as starting values."""
        per_effect = tuning.DIRECTIONS_FOR_FEW if self._few else tuning.DIRECTIONS
        return per_effect * len(self.spec.effects.skew_terms)

    def _same_moments(self, fit: SymmetricFit, count: int) -> list[Point]:
        """Return starting values skewed in about ``count`` directions, which keep the
        mean and covariance of the fit's random effects.
        """
        return [fit.with_same_moments(count, tuning.REACH)]

    def _sharp_edges(self, fit: SymmetricFit, count: int) -> list[Point]:
        """Return up to ``count``/2 starting values with nearly infinite skewness.

        Each cuts the effects' distribution off just outside the fit's predicted
        effects.
        """
        return [fit.with_sharp_edges(max(count // 2, 1))]

    def _single_effects(self, fit: SymmetricFit) -> list[Point]:
        """Return starting values in which the random effects vary along one skewed
        axis.

        There are none unless the subjects are few, and the random effects several.
        """
        return [fit.with_single_effects()] if self._few and self.spec.q > 1 else []

    def _other_mixtures(self, peaks: Peaks) -> list[Point]:
        """Return starting values: the best local maxima with other tail parameters.

        Only a tail with two free parameters, the contaminated normal, gets any.
        Skewness can change which contamination fits best.
        """
        tail = self.spec.tail
        if len(tail.free) < 2:
            return []
        tails = np.concatenate([tail.starts(np.ones(1)), tail.severe_starts()])
        return [with_tails(self.spec, peaks.points(3, tuning.CLOSE), tails)]

    def _more_directions(self, peaks: Peaks) -> list[Point]:
        """Return starting values with further directions of skewness, from the best
        fit.

        There are none unless three or more effects are skewed, when one round of starts
        cannot cover the directions.
        """
        if len(self.spec.effects.skew_terms) < 3:
            return []
        fit = SymmetricFit(self.spec, self.panel, peaks.points(1)[0])
        return [fit.with_same_moments(2 * self._directions, tuning.FAR_REACH)]

    def _edge_beside(self, peaks: Peaks) -> list[Point]:
        """Return starting values at infinite skewness λ, if the best fit's λ is large.

        Such a local maximum can hide a higher one there. A penalised search gets none.
        """
        penalized = peaks.objective.search_coords.is_penalized
        return [] if penalized else on_the_edge_beside(peaks.points(1)[0])

    def _normal_tail_peak(self) -> list[Point]:
        """Return the skew-normal estimates as a starting value, if the tail is free."""
        if not self.spec.tail.free:
            return []
        normal = self.likelihood.of(replace(self.spec, tail=NormalTail()))
        peaks = self.search.rough_maxima(normal, self.panel)
        return [with_normal_tail(self.spec, peaks.points(1))]


def peaks_and_other_sides(
    likelihood: Likelihood, panel: Panel, search: Searcher, turned: bool
) -> list[Point]:
    """Return the best local maxima for imputed data, as starting values for the real
    data.

    ``panel`` holds the imputed data. With ``turned``, the highest maximum also comes
    with its random effects skewed in other directions.
    """
    spec = likelihood.spec
    peaks = search.rough_maxima(likelihood, panel).points(2, tuning.CLOSE)
    if not (turned and spec.skewed):
        return [peaks]
    count = 2 * len(spec.effects.skew_terms)
    fit = SymmetricFit(spec, panel, peaks[0])
    return [peaks, fit.with_same_moments(count, tuning.REACH)]
