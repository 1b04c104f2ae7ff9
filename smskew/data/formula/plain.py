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
    """A matrix made straight from the table's columns."""

    header: Header
    products: Products

    def build(self, columns: Columns, n: int, given: Given = None) -> Array:
        """Return the matrix of ``n`` rows, none of which has a missing input."""
        levels = self.products.levels
        factors = {name: column.values for name, column in columns.items()}
        for name in levels:
            factors[name] = level_codes(name, factors[name], levels[name])
        return self.products.multiply(factors, n)


def numeric_coding(names: tuple[str, ...], variables: tuple[str, ...]) -> PlainCoding:
    """Return the coding that sets numeric columns side by side, under new names."""
    products = tuple(((variable, None),) for variable in variables)
    header = Header.of((name, [name]) for name in names)
    return PlainCoding(header, Products(products, {}, len(names)))


def plain_terms(text: str) -> list[PlainTerm] | None:
    """Expand sums of ``a``, ``a:b`` and ``a*b``; None if there is anything else."""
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
    """Code the terms; None if a column or an interaction calls for an engine."""
    factors: dict[str, Any] = {}
    levels: dict[str, tuple[Any, ...]] = {}
    for name, column in columns.items():
        if column.kind == "bool" and bool_is_category:
            factors[name], levels[name] = column.values.astype(np.intp), (False, True)
        elif column.kind in ("number", "bool") and column.values.ndim == 1:
            factors[name] = column.values
        elif _has_simple_levels(column):
            factors[name], found = factorize(column.values)
            levels[name] = tuple(found.tolist())
        else:
            return None
    if any(sum(name in levels for name in term) > 1 for term in terms):
        return None
    coding = _code(terms, levels)
    return coding, coding.products.multiply(factors, n)


def _expand(summand: str) -> list[PlainTerm] | None:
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
    """Whether the engines agree on how to sort the levels and write them."""
    if column.kind not in ("text", "category"):
        return False
    return column.values.categories.inferred_type in ("string", "integer")


def _code(terms: list[PlainTerm], levels: dict[str, tuple[Any, ...]]) -> PlainCoding:
    """Give a factor every level unless its term's numeric part is already spanned."""
    spanned: set[frozenset[str]] = set()
    named, products = [], []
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
    factor = next((name for name in term if name in levels), None)
    if factor is None:
        return [":".join(term) or "Intercept"], tuple((name, None) for name in term)
    first, prefix = (1, "T.") if reduced else (0, "")
    contrast = np.eye(len(levels[factor]))[:, first:]
    names = [
        ":".join(
            f"{name}[{prefix}{level}]" if name == factor else name for name in term
        )
        for level in levels[factor][first:]
    ]
    return names, tuple((name, contrast if name == factor else None) for name in term)
