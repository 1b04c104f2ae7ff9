"""A parameter's range, a boundary of it, and how one model lies within another."""

import math
from dataclasses import dataclass
from enum import Enum, auto

from smskew.numerics.arrays import Array


@dataclass(frozen=True)
class Parameter:
    """A parameter's label and range."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    #: Whether a Wald test of zero is valid: not on an edge or a singular point.
    testable: bool = False
    #: Whether the likelihood is better behaved in the reciprocal, as it is for ν.
    reciprocal: bool = False


@dataclass(frozen=True)
class Edge:
    """A boundary of the parameter space that some estimates are close to."""

    #: The component's search coordinates, moved onto the boundary.
    coordinates: Array
    #: The parameters that are pinned there.
    names: tuple[str, ...]
    #: A sentence for the summary on what the boundary means.
    note: str


class Nesting(Enum):
    """How a simpler model lies within a richer one, for a likelihood ratio test."""

    REGULAR = auto()
    #: One parameter is at the end of its range.
    BOUNDARY = auto()
    #: Some parameter of the richer one has no effect there.
    UNIDENTIFIED = auto()
