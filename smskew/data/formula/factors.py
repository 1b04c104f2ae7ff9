"""Several grouping factors: which is the subject, and how the others lie to it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smskew.data.clusters import MOST_CROSSED, clusters_of
from smskew.data.design import FactorNames, FactorRows, Names, Rows, is_within
from smskew.data.formula.groups import read_groups
from smskew.data.formula.matrix import Source
from smskew.data.formula.rank import find_dependence
from smskew.data.formula.syntax import RandomTerm, split_formula, split_re_formula
from smskew.data.formula.table import Table
from smskew.numerics.messages import listing, warn

#: A variance component that is one effect for each level of a column.
_BY_LEVEL = re.compile(r"0\s*\+\s*C\((\w+)\)(?::(\w+))?|C\((\w+)\)\s*(?:-\s*1|\+\s*0)")


@dataclass(frozen=True)
class FactorSource:
    """A grouping factor before it is read: its columns and its random terms."""

    name: str
    group: tuple[str, ...]
    terms: tuple[Source, ...]
    split: tuple[bool, ...]
    #: Whether its columns have independent effects with one variance.
    is_tied: bool = False


def choose_subject(
    terms: Sequence[RandomTerm], wanted: Any, table: Table
) -> tuple[str, ...]:
    """Choose which grouping factor of a formula's random ``terms`` is the subject, and
    return the names of the columns that identify it.

    It is the factor that ``wanted`` names, or else the one with the most levels. A
    factor with only one row at each level is chosen last.
    """
    groups = list({frozenset(term.group): term.group for term in terms[::-1]}.values())
    if wanted is not None:
        if not isinstance(wanted, str):
            raise TypeError("With random terms, name the subject's factor as a string.")
        if table.has(wanted):
            return (wanted,)
        named = split_formula(f"(1 | {wanted})").random[-1].group
        return next((group for group in groups if set(group) == set(named)), named)
    if len(groups) == 1:
        return groups[0]

    def levels(group: tuple[str, ...]) -> int:
        """Count a factor's levels, or return 0 if none has more than one row."""
        codes = read_groups(table, group).codes
        sizes = np.bincount(codes + 1)[1:]
        return int(np.count_nonzero(sizes)) if sizes.max(initial=0) > 1 else 0

    return max(groups[::-1], key=levels)


def components(vc_formula: Any, group: tuple[str, ...]) -> dict[str, RandomTerm]:
    """Translate MixedLM's ``vc_formula`` (variance components) into lme4-style random
    terms, by name in sorted order.

    ``group`` names the subject's columns. A component with one effect for each level of
    a column, such as ``0 + C(room)``, becomes ``(1 | subject:room)``. Any other is
    grouped by the subject.
    """
    if not isinstance(vc_formula, Mapping):
        raise TypeError("vc_formula must be a dict such as {'room': '0 + C(room)'}.")
    terms = {}
    for name in sorted(vc_formula):
        text = split_re_formula(vc_formula[name]).effects
        terms[name] = RandomTerm(text, group=group)
        if match := _BY_LEVEL.fullmatch(text):
            effects = f"0 + {match[2]}" if match[2] else "1"
            terms[name] = RandomTerm(effects, group=(*group, match[1] or match[3]))
    return terms


def component_columns(exog_vc: Any, groups: Any) -> dict[str, Any]:
    """Stack MixedLM's ``exog_vc``, which has a design matrix for each group, into one
    matrix over all rows for each variance component, by name.

    ``groups`` gives each row's group. The groups' matrices share columns, and narrower
    ones are padded with zeros.
    """
    subjects = np.asarray(groups)
    labels, codes = np.unique(subjects, return_inverse=True)
    if isinstance(exog_vc, Mapping):
        by_component = {
            k: [exog_vc[k].get(label) for label in labels] for k in sorted(exog_vc)
        }
    else:
        by_component = dict(zip(exog_vc.names, exog_vc.mats, strict=True))
    stacked = {}
    order = np.argsort(codes, kind="stable")
    rows = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    for name, matrices in by_component.items():
        blocks = [m.toarray() if hasattr(m, "toarray") else m for m in matrices]
        blocks = [None if m is None else np.c_[np.asarray(m, float)] for m in blocks]
        if len(blocks) != len(rows) or any(
            m is not None and len(m) != len(group_rows)
            for m, group_rows in zip(blocks, rows, strict=True)
        ):
            raise ValueError(
                f"exog_vc's {name!r} needs a matrix for each group, in sorted order, "
                "with a row for each of that group's rows."
            )
        width = max(m.shape[1] for m in blocks if m is not None)
        stacked[name] = matrix = np.zeros((len(subjects), width))
        for group_rows, block in zip(rows, blocks, strict=True):
            if block is not None:
                matrix[group_rows, : block.shape[1]] = block
    return stacked


def placed(
    factors: Sequence[FactorNames], rows: Rows
) -> tuple[list[int], tuple[FactorNames, ...]]:
    """Find whether each grouping factor besides the subject is nested in subjects,
    contains them (as sites do) or is crossed with them, and sort the factors.

    Returns the permutation that puts those nested in subjects first, and the factors'
    descriptions in that order, with their nesting and numbers of levels filled in.
    """
    described = [
        replace(
            names,
            is_inner=is_within(factor_rows.codes, rows.codes),
            holds_subjects=is_within(rows.codes, factor_rows.codes),
            n_levels=len(factor_rows.labels),
        )
        for names, factor_rows in zip(factors, rows.factors, strict=True)
    ]
    order = sorted(range(len(described)), key=lambda j: not described[j].is_inner)
    return order, tuple(described[j] for j in order)


def check_factors(rows: Rows, names: Names) -> None:
    """Refuse grouping factors besides the subject, such as sites, whose random effects
    cannot be estimated.

    The faults are a single level, no effects, collinear effects, a duplicate of another
    factor, and more linked effects than ``MOST_CROSSED`` allows. Subject labels that
    seem to be reused across a crossed factor's levels draw a warning.
    """
    seen = [(names.group, FactorRows(rows.codes, rows.labels, rows.exog_re))]
    for factor, factor_rows in zip(names.factors, rows.factors, strict=True):
        if len(factor_rows.labels) == 1:
            level = listing(factor_rows.labels.tolist())
            raise ValueError(
                f"{factor.name!r} has only one level ({level}) "
                "among the complete rows, so it has no variance to estimate. Take it "
                "out of the formula."
            )
        if not factor.terms or not factor_rows.design.any():
            raise ValueError(
                f"The random term of {factor.name!r} has no effects in it."
            )
        if not factor.is_tied:
            _check_distinct(factor, factor_rows, seen)
            seen.append((factor.name, factor_rows))
    outer = [
        factor_rows
        for f, factor_rows in zip(names.factors, rows.factors, strict=True)
        if not f.is_inner
    ]
    if not outer:
        return
    _, of_levels = clusters_of(rows.codes, [factor_rows.codes for factor_rows in outer])
    pairs = zip(outer, of_levels, strict=True)
    sizes = np.bincount(
        np.concatenate(
            [np.repeat(c, factor_rows.design.shape[1]) for factor_rows, c in pairs]
        )
    )
    if (sizes.astype(float) ** 2).sum() > MOST_CROSSED**2:
        crossed = [f.name for f in names.factors if not f.is_inner]
        raise ValueError(
            f"{listing(crossed)} and {names.group!r} tie {sizes.max():,} effects "
            f"together besides the subjects' own; the limit is {MOST_CROSSED:,}. If "
            "labels repeat across the levels of another factor, nest them, as in "
            "(1 | site/id). Otherwise make the largest factor the subject."
        )
    _warn_of_repeated_labels(rows, names)


def _check_distinct(
    factor: FactorNames, factor_rows: FactorRows, seen: list[tuple[str, FactorRows]]
) -> None:
    """Refuse a grouping factor whose random effects are collinear, or that duplicates
    an earlier grouping factor.

    ``seen`` has the name and data of each earlier one. A duplicate groups the rows in
    the same way, and has effects that are collinear with the earlier factor's.
    """
    if find_dependence(factor_rows.design):
        raise ValueError(
            f"The random effects of {factor.name!r} ({listing(factor.terms)}) are "
            "collinear. A random term has an intercept unless it begins with '0 +'."
        )
    for name, other in seen:
        same = len(other.labels) == len(factor_rows.labels) and is_within(
            factor_rows.codes, other.codes
        )
        if same and find_dependence(np.c_[other.design, factor_rows.design]):
            raise ValueError(
                f"{factor.name!r} and {name!r} are the same factor twice: they group "
                "the rows alike. Keep one of them."
            )


def _warn_of_repeated_labels(rows: Rows, names: Names) -> None:
    """Warn if a subject is at two levels of a crossed factor at the same time.

    Such a subject is probably two subjects that share a label.
    """

    def count(*columns: Any) -> int:
        """Count the distinct combinations of the columns' values."""
        return np.unique(np.column_stack(columns), axis=0).shape[0]

    for factor, factor_rows in zip(names.factors, rows.factors, strict=True):
        if names.time is None or not factor.is_crossed:
            continue
        n = len(rows.codes)
        cells = count(rows.codes, factor_rows.codes)
        if (
            cells
            < n
            == count(rows.codes, factor_rows.codes, rows.time)
            > count(rows.codes, rows.time)
        ):
            warn(crossed_reading(names.group, factor.name))


def crossed_reading(subject: str, factor: str) -> str:
    """Return the warning text that says the subject and another grouping factor were
    treated as crossed, and how to write them as nested instead.
    """
    return (
        f"{subject} and {factor} are taken to be crossed: a label of one that occurs "
        "at several levels of the other is the same each time. If labels only repeat, "
        f"nest them, as in (1 | {factor}/{subject}) or (1 | {subject}/{factor})."
    )
