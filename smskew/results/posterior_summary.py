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
from smskew.results.report import Report, limit_headings
from smskew.results.sections import add_parameter_sections
from smskew.results.wording import family_notes, model_in_words, sample_facts

_CONDITIONAL = (
    "The criteria are conditional on the random effects, so they cannot be compared "
    "with marginal ones. Use compare(..., conditional=True)."
)


def _table(draws: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Return each column's posterior mean, sd and credible limits, as text."""
    finite = np.isfinite(draws).all()
    method = "linear" if finite.all() else "nearest"
    with np.errstate(invalid="ignore"):
        columns = [draws.mean(skipna=False), draws.std().where(finite)]
        for level in (alpha / 2, 1 - alpha / 2):
            columns.append(draws.quantile(level, interpolation=method))
    headings = ["Mean", "Std.Dev.", *limit_headings(alpha)]
    return pd.concat(columns, axis=1, keys=headings).map(number)


def _spread_table(
    spreads: Spreads | FactorSpreads, posterior: Any, alpha: float
) -> pd.DataFrame:
    """Return the summary table of one grouping factor's sds and correlations.

    ``spreads`` computes them from each MCMC draw. The table has their posterior means,
    sds and credible limits, as text.
    """
    with np.errstate(invalid="ignore"):
        draws = spreads.at(posterior._population)
    return _table(pd.DataFrame(draws, columns=spreads.names), alpha)


def _mixing(diagnostics: pd.DataFrame) -> pd.DataFrame:
    """Return each parameter's R-hat and its smaller effective sample size, as text."""
    least = diagnostics[["ess_bulk", "ess_tail"]].min(axis=1)
    columns = {
        "R-hat": diagnostics["r_hat"].map("{:.3f}".format),
        "ESS": least.map("{:.0f}".format),
    }
    return pd.DataFrame(columns).replace("nan", "")


def summarise_posterior(
    posterior: Any, problem: Problem, sample: Sample, alpha: float, title: str | None
) -> Report:
    """Build the printable summary of an MCMC sample from the posterior.

    It describes the model, the data and the priors, and has information criteria,
    posterior means with credible intervals at level ``1 − alpha``, convergence
    diagnostics and notes.
    """
    check_alpha(alpha)
    layout = problem.layout
    diagnostics = posterior.diagnostics
    report = Report(
        title or "Skew Mixed Linear Model Posterior",
        model_in_words(problem, posterior._more_on_effects()),
    )
    chains, count = sample.points.sigma.shape
    conditional = posterior.criteria_kind == "conditional"
    criteria = posterior._criteria_of_likelihood(conditional)
    facts = {
        "Chains x draws": f"{chains} x {count}",
        "Warm-up, thinning": f"{sample.plan.warmup}, {sample.plan.thin}",
    }
    kind = " (conditional)" if conditional else ""
    for name in ("dic", "waic", "lpml"):
        facts[name.upper() + kind] = f"{criteria[name]:.2f}"
    facts["Converged"] = "Yes" if posterior.converged else "No"
    report.add_facts(sample_facts(problem), facts)

    table = _table(posterior.draws, alpha).join(_mixing(diagnostics))
    subject = Spreads(problem)
    spreads = [(subject.heading, _spread_table(subject, posterior, alpha))]
    for j, factor in enumerate(problem.factors):
        other = FactorSpreads(problem, j)
        entries = table.iloc[layout.at[factor.name]]
        cells = pd.concat([_spread_table(other, posterior, alpha), entries])
        spreads.append((other.heading, cells.fillna("")))
    values = posterior.params.to_numpy()
    add_parameter_sections(report, problem, values, table, table, spreads)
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
    notes += family_notes(problem, posterior.var_resid, on_effects=posterior._NOTES)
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
    """Return the warning that sampling was stopped early, or "" if it was not."""
    made = sample.points.sigma.shape[1]
    text = (
        f"Sampling was interrupted after {made} of {sample.plan.draws} draws per chain."
    )
    return text if sample.interrupted else ""
