"""Functions of the estimates, with their covariance by the delta method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smskew.compat.model import has_shift
from smskew.ml import Fit
from smskew.ml.degeneracy import has_useful_mean
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import Scales
from smskew.numerics.stencil import Stencil
from smskew.numerics.wald import Extended, Reference, Wald, sandwiched
from smskew.parameters import Estimates
from smskew.problem import Problem
from smskew.uncertainty.adjusted import mean_squared_error


def delta_method(
    problem: Problem,
    fit: Fit,
    function: Callable[[Estimates], Array],
    scales: Scales | None = None,
    n_fixed: int = 0,
) -> tuple[Array, Array]:
    """The values, (k,), and their covariance.

    Without an anchor it takes any boundary as given. With one it is formed on
    ``scales``, by default the values' own. The first ``n_fixed`` values are β.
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
        n_fixed,
    )
    return values, np.where(np.isnan(plain), np.nan, adjusted)


def mean_coefficients(problem: Problem, fit: Fit) -> Wald:
    """β and, unless centring makes them zero, the means of the effects and an error."""
    spec, layout = problem.spec, problem.layout
    if not has_shift(spec):
        return fit.fixed_effects(problem)
    if spec.skewed and not has_useful_mean(spec, fit.point):
        raise ValueError(
            "The tail is so heavy that the response has no mean to speak of. Report "
            "fe_params_median."
        )

    def means(at: Estimates) -> Array:
        parts = [at.fixed, layout.effect_mean(at), layout.error_mean(at)[..., None]]
        return np.concatenate(parts, axis=-1)

    values, covariance = delta_method(problem, fit, means, n_fixed=spec.p)
    return Wald(values, covariance, extended_reference(problem, fit))


def extended_reference(problem: Problem, fit: Fit) -> Reference | None:
    """For β followed by any other values."""
    if fit.reference is None or fit.anchor is None:
        return None
    return Extended(fit.reference, problem.spec.p, fit.anchor.variance_df)
