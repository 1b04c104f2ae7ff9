"""The profile likelihood of a random effect's true variance.

That is an entry of ``D`` only for normal effects. For the others it also involves the
skewness and the tail, so it is not among the parameters that ``profile`` takes.
"""

from __future__ import annotations

import numpy as np

from smskew.inference.walker import Walker
from smskew.ml import Fit
from smskew.numerics.arrays import Array
from smskew.parameters import Estimates
from smskew.parameters.estimates import true_covariances
from smskew.problem import Problem


class _VarianceWalker(Walker):
    """Holds the variance, with strides sized for the same entry of ``D``."""

    def __init__(self, problem: Problem, fit: Fit, effect: int, place: int) -> None:
        self.effect = effect
        super().__init__(problem, fit, place)

    def reading(self, x: Array) -> Array:
        spec = self.layout.spec
        estimates = Estimates.at(spec, self.objective.chart.decode(x))
        covariance = true_covariances(spec, estimates)[0]
        return covariance[..., self.effect, self.effect] - self.origin


def variance_profile(problem: Problem, fit: Fit, effect: int, moves: Array) -> Array:
    """The heights at increasing distances from the estimate; NaN where one fails."""
    rows, columns = problem.spec.entries
    place = problem.spec.p + int(np.argmax((rows == effect) & (columns == effect)))
    if (name := problem.layout.names[place]) in fit.unidentified:
        raise ValueError(f"{name} is not identified, so its profile is flat.")
    walker = _VarianceWalker(problem, fit, effect, place)
    knots = [
        *walker.visit(list(moves[moves < 0][::-1]))[::-1],
        *[walker.top] * np.count_nonzero(moves == 0),
        *walker.visit(list(moves[moves > 0])),
    ]
    return np.array([knot.height if knot.converged else np.nan for knot in knots])
