"""The sparse design ``W`` of the outer factors, and sums over its subjects.

Subjects are in the order of the chunks. Whatever a subject has for each of the effects
that it meets is one flat array of *pairs*, subject after subject.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from smskew.data.chunk import Chunk
from smskew.data.clusters import clusters_of
from smskew.data.panel import Panel
from smskew.numerics.arrays import Array, Indices, runs
from smskew.numerics.block_diagonal import BlockPattern
from smskew.parameters import Point, Specification
from smskew.parameters.blocks import places
from smskew.parameters.covariance.factors import GroupingFactor

#: The most products of two pairs that ``links`` lists, besides the allowance below.
#: Beyond that, sparse matrices are multiplied instead.
_LISTED = 50_000
#: The further products that ``links`` may list for each subject.
_LISTED_EACH = 16


def by_row(chunk: Chunk, values: Array) -> Array:
    """Return a chunk's (n, k, N) values as (rows, k), subject after subject."""
    return values.transpose(2, 0, 1)[chunk.observed.T]


class OuterDesign:
    """The sparse design ``W`` of a panel's factors above or across the subject.

    Its columns run over factors, then levels, then terms. A *pair* is a subject and one
    of the effects that it meets.
    """

    def __init__(self, factors: tuple[GroupingFactor, ...], panel: Panel) -> None:
        self.factors = factors
        self.chunks = panel.chunks
        #: Each factor's place among the outer factors' coordinates.
        self.at = places(factor.size for factor in factors)
        self.sizes = np.concatenate([c.observed.sum(axis=0) for c in self.chunks])
        self.subject = np.repeat(np.arange(len(self.sizes)), self.sizes)
        parts = [
            np.vstack([c.covariates[factor.name].T[c.observed.T] for c in self.chunks])
            for factor in factors
        ]
        codes = [part[:, 0].astype(np.intp) for part in parts]
        self.cluster, of_levels = clusters_of(self.subject, codes)
        self.widths = [part.shape[1] - 1 for part in parts]
        of_effects = [
            np.repeat(*pair) for pair in zip(of_levels, self.widths, strict=True)
        ]
        self.starts = np.cumsum([0, *map(len, of_effects)])
        self.pattern = BlockPattern(np.concatenate(of_effects))
        self.matrix = self._sparse(parts)
        self._pairs = np.unique(self._keys(self.matrix))
        #: Each pair's subject and effect.
        self.owner, self.column = np.divmod(self._pairs, self.size)
        self._counts = np.bincount(self.owner)

    @classmethod
    def of(cls, spec: Specification, panel: Panel) -> OuterDesign:
        """Return a panel's outer design, which is built once and kept with it."""
        if "outer" not in panel.memo:
            panel.memo["outer"] = cls(spec.covariance.outer, panel)
        return panel.memo["outer"]

    @property
    def size(self) -> int:
        """The number of outer effects, which are the columns of the design."""
        return int(self.starts[-1])

    def _sparse(self, parts: list[Array]) -> Any:
        """Return the sparse design, from each factor's covariates, (rows, c).

        Their first column is the level. The level −1 is unseen, and gives zeros.
        """
        columns = []
        values = []
        count = len(parts[0])
        for part, start, k in zip(parts, self.starts, self.widths, strict=False):
            level, design = np.split(part, [1], axis=1)
            columns.append(start + k * np.maximum(level.astype(np.intp), 0) + range(k))
            values.append(design * (level >= 0))
        ends = sum(self.widths) * np.arange(count + 1)
        arrays = np.hstack(values).ravel(), np.hstack(columns).ravel(), ends
        return sparse.csr_array(arrays, (count, self.size))

    def of_rows(self, covariates: dict[str, Array]) -> Any:
        """Return the sparse design for the factors' (c, n, N) covariates, by rows."""
        parts = (covariates[factor.name] for factor in self.factors)
        return self._sparse([part.reshape(len(part), -1).T for part in parts])

    def of_chunk(self, chunk: Chunk) -> Any:
        """Return the sparse design for a chunk's n·N cells, with zeros for padding.

        Every subject's first row comes first, then every second row, and so on.
        """
        return self.of_rows(
            {k: v * chunk.observed for k, v in chunk.covariates.items()}
        )

    def at_rows(self, chunk: Chunk, effects: Array) -> Array:
        """Return what the outer effects add to each of a chunk's rows, (n, N)."""
        return (self.of_chunk(chunk) @ effects).reshape(chunk.observed.shape)

    def less(self, chunk: Chunk, effects: Array) -> Chunk:
        """Return the chunk with the outer effects' part taken off its responses."""
        return chunk.with_response(chunk.response - self.at_rows(chunk, effects))

    def bands(self, x: Array) -> Array:
        """Return the root Λ of all the outer effects' relative covariance, as bands.

        ``x`` holds the outer factors' coordinates. Entry ``[d, j]`` is ``Λ[j + d, j]``.
        """
        bands = np.zeros((max(self.widths), self.size))
        for factor, at, start, end in zip(
            self.factors, self.at, self.starts, self.starts[1:], strict=False
        ):
            lower = factor.lower(x[at])
            for d in range(len(lower)):
                by_level = bands[d, start:end].reshape(-1, len(lower))
                by_level[:, : len(lower) - d] = np.diagonal(lower, -d)
        return bands

    def bands_at(self, spec: Specification, point: Point) -> Array:
        """Return the bands of the outer effects' root Λ, relative to a point's σ.

        Under a heavy tail, that σ is not the spread of a typical subject's errors.
        """
        log_unit = spec.error_tail.log_unit(spec.error_values(point))
        bands = self.bands(spec.covariance.of_outer(point.covariance))
        return bands * np.exp(-log_unit / 2)

    def off_zero(self, x: Array, least: float) -> Array:
        """Return the outer factors' coordinates, with each root's diagonal off zero."""
        pairs = zip(self.factors, self.at, strict=True)
        return np.concatenate([factor.off_zero(x[at], least) for factor, at in pairs])

    def by_cluster(self, of_subjects: Array, of_effects: Array) -> Array:
        """Return each cluster's sum of its subjects' terms and its effects' terms."""
        total = np.bincount(self.cluster, of_subjects)
        return total + np.bincount(self.pattern.clusters, of_effects)

    def _keys(self, matrix: Any) -> Array:
        """Return a code for the subject and effect of each entry of a sparse design."""
        subjects = np.repeat(self.subject, np.diff(matrix.indptr))
        return subjects * self.size + matrix.indices

    def pairs_of(self, matrix: Any) -> Array:
        """Return the subject-effect pair of each entry of a matrix like ``W``."""
        return np.searchsorted(self._pairs, self._keys(matrix))

    def times(self, layers: Array, effects: Array) -> Array:
        """Return each subject's sum of its values times the effects that it meets.

        ``layers`` is (layers, pairs), and the result is (layers, N).
        """
        firsts = np.cumsum(self._counts) - self._counts
        return np.add.reduceat(layers * effects[self.column], firsts, axis=1)

    def stacked(self, layers: Array) -> Any:
        """Return (layers, pairs) values as a sparse matrix, (layers·N, effects)."""
        ends = np.append(0, np.tile(self._counts, len(layers)).cumsum())
        arrays = layers.ravel(), np.tile(self.column, len(layers)), ends
        return sparse.csr_array(arrays, (len(ends) - 1, self.size))

    @cached_property
    def links(self) -> tuple[Indices, Indices, Indices] | None:
        """Every two pairs that share a subject, or None if there are too many to list.

        The values are the first pair, the second, and the place of their two effects in
        the block-diagonal matrix.
        """
        counts = self._counts
        if counts @ counts > _LISTED + _LISTED_EACH * len(counts):
            return None
        first, second = runs(
            (np.cumsum(counts) - counts)[self.owner], counts[self.owner]
        )
        return first, second, self.pattern.places(*self.column[[first, second]])

    def products(self, left: Array, right: Array) -> Array:
        """Return ``Σ left·right'`` over subjects and layers, as a flat block matrix.

        Both arguments are (layers, pairs), and the sum must be symmetric.
        """
        if self.links is None:
            return self.pattern.product(self.stacked(left), self.stacked(right))
        first, second, places = self.links
        terms = (left[:, first] * right[:, second]).sum(axis=0)
        return np.bincount(places, terms, self.pattern.size)
