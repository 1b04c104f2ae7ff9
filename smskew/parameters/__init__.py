"""A model's parameters: labelled for users, scaled for algebra, free for search."""

from smskew.numerics.parameter import Nesting, Parameter
from smskew.parameters.blocks import Reached
from smskew.parameters.coordinates import Parameterization, Penalty, SearchCoordinates
from smskew.parameters.covariance.block import (
    AddedCovariance,
    CovarianceBlock,
    EffectScale,
    ErrorScale,
)
from smskew.parameters.layout import Layout
from smskew.parameters.specification import Specification
from smskew.parameters.values import Estimates, Point
