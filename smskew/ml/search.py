"""The search for the highest of the likelihood's peaks.

First the symmetric model is climbed from a few rough fits. Each distinct peak is
then skewed in many directions, and those are climbed. On large data the search
runs on a sample of the subjects, and its peaks are followed through larger samples
to the whole. Nothing here depends on a random state.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from smskew.families.normal import NormalTail
from smskew.likelihood import Evaluation, Objective
from smskew.ml.newton import COARSE, FINE, Monitor, climb, local_model
from smskew.ml.skew_starts import Seed, is_level, on_the_edge_beside
from smskew.ml.starts import core_starts, symmetric_starts, with_tails
from smskew.numerics.arrays import Array
from smskew.panel import Panel
from smskew.parameters import Penalty, Point, SearchChart, Specification

#: The full search takes up to this many subjects; each larger sample is ten times that.
_SAMPLE, _GROWTH = 1000, 10
#: A peak this far below the best is not followed into a richer model or more data.
_MARGIN = 8.0
#: A point this far below the best peak, before any climb, may lead to a higher one.
_CLOSE = 2.0
#: How far towards the edge of the skewed family most starts lie.
_REACH = 0.88
#: With no more subjects than this, a handful of them can raise a peak of their own.
_FEW = 120
#: With no more than this, a model's starts can miss the best peak of one nested in it.
_VERY_FEW = 24


def _is_costly(spec: Specification, panel: Panel) -> bool:
    """Whether whitening is most of the work, and the data pin the correlation down."""
    many_starts = spec.skewed or not spec.tail.is_normal
    large = panel.n_rows > 40 * panel.n_subjects or panel.n_rows * spec.p > 50_000
    return spec.structure is not None and many_starts and large


def _with_normal_tail(spec: Specification, points: Point) -> Point:
    return with_tails(spec, points, spec.tail.values(np.zeros((1, spec.n_tail))))


def _spikes(objective: Objective, ends: Evaluation, sigma: float) -> Array:
    """Which climbs ended on a spike, or ran off towards σ = 0.

    A mixture's likelihood is infinite where its narrow part fits a few subjects
    exactly, and very high where it nearly does. That is no estimate, so the highest
    proper peak is preferred.
    """
    points = objective.chart.decode(ends.x)
    spikes = objective.chart.spec.tail.spurious(points.tail, objective.panel.n_subjects)
    collapsed = ~(points.sigma > 1e-3 * sigma)
    if collapsed.any():
        local = local_model(objective, ends)
        spikes |= collapsed & ~(local.concave & (local.gain < 1e-6))
    return spikes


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

    def points(self, most: int, margin: float = _MARGIN) -> Point:
        """The best few that are within the margin."""
        close = self.ends.value > self.ends.value[0] - margin
        return self.objective.chart.decode(self.ends.x[close][:most])


@dataclass(frozen=True)
class Search:
    """The settings of a search."""

    reml: bool
    penalty: Penalty | None
    maxiter: int
    monitor: Monitor
    #: The share of the way to an infinite λ that Δ may go.
    reach: float = 1.0
    #: Collects the spikes that were passed over.
    spikes: list[Point] = field(default_factory=list)

    def chart(self, spec: Specification, about: Point) -> SearchChart:
        """Coordinates centred on a point."""
        return SearchChart.about(spec, about, self.penalty, self.reach)

    def on(self, chart: SearchChart, panel: Panel) -> Objective:
        """The function to maximise."""
        return Objective(chart, panel, self.reml)

    def run(
        self, spec: Specification, panel: Panel, extra: Point | None = None
    ) -> Peaks:
        """Search; ``extra`` adds starts to the last stage."""
        extras = [] if extra is None else [extra]
        if panel.n_subjects <= _VERY_FEW and not _is_costly(spec, panel):
            extras += self._nested_peaks(spec, panel)
        peaks = self._search(spec, panel, Point.join(extras) if extras else None, FINE)
        best = peaks.points(1)[0]
        if self.penalty or not (spec.skewed and is_level(best)):
            return peaks
        # The log-likelihood is cubic in Δ there, so a climb from the wrong side stops
        # at zero, and may pass one that was still creeping up the right side.
        other = self.climb(spec, panel, Seed(spec, panel, best).score_starts(1))
        higher = other.ends.value[0] > peaks.ends.value[0]
        return replace(other if higher else peaks, n_starts=peaks.n_starts + 1)

    def climb(
        self, spec: Specification, panel: Panel, starts: Point, tolerance: float = FINE
    ) -> Peaks:
        """Climb from the given starts alone."""
        chart = self.chart(spec, starts[0])
        objective = self.on(chart, panel)
        margin = 1.0 if tolerance == FINE else _MARGIN
        x = chart.encode(starts)
        result = climb(
            objective, x, self.maxiter, self.monitor, tolerance=tolerance, margin=margin
        )
        order = result.ranking
        spikes = _spikes(objective, result.ends, starts.sigma[0])
        if spikes[order[0]]:
            self.spikes.append(chart.decode(result.ends.x[order[0]]))
        if spikes[order[0]] and not spikes.all():
            return self.climb(spec, panel, starts[~spikes], tolerance)
        normal = spec.tail.values(np.zeros(spec.n_tail))
        if spikes.all() and (starts.tail != normal).any():  # Only the edge is left.
            return self.climb(
                spec, panel, _with_normal_tail(spec, starts[:1]), tolerance
            )
        order = order[spikes[order] == spikes[order[0]]]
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
            stage = self._through_a_sample
        elif _is_costly(spec, panel):
            stage = self._with_correlation_held
        else:
            stage = self._skewed if spec.skewed else self._symmetric
        peaks = stage(spec, panel, extras, tolerance)
        best, escapes = peaks.points(1), spec.tail.escapes()
        if not spec.tail.edge(spec.tail.coordinates(best.tail[0])):
            return self._beside_the_normal_tail(peaks, tolerance)
        if not escapes.size:
            return peaks
        starts = self._best(spec, panel, with_tails(spec, best, escapes), 3)
        return replace(
            self._again(peaks, [starts], tolerance), skew_gain=peaks.skew_gain
        )

    def _beside_the_normal_tail(self, peaks: Peaks, tolerance: float) -> Peaks:
        """At a sharp edge, a mild tail can have a peak just below the normal tail's."""
        chart, panel = peaks.objective.chart, peaks.objective.panel
        if not (chart.spec.skewed and chart.spec.n_tail and panel.n_subjects <= _FEW):
            return peaks
        start = _with_normal_tail(chart.spec, peaks.points(1))
        assert isinstance(chart, SearchChart)
        if peaks.objective.value(chart.encode(start))[0] < peaks.ends.value[0] - _CLOSE:
            return peaks
        return replace(
            self._again(peaks, [start], tolerance), skew_gain=peaks.skew_gain
        )

    def _symmetric(
        self, spec: Specification, panel: Panel, extras: list[Point], tolerance: float
    ) -> Peaks:
        starts = Point.join([symmetric_starts(spec, panel), *extras])
        if spec.tail.is_normal or panel.n_subjects > _FEW:
            return self.climb(spec, panel, starts, tolerance)
        peaks = self.climb(spec, panel, starts, COARSE)
        return self._again(
            peaks, [core_starts(spec, panel, peaks.points(1)[0])], tolerance
        )

    def _skewed(
        self, spec: Specification, panel: Panel, extras: list[Point], tolerance: float
    ) -> Peaks:
        symmetric = self._symmetric(spec.symmetric(), panel, [], COARSE)
        seeds, starts, few = symmetric.points(4), [], panel.n_subjects <= _FEW
        count = len(spec.skew_terms) * (6 if few else 4)
        for j in range(len(seeds)):
            seed, share = Seed(spec, panel, seeds[j]), count // 2 if j else count
            edges = [seed.edge_starts(max(share // 2, 1))]
            if few and spec.q > 1:
                edges.append(seed.single_effect_starts())
            starts += [seed.moment_starts(share, _REACH), *edges]
            starts += [] if few else [seed.score_starts(2)]
        peaks = self.climb(spec, panel, Point.join(starts + extras), tolerance)
        best, more = peaks.points(1), []
        if few and spec.n_tail > 1:  # Skewness can change which mixture is best.
            tails = [spec.tail.starts(np.ones(1)), spec.tail.severe_starts()]
            more.append(with_tails(spec, peaks.points(3, 2.0), np.concatenate(tails)))
        if few and len(spec.skew_terms) > 2:  # One round cannot cover the sphere.
            more.append(Seed(spec, panel, best[0]).moment_starts(2 * count, 0.97))
        free = self.penalty is None and self.reach == 1 and not spec.coordinatewise
        if few and free and (edge := on_the_edge_beside(best[0])) is not None:
            more.append(edge)  # A steep peak can hide a higher one at infinite λ.
        if more:
            peaks = self._again(peaks, more, tolerance)
        return replace(peaks, skew_gain=peaks.ends.value[0] - symmetric.ends.value[0])

    def _nested_peaks(self, spec: Specification, panel: Panel) -> list[Point]:
        """The best peak with a normal tail, and with each simpler correlation."""
        search, found = replace(self, monitor=lambda value: None)._search, []
        if spec.skewed and spec.n_tail:
            peaks = search(replace(spec, tail=NormalTail()), panel, None, COARSE)
            found.append(_with_normal_tail(spec, peaks.points(1)))
        for simpler, place in spec.structure.simpler() if spec.structure else []:
            assert spec.structure is not None
            less = Panel(tuple(replace(c, structure=simpler) for c in panel.chunks))
            best = search(replace(spec, structure=simpler), less, None, COARSE).points(
                1
            )
            cube = np.insert(simpler.to_cube(best.correlation), place, 0.5, axis=-1)
            found.append(replace(best, correlation=spec.structure.from_cube(cube)))
        return found

    def _again(self, peaks: Peaks, starts: list[Point], tolerance: float) -> Peaks:
        """A second round, with the first one's peaks among its starts."""
        spec, panel = peaks.objective.chart.spec, peaks.objective.panel
        again = self.climb(
            spec, panel, Point.join([peaks.points(4), *starts]), tolerance
        )
        # The record should lead back to a start, not to a peak that was carried over.
        first = (
            again if again.ends.value[0] > peaks.ends.value[0] + 5 * COARSE else peaks
        )
        count = peaks.n_starts + sum(map(len, starts))
        return replace(
            again, starts=first.starts, iterations=first.iterations, n_starts=count
        )

    def _with_correlation_held(
        self, spec: Specification, panel: Panel, extras: list[Point], tolerance: float
    ) -> Peaks:
        """Settle the correlation first, search the whitened data, then free it."""
        symmetric, found = spec.symmetric(), []
        rough = symmetric_starts(symmetric, panel)
        first = np.unique(rough.correlation, axis=0, return_index=True)[1]
        settled = self.climb(symmetric, panel, rough[np.sort(first)], COARSE)
        for correlation in settled.points(2).correlation:
            held = self._search(
                replace(spec, structure=None), panel.whitened(correlation), None, COARSE
            )
            points = held.points(3, margin=2.0)
            found.append(
                replace(points, correlation=np.tile(correlation, (len(points), 1)))
            )
        peaks = self.climb(spec, panel, Point.join(found + extras), tolerance)
        gain = peaks.ends.value[0] - settled.ends.value[0] if spec.skewed else np.inf
        return replace(peaks, skew_gain=gain, n_starts=held.n_starts + len(first))

    def _through_a_sample(
        self, spec: Specification, panel: Panel, extras: list[Point], tolerance: float
    ) -> Peaks:
        share = max(1 / _GROWTH, _SAMPLE / panel.n_subjects)
        # A sample can lose the rank of X, and with it the restricted likelihood.
        sample = replace(self, reml=False)._search(
            spec, panel.thinned(share), None, COARSE
        )
        starts = sample.points(3)
        if sample.skew_gain > 3 * _MARGIN:
            peaks = self.climb(spec, panel, Point.join([starts, *extras]), tolerance)
            return replace(peaks, skew_gain=sample.skew_gain)
        # The sample could not tell the direction of skewness, so ask these subjects.
        level = Seed(spec, sample.objective.panel, starts[0]).moment_starts(2, 0.0)[:1]
        symmetric = self.climb(spec.symmetric(), panel, level, 10 * COARSE)
        seed = Seed(spec, panel, symmetric.points(1)[0])
        fresh = [seed.score_starts(3), *extras]
        if panel.n_subjects <= _GROWTH * _SAMPLE:
            fresh += [starts[:1], seed.moment_starts(2 * len(spec.skew_terms), _REACH)]
        peaks = self.climb(spec, panel, Point.join(fresh), tolerance)
        return replace(peaks, skew_gain=peaks.ends.value[0] - symmetric.ends.value[0])

    def _best(
        self, spec: Specification, panel: Panel, points: Point, count: int
    ) -> Point:
        chart = self.chart(spec, points[0])
        heights = self.on(chart, panel).value(chart.encode(points))
        return points[np.argsort(-heights)[:count]]
