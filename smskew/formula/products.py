"""Matrices whose columns are products of numeric and contrast-coded factors."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smskew.formula.columns import factorize
from smskew.formula.matrix import Array, unseen_levels

#: The factors of a run of columns: each one's name, with its (levels, columns)
#: contrast matrix if it is categorical. The intercept has no factors.
Product = tuple[tuple[str, Array | None], ...]


@dataclass(frozen=True)
class Products:
    """The recipe for a matrix, in plain arrays and strings."""

    products: tuple[Product, ...]
    #: The levels of each categorical factor.
    levels: Mapping[str, tuple[Any, ...]]
    width: int

    def multiply(self, factors: Mapping[str, NDArray[Any]], n: int) -> Array:
        """Return the matrix, given numeric factors' values and the others' codes."""
        matrix = np.empty((n, self.width), order="F")
        targets = iter(matrix.T)
        for product in self.products:
            columns = [_columns(factors[name], contrast) for name, contrast in product]
            # The first factor varies fastest, as it does in both engines.
            for combination in itertools.product(*reversed(columns)):
                target = next(targets)
                target[:] = combination[-1] if combination else 1.0
                for column in combination[-2::-1]:
                    target *= column
        for name, levels in self.levels.items():
            if len(levels) == 1:  # It may have no column of its own to take the NaN.
                matrix[factors[name] < 0] = np.nan
        return matrix


def level_codes(factor: str, values: Any, levels: Sequence[Any]) -> NDArray[np.intp]:
    """Return each value's position in ``levels``, or -1 where it is missing."""
    codes, found = factorize(values)
    position = {level: i for i, level in enumerate(levels)}
    seen = found.tolist()
    if unseen := [level for level in seen if level not in position]:
        raise unseen_levels(factor, unseen, levels)
    return np.array([*(position[level] for level in seen), -1], dtype=np.intp)[codes]


def _columns(values: NDArray[Any], contrast: Array | None) -> list[NDArray[Any]]:
    if contrast is None:
        return [values] if values.ndim == 1 else list(values.T)
    # The code -1 picks the appended NaN.
    return [np.append(column, np.nan)[values] for column in contrast.T]
