"""Models so large that they are mistakes, refused before they take the memory."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

from smskew.formula.design import Names
from smskew.formula.messages import listing

#: The most columns in the fixed or the random design.
MOST_COLUMNS = 2000
#: The most random effects, and the most variances and covariances among them. The
#: search's memory grows as the square of the one times the square of the other.
MOST_EFFECTS, MOST_COVARIANCES = 30, 80
#: A block with more effects than this needs at least as many groups as effects.
_FEW_EFFECTS = 5


def check_columns(terms: Iterable[Sequence[str]], levels: Mapping[str, int]) -> None:
    """Refuse too many cells, given each term's factors and their counts of levels."""
    cells = {
        ":".join(term): math.prod(levels.get(factor, 1) for factor in term)
        for term in terms
    }
    if cells:
        largest = max(cells, key=cells.__getitem__)
        check_width(cells[largest], largest)


def check_width(width: int, term: str) -> None:
    """Refuse too many columns, of which a term has the most."""
    if width > MOST_COLUMNS:
        raise ValueError(
            f"With {term!r} the design would have {width:,} columns; the limit is "
            f"{MOST_COLUMNS:,}. If a number was read as text, convert it with "
            "pd.to_numeric. If it identifies subjects, it belongs after the bar, as in "
            "(1 | id)."
        )


def check_effects(names: Names, groups: int) -> None:
    """Refuse more random effects than can be meant."""
    count, block = len(names.random), max(names.blocks)
    covariances = sum(size * (size + 1) // 2 for size in names.blocks)
    if count > MOST_EFFECTS:
        excess = f"the limit is {MOST_EFFECTS} effects"
    elif covariances > MOST_COVARIANCES:
        excess = f"the limit is {MOST_COVARIANCES} variances and covariances"
    elif block > max(groups, _FEW_EFFECTS):
        excess = "correlated effects need at least as many groups"
    else:
        return
    raise ValueError(
        f"The model has {count} random effects ({listing(names.random, 3)}), with "
        f"{covariances:,} variances and covariances, for the {groups} groups in "
        f"{names.group!r}; {excess}. Are the sides of the bar swapped? The subjects go "
        "after it, as in (1 + t | id). Otherwise use fewer effects, or uncorrelated "
        "ones, as in (1 + t || id)."
    )
