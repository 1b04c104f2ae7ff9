"""What a matrix's columns mean, whatever contrasts coded them.

Take the terms that have the same numeric factors. Together they give that product of
numbers a coefficient in each cell of the categorical factors. A term stands for some
*components* of that table: for a set of its factors, the differences of each level from
the first. The other factors are averaged over, or are held at their first levels.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smskew.data.formula.matrix import Array, Coding

#: The name of the intercept in a formula such as ``0 + arm``, which no column can have.
IMPLIED = "(Intercept)"


@dataclass(frozen=True)
class ColumnRun:
    """A run of columns that are all the products of some factors' columns.

    The first factor varies fastest.
    """

    columns: Sequence[int]
    #: Each factor's (levels, columns) contrasts; the identity for a numeric one.
    factors: Mapping[str, Array]


@dataclass(frozen=True)
class Term:
    """One term of a formula, with its factors and the columns that code it."""

    name: str
    blocks: Sequence[ColumnRun]
    #: The factors in order, each with its number of levels or of numeric columns.
    sizes: Mapping[str, int]
    numeric: frozenset[str]

    @property
    def is_implied(self) -> bool:
        """Whether this term stands for an intercept that the formula omits but its
        dummy columns still span, as in ``0 + arm``.
        """
        return self.name == IMPLIED

    @property
    def categorical(self) -> list[str]:
        """The names of the term's categorical factors, in order."""
        return [name for name in self.sizes if name not in self.numeric]

    def contains(self, other: Term) -> bool:
        """Return whether this formula term is a higher-order interaction that contains
        ``other``, as ``arm:visit`` contains ``arm``.

        Each further variable must be a factor with several levels, or have several
        columns, as a spline does. A single numeric covariate does not count.
        """
        further = [self.sizes[name] for name in self.sizes if name not in other.sizes]
        return set(self.sizes) > set(other.sizes) and min(further) > 1


class Factorial:
    """A formula's terms as main effects and interactions, from which to build
    hypotheses that do not depend on how the factors were coded.
    """

    def __init__(self, coding: Coding) -> None:
        header = coding.header
        products = iter(coding.products.products)
        self.width = len(header.names)
        self.terms = []
        for name, columns in header.terms:
            labels = " ".join(header.names[j] for j in columns)
            blocks = []
            numeric = set()
            start = 0
            while start < len(columns):
                factors = {}
                for code, contrast in next(products):
                    # Contrasts that leave some differences out act as numbers.
                    if contrast is None or contrast.shape[1] < len(contrast) - 1:
                        parts = re.findall(rf"(?<!\w){re.escape(code)}\[[^]]*]", labels)
                        contrast = np.eye(len(set(parts)) or 1)
                        numeric.add(code)
                    factors[code] = contrast
                end = start + math.prod(matrix.shape[1] for matrix in factors.values())
                blocks.append(ColumnRun(columns[start:end], factors))
                start = end
            order = sorted(blocks, key=lambda block: -len(block.factors))
            sizes = {k: len(v) for block in order for k, v in block.factors.items()}
            self.terms.append(Term(name, blocks, sizes, frozenset(numeric)))
        constant = [term for term in self.terms if term.blocks and not term.numeric]
        if constant and all(term.sizes for term in constant):
            self.terms.insert(0, Term(IMPLIED, (), {}, frozenset()))

    def components(self) -> Iterator[tuple[Term, tuple[str, ...]]]:
        """Yield each main effect or interaction that the formula spans, as the term
        that accounts for it and the categorical factors involved.

        In ``a + a:b``, the term ``a:b`` accounts for both (b,) and (a, b). The empty
        tuple is an intercept or a slope. Among terms with the same numeric variables, a
        set of factors belongs to the first term of lowest degree that holds it.
        """
        taken = set()
        for term in sorted(self.terms, key=lambda term: len(term.sizes)):
            if not (term.blocks or term.is_implied):
                continue
            for size in range(len(term.categorical) + 1):
                for part in itertools.combinations(term.categorical, size):
                    if (key := (term.numeric, frozenset(part))) not in taken:
                        taken.add(key)
                        yield term, part

    def rows(
        self, term: Term, part: Sequence[str], others: Callable[[Array], Array]
    ) -> Array:
        """Return the contrast matrix that gives one main effect or interaction from the
        fixed effects' coefficients, (k, design columns).

        The effect is that of the categorical factors ``part`` of the formula's
        ``term``, as differences from their first levels. ``others`` says how any other
        factor is treated, by reducing its coding matrix to one row: :func:`averaged`
        over its levels, or held :func:`at_first_level`.
        """
        shape = {
            name: size - (name in part)
            for name, size in term.sizes.items()
            if name in part or name in term.numeric
        }
        row_places = _grid_indices(shape)
        result = np.zeros((math.prod(shape.values()), self.width))
        alike = (other for other in self.terms if other.numeric == term.numeric)
        for block in (block for other in alike for block in other.blocks):
            if not set(part) <= set(block.factors):
                continue
            places = _grid_indices({k: v.shape[1] for k, v in block.factors.items()})
            entries = np.ones((len(result), len(block.columns)))
            for name, matrix in block.factors.items():
                if name not in shape:
                    entries *= others(matrix)[places[name]]
                    continue
                steps = matrix[1:] - matrix[0] if name in part else matrix
                entries *= steps[np.ix_(row_places[name], places[name])]
            result[:, list(block.columns)] = entries
        return result

    def hypotheses(self, others: Callable[[Array], Array]) -> dict[str, Array]:
        """Return, for each formula term by name, the matrix L for testing Lβ = 0, that
        the term has no effect, (k, design columns).

        ``others`` says how the factors outside the effect tested are treated:
        :func:`averaged` over their levels, or held :func:`at_first_level`.
        """
        contrasts = {term.name: [np.zeros((0, self.width))] for term in self.terms}
        for term, part in self.components():
            contrasts[term.name].append(self.rows(term, part, others))
        return {name: np.vstack(parts) for name, parts in contrasts.items()}


def at_first_level(contrasts: Array) -> Array:
    """Return the first row of a factor's (levels, columns) coding matrix, to hold that
    factor at its first level while another effect is tested.

    The effects so defined are the coefficients of treatment coding.
    """
    return contrasts[0]


def averaged(contrasts: Array) -> Array:
    """Return the mean row of a factor's (levels, columns) coding matrix, to average
    that factor's levels with equal weights while another effect is tested.
    """
    return contrasts.mean(axis=0)


def _grid_indices(shape: Mapping[str, int]) -> dict[str, Any]:
    """Enumerate all combinations of some factors' levels, and return each factor's
    level index in every combination.

    ``shape`` gives each factor's number of levels. The first factor varies fastest.
    """
    if not shape:
        return {}
    sizes = tuple(shape.values())
    grid = np.unravel_index(np.arange(math.prod(sizes)), sizes, order="F")
    return dict(zip(shape, grid, strict=True))
