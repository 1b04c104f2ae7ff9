"""The values of each variable at which marginal means are taken."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smskew.data.formula.columns import Column, factorize
from smskew.data.formula.matrix import Coding, Columns
from smskew.data.formula.variables import Expression
from smskew.storage.record import recorded


@recorded("typical values")
@dataclass(frozen=True)
class Typical:
    """A factor's levels, a covariate's only two values, or else its mean."""

    values: tuple[Any, ...]
    is_factor: bool = False


def typical_values(codings: Iterable[Coding], columns: Columns) -> dict[str, Typical]:
    """For the variables of some matrices, from their fitted rows."""
    coded: dict[str, list[tuple[Any, ...]]] = {}
    for coding in codings:
        for code, levels in coding.products.levels.items():
            used = Expression(code, is_name=code in columns).references().values
            if len(names := set(used) & set(columns)) == 1:
                coded.setdefault(names.pop(), []).append(tuple(levels))
    return {name: _typical(each, coded.get(name, [])) for name, each in columns.items()}


def _typical(column: Column, codings: list[tuple[Any, ...]]) -> Typical:
    """``codings`` has the levels of each categorical factor made from it alone."""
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
    low, high = values.min(), values.max()
    if low < high and ((values == low) | (values == high)).all():
        return Typical(
            (low.item(), high.item()) if column.kind == "number" else (low, high)
        )
    return Typical(
        (float(values.mean()) if column.kind == "number" else values.mean(),)
    )
