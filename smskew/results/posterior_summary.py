"""What the summary of a posterior says."""

from typing import Any

import numpy as np
import pandas as pd

from smskew.bayes import Sample
from smskew.bayes.convergence import diagnose
from smskew.likelihood.problem import Problem
from smskew.numerics.intervals import check_alpha
from smskew.numerics.messages import number
from smskew.results.beside_normal import BesideNormal
from smskew.results.derived import FactorSpreads, Spreads
from smskew.results.errors_by_time import add_block_sections
from smskew.results.report import Report
from smskew.results.wording import (
    family_notes,
    model_in_words,
    sample_facts,
    spreads_heading,
    with_held_tails,
)

_CONDITIONAL = (
    "The criteria are conditional on the random effects, so they cannot be compared "
    "with marginal ones. Use compare(..., conditional=True)."
)


def _table(draws: pd.DataFrame, alpha: float) -> pd.DataFrame:
    finite = np.isfinite(draws).all()
    with np.errstate(invalid="ignore"):
        columns = {
            "Mean": draws.mean(skipna=False),
            "Std.Dev.": draws.std().where(finite),
        }
        for label, level in (
            (f"[{alpha / 2:g}", alpha / 2),
            (f"{1 - alpha / 2:g}]", 1 - alpha / 2),
        ):
            columns[label] = draws.quantile(
                level, interpolation="linear" if finite.all() else "nearest"
            )
    return pd.DataFrame(
        {label: values.map(number) for label, values in columns.items()}
    )


def _mixing(diagnostics: pd.DataFrame) -> pd.DataFrame:
    least = diagnostics[["ess_bulk", "ess_tail"]].min(axis=1)
    columns = {
        "R-hat": diagnostics["r_hat"].map("{:.3f}".format),
        "ESS": least.map("{:.0f}".format),
    }
    return pd.DataFrame(columns).replace("nan", "")


def summarise_posterior(
    posterior: Any, problem: Problem, sample: Sample, alpha: float, title: str | None
) -> Report:
    """The summary of a posterior object."""
    check_alpha(alpha)
    layout, diagnostics = problem.layout, posterior.diagnostics
    report = Report(
        title or "Skew Mixed Linear Model Posterior", model_in_words(problem)
    )
    chains, count = sample.points.sigma.shape
    conditional = posterior.criteria_kind == "conditional"
    criteria = posterior._of_likelihood(conditional)
    facts = {
        "Chains x draws": f"{chains} x {count}",
        "Warm-up, thinning": f"{sample.plan.warmup}, {sample.plan.thin}",
    }
    facts |= {
        name.upper()
        + (" (conditional)" if conditional else ""): f"{criteria[name]:.2f}"
        for name in ("dic", "waic", "lpml")
    }
    report.add_facts(
        sample_facts(problem),
        facts | {"Converged": "Yes" if posterior.converged else "No"},
    )

    table = _table(posterior.draws, alpha).join(_mixing(diagnostics))
    spreads = Spreads(problem)
    with np.errstate(invalid="ignore"):
        values = spreads.at(posterior._population)
    derived = pd.DataFrame(values, columns=spreads.names)
    report.add_section("Fixed effects", table.iloc[layout.at["fixed"]])
    report.add_section(spreads_heading(problem), _table(derived, alpha))
    for j in range(len(problem.factors)):
        own = FactorSpreads(problem, j)
        draws = pd.DataFrame(own.at(posterior._population), columns=own.names)
        entries = table.iloc[layout.at[problem.factors[j].name]]
        report.add_section(
            own.heading, pd.concat([_table(draws, alpha), entries]).fillna("")
        )
    report.add_section("Dispersion", table.iloc[np.r_[layout.dispersion, layout.scale]])
    report.add_section("Skewness", table.iloc[layout.deltas])
    report.add_section("Tails", with_held_tails(table.iloc[layout.tails], problem))
    add_block_sections(report, problem, table, posterior.params.to_numpy())
    heading, further = posterior._further_rows()
    if heading:
        mixing = diagnose(further.to_numpy().reshape(chains, count, -1), list(further))
        report.add_section(heading, _table(further, alpha).join(_mixing(mixing)))
    described = sample.priors
    report.add_section(
        "Priors", pd.DataFrame({"": list(described.values())}, list(described)), "l"
    )

    notes = [*posterior._warnings(), _CONDITIONAL if conditional else ""]
    notes += [posterior._confounding, *problem.design.names.doubts]
    notes += family_notes(problem, posterior.var_resid)
    if any(text.endswith("*") for text in described.values()):
        notes.append(
            "A prior marked * is in units of the response, for the coefficients of "
            "columns made orthogonal with a mean square of one."
        )
    for note in filter(None, notes):
        report.add_text(note)
    BesideNormal(posterior).add_to(report, alpha, problem.design.names.fixed)
    return report


def interruption(sample: Sample) -> str:
    """That sampling was stopped, if it was."""
    made = sample.points.sigma.shape[1]
    text = (
        f"Sampling was interrupted after {made} of {sample.plan.draws} draws per chain."
    )
    return text if sample.interrupted else ""
