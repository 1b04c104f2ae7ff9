"""Fitting a model again, to other rows."""

from __future__ import annotations

import warnings
from dataclasses import replace

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smskew import ml
from smskew.formula import Rows
from smskew.problem import Problem


def require_estimates(fit: ml.Fit, purpose: str) -> None:
    """Refuse to build on anything but a converged fit."""
    if not fit.converged:
        why = "were given, not fitted" if fit.converged is None else "did not converge"
        raise ValueError(
            f"{purpose} needs a converged fit, and these parameters {why}."
        )


def quiet(settings: ml.Settings) -> ml.Settings:
    """The same estimator, by the default search and without output."""
    return ml.Settings(settings.reml, penalized=settings.penalized, progress=False)


def refit(problem: Problem, fit: ml.Fit, rows: Rows | None = None) -> ml.Fit | str:
    """The new fit, or why it failed.

    The old estimates are a warm start, but only one of several: other data can have
    their highest peak elsewhere, and the estimator is the highest peak.
    """
    try:
        other = problem if rows is None else problem.with_rows(rows)
        result = ml.fit(other, quiet(fit.settings), fit.point[None])
    except (ValueError, ArithmeticError) as error:
        return str(error)
    lost = set(result.unidentified) & set(problem.design.names.fixed)
    if lost:
        return f"These rows do not determine {', '.join(sorted(lost))}."
    return result.failure or replace(result, record={})


def report_failures(
    failures: list[str], total: int, fate: str = "were left out", stacklevel: int = 4
) -> None:
    """One warning for all the refits that failed."""
    if failures:
        warnings.warn(
            f"{len(failures)} of {total} refits failed and {fate}. The first: "
            f"{failures[0]}",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )
