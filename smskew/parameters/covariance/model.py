"""The covariance blocks' parameters, joined into one vector ``x``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.design import Rows
from smskew.data.panel import Panel
from smskew.data.times import Visits
from smskew.numerics.arrays import Array
from smskew.parameters.covariance.block import CovarianceBlock
from smskew.parameters.covariance.factors import GroupingFactor
from smskew.parameters.covariance.rows import BlockList
from smskew.parameters.covariance.visits import VisitCovariance


@dataclass(frozen=True, eq=False)
class CovarianceModel(BlockList):
    """All the covariance blocks of a model, bound to its fitted rows."""

    #: The visits, if the leading parameters are best differentiated through them.
    visits: Visits | None = None

    @cached_property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @cached_property
    def estimated(self) -> list[tuple[CovarianceBlock, slice]]:
        """The blocks that have parameters, each with its place in ``x``."""
        return [(block, self.at[block.name]) for block in self.blocks if block.size]

    @cached_property
    def factors(self) -> list[GroupingFactor]:
        """The grouping factors other than the subject, the inner ones first."""
        return [factor for factor, _ in self.of_kind(GroupingFactor)]

    @property
    def uses_time(self) -> bool:
        """Whether a new row's covariances depend on its time."""
        return any(block.uses_time for block in self.blocks)

    @property
    def has_units(self) -> bool:
        """Whether any block's values are in the response's units, and so involve σ."""
        return any(np.any(block.scale_power) for block in self.blocks)

    @cached_property
    def by_visit(self) -> VisitCovariance | None:
        """The errors' covariance as one matrix over ``visits``, if there are those."""
        if self.visits is None:
            return None
        scales = self.variances.by_visit
        scales = scales.reshape(len(self.visits), scales.shape[1])
        return VisitCovariance(self.visits, self.serial, scales)

    @cached_property
    def n_by_visit(self) -> int:
        """The number of leading coordinates that act through ``by_visit``."""
        return self.by_visit.size if self.by_visit else 0

    def visit_design(self, chunk: Chunk, x: Array) -> Array:
        """Return ``E``, which picks each row's visit, (..., n, visits, N)."""
        assert self.by_visit is not None
        others = np.where(np.arange(self.size) < self.n_by_visit, 0.0, x)
        scales = self.error_scales(others, chunk.covariates)
        return scales[..., None, :] * self.by_visit.marks(chunk)

    def part(self, block: CovarianceBlock, x: Array) -> Array:
        """Return one block's part of the coordinates ``x``."""
        return x[..., self.at[block.name]]

    def of_outer(self, x: Array) -> Array:
        """Return the outer factors' part of the coordinates ``x``."""
        return x[..., self.n_within :]

    def _each(self, x: Array, method: Callable[[CovarianceBlock], Callable]) -> Array:
        """Apply a method of each block to its part of ``x``, and join the results."""
        result = np.empty_like(x)
        for block, at in self.estimated:
            result[..., at] = method(block)(x[..., at])
        return result

    def values(self, x: Array) -> Array:
        """Return the parameters' values at coordinates ``x``, with σ divided out."""
        return self._each(x, lambda block: block.values)

    def coordinates(self, values: Array) -> Array:
        """Return the coordinates of parameters' values from which σ is divided out."""
        return self._each(values, lambda block: block.coordinates)

    def from_cube(self, unit: Array) -> Array:
        """Map the unit cube, on which the default prior is uniform, to coordinates."""
        return self._each(unit, lambda block: block.from_cube)

    def to_cube(self, x: Array) -> Array:
        """Map coordinates to the unit cube, as the inverse of ``from_cube``."""
        return self._each(x, lambda block: block.to_cube)

    def step_sizes(self, x: Array) -> Array:
        """Return how much each coordinate must change to matter."""
        return self._each(x, lambda block: block.step_sizes)

    def starts(self, panel: Panel | None = None) -> Array:
        """Return every combination of the blocks' starts, (starts, size).

        Given the rows, the leading coordinates match the residuals by visit.
        """
        parts = [block.starts() for block in self.blocks]
        if panel is not None and self.by_visit:
            x = np.concatenate([part[0] for part in parts])
            scales = (self.error_scales(x, c.covariates) for c in panel.chunks)
            pairs = zip(panel.chunks, scales, strict=True)
            leading = self.by_visit.starts(panel, [c.response / s for c, s in pairs])
            parts[:2] = leading, parts[1][:, self.n_by_visit - self.serial.size :]
        return np.array([np.concatenate(each) for each in product(*parts)])

    def is_singular(self, panel: Panel, x: Array) -> Array:
        """Mark the coordinates at which some rows have next to no error, (...,)."""
        found = np.zeros(x.shape[:-1], dtype=bool)
        for block, at in self.estimated:
            found |= block.is_singular(panel, x[..., at])
        return found

    def simpler(self) -> list[tuple[CovarianceModel, int]]:
        """Return the models of :meth:`Correlation.simpler`, each with its place."""
        return [(replace(self, serial=s), place) for s, place in self.serial.simpler()]

    def by_row(self, rows: Rows) -> dict[str, Array]:
        """Return the blocks' covariates with each row as a subject, (c, 1, rows)."""
        return {name: each[:, None] for name, each in self.covariates(rows).items()}
