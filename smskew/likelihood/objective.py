"""The log-likelihood as a function of a chart's coordinates, for a batch of points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smskew.likelihood import paired
from smskew.likelihood.density import forms_at, log_constant, log_density
from smskew.likelihood.derivatives import ChunkDerivatives, TailStencil
from smskew.likelihood.forms import reduce, solve
from smskew.likelihood.restricted import Restriction, restricted_term
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import Stencil
from smskew.panel import Chunk, Panel
from smskew.parameters import Chart, Point, Specification

#: A batch is split so that no array grows much past this many numbers.
_BATCH_CELLS = 1 << 19
#: The step of a difference of gradients, as a share of the chart's own.
_HESSIAN_STEP = 0.1


def total_loglike(
    spec: Specification, panel: Panel, points: Point, reml: bool
) -> Array:
    """The log-likelihood, restricted if asked, at a batch of points, (B,)."""
    if spec.errors is not None:
        total = paired.subject_density(spec, panel, points).sum(axis=1)
        return total + restricted_term(spec, panel, points) if reml else total
    total, restriction = np.zeros((len(points), 1)), Restriction(spec)
    points = points[:, None]
    for chunk in panel.chunks:
        forms = forms_at(spec, chunk, points)
        total += log_density(spec, chunk, points, forms).sum(axis=-1)
        if reml:
            restriction.add(forms)
    if reml:
        total += restriction.value(points.coefficients[:, 0, -1])
    return total[:, 0]


@dataclass(frozen=True)
class Evaluation:
    """The objective at ``B`` points: −inf, with no slope, where it is undefined."""

    x: Array  # (B, size)
    value: Array  # (B,)
    gradient: Array  # (B, size)
    hessian: Array  # (B, size, size)

    @classmethod
    def checked(
        cls, x: Array, value: Array, gradient: Array, hessian: Array
    ) -> Evaluation:
        """With every point that has a number missing marked as undefined."""
        usable = np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        return cls(
            x,
            np.where(usable, value, -np.inf),
            np.where(usable[:, None], gradient, 0.0),
            np.where(usable[:, None, None], hessian, 0.0),
        )

    @classmethod
    def join(cls, batches: list[Evaluation]) -> Evaluation:
        """Concatenate batches."""
        parts = zip(*(vars(batch).values() for batch in batches), strict=True)
        return cls(*map(np.concatenate, parts))

    def __getitem__(self, which: slice | Array) -> Evaluation:
        return Evaluation(
            self.x[which], self.value[which], self.gradient[which], self.hessian[which]
        )

    def __len__(self) -> int:
        return len(self.x)

    def plus(self, value: Array, gradient: Array, hessian: Array) -> Evaluation:
        """With another term added."""
        with np.errstate(invalid="ignore"):
            return self.checked(
                self.x,
                self.value + value,
                self.gradient + gradient,
                self.hessian + hessian,
            )


@dataclass(frozen=True)
class Objective:
    """The log-likelihood, restricted if asked, less the chart's penalty."""

    chart: Chart
    panel: Panel
    reml: bool = False

    def _batches(self, x: Array, points_each: int) -> list[Array]:
        cells = points_each * max(chunk.cells for chunk in self.panel.chunks)
        # The chart is differenced too, at a point for each pair of coordinates.
        inner, spec = self.chart.inner, self.chart.spec
        stencil = (inner.stop - inner.start) ** 2 * (spec.q**2 + spec.p)
        size = max(_BATCH_CELLS // max(cells, stencil // 8), 1)
        return [x[start : start + size] for start in range(0, len(x), size)]

    def value(self, x: Array) -> Array:
        """The objective alone: (B, size) -> (B,)."""
        with np.errstate(all="ignore"):
            value = np.concatenate([self._value(part) for part in self._batches(x, 1)])
        return np.where(np.isfinite(value), value, -np.inf)

    def _value(self, x: Array) -> Array:
        spec, points = self.chart.spec, self.chart.decode(x)
        if spec.skewed_rows and (np.abs(points.error_skew) > paired.SHARPEST).any():
            return self.slope(x)[0]  # The same continuation as the gradient has.
        total = total_loglike(spec, self.panel, points, self.reml)
        return total - self.chart.penalty(x[:, self.chart.n_linear :])

    def evaluate(self, x: Array) -> Evaluation:
        """The objective with its gradient and Hessian."""
        r = self.chart.spec.n_correlation
        with np.errstate(all="ignore"):
            parts = [self._evaluate(part) for part in self._batches(x, 1 + r + r * r)]
            return Evaluation.checked(x, *map(np.concatenate, zip(*parts, strict=True)))

    def advance(self, origin: Evaluation, move: Array) -> Evaluation:
        """:meth:`evaluate` at a step from points that were evaluated before."""
        return self.evaluate(origin.x + move)

    def slope(
        self, x: Array, rule: paired.Method = paired.FINE
    ) -> tuple[Array, Array, Array]:
        """A paired model's objective and gradient, and its scores' sum of squares."""
        chart, stencil = self.chart, Stencil(x, self.chart.steps(x))
        around = stencil.points(cross=False)
        penalty = np.zeros(around.shape[:2])
        penalty += chart.penalty(around[..., chart.n_linear :])
        if self.reml:
            points = chart.decode(around.reshape(-1, chart.size))
            penalty -= restricted_term(chart.spec, self.panel, points).reshape(
                len(x), -1
            )
        value, gradient, squares = -penalty[:, 0], -stencil.first(penalty), np.zeros(1)
        for density, scores in paired.subject_scores(chart, self.panel, x, rule):
            value, gradient = value + density.sum(axis=1), gradient + scores.sum(axis=2)
            squares = squares + scores @ scores.swapaxes(1, 2)
        return value, gradient, squares

    def by_differences(
        self, x: Array, rule: paired.Method = paired.FINE
    ) -> tuple[Array, Array, Array]:
        """With the Hessian from differences of the gradient.

        They are central, unless each gradient is a double integral.
        """
        spec, size = self.chart.spec, self.chart.size
        steps, unit = _HESSIAN_STEP * self.chart.steps(x), np.eye(size)
        central = not (spec.skewed_rows and spec.q > 1)
        moves = np.vstack([np.zeros(size), unit, *[-unit] * central])
        around = x[:, None] + moves * steps[:, None]
        value, gradient, _ = self.slope(around.reshape(-1, size), rule)
        here, up, down = np.split(gradient.reshape(around.shape), [1, size + 1], axis=1)
        hessian = ((up - down) / 2 if central else up - here) / steps[..., None]
        return value[:: len(moves)], here[:, 0], (hessian + hessian.swapaxes(1, 2)) / 2

    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        if self.chart.spec.errors is not None:
            return self.by_differences(x)
        spec, local = self.chart.spec, _Expansion(self.chart, x)
        size = local.jacobian.shape[-1]
        gradient, hessian = np.zeros((len(x), size)), np.zeros((len(x), size, size))
        last, rows, precision = spec.q + spec.p, self.panel.n_rows, local.precision
        value = rows * log_constant(spec, precision)
        gradient[:, last], hessian[:, last, last] = (
            rows / precision,
            -rows / precision**2,
        )
        restriction = Restriction(spec)
        for _, terms in local.terms(self.panel):
            slope, curvature = terms.totals()
            value += terms.value()
            gradient += slope
            hessian += curvature
            if self.reml:
                restriction.add(terms.forms)
        if self.reml:
            value += restriction.value(precision)[:, 0]
            restriction.add_derivatives(precision, local.correlation, gradient, hessian)
        return local.chain(value, gradient, hessian)

    def scores(self, x: Array) -> Array:
        """Each subject's gradient of its log density at one point, (subjects, size)."""
        spec, parts = self.chart.spec, []
        with np.errstate(all="ignore"):
            if spec.errors is not None:
                found = paired.subject_scores(self.chart, self.panel, x[None])
                return self.panel.by_subject([scores[0] for _, scores in found]).T
            local = _Expansion(self.chart, x[None])
            for chunk, terms in local.terms(self.panel):
                scores = terms.scores()[0]
                scores[spec.q + spec.p] += chunk.sizes / local.precision
                parts.append(local.jacobian[0] @ scores)
        return self.panel.by_subject(parts).T


class _Expansion:
    """A chart to second order about ``B`` points: the link to the natural vector."""

    def __init__(self, chart: Chart, x: Array) -> None:
        spec, steps = chart.spec, chart.steps(x)
        self.chart = chart
        self.inner, tail, self.correlation = (
            Stencil(x[:, part], steps[:, part])
            for part in (chart.inner, chart.tail, chart.correlation)
        )
        self.tail = TailStencil(spec.tail, tail, *chart.tail_at(tail.points()))
        self.correlation_points = chart.correlation_at(self.correlation.points())

        points = self.inner.points()
        coefficients, dispersion, skew = chart.algebra(points)
        self.penalty = chart.penalty(points) + np.zeros(points.shape[:2])
        parts = [coefficients, dispersion.reshape(*points.shape[:2], -1)]
        self.algebra = np.concatenate([*parts, skew] if spec.skewed else parts, axis=-1)
        self.coefficients, self.dispersion = coefficients[:, :1], dispersion[:, :1]
        self.coefficients[:, 0, spec.q : spec.q + chart.n_linear] += x[
            :, : chart.n_linear
        ]
        self.skew = skew[:, :1] if spec.skewed else None
        self.precision = self.coefficients[:, 0, -1]

        width, direct = self.algebra.shape[-1], chart.size - chart.tail.start
        self.jacobian = np.zeros((len(x), chart.size, width + direct))
        self.jacobian[:, : chart.n_linear, spec.q : spec.q + chart.n_linear] = np.eye(
            chart.n_linear
        )
        self.jacobian[:, chart.inner, :width] = self.inner.first(self.algebra)
        self.jacobian[:, chart.tail.start :, width:] = np.eye(direct)

    def terms(self, panel: Panel) -> Iterator[tuple[Chunk, ChunkDerivatives]]:
        for chunk in panel.chunks:
            reduced = reduce(chunk, self.correlation_points)
            forms = solve(reduced, self.coefficients, self.dispersion, self.skew)
            yield (
                chunk,
                ChunkDerivatives(chunk.sizes, forms, self.tail, self.correlation),
            )

    def chain(
        self, value: Array, gradient: Array, hessian: Array
    ) -> tuple[Array, Array, Array]:
        """From the natural vector to the chart's coordinates, penalty included."""
        inner, rise = self.chart.inner, self.algebra - self.algebra[:, :1]
        bend = (rise @ gradient[:, : rise.shape[-1], None])[..., 0] - self.penalty
        hessian = self.jacobian @ hessian @ self.jacobian.swapaxes(1, 2)
        hessian[:, inner, inner] += self.inner.second(bend)
        gradient = (self.jacobian @ gradient[..., None])[..., 0]
        gradient[:, inner] -= self.inner.first(self.penalty)
        return value - self.penalty[:, 0], gradient, hessian
