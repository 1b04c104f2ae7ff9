"""The differences between the levels of a factor, however it is coded."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from smskew.formula import Design
from smskew.formula.encoder import TableEncoder
from smskew.formula.factorial import Factorial, factor_levels
from smskew.numerics.arrays import Array


def factor_coding(design: Design, term: str) -> tuple[Sequence[Any], Array]:
    """A main effect's levels, and each one's row in the term's columns."""
    terms = dict(design.names.terms)
    if not isinstance(design.encoder, TableEncoder):
        raise ValueError("t_test_pairwise needs a model built from a formula.")
    if term not in terms:
        raise ValueError(f"There is no fixed term {term!r}; there are {list(terms)}.")
    coding = design.encoder.fixed_part.coding
    (own,) = (each for each in Factorial(coding).terms if each.name == term)
    if len(own.sizes) == len(own.blocks) == 1 and own.categorical:
        ((factor, contrasts),) = own.blocks[0].factors.items()
        return factor_levels(coding)[factor], contrasts
    raise ValueError(
        f"t_test_pairwise needs the main effect of a categorical factor, and {term!r} "
        "is not one."
    )


def pairs(labels: Sequence[Any], coding: Array) -> tuple[list[str], Array]:
    """Each later level less each earlier one: the names, and a row for each."""
    places = list(itertools.combinations(range(len(coding)), 2))
    names = [f"{labels[j]}-{labels[i]}" for i, j in places]
    return names, np.array([coding[j] - coding[i] for i, j in places])
