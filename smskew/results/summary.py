"""What the summary of a maximum-likelihood fit says."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from smskew.ml import Fit
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import wald_intervals
from smskew.numerics.stencil import Stencil
from smskew.parameters.estimates import true_covariances
from smskew.problem import Problem
from smskew.results.contrasts import sandwiched
from smskew.results.report import Report, number, probability
from smskew.results.wording import model_in_words, not_identified, sample_facts

_INFORMATION = {
    "observed": "the observed information",
    "expected": "the expected information",
    "sandwich": "the sandwich estimator, by subject",
}


def summarise(
    results: Any, problem: Problem, fit: Fit, alpha: float, title: str | None
) -> Report:
    """The summary of a results object."""
    layout = problem.layout
    report = Report(title or "Skew Mixed Linear Model Results", model_in_words(problem))
    report.add_facts(sample_facts(problem), _fit_facts(results, fit))
    table = _parameter_table(results, alpha)
    untested = table.drop(columns=["z", "P>|z|"])
    report.add_section("Fixed effects", table.iloc[layout.fixed])
    report.add_section(
        "Random effects and error", _spread_table(results, problem, fit, alpha)
    )
    report.add_section(
        "Dispersion", untested.iloc[np.r_[layout.dispersion, layout.scale]]
    )
    shapes = [
        number(value) for value in results.skew_re.iloc[list(problem.spec.skew_terms)]
    ]
    report.add_section(
        "Skewness", untested.iloc[layout.delta].assign(**{"lambda": shapes})
    )
    report.add_section("Tails", _tail_table(untested.iloc[layout.tail], problem))
    report.add_section("Serial correlation", table.iloc[layout.correlation])
    for note in _notes(results, problem, fit):
        report.add_text(note)
    return report


def _fit_facts(results: Any, fit: Fit) -> dict[str, str]:
    facts = {"Method": "penalized ML" if fit.record.get("penalty") else results.method}
    if fit.converged is None:
        facts = {"Method": "given values"}
    criteria = {
        "Log-likelihood": results.llf,
        "AIC": results.aic,
        "BIC": results.bic,
        "HQIC": results.hqic,
    }
    facts |= {
        name: f"{value:.4f}" for name, value in criteria.items() if np.isfinite(value)
    }
    return (
        facts
        if fit.converged is None
        else facts | {"Converged": "Yes" if fit.converged else "No"}
    )


def _table(
    names: list[str], values: Array, errors: Array, limits: Array, alpha: float
) -> pd.DataFrame:
    columns = {
        "Estimate": values,
        "Std.Err.": errors,
        f"[{alpha / 2:g}": limits[:, 0],
        f"{1 - alpha / 2:g}]": limits[:, 1],
    }
    return pd.DataFrame(
        {label: [number(v) for v in column] for label, column in columns.items()},
        index=names,
    )


def _parameter_table(results: Any, alpha: float) -> pd.DataFrame:
    limits = results.conf_int(alpha).to_numpy()
    table = _table(
        list(results.params.index), results.params, results.bse, limits, alpha
    )
    pvalues = results.pvalues if results.converged else results.pvalues * np.nan
    table.insert(
        2,
        "z",
        [
            "" if np.isnan(p) else f"{z:.3f}"
            for z, p in zip(results.tvalues, pvalues, strict=True)
        ],
    )
    table.insert(3, "P>|z|", [probability(p) for p in pvalues])
    return table


def _tail_table(estimated: pd.DataFrame, problem: Problem) -> pd.DataFrame:
    tail, table = problem.spec.tail, estimated.copy()
    for parameter, value in zip(tail.parameters, tail.fixed, strict=True):
        if value is not None:
            table.loc[f"{parameter.name} (fixed)"] = [number(value), "", "", ""]
    return table


def _spread_table(
    results: Any, problem: Problem, fit: Fit, alpha: float
) -> pd.DataFrame:
    """True standard deviations and correlations, with errors by the delta method."""
    spec, layout, effects = problem.spec, problem.layout, problem.design.names.random
    rows, columns = np.tril_indices(spec.q, -1)
    # One skewing variable correlates skewed effects even across blocks.
    linked = spec.pattern[rows, columns] | (
        results.delta_re.to_numpy()[[rows, columns]] != 0
    ).all(axis=0)
    rows, columns = rows[linked], columns[linked]

    def spreads(params: Array) -> Array:
        covariance, variance = true_covariances(spec, layout.unpack(params))
        sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        correlation = covariance[..., rows, columns] / (
            sd[..., rows] * sd[..., columns]
        )
        return np.concatenate([sd, correlation, np.sqrt(variance)[..., None]], axis=-1)

    x = results.params.to_numpy()[None]
    held = np.diag(fit.covariance).copy()
    held = (
        np.isnan(held)
        & ~np.isin(layout.names, fit.unidentified)
        & bool(np.isfinite(held).any())
    )
    with np.errstate(all="ignore"):
        values = spreads(x[0])
        stencil = Stencil(x, np.where(held, 1e-300, layout.steps(x)))
        slopes = np.where(
            held, 0.0, stencil.first(spreads(stencil.points(cross=False)))[0].T
        )
        errors = np.sqrt(np.diag(sandwiched(slopes, fit.covariance, slopes)))
    lower = np.r_[np.zeros(spec.q), -np.ones(len(rows)), 0.0]
    upper = np.where(lower < 0, 1.0, np.inf)
    errors[~((values > lower + 1e-9 * (lower < 0)) & (values < upper - 1e-9))] = np.nan
    names = [f"sd({name})" for name in effects]
    names += [
        f"corr({effects[j]}, {effects[i]})" for i, j in zip(rows, columns, strict=True)
    ]
    limits = wald_intervals(values, errors, lower, upper, alpha)
    return _table([*names, "sd(error)"], values, errors, limits, alpha)


def _notes(results: Any, problem: Problem, fit: Fit) -> list[str]:
    spec = problem.spec
    if fit.converged is None:
        return ["These parameters were given, not estimated."]
    notes = [f"{fit.failure} Do not report these numbers."] if fit.failure else []
    notes += [not_identified(fit.unidentified)] if fit.unidentified else []
    notes += [f"Boundary: {note}" for note in dict.fromkeys(fit.boundaries.values())]
    if np.isinf(results.var_resid):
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
    source = f"Standard errors come from {_INFORMATION[fit.settings.cov_type]}"
    source += ", and take the boundary as given." if fit.boundaries else "."
    omitted = ["variances"] + ["skewness"] * spec.skewed + ["tails"] * bool(spec.n_tail)
    listed = " or ".join(filter(None, [", ".join(omitted[:-1]), omitted[-1]]))
    return [
        *notes,
        f"{source} Wald p-values are not valid for {listed}, so none is shown.",
    ]
