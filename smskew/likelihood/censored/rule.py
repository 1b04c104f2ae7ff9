"""How many points a censored subject's integral takes."""

from dataclasses import dataclass

import numpy as np

from smskew.numerics.arrays import Array, Indices
from smskew.numerics.lattice import lattice

#: The sizes that a lattice may have.
_PRIMES = np.array(
    [7, 11, 17, 31, 61, 127, 251, 509, 1021, 2039, 4093, 8191, 16381, 32749]
)
#: For each dimension, the number of points that gives an error of about 2e-5.
_ENOUGH = {1: 61, 2: 251, 3: 1021, 4: 4093, 5: 16381}
#: For each dimension, the fewest points at which the lattice's sine transform is more
#: accurate than folding.
_SMOOTH_FROM = {1: 0, 2: 0, 3: 127, 4: 1021}
#: The number of distinct random shifts of the lattice.
_SHIFTS = 1009
#: Once all boxes together would take more points than this, each may take fewer than it
#: would in a small study.
_MANY = 30_000


@dataclass(frozen=True)
class BoxRule:
    """The accuracy of a censored subject's integral: Gauss quadrature over the latent
    mixing weight, and at each node a quasi-Monte Carlo lattice over the censoring
    intervals.

    Each subject and node has its own shift of the lattice, so that their errors cancel.
    Large data can then do with fewer points.
    """

    #: The number of nodes for the weight.
    weights: int
    #: The points to share among all the subjects with more than one censored row.
    budget: float
    #: The most points that the budget may give to one box.
    most: int
    #: The fewest points for a box, even among thousands.
    least: int

    def count(self, size: int, boxes: int, steep: bool) -> int:
        """Return how many quasi-Monte Carlo points (a prime, or 1) to spend on one
        multivariate normal rectangle probability of a censored subject.

        The integral has ``size`` dimensions, and ``boxes`` such integrals share the
        budget. ``steep`` marks a long run of censored rows, which needs more points.
        """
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
    """Return quasi-Monte Carlo lattice points for integrating over censored responses,
    (size, subjects, nodes, count), and their log weights.

    There are ``count`` points in ``size`` dimensions for each subject and each of the
    ``nodes`` quadrature nodes of its mixing weight, under a reproducible random shift.
    """
    shifts = np.random.default_rng(0).random((size, _SHIFTS))
    box_shifts = shifts[:, (subjects[:, None] * nodes + np.arange(nodes)) % _SHIFTS]
    return lattice(count, box_shifts, size * (count >= _SMOOTH_FROM.get(size, np.inf)))


#: The rule for the search from many starts.
ROUGH = BoxRule(4, 0, 0, 7)
#: The rule for the search's last Hessian.
MEDIUM = BoxRule(6, 1e4, 251, 7)
#: The rule for the search's last gradients.
FINE = BoxRule(8, 2e5, 2039, 17)
#: The rule for the reported log-likelihood.
EXACT = BoxRule(12, 2e6, 32749, 17)
