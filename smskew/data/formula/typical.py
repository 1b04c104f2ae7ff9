"""The values of each variable at which marginal means are taken."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smskew.data.design import is_within
from smskew.data.formula.clock import by_its_numbers, is_merely_alphabetical
from smskew.data.formula.columns import Column, factorize
from smskew.data.formula.matrix import Coding, Columns
from smskew.data.formula.variables import Expression
from smskew.numerics.arrays import Array, Indices
from smskew.storage.record import recorded

_TEST = re.compile(r"[<>]|[=!]=|\b(isin|between)\(")


@recorded("typical values")
@dataclass(frozen=True)
class Typical:
    """The values of a variable at which marginal means are taken.

    They are a factor's levels, a covariate's only two values, or else its mean.
    """

    values: tuple[Any, ...]
    is_factor: bool = False


def typical_values(codings: Iterable[Coding], columns: Columns) -> dict[str, Typical]:
    """Return the values of each variable in the reference grid for estimated marginal
    means: a factor's levels, a covariate's only two values, or else its mean.

    ``columns`` has the fitted rows, and ``codings``, the recipes for the design
    matrices, tell which variables the formula treats as categorical.
    """
    coded: dict[str, list[tuple[Any, ...]]] = {}
    for coding in codings:
        for code, levels in coding.products.levels.items():
            used = Expression(code, is_name=code in columns).references().values
            if len(names := set(used) & set(columns)) == 1:
                coded.setdefault(names.pop(), []).append(tuple(levels))
    return {
        name: _typical(column, coded.get(name, [])) for name, column in columns.items()
    }


def two_valued(coding: Coding, matrix: Array) -> dict[str, Any]:
    """Find a formula's numeric indicator terms, such as ``1*(x > 0)``, so that marginal
    means can treat them as two-level factors.

    ``coding`` describes the columns of the fitted design ``matrix``. Returns the two
    values of each such term, by its name.
    """
    alone = {
        p[0][0] for p in coding.products.products if len(p) == 1 and p[0][1] is None
    }
    pairs: dict[str, Any] = {}
    for term, places in coding.header.terms:
        if term in alone and len(places) == 1 and _TEST.search(term):
            values = _typical(Column("number", matrix[:, places[0]]), []).values
            pairs |= {term: values} if len(values) == 2 else {}
    return pairs


def in_order_of_visits(
    typical: Typical, column: Column, subjects: Indices, time: Array | None
) -> Typical:
    """Reorder a text factor's levels chronologically if they name visits, so that
    marginal means list "Week 2" before "Week 10".

    ``typical`` holds the levels, and ``column``, ``subjects`` and ``time`` the fitted
    rows. Levels that change within a subject are sorted by time if they match the times
    one to one, and otherwise by the numbers in their labels. An order that the user
    gave to a Categorical is kept.
    """
    if column.kind not in ("text", "category") or column.missing is not None:
        return typical
    codes, index = factorize(column.values)
    levels = index.tolist()
    if not is_merely_alphabetical(column, index) or tuple(levels) != typical.values:
        return typical
    if is_within(subjects, codes):
        return typical
    if time is not None:
        times = np.empty(len(levels))
        times[codes] = time
        if (times[codes] == time).all() and len(set(times)) == len(levels):
            return replace(typical, values=tuple(levels[j] for j in times.argsort()))
    return replace(typical, values=tuple(sorted(levels, key=by_its_numbers)))


def _typical(column: Column, codings: list[tuple[Any, ...]]) -> Typical:
    """Return the values at which estimated marginal means hold one variable: its
    levels, its only two values, or else its mean.

    ``codings`` has the levels of each categorical factor that the formula makes from
    this column alone, such as ``C(dose)``.
    """
    values = column.values
    if column.kind == "frame":
        return Typical(())
    if values.ndim > 1:
        return Typical((np.nanmean(values, axis=0),))
    labelled = column.kind in ("text", "category", "bool")
    if labelled or codings:
        distinct = tuple(factorize(values)[1].tolist())
        if labelled and column.missing is not None:  # The formula makes it a level.
            distinct += (None,)
        for levels in codings:
            if set(levels) == set(distinct):
                return Typical(levels, is_factor=True)
        if labelled or any(len(levels) == len(distinct) for levels in codings):
            return Typical(distinct, is_factor=True)
    if column.missing is not None:
        values = values[~column.missing]
    if column.kind == "period" or not len(values):
        return Typical(())
    low = values.min()
    high = values.max()
    if low < high and ((values == low) | (values == high)).all():
        return Typical(
            (low.item(), high.item()) if column.kind == "number" else (low, high)
        )
    return Typical(
        (float(values.mean()) if column.kind == "number" else values.mean(),)
    )
