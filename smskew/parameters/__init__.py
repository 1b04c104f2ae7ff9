"""A model's parameters: labelled for users, scaled for algebra, free for search."""

from smskew.parameters.chart import Chart, SearchChart
from smskew.parameters.estimates import Estimates
from smskew.parameters.layout import Layout
from smskew.parameters.penalty import Penalty
from smskew.parameters.specification import Point, Specification

__all__ = [
    "Chart",
    "Estimates",
    "Layout",
    "Penalty",
    "Point",
    "SearchChart",
    "Specification",
]
