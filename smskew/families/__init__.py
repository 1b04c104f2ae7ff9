"""Distributions of the random effects and errors: a skew part times a tail."""

from smskew.families.family import (
    FAMILY_NAMES,
    ContaminatedNormal,
    Family,
    Normal,
    SkewContaminatedNormal,
    SkewNormal,
    SkewSlash,
    SkewT,
    Slash,
    StudentT,
    pair_families,
)
from smskew.families.tail import HALF_NORMAL_MEAN, Moments, Tail, Values, unpack

__all__ = [
    "FAMILY_NAMES",
    "HALF_NORMAL_MEAN",
    "ContaminatedNormal",
    "Family",
    "Moments",
    "Normal",
    "SkewContaminatedNormal",
    "SkewNormal",
    "SkewSlash",
    "SkewT",
    "Slash",
    "StudentT",
    "Tail",
    "Values",
    "pair_families",
    "unpack",
]
