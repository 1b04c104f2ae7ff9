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
    """At most one of the two parts has a tail that is not normal."""

    @property
    def heavy(self) -> Tail:
        return self.spec.heavy_tail

    @property
    def at_tails(self) -> Array:
        return np.r_[self.spec.at["tail"], self.spec.at["error_tail"]]

    def symmetric(self) -> list[Point]:
        heavy, peaks = self.heavy, self.nearest(self.heavy).points(2)
        x, starts = heavy.coordinates(peaks.tail), []
        if not (heavy.free and heavy.edge(x[0])):  # No climb leaves an edge.
            starts.append(self.converted(peaks, heavy.values(x)))
        if heavy.free:  # The shared tail may owe its weight to the other part.
            starts += self._usual_tails(peaks[0]) + self._normal_fit()
        return [self.with_error_angles(Point.join(starts), tuning.ERROR_ANGLES)]

    def skewed(self, symmetric: Peaks) -> list[Point]:
        spec, peaks, starts = self.spec, symmetric.points(2, tuning.COSTLY_MARGIN), []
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
        tails = self.heavy.starts(np.ones(1))
        return [self.converted(peak.repeated(len(tails)), tails)]

    def _normal_fit(self) -> list[Point]:
        heavy, peak = self.heavy, self.nearest(NormalTail()).points(1)
        peak = replace(peak, tail=heavy.values(np.zeros((1, len(heavy.free)))))
        usual = self.converted(peak, heavy.starts(np.ones(1))[:1])
        return [usual, *self._one_far_subject(peak)]

    def _one_far_subject(self, normal: Point) -> list[Point]:
        """A severe tail on faint effects can absorb what normal errors cannot."""
        tails = self.spec.tail.severe_starts()[:1]
        if not tails.size:
            return []
        faint = tuning.FAINT * np.eye(self.spec.q)[None]
        return [self.converted(replace(normal, dispersion=faint), tails)]

    def _same_moments(self, fit: SymmetricFit, count: int) -> list[Point]:
        return [fit.with_same_moments(count, tuning.REACH)]

    def _sharp_edges(self, fit: SymmetricFit) -> list[Point]:
        return [fit.with_sharp_edges(2)]

    def _nearest_peaks(self, symmetric: Point) -> list[Point]:
        """The skewed closed form's, with about the errors of a symmetric fit."""
        peaks = self.nearest(self.heavy).points(3, tuning.COSTLY_MARGIN)
        best = self.off_the_limit(symmetric)
        points = self.converted(peaks, np.tile(best.tails, (len(peaks), 1)))
        angles = self.spec.error_skew.coordinates(best.error_skew)
        return [self.with_error_angles(points, 0.7 * angles)]

    def _opposite_errors(self, peaks: Peaks) -> list[Point]:
        """Skewed effects can take over the skewness that the errors had."""
        best = peaks.points(1)
        angle = tuning.ERROR_ANGLES[int(best.error_skew[0] < 0)]
        return [self.with_error_angles(best, [angle])]

    def _other_mixtures(self, peaks: Peaks) -> list[Point]:
        heavy = self.heavy
        usual = np.vstack([heavy.starts(np.ones(1)), heavy.severe_starts()])
        tails = np.vstack([usual, *heavy.restarts()])
        x = np.repeat(peaks.ends.x[:1], len(tails), axis=0)
        x[:, self.at_tails] = heavy.coordinates(tails)
        starts, more = np.split(x, [len(usual)])
        if len(more):
            starts = np.vstack(
                [starts, more[np.argsort(-peaks.objective.value(more))[:2]]]
            )
        return [peaks.objective.coords.decode(starts)]

    def nearest(self, tail: Tail) -> Peaks:
        """Those of the closed form in which both parts share a tail."""
        spec, tail = self.spec, tail.with_errors()
        tail = tail.with_mean() if spec.skewed and spec.center else tail
        return self.search.maxima(ClosedForm(spec.with_shared_tail(tail)), self.panel)

    def converted(self, points: Point, tails: Array) -> Point:
        """Points of the closed form, with these tails on the one heavy part.

        A typical subject keeps its spread, in both parts.
        """
        shared, zero = self.heavy.with_errors(), np.zeros(len(points))
        old, new = (
            np.exp(shared.log_unit(unpack(values)) / 2) + zero
            for values in (points.tail, tails)
        )
        on_errors, none = self.spec.tail.is_normal, np.zeros((len(points), 0))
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
        """Every point with each skewness of the errors, if they have one."""
        if not self.spec.error_skew.size:
            return points
        coords = SearchCoordinates(self.spec, points[0])
        x = np.repeat(coords.encode(points), len(angles), axis=0)
        x[:, coords.at["error_skew"].start] = np.tile(angles, len(points))
        return coords.decode(x)

    def off_the_limit(self, point: Point) -> Point:
        """A tail at the normal limit is a stationary point, which no climb leaves."""
        coords, heavy = SearchCoordinates(self.spec.symmetric(), point), self.heavy
        x, own = coords.encode(point), np.r_[coords.at["tail"], coords.at["error_tail"]]
        if heavy.free and heavy.edge(x[own]):
            x[own] = heavy.coordinates(heavy.starts(np.ones(1))[0])
        return coords.decode(x)
