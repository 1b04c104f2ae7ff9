"""Serial correlation of a subject's errors."""

from smskew.correlation.arma import AR, ARMA
from smskew.correlation.continuous import CAR1, DEC
from smskew.correlation.exchangeable import CompoundSymmetry
from smskew.correlation.structure import DENSE_LIMIT, Correlation
from smskew.correlation.toeplitz import Toeplitz
from smskew.correlation.unstructured import Unstructured
from smskew.data.times import Times
from smskew.numerics.factors import Factor, Factoriser
from smskew.numerics.parameter import Edge, Nesting, Parameter
