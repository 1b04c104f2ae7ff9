"""Linear mixed models with skewed or heavy-tailed effects and serial correlation."""

from smskew import datasets
from smskew.api import compare, mixedlm, simulate
from smskew.bayes import Priors
from smskew.correlation import AR, ARMA, CAR1, DEC, CompoundSymmetry
from smskew.families import (
    ContaminatedNormal,
    DirichletProcess,
    Normal,
    SahuSkewNormal,
    SkewContaminatedNormal,
    SkewNormal,
    SkewSlash,
    SkewT,
    Slash,
    StudentT,
)
from smskew.model import SkewMixedLM
from smskew.results import DirichletPosterior, SkewMixedLMPosterior, SkewMixedLMResults
from smskew.storage import load

__version__ = "0.1.0"

__all__ = [
    "AR",
    "ARMA",
    "CAR1",
    "DEC",
    "CompoundSymmetry",
    "ContaminatedNormal",
    "DirichletPosterior",
    "DirichletProcess",
    "Normal",
    "Priors",
    "SahuSkewNormal",
    "SkewContaminatedNormal",
    "SkewMixedLM",
    "SkewMixedLMPosterior",
    "SkewMixedLMResults",
    "SkewNormal",
    "SkewSlash",
    "SkewT",
    "Slash",
    "StudentT",
    "compare",
    "datasets",
    "load",
    "mixedlm",
    "simulate",
]
