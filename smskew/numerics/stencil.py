"""Central differences, for functions that take many points in one call."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from smskew.numerics.arrays import Array, Indices

#: Balances truncation (h²) against rounding (ε/h²) in a second difference.
STEP = 1e-4


@cache
def _offsets(size: int) -> tuple[Array, Indices, Indices]:
    unit = np.eye(size)
    rows, columns = np.tril_indices(size, -1)
    pairs = unit[rows] + unit[columns]
    return np.vstack([np.zeros((1, size)), unit, -unit, pairs, -pairs]), rows, columns


@dataclass(frozen=True)
class Stencil:
    """``S = 1 + k + k²`` points about each of ``B`` centres, the centre first.

    Function values have shape ``(B, S, ...)``.
    """

    centre: Array  # (B, k)
    steps: Array  # (B, k)

    @property
    def size(self) -> int:
        return int(self.centre.shape[1])

    def points(self, *, cross: bool = True) -> Array:
        """(B, S, k); without ``cross``, only what first derivatives need."""
        offsets = _offsets(self.size)[0][: None if cross else 1 + 2 * self.size]
        return self.centre[:, None] + offsets * self.steps[:, None]

    def first(self, values: Array) -> Array:
        """First derivatives, (B, k, ...)."""
        k = self.size
        width = 2 * self.steps.reshape(self.steps.shape + (1,) * (values.ndim - 2))
        return (values[:, 1 : k + 1] - values[:, k + 1 : 2 * k + 1]) / width

    def second(self, values: Array) -> Array:
        """Second derivatives of a scalar function: (B, S) -> (B, k, k)."""
        k = self.size
        _, rows, columns = _offsets(k)
        rise = values[:, 1:] - values[:, :1]
        along = rise[:, :k] + rise[:, k : 2 * k]
        result = along[:, :, None] * np.eye(k)
        if k > 1:
            split = 2 * k + len(rows)
            both = rise[:, 2 * k : split] + rise[:, split:]
            mixed = (both - along[:, rows] - along[:, columns]) / 2
            result[:, rows, columns] = result[:, columns, rows] = mixed
        return result / (self.steps[:, :, None] * self.steps[:, None, :])
