"""Starts for an integrated likelihood. Each private method is one source.

The peaks of the nearest closed form come almost free, and are the basis of most.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from smskew.families import Tail, unpack
from smskew.families.normal import NormalTail
from smskew.likelihood import tuning
from smskew.likelihood.closed_form.likelihood import ClosedForm
from smskew.likelihood.interface import Starts
from smskew.likelihood.objective import Peaks
from smskew.likelihood.skew_starts import SymmetricFit
from smskew.numerics.arrays import Array
from smskew.parameters import Point, SearchCoordinates


class IntegratedStarts(Starts):
    """The starts of the search for a likelihood that needs integration.

    Of the effects and the errors, at most one has a tail that is not normal.
    """

    @property
    def heavy(self) -> Tail:
        """The effects' tail, or the errors' if the effects' tail is normal."""
        return self.spec.heavy_tail

    @property
    def at_tails(self) -> Array:
        """The positions of both tails' parameters among the search's coordinates."""
        return np.r_[self.spec.at["tail"], self.spec.at["error_tail"]]

    def symmetric(self) -> list[Point]:
        heavy = self.heavy
        peaks = self.nearest(self.heavy).points(2)
        x = heavy.coordinates(peaks.tail)
        starts = []
        if not (heavy.free and heavy.edge(x[0])):  # No climb leaves an edge.
            starts.append(self.converted(peaks, heavy.values(x)))
        if heavy.free:  # The shared tail may owe its weight to the other part.
            starts += self._usual_tails(peaks[0]) + self._normal_fit()
        return [self.with_error_angles(Point.join(starts), tuning.ERROR_ANGLES)]

    def skewed(self, symmetric: Peaks) -> list[Point]:
        spec = self.spec
        peaks = symmetric.points(2, tuning.COSTLY_MARGIN)
        starts = []
        jointly = len(spec.effects.variables) == 1
        for j in range(len(peaks)):
            fit = SymmetricFit(spec, self.panel, self.off_the_limit(peaks[j]))
            count = len(spec.effects.skew_terms) * tuning.DIRECTIONS // (2 if j else 1)
            starts += self._same_moments(fit, count)
            starts += self._sharp_edges(fit) if jointly and not j else []
        return starts + (self._nearest_peaks(peaks[0]) if jointly else [])

    def second(self, peaks: Peaks) -> list[Point]:
        if self.spec.skewed and self.spec.error_skew.size:
            return self._opposite_errors(peaks)
        return []

    def last(self, peaks: Peaks) -> list[Point]:
        return self._other_mixtures(peaks) if len(self.heavy.free) > 1 else []

    def _usual_tails(self, peak: Point) -> list[Point]:
        """Return a closed form's peak with each of the heavy tail's usual starts."""
        tails = self.heavy.starts(np.ones(1))
        return [self.converted(peak.repeated(len(tails)), tails)]

    def _normal_fit(self) -> list[Point]:
        """Return the fit with normal tails, given a usual or a severe tail instead."""
        heavy = self.heavy
        peak = self.nearest(NormalTail()).points(1)
        peak = replace(peak, tail=heavy.values(np.zeros((1, len(heavy.free)))))
        usual = self.converted(peak, heavy.starts(np.ones(1))[:1])
        return [usual, *self._one_far_subject(peak)]

    def _one_far_subject(self, normal: Point) -> list[Point]:
        """Return a start with faint effects and a severe tail, if their tail is heavy.

        Such effects can absorb an outlying subject, which normal errors cannot.
        """
        tails = self.spec.tail.severe_starts()[:1]
        if not tails.size:
            return []
        faint = tuning.FAINT * np.eye(self.spec.q)[None]
        return [self.converted(replace(normal, dispersion=faint), tails)]

    def _same_moments(self, fit: SymmetricFit, count: int) -> list[Point]:
        """Return starts skewed in ``count`` directions that keep a fit's moments."""
        return [fit.with_same_moments(count, tuning.REACH)]

    def _sharp_edges(self, fit: SymmetricFit) -> list[Point]:
        """Return starts near a symmetric fit, whose effects have a sharp edge."""
        return [fit.with_sharp_edges(2)]

    def _nearest_peaks(self, symmetric: Point) -> list[Point]:
        """Return the skewed closed form's peaks, with a symmetric fit's errors.

        The errors' skewness is shrunk towards zero.
        """
        peaks = self.nearest(self.heavy).points(3, tuning.COSTLY_MARGIN)
        best = self.off_the_limit(symmetric)
        points = self.converted(peaks, np.tile(best.tails, (len(peaks), 1)))
        angles = self.spec.error_skew.coordinates(best.error_skew)
        return [self.with_error_angles(points, 0.7 * angles)]

    def _opposite_errors(self, peaks: Peaks) -> list[Point]:
        """Return the best peak with the errors' skewness on the other side of zero.

        Skewed effects can take over the skewness that the errors had.
        """
        best = peaks.points(1)
        angle = tuning.ERROR_ANGLES[int(best.error_skew[0] < 0)]
        return [self.with_error_angles(best, [angle])]

    def _other_mixtures(self, peaks: Peaks) -> list[Point]:
        """Return the best peak with other values of the heavy tail's parameters.

        These are the tail's usual and severe starts, and its two best restarts.
        """
        heavy = self.heavy
        usual = np.vstack([heavy.starts(np.ones(1)), heavy.severe_starts()])
        tails = np.vstack([usual, *heavy.restarts()])
        x = np.repeat(peaks.ends.x[:1], len(tails), axis=0)
        x[:, self.at_tails] = heavy.coordinates(tails)
        starts, restarts = np.split(x, [len(usual)])
        if len(restarts):
            starts = np.vstack(
                [starts, restarts[np.argsort(-peaks.objective.value(restarts))[:2]]]
            )
        return [peaks.objective.coords.decode(starts)]

    def nearest(self, tail: Tail) -> Peaks:
        """Return the peaks of the closed form in which both parts have ``tail``."""
        spec = self.spec
        tail = tail.with_errors()
        tail = tail.with_mean() if spec.skewed and spec.center else tail
        return self.search.maxima(ClosedForm(spec.with_shared_tail(tail)), self.panel)

    def converted(self, points: Point, tails: Array) -> Point:
        """Return points of the closed form as points of this model.

        The heavy part, effects or errors, gets the parameters ``tails``. A typical
        subject keeps its spread, in both parts.
        """
        shared = self.heavy.with_errors()
        zero = np.zeros(len(points))
        old, new = (
            np.exp(shared.log_unit(unpack(values)) / 2) + zero
            for values in (points.tail, tails)
        )
        on_errors = self.spec.tail.is_normal
        none = np.zeros((len(points), 0))
        stretch = (1 / new if on_errors else new)[:, None]
        return replace(
            points,
            coefficients=points.coefficients
            * (old / new if on_errors else old)[:, None],
            dispersion=points.dispersion * stretch[..., None] ** 2,
            skew=points.skew * stretch,
            tail=none if on_errors else tails,
            error_tail=tails if on_errors else none,
        )

    def with_error_angles(
        self, points: Point, angles: Sequence[float] | Array
    ) -> Point:
        """Return every point with each of some skewnesses of the errors.

        ``angles`` are in the search's coordinate. Symmetric errors leave the points as
        they are.
        """
        if not self.spec.error_skew.size:
            return points
        coords = SearchCoordinates(self.spec, points[0])
        x = np.repeat(coords.encode(points), len(angles), axis=0)
        x[:, coords.at["error_skew"].start] = np.tile(angles, len(points))
        return coords.decode(x)

    def off_the_limit(self, point: Point) -> Point:
        """Return the point, with a tail on an edge moved to the tail's usual start.

        A tail at the normal limit is a stationary point, which no climb leaves.
        """
        coords = SearchCoordinates(self.spec.symmetric(), point)
        heavy = self.heavy
        x = coords.encode(point)
        at_tails = np.r_[coords.at["tail"], coords.at["error_tail"]]
        if heavy.free and heavy.edge(x[at_tails]):
            x[at_tails] = heavy.coordinates(heavy.starts(np.ones(1))[0])
        return coords.decode(x)
