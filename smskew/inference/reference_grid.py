"""The rows of weights that give marginal means (Searle, Speed and Milliken, 1980).

The model predicts every combination of the factors' levels, with each covariate at its
mean. A marginal mean is the plain average of some of those predictions. A factor that
the formula makes from a covariate counts as it would if it were a column.
"""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.formula.encoder import TableEncoder, table_encoder
from smskew.data.formula.variables import Expression
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.numerics.messages import listing

#: The most numbers that the reference grid's design matrix may hold.
_MOST = 50_000_000


@dataclass(frozen=True)
class MeanWeights:
    """A row of weights for each marginal mean.

    They are for β, then for any means of the effects and of an error, and last for any
    offset. With empty cells, a combination of the rows can be estimated only if the
    same combination of ``gaps`` is zero.
    """

    index: pd.Index
    rows: Array
    gaps: Array


def bands(encoder: TableEncoder) -> dict[str, tuple[Any, ...]]:
    """Return the levels of each factor that the formula makes by grouping a variable's
    values, such as ``C(age > 65)``.

    Marginal means average over these levels. The keys are the factors' text in the
    formula. A factor is left out if its variable is a factor of the model too, since it
    then follows that one.
    """
    coded = {**encoder.fixed_part.coding.products.levels, **(encoder.indicators or {})}
    banded = {}
    factors = set()
    for code, levels in coded.items():
        used = _variables(encoder, code)
        if len(used) == 1 and len(encoder.typical[used[0]].values) == len(levels):
            factors.update(used)
        elif used and not _expression(encoder, code).coded_column():
            banded[code] = tuple(levels)
    return {
        k: v for k, v in banded.items() if factors.isdisjoint(_variables(encoder, k))
    }


def _expression(encoder: TableEncoder, code: str) -> Expression:
    """Wrap a factor's text in the formula, such as ``C(visit)`` or a bare column name,
    as an ``Expression`` that can say which columns it reads.
    """
    return Expression(code, is_name=code in encoder.fixed_part.variables)


def _variables(encoder: TableEncoder, code: str) -> list[str]:
    """Return the names of the data columns that one factor of the fixed-effects formula
    reads.

    ``code`` is the factor's text: ``C(age > 65)`` gives ``["age"]``.
    """
    used = _expression(encoder, code).references().values
    return [name for name in encoder.fixed_part.variables if name in used]


def _factors(encoder: TableEncoder) -> set[str]:
    """Return the text of every factor in the fixed-effects formula, such as ``age`` or
    ``C(visit)``.
    """
    products = encoder.fixed_part.coding.products.products
    return {code for product in products for code, _ in product}


def variables_named(
    problem: Problem, requested: Any, argument: str, at: Mapping[str, Any]
) -> list[str]:
    """Match the names given to ``marginal_means`` with the model's variables.

    A name may be a column, or a term such as ``C(visit)`` or ``C(age > 65)``.
    ``requested`` is one name, several or None, and ``argument`` is the keyword that it
    came by, for error messages. ``at`` holds the values at which the user has set
    variables.
    """
    encoder = table_encoder(problem.design.encoder)
    names = (
        []
        if requested is None
        else [requested]
        if isinstance(requested, str)
        else list(requested)
    )
    return [_resolved(encoder, name, argument, at) for name in names]


def _resolved(
    encoder: TableEncoder, name: Any, argument: str, at: Container[str]
) -> str:
    """Return the data column, or the factor made in the formula, that a name given to
    ``marginal_means`` refers to.

    ``age`` refers to ``C(age > 65)`` if the model uses age in no other way. ``at``
    holds the variables that the user has set. An unknown name is an error, which cites
    the keyword ``argument``.
    """
    known = encoder.fixed_part.variables
    banded = bands(encoder)
    if name in known:
        uses = [c for c in _factors(encoder) if name in _variables(encoder, c)]
        is_covariate = len(encoder.typical[name].values) < 2 and name not in at
        only_banded = is_covariate and len(uses) == 1 and uses[0] in banded
        return uses[0] if only_banded else name
    for code in _factors(encoder):
        if code.replace(" ", "") != str(name).replace(" ", ""):
            continue
        used = _variables(encoder, code)
        if code in banded and not any(each in at for each in used):
            return code
        if len(used) == 1:
            return used[0]
    raise ValueError(
        f"{argument} names {name!r}, which is not among the variables of the fixed "
        f"terms ({listing([*known, *banded], 10) or 'none'}). Give several as a list."
    )


def weights(
    problem: Problem, kept: Sequence[str], at: Mapping[str, Any], *, shifted: bool
) -> MeanWeights:
    """Return the weights on the coefficients that give the estimated marginal mean at
    each combination of the ``kept`` variables' values.

    The other factors are averaged over equally, and covariates are at their means,
    unless ``at`` sets their values. ``shifted`` says that the random effects or the
    errors have non-zero means, which then get weights too.
    """
    encoder = table_encoder(problem.design.encoder)
    parts = [
        encoder.fixed_part,
        *(encoder.random_parts if shifted else ()),
        *encoder.mean_parts[1:],
    ]
    # C(age > 65) is averaged over, unless the user has set or listed age itself.
    banded = {
        code: levels
        for code, levels in bands(encoder).items()
        if code in kept or {*kept, *at}.isdisjoint(_variables(encoder, code))
    }
    variables = [name for part in parts for name in part.variables]
    names = list(dict.fromkeys([*kept, *banded, *variables]))
    if unknown := [name for name in at if name not in names]:
        raise ValueError(
            f"at names {listing(unknown)}, which the mean does not depend on. It "
            f"depends on {listing(names, 10)}."
        )
    values = [
        list(banded[name])
        if name in banded and name not in at
        else _values(encoder, name, at)
        for name in names
    ]
    sizes = [len(choices) for choices in values]
    count = math.prod(sizes)
    if count * len(encoder.fixed_part.coding.header.names) > _MOST:
        raise ValueError(
            f"The factors have {count:,} combinations, too many to average over. Hold "
            "some of them at one level with at=."
        )
    places = np.unravel_index(np.arange(count), sizes)
    grid = {
        name: _taken(choices, place)
        for name, choices, place in zip(names, values, places, strict=True)
    }
    index = pd.MultiIndex.from_product(values[: len(kept)], names=list(kept))
    band_columns = {code: grid.pop(code) for code in banded}
    columns = encoder.conformed(grid)
    matrices = (part.build_all(columns, count, band_columns) for part in parts)
    rows = [
        m.reshape(len(index), count // len(index), -1).mean(axis=1) for m in matrices
    ]
    gaps = np.zeros((len(index), 0))
    if (aliases := encoder.fixed_part.aliases) is not None:
        gaps = aliases.gaps(rows[0])
        rows[0] = rows[0][:, aliases.kept]
    if shifted:
        rows.insert(1 + len(encoder.random_parts), np.ones((len(index), 1)))
    return MeanWeights(index, np.hstack(rows), gaps)


def _values(encoder: TableEncoder, name: str, at: Mapping[str, Any]) -> list[Any]:
    """Return the values of one variable at which predictions are made for marginal
    means.

    They come from the user's ``at`` if it names the variable. Otherwise they are a
    factor's levels, or a covariate's typical value in the fitted data.
    """
    if name in at:
        requested = (
            list(at[name]) if pd.api.types.is_list_like(at[name]) else [at[name]]
        )
        if not requested or np.any(pd.isna(requested)):
            raise ValueError(
                f"at must give {name!r} some values, none of them missing."
            )
        return requested
    if typical := encoder.typical[name].values:
        return list(typical)
    raise ValueError(
        f"The fit does not record a typical value of {name!r}. Give one, as in "
        f"at={{{name!r}: ...}}."
    )


def _taken(values: list[Any], places: Array) -> Any:
    """Return ``values[places]`` as one variable's column in the grid of predictions
    behind marginal means.
    """
    if isinstance(values[0], np.ndarray):
        return np.array(values)[places]
    return pd.Series(values).take(places).reset_index(drop=True)
