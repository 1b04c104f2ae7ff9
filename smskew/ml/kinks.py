"""Peaks where the log-likelihood has kinks, which are finished without derivatives.

If the effects and a subject's errors each have one skewing variable and no normal part
along the constant, the subject's level is a difference of two half-normals. Its density
has a cusp, as Laplace's does, and the peak lies on some subject's. Sahu errors with an
infinite λ have a kink wherever another row becomes the nearest to the edge.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from smskew.likelihood import Evaluation, Objective, total_loglike
from smskew.ml.newton import local_model
from smskew.ml.simulated import simulated_information
from smskew.numerics.arrays import Array

_RESTARTS = 6
#: With more rows than this, hundreds of exact evaluations take too long.
_MOST_ROWS = 5000


def _axes(objective: Objective, x: Array) -> Array:
    """Directions of about one standard error, (size, k), that keep to the boundaries.

    A coordinate that leads off a boundary has no score there.
    """
    value, gradient, squares = objective.slope(x[None])
    model = local_model(objective, Evaluation(x[None], value, gradient, -squares))
    firm = model.curvature[0] > 10 * model.flat
    axes = model.scales[0][:, None] * model.axes[0]
    return axes[:, firm] / np.sqrt(model.curvature[0][firm])


def _summit(
    height: Callable[[Array], Array], x: Array, axes: Array, tolerance: float
) -> tuple[Array, bool]:
    """By the simplex method, and whether a restart then found nothing higher."""
    zero = np.zeros(axes.shape[1])
    simplex = np.vstack([zero, 0.1 * np.eye(len(zero))])
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": tolerance / 30}

    def loss(z: Array, start: Array) -> float:
        return -float(np.nan_to_num(height((start + axes @ z)[None])[0], nan=-np.inf))

    for _ in range(_RESTARTS):
        found = optimize.minimize(loss, zero, (x,), "Nelder-Mead", options=options)
        if found.fun > loss(zero, x) - tolerance:
            return x, True
        x = x + axes @ found.x
    return x, False


def on_a_cusp(objective: Objective, x: Array) -> Evaluation | None:
    """The peak near ``x``, with the expected curvature in place of its own; or None."""
    x, settled = _summit(objective.value, x, _axes(objective, x), 1e-6)
    if not settled:
        return None
    chart, panel = objective.chart, objective.panel
    information = simulated_information(
        chart.spec,
        panel,
        chart.decode(x),
        lambda some: Objective(chart, some).scores(x),
    )
    return Evaluation(
        x[None], objective.value(x[None]), 0 * x[None], -information[None]
    )


def at_a_sharp_edge(objective: Objective, at: Evaluation) -> Evaluation:
    """From the peak of the search's continuation in λ to the likelihood's own."""
    chart, panel = objective.chart, objective.panel
    if chart.spec.q > 1 or panel.n_rows > _MOST_ROWS:
        return at

    def height(x: Array) -> Array:
        return total_loglike(chart.spec, panel, chart.decode(x), False)

    x = _summit(height, at.x[0], _axes(objective, at.x[0]), 1e-3)[0]
    return replace(at, x=x[None])
