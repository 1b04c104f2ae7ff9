"""How many points a censored subject's integral takes."""

from dataclasses import dataclass

import numpy as np

from smskew.numerics.arrays import Array, Indices
from smskew.numerics.lattice import lattice

_PRIMES = np.array(
    [7, 11, 17, 31, 61, 127, 251, 509, 1021, 2039, 4093, 8191, 16381, 32749]
)
#: By dimension: the points that give about 2e-5, and those from which the sine pays.
_ENOUGH = {1: 61, 2: 251, 3: 1021, 4: 4093, 5: 16381}
_SMOOTH_FROM = {1: 0, 2: 0, 3: 127, 4: 1021}
_SHIFTS = 1009
#: The points in all past which a box may take fewer than a small study's.
_MANY = 30_000


@dataclass(frozen=True)
class Rule:
    """A Gauss rule for the weight, and at each of its nodes a lattice for the box.

    Each subject and node has its own shift of the lattice, so that their errors cancel.
    Large data can then do with fewer points.
    """

    weights: int
    #: The points for all the subjects with more than one censored row, and for one box.
    budget: float
    most: int
    #: The fewest for a box among thousands.
    least: int

    def count(self, size: int, boxes: int, steep: bool) -> int:
        """The points for a box, of ``size`` dimensions and among so many."""
        if not size:
            return 1
        enough = _ENOUGH.get(size + 2 * steep, np.inf)
        wanted = min(self.budget / max(boxes, 1), self.most, enough)
        floor = np.clip(_MANY / max(boxes, 1), self.least, 17 if size == 1 else 31)
        most = max(wanted, 127 if steep else floor)
        return int(_PRIMES[np.searchsorted(_PRIMES, most, "right") - 1])


def points_for(
    subjects: Indices, nodes: int, size: int, count: int
) -> tuple[Array, Array]:
    """Points, (size, subjects, nodes, count), and their log weights."""
    shifts = np.random.default_rng(0).random((size, _SHIFTS))
    own = shifts[:, (subjects[:, None] * nodes + np.arange(nodes)) % _SHIFTS]
    return lattice(count, own, size * (count >= _SMOOTH_FROM.get(size, np.inf)))


#: For the search; its last Hessian; its last gradients; and the figures reported.
ROUGH, MEDIUM = Rule(4, 0, 0, 7), Rule(6, 1e4, 251, 7)
FINE, EXACT = Rule(8, 2e5, 2039, 17), Rule(12, 2e6, 32749, 17)
