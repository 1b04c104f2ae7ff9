"""Fits of one design under many families and correlation structures."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from smskew import ml, uncertainty
from smskew.correlation import Correlation
from smskew.families import FAMILY_NAMES, Family, pair_families
from smskew.inference.fits import Fitted
from smskew.inference.ranking import distinct, model_name, name_of
from smskew.likelihood.problem import Problem
from smskew.numerics.progress import run_tasks
from smskew.storage import Stored
from smskew.storage.record import recorded


@recorded("grid")
@dataclass(frozen=True, repr=False)
class Grid(Stored):
    """The fits of :meth:`smskew.SkewMixedLM.fit_grid`.

    Attributes
    ----------
    table : DataFrame
        As from :func:`smskew.compare`, the best first.
    results : dict
        Each model's results, by its name in the table.
    failures : dict
        Why a model could not be fitted, or did not converge, by its name.
    """

    table: pd.DataFrame
    results: dict[str, Any]
    failures: dict[str, str]

    @property
    def best(self) -> Any:
        """The results of the first model in the table."""
        return self.results[self.table.index[0]]

    def __repr__(self) -> str:
        text = self.table.to_string(float_format="{:.2f}".format)
        return "\n".join(
            [text, *(f"{name}: {why}" for name, why in self.failures.items())]
        )


def _listed(choices: Any) -> list[Any]:
    """Return one family or correlation, or a collection of them, as a list."""
    single = choices is None or isinstance(choices, str | Family | Correlation)
    return [choices] if single else list(choices)


def _fit(problem: Problem) -> ml.Fit | str:
    """Fit one of the candidate models of ``fit_grid`` by maximum likelihood, with the
    default standard errors; return the fit, or why it failed.
    """
    try:
        cov_type = uncertainty.chosen(problem, "auto", reml=False)
        settings = ml.Settings(cov_type=cov_type, progress=False)
        return uncertainty.reportable_fit(problem, settings)[1]
    except ValueError as error:
        return str(error)


def _default_errors(problem: Problem) -> Family | str | None:
    """Return the error distribution that ``fit_grid`` uses when the user lists none.

    It is the model's own, or None if the errors merely follow the random effects' tail,
    so that they do so in each candidate model.
    """
    return None if problem.spec.has_partner_errors else problem.options.error_family


def _cell(
    problem: Problem, family: Any, errors: Any, structure: Correlation | None
) -> tuple[str, Problem | str]:
    """Build one candidate model for ``fit_grid``; return its name, and the model or the
    reason why it cannot be built.

    It is ``problem`` with the random effects' distribution ``family``, the error
    distribution ``errors`` and the correlation ``structure``.
    """
    pair = pair_families(family, errors)
    try:
        options = replace(
            problem.options,
            re_family=family,
            error_family=errors,
            correlation=structure,
            skew_terms=problem.options.skew_terms if pair[0].skewed else None,
        )
        built = Problem.build(problem.design, options)
    except ValueError as error:
        return name_of(problem.design.names, pair, structure), str(error)
    return model_name(built), built


def fit_grid(
    problem: Problem,
    families: Any,
    error_families: Any,
    correlations: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[dict[str, Fitted], dict[str, str]]:
    """Fit every combination of the given families and correlation structures.

    Two dicts are returned, both keyed by the models' names: the fits, and the reasons
    for the failures. An unknown option is an error.
    """
    if not problem.spec.q:  # The families are then the errors'.
        if families is not None and error_families is not None:
            raise ValueError("Without random effects, give one list of families.")
        error_families = error_families or families or FAMILY_NAMES
        families = "normal"
    families = FAMILY_NAMES if families is None else _listed(families)
    errors = _listed(
        _default_errors(problem) if error_families is None else error_families
    )
    structures = _listed(
        problem.options.correlation if correlations is None else correlations
    )
    cells = []
    for family in families:
        # None and a name can be the same errors.
        unlike = {pair_families(family, each): each for each in errors}
        for error_family, structure in itertools.product(unlike.values(), structures):
            cells.append(_cell(problem, family, error_family, structure))
    if not cells:
        raise ValueError(
            "The grid is empty: give at least one family of each part and one "
            "correlation."
        )
    problems = [each.portable() for _, each in cells if isinstance(each, Problem)]
    outcomes = iter(run_tasks(_fit, problems, "Fitting", n_jobs, progress))
    fits = {}
    failures = {}
    names = distinct([name for name, _ in cells])
    for name, (_, each) in zip(names, cells, strict=True):
        outcome = next(outcomes) if isinstance(each, Problem) else each
        if isinstance(outcome, ml.Fit) and isinstance(each, Problem):
            fits[name] = Fitted(each.with_reportable_scale(outcome.point), outcome)
        if reason := outcome if isinstance(outcome, str) else outcome.failure:
            failures[name] = reason
    if not fits:
        raise ValueError(f"No model could be fitted. The first: {failures[names[0]]}")
    return fits, failures
