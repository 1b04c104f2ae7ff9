"""Fitting a model again, to other rows."""

from collections.abc import Sequence
from dataclasses import replace

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smskew import ml
from smskew.data.design import Rows
from smskew.likelihood.problem import Problem
from smskew.numerics.messages import warn
from smskew.numerics.progress import Outcome


def require_estimates(fit: ml.Fit, purpose: str) -> None:
    """Refuse a fit that did not converge; ``purpose`` names what needed it."""
    if not fit.converged:
        why = "were given, not fitted" if fit.converged is None else "did not converge"
        raise ValueError(
            f"{purpose} needs a converged fit, and these parameters {why}."
        )


def refit(
    problem: Problem, fit: ml.Fit, rows: Rows | None = None, alike: bool = True
) -> ml.Fit | str:
    """Fit a model again, to other data ``rows`` if given; return the fit, or why it
    failed.

    The old estimates are a warm start, but only one of several, since other data can
    have their highest local maximum elsewhere. ``alike`` says that the new data
    resemble the old, which allows a shorter search if the old likelihood had one clear
    maximum.
    """
    try:
        other = problem if rows is None else problem.with_rows(rows)
        reml = fit.settings.reml
        penalized = fit.settings.penalized
        settings = ml.Settings(reml, penalized=penalized, progress=False)
        result = ml.fit(other, settings, fit.point[None], alike and fit.is_unrivalled)
    except (ValueError, ArithmeticError) as error:
        return str(error)
    lost = set(result.unidentified) & set(problem.design.names.fixed)
    if lost:
        return f"These rows do not determine {', '.join(sorted(lost))}."
    return result.failure or replace(result, record={})


def report_failures(
    failures: list[str], total: int, fate: str = "were left out"
) -> None:
    """Give one warning for all the failures among ``total`` refits, if there are any.

    ``fate`` says what became of the refits that failed.
    """
    if failures:
        warn(
            f"{len(failures)} of {total} refits failed and {fate}. The first: "
            f"{failures[0]}",
            ConvergenceWarning,
        )


def surviving(outcomes: Sequence[Outcome | str], least: int = 1) -> dict[int, Outcome]:
    """Return the outcomes of the refits that succeeded, keyed by their positions.

    A failure is a string that gives the reason. Failures cause a warning, or an error
    if fewer than ``least`` refits are left.
    """
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if len(outcomes) - len(failures) < least:
        count = f"{len(failures)} of {len(outcomes)}"
        raise ValueError(f"{count} refits failed. The first: {failures[0]}")
    report_failures(failures, len(outcomes))
    return {j: each for j, each in enumerate(outcomes) if not isinstance(each, str)}
