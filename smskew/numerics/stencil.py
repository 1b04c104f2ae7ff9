"""Central differences, for functions that take many points in one call."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from smskew.numerics.arrays import Array, Indices

#: The usual step h. It balances truncation (h²) against rounding (ε/h²) in a second
#: difference.
STEP = 1e-4


@cache
def _offsets(size: int) -> Array:
    """Return the stencil's displacements from its centre, in steps, (S, size).

    The centre is first. Then come plus and minus each axis, and plus and minus the sum
    of each pair of axes.
    """
    unit = np.eye(size)
    pairs = sum(unit[axes] for axes in np.tril_indices(size, -1))
    return np.vstack([np.zeros((1, size)), unit, -unit, pairs, -pairs])


@cache
def _pair_places(size: int) -> Indices:
    """Return each Hessian entry's position in a list of the axes, then their pairs."""
    places = np.diag(np.arange(size))
    places[np.tril_indices(size, -1)] = np.arange(size, size * (size + 1) // 2)
    return np.maximum(places, places.T)


@dataclass(frozen=True)
class Stencil:
    """The points for central differences about ``B`` centres in ``k`` dimensions.

    There are ``S = 1 + k + k²`` points, the centre first. Function values have shape
    ``(B, S, ...)``.
    """

    centre: Array  # (B, k)
    steps: Array  # (B, k)

    @property
    def size(self) -> int:
        """The number of coordinates, ``k``."""
        return int(self.centre.shape[1])

    def points(self, *, cross: bool = True) -> Array:
        """Return the points at which to evaluate the function, (B, S, k).

        Without ``cross``, only the first ``1 + 2k`` are given, as first derivatives
        need.
        """
        offsets = _offsets(self.size)[: None if cross else 1 + 2 * self.size]
        return self.centre[:, None] + offsets * self.steps[:, None]

    def first(self, values: Array) -> Array:
        """Return first derivatives, (B, k, ...), from the values at the points."""
        k = self.size
        width = 2 * self.steps.reshape(self.steps.shape + (1,) * (values.ndim - 2))
        return (values[:, 1 : k + 1] - values[:, k + 1 : 2 * k + 1]) / width

    def second(self, values: Array) -> Array:
        """Return the Hessians, (B, k, k), from a scalar function's values, (B, S)."""
        k = self.size
        rise = values[:, 1:] - values[:, :1]
        along = rise[:, :k] + rise[:, k : 2 * k]
        result = along[..., None]
        if k != 1:
            split = k * (k + 3) // 2
            both = rise[:, 2 * k : split] + rise[:, split:]
            result = np.concatenate([4 * along, both], axis=1)[:, _pair_places(k)]
            result = (result - along[:, :, None] - along[:, None]) / 2
        return result / (self.steps[:, :, None] * self.steps[:, None, :])
