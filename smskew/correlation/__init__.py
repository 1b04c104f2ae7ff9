"""Serial correlation of a subject's errors."""

from smskew.correlation.arma import AR, ARMA
from smskew.correlation.continuous import CAR1, DEC
from smskew.correlation.exchangeable import CompoundSymmetry
from smskew.correlation.factors import Factor, Factoriser
from smskew.correlation.structure import DENSE_LIMIT, Correlation, Whitening
from smskew.correlation.times import Times

__all__ = [
    "AR",
    "ARMA",
    "CAR1",
    "DEC",
    "DENSE_LIMIT",
    "CompoundSymmetry",
    "Correlation",
    "Factor",
    "Factoriser",
    "Times",
    "Whitening",
]
