"""The differences between the levels of a factor, however it is coded."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from smskew.formula import Design
from smskew.formula.encoder import TableEncoder
from smskew.numerics.arrays import Array


def factor_coding(design: Design, term: str) -> tuple[Sequence[Any], Array]:
    """A main effect's levels, and each one's row in the term's columns."""
    terms = dict(design.names.terms)
    if not isinstance(design.encoder, TableEncoder):
        raise ValueError("t_test_pairwise needs a model built from a formula.")
    if term not in terms:
        raise ValueError(f"There is no fixed term {term!r}; there are {list(terms)}.")
    coding: Any = design.encoder.fixed_part.coding
    if hasattr(coding, "products"):
        for product in coding.products.products:
            if (
                len(product) == 1
                and product[0][0] == term
                and product[0][1] is not None
            ):
                return coding.products.levels[term], product[0][1]
    else:
        for factor, state in coding.spec.factor_contrasts.items():
            if str(factor) == term or factor.expr == term:
                reduced = len(terms[term]) < len(state.levels)
                return state.levels, np.asarray(state.get_coding_matrix(reduced), float)
    raise ValueError(
        f"t_test_pairwise needs the main effect of a categorical factor, and {term!r} "
        "is not one."
    )


def pairs(labels: Sequence[Any], coding: Array) -> tuple[list[str], Array]:
    """Each later level less each earlier one: the names, and a row for each."""
    places = list(itertools.combinations(range(len(coding)), 2))
    names = [f"{labels[j]}-{labels[i]}" for i, j in places]
    return names, np.array([coding[j] - coding[i] for i, j in places])
