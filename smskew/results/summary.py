"""What the summary of a maximum-likelihood fit says."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.numerics.arrays import Array
from smskew.numerics.lock import one_at_a_time
from smskew.numerics.messages import number
from smskew.results.beside_normal import BesideNormal
from smskew.results.derived import FactorSpreads, Spreads
from smskew.results.report import Report, limit_headings, probability
from smskew.results.sections import add_parameter_sections
from smskew.results.wording import family_notes, model_in_words, sample_facts, troubles
from smskew.uncertainty.adjusted import absorbing, has_loose_tail
from smskew.uncertainty.doubts import is_plainly_large, of_normal_reference

#: For each ``cov_type``, the end of the note that begins "Standard errors".
_SOURCES = {
    "observed": "come from the observed information",
    "expected": "come from the expected information",
    "sandwich": "come from the sandwich estimator, by {}",
    "adjusted": "are adjusted for the number of subjects and the estimated shape",
    "satterthwaite": "of the fixed effects have Satterthwaite's degrees of freedom",
    "kenward-roger": "and df of the fixed effects are Kenward and Roger's",
    "cr2": "of the fixed effects come from the CR2 sandwich, by {}",
}


@dataclass(frozen=True)
class Labels:
    """The user's names for the summary, in place of the model's."""

    title: str | None = None
    response: str | None = None
    fixed: Sequence[str] | None = None
    #: Names for the lower triangle of the effects' dispersion D, or its free entries.
    dispersion: Sequence[str] | None = None

    def of_parameters(self, problem: Problem) -> list[str]:
        """Return the summary's row label for each parameter of the model.

        The user's own names for the fixed effects and the random effects' dispersions
        replace the default ones, where they were given.
        """
        layout = problem.layout
        spec = problem.spec
        names = list(layout.names)
        free = spec.effects.pattern[np.tril_indices(spec.q)]
        dispersion = self.dispersion
        if dispersion is not None and len(dispersion) == len(free):
            dispersion = list(itertools.compress(dispersion, free))
        for argument, labels, places in (
            ("xname_fe", self.fixed, layout.at["fixed"]),
            ("xname_re", dispersion, layout.dispersion),
        ):
            if labels is None:
                continue
            if isinstance(labels, str) or len(labels) != len(names[places]):
                raise ValueError(
                    f"{argument} needs a name for each of {names[places]}."
                )
            names[places] = map(str, labels)
        return names


@one_at_a_time
def summarise(
    results: Any, problem: Problem, fit: Fit, alpha: float, labels: Labels
) -> Report:
    """Build the printable summary of a maximum-likelihood fit.

    It describes the model and the data, tabulates the estimates with intervals at level
    ``1 − alpha``, and adds notes and the comparison with the normal model. ``labels``
    holds any title and names that the user chose.
    """
    layout = problem.layout
    title = labels.title or "Skew Mixed Linear Model Results"
    report = Report(title, model_in_words(problem))
    facts = sample_facts(problem)
    facts["Response"] = labels.response or facts["Response"]
    report.add_facts(facts, _fit_facts(results, fit))
    table = _parameter_table(results, alpha).set_axis(labels.of_parameters(problem))
    shapes = list(results.skew_re.iloc[list(problem.spec.effects.skew_terms)])
    shapes += [results.skew_error] * problem.spec.error_skew.size
    lambdas = np.full(len(table), "", dtype=object)
    lambdas[layout.deltas] = [number(value) for value in shapes]
    untested = table.iloc[:, [0, 1, -2, -1]].assign(**{"lambda": lambdas})
    others = [FactorSpreads(problem, j) for j in range(len(problem.factors))]
    spreads = [
        (group.heading, _table(group.names, *group.wald(fit, alpha), alpha))
        for group in (Spreads(problem), *others)
    ]
    values = results.params.to_numpy()
    add_parameter_sections(report, problem, values, table, untested, spreads)
    for note in _notes(results, problem, fit):
        report.add_text(note)
    BesideNormal(results).add_to(report, alpha, list(table.index[layout.at["fixed"]]))
    return report


def _fit_facts(results: Any, fit: Fit) -> dict[str, str]:
    """Return the figures for the head of a fit's summary, as text by label.

    They are the estimation method, the log-likelihood, AIC, BIC and HQIC, and whether
    the fit converged.
    """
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
    if fit.converged is not None:
        facts["Converged"] = "Yes" if fit.converged else "No"
    return facts


def _table(
    names: list[str], values: Array, errors: Array, limits: Array, alpha: float
) -> pd.DataFrame:
    """Return estimates, standard errors and interval limits as a table of text."""
    headings = ["Estimate", "Std.Err.", *limit_headings(alpha)]
    return pd.DataFrame(np.c_[values, errors, limits], names, headings).map(number)


def _parameter_table(results: Any, alpha: float) -> pd.DataFrame:
    """Return every parameter's estimate, standard error, test and interval as text."""
    limits = results.conf_int(alpha).to_numpy()
    errors = np.array(results.bse)
    errors[results._without_interval] = np.nan
    table = _table(list(results.params.index), results.params, errors, limits, alpha)
    pvalues = results.pvalues if results.converged else results.pvalues * np.nan
    tested = pvalues.notna()
    name = "t" if results.use_t else "z"
    table.insert(2, name, list(results.tvalues.map("{:.3f}".format).where(tested, "")))
    table.insert(3, f"P>|{name}|", [probability(p) for p in pvalues])
    if results.use_t:
        df = [f"{value:.{int(value < 100)}f}" for value in results._df]
        table.insert(2, "df", np.where(tested, df, ""))
    return table


def _notes(results: Any, problem: Problem, fit: Fit) -> list[str]:
    """Return the footnotes of a fit's summary.

    Any warnings come first. The rest cover estimates on a boundary, how to read this
    family's parameters, intervals that are left blank, and the source of the standard
    errors.
    """
    layout = problem.layout
    if fit.converged is None:
        return ["These parameters were given, not estimated."]
    notes = [message for message, _ in troubles(fit)]
    notes += [each for each in problem.design.names.doubts if each not in fit.failure]
    if fit.failure:
        notes[0] += " Do not report these numbers."
    if not (fit.flaw and fit.flaw.unidentified):  # There a boundary is an accident.
        notes += [
            f"Boundary: {note}" for note in dict.fromkeys(fit.boundaries.values())
        ]
    notes += _rival_peak(fit) if layout.deltas else []
    if fit.record.get("symmetric"):
        notes.append(
            "The effects show next to no skewness. There delta has no standard error, "
            "and the others are those of the symmetric model."
        )
    notes += family_notes(problem, results.var_resid, results.cov_re)
    blank = [layout.names[j] for j in fit.no_interval]
    blank += ["the sds"] if has_loose_tail(problem, fit) else []
    if blank:
        notes.append(
            "The data leave the shape of the distribution too loose for Wald intervals "
            f"of {', '.join(blank)}. sample() gives intervals for these."
        )
    else:
        notes += problem.spec.error_skew.wald_notes
    if absorbing(problem, fit):
        notes.append(
            "The serial correlation may have taken the place of the effect whose "
            "variance is zero, so it and the errors' variance have no Wald intervals. "
            "sample() gives intervals for these."
        )
    kind = fit.settings.cov_type
    kind = "expected" if kind == "observed" and "cusp" in fit.record else kind
    source = "Standard errors " + _SOURCES[kind].format(problem.likelihood.unit)
    if fit.reference is not None:
        source += "."
    else:
        source += ", and take the boundary as given." if fit.boundaries else "."
        if fit.converged and not is_plainly_large(problem):
            doubt = of_normal_reference(problem, fit, results._adjusted)
            notes += [doubt] if doubt else []
    omitted = ["variances", "skewness"] if layout.deltas else ["variances"]
    omitted += ["tails"] if layout.tails else []
    listed = " or ".join(filter(None, [", ".join(omitted[:-1]), omitted[-1]]))
    return [
        *notes,
        f"{source} Wald p-values are not valid for {listed}; test those with "
        "compare_lr_test().",
    ]


def _rival_peak(fit: Fit) -> list[str]:
    """Return a summary note if the likelihood has a second local maximum nearly as
    high.

    That means high enough to lie within a 95% likelihood interval. Otherwise the list
    is empty.
    """
    if (drop := fit.rival_peak()) is None:
        return []
    text = f"Another peak is only {drop:.1f} lower in log-likelihood."
    if fit.no_interval:
        return [text]
    return [
        f"{text} The Wald intervals for delta and D ignore it, so use "
        "profile_conf_int() for those."
    ]
