"""Covariance terms as R's mmrm writes them, such as ``us(visit | id)``."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from smskew.correlation import (
    AR,
    CAR1,
    CompoundSymmetry,
    Correlation,
    Toeplitz,
    Unstructured,
)
from smskew.data.design import Design
from smskew.data.formula.clock import Reading
from smskew.data.formula.formulas import from_formula
from smskew.data.formula.syntax import factor_column, split_formula, summands
from smskew.likelihood.problem import Options, Problem


@dataclass(frozen=True)
class _Structure:
    """What a covariance term of R's mmrm means: the errors' correlation, how to
    interpret the visit column, and whether each visit has its own variance.
    """

    correlation: Callable[[], Correlation]
    reading: Reading
    #: Whether a variance formula must give each visit a variance of its own.
    by_visit: bool = False


_AR1 = partial(AR, 1, step=1)
_TOEPLITZ = partial(Toeplitz, step=1)
_STRUCTURES = {
    "us": _Structure(Unstructured, Reading.LABELS),
    "ar1": _Structure(_AR1, Reading.RANKS),
    "ar1h": _Structure(_AR1, Reading.RANKS, by_visit=True),
    "toep": _Structure(_TOEPLITZ, Reading.RANKS),
    "toeph": _Structure(_TOEPLITZ, Reading.RANKS, by_visit=True),
    "cs": _Structure(CompoundSymmetry, Reading.LABELS),
    "csh": _Structure(CompoundSymmetry, Reading.LABELS, by_visit=True),
    "sp_exp": _Structure(CAR1, Reading.AMOUNTS),
}
_TERM = re.compile(rf"({'|'.join(_STRUCTURES)}|adh?)\s*\(([^|]*)\|([^|]*)\)")


def problem_from_formula(
    formula: str, data: Any, options: Options, **arguments: Any
) -> Problem:
    """Build a mixed model from a formula, a table of data and the user's options.

    The formula may have a covariance term in the style of R's mmrm package, such as
    ``us(visit | id)``, which then sets the errors' correlation. ``arguments`` are those
    of :func:`smskew.data.formula.formulas.from_formula`.
    """
    arguments["covariates"] = {b.name: b.formula for b in options.blocks if b.formula}
    if (term := _covariance_term(formula, arguments["namespace"])) is None:
        reading = options.time_reading
        design = from_formula(formula, data, time_reading=reading, **arguments)
        return Problem.build(design, options)
    if options.correlation is not None:
        raise ValueError(f"{term[0]} sets the correlation, so leave out correlation=.")
    structure = _structure(term)
    design = _design(formula, data, term, structure, arguments)
    return Problem.build(design, replace(options, correlation=structure.correlation()))


def _covariance_term(
    formula: Any, namespace: Mapping[str, Any]
) -> re.Match[str] | None:
    """Return the formula's covariance term, such as ``us(visit | id)``, or None.

    A call of a function in the caller's ``namespace`` is not such a term.
    """
    if not (isinstance(formula, str) and _TERM.search(formula)):
        return None
    terms = [
        match
        for sign, text in summands(split_formula(formula).fixed)
        if (match := _TERM.fullmatch(text))
        and "-" not in sign
        and not callable(namespace.get(match[1]))
    ]
    if len(terms) > 1:
        raise ValueError(
            f"A model has one covariance term, but this has {terms[0][0]} and "
            f"{terms[1][0]}. Keep one of them."
        )
    return terms[0] if terms else None


def _structure(term: re.Match[str]) -> _Structure:
    """Return the error covariance structure named by a term like ``ar1(visit | id)``.

    ``term`` is the matched text, in the syntax of R's mmrm package. Ante-dependence, or
    a separate covariance for each group, raises ValueError.
    """
    name, visit, subject = (part.strip() for part in term.groups())
    if name not in _STRUCTURES:
        raise ValueError(
            f"There is no ante-dependence structure. Use us({visit} | {subject}), "
            f"which includes it, or ar1h({visit} | {subject})."
        )
    if "/" in subject:
        group, subject = (part.strip() for part in subject.split("/", 1))
        raise ValueError(
            f"{term[0]} asks for a separate covariance at each level of {group}, which "
            f"cannot be had. The nearest is {name}({visit} | {subject}) with "
            f'variance="~ {group}", which gives each its own scale.'
        )
    return _STRUCTURES[name]


def _design(
    formula: str,
    data: Any,
    term: re.Match[str],
    structure: _Structure,
    arguments: Mapping[str, Any],
) -> Design:
    """Build the response and design matrices of a formula with an mmrm-style term.

    The ``term``, such as ``us(visit | id)``, supplies the subjects and the times, and
    for a heterogeneous ``structure`` a variance for each visit. The rest of the formula
    is read as usual, with the keywords in ``arguments``.
    """
    written = term[2].strip()
    subject = term[3].strip()
    if (visit := factor_column(written)) is None:
        raise ValueError(f"In {term[0]}, one column of visits must precede the bar.")
    columns = split_formula(f"(1 | {subject})").random[0].group
    implied = {"time": visit, "subject": ":".join(columns), "groups": None}
    for name, value in implied.items():
        given = arguments.get(name)
        if not (given is None or (isinstance(given, str) and given == value)):
            raise ValueError(
                f"{term[0]} names the visits and the subjects, so leave out {name}=."
            )
    variance = arguments.get("variance")
    if structure.by_visit and isinstance(variance, str | None):
        visit_term = f"C({visit})" if visit.isidentifier() else f"C(Q({visit!r}))"
        variance = f"{variance} + {visit_term}" if variance else f"~ {visit_term}"
    parts = split_formula(formula)
    has_effects = any(set(random.group) == set(columns) for random in parts.random)
    one_line = re.sub(r"\s*[\r\n]\s*", " ", formula)
    plain = _without(one_line, term[0], "" if has_effects else f"(0 | {subject})")
    design = from_formula(
        plain,
        data,
        time_reading=structure.reading,
        **{**arguments, **implied, "variance": variance},
    )
    return replace(design, formula=formula)


def _without(formula: str, term: str, replacement: str) -> str:
    """Return a formula with ``term`` replaced, or else removed with its plus sign."""
    if replacement:
        return formula.replace(term, replacement)
    term = re.escape(term)
    return re.sub(rf"\+\s*{term}|{term}\s*\+", "", formula, count=1)
