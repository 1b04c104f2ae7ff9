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
    """Return the displacements of the finite-difference points for a gradient and
    Hessian in ``size`` dimensions, in units of the step, (S, size).

    The centre is first. Then come plus and minus each axis, and plus and minus the sum
    of each pair of axes.
    """
    unit = np.eye(size)
    pairs = sum(unit[axes] for axes in np.tril_indices(size, -1))
    return np.vstack([np.zeros((1, size)), unit, -unit, pairs, -pairs])


@cache
def _pair_places(size: int) -> Indices:
    """Return the (size, size) indices that arrange a list of second differences as a
    symmetric Hessian.

    The list holds the diagonal entries first, and then those below the diagonal.
    """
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
        """The number of variables, ``k``, in which the function is differentiated."""
        return int(self.centre.shape[1])

    def points(self, *, cross: bool = True) -> Array:
        """Return the points at which to evaluate a function for central differences,
        (B, S, k): S points about each of B centres in k dimensions.

        Without ``cross``, only the first ``1 + 2k`` are given, as first derivatives
        need.
        """
        offsets = _offsets(self.size)[: None if cross else 1 + 2 * self.size]
        return self.centre[:, None] + offsets * self.steps[:, None]

    def first(self, values: Array) -> Array:
        """Return first derivatives by central differences, (B, k, ...), from a
        function's values at the finite-difference ``points()``.
        """
        k = self.size
        width = 2 * self.steps.reshape(self.steps.shape + (1,) * (values.ndim - 2))
        return (values[:, 1 : k + 1] - values[:, k + 1 : 2 * k + 1]) / width

    def second(self, values: Array) -> Array:
        """Return Hessians by central differences, (B, k, k), from a scalar function's
        values, (B, S), at the finite-difference ``points()``.
        """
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
