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
import pandas as pd
from scipy import linalg, special

from smskew.data.chunk import Chunk
from smskew.data.design import FactorNames, FactorRows, Names, Rows
from smskew.data.scaling import Scaling, orthogonalising_root
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.parameter import Parameter
from smskew.parameters.blocks import Attempt, Reached
from smskew.parameters.covariance.block import AddedCovariance, CovarianceBlock
from smskew.parameters.effects import EffectsBlock
from smskew.parameters.values import Estimates
from smskew.storage.record import recorded


class _OneVariance(EffectsBlock):
    """The dispersion of a factor whose terms all share one variance."""

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("D", 0.0)]


@recorded("factor")
@dataclass(frozen=True)
class GroupingFactor(CovarianceBlock):
    """The block of one factor above or across the subject, bound to the fitted rows."""

    names: FactorNames
    #: The user's columns are the scaled ones times this, (k, k).
    root: Array
    #: The position among the factors of ``Rows``, which ``as_block`` sets.
    place: int = 0

    scale_power = 1
    uses_time = False

    @classmethod
    def of(cls, names: FactorNames, rows: FactorRows) -> GroupingFactor:
        """Return the covariance component for a grouping factor besides the subject.

        It stores the scaling that makes the factor's random-effect columns orthonormal.
        Terms that share one variance share one scale instead.
        """
        if names.is_tied:
            return cls(names, np.sqrt([[(rows.design**2).sum(axis=1).mean()]]))
        parts = np.split(rows.design, np.cumsum(names.blocks)[:-1], axis=1)
        return cls(names, linalg.block_diag(*map(orthogonalising_root, parts)))

    def as_block(self, place: int) -> GroupingFactor:
        """Return a copy of this grouping factor, of the class that suits its nesting.

        One nested within the subject becomes an ``InnerFactor``. ``place`` is its
        position among the data's grouping factors, ``Rows.factors``.
        """
        kind = InnerFactor if self.names.is_inner else GroupingFactor
        return kind(self.names, self.root, place)

    @cached_property
    def name(self) -> str:  # type: ignore[override]
        """The label of this grouping factor's covariance, such as D(site)."""
        return f"D({self.names.name})"

    @cached_property
    def block(self) -> EffectsBlock:
        """This factor's covariance matrix G, as a group of random-effect parameters.

        It lets the code for a subject's dispersion D, without skewness, serve for G
        too.
        """
        none = np.zeros((0, 0))
        inverse = np.linalg.inv(self.root)
        scaling = Scaling(none, none, inverse, self.root, np.zeros(0), 1.0, none)
        if self.names.is_tied:
            return _OneVariance(scaling, self.names.blocks, (), (self.names.name,))
        return EffectsBlock(scaling, self.names.blocks, (), self.names.terms)

    @property
    def width(self) -> int:
        """The number of random effects of each level of the factor."""
        return len(self.names.terms)

    @property
    def parameters(self) -> list[Parameter]:
        return [replace(p, name=self.name + p.name[1:]) for p in self.block.parameters]

    def _widened(self, matrix: Array) -> Array:
        """Repeat a variance that all terms share along a (width, width) diagonal.

        A matrix that has a row for each term already is returned as it is.
        """
        return matrix * np.eye(self.width) if self.names.is_tied else matrix

    @property
    def to_user(self) -> Array:
        """The matrix that takes this factor's random effects from its orthonormal
        design columns to the user's columns.
        """
        return self._widened(self.block.scaling.random)

    def covariates(self, rows: Rows) -> Array:
        """Return each row's level of this factor, then its scaled design columns."""
        levels = rows.factors[self.place]
        return np.c_[levels.codes, levels.design @ self.to_user]

    def levels(self, chunk: Chunk) -> Indices:
        """Return each row's level of this factor, for a batch of subjects, (n, N)."""
        return chunk.covariates[self.name][0].astype(np.intp)

    def design(self, chunk: Chunk) -> Array:
        """Return this factor's scaled random-effects design for a batch of N subjects.

        It is (n, width, N), with zeros below each subject's last row.
        """
        return (chunk.covariates[self.name][1:] * chunk.observed).swapaxes(0, 1)

    def lower(self, x: Array) -> Array:
        """Return the Cholesky factor Λ of this grouping factor's scaled covariance
        G/σ².

        ``x`` holds Λ's free entries. The result is (..., width, width).
        """
        lower = np.zeros((*x.shape[:-1], *self.root.shape))
        rows, columns = self.block.entries
        lower[..., rows, columns] = x
        return self._widened(lower)

    def matrix(self, values: Array) -> Array:
        """Return this grouping factor's covariance matrix G from its free entries."""
        return self.block.unpack(values)["dispersion"]

    def covariance(self, estimates: Estimates, inflation: Array) -> Array:
        """Return the covariance of this factor's random effects, in the user's units.

        ``inflation`` is the mean of 1/u, for the errors' latent mixing weight u. It is
        not used here, since only a factor inside the subject shares the errors' heavy
        tail.
        """
        return self.matrix(self.pack(estimates))

    def values(self, x: Array) -> Array:
        """Return the free entries of this grouping factor's covariance matrix, over σ².

        ``x``, the optimiser's parameters, holds the entries of its scaled Cholesky
        factor.
        """
        units = self.block.scaling.random
        matrix = units @ self.block.coordinates.decode(x)[0] @ units.T
        return matrix[..., *self.block.entries]

    def coordinates(self, values: Array) -> Array:
        """Return the optimiser's scaled Cholesky entries for this factor's covariance.

        ``values`` are the free entries of that matrix, over σ². The result is NaN if it
        is not positive semi-definite.
        """
        matrix = self.root @ self.matrix(values) @ self.root.T
        eigenvalues = np.linalg.eigvalsh(matrix)
        valid = eigenvalues[..., :1] >= -1e-6 * np.abs(eigenvalues[..., -1:])
        return np.where(valid, self.block.coordinates.encode(matrix, values), np.nan)

    def units(self, scale: Array, typical: Array) -> Array:
        """Return the multiplier that takes this factor's covariance to the user's
        units.

        It is ``typical``, the error variance of a typical subject, rather than σ².
        """
        return typical

    def starts(self) -> Array:
        return 0.5 * self.block.on_diagonal[None]

    def off_zero(self, x: Array, least: float) -> Array:
        """Return Cholesky entries ``x`` with the diagonal at least ``least`` from zero.

        This is for starting values, since the optimiser would never leave a zero
        variance.
        """
        moved = np.copysign(np.maximum(np.abs(x), least), x)
        return np.where(self.block.on_diagonal, moved, x)

    def from_cube(self, unit: Array) -> Array:
        """Map numbers in (0, 1) to the entries of this factor's Cholesky root.

        Uniform numbers give Cauchy entries, and half-Cauchy ones on the diagonal.
        """
        return special.stdtrit(
            1, np.where(self.block.on_diagonal, (1 + unit) / 2, unit)
        )

    def to_cube(self, x: Array) -> Array:
        unit = special.stdtr(1, x)
        return np.where(self.block.on_diagonal, np.abs(2 * unit - 1), unit)

    def prior_words(self, spread: float) -> dict[str, str]:
        return {f"{self.name}, its root's entries": f"t(3), scale {spread:.4g} *"}

    def step_sizes(self, x: Array) -> Array:
        return self.block.step_sizes(x)

    def typical_changes(self, estimates: Estimates, scale: Array) -> Array:
        matrix = self.matrix(self.pack(estimates))
        return self.block.typical_changes(replace(estimates, dispersion=matrix), scale)

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        """Move this factor's estimated covariance to a singular one, if it is close.

        ``x`` holds its Cholesky entries. ``attempt`` makes the move if the log-
        likelihood does not fall, and a record of the boundary, with a note, is then
        yielded.
        """
        for reached in self.block.settle(x, attempt):
            note = f"For {self.names.name}: {reached.note[0].lower()}{reached.note[1:]}"
            yield Reached(self.names.name, note, reached.pinned)

    def describe(self, names: Names) -> str:
        nested = self.names.holds_subjects
        place = (
            "each holding whole subjects" if nested else f"crossed with {names.group}"
        )
        return self._in_words(place, "normal")

    def _in_words(self, place: str, law: str) -> str:
        """Return the summary's line that describes this grouping factor.

        ``place`` says how it lies, such as "crossed with id", and ``law`` names its
        effects' distribution.
        """
        name = self.names.name
        count = self.names.n_levels
        return f"Random effects by {name} ({count} levels, {place}): {law}."

    def section(self, table: pd.DataFrame, values: Array) -> tuple[str, pd.DataFrame]:
        """Return an empty heading and table for the summary's covariance sections.

        This factor's estimates are shown beside the subject's random effects instead.
        """
        return "", table[:0]

    def _invalid(self, given: dict[str, float]) -> str:
        return "Each factor's covariance must be positive semi-definite."


class InnerFactor(GroupingFactor, AddedCovariance):
    """The block of a factor inside the subject, whose effects join the errors."""

    def between(self, x: Array, first: Array, second: Array) -> Array:
        """Return the covariance, over σ², that this factor adds between two rows.

        It is ``z₁'Gz₂`` for rows of one level, and otherwise zero. ``first`` and
        ``second`` hold each row's level and then its design z. ``x`` holds G's Cholesky
        entries.
        """
        lower = self.lower(x)
        left, right = (
            np.einsum("...a,...ab->...b", side[..., 1:], lower)
            for side in (first, second)
        )
        same_level = first[..., 0] == second[..., 0]
        return same_level * np.einsum("...b,...b->...", left, right)

    def covariance(self, estimates: Estimates, inflation: Array) -> Array:
        """Return the covariance of this factor's random effects, in the user's units.

        They share the errors' heavy tail, so their dispersion is multiplied by
        ``inflation``, the mean of 1/u for the errors' latent mixing weight u.
        """
        matrix = super().covariance(estimates, inflation)
        return matrix * np.where(matrix == 0, 1.0, inflation[..., None, None])

    def units(self, scale: Array, typical: Array) -> Array:
        """Return σ², ``scale``, which takes this factor's covariance to user units."""
        return scale

    def prior_words(self, spread: float) -> dict[str, str]:
        return dict.fromkeys(super().prior_words(spread), "Cauchy, scale sigma *")

    def describe(self, names: Names) -> str:
        return self._in_words(
            f"within {names.group}", "symmetric, with the errors' tail"
        )

    def _refusal(self) -> tuple[str, str, str]:
        remedy = (
            "Write the factors as (1 | id/part), which makes the innermost the subject."
        )
        return "factor inside the subject", remedy, remedy
