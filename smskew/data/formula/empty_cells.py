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

#: The relative size under which a coefficient or a residual counts as zero.
_ROUNDING = 1e-8


@recorded("aliases")
@dataclass(frozen=True)
class Aliases:
    """A record of the design columns dropped because some combination of factor levels
    has no rows, and of their linear dependence on the kept columns.
    """

    kept: tuple[int, ...]
    #: Coefficients that give zero in every fitted row, (columns, dropped).
    null: Array

    def header(self, full: Header) -> Header:
        """Return the design matrix's column names and terms, leaving out the columns
        dropped because a combination of factor levels has no rows.

        ``full`` has the names and terms before any column was dropped.
        """
        kept = set(self.kept)
        return Header.of(
            (term, [full.names[j] for j in at if j in kept]) for term, at in full.terms
        )

    @property
    def blurred(self) -> list[int]:
        """The positions, among the kept design columns, of those aliased with a column
        that was dropped for an empty cell of an interaction.

        Their coefficients absorb the dropped ones, so they do not mean what their names
        say.
        """
        return np.flatnonzero(self.null[list(self.kept)].any(axis=1)).tolist()

    def gaps(self, rows: Array) -> Array:
        """Return how far each contrast of the fixed effects is from being estimable,
        when an interaction has empty cells.

        ``rows`` holds k contrasts of all the coefficients, dropped ones included, (k,
        columns). The result, (k, dropped), is their product with the design matrix's
        null vectors, with rounding error set to zero. An estimable contrast gives a
        zero row.
        """
        gaps = rows @ self.null
        sizes = np.abs(rows) @ np.abs(self.null)
        return np.where(np.abs(gaps) <= _ROUNDING * sizes, 0.0, gaps)

    def estimable(self, rows: Array) -> Array:
        """Return whether each contrast of the fixed effects is estimable despite the
        empty cells of an interaction.

        ``rows`` holds k contrasts of all the coefficients, dropped ones included, (k,
        columns).
        """
        return np.asarray(~self.gaps(rows).any(axis=1))

    def reduced(self, rows: Array) -> Array:
        """Remove from design rows or contrasts the columns that the fit dropped for an
        interaction's empty cells.

        A row that is not estimable, because it needs an empty cell, becomes NaN.
        """
        return np.where(self.estimable(rows)[:, None], rows[:, self.kept], np.nan)


def find_aliases(coding: Coding, matrix: Array) -> Aliases | None:
    """Find the design columns to drop because some combination of levels in an
    interaction has no rows (an empty cell).

    ``coding`` describes the factors and contrasts behind the design ``matrix``. The
    result holds the kept columns and the matrix's null vectors, and a warning names the
    empty cells. Returns None if there are none, or if the matrix lacks full rank for
    another reason.
    """
    if len(coding.products.levels) < 2 or not np.isfinite(matrix).all():
        return None
    if len(matrix) >= matrix.shape[1] and find_dependence(matrix) is None:
        return None
    factorial = Factorial(coding)
    crossed = any(len(term.categorical) > 1 for term in factorial.terms)
    treatment = np.vstack(list(factorial.hypotheses(at_first_level).values()))
    if not crossed or len(treatment) != factorial.width:
        return None
    levels = coding.products.levels
    inverse = np.linalg.pinv(treatment)
    sizes = np.abs(matrix).max(axis=0)
    null = []
    cells: dict[str, None] = {}
    for term in (each for each in factorial.terms if each.blocks):
        for cell, indicator in _indicators(factorial, term):
            coefficients = _rounded(inverse @ indicator)
            if (
                np.abs(matrix @ coefficients).max()
                <= _ROUNDING * (sizes @ np.abs(coefficients)).max()
            ):
                # A level or a covariate that is all zeros is no empty cell.
                if len(term.categorical) < 2:
                    return None
                pairs = zip(term.categorical, cell, strict=True)
                label = ", ".join(f"{name}={levels[name][j]}" for name, j in pairs)
                cells[label] = None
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
    """Yield each combination of a term's factor levels (a cell), with the coefficients,
    under treatment coding, that give 1 in that cell and 0 in the others.

    A cell is empty if those coefficients give 0 in every fitted row. ``factorial``
    describes all the formula's terms. A cell is a level's index for each categorical
    factor. The coefficients are (design columns, k), with a column for each product of
    the term's numeric columns, which then takes the place of the 1.
    """
    order = {other.name: j for j, other in enumerate(factorial.terms)}
    components = sorted(factorial.components(), key=lambda pair: order[pair[0].name])
    numeric = [name for name in term.sizes if name in term.numeric]
    width = int(np.prod([term.sizes[name] for name in numeric]))
    for cell in itertools.product(*(range(term.sizes[f]) for f in term.categorical)):
        level = dict(zip(term.categorical, cell, strict=True))
        parts = []
        for owner, part in components:
            inside = owner.numeric == term.numeric and set(part) <= set(level)
            first = all(level[name] == 0 for name in level if name not in part)
            values = np.full((1, 1), float(inside and first))
            for name, size in owner.sizes.items():
                if name in part:
                    unit = np.eye(size)[:, [level.get(name, 0)]]
                    values = np.kron(unit[1:] - unit[0], values)
                elif name in owner.numeric:
                    values = np.kron(np.eye(size), values)
            parts.append(values if inside else np.zeros((len(values), width)))
        yield cell, np.vstack(parts)


def _rounded(values: Array) -> Array:
    """Set to zero the entries that are negligible beside the largest."""
    return np.where(np.abs(values) > _ROUNDING * np.abs(values).max(), values, 0.0)


def _eliminate(null: Array) -> Aliases:
    """Choose which redundant design columns to drop, preferring the last, by Gaussian
    elimination on the design matrix's null vectors.

    Each row of ``null``, (k, columns), is a linear combination of the design's columns
    that is zero in every fitted row. The result holds the kept columns, and one null
    vector for each dropped column.
    """
    null = null / np.abs(null).max(axis=1, keepdims=True)
    dropped = {}
    free = np.ones(len(null), dtype=bool)
    for column in reversed(range(null.shape[1])):
        sizes = np.abs(null[:, column]) * free
        if sizes.max() > _ROUNDING:
            row = dropped[column] = int(sizes.argmax())
            pivot = null[row] / null[row, column]
            free[row] = False
            null -= np.outer(null[:, column], pivot)
            null[row] = pivot
    kept = tuple(j for j in range(null.shape[1]) if j not in dropped)
    return Aliases(kept, _rounded(null[list(dropped.values())].T))
