"""The search for the highest of the likelihood's peaks.

First the symmetric model is climbed from a few rough fits. Each distinct peak is
then skewed in many directions, and those are climbed. On large data the search
runs on a sample of the subjects, and its peaks are followed through larger samples
to the whole. Nothing here depends on a random state.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from smskew.likelihood import Evaluation, Objective
from smskew.ml.newton import COARSE, FINE, Monitor, climb
from smskew.ml.starts import skewed_starts, symmetric_starts
from smskew.panel import Panel
from smskew.parameters import Point, SearchChart, Specification

#: The full search takes up to this many subjects; each larger sample is ten times that.
_SAMPLE, _GROWTH = 1000, 10
#: A peak this far below the best is not followed into a richer model or more data.
_MARGIN = 8.0


@dataclass(frozen=True)
class Peaks:
    """Distinct local maxima, the highest first."""

    objective: Objective
    ends: Evaluation
    #: The start that led to each, and the steps that it took.
    starts: Point
    iterations: int
    n_starts: int
    #: How far the best lies above the best symmetric fit.
    skew_gain: float = np.inf

    def points(self, most: int) -> Point:
        """The best few that are within the margin."""
        close = self.ends.value > self.ends.value[0] - _MARGIN
        return self.objective.chart.decode(self.ends.x[close][:most])


@dataclass(frozen=True)
class Search:
    """The settings of a search."""

    reml: bool
    penalized: bool
    maxiter: int
    monitor: Monitor

    def objective(self, spec: Specification, panel: Panel, about: Point) -> Objective:
        """The function to maximise, in coordinates centred on a point."""
        return Objective(
            SearchChart.about(spec, about, penalized=self.penalized), panel, self.reml
        )

    def run(
        self, spec: Specification, panel: Panel, extra: Point | None = None
    ) -> Peaks:
        """Search; ``extra`` adds starts to the last stage."""
        return self._search(spec, panel, extra, FINE)

    def climb(
        self, spec: Specification, panel: Panel, starts: Point, tolerance: float = FINE
    ) -> Peaks:
        """Climb from the given starts alone."""
        objective = self.objective(spec, panel, starts[0])
        assert isinstance(objective.chart, SearchChart)
        margin = 1.0 if tolerance == FINE else _MARGIN
        x = objective.chart.encode(starts)
        result = climb(
            objective, x, self.maxiter, self.monitor, tolerance=tolerance, margin=margin
        )
        order = result.ranking
        with np.errstate(invalid="ignore"):
            order = order[
                np.append(True, -np.diff(result.ends.value[order]) > 5 * COARSE)
            ]
        return Peaks(
            objective,
            result.ends[order],
            starts[order],
            int(result.iterations[order[0]]),
            len(x),
        )

    def _search(
        self, spec: Specification, panel: Panel, extra: Point | None, tolerance: float
    ) -> Peaks:
        extras = [] if extra is None else [extra]
        if panel.n_subjects > 2 * _SAMPLE:
            return self._through_a_sample(spec, panel, extras, tolerance)
        starts = symmetric_starts(spec.symmetric(), panel)
        if not spec.skewed:
            return self.climb(spec, panel, Point.join([starts, *extras]), tolerance)
        symmetric = self.climb(spec.symmetric(), panel, starts, COARSE)
        seeds = symmetric.points(3)
        count = 4 * len(spec.skew_terms)
        skewed = [skewed_starts(spec, seeds[j], count) for j in range(len(seeds))]
        peaks = self.climb(spec, panel, Point.join(skewed + extras), tolerance)
        return replace(peaks, skew_gain=peaks.ends.value[0] - symmetric.ends.value[0])

    def _through_a_sample(
        self, spec: Specification, panel: Panel, extras: list[Point], tolerance: float
    ) -> Peaks:
        share = max(1 / _GROWTH, _SAMPLE / panel.n_subjects)
        # A sample can lose the rank of X, and with it the restricted likelihood.
        sample = replace(self, reml=False)._search(
            spec, panel.thinned(share), None, COARSE
        )
        starts = sample.points(3)
        if sample.skew_gain < 2 * _MARGIN:  # The sample could not tell the direction.
            fresh = [
                skewed_starts(spec, starts[0], 4 * len(spec.skew_terms), r)
                for r in (0.5, 0.8)
            ]
            starts = self._best(spec, panel, Point.join([starts, *fresh]), 2)
        peaks = self.climb(spec, panel, Point.join([starts, *extras]), tolerance)
        if not spec.skewed:
            return peaks
        return replace(peaks, skew_gain=sample.skew_gain)

    def _best(
        self, spec: Specification, panel: Panel, points: Point, count: int
    ) -> Point:
        objective = self.objective(spec, panel, points[0])
        assert isinstance(objective.chart, SearchChart)
        return points[
            np.argsort(-objective.value(objective.chart.encode(points)))[:count]
        ]
