"""The rows of weights that give marginal means (Searle, Speed and Milliken, 1980).

The model predicts every combination of the factors' levels, with each covariate at its
mean. A marginal mean is the plain average of some of those predictions.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.formula.encoder import Part, TableEncoder, table_encoder
from smskew.data.formula.variables import Expression
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.numerics.messages import listing

#: The most numbers in the grid's design matrix.
_MOST = 50_000_000


def variables_named(problem: Problem, given: Any, argument: str) -> list[str]:
    """The variables of the fixed terms that a user names, bare or as in the formula."""
    known = table_encoder(problem.design.encoder).fixed_part.variables
    names = [] if given is None else [given] if isinstance(given, str) else list(given)
    found = []
    for name in names:
        if name not in known and name in dict(problem.design.names.terms):
            used = (
                Expression(name, is_name=False).references().values
                if ":" not in name
                else []
            )
            name = used[0] if len(used) == 1 else name
        if name not in known:
            raise ValueError(
                f"{argument} names {name!r}, which is not among the variables of the "
                f"fixed terms ({listing(known, 10) or 'none'}). Give several as a list."
            )
        found.append(name)
    return found


def weights(
    problem: Problem, kept: Sequence[str], at: Mapping[str, Any], *, shifted: bool
) -> tuple[pd.Index, Array]:
    """The combinations of the ``kept`` variables, and a row of weights for each.

    The weights are for β and, if ``shifted``, then for the mean of each effect and of
    the error. Any offset comes last. A row that cannot be estimated is NaN.
    """
    encoder = table_encoder(problem.design.encoder)
    parts = [
        encoder.fixed_part,
        *(encoder.random_parts if shifted else ()),
        *encoder.mean_parts[1:],
    ]
    names = list(dict.fromkeys([*kept, *(v for part in parts for v in part.variables)]))
    if unknown := [name for name in at if name not in names]:
        raise ValueError(
            f"at names {listing(unknown)}, which the mean does not depend on. It "
            f"depends on {listing(names, 10)}."
        )
    values = [_values(encoder, name, at) for name in names]
    sizes = [len(each) for each in values]
    count = math.prod(sizes)
    if count * len(encoder.fixed_part.coding.header.names) > _MOST:
        raise ValueError(
            f"The factors have {count:,} combinations, too many to average over. Hold "
            "some of them at one level with at=."
        )
    places = np.unravel_index(np.arange(count), sizes)
    grid = {
        name: _taken(each, place)
        for name, each, place in zip(names, values, places, strict=True)
    }
    index = pd.MultiIndex.from_product(values[: len(kept)], names=list(kept))
    columns = encoder.conformed(grid)
    rows = [_averaged(part, columns, count, len(index)) for part in parts]
    if shifted:
        rows.insert(1 + len(encoder.random_parts), np.ones((len(index), 1)))
    return index, np.hstack(rows)


def _values(encoder: TableEncoder, name: str, at: Mapping[str, Any]) -> list[Any]:
    if name in at:
        given = list(at[name]) if pd.api.types.is_list_like(at[name]) else [at[name]]
        if not given or np.any(pd.isna(given)):
            raise ValueError(
                f"at must give {name!r} some values, none of them missing."
            )
        return given
    if found := encoder.typical[name].values:
        return list(found)
    raise ValueError(
        f"The fit does not record a typical value of {name!r}. Give one, as in "
        f"at={{{name!r}: ...}}."
    )


def _taken(values: list[Any], places: Array) -> Any:
    if isinstance(values[0], np.ndarray):
        return np.array(values)[places]
    return pd.Series(values).take(places).reset_index(drop=True)


def _averaged(part: Part, columns: Any, count: int, groups: int) -> Array:
    matrix = part.build_all(columns, count)
    rows = matrix.reshape(groups, count // groups, -1).mean(axis=1)
    return rows if part.aliases is None else part.aliases.reduced(rows)
