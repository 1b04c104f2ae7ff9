"""Interactions in which some combination of levels has no rows.

Each such cell makes one column a combination of the others. As in lme4 that column is
dropped. A combination of the full set of coefficients can then be estimated only if it
ties the dropped columns to the kept ones as every fitted row does.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smskew.data.formula.factorial import Factorial, Term, at_first_level
from smskew.data.formula.matrix import Array, Coding, Header
from smskew.data.formula.rank import find_dependence
from smskew.numerics.messages import listing, warn
from smskew.storage.record import recorded

_ROUNDING = 1e-8


@recorded("aliases")
@dataclass(frozen=True)
class Aliases:
    """Which of a coding's columns are kept, and what the others are in their terms."""

    kept: tuple[int, ...]
    #: Coefficients that give zero in every fitted row, (columns, dropped).
    null: Array

    def header(self, full: Header) -> Header:
        """That of the kept columns."""
        kept = set(self.kept)
        return Header.of(
            (term, [full.names[j] for j in at if j in kept]) for term, at in full.terms
        )

    @property
    def blurred(self) -> list[int]:
        """Positions among the kept of those that now mean more than their names."""
        return np.flatnonzero(self.null[list(self.kept)].any(axis=1)).tolist()

    def gaps(self, rows: Array) -> Array:
        """Return how much each row of (k, columns) depends on each empty cell."""
        gaps, sizes = rows @ self.null, np.abs(rows) @ np.abs(self.null)
        return np.where(np.abs(gaps) <= _ROUNDING * sizes, 0.0, gaps)

    def estimable(self, rows: Array) -> Array:
        """Return, for each row of (k, columns), whether the data determine it."""
        return np.asarray(~self.gaps(rows).any(axis=1))

    def reduced(self, rows: Array) -> Array:
        """The kept columns, with NaN in each row that cannot be estimated."""
        return np.where(self.estimable(rows)[:, None], rows[:, self.kept], np.nan)


def find_aliases(coding: Coding, matrix: Array) -> Aliases | None:
    """With a warning that names the empty cells; None if there are none."""
    if len(coding.products.levels) < 2 or not np.isfinite(matrix).all():
        return None
    if len(matrix) >= matrix.shape[1] and find_dependence(matrix) is None:
        return None
    factorial = Factorial(coding)
    crossed = any(len(term.categorical) > 1 for term in factorial.terms)
    treatment = np.vstack(list(factorial.hypotheses(at_first_level).values()))
    if not crossed or len(treatment) != factorial.width:
        return None
    levels, inverse = coding.products.levels, np.linalg.pinv(treatment)
    sizes, null = np.abs(matrix).max(axis=0), []
    cells: dict[str, None] = {}
    for term in (each for each in factorial.terms if each.blocks):
        for cell, own in _indicators(factorial, term):
            coefficients = _rounded(inverse @ own)
            if (
                np.abs(matrix @ coefficients).max()
                <= _ROUNDING * (sizes @ np.abs(coefficients)).max()
            ):
                if (
                    len(term.categorical) < 2
                ):  # A level or a covariate that is all zeros.
                    return None
                pairs = zip(term.categorical, cell, strict=True)
                cells[", ".join(f"{name}={levels[name][j]}" for name, j in pairs)] = (
                    None
                )
                null.append(coefficients)
    if not null:
        return None
    aliases = _eliminate(np.hstack(null).T)
    names = coding.header.names
    dropped = [name for j, name in enumerate(names) if j not in aliases.kept]
    blurred = [names[aliases.kept[j]] for j in aliases.blurred]
    warn(
        f"No row has {listing(cells, 3)}. The fit drops {listing(dropped, 3)}, and "
        "predictions, means and tests that need an empty cell are NaN."
        + (f" So are the tests of {listing(blurred, 3)}." if blurred else "")
    )
    return aliases


def _indicators(
    factorial: Factorial, term: Term
) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Each cell, and the treatment coefficients of its indicator, (width, k).

    It has a column for each product of the term's numeric columns.
    """
    order = {each.name: j for j, each in enumerate(factorial.terms)}
    components = sorted(factorial.components(), key=lambda pair: order[pair[0].name])
    numeric = [name for name in term.sizes if name in term.numeric]
    width = int(np.prod([term.sizes[name] for name in numeric]))
    for cell in itertools.product(*(range(term.sizes[f]) for f in term.categorical)):
        level, parts = dict(zip(term.categorical, cell, strict=True)), []
        for owner, part in components:
            inside = owner.numeric == term.numeric and set(part) <= set(level)
            first = all(level[name] == 0 for name in level if name not in part)
            values = np.full((1, 1), float(inside and first))
            for name, size in owner.sizes.items():
                if name in part:
                    own = np.eye(size)[:, [level.get(name, 0)]]
                    values = np.kron(own[1:] - own[0], values)
                elif name in owner.numeric:
                    values = np.kron(np.eye(size), values)
            parts.append(values if inside else np.zeros((len(values), width)))
        yield cell, np.vstack(parts)


def _rounded(values: Array) -> Array:
    return np.where(np.abs(values) > _ROUNDING * np.abs(values).max(), values, 0.0)


def _eliminate(null: Array) -> Aliases:
    """Solve these equations, (k, columns), each for the last column that it can."""
    null, dropped = null / np.abs(null).max(axis=1, keepdims=True), {}
    free = np.ones(len(null), dtype=bool)
    for column in reversed(range(null.shape[1])):
        sizes = np.abs(null[:, column]) * free
        if sizes.max() > _ROUNDING:
            row = dropped[column] = int(sizes.argmax())
            pivot, free[row] = null[row] / null[row, column], False
            null -= np.outer(null[:, column], pivot)
            null[row] = pivot
    kept = tuple(j for j in range(null.shape[1]) if j not in dropped)
    return Aliases(kept, _rounded(null[list(dropped.values())].T))
