"""Tracing a profile likelihood, a knot at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smskew.inference.pinning import Knot, pin
from smskew.likelihood import tuning
from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.ml.search import Search
from smskew.numerics.arrays import Array
from smskew.numerics.parameter import Parameter
from smskew.numerics.stencil import STEP
from smskew.storage.record import recorded

#: The spacing of the knots, in the signed root of the deviance.
_SPACING = 0.5


@recorded("axis")
@dataclass(frozen=True)
class Axis:
    """The scale on which a profile is traced: a power of the parameter.

    A position on it is that power of a value, less the same power of the estimate.
    """

    estimate: float
    power: float

    @classmethod
    def of(cls, parameter: Parameter, estimate: float) -> Axis:
        """Choose the power of a parameter in which its profile likelihood is near a
        parabola.

        The power is −1 for a parameter that is best read as a reciprocal, a small one
        for a tiny correlation, and otherwise 1.
        """
        if parameter.reciprocal:
            return cls(estimate, -1.0)
        # A correlation per unit of time can be astronomically small.
        tiny = (parameter.lower, parameter.upper) == (0, 1) and 0 < estimate < 1e-3
        return cls(estimate, np.log(0.5) / np.log(estimate) if tiny else 1.0)

    def raised(self, value: Any) -> Any:
        """Transform a parameter's value to the power scale on which its profile
        likelihood is traced.

        The result is ``value**power``, negated for a negative power so that it grows
        with the value.
        """
        with np.errstate(divide="ignore"):
            return np.sign(self.power) * np.power(value, self.power)

    def position(self, value: float) -> float:
        """Convert a parameter's value to its position on the profile likelihood's axis.

        The position is the power-transformed value less the power-transformed estimate,
        so it is zero at the estimate.
        """
        return float(self.raised(value) - self.raised(self.estimate))

    def value(self, position: Any) -> Any:
        """Convert a position on the profile likelihood's axis back to the parameter's
        value.

        A position is the power-transformed value less the power-transformed estimate.
        """
        raised = np.sign(self.power) * (position + self.raised(self.estimate))
        return raised ** (1 / self.power)


class Tracer:
    """A walker that follows one parameter's profile likelihood out from the estimate.

    ``place`` is the parameter's position in ``params``.
    """

    def __init__(self, problem: Problem, fit: Fit, place: int) -> None:
        layout = problem.layout
        settings = fit.settings
        self.layout = layout
        self.place = place
        self.parameter = layout.parameters[place]
        self.objective, x = problem.objective_at(
            fit.point, settings.reml, settings.penalty
        )
        self.top = Knot(0.0, float(self.objective.value(x[None])[0]), 0.0, x)
        # A lower peak can overtake this one as the parameter moves.
        self.rivals = x[None][:0]
        if not fit.is_unrivalled:
            with np.errstate(all="ignore"):
                search = Search(settings.reml, settings.penalty)
                peaks = search.run(problem.likelihood, problem.panel, fit.point[None])
            others = peaks.points(5, tuning.UNRIVALLED)
            self.rivals = self.objective.search_coords.encode(others)[1:]

        params = layout.params(fit.point)
        self.axis = axis = Axis.of(self.parameter, float(params[place]))
        self.origin = 0.0
        self.origin = float(self.reading(x))
        error = np.sqrt(fit.covariance[place, place])
        if axis.power != 1:
            error *= abs(axis.power * axis.raised(axis.estimate) / axis.estimate)
            self.step = _SPACING * min(np.nan_to_num(error, nan=0.03), 0.1)
        else:
            guess = 0.1 * layout.steps(params)[place] / STEP or 0.1
            self.step = _SPACING * (error if error > 0 else guess)

    def reading(self, x: Array) -> Array:
        """Return the profiled parameter, as a distance from its estimate, at the
        optimiser's unconstrained parameters ``x``.

        The distance is on the power scale on which the profile likelihood is traced.
        """
        value = self.layout.reading(self.objective.coords.decode(x))[..., self.place]
        return self.axis.raised(value) - self.origin

    def _pin(self, near: Knot, target: float, accuracy: float) -> Knot:
        """Maximise the likelihood with the profiled parameter held at ``target``,
        giving one point (a knot) of its profile.

        ``target`` is a distance from the estimate, on the profile's power scale. The
        optimiser starts from ``near``, a point already found, and from any other local
        maxima. It may miss the target by ``accuracy`` times the distance from ``near``.
        """
        return pin(self.objective, self.reading, near, target, self.rivals, accuracy)

    def limit(self, side: int) -> float:
        """Return the parameter's upper limit if ``side > 0``, or else its lower."""
        return self.parameter.upper if side > 0 else self.parameter.lower

    def root(self, knot: Knot) -> float:
        """Return √(2 × the fall in log-likelihood from the maximum) at one point (a
        knot) of the profile likelihood.
        """
        return float(np.sqrt(2 * max(self.top.height - knot.height, 0)))

    def walk(self, side: int, depth: float) -> list[Knot]:
        """Step away from the estimate in one direction, and return the points (knots)
        of the profile likelihood found, the nearest first.

        ``side`` is 1 for upwards or −1 for downwards. The walk stops when the deviance
        is past ``depth²`` with no other local maximum further out, or when the
        parameter's range ends.
        """
        end = self.axis.position(self.limit(side))
        last_peak = (side * self.reading(self.rivals)).max(initial=0)
        knots = [self.top]
        step = self.step
        for _ in range(80):
            last = knots[-1]
            room = side * (end - last.value)
            if room <= 1e-4 * min(abs(end), self.step):
                break
            move = min(step, 0.9 * room)
            knot = self._pin(_ahead(knots, side * move), last.value + side * move, 0.2)
            if side * (knot.value - last.value) < 0.05 * move:
                break  # The parameter can go no further.
            rise = abs(self.root(knot) - self.root(last))
            step = move * np.clip(_SPACING / max(rise, 1e-9), 0.2, 3)
            if rise < 2.5 * _SPACING:
                knots.append(knot)
                if self.root(knot) > depth and side * knot.value > last_peak:
                    break
        return knots[1:]

    def visit(self, positions: Sequence[float]) -> list[Knot]:
        """Compute the profile likelihood at exactly the given values of the parameter,
        and return a point (a knot) for each.

        The ``positions`` are distances from the estimate, on the profile's power scale.
        They must lie on one side of it, the nearest first.
        """
        knots = [self.top]
        for target in positions:
            near = knots[-1]
            for _ in range(20):  # Long strides are broken up, to stay on the ridge.
                stride = 4 * self.step + abs(near.value)
                if abs(target - near.value) <= stride:
                    break
                near = self._pin(near, near.value + np.sign(target) * stride, 0.2)
            close = abs(target - near.value) < 1e-9 * self.step
            knot = near if close else self._pin(near, target, 1e-5)
            reached = abs(knot.value - target) < 1e-3 * self.step
            height = knot.height + knot.slope * (target - knot.value)
            knots.append(
                Knot(target, height, knot.slope, knot.x, knot.converged and reached)
            )
        return knots[1:]


def _ahead(knots: list[Knot], move: float) -> Knot:
    """Extrapolate from the last two points (knots) of a profile likelihood, to get
    starting values for the next.

    The result is the last knot with its optimiser's parameters carried along the line
    from the knot before, for a step of ``move`` in the profiled parameter, or the
    length of the last step if that is shorter.
    """
    if len(knots) < 2:
        return knots[-1]
    before, last = knots[-2:]
    share = min(move / (last.value - before.value), 1.0)
    return replace(last, x=last.x + share * (last.x - before.x))


class _VarianceTracer(Tracer):
    """A tracer of the profile likelihood of one random effect's variance.

    Its strides are sized for that effect's diagonal entry of the dispersion ``D``.
    """

    def __init__(self, problem: Problem, fit: Fit, effect: int, place: int) -> None:
        self.effect = effect
        super().__init__(problem, fit, place)

    def reading(self, x: Array) -> Array:
        """Return the profiled random effect's variance less its estimate, at the
        optimiser's unconstrained parameters ``x``.
        """
        spec = self.layout.spec
        estimates = spec.estimates(self.objective.coords.decode(x))
        covariance = spec.effect_covariance(estimates)
        return covariance[..., self.effect, self.effect] - self.origin


def variance_profile(problem: Problem, fit: Fit, effect: int, moves: Array) -> Array:
    """Return the profile log-likelihood of a random effect's variance; NaN on failure.

    ``effect`` is the effect's position. ``moves`` holds the changes of the variance
    from its estimate, in increasing order.
    """
    rows, columns = problem.spec.effects.entries
    place = problem.spec.p + int(np.argmax((rows == effect) & (columns == effect)))
    if (name := problem.layout.names[place]) in fit.unidentified:
        raise ValueError(f"{name} is not identified, so its profile is flat.")
    tracer = _VarianceTracer(problem, fit, effect, place)
    knots = [
        *tracer.visit(list(moves[moves < 0][::-1]))[::-1],
        *[tracer.top] * np.count_nonzero(moves == 0),
        *tracer.visit(list(moves[moves > 0])),
    ]
    return np.array([knot.height if knot.converged else np.nan for knot in knots])
