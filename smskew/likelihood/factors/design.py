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
    """Unpack a batch of N subjects' padded values, (n, k, N), into a long table with
    one line for each observation, (rows, k), subject after subject.
    """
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
        """Return the sparse random-effects design of the grouping factors above or
        across the subject, such as sites. It is built once, and cached on ``panel``.
        """
        if "outer" not in panel.memo:
            panel.memo["outer"] = cls(spec.covariance.outer, panel)
        return panel.memo["outer"]

    @property
    def size(self) -> int:
        """The total number of random effects of the grouping factors above or across
        the subject, such as sites: the columns of this design matrix.
        """
        return int(self.starts[-1])

    def _sparse(self, parts: list[Array]) -> Any:
        """Build the sparse random-effects design matrix of factors such as sites.

        ``parts`` has an array for each factor, (rows, c): each row's level, then its
        covariates. The level −1 was not in the fitted data, and gives zeros.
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
        """Return the sparse random-effects design of factors such as sites, for any
        rows, such as new ones to predict.

        ``covariates`` maps each factor's name to its levels and covariates, (c, n, N).
        """
        parts = (covariates[factor.name] for factor in self.factors)
        return self._sparse([part.reshape(len(part), -1).T for part in parts])

    def of_chunk(self, chunk: Chunk) -> Any:
        """Return the sparse random-effects design of factors such as sites, for a batch
        of N subjects padded to n rows each, with zeros for the padding.

        Every subject's first row comes first, then every second row, and so on.
        """
        return self.of_rows(
            {k: v * chunk.observed for k, v in chunk.covariates.items()}
        )

    def at_rows(self, chunk: Chunk, effects: Array) -> Array:
        """Return what the given random effects of factors such as sites add to the mean
        of each observation in a batch of subjects, (n, N).
        """
        return (self.of_chunk(chunk) @ effects).reshape(chunk.observed.shape)

    def less(self, chunk: Chunk, effects: Array) -> Chunk:
        """Return a batch of subjects with the given random effects of factors such as
        sites subtracted from their responses.
        """
        return chunk.with_response(chunk.response - self.at_rows(chunk, effects))

    def bands(self, x: Array) -> Array:
        """Return the Cholesky factor Λ of the covariance, over σ², of all the random
        effects of factors such as sites, in banded storage.

        ``x`` holds those factors' unconstrained covariance parameters. Entry ``[d, j]``
        is ``Λ[j + d, j]``.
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
        """Return the Cholesky factor of the covariance of the effects of factors such
        as sites, in banded storage and in units of σ, at the parameter values
        ``point``.

        Unlike ``bands``, it allows for a heavy tail, under which σ is not the spread of
        a typical subject's errors.
        """
        log_unit = spec.error_tail.log_unit(spec.error_values(point))
        bands = self.bands(spec.covariance.of_outer(point.covariance))
        return bands * np.exp(-log_unit / 2)

    def off_zero(self, x: Array, least: float) -> Array:
        """Return the covariance parameters ``x`` of factors such as sites, with each
        Cholesky diagonal kept at least ``least`` from zero.

        This is for starting values, since the optimiser cannot leave a zero variance.
        """
        pairs = zip(self.factors, self.at, strict=True)
        return np.concatenate([factor.off_zero(x[at], least) for factor, at in pairs])

    def by_cluster(self, of_subjects: Array, of_effects: Array) -> Array:
        """Add up one term for each subject and one for each effect of a factor such as
        site, within each independent cluster of subjects linked by shared levels.
        """
        total = np.bincount(self.cluster, of_subjects)
        return total + np.bincount(self.pattern.clusters, of_effects)

    def _keys(self, matrix: Any) -> Array:
        """Return an integer for each stored entry of a sparse design matrix, which
        identifies its row's subject and its column (an effect, such as a site's).
        """
        subjects = np.repeat(self.subject, np.diff(matrix.indptr))
        return subjects * self.size + matrix.indices

    def pairs_of(self, matrix: Any) -> Array:
        """Return, for each stored entry of a sparse design matrix, the index of its
        (subject, effect) pair, so that entries can be summed within subjects.

        The columns of ``matrix`` are the effects of factors such as sites.
        """
        return np.searchsorted(self._pairs, self._keys(matrix))

    def times(self, layers: Array, effects: Array) -> Array:
        """Multiply sparse subject-by-effect matrices by a vector of the effects of
        factors such as sites, giving one value for each matrix and subject, (layers,
        N).

        Each row of ``layers`` is one matrix, stored as a value for each (subject,
        effect) pair that occurs in the data.
        """
        firsts = np.cumsum(self._counts) - self._counts
        return np.add.reduceat(layers * effects[self.column], firsts, axis=1)

    def stacked(self, layers: Array) -> Any:
        """Stack subject-by-effect matrices into one SciPy sparse matrix, (layers·N,
        effects), whose columns are the effects of factors such as sites.

        Each row of ``layers`` is one matrix, stored as a value for each (subject,
        effect) pair that occurs in the data.
        """
        ends = np.append(0, np.tile(self._counts, len(layers)).cumsum())
        arrays = layers.ravel(), np.tile(self.column, len(layers)), ends
        return sparse.csr_array(arrays, (len(ends) - 1, self.size))

    @cached_property
    def links(self) -> tuple[Indices, Indices, Indices] | None:
        """Indices for summing cross-products of the effects of factors such as sites
        within subjects, or None if there are too many to list.

        For every two (subject, effect) pairs with the same subject, they give the first
        pair, the second, and their two effects' place in the flat block-diagonal
        matrix.
        """
        counts = self._counts
        if counts @ counts > _LISTED + _LISTED_EACH * len(counts):
            return None
        first, second = runs(
            (np.cumsum(counts) - counts)[self.owner], counts[self.owner]
        )
        return first, second, self.pattern.places(*self.column[[first, second]])

    def products(self, left: Array, right: Array) -> Array:
        """Return the cross-product ``Σ left'·right`` of sparse subject-by-effect
        matrices, as a flattened block-diagonal matrix over the effects of factors such
        as sites.

        Each row of an argument is one matrix, stored as a value for each (subject,
        effect) pair. The sum runs over those rows, and must be symmetric.
        """
        if self.links is None:
            return self.pattern.product(self.stacked(left), self.stacked(right))
        first, second, places = self.links
        terms = (left[:, first] * right[:, second]).sum(axis=0)
        return np.bincount(places, terms, self.pattern.size)
