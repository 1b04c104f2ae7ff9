"""A model and its data in words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from smskew.problem import Problem
from smskew.results.report import number


def model_in_words(problem: Problem) -> list[str]:
    """One line each for the formula, the random effects and the errors."""
    spec, design, names = problem.spec, problem.design, problem.design.names
    effects = f"Random effects by {names.group}: {problem.re_family.name}"
    if spec.skewed:
        effects += ", centred at mean zero" if spec.center else ", not centred"
        if len(spec.skew_terms) < spec.q:
            effects += (
                ", lambda free for "
                f"{', '.join(names.random[j] for j in spec.skew_terms)} only"
            )
    if len(spec.blocks) > 1:
        effects += f", in {len(spec.blocks)} blocks of the dispersion matrix"
    time = "row order" if names.time is None else names.time
    time += f" ({names.time_unit})" if names.time_unit else ""
    errors = f"Errors: {problem.error_family.name}, "
    if spec.structure is None:
        errors += "independent" if spec.tail.is_normal else "uncorrelated"
    else:
        errors += spec.structure.describe(time)
    if not spec.tail.is_normal:
        errors += "; one weight per subject scales its effects and errors"
    return [f"Formula: {design.formula}"] * (design.formula is not None) + [
        effects + ".",
        errors + ".",
    ]


def sample_facts(problem: Problem) -> dict[str, str]:
    """The sizes of the data."""
    rows = problem.design.rows
    sizes = np.bincount(rows.codes)
    span = f"{sizes.min()} to {sizes.max()} (mean {sizes.mean():.1f})"
    return {
        "Response": problem.design.names.response,
        "Observations": str(len(rows.codes)),
        "Groups": str(len(sizes)),
        "Rows per group": span if np.ptp(sizes) else str(sizes[0]),
        "Rows dropped (missing)": str(len(rows.index) - len(rows.codes)),
    }


def not_identified(names: tuple[str, ...]) -> str:
    """What it means that the likelihood is flat along these parameters."""
    return (
        f"Not identifiable from these data: {', '.join(names)}. Other values fit "
        "equally well, so these have no standard errors, and neither they nor the "
        "predicted random effects should be reported. Usually the random effects "
        "already imply the errors' correlation (a random intercept is compound "
        "symmetry), or subjects have too few rows for the model. Drop one of the "
        "overlapping parts."
    )


def with_held_tails(estimated: pd.DataFrame, problem: Problem) -> pd.DataFrame:
    """A table of tail parameters, with a row for each that was held fixed."""
    tail, table = problem.spec.tail, estimated.copy()
    for parameter, value in zip(tail.parameters, tail.fixed, strict=True):
        if value is not None:
            blanks = [""] * (table.shape[1] - 1)
            table.loc[f"{parameter.name} (fixed)"] = [number(value), *blanks]
    return table


def family_notes(problem: Problem, var_resid: float) -> list[str]:
    """How to read the numbers of a family that is not normal."""
    spec, notes = problem.spec, []
    if np.isinf(var_resid):
        notes.append(
            "The tail is too heavy for variances to exist; read the dispersions "
            "instead."
        )
    elif spec.skewed or not spec.tail.is_normal:
        notes.append(
            "sd and corr describe the distributions themselves. D and scale are their "
            "dispersion parameters, which are not variances in this family."
        )
    if spec.skewed and not spec.center:
        notes.append(
            "The effects are not centred, so the fixed effects are locations, not "
            "population means."
        )
    return notes
