"""A cautious fit beside the maximum, from which uncertainty is measured.

With few subjects the maximum flatters itself: it lays a sharp edge through the lowest
of them, or disowns some by a heavy tail, and its variances make no allowance for the
fixed effects. The anchor maximises instead

    log-likelihood + REML's term − penalties on the skewness and the tails.

For the normal family it is the REML fit. The penalties' weights were chosen by
simulation: heavier ones give up the gain from skewed effects, and lighter ones let
tests reject too often.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from smskew.families import Tail, Values
from smskew.likelihood import Evaluation, Objective, paired
from smskew.ml.edge import edge_correction
from smskew.ml.information import firm_axes
from smskew.ml.newton import climb
from smskew.ml.secant import Secant
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import Stencil
from smskew.panel import Panel
from smskew.parameters import Chart, Penalty, Point, SearchChart, Specification

#: A peak this far below the highest has no weight.
_WINDOW = 3.0
#: With more subjects than this, the penalty raises no peak far from the maximum.
_MANY = 2000
_STEPS, _TOLERANCE = 100, 1e-11


@dataclass(frozen=True)
class Peak:
    """A point with a normal distribution about it, ready for the delta method."""

    #: The point, then a small step up each coordinate, then a step down each.
    around: Point
    #: Turns the changes over those steps into changes over one standard error along
    #: independent directions, (coordinates, directions).
    root: Array
    #: Its share of the anchor.
    weight: float = 1.0
    #: The point moved one standard error up each tail's coordinate, then down each.
    far: Point | None = None
    #: How far β's mean lies from the peak, then a root of its further covariance.
    edge: Array | None = None  # (p, 1 + p)

    @classmethod
    def at(cls, chart: Chart, x: Array, root: Array) -> Peak:
        """``root`` is a square root of the covariance of the coordinates ``x``."""
        stencil = Stencil(x[None], chart.steps(x[None]))
        return cls(chart.decode(stencil.points(cross=False)[0]), root / stencil.steps.T)

    @property
    def point(self) -> Point:
        return self.around[0]

    def without(self, count: int) -> Peak:
        """For values that the first few coordinates do not move."""
        steps = 1 + np.arange(count, len(self.root))
        around = self.around[np.r_[0, steps, steps + len(self.root)]]
        return Peak(around, np.linalg.qr(self.root[count:].T).R.T)

    def changes(self, values: Array) -> Array:
        """From values at ``around``, (S, ...), their changes, (directions, ...).

        The steps down may be left out.
        """
        up, down = np.split(values[1:], [len(self.root)])
        rises = (up - down) / 2 if len(down) else up - values[0]
        return np.tensordot(self.root.T, rises, 1)

    def bends(self, reading: Callable[[Point], Array]) -> Array:
        """The root mean square of some values' second-order change along each tail.

        At the normal limit a tail's coordinate folds back, and has no other effect.
        """
        centre = reading(self.point)
        if self.far is None:
            return np.zeros((0, len(centre)))
        up, down = np.split(reading(self.far), 2)
        return np.sqrt(3) * ((up + down) / 2 - centre)


@dataclass(frozen=True)
class Anchor:
    """The peaks, the highest first."""

    peaks: tuple[Peak, ...]
    #: The subjects, less the subject-level columns.
    df: float
    #: Those less the parameters of skewness and tails, which the variances depend on.
    variance_df: float


@dataclass(frozen=True)
class _Caution(Penalty):
    """The anchor's penalties.

    An edge can be laid through one more subject for each subject-level column, and for
    each further dimension in which it can turn. So each of these raises the price of
    ``log λ``. REML's term gains about ½ for each column as ``δ² = λ²/(1 + λ²)`` goes
    from 0 to 1, only because ``D`` then exceeds the variance, and that is taken back. A
    tail pays for ``log E(u) − 2 log E(√u)``, which is about ``1/2ν`` for a t.
    """

    on_the_edge: int

    def of_skewness(self, tail: Tail, values: Values, shape_squared: Array) -> Array:
        steep = (0.3 + 0.2 * self.on_the_edge) * np.log1p(shape_squared)
        return steep + (0.7 + self.on_the_edge / 2) * shape_squared / (
            1 + shape_squared
        )

    def of_tail(self, tail: Tail, values: Values) -> Array | float:
        if not tail.free:
            return 0.0
        mean, root = (tail.prior_moment(power, values) for power in (1.0, 0.5))
        return 4 * np.log(mean / root**2)


def subject_level_columns(spec: Specification, panel: Panel) -> int:
    """The most dimensions of ``X`` that are, within subjects, multiples of one z.

    For a random intercept these are the columns that are constant within subjects.
    """
    grams = np.zeros((spec.q, spec.p, spec.p))
    for chunk in panel.chunks:
        z = spec.scaling.random_root.T @ chunk.columns[:, : spec.q]
        z /= np.maximum(np.linalg.norm(z, axis=0), 1e-300)
        exog = chunk.columns[:, spec.q : -1]
        along = np.einsum("nqm,npm->qpm", z, exog)
        grams += (exog @ exog.swapaxes(1, 2)).sum(axis=0) - along @ along.swapaxes(1, 2)
    return int((np.linalg.eigvalsh(grams) < 1e-10 * panel.n_rows).sum(axis=1).max())


def find_anchor(spec: Specification, panel: Panel, maximum: Point) -> Anchor | None:
    """Climb from the maximum, and from milder shapes; None if there is no peak."""
    columns = subject_level_columns(spec, panel)
    directions = 0 if spec.coordinatewise else max(len(spec.skew_terms) - 1, 0)
    penalty = _Caution(columns + directions)
    chart = SearchChart.about(spec, maximum, penalty)
    objective = Objective(chart, panel, reml=True)
    with np.errstate(all="ignore"):
        ends = _climb(objective, _starts(chart, maximum, panel.n_subjects))
        peaks = [
            _peak(objective, ends[j : j + 1], ends.value[0]) for j in range(len(ends))
        ]
    total = sum(peak.weight for peak in peaks)
    if not total > 0:
        return None
    shares = (replace(peak, weight=peak.weight / total) for peak in peaks)
    df = max(panel.n_subjects - columns, 1.0)
    shapes = len(spec.skew_terms) + spec.n_tail + spec.n_errors
    return Anchor(tuple(shares), df, max(df - shapes, df / 2))


def _starts(chart: SearchChart, maximum: Point, subjects: int) -> Array:
    """The maximum with each λ cut to what the subjects can show, to 2.5, and to 0."""
    shapes = [subjects / 4, 2.5, 0.0][: 3 if chart.angles and subjects <= _MANY else 1]
    x = np.tile(chart.encode(maximum), (len(shapes), 1))
    for places in chart.angles:
        length = np.linalg.norm(x[0, places]) + 1e-100
        x[:, places] *= np.minimum(np.arctan(shapes) / length, 1)[:, None]
    return x


def _climb(objective: Objective, x: Array) -> Evaluation:
    """The distinct peaks within the window, the highest first."""
    chart, spec, steps = objective.chart, objective.chart.spec, _STEPS
    assert isinstance(chart, SearchChart)
    if spec.errors is not None:  # True Hessians are costly there, so come close first.
        costly = spec.skewed_rows and spec.q > 1
        rule = paired.Propagation(1e-7) if costly else paired.FINE
        rough = Secant(chart, objective.panel, True, rule)
        near = climb(rough, x, steps, _silent, tolerance=1e-6, margin=_WINDOW).ends
        x, steps = _distinct(near).x, 0 if costly else steps
    found = climb(objective, x, steps, _silent, tolerance=_TOLERANCE, margin=_WINDOW)
    return _distinct(found.ends)


def _silent(value: float) -> None:
    """The climb is not part of the fit's record."""


def _distinct(ends: Evaluation) -> Evaluation:
    ends = ends[np.argsort(-ends.value, kind="stable")]
    apart = np.append(True, -np.diff(ends.value) > 5e-3)
    return ends[apart & (ends.value > ends.value[0] - _WINDOW)]


def _peak(objective: Objective, at: Evaluation, top: float) -> Peak:
    """Its weight fades as it sinks or flattens, so that the anchor moves smoothly."""
    chart = objective.chart
    assert isinstance(chart, SearchChart)
    angles = [j for places in chart.angles for j in places]
    # An angle has a finite range, so its variance is at most about one.
    bounded = np.diag(np.isin(range(chart.size), angles) * 1.0)
    root = firm_axes(objective, replace(at, hessian=at.hessian - bounded), [])[0]
    widest = np.linalg.eigvalsh(root[angles] @ root[angles].T).max(initial=0.0)
    height = np.exp(at.value[0] - top) - np.exp(-_WINDOW)
    weight = float(height * max(1 - widest, 1e-3))
    tails = [j for j in range(chart.tail.start, chart.errors.stop) if j not in angles]
    peak = Peak.at(chart, at.x[0], root)
    edge = edge_correction(chart.spec, objective.panel, peak.point)
    moves = np.diag(np.minimum(np.linalg.norm(root, axis=1), 1))[tails]
    far = chart.decode(at.x + np.vstack([moves, -moves])) if tails else None
    return replace(peak, weight=weight, far=far, edge=edge)
