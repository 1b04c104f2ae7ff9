"""A paired model's objective, with a Hessian that is learnt along the way.

Its true Hessian costs a gradient for each parameter. So a climb starts from the
scores' sum of squares, and amends that by Powell's damped BFGS update at each step.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smskew.likelihood import Evaluation, Objective, paired
from smskew.numerics.arrays import Array, self_outer
from smskew.parameters import SearchChart

#: The least curvature per subject at the start, for a coordinate's typical change.
_RIDGE = 0.02
#: A smaller rise than this is measured by the gradients, which lose fewer digits.
_SMALL = 1e-4


@dataclass(frozen=True)
class Secant(Objective):
    """The objective under a quadrature rule, with an approximate Hessian."""

    chart: SearchChart
    rule: paired.Method = paired.FINE

    def evaluate(self, x: Array) -> Evaluation:
        value, gradient, squares = self.slope(x, self.rule)
        ridge = _RIDGE * self.panel.n_subjects / self.chart.sizes(x) ** 2
        hessian = -squares - ridge[..., None] * np.eye(self.chart.size)
        return Evaluation.checked(x, value, gradient, hessian)

    def advance(self, origin: Evaluation, move: Array) -> Evaluation:
        value, gradient, _ = self.slope(origin.x + move, self.rule)
        rise = ((origin.gradient + gradient) * move).sum(axis=1) / 2
        small = np.maximum(np.abs(rise), np.abs(value - origin.value)) < _SMALL
        expected, seen = (
            (origin.hessian @ move[..., None])[..., 0],
            gradient - origin.gradient,
        )
        old, new = ((change * move).sum(axis=1) for change in (expected, seen))
        trust = np.where(new < 0.2 * old, 1.0, 0.8 * old / (old - new))[:, None]
        seen = trust * seen + (1 - trust) * expected
        hessian = origin.hessian - self_outer(expected) / old[:, None, None]
        hessian += self_outer(seen) / (seen * move).sum(axis=1)[:, None, None]
        value = np.where(small, origin.value + rise, value)
        return Evaluation.checked(origin.x + move, value, gradient, hessian)
