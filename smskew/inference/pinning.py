"""The maximum of the likelihood with one parameter held at a value.

The parameter is a nonlinear function ``g`` of the search's coordinates, so it is held
by an augmented Lagrangian, ``−μ(g − v) − K(g − v)²/2``. Whatever ``g`` the search ends
at, it has found the maximum for that ``g``, and the force left on it is the slope of
the profile.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smskew.likelihood import Evaluation, Objective
from smskew.ml.newton import climb, local_model
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import Stencil

#: The parameter at coordinates, (..., size) -> (...).
Reading = Callable[[Array], Array]


@dataclass(frozen=True)
class Spring:
    """The pull of a parameter towards a target."""

    reading: Reading
    target: float
    stiffness: float
    force: float

    def energy(self, value: Array) -> Array:
        stretch = value - self.target
        return stretch * (self.force + self.stiffness * stretch / 2)

    def tension(self, value: Array) -> Array:
        return self.force + self.stiffness * (value - self.target)


@dataclass(frozen=True)
class _Pulled(Objective):
    spring: Spring | None = None

    def evaluate(self, x: Array) -> Evaluation:
        assert self.spring is not None
        at, stencil = super().evaluate(x), Stencil(x, self.chart.steps(x))
        values = self.spring.reading(stencil.points())
        slope, tension = stencil.first(values), self.spring.tension(values[:, :1])
        bend = tension[..., None] * stencil.second(values)
        bend += self.spring.stiffness * slope[:, :, None] * slope[:, None, :]
        return at.plus(-self.spring.energy(values[:, 0]), -tension * slope, -bend)


@dataclass(frozen=True)
class Knot:
    """A point of a profile."""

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
    """The knot at a target, from a nearby knot and from other starts, (B, size).

    It stops within ``accuracy`` of the way there, or short of a target out of reach.
    """
    distance = abs(target - near.value)
    stiffness = max(50 / distance**2, 20 * abs(near.slope) / distance)
    starts, force = np.vstack([near.x, others]), near.slope
    for _ in range(12):
        spring = Spring(reading, target, stiffness, force)
        pulled = _Pulled(objective.chart, objective.panel, objective.reml, spring)
        with np.errstate(all="ignore"):
            result = climb(pulled, starts, 300, lambda value: None, tolerance=1e-9)
            best = result.ends[result.ranking[:1]]
            converged = local_model(pulled, best).gain[0] < 1e-4
        value = reading(best.x)
        height, force = (
            best.value + spring.energy(value),
            float(spring.tension(value)[0]),
        )
        if abs(value[0] - target) <= accuracy * distance:
            break
        starts, stiffness = best.x, 3 * stiffness
    return Knot(float(value[0]), float(height[0]), force, best.x[0], bool(converged))
