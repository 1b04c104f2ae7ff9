"""Symmetric matrices whose rows fall into clusters that nothing links.

Such a matrix is one flat array of its diagonal blocks. Blocks of one size lie together,
so that they are factored in one call.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg, sparse

from smskew.numerics.arrays import Array, Indices

#: From this size on, a block is worth a call of its own to LAPACK.
_LARGE = 64
#: With this share of its entries filled, a sparse matrix is quicker as a dense one.
_FILLED = 0.08


class BlockPattern:
    """Where the blocks lie, given each row's cluster."""

    def __init__(self, clusters: Indices) -> None:
        self.clusters, sizes = clusters, np.bincount(clusters)
        order = np.lexsort((clusters, sizes[clusters]))
        ends = np.flatnonzero(np.diff(sizes[clusters[order]])) + 1
        #: For each size, the rows of its blocks, (blocks, size).
        self.groups = [
            g.reshape(-1, sizes[clusters[g[0]]]) for g in np.split(order, ends)
        ]
        self._start, self._local, self.size = 0 * clusters, 0 * clusters, 0
        for rows in self.groups:
            count, size = rows.shape
            self._start[rows] = self.size + size * np.arange(rows.size).reshape(
                count, -1
            )
            self._local[rows] = np.arange(size)
            self.size += rows.size * size

    @property
    def is_whole(self) -> bool:
        return self.size == len(self.clusters) ** 2

    def blocks(self, flat: Array) -> Iterator[tuple[Indices, Array]]:
        """Each group's rows, and its blocks, (blocks, size, size)."""
        for rows in self.groups:
            start = self._start[rows[0, 0]]
            own = flat[start : start + rows.size * rows.shape[1]]
            yield rows, own.reshape(*rows.shape, -1)

    def product(self, left: Any, right: Any) -> Array:
        """A symmetric ``left'·right``, where each sparse row keeps to one cluster."""
        if self.is_whole:
            if left.nnz > _FILLED * np.prod(left.shape):
                return (left.toarray().T @ right.toarray()).ravel()
            return (left.T @ right).toarray().T.ravel()
        entries, flat = (left.T @ right).tocoo(), np.zeros(self.size)
        flat[self.places(entries.row, entries.col)] = entries.data
        return flat

    def places(self, rows: Indices, columns: Indices) -> Indices:
        """Where some entries within blocks lie."""
        return self._start[rows] + self._local[columns]

    def between(self, flat: Array, left: Any, right: Any) -> Array:
        """The diagonal of ``left·matrix·right'``, for sparse ``left`` and ``right``."""
        size = len(self.clusters)
        if self.is_whole:
            step = max((1 << 22) // size, 1)
            runs = (slice(j, j + step) for j in range(0, left.shape[0], step))
            matrix = flat.reshape(size, size)
            parts = [
                right[run].multiply(left[run] @ matrix).sum(axis=1) for run in runs
            ]
            return np.concatenate([np.zeros(0), *map(np.ravel, parts)])
        rows = np.concatenate([np.repeat(g, g.shape[1]) for g in self.groups])
        columns = np.concatenate([np.tile(g, g.shape[1]).ravel() for g in self.groups])
        matrix = sparse.csr_array((flat, (rows, columns)), (size, size))
        return np.ravel((left @ matrix).multiply(right).sum(axis=1))


def banded(
    bands: Array, values: Array, transposed: bool = False, out: Array | None = None
) -> Array:
    """``Λ·values`` or ``Λ'·values`` on the last axis; ``bands[d, j] = Λ[j + d, j]``."""
    result = np.multiply(values, bands[0], out=out)
    for d, band in enumerate(bands[1:], 1):
        if transposed:
            result[..., :-d] += values[..., d:] * band[..., :-d]
        else:
            result[..., d:] += (values * band)[..., :-d]
    return result


class RidgeFactor:
    """The Cholesky factor ``L`` of ``I + Λ'AΛ``. It raises LinAlgError without one."""

    def __init__(self, pattern: BlockPattern, flat: Array, bands: Array) -> None:
        self.pattern, self.bands, self.lower = pattern, bands, []
        #: Each row's term of the log determinant.
        self.logs = np.zeros(len(pattern.clusters))
        for rows, blocks in pattern.blocks(flat):
            own = bands[:, rows[:, None]]
            half = banded(own, blocks, True).swapaxes(1, 2)
            blocks = banded(own, half, True, out=half if len(bands) == 1 else None)
            np.einsum("bii->bi", blocks)[...] += 1
            if rows.shape[1] < _LARGE:
                lower = list(np.linalg.cholesky(blocks)[None])
            else:
                lower = [linalg.cholesky(b, True, True, False)[None] for b in blocks]
            for some, each in zip(np.split(rows, len(lower)), lower, strict=True):
                self.lower.append((some, each))
                self.logs[some] = 2 * np.log(np.diagonal(each, 0, 1, 2))

    def half_solve(self, right: Array, transposed: bool = False) -> Array:
        """``L⁻¹·right`` or ``L⁻ᵀ·right``, for (rows, k)."""
        result = np.empty_like(right)
        for rows, lower in self.lower:
            if rows.shape[1] >= _LARGE:
                result[rows[0]] = linalg.solve_triangular(
                    lower[0], right[rows[0]], int(transposed), True, check_finite=False
                )
            else:
                each = lower.swapaxes(1, 2) if transposed else lower
                result[rows] = np.linalg.solve(each, right[rows])
        return result

    def solve(self, right: Array) -> Array:
        """``(LL')⁻¹·right``, for a vector."""
        return self.half_solve(self.half_solve(right[:, None]), True)[:, 0]

    def covariance(self) -> Array:
        """``Λ(LL')⁻¹Λ'``, flat."""
        parts = []
        for rows, lower in self.lower:
            if rows.shape[1] >= _LARGE:
                inverse = linalg.lapack.dtrtri(lower[0], lower=True)[0][None]
            else:
                inverse = np.linalg.inv(lower)
            root = banded(self.bands[:, rows[:, None]], inverse)
            parts.append((root.swapaxes(1, 2) @ root).ravel())
        return np.concatenate(parts)
