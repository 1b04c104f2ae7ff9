"""A direct route for formulas that only add and multiply columns.

Either engine spends longer on such a formula than a small model takes to fit. This
module gives their columns, names and order, and declines whatever it is not sure of.
"""

import keyword
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from smskew.data.formula.columns import Column, factorize
from smskew.data.formula.matrix import (
    Array,
    Columns,
    Given,
    Header,
    Product,
    Products,
    level_codes,
    statsmodels_order,
)
from smskew.storage.record import recorded

#: The names of the columns that a term multiplies; none for the intercept.
PlainTerm = tuple[str, ...]

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


@recorded("plain coding")
@dataclass(frozen=True)
class PlainCoding:
    """The coding of a design matrix made straight from columns, with no engine."""

    header: Header
    products: Products

    def build(self, columns: Columns, n: int, given: Given = None) -> Array:
        """Build the design matrix for ``n`` complete rows directly from numeric columns
        and dummies for the fitted levels, without patsy or formulaic.

        ``given`` is ignored, since such a formula has no expressions to override.
        """
        levels = self.products.levels
        factors = {name: column.values for name, column in columns.items()}
        for name in levels:
            factors[name] = level_codes(name, factors[name], levels[name])
        return self.products.multiply(factors, n)


def numeric_coding(names: tuple[str, ...], variables: tuple[str, ...]) -> PlainCoding:
    """Return the recipe for a design matrix that simply copies the numeric data columns
    ``variables``, and calls them ``names``.
    """
    products = tuple(((variable, None),) for variable in variables)
    header = Header.of((name, [name]) for name in names)
    return PlainCoding(header, Products(products, {}, len(names)))


def plain_terms(text: str) -> list[PlainTerm] | None:
    """Expand a sum of ``a``, ``a:b`` and ``a*b`` into terms, as tuples of names.

    The intercept is the empty tuple. Returns None if the formula has anything else.
    """
    intercept = True
    terms: dict[frozenset[str], PlainTerm] = {}
    text = re.sub(r"^\s*-\s*1\s*(?=\+|$)", "0", text)
    for summand in re.sub(r"(?<=\w)\s*-\s*1\s*(?=\+|$)", "+0", text).split("+"):
        if summand.strip() in ("0", "1"):
            intercept = summand.strip() == "1"
            continue
        expanded = _expand(summand)
        if expanded is None:
            return None
        for term in expanded:
            terms.setdefault(frozenset(term), term)
    return [(), *terms.values()] if intercept else list(terms.values())


def learn_plain(
    terms: list[PlainTerm], columns: Columns, n: int, *, bool_is_category: bool
) -> tuple[PlainCoding, Array] | None:
    """Build the design matrix of a simple formula directly, which is faster than patsy
    or formulaic; return None if one of those is needed.

    Each term is a tuple of the columns that it multiplies, at most one of them
    categorical. ``bool_is_category`` treats booleans as categorical, as patsy does.
    Returns the recipe that builds the same columns from new data, and the matrix.
    """
    factors: dict[str, Any] = {}
    levels: dict[str, tuple[Any, ...]] = {}
    for name, column in columns.items():
        if column.kind == "bool" and bool_is_category:
            factors[name] = column.values.astype(np.intp)
            levels[name] = (False, True)
        elif column.kind in ("number", "bool") and column.values.ndim == 1:
            factors[name] = column.values
        elif _has_simple_levels(column):
            factors[name], distinct = factorize(column.values)
            levels[name] = tuple(distinct.tolist())
        else:
            return None
    if any(sum(name in levels for name in term) > 1 for term in terms):
        return None
    coding = _code_terms(terms, levels)
    return coding, coding.products.multiply(factors, n)


def _expand(summand: str) -> list[PlainTerm] | None:
    """Return the terms of a summand like ``a:b`` or ``a*b``; None for any other."""
    operands = [
        tuple(name.strip() for name in operand.split(":"))
        for operand in summand.split("*")
    ]
    names = [name for operand in operands for name in operand]
    if len(operands) > 2 or len(set(names)) < len(names):
        return None
    if not all(_NAME.fullmatch(n) and not keyword.iskeyword(n) for n in names):
        return None
    return operands if len(operands) == 1 else [*operands, tuple(names)]


def _has_simple_levels(column: Column) -> bool:
    """Return whether a column is categorical with all-string or all-integer levels,
    which patsy and formulaic sort and name alike, so that neither is needed.
    """
    if column.kind not in ("text", "category"):
        return False
    return column.values.categories.inferred_type in ("string", "integer")


def _code_terms(
    terms: list[PlainTerm], levels: dict[str, tuple[Any, ...]]
) -> PlainCoding:
    """Return the recipe for a simple formula's design matrix, with treatment (dummy)
    coding and statsmodels' order of columns.

    Each term is a tuple of column names, and ``levels`` has the categorical columns'
    levels. A factor loses its first level's dummy if an earlier term already spans the
    intercept or slope that it modifies.
    """
    spanned: set[frozenset[str]] = set()
    named = []
    products = []
    for term in statsmodels_order(terms, tuple, lambda name: name not in levels):
        numeric = frozenset(name for name in term if name not in levels)
        names, product = _code_term(term, levels, reduced=numeric in spanned)
        spanned.add(numeric)
        named.append((":".join(term) or "Intercept", names))
        products.append(product)
    header = Header.of(named)
    return PlainCoding(header, Products(tuple(products), levels, len(header.names)))


def _code_term(
    term: PlainTerm, levels: dict[str, tuple[Any, ...]], *, reduced: bool
) -> tuple[list[str], Product]:
    """Return the names of one formula term's design columns, and each of its variables
    with its dummy coding matrix (None if numeric).

    At most one variable is categorical, with its levels in ``levels``. ``reduced``
    leaves out the dummy for the first level.
    """
    factor = next((name for name in term if name in levels), None)
    if factor is None:
        return [":".join(term) or "Intercept"], tuple((name, None) for name in term)
    first = 1 if reduced else 0
    prefix = "T." if reduced else ""
    contrast = np.eye(len(levels[factor]))[:, first:]
    names = [
        ":".join(
            f"{name}[{prefix}{level}]" if name == factor else name for name in term
        )
        for level in levels[factor][first:]
    ]
    return names, tuple((name, contrast if name == factor else None) for name in term)
