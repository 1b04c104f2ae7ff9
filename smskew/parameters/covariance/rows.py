"""The covariance of packed rows and of new ones, from the blocks that act on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from smskew.data.chunk import Chunk, RowCovariance
from smskew.data.design import Rows
from smskew.data.panel import Panel
from smskew.data.scaling import Scaling
from smskew.data.times import Times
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

Kind = TypeVar("Kind")


@dataclass(frozen=True, eq=False)
class BlockList(RowCovariance):
    """The covariance blocks, whose coordinates ``x`` are held end to end."""

    scaling: Scaling
    serial: Uncorrelated = Uncorrelated()  # noqa: RUF009
    variances: EqualVariances = EqualVariances()  # noqa: RUF009
    #: Any further blocks that act within a subject, the inner factors among them.
    others: tuple[CovarianceBlock, ...] = ()
    #: The grouping factors above or across the subject, which tie subjects together.
    outer: tuple[GroupingFactor, ...] = ()

    def __post_init__(self) -> None:
        within = self.serial, self.variances, *self.others
        vars(self)["n_within"] = sum(block.size for block in within)
        vars(self)["is_dense"] = bool(self.additions)
        vars(self)["is_correlated"] = bool(self.serial.structure or self.additions)

    @cached_property
    def blocks(self) -> tuple[CovarianceBlock, ...]:
        return self.serial, self.variances, *self.others, *self.outer

    @cached_property
    def at(self) -> dict[str, slice]:
        """Where each block lies in ``x``, by its name."""
        return placed(self.blocks)

    def of_kind(self, kind: type[Kind]) -> list[tuple[Kind, slice]]:
        """Return the blocks of one class, each with its place in ``x``."""
        return [(b, self.at[b.name]) for b in self.blocks if isinstance(b, kind)]

    @cached_property
    def error_scalers(self) -> list[tuple[ErrorScale, slice]]:
        return self.of_kind(ErrorScale)  # type: ignore[type-abstract]

    @cached_property
    def effect_scalers(self) -> list[tuple[EffectScale, slice]]:
        return self.of_kind(EffectScale)  # type: ignore[type-abstract]

    @cached_property
    def additions(self) -> list[tuple[AddedCovariance, slice]]:
        return self.of_kind(AddedCovariance)  # type: ignore[type-abstract]

    def covariates(self, rows: Rows) -> dict[str, Array]:
        found = {block.name: block.covariates(rows).T for block in self.blocks}
        for block, _ in self.effect_scalers:
            block.check_rows(rows, found[block.name].T)
        return found

    def dense_subjects(self, times: Times) -> Array:
        return self.serial.dense_subjects(times)

    def designs(self, chunk: Chunk) -> list[Array]:
        within = self.serial, self.variances, *self.others
        return [array for block in within for array in block.designs(chunk)]

    def error_scales(self, x: Array, covariates: dict[str, Array]) -> Array:
        """Return ``S`` for rows with (c, n, N) covariates, (..., n, N)."""
        logs = np.zeros((*x.shape[:-1], *covariates["correlation"].shape[1:]))
        for block, at in self.error_scalers:
            logs += block.in_chunk(x[..., at], covariates[block.name])
        return np.exp(logs)

    def effect_scales(self, x: Array, covariates: dict[str, Array]) -> Array:
        """Return ``M`` from (c, n, N) covariates, (..., N or 1, q or 1)."""
        logs = np.zeros((*x.shape[:-1], 1, 1))
        for block, at in self.effect_scalers:
            logs = logs + block.log_scales(x[..., at], covariates[block.name][:, 0].T)
        return np.exp(logs)

    def subject_scales(self, x: Array, panel: Panel) -> Array:
        """Return ``M`` in the order of the labels, (..., subjects or 1, q or 1)."""
        if not self.effect_scalers:
            return np.ones((1, 1))
        parts = [self.effect_scales(x, chunk.covariates) for chunk in panel.chunks]
        return panel.by_subject([m.swapaxes(-1, -2) for m in parts]).swapaxes(-1, -2)

    def scaled(self, columns: Array, x: Array, covariates: dict[str, Array]) -> Array:
        """Return (n, k, N) columns that begin with ``Z``, with ``ZM`` in its place."""
        if not self.effect_scalers:
            return columns
        # The scales act on the user's effects, and these columns are orthogonalised.
        scales = self.effect_scales(x, covariates).swapaxes(-1, -2)[..., None, :, :]
        q = len(self.scaling.random)
        user = self.scaling.random_root.T @ columns[:, :q]
        result = np.empty((*x.shape[:-1], *columns.shape))
        result[..., :q, :] = self.scaling.random.T @ (scales * user)
        result[..., q:, :] = columns[:, q:]
        return result

    def columns(self, chunk: Chunk, x: Array) -> Array:
        return self.scaled(chunk.packed, x, chunk.covariates)

    def correlation(self, chunk: Chunk, x: Array) -> Factor:
        return self.serial.factor(chunk, x[..., : self.serial.size])

    def _without_additions(self, chunk: Chunk, x: Array) -> Factor:
        """Return the square root of ``SRS``."""
        factor = self.correlation(chunk, x)
        for block, at in self.error_scalers:
            logs = block.in_chunk(x[..., at], chunk.covariates[block.name])
            factor = ScaledFactor(factor, logs * chunk.observed)
        return factor

    def factor(self, chunk: Chunk, x: Array) -> Factor:
        if not self.additions:
            return self._without_additions(chunk, x)
        whole = np.ascontiguousarray(np.moveaxis(self.dispersions(chunk, x), -3, -1))
        return DenseFactor(cholesky(whole), np.arange(len(chunk.subjects)))

    def dispersions(self, chunk: Chunk, x: Array) -> Array:
        whole = chunk.squared(self._without_additions(chunk, x))
        for block, at in self.additions:
            covariates = chunk.covariates[block.name]
            added = block.in_chunk(x[..., at], covariates, covariates)
            added = added * (chunk.observed & chunk.observed[:, None])
            whole = whole + np.moveaxis(added, -1, -3)
        return whole
