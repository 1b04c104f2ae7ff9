"""The search where the errors have a skewness or a tail of their own.

As for a shared tail, symmetric effects are climbed first and then skewed in several
directions. The peaks of the nearest one-kernel model, which come almost free, are
starts as well. Only the best peak gets its true Hessian.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from smskew.families import Normal, Tail, unpack
from smskew.likelihood import Evaluation, paired
from smskew.ml.newton import COARSE, climb
from smskew.ml.search import Peaks, Search
from smskew.ml.secant import Secant
from smskew.ml.skew_starts import Seed
from smskew.numerics.arrays import Array
from smskew.panel import Panel
from smskew.parameters import Point, SearchChart, Specification

#: The starts are climbed on about this many subjects at the most.
_SAMPLE = 1000
#: The angles, whose sines are the errors' skewness, that a search starts from.
_ANGLES = (-0.9, 0.9)
#: A skewness below this share of its range may have stalled on its way through zero.
_STALLED = 0.2
_ROUGH, _SMOOTH = paired.Propagation(1e-3), paired.Propagation(1e-7)


def find_peaks(
    search: Search, spec: Specification, panel: Panel, extra: Point | None = None
) -> Peaks:
    """The local maxima of any model; ``extra`` adds starts."""
    if spec.errors is None:
        return search.run(spec, panel, extra)
    return _PairedSearch(search, spec).run(panel, extra)


def _shared(spec: Specification) -> Tail:
    """The tail of the nearest model with one kernel."""
    return (spec.error_tail if spec.tail.is_normal else spec.tail).with_errors()


def one_kernel_peaks(search: Search, spec: Specification, panel: Panel) -> Peaks:
    """Those of the nearest model with one kernel."""
    tail = _shared(spec)
    nearest = replace(spec, tail=tail, errors=None, coordinatewise=False, process=None)
    if spec.skewed and spec.center:
        nearest = replace(nearest, tail=tail.with_mean())
    return replace(search, penalty=None, monitor=lambda value: None).run(nearest, panel)


def with_errors(spec: Specification, points: Point, tails: Array) -> Point:
    """Points of a one-kernel model, with this tail on the part that takes one."""
    assert spec.errors is not None
    errors, own = np.zeros((len(points), 1)), np.zeros((len(points), 0))
    # Keep the spread of a typical subject, in both parts.
    old, new = (
        np.exp(_shared(spec).log_unit(unpack(values)) / 2) + errors[:, 0]
        for values in (points.tail, tails)
    )
    of_errors, of_effects = (new, 1.0) if spec.tail.is_normal else (1.0, new)
    stretch = (of_effects / of_errors * np.ones_like(old))[:, None]
    return Point(
        points.coefficients * (old / of_errors)[:, None],
        points.dispersion * stretch[..., None] ** 2,
        points.skew * stretch,
        own if spec.tail.is_normal else tails,
        points.correlation,
        np.hstack([errors, tails if spec.tail.is_normal else own]),
    )


class _PairedSearch:
    def __init__(self, search: Search, spec: Specification) -> None:
        self.search, self.spec, self.n_starts = search, spec, 0
        self.heavy = spec.error_tail if spec.tail.is_normal else spec.tail

    def run(self, whole: Panel, extra: Point | None) -> Peaks:
        spec, share = self.spec, _SAMPLE / whole.n_subjects
        panel = whole.thinned(share) if share < 0.5 else whole
        peaks = self._climb(spec.symmetric(), panel, self._symmetric_starts(panel))
        if spec.skewed:
            peaks = self._climb(spec, panel, self._skewed_starts(panel, peaks))
        more = self._second_starts(peaks) + ([] if extra is None else [extra])
        if more:
            peaks = self._joined(peaks, self._climb(spec, panel, Point.join(more)))
        if panel is not whole:
            peaks = self._climb(spec, whole, peaks.points(4, 4.0))
        return self._polished(peaks)

    def _climb(self, spec: Specification, panel: Panel, starts: Point) -> Peaks:
        chart = self.search.chart(spec, starts[0])
        costly = spec.skewed_rows and spec.q > 1
        objective = Secant(chart, panel, rule=_ROUGH if costly else paired.FINE)
        result = climb(
            objective,
            chart.encode(starts),
            self.search.maxiter,
            self.search.monitor,
            tolerance=COARSE,
            margin=3.0,
        )
        self.n_starts += len(starts)
        steps = int(result.iterations.max())
        return self._ranked(Peaks(objective, result.ends, starts, steps, 0))

    def _ranked(self, peaks: Peaks) -> Peaks:
        """Distinct proper peaks, the highest first."""
        points, value = peaks.objective.chart.decode(peaks.ends.x), peaks.ends.value
        assert points.errors is not None
        tails = np.hstack([points.tail, points.errors[:, 1:]])
        spikes = self.heavy.spurious(tails, peaks.objective.panel.n_subjects)
        order = np.argsort(-value, kind="stable")
        order = order if spikes.all() else order[~spikes[order]]
        with np.errstate(invalid="ignore"):
            order = order[np.append(True, -np.diff(value[order]) > 5 * COARSE)]
        return replace(peaks, ends=peaks.ends[order], starts=peaks.starts[order])

    def _joined(self, first: Peaks, second: Peaks) -> Peaks:
        """Both sets of peaks, in the coordinates of the first."""
        chart = first.objective.chart
        assert isinstance(chart, SearchChart)
        x = chart.encode(second.objective.chart.decode(second.ends.x))
        ends = Evaluation.join([first.ends, first.objective.evaluate(x)])
        starts = Point.join([first.starts, second.starts])
        return self._ranked(replace(first, ends=ends, starts=starts))

    def _polished(self, peaks: Peaks) -> Peaks:
        """Settle the best peak under the fine rule, and finish by Newton's method."""
        rough, search = peaks.objective, self.search
        assert isinstance(rough, Secant)
        fine, objective = (
            replace(rough, rule=paired.FINE),
            search.on(rough.chart, rough.panel),
        )
        ascend = partial(
            climb, maxiter=search.maxiter, monitor=search.monitor, margin=0.0
        )
        close = peaks.ends[peaks.ends.value > peaks.ends.value[0] - 0.3][:3]
        if rough.rule is _ROUGH:  # Exact gradients are costly, so learn more first.
            close = ascend(replace(rough, rule=_SMOOTH), close.x, tolerance=1e-7).ends
        fresh = replace(fine.evaluate(close.x), hessian=close.hessian)
        result = ascend(fine, fresh, tolerance=1e-8)
        best = result.ranking[:1]
        end = result.ends[best]
        for x in self._across_zero(rough.chart, end.x[0]):
            other = ascend(fine, x[None], tolerance=1e-8).ends
            end = other if other.value[0] > end.value[0] else end
        # Where each Hessian takes seconds, more steps would only chase its noise.
        steps = min(search.maxiter, 4) if rough.rule is _ROUGH else search.maxiter
        top = ascend(objective, end.x, maxiter=steps, tolerance=1e-7).ends
        others = np.delete(np.arange(len(peaks.ends)), best)
        return Peaks(
            objective,
            Evaluation.join([top, peaks.ends[others]]),
            peaks.starts[np.r_[best, others]],
            peaks.iterations + int(result.iterations[best[0]]),
            self.n_starts,
        )

    def _across_zero(self, chart: SearchChart, x: Array) -> Iterator[Array]:
        """Starts on both sides of each lone skewness that is close to zero.

        The log-likelihood is cubic there, so a climb from the wrong side stops at zero.
        """
        spec, end, sizes = self.spec, chart.effect_slice.stop, chart.sizes(x)
        places = [*range(end - spec.n_skewing, end)] * spec.coordinatewise
        for j in places + [chart.errors.start] * spec.skewed_errors:
            if abs(np.sin(x[j]) if j >= end else x[j]) < _STALLED * sizes[j]:
                for side in (-2, 2):
                    yield np.where(np.arange(len(x)) == j, side * _STALLED * sizes, x)

    def _symmetric_starts(self, panel: Panel) -> Point:
        spec, heavy = self.spec.symmetric(), self.heavy
        points = one_kernel_peaks(self.search, spec, panel).points(2)
        coordinates = heavy.coordinates(points.tail)
        starts = []
        if not (heavy.free and heavy.edge(coordinates[0])):  # No climb leaves an edge.
            starts.append(with_errors(spec, points, heavy.values(coordinates)))
        if heavy.free:  # The shared tail may owe its weight to the other part.
            tails = heavy.starts(np.ones(1))
            typical = points[np.zeros(len(tails), dtype=int)]
            normal = replace(spec, tail=Normal().tail, errors=None)
            plain = one_kernel_peaks(self.search, normal, panel).points(1)
            plain = replace(plain, tail=heavy.values(np.zeros((1, len(heavy.free)))))
            starts += [
                with_errors(spec, typical, tails),
                with_errors(spec, plain, tails[:1]),
            ]
        return self._with_skewed_errors(spec, Point.join(starts), _ANGLES)

    def _with_skewed_errors(
        self, spec: Specification, points: Point, angles: tuple[float, ...]
    ) -> Point:
        if not spec.skewed_errors:
            return points
        chart = self.search.chart(spec, points[0])
        x = np.repeat(chart.encode(points), len(angles), axis=0)
        x[:, chart.errors.start] = np.tile(angles, len(points))
        return chart.decode(x)

    def _skewed_starts(self, panel: Panel, symmetric: Peaks) -> Point:
        spec, seeds, starts = self.spec, symmetric.points(2, 4.0), []
        for j in range(len(seeds)):
            seed = Seed(spec, panel, self._off_the_limit(seeds[j]))
            count = len(spec.skew_terms) * (2 if j else 4)
            starts.append(seed.moment_starts(count, 0.88))
            starts += [] if spec.coordinatewise or j else [seed.edge_starts(2)]
        if not spec.coordinatewise:
            nearest = one_kernel_peaks(self.search, spec, panel).points(3, 4.0)
            best = self._off_the_limit(seeds[0])
            assert best.errors is not None
            tails = np.tile(np.append(best.tail, best.errors[1:]), (len(nearest), 1))
            assert spec.errors is not None
            angle = float(np.arcsin(spec.errors.length(best.errors[0])))
            points = with_errors(spec, nearest, tails)
            starts.append(self._with_skewed_errors(spec, points, (0.7 * angle,)))
        return Point.join(starts)

    def _off_the_limit(self, point: Point) -> Point:
        """A tail at the normal limit is a stationary point, which no climb leaves."""
        chart = self.search.chart(self.spec.symmetric(), point)
        x, own = chart.encode(point), slice(chart.tail.start, chart.errors.stop)
        if self.heavy.free and self.heavy.edge(x[own]):
            x[own] = self.heavy.coordinates(self.heavy.starts(np.ones(1))[0])
        return chart.decode(x)

    def _second_starts(self, peaks: Peaks) -> list[Point]:
        """The best peak with other errors or tails, which skewed effects may favour."""
        spec, heavy, chart = self.spec, self.heavy, peaks.objective.chart
        best, own = peaks.ends.x[:1], slice(chart.tail.start, chart.errors.stop)
        if spec.skewed_errors and spec.skewed:
            opposite = _ANGLES[int(np.sin(best[0, own.start]) < 0)]
            return [self._with_skewed_errors(spec, peaks.points(1), (opposite,))]
        if len(heavy.free) < 2:
            return []
        usual = np.vstack([heavy.starts(np.ones(1)), heavy.severe_starts()])
        tails = np.vstack([usual, heavy.escapes()])
        x = np.repeat(best, len(tails), axis=0)
        x[:, own] = heavy.coordinates(tails)
        starts, escapes = np.split(x, [len(usual)])
        screened = escapes[np.argsort(-peaks.objective.value(escapes))[:2]]
        return [chart.decode(np.vstack([starts, screened]))]
