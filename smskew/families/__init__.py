"""Distributions of the random effects and errors: a skew part times a tail."""

from smskew.families.dirichlet import DirichletProcess
from smskew.families.family import (
    FAMILY_NAMES,
    ContaminatedNormal,
    Family,
    IndependentT,
    Normal,
    SahuSkewNormal,
    SkewContaminatedNormal,
    SkewNormal,
    SkewSlash,
    SkewT,
    Slash,
    StudentT,
)
from smskew.families.pairing import pair_families, share_a_weight
from smskew.families.tail import HALF_NORMAL_MEAN, Moments, Tail, Values, unpack
from smskew.numerics.parameter import Edge, Parameter
