"""Profile likelihoods, and the intervals that they give."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smskew.inference.pinning import Knot, pin
from smskew.inference.refit import require_estimates
from smskew.ml import Fit
from smskew.ml.methods import NEWTON_STEPS
from smskew.ml.search import Search
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import check_alpha
from smskew.numerics.stencil import STEP
from smskew.parallel import run_tasks
from smskew.parameters import Estimates, SearchChart
from smskew.plots.profile import plot_profile
from smskew.problem import Problem

#: The spacing of the knots, in the signed root of the deviance.
_SPACING = 0.5


class _Walker:
    """Follows one parameter's profile outwards from the estimate.

    Positions are offsets from the estimate, in the parameter or in its reciprocal.
    """

    def __init__(self, problem: Problem, fit: Fit, place: int) -> None:
        spec, layout, settings = problem.spec, problem.layout, fit.settings
        self.layout, self.place, self.parameter = (
            layout,
            place,
            layout.parameters[place],
        )
        search = Search(
            settings.reml, settings.penalized, NEWTON_STEPS, lambda value: None
        )
        self.objective = search.objective(spec, problem.panel, fit.point)
        chart = self.objective.chart
        assert isinstance(chart, SearchChart)
        x = chart.encode(fit.point)
        self.top = Knot(0.0, float(self.objective.value(x[None])[0]), 0.0, x)
        # A lower peak can overtake this one as the parameter moves.
        with np.errstate(all="ignore"):
            rivals = search.run(spec, problem.panel, fit.point[None]).points(
                5, margin=5.0
            )
        self.rivals = chart.encode(rivals)[1:]

        params = layout.pack(Estimates.at(spec, fit.point))
        self.estimate = float(params[place])
        self.origin = 0.0
        self.origin = float(self.reading(x))
        error = np.sqrt(fit.covariance[place, place])
        if self.parameter.reciprocal:
            self.step = _SPACING * min(
                np.nan_to_num(error / self.estimate**2, nan=0.03), 0.1
            )
        else:
            guess = 0.1 * layout.steps(params)[place] / STEP or 0.1
            self.step = _SPACING * (error if error > 0 else guess)

    def reading(self, x: Array) -> Array:
        spec = self.layout.spec
        # A large constant in β would cost the differences their digits.
        spec = replace(spec, scaling=replace(spec.scaling, offset=np.zeros(spec.p)))
        value = self.layout.pack(Estimates.at(spec, self.objective.chart.decode(x)))
        value = value[..., self.place]
        return (-1 / value if self.parameter.reciprocal else value) - self.origin

    def position(self, value: float) -> float:
        if self.parameter.reciprocal:
            return 1 / self.estimate - (1 / value if value else np.inf)
        return value - self.estimate

    def _pin(self, near: Knot, target: float, accuracy: float) -> Knot:
        return pin(self.objective, self.reading, near, target, self.rivals, accuracy)

    def _root(self, knot: Knot) -> float:
        return float(np.sqrt(2 * max(self.top.height - knot.height, 0)))

    def walk(self, side: int, root: float) -> list[Knot]:
        """Knots until the deviance is past ``root²`` for good, or the range ends."""
        end = self.position(self.parameter.upper if side > 0 else self.parameter.lower)
        last_peak = (side * self.reading(self.rivals)).max(initial=0)
        knots, step = [self.top], self.step
        for _ in range(80):
            last = knots[-1]
            room = side * (end - last.value)
            if room <= 1e-4 * min(abs(end), self.step):
                break
            move = min(step, 0.9 * room)
            knot = self._pin(last, last.value + side * move, 0.2)
            if side * (knot.value - last.value) < 0.05 * move:
                break  # The parameter can go no further.
            rise = abs(self._root(knot) - self._root(last))
            step = move * np.clip(_SPACING / max(rise, 1e-9), 0.2, 3)
            if rise < 2.5 * _SPACING:
                knots.append(knot)
                if self._root(knot) > root and side * knot.value > last_peak:
                    break
        return knots[1:]

    def visit(self, positions: Sequence[float]) -> list[Knot]:
        """Knots exactly at positions on one side, the nearest first."""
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
            knots.append(replace(knot, converged=knot.converged and reached))
        return knots[1:]


@dataclass(frozen=True, repr=False)
class Profile:
    """The profile log-likelihood of one parameter.

    Attributes
    ----------
    name : str
    estimate : float
    llf : float
        The maximum.
    table : DataFrame
        The parameter's ``value``, the ``llf`` maximised over the others, and the
        ``deviance``, twice its drop from the maximum.
    n_failed : int
        Points left out because their maximisation failed.
    """

    name: str
    estimate: float
    llf: float
    table: pd.DataFrame
    n_failed: int
    #: Position, height and slope at each knot, and the position's meaning.
    _knots: Array
    _reciprocal: bool
    #: For each side, the end of the range if the profile ran into it, or else NaN.
    _ends: tuple[float, float]

    def _value(self, position: Any) -> Any:
        return _value(self.estimate, self._reciprocal, position)

    def _spline(self) -> Any:
        return interpolate.CubicHermiteSpline(*self._knots.T, extrapolate=False)

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The smallest interval that holds every value not rejected at ``alpha``.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        tuple of float
            A limit is the end of the parameter's range if the profile stays high
            up to there, and NaN if the profile was not computed far enough.
        """
        check_alpha(alpha)
        level = self.llf - special.ndtri(alpha / 2) ** 2 / 2
        crossings = self._spline().solve(level) if len(self._knots) > 1 else []
        lower, upper = (
            self._ends[j] if self._knots[j, 1] > level else self._value(crossings[j])
            for j in (0, -1)
        )
        return float(lower), float(upper)

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the profile with its interval.

        Parameters
        ----------
        alpha : float
            One minus the level.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        positions = self._knots[:, 0]
        fine = np.interp(
            np.linspace(0, len(positions) - 1, 400), range(len(positions)), positions
        )
        curve = self._value(fine), self._spline()(fine)
        limits = self.conf_int(alpha)
        return plot_profile(
            self.name,
            curve,
            (self.estimate, self.llf),
            limits,
            alpha,
            self._reciprocal,
            ax,
        )

    def __repr__(self) -> str:
        lower, upper = self.conf_int()
        return (
            f"Profile of {self.name}: estimate {self.estimate:.5g}, 95% interval "
            f"{lower:.5g} to {upper:.5g} ({len(self.table)} points, {self.n_failed} "
            "failed)"
        )


def _value(estimate: float, reciprocal: bool, position: Any) -> Any:
    return 1 / (1 / estimate - position) if reciprocal else estimate + position


def _half(
    problem: Problem,
    fit: Fit,
    alpha: float,
    values: Array | None,
    task: tuple[int, int],
) -> tuple[Knot, list[Knot], float]:
    """The top, one side's knots, and the end of the range if it was reached."""
    walker, side = _Walker(problem, fit, task[0]), task[1]
    if values is not None:
        positions = [walker.position(value) for value in values]
        ordered = sorted((p for p in positions if side * p > 0), key=abs)
        return walker.top, walker.visit(ordered), np.nan
    root = -special.ndtri(min(alpha, 0.01) / 2)
    knots = walker.walk(side, root)
    open_ended = not knots or (knots[-1].converged and walker._root(knots[-1]) <= root)
    end = walker.parameter.upper if side > 0 else walker.parameter.lower
    return walker.top, knots, end if open_ended else np.nan


def profiles(
    problem: Problem,
    fit: Fit,
    names: Sequence[str],
    values: Any,
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Profile]:
    """Profile each named parameter, at given values or far enough for ``alpha``."""
    require_estimates(fit, "A profile")
    check_alpha(alpha)
    places = [_place(problem, fit, name) for name in names]
    if values is not None:
        values = np.unique(np.asarray(values, dtype=float))
        parameter = problem.layout.parameters[places[0]]
        if not ((parameter.lower < values) & (values < parameter.upper)).all():
            raise ValueError(
                f"The values of {parameter.name} must lie between {parameter.lower:g} "
                f"and {parameter.upper:g}."
            )
    tasks = [(place, side) for place in places for side in (-1, 1)]
    work = partial(_half, problem.portable(), fit, alpha, values)
    halves = run_tasks(work, tasks, "Profile", n_jobs, progress)
    found = [
        _join(problem, fit, p, *halves[2 * j : 2 * j + 2]) for j, p in enumerate(places)
    ]
    if failed := sum(profile.n_failed for profile in found):
        message = (
            f"{failed} points of the profile could not be fitted and were left out."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return found


def _place(problem: Problem, fit: Fit, name: str) -> int:
    names = problem.layout.names
    if name not in names:
        raise ValueError(f"There is no free parameter {name!r}; there are {names}.")
    if name in fit.unidentified:
        raise ValueError(f"{name} is not identified, so its profile is flat.")
    if fit.settings.reml and names.index(name) < problem.spec.p:
        raise ValueError(
            f"REML integrates the fixed effects out, so {name} has no profile. "
            "Fit with reml=False."
        )
    return names.index(name)


def _join(
    problem: Problem, fit: Fit, place: int, *halves: tuple[Knot, list[Knot], float]
) -> Profile:
    (top, left, lower), (_, right, upper) = halves
    parameter, every = problem.layout.parameters[place], [*left[::-1], top, *right]
    knots = np.array([(k.value, k.height, k.slope) for k in every if k.converged])
    # On a boundary the estimate is an end of the profile, where it need not be level.
    if len(knots) > 1 and 0 in (knots[0, 0], knots[-1, 0]):
        end, near = (0, 1) if knots[0, 0] == 0 else (-1, -2)
        chord = (knots[near, 1] - top.height) / knots[near, 0]
        knots[end, 2] = 2 * chord - knots[near, 2]
    estimate = float(problem.layout.pack(Estimates.at(problem.spec, fit.point))[place])
    table = pd.DataFrame(
        {
            "value": _value(estimate, parameter.reciprocal, knots[:, 0]),
            "llf": knots[:, 1],
            "deviance": 2 * (top.height - knots[:, 1]),
        }
    )
    failed = len(every) - len(knots)
    return Profile(
        parameter.name,
        estimate,
        top.height,
        table,
        failed,
        knots,
        parameter.reciprocal,
        (lower, upper),
    )
