"""Profile likelihoods, and the intervals that they give."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from smskew.inference.pinning import Knot
from smskew.inference.refit import require_estimates
from smskew.inference.tracer import Axis, Tracer
from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import check_alpha
from smskew.numerics.messages import warn
from smskew.numerics.progress import run_tasks
from smskew.plots.profile import plot_profile
from smskew.storage import Stored
from smskew.storage.record import recorded
from smskew.uncertainty.choice import remedy
from smskew.uncertainty.doubts import overconfident


@recorded("profile")
@dataclass(frozen=True, repr=False)
class Profile(Stored):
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
    #: The position, the log-likelihood and its slope at each knot, (knots, 3).
    _knots: Array
    #: The map between a knot's position and the parameter's value.
    _axis: Axis
    #: For each side, the end of the range if the profile ran into it, or else NaN.
    _ends: tuple[float, float]

    def _spline(self) -> Any:
        """Return the profile log-likelihood as a smooth curve, for intervals and plots.

        It is a cubic spline through the values at which the profile was computed. Its
        argument is the parameter on the transformed scale on which it was profiled.
        """
        return interpolate.CubicHermiteSpline(*self._knots.T, extrapolate=False)

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the smallest interval that holds every value not rejected at alpha.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        tuple of float
            A limit is the end of the parameter's range if the profile stays high
            up to there, and NaN if the profile has no points close on either
            side of it.
        """
        check_alpha(alpha)
        level = self.llf - special.ndtri(alpha / 2) ** 2 / 2
        return self._limit(0, level), self._limit(-1, level)

    def _limit(self, side: int, level: float) -> float:
        """Return one limit of a profile-likelihood confidence interval.

        It is the outermost parameter value at which the profile log-likelihood equals
        the cut-off ``level``. ``side`` is 0 for the lower limit and -1 for the upper.
        The result is the end of the parameter's range if the profile stays above the
        cut-off up to there, and NaN if the computed points are too far apart to
        interpolate.
        """
        positions, heights, _ = self._knots.T
        if heights[side] > level:
            return float(self._ends[side])
        crossing = self._spline().solve(level)[side]
        after = np.clip(np.searchsorted(positions, crossing), 1, len(positions) - 1)
        roots = np.sqrt(2 * np.maximum(self.llf - heights[after - 1 : after + 1], 0))
        return float(self._axis.value(crossing)) if np.ptp(roots) < 1.3 else np.nan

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
        curve = self._axis.value(fine), self._spline()(fine)
        limits = self.conf_int(alpha)
        return plot_profile(
            self.name,
            curve,
            (self.estimate, self.llf),
            limits,
            alpha,
            self._axis.power < 0,
            ax,
        )

    def __repr__(self) -> str:
        lower, upper = self.conf_int()
        return (
            f"Profile of {self.name}: estimate {self.estimate:.5g}, 95% interval "
            f"{lower:.5g} to {upper:.5g} ({len(self.table)} points, {self.n_failed} "
            "failed)"
        )


def _half(
    problem: Problem,
    fit: Fit,
    alpha: float,
    values: Array | None,
    task: tuple[int, int],
) -> tuple[Knot, list[Knot], float]:
    """Compute one parameter's profile log-likelihood on one side of its estimate.

    ``task`` is the parameter's position in ``params`` and the side, -1 or 1. The
    profile is computed at ``values``, or else far enough for an interval at level ``1 −
    alpha``, and at least 99%.

    It returns the profile's point at the maximum, its points on that side (each a
    ``Knot``: a position, log-likelihood and slope), and the end of the parameter's
    range if that was reached or else NaN.
    """
    tracer = Tracer(problem, fit, task[0])
    side = task[1]
    if values is not None:
        positions = [tracer.axis.position(value) for value in values]
        ordered = sorted((p for p in positions if side * p > 0), key=abs)
        return tracer.top, tracer.visit(ordered), np.nan
    root = -special.ndtri(min(alpha, 0.01) / 2)
    knots = tracer.walk(side, root)
    open_ended = not knots or (knots[-1].converged and tracer.root(knots[-1]) <= root)
    return tracer.top, knots, tracer.limit(side) if open_ended else np.nan


def profiles(
    problem: Problem,
    fit: Fit,
    names: Sequence[str],
    values: Any,
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Profile]:
    """Compute the profile log-likelihood of each named parameter.

    Each is evaluated at ``values``, or if that is None far enough from the estimate for
    a confidence interval at level ``1 − alpha``. It warns if some points could not be
    fitted, or if the fixed effects' intervals would be too narrow.
    """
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
    joined = [
        _join(problem, fit, p, *halves[2 * j : 2 * j + 2]) for j, p in enumerate(places)
    ]
    if failed := sum(profile.n_failed for profile in joined):
        message = (
            f"{failed} points of the profile could not be fitted and were left out."
        )
        warn(message, ConvergenceWarning)
    fixed = np.isin(range(problem.spec.p), places)
    at_risk = fixed.any() and not problem.spec.is_normal
    if at_risk and (doubt := overconfident(problem, fit, fixed)):
        message = (
            f"{doubt}, so a profile's interval is too narrow. Report conf_int() of "
            f"{remedy(problem)}."
        )
        warn(message, ValueWarning)
    return joined


def _place(problem: Problem, fit: Fit, name: str) -> int:
    """Return the position in ``params`` of a parameter whose likelihood is to be
    profiled.

    It raises ValueError if there can be no profile, as for an unknown or unidentified
    parameter, or a fixed effect under REML.
    """
    names = problem.layout.names
    if name not in names:
        raise ValueError(f"There is no free parameter {name!r}; there are {names}.")
    if name in fit.unidentified:
        raise ValueError(f"{name} is not identified, so its profile is flat.")
    if fit.caution and names.index(name) == problem.layout.at["covariance"].start:
        raise ValueError(fit.caution)
    if fit.settings.reml and names.index(name) < problem.spec.p:
        raise ValueError(
            f"REML integrates the fixed effects out, so {name} has no profile. "
            "Fit with reml=False."
        )
    return names.index(name)


def _join(
    problem: Problem, fit: Fit, place: int, *halves: tuple[Knot, list[Knot], float]
) -> Profile:
    """Join the parts of a profile log-likelihood below and above the estimate.

    ``place`` is the parameter's position in ``params``, and ``halves`` holds the points
    computed on each side. Those whose maximisation failed are counted and left out.
    """
    (top, left, lower), (_, right, upper) = halves
    parameter = problem.layout.parameters[place]
    traced = [*left[::-1], top, *right]
    knots = np.array([(k.value, k.height, k.slope) for k in traced if k.converged])
    # On a boundary the estimate is an end of the profile, where it need not be level.
    if len(knots) > 1 and 0 in (knots[0, 0], knots[-1, 0]):
        end, near = (0, 1) if knots[0, 0] == 0 else (-1, -2)
        chord = (knots[near, 1] - top.height) / knots[near, 0]
        knots[end, 2] = 2 * chord - knots[near, 2]
    estimate = float(problem.layout.params(fit.point)[place])
    axis = Axis.of(parameter, estimate)
    table = pd.DataFrame(
        {
            "value": axis.value(knots[:, 0]),
            "llf": knots[:, 1],
            "deviance": 2 * (top.height - knots[:, 1]),
        }
    )
    failed = len(traced) - len(knots)
    return Profile(
        parameter.name, estimate, top.height, table, failed, knots, axis, (lower, upper)
    )
