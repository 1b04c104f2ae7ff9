"""A model and its data in words."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    SpecificationWarning,
    ValueWarning,
)

from smskew.data.formula.factors import crossed_reading
from smskew.families import DirichletProcess
from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.ml.degeneracy import Flaw
from smskew.parameters import Specification


@dataclass(frozen=True)
class SubjectWords:
    """The summary's phrases that depend on which random effects a model has."""

    #: The heading of the table of sds and correlations.
    heading: str
    #: The line that describes the subject's random effects.
    effects: str
    #: What a weight is said to scale if it scales the errors and no random effect.
    errors_alone: str = "errors alone"

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Choose the summary's heading and its description of the random effects.

        The wording differs for a model with no random effects, one with further
        grouping factors such as sites, and one grouped by subject alone.
        """
        group = problem.design.names.group
        if not problem.spec.q:
            return cls("Error", f"Subjects by {group}, with no random effect", "errors")
        start = f"Random effects by {group}"
        family = _effects_in_words(problem)
        if problem.factors:
            return cls(f"{start}, and error", f"{start} (the subject): {family}")
        return cls("Random effects and error", f"{start}: {family}")


def model_in_words(problem: Problem, more_on_effects: str = "") -> list[str]:
    """Describe a model in a line each for its formula, random effects and errors.

    ``more_on_effects`` is appended to the line on the subject's random effects.
    """
    words = SubjectWords.of(problem)
    formula = problem.design.formula
    lines = [] if formula is None else [f"Formula: {formula}"]
    errors = _errors_in_words(problem)
    names = problem.design.names
    errors += f"; log sd ~ {names.variance_formula}" if names.variance else ""
    errors += f"; variance inversely as {names.weights}" if names.weights else ""
    errors += _weights_in_words(problem.spec, words.errors_alone)
    blocks = problem.spec.covariance.others + problem.spec.covariance.outer
    others = [block.describe(names) for block in blocks]
    return [*lines, f"{words.effects}{more_on_effects}.", *others, f"{errors}."]


def _centring(spec: Specification) -> str:
    """Return the summary's phrase on whether skewed effects or errors are centred."""
    return ", centred at mean zero" if spec.center else ", not centred"


def _effects_in_words(problem: Problem) -> str:
    """Return the summary's description of the random effects' distribution.

    It names the family, such as "skew-t", and adds whether it is centred and any
    restrictions on its skewness or its dispersion matrix.
    """
    spec = problem.spec
    names = problem.design.names
    text = problem.re_family.name
    if spec.effects.n_skewing > 1:
        text += ", with a skewing variable for each effect"
    if spec.skewed and spec.process is None:
        text += _centring(spec)
    if 0 < len(spec.effects.skew_terms) < spec.q:
        free = ", ".join(names.random[j] for j in spec.effects.skew_terms)
        text += f", lambda free for {free} only"
    if len(spec.effects.sizes) > 1:
        text += f", in {len(spec.effects.sizes)} blocks of the dispersion matrix"
    return text


def process_in_words(process: DirichletProcess) -> str:
    """Describe a Dirichlet process's concentration and sampler, as trailing clauses."""
    if process.concentration is None:
        shape, rate = process.gamma
        concentration = f"has a Gamma prior (shape {shape:g}, rate {rate:g})"
    else:
        concentration = f"is held at {process.concentration:g}"
    sampler = "the Polya urn"
    if process.sampler == "stick-breaking":
        sampler = f"stick-breaking, truncated at {process.truncation} sticks"
    return f"; the concentration {concentration}; sampled by {sampler}"


def _errors_in_words(problem: Problem) -> str:
    """Describe the errors' family, skewness and correlation."""
    spec = problem.spec
    names = problem.design.names
    text = f"Errors: {problem.error_family.name}"
    text += spec.error_skew.described.format(_centring(spec))
    if problem.structure is None:
        return text + spec.error_skew.uncorrelated.format(spec.error_tail.uncorrelated)
    time = "row order" if names.time is None else names.time
    time += f" ({names.time_unit})" if names.time_unit in ("days", "levels") else ""
    return f"{text}, {problem.structure.describe(time)}"


def _weights_in_words(spec: Specification, errors_alone: str) -> str:
    """Return the summary's clause on how the heavy tails arise; "" if there are none.

    A tail is heavy because a latent mixing weight scales the variance. The clause says
    whether each subject or each row has such a weight, and whether it scales the random
    effects, the errors or both. ``errors_alone`` is the phrase to use if a subject's
    weight scales only its errors.
    """
    effects = spec.q > 0 and not spec.tail.is_normal
    errors = not spec.error_tail.is_normal
    if spec.own_tail.by_row:
        for_effects = ", and each subject one for its effects" if effects else ""
        return f"; each row has a weight of its own{for_effects}"
    if effects and errors:
        return spec.of_errors(
            "; one weight per subject scales its effects and errors",
            "; each subject has independent weights for its effects and its errors",
        )
    if effects or errors:
        part = "effects alone" if effects else errors_alone
        return f"; one weight per subject scales its {part}"
    return ""


def sample_facts(problem: Problem) -> dict[str, str]:
    """Return the response's name and the counts of rows and groups, as text."""
    rows = problem.design.rows
    sizes = rows.sizes
    span = f"{sizes.min()} to {sizes.max()} (mean {sizes.mean():.1f})"
    kinds = zip(
        problem.design.names.censored, ("left", "right", "interval"), strict=False
    )
    censored = ", ".join(f"{count} {kind}" for count, kind in kinds if count) or "0"
    return {
        "Response": problem.design.names.response,
        "Observations": str(sizes.sum()),
        "Groups": str(len(sizes)),
        "Rows per group": span if np.ptp(sizes) else str(sizes[0]),
        "Rows dropped (missing)": str(rows.n_dropped),
    } | ({"Censored rows": censored} if problem.design.names.censored else {})


def troubles(fit: Fit) -> list[tuple[str, type[Warning]]]:
    """Return the warnings that a fit calls for, such as a failure to converge.

    Each is a message with its class of warning. The gravest comes first.
    """
    flaw = fit.flaw or Flaw("", [])
    failure = fit.failure and " ".join(filter(None, [fit.failure, flaw.message]))
    explained = flaw.unidentified and flaw.message
    loose = _not_identified(fit.unidentified) if fit.unidentified else ""
    candidates: list[tuple[str, type[Warning]]] = [
        (failure, ConvergenceWarning),
        ("" if failure else flaw.message, SpecificationWarning),
        ("" if failure or explained else loose, SpecificationWarning),
        (fit.caution, ValueWarning),
        (fit.doubt, ValueWarning),
    ]
    return [each for each in candidates if each[0]]


def _not_identified(names: tuple[str, ...]) -> str:
    """Return the warning that the likelihood is flat along the named parameters."""
    return (
        f"Not identifiable from these data: {', '.join(names)}. Other values fit "
        "equally well, so these have no standard errors, and neither they nor the "
        "predicted random effects should be reported. Usually the random effects "
        "already imply the errors' correlation (a random intercept is compound "
        "symmetry), or subjects have too few rows for the model. Drop one of the "
        "overlapping parts."
    )


def family_notes(
    problem: Problem,
    var_resid: float,
    cov_re: Any = 0.0,
    on_effects: Sequence[str] = (),
) -> list[str]:
    """Return the summary's notes on how to read this model's estimates.

    They cover dispersions, crossed factors, unequal variances and centring.
    ``var_resid`` and ``cov_re`` matter only in whether they are infinite.
    ``on_effects`` has further notes, which follow those on dispersions.
    """
    spec = problem.spec
    notes = _variance_notes(spec, bool(np.isinf(np.asarray(cov_re)).any()), var_resid)
    notes += on_effects
    names = problem.design.names
    notes += [
        crossed_reading(names.group, f.name) for f in names.factors if f.is_crossed
    ][:1]
    notes += _reference_row(problem)
    notes += [spec.error_skew.note] if spec.error_skew.note else []
    skewed = {
        "effects": spec.skewed and not spec.process,
        "errors": spec.error_skew.size,
    }
    parts = [part for part, is_skewed in skewed.items() if is_skewed]
    if parts and not spec.center:
        notes.append(
            f"The {' and '.join(parts)} are not centred, so the fixed effects are "
            "locations, not population means."
        )
    return notes


def _reference_row(problem: Problem) -> list[str]:
    """Return a note on which observations the reported error variance applies to.

    With precision weights or a variance formula, the variance differs between rows, and
    the summary's ``scale`` is that at the weight and covariate values that the note
    gives. Otherwise the list is empty.
    """
    names = problem.design.names
    traits = []
    if names.weights:
        traits.append("a weight of one")
    if (origin := problem.spec.covariance.variances.origin) is not None:
        pairs = zip(names.variance, origin[-len(names.variance) :], strict=True)
        traits.append(", ".join(f"{name} = {value:.10g}" for name, value in pairs))
    elif names.variance:
        traits.append("every column of the variance formula at zero")
    note = f"scale and sd(error) are for a row with {' and '.join(traits)}."
    return [note] if traits else []


def _variance_notes(
    spec: Specification, effects_lack_variance: bool, var_resid: float
) -> list[str]:
    """Return the summary's notes on how dispersion parameters relate to variances.

    They say if a tail is so heavy that the variance of the random effects or of the
    errors is infinite, or else that ``D`` and ``scale`` are not variances outside the
    normal family. ``var_resid`` is the errors' variance.
    """
    if np.isinf(var_resid) and (effects_lack_variance or spec.shared):
        return [
            "The tail is too heavy for variances to exist; read the dispersions "
            "instead."
        ]
    notes = []
    names = []
    plain_effects = not spec.q or (spec.tail.is_normal and not spec.skewed)
    plain_errors = spec.error_tail.is_normal and not spec.error_skew.size
    for part, name, infinite, plain in (
        ("effects", "D", effects_lack_variance, plain_effects),
        ("errors", "scale", np.isinf(var_resid), plain_errors),
    ):
        if infinite:
            notes.append(
                f"The {part}' tail is too heavy for a variance to exist; read their "
                f"dispersion, {name}, instead."
            )
        elif not plain:
            names.append(name)
    if names:
        what = (
            f"{names[0]} is a dispersion parameter, and not a variance"
            if len(names) == 1
            else "D and scale are dispersion parameters, and not variances"
        )
        notes.append(f"Report sd and corr. {what}.")
    return notes
