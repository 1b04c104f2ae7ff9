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

#: A block with at least this many rows is factored by a separate call to LAPACK.
_LARGE = 64
#: With this share of its entries filled, a sparse matrix is quicker as a dense one.
_FILLED = 0.08


class BlockPattern:
    """The layout of a block-diagonal matrix in a flat array, from rows' clusters."""

    def __init__(self, clusters: Indices) -> None:
        self.clusters = clusters
        sizes = np.bincount(clusters)
        order = np.lexsort((clusters, sizes[clusters]))
        ends = np.flatnonzero(np.diff(sizes[clusters[order]])) + 1
        #: For each size, the rows of its blocks, (blocks, size).
        self.groups = [
            g.reshape(-1, sizes[clusters[g[0]]]) for g in np.split(order, ends)
        ]
        self._start = 0 * clusters
        self._local = 0 * clusters
        self.size = 0
        for rows in self.groups:
            count, size = rows.shape
            self._start[rows] = self.size + size * np.arange(rows.size).reshape(
                count, -1
            )
            self._local[rows] = np.arange(size)
            self.size += rows.size * size

    @property
    def is_whole(self) -> bool:
        """Whether the matrix is a single dense block."""
        return self.size == len(self.clusters) ** 2

    def blocks(self, flat: Array) -> Iterator[tuple[Indices, Array]]:
        """Yield the row numbers and diagonal blocks of a block-diagonal matrix, with
        blocks of equal size stacked together.

        ``flat`` holds the blocks' entries in one vector. The rows are (blocks, size),
        and the blocks (blocks, size, size).
        """
        for rows in self.groups:
            start = self._start[rows[0, 0]]
            entries = flat[start : start + rows.size * rows.shape[1]]
            yield rows, entries.reshape(*rows.shape, -1)

    def product(self, left: Any, right: Any) -> Array:
        """Return the symmetric, block-diagonal product ``left'·right``, as one vector
        of its blocks' entries.

        Both are sparse, and each of their rows is nonzero within one block only.
        """
        if self.is_whole:
            if left.nnz > _FILLED * np.prod(left.shape):
                return (left.toarray().T @ right.toarray()).ravel()
            return (left.T @ right).toarray().T.ravel()
        entries = (left.T @ right).tocoo()
        flat = np.zeros(self.size)
        flat[self.places(entries.row, entries.col)] = entries.data
        return flat

    def places(self, rows: Indices, columns: Indices) -> Indices:
        """Return where the entries at ``rows`` and ``columns`` of a block-diagonal
        matrix lie in the vector that stores its blocks.
        """
        return self._start[rows] + self._local[columns]

    def between(self, flat: Array, left: Any, right: Any) -> Array:
        """Return the diagonal of ``left·M·right'`` for a block-diagonal matrix ``M``.

        ``flat`` holds the entries of M's blocks, and ``left`` and ``right`` are sparse.
        """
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
    """Multiply the last axis of ``values`` by a lower banded Λ, or its transpose.

    The bands are stored as ``bands[d, j] = Λ[j + d, j]``.
    """
    result = np.multiply(values, bands[0], out=out)
    for d, band in enumerate(bands[1:], 1):
        if transposed:
            result[..., :-d] += values[..., d:] * band[..., :-d]
        else:
            result[..., d:] += (values * band)[..., :-d]
    return result


class RidgeFactor:
    """The Cholesky factor ``L`` of ``I + Λ'AΛ``, for block-diagonal ``A`` and banded Λ.

    ``flat`` holds ``A`` and ``bands`` holds Λ. Building it raises LinAlgError if there
    is no such factor.
    """

    def __init__(self, pattern: BlockPattern, flat: Array, bands: Array) -> None:
        self.pattern = pattern
        self.bands = bands
        self.lower = []
        #: Each row's term of the log determinant.
        self.logs = np.zeros(len(pattern.clusters))
        for rows, blocks in pattern.blocks(flat):
            block_bands = bands[:, rows[:, None]]
            half = banded(block_bands, blocks, True).swapaxes(1, 2)
            blocks = banded(
                block_bands, half, True, out=half if len(bands) == 1 else None
            )
            np.einsum("bii->bi", blocks)[...] += 1
            if rows.shape[1] < _LARGE:
                lower = list(np.linalg.cholesky(blocks)[None])
            else:
                lower = [linalg.cholesky(b, True, True, False)[None] for b in blocks]
            for part_rows, roots in zip(np.split(rows, len(lower)), lower, strict=True):
                self.lower.append((part_rows, roots))
                self.logs[part_rows] = 2 * np.log(np.diagonal(roots, 0, 1, 2))

    def half_solve(self, right: Array, transposed: bool = False) -> Array:
        """Solve with the Cholesky factor or its transpose, for ``right``, (rows, k)."""
        result = np.empty_like(right)
        for rows, lower in self.lower:
            if rows.shape[1] >= _LARGE:
                result[rows[0]] = linalg.solve_triangular(
                    lower[0], right[rows[0]], int(transposed), True, check_finite=False
                )
            else:
                triangles = lower.swapaxes(1, 2) if transposed else lower
                result[rows] = np.linalg.solve(triangles, right[rows])
        return result

    def solve(self, right: Array) -> Array:
        """Solve ``(I + Λ'AΛ)x = right`` for a vector, by the stored Cholesky factor.

        This is the system for standardised random effects: Λ is a root of their
        covariance, and ``A`` the data's information on them.
        """
        return self.half_solve(self.half_solve(right[:, None]), True)[:, 0]

    def covariance(self) -> Array:
        """Return ``Λ(I + Λ'AΛ)⁻¹Λ'``, the conditional covariance of random effects with
        prior covariance ``ΛΛ'`` and information ``A`` from the data.

        It is block-diagonal, and is returned as one vector of its blocks' entries.
        """
        parts = []
        for rows, lower in self.lower:
            if rows.shape[1] >= _LARGE:
                inverse = linalg.lapack.dtrtri(lower[0], lower=True)[0][None]
            else:
                inverse = np.linalg.inv(lower)
            root = banded(self.bands[:, rows[:, None]], inverse)
            parts.append((root.swapaxes(1, 2) @ root).ravel())
        return np.concatenate(parts)
