"""Functions of the estimates, with their covariance by the delta method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smskew.ml import Fit
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import Stencil
from smskew.numerics.wald import sandwiched
from smskew.parameters import Estimates
from smskew.problem import Problem


def delta_method(
    problem: Problem, fit: Fit, function: Callable[[Estimates], Array]
) -> tuple[Array, Array]:
    """The values, (k,), and their covariance, taking any boundary as given."""
    layout, estimates = problem.layout, Estimates.at(problem.spec, fit.point)
    x, pinned = layout.pack(estimates)[None], fit.pinned(layout.names)
    with np.errstate(all="ignore"):
        stencil = Stencil(x, np.where(pinned, 1e-300, layout.steps(x)))
        around = function(layout.unpack(stencil.points(cross=False)))
        slopes = np.where(pinned, 0.0, stencil.first(around)[0].T)
        return function(estimates), sandwiched(slopes, fit.covariance, slopes)
