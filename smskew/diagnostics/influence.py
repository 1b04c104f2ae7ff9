"""One-step case deletion, by subject or by the cluster that holds it.

Without subject ``i`` the score at the estimate is ``−sᵢ``, so one Newton step with the
full information ``H`` moves the estimate by ``−H⁻¹sᵢ``. The step is taken in the
search's coordinates, where a boundary is a stationary point, so it keeps to any
boundary that the fit is on.
"""

import numpy as np
import pandas as pd

from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.ml.information import Curvature


def influence_table(problem: Problem, fit: Fit) -> pd.DataFrame:
    """Return Cook's distances, and each parameter's change without each subject."""
    if not fit.converged:
        raise ValueError(
            "Influence is measured from a maximum of the likelihood, so it needs "
            "the results of a fit() that converged."
        )
    labels = problem.require_units("Influence", "Refit without a level to see its own.")
    layout = problem.layout
    settings = fit.settings
    objective, x = problem.objective_at(fit.point, settings.reml, settings.penalty)
    unidentified = np.isin(layout.names, fit.unidentified)
    held = list(fit.held)
    curvature = Curvature.of(objective, objective.evaluate(x[None]), layout, held)
    steps = -objective.scores(x) @ curvature.root
    loadings = curvature.loadings
    if settings.reml:  # A subject takes an equal share of REML's own term with it.
        steps -= steps.mean(axis=0)
    changes = steps @ loadings.T
    changes[:, held] = 0.0
    changes[:, unidentified] = np.nan
    fixed = steps @ np.linalg.qr(loadings[layout.at["fixed"]].T)[0]
    cooks = [
        (steps**2).sum(axis=1) / layout.size,
        (fixed**2).sum(axis=1) / (problem.spec.p or np.nan),
    ]
    return pd.DataFrame(
        np.column_stack([*cooks, changes]),
        labels,
        ["cooks_d", "cooks_d_fe", *(f"change.{name}" for name in layout.names)],
    )
