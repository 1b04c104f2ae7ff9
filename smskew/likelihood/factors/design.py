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

#: So many products of two pairs, and this many more for each subject, are listed.
_LISTED, _LISTED_EACH = 50_000, 16


def by_row(chunk: Chunk, values: Array) -> Array:
    """(n, k, N) -> (rows, k), subject after subject."""
    return values.transpose(2, 0, 1)[chunk.observed.T]


class OuterDesign:
    """``W`` for a panel. Its columns run over factors, then levels, then terms."""

    def __init__(self, factors: tuple[GroupingFactor, ...], panel: Panel) -> None:
        self.factors, self.chunks = factors, panel.chunks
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
        if "outer" not in panel.memo:
            panel.memo["outer"] = cls(spec.covariance.outer, panel)
        return panel.memo["outer"]

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    def _sparse(self, parts: list[Array]) -> Any:
        """Build ``W`` from each factor's (rows, c) covariates; level −1 is unseen."""
        columns, values, count = [], [], len(parts[0])
        for part, start, k in zip(parts, self.starts, self.widths, strict=False):
            level, design = np.split(part, [1], axis=1)
            columns.append(start + k * np.maximum(level.astype(np.intp), 0) + range(k))
            values.append(design * (level >= 0))
        ends = sum(self.widths) * np.arange(count + 1)
        arrays = np.hstack(values).ravel(), np.hstack(columns).ravel(), ends
        return sparse.csr_array(arrays, (count, self.size))

    def of_rows(self, covariates: dict[str, Array]) -> Any:
        """Return ``W`` for (c, n, N) covariates, row after row."""
        parts = (covariates[factor.name] for factor in self.factors)
        return self._sparse([part.reshape(len(part), -1).T for part in parts])

    def of_chunk(self, chunk: Chunk) -> Any:
        """``W`` for all its cells, with zeros for padding, row after row."""
        return self.of_rows(
            {k: v * chunk.observed for k, v in chunk.covariates.items()}
        )

    def at_rows(self, chunk: Chunk, effects: Array) -> Array:
        """``W·effects``, (n, N)."""
        return (self.of_chunk(chunk) @ effects).reshape(chunk.observed.shape)

    def less(self, chunk: Chunk, effects: Array) -> Chunk:
        """With ``W·effects`` taken off its responses."""
        return chunk.with_response(chunk.response - self.at_rows(chunk, effects))

    def bands(self, x: Array) -> Array:
        """``Λ`` for all the levels, from the outer factors' coordinates."""
        bands = np.zeros((max(self.widths), self.size))
        for factor, at, start, end in zip(
            self.factors, self.at, self.starts, self.starts[1:], strict=False
        ):
            lower = factor.lower(x[at])
            for d in range(len(lower)):
                own = bands[d, start:end].reshape(-1, len(lower))
                own[:, : len(lower) - d] = np.diagonal(lower, -d)
        return bands

    def bands_at(self, spec: Specification, point: Point) -> Array:
        """``Λ`` over the point's σ, which under a heavy tail is not a typical one."""
        log_unit = spec.error_tail.log_unit(spec.error_values(point))
        bands = self.bands(spec.covariance.of_outer(point.covariance))
        return bands * np.exp(-log_unit / 2)

    def off_zero(self, x: Array, least: float) -> Array:
        """Return the outer factors' coordinates, with each Λ's diagonal off zero."""
        pairs = zip(self.factors, self.at, strict=True)
        return np.concatenate([factor.off_zero(x[at], least) for factor, at in pairs])

    def by_cluster(self, of_subjects: Array, of_effects: Array) -> Array:
        """The sums of some terms."""
        total = np.bincount(self.cluster, of_subjects)
        return total + np.bincount(self.pattern.clusters, of_effects)

    def _keys(self, matrix: Any) -> Array:
        subjects = np.repeat(self.subject, np.diff(matrix.indptr))
        return subjects * self.size + matrix.indices

    def pairs_of(self, matrix: Any) -> Array:
        """The pair of each entry of a matrix like ``W``."""
        return np.searchsorted(self._pairs, self._keys(matrix))

    def times(self, layers: Array, effects: Array) -> Array:
        """Each subject's product with the effects: (layers, pairs) -> (layers, N)."""
        firsts = np.cumsum(self._counts) - self._counts
        return np.add.reduceat(layers * effects[self.column], firsts, axis=1)

    def stacked(self, layers: Array) -> Any:
        """A sparse row for each subject in each layer."""
        ends = np.append(0, np.tile(self._counts, len(layers)).cumsum())
        arrays = layers.ravel(), np.tile(self.column, len(layers)), ends
        return sparse.csr_array(arrays, (len(ends) - 1, self.size))

    @cached_property
    def links(self) -> tuple[Indices, Indices, Indices] | None:
        """Every two pairs of a subject, and their place in a matrix; None if many."""
        counts = self._counts
        if counts @ counts > _LISTED + _LISTED_EACH * len(counts):
            return None
        first, second = runs(
            (np.cumsum(counts) - counts)[self.owner], counts[self.owner]
        )
        return first, second, self.pattern.places(*self.column[[first, second]])

    def products(self, left: Array, right: Array) -> Array:
        """``Σ left·right'`` over the subjects and layers, if that is symmetric."""
        if self.links is None:
            return self.pattern.product(self.stacked(left), self.stacked(right))
        first, second, places = self.links
        each = (left[:, first] * right[:, second]).sum(axis=0)
        return np.bincount(places, each, self.pattern.size)
