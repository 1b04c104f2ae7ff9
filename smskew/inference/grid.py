"""Fits of one design under many families and correlation structures."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from smskew import ml
from smskew.correlation import Correlation
from smskew.families import FAMILY_NAMES, Family, pair_families
from smskew.inference.fits import Fitted
from smskew.inference.ranking import distinct, model_name
from smskew.parallel import run_tasks
from smskew.problem import Problem


@dataclass(frozen=True, repr=False)
class Grid:
    """The fits of :meth:`SkewMixedLM.fit_grid`.

    Attributes
    ----------
    table : DataFrame
        As from :func:`compare`, the best first.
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


def _listed(given: Any) -> list[Any]:
    single = given is None or isinstance(given, str | Family | Correlation)
    return [given] if single else list(given)


def _fit(problem: Problem) -> ml.Fit | str:
    try:
        return ml.fit(problem, ml.Settings(progress=False))
    except ValueError as error:
        return str(error)


def fit_grid(
    problem: Problem,
    families: Any,
    error_families: Any,
    correlations: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[dict[str, Fitted], dict[str, str]]:
    """The fits and the failures, by name. Bad options are refused before any fit."""
    base, problems = problem.options, []
    families = FAMILY_NAMES if families is None else _listed(families)
    structures = _listed(base.correlation if correlations is None else correlations)
    for family, structure in itertools.product(families, structures):
        terms = base.skew_terms if pair_families(family, None)[0].skewed else None
        options = replace(
            base,
            re_family=family,
            error_family=None,
            correlation=structure,
            skew_terms=terms,
        )
        problems.append(Problem.build(problem.design, options))
    if not problems:
        raise ValueError(
            "The grid is empty: give at least one family and one correlation."
        )
    outcomes = run_tasks(
        _fit, [p.portable() for p in problems], "Fitting", n_jobs, progress
    )
    fits, failures = {}, {}
    names = distinct([model_name(each) for each in problems])
    for name, each, outcome in zip(names, problems, outcomes, strict=True):
        if isinstance(outcome, ml.Fit):
            fits[name] = Fitted(each, outcome)
        if reason := outcome if isinstance(outcome, str) else outcome.failure:
            failures[name] = reason
    if not fits:
        raise ValueError(f"No model could be fitted. The first: {failures[names[0]]}")
    return fits, failures
