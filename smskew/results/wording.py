"""A model and its data in words."""

from __future__ import annotations

import numpy as np

from smskew.problem import Problem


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
