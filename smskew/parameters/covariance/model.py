"""The covariance blocks, joined in one vector ``x``, and how they act on rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import TypeVar

import numpy as np

from smskew.data.chunk import Chunk, RowCovariance
from smskew.data.design import Rows
from smskew.data.panel import Panel
from smskew.data.scaling import Scaling
from smskew.data.times import Times, Visits
from smskew.numerics.arrays import Array, cholesky
from smskew.numerics.factors import DenseFactor, Factor, ScaledFactor
from smskew.parameters.blocks import placed
from smskew.parameters.covariance.block import (
    AddedCovariance,
    CovarianceBlock,
    EffectScale,
    ErrorScale,
)
from smskew.parameters.covariance.factors import GroupingFactor
from smskew.parameters.covariance.serial import Uncorrelated
from smskew.parameters.covariance.variances import EqualVariances
from smskew.parameters.covariance.visits import VisitCovariance

Kind = TypeVar("Kind")


@dataclass(frozen=True, eq=False)
class CovarianceModel(RowCovariance):
    """All the covariance blocks of a model, bound to its fitted rows."""

    scaling: Scaling
    serial: Uncorrelated = Uncorrelated()  # noqa: RUF009
    variances: EqualVariances = EqualVariances()  # noqa: RUF009
    #: Any further blocks that act within a subject, the inner factors among them.
    others: tuple[CovarianceBlock, ...] = ()
    #: The grouping factors above or across the subject, which tie subjects together.
    outer: tuple[GroupingFactor, ...] = ()
    #: The visits, if the leading parameters are best differentiated through them.
    visits: Visits | None = None
    #: The errors' covariance as one matrix over ``visits``, or None without them.
    by_visit: VisitCovariance | None = field(default=None, init=False)
    #: The number of leading coordinates that act through ``by_visit``.
    n_by_visit = 0

    def __post_init__(self) -> None:
        vars(self)["n_within"] = self.size - sum(block.size for block in self.outer)
        vars(self)["is_dense"] = bool(self.additions)
        vars(self)["is_correlated"] = bool(self.serial.structure or self.additions)
        if self.visits is not None:
            scales = self.variances.by_visit
            scales = scales.reshape(len(self.visits), scales.shape[1])
            by_visit = VisitCovariance(self.visits, self.serial, scales)
            vars(self).update(by_visit=by_visit, n_by_visit=by_visit.size)

    @cached_property
    def blocks(self) -> tuple[CovarianceBlock, ...]:
        """All the covariance blocks, in the order of the coordinates ``x``."""
        return self.serial, self.variances, *self.others, *self.outer

    @cached_property
    def at(self) -> dict[str, slice]:
        """The slice of the coordinates ``x`` that each block takes, by its name."""
        return placed(self.blocks)

    def of_kind(self, kind: type[Kind]) -> list[tuple[Kind, slice]]:
        """Return the blocks of one class, each with its place in ``x``."""
        return [(b, self.at[b.name]) for b in self.blocks if isinstance(b, kind)]

    @cached_property
    def error_scalers(self) -> list[tuple[ErrorScale, slice]]:
        """The blocks that scale the rows' errors, each with its place in ``x``."""
        return self.of_kind(ErrorScale)  # type: ignore[type-abstract]

    @cached_property
    def effect_scalers(self) -> list[tuple[EffectScale, slice]]:
        """The blocks that scale the random effects, each with its place in ``x``."""
        return self.of_kind(EffectScale)  # type: ignore[type-abstract]

    @cached_property
    def additions(self) -> list[tuple[AddedCovariance, slice]]:
        """The blocks that add a process to the errors, each with its place in ``x``."""
        return self.of_kind(AddedCovariance)  # type: ignore[type-abstract]

    @cached_property
    def size(self) -> int:
        """The number of free parameters in all the covariance blocks."""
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

    def visit_design(self, chunk: Chunk, x: Array) -> Array:
        """Return the matrices ``E`` that pick and scale each row's visit.

        The errors' dispersion is ``EΣE'``, where Σ covers all the visits. The result is
        (..., n, visits, N).
        """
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
        return np.array(
            [np.concatenate(combination) for combination in product(*parts)]
        )

    def is_singular(self, panel: Panel, x: Array) -> Array:
        """Mark the coordinates at which some rows have next to no error, (...,)."""
        singular = np.zeros(x.shape[:-1], dtype=bool)
        for block, at in self.estimated:
            singular |= block.is_singular(panel, x[..., at])
        return singular

    def simpler(self) -> list[tuple[CovarianceModel, int]]:
        """Return the models whose serial correlation is one step simpler.

        Each comes with the coordinate that it lacks, which is ½ in the unit cube.
        """
        return [(replace(self, serial=s), place) for s, place in self.serial.simpler()]

    def by_row(self, rows: Rows) -> dict[str, Array]:
        """Return the blocks' covariates with each row as a subject, (c, 1, rows)."""
        return {name: values[:, None] for name, values in self.covariates(rows).items()}

    def covariates(self, rows: Rows) -> dict[str, Array]:
        by_block = {block.name: block.covariates(rows).T for block in self.blocks}
        for block, _ in self.effect_scalers:
            block.check_rows(rows, by_block[block.name].T)
        return by_block

    def dense_subjects(self, times: Times) -> Array:
        return self.serial.dense_subjects(times)

    def designs(self, chunk: Chunk) -> list[Array]:
        within = self.serial, self.variances, *self.others
        return [array for block in within for array in block.designs(chunk)]

    def error_scales(self, x: Array, covariates: dict[str, Array]) -> Array:
        """Return the multiplier ``S`` of each row's error, (..., n, N).

        ``covariates`` holds each block's, (c, n, N), by the block's name.
        """
        logs = np.zeros((*x.shape[:-1], *covariates["correlation"].shape[1:]))
        for block, at in self.error_scalers:
            logs += block.in_chunk(x[..., at], covariates[block.name])
        return np.exp(logs)

    def subject_scales(self, x: Array, panel: Panel) -> Array:
        """Return the multipliers of every subject's effects, in the labels' order.

        The result is (..., subjects or 1, q or 1).
        """
        scales = np.ones((1, 1))
        for block, at in self.effect_scalers:
            covariates = (chunk.covariates[block.name] for chunk in panel.chunks)
            parts = [block.in_chunk(x[..., at], each) for each in covariates]
            scales = scales * panel.by_subject(parts).swapaxes(-1, -2)
        return scales

    def scaled(self, columns: Array, x: Array, covariates: dict[str, Array]) -> Array:
        """Return the columns with their leading ``Z`` times the effects' multipliers.

        ``columns`` is (n, k, N), and gains the batch axes of ``x`` if a block scales
        the effects.
        """
        for block, at in self.effect_scalers:
            scales = block.in_chunk(x[..., at], covariates[block.name])[..., None, :, :]
            # The scales act on the user's effects, but Z is orthogonalised here.
            q = len(self.scaling.random)
            user = self.scaling.random_root.T @ columns[..., :q, :]
            columns = columns + np.zeros((*x.shape[:-1], 1, 1, 1))
            columns[..., :q, :] = self.scaling.random.T @ (scales * user)
        return columns

    def columns(self, chunk: Chunk, x: Array) -> Array:
        return self.scaled(chunk.packed, x, chunk.covariates)

    def correlation(self, chunk: Chunk, x: Array) -> Factor:
        return self.serial.factor(chunk, x[..., : self.serial.size])

    def _without_additions(self, chunk: Chunk, x: Array) -> Factor:
        """Return the square root of the errors' scaled serial correlation, ``SRS``."""
        factor = self.correlation(chunk, x)
        for block, at in self.error_scalers:
            logs = block.in_chunk(x[..., at], chunk.covariates[block.name])
            factor = ScaledFactor(factor, logs * chunk.observed)
        return factor

    def factor(self, chunk: Chunk, x: Array) -> Factor:
        if not self.additions:
            return self._without_additions(chunk, x)
        matrices = np.ascontiguousarray(np.moveaxis(self.dispersions(chunk, x), -3, -1))
        return DenseFactor(cholesky(matrices), np.arange(len(chunk.subjects)))

    def dispersions(self, chunk: Chunk, x: Array) -> Array:
        total = chunk.squared(self._without_additions(chunk, x))
        for block, at in self.additions:
            covariates = chunk.covariates[block.name]
            added = block.in_chunk(x[..., at], covariates, covariates)
            added = added * (chunk.observed & chunk.observed[:, None])
            total = total + np.moveaxis(added, -1, -3)
        return total
