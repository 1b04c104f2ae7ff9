"""The covariance ``G`` of the effects of each grouping factor but the subject.

Their coordinates are the entries of ``Λ``, with ``ΛΛ' = G/σ²`` for columns that
are orthonormal. A factor inside the subject adds to the errors' dispersion, and shares
their weight. The others have normal effects, and their σ is a typical subject's.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from smskew.data.design import FactorNames, FactorRows, Rows
from smskew.data.scaling import Scaling, orthogonalising_root
from smskew.numerics.arrays import Array
from smskew.numerics.parameter import Parameter
from smskew.parameters.blocks import Attempt, Reached, places
from smskew.parameters.effects import EffectsBlock
from smskew.storage.record import recorded


@recorded("factor")
@dataclass(frozen=True)
class Factor:
    """One grouping factor, bound to the fitted rows."""

    names: FactorNames
    #: The user's columns are the scaled ones times this, (k, k).
    root: Array

    @classmethod
    def of(cls, names: FactorNames, rows: FactorRows) -> Factor:
        if names.is_tied:
            return cls(names, np.sqrt([[(rows.design**2).sum(axis=1).mean()]]))
        parts = np.split(rows.design, np.cumsum(names.blocks)[:-1], axis=1)
        return cls(names, linalg.block_diag(*map(orthogonalising_root, parts)))

    @cached_property
    def block(self) -> EffectsBlock:
        """Its ``G`` has the form of a symmetric ``D``."""
        none, inverse = np.zeros((0, 0)), np.linalg.inv(self.root)
        scaling = Scaling(none, none, inverse, self.root, np.zeros(0), 1.0, none)
        terms = (self.names.name,) if self.names.is_tied else self.names.terms
        return EffectsBlock(scaling, self.names.blocks, (), terms)

    @property
    def width(self) -> int:
        """The effects of a level."""
        return len(self.names.terms)

    @property
    def parameters(self) -> list[Parameter]:
        prefix = f"D({self.names.name})"
        if self.names.is_tied:
            return [Parameter(prefix, 0.0)]
        return [replace(p, name=prefix + p.name[1:]) for p in self.block.parameters]

    def _widened(self, matrix: Array) -> Array:
        return matrix * np.eye(self.width) if self.names.is_tied else matrix

    @property
    def to_user(self) -> Array:
        """Takes scaled effects to those of the user's columns."""
        return self._widened(self.block.scaling.random)

    def lower(self, x: Array) -> Array:
        """``Λ``, (..., width, width)."""
        lower = np.zeros((*x.shape[:-1], *self.root.shape))
        rows, columns = self.block.entries
        lower[..., rows, columns] = x
        return self._widened(lower)

    def matrix(self, values: Array) -> Array:
        """The symmetric matrix with these free entries."""
        return self.block.unpack(values)["dispersion"]

    def values(self, x: Array) -> Array:
        units = self.block.scaling.random
        matrix = units @ self.block.coordinates.decode(x)[0] @ units.T
        return matrix[..., *self.block.entries]

    def coordinates(self, values: Array) -> Array:
        matrix = self.root @ self.matrix(values) @ self.root.T
        eigenvalues = np.linalg.eigvalsh(matrix)
        valid = eigenvalues[..., :1] >= -1e-6 * np.abs(eigenvalues[..., -1:])
        return np.where(valid, self.block.coordinates.encode(matrix, values), np.nan)

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        for reached in self.block.settle(x, attempt):
            note = f"For {self.names.name}: {reached.note[0].lower()}{reached.note[1:]}"
            yield Reached(self.names.name, note, reached.pinned)


@dataclass(frozen=True)
class Factors:
    """All of them, those inside the subject first."""

    each: tuple[Factor, ...] = ()

    def __len__(self) -> int:
        return len(self.each)

    @cached_property
    def at(self) -> list[slice]:
        """Each factor's coordinates."""
        return places(factor.block.size for factor in self.each)

    @cached_property
    def packed_at(self) -> list[slice]:
        """Each factor's ``columns``: its level, then its design."""
        return places(1 + factor.width for factor in self.each)

    @cached_property
    def inner(self) -> Factors:
        return Factors(tuple(factor for factor in self.each if factor.names.is_inner))

    @property
    def outer(self) -> range:
        """The positions of the others."""
        return range(len(self.inner), len(self))

    @property
    def size(self) -> int:
        return self.at[-1].stop if self.each else 0

    @property
    def n_inner(self) -> int:
        """The coordinates of the factors inside the subject."""
        return self.inner.size

    @property
    def parameters(self) -> list[Parameter]:
        return [parameter for factor in self.each for parameter in factor.parameters]

    @property
    def on_diagonal(self) -> Array:
        marks = [np.equal(*factor.block.entries) for factor in self.each]
        return np.concatenate([np.zeros(0, dtype=bool), *marks])

    def _joined(self, name: str, x: Array) -> Array:
        pairs = zip(self.each, self.at, strict=True)
        parts = [getattr(factor, name)(x[..., at]) for factor, at in pairs]
        return np.concatenate([x[..., :0], *parts], axis=-1)

    def values(self, x: Array) -> Array:
        """The free entries of each ``G/σ²``, in the user's columns."""
        return self._joined("values", x)

    def coordinates(self, values: Array) -> Array:
        return self._joined("coordinates", values)

    def from_cube(self, unit: Array) -> Array:
        """Uniform on the cube, Λ has Cauchy entries and a positive diagonal."""
        return special.stdtrit(1, np.where(self.on_diagonal, (1 + unit) / 2, unit))

    def to_cube(self, x: Array) -> Array:
        unit = special.stdtr(1, x)
        return np.where(self.on_diagonal, np.abs(2 * unit - 1), unit)

    def typical_changes(self, values: Array, scale: Array) -> Array:
        parts = [values[..., :0]]
        for factor, at in zip(self.each, self.at, strict=True):
            floor = (
                1e-3 * scale[..., None] * (factor.block.scaling.random**2).sum(axis=1)
            )
            variances = np.diagonal(factor.matrix(values[..., at]), 0, -2, -1) + floor
            rows, columns = factor.block.entries
            parts.append(np.sqrt(variances[..., rows] * variances[..., columns]))
        return np.concatenate(parts, axis=-1)

    def columns(self, rows: Rows) -> Array:
        """Each factor's levels and scaled design, (columns, n)."""
        pairs = zip(self.each, rows.factors, strict=False)
        parts = [np.c_[own.codes, own.design @ f.to_user] for f, own in pairs]
        return np.hstack([np.zeros((len(rows.codes), 0)), *parts]).T

    def inner_covariance(self, x: Array, first: Array, second: Array) -> Array:
        """Between rows of the same subjects, from their ``columns``.

        (a, columns, N) and (b, columns, N) give (..., a, b, N).
        """
        total = np.zeros(())
        for factor, at, own in zip(
            self.inner.each, self.at, self.packed_at, strict=False
        ):
            turn = factor.lower(x[..., at]).swapaxes(-1, -2)[..., None, :, :]
            left, right = (turn @ side[:, own][:, 1:] for side in (first, second))
            same = first[:, None, own.start] == second[:, own.start]
            total = total + same * np.einsum("...akn,...bkn->...abn", left, right)
        return total
