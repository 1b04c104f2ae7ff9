"""The maximum of the likelihood with one parameter held at a value.

The parameter is a nonlinear function ``g`` of the search's coordinates, so it is held
by an augmented Lagrangian, ``−μ(g − v) − K(g − v)²/2``. Whatever ``g`` the search ends
at, it has found the maximum for that ``g``, and the multiplier left on it is the slope
of the profile.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smskew.likelihood.objective import Objective
from smskew.numerics.arrays import Array
from smskew.numerics.newton import Evaluation, climb
from smskew.numerics.stencil import Stencil
from smskew.parameters import Parameterization

#: A function that gives the held parameter at coordinates, (..., size) -> (...).
Reading = Callable[[Array], Array]


@dataclass(frozen=True)
class Constraint:
    """The augmented Lagrangian's terms for one parameter and its target."""

    reading: Reading
    target: float
    stiffness: float
    multiplier: float

    def cost(self, value: Array) -> Array:
        """Return the augmented Lagrangian penalty that holds a profiled parameter at
        its target, when the parameter equals ``value``.

        It is ``multiplier·gap + stiffness·gap²/2`` for ``gap = value − target``, and is
        subtracted from the log-likelihood.
        """
        gap = value - self.target
        return gap * (self.multiplier + self.stiffness * gap / 2)

    def marginal_cost(self, value: Array) -> Array:
        """Return the derivative of the augmented Lagrangian penalty that holds a
        profiled parameter at its target, when the parameter equals ``value``.

        At the constrained maximum this is the slope of the profile log-likelihood.
        """
        return self.multiplier + self.stiffness * (value - self.target)

    def applied(self, coords: Parameterization, at: Evaluation) -> Evaluation:
        """Subtract the penalty that holds a profiled parameter at its target from a
        log-likelihood, its gradient and its Hessian.

        ``at`` holds those three, at some values of the optimiser's unconstrained
        parameters. The penalty is differentiated by finite differences, with steps from
        ``coords``.
        """
        stencil = Stencil(at.x, coords.steps(at.x))
        values = self.reading(stencil.points())
        slope = stencil.first(values)
        marginal_cost = self.marginal_cost(values[:, :1])
        bend = marginal_cost[..., None] * stencil.second(values)
        bend += self.stiffness * slope[:, :, None] * slope[:, None, :]
        return at.plus(-self.cost(values[:, 0]), -marginal_cost * slope, -bend)


@dataclass(frozen=True)
class Knot:
    """A point of a profile likelihood.

    ``value`` is the held parameter's position, ``height`` the maximised log-likelihood,
    ``slope`` the profile's derivative, and ``x`` the search coordinates of that
    maximum.
    """

    value: float
    height: float
    slope: float
    x: Array
    converged: bool = True


def pin(
    objective: Objective,
    reading: Reading,
    near: Knot,
    target: float,
    others: Array,
    accuracy: float,
) -> Knot:
    """Maximise the likelihood with one parameter held at ``target``, and return that
    point (a knot) of its profile likelihood.

    ``reading`` computes the held parameter from the optimiser's unconstrained
    parameters. Newton's method starts from ``near``, a point of the profile already
    found, and from the further starts ``others``, (B, size). It stops once the gap to
    the target is ``accuracy`` times the gap at ``near``, or short of a target that is
    out of reach.
    """
    distance = abs(target - near.value)
    stiffness = max(50 / distance**2, 20 * abs(near.slope) / distance)
    starts = np.vstack([near.x, others])
    multiplier = near.slope
    for _ in range(12):
        constraint = Constraint(reading, target, stiffness, multiplier)
        held = replace(objective, extra=partial(constraint.applied, objective.coords))
        with np.errstate(all="ignore"):
            result = climb(held, starts, 300, tolerance=1e-6 * accuracy)
            best = result.ends[result.ranking[:1]]
            converged = held.local_model(best).gain[0] < 1e-4
        value = reading(best.x)
        height = best.value + constraint.cost(value)
        multiplier = float(constraint.marginal_cost(value)[0])
        if abs(value[0] - target) <= accuracy * distance:
            break
        starts = best.x
        stiffness = 3 * stiffness
    return Knot(
        float(value[0]), float(height[0]), multiplier, best.x[0], bool(converged)
    )
