"""One-step case deletion, by subject.

Without subject ``i`` the score at the estimate is ``−sᵢ``, so one Newton step with the
full information ``H`` moves the estimate by ``−H⁻¹sᵢ``. The step is taken in the
search's coordinates, where a boundary is a stationary point, so it keeps to any
boundary that the fit is on.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from smskew.likelihood import Objective
from smskew.ml import Fit
from smskew.ml.newton import local_model
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import Stencil
from smskew.parameters import Estimates, Layout, SearchChart
from smskew.problem import Problem


def influence_table(problem: Problem, fit: Fit) -> pd.DataFrame:
    """Cook's distances, and the change in each parameter without each subject."""
    if not fit.converged:
        raise ValueError(
            "Influence is measured from a maximum of the likelihood, so it needs "
            "the results of a fit() that converged."
        )
    layout, settings = problem.layout, fit.settings
    chart = SearchChart.about(problem.spec, fit.point, penalized=settings.penalized)
    objective, x = (
        Objective(chart, problem.panel, settings.reml),
        chart.encode(fit.point),
    )
    unidentified = np.isin(layout.names, fit.unidentified)
    pinned = np.isnan(np.diag(fit.covariance)) & ~unidentified
    root = _covariance_root(objective, x, layout, pinned)
    steps = -objective.scores(x) @ root
    if settings.reml:  # A subject takes an equal share of REML's own term with it.
        steps -= steps.mean(axis=0)
    loadings = _jacobian(layout, chart, x) @ root
    changes = steps @ loadings.T
    changes[:, pinned], changes[:, unidentified] = 0.0, np.nan
    fixed = steps @ np.linalg.qr(loadings[layout.fixed].T)[0]
    cooks = [
        (steps**2).sum(axis=1) / layout.size,
        (fixed**2).sum(axis=1) / (problem.spec.p or np.nan),
    ]
    return pd.DataFrame(
        np.column_stack([*cooks, changes]),
        problem.design.rows.labels,
        ["cooks_d", "cooks_d_fe", *(f"change.{name}" for name in layout.names)],
    )


def _covariance_root(
    objective: Objective, x: Array, layout: Layout, pinned: Array
) -> Array:
    """``R`` with ``RR' = H⁻¹`` over the directions that are free and identified."""
    at = objective.evaluate(x[None])
    model = local_model(objective, at)
    # In the search, 1/σ comes before D and Δ; in ``params``, σ² comes after them.
    held = np.flatnonzero(pinned)
    basis = np.delete(np.diag(model.scales[0]), held + (held < layout.scale), axis=1)
    curvature, axes = np.linalg.eigh(-basis.T @ at.hessian[0] @ basis)
    firm = curvature > 10 * model.flat
    return basis @ axes[:, firm] / np.sqrt(curvature[firm])


def _jacobian(layout: Layout, chart: SearchChart, x: Array) -> Array:
    """The derivative of ``params`` in the search's coordinates."""
    spec, stencil = layout.spec, Stencil(x[None], chart.steps(x[None]))
    # A large constant in β would cost the differences their digits.
    spec = replace(spec, scaling=replace(spec.scaling, offset=np.zeros(spec.p)))
    estimates = Estimates.at(spec, chart.decode(stencil.points(cross=False)))
    return stencil.first(layout.pack(estimates))[0].T
