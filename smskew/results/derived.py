"""Functions of the estimates, with their covariance by the delta method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smskew.ml import Fit
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import Scales
from smskew.numerics.stencil import Stencil
from smskew.numerics.wald import sandwiched
from smskew.parameters import Estimates
from smskew.problem import Problem
from smskew.uncertainty.adjusted import mean_squared_error


def delta_method(
    problem: Problem,
    fit: Fit,
    function: Callable[[Estimates], Array],
    scales: Scales | None = None,
) -> tuple[Array, Array]:
    """The values, (k,), and their covariance.

    Without an anchor it takes any boundary as given. With one it is formed on
    ``scales``, by default the values' own.
    """
    layout, estimates = problem.layout, Estimates.at(problem.spec, fit.point)
    x, pinned = layout.pack(estimates)[None], fit.pinned(layout.names)
    with np.errstate(all="ignore"):
        stencil = Stencil(x, np.where(pinned, 1e-300, layout.steps(x)))
        around = function(layout.unpack(stencil.points(cross=False)))
        slopes = np.where(pinned, 0.0, stencil.first(around)[0].T)
        values, plain = function(estimates), sandwiched(slopes, fit.covariance, slopes)
    if fit.anchor is None:
        return values, plain
    adjusted = mean_squared_error(
        fit.anchor,
        fit.point,
        lambda points: function(Estimates.at(problem.spec, points)),
        scales or Scales(),
    )
    return values, np.where(np.isnan(plain), np.nan, adjusted)
