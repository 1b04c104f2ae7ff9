"""A block of parameters that shapes the covariance, and its three ways of acting.

With σ divided out, a subject's responses have the dispersion

    V = Z·M·Γ·M·Z' + S·R·S + K.

An :class:`EffectScale` sets the diagonal ``M``, an :class:`ErrorScale` the diagonal
``S``, and an :class:`AddedCovariance` adds to ``K``. A subclass of one of these works
with every likelihood, sampler and forecast, none of which knows of it.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from smskew.correlation import DENSE_LIMIT
from smskew.data.chunk import Chunk
from smskew.data.design import Names, Rows
from smskew.data.panel import Panel
from smskew.families import DirichletProcess, Family
from smskew.numerics.arrays import Array
from smskew.numerics.parameter import Nesting, Parameter
from smskew.numerics.stencil import STEP
from smskew.parameters.blocks import Block
from smskew.parameters.values import Estimates


class CovarianceBlock(Block):
    """Parameters of the covariance, searched in unconstrained coordinates ``x``.

    The coordinates and the user's values lie on the last axis of their arrays.
    """

    #: A formula, such as "~ arm", for the block's covariates; None if it reads none.
    formula: str | None = None
    #: The names of that formula's columns but the intercept, which ``bind`` sets.
    column_names: tuple[str, ...] = ()
    #: The power of σ² that takes each of ``values`` to the response's units.
    scale_power: ClassVar[float | tuple[float, ...]] = 0
    #: Where the model without this block lies among the models with it.
    absence: ClassVar[Nesting] = Nesting.UNIDENTIFIED
    #: In words, the prior that ``from_cube`` makes of a uniform one.
    default_prior: ClassVar[str] = "standard normal in its search coordinates"

    def bind(self, rows: Rows, names: Names) -> Self:
        """Return a copy of the block that is adapted to the fitted rows."""
        if self.formula and self.name not in dict(names.covariates):
            raise ValueError(f"The {self.name} has a formula, so use from_formula.")
        bound = copy.copy(self)
        vars(bound).pop("size", None)
        vars(bound)["column_names"] = dict(names.covariates).get(self.name, ())
        bound._adapt(rows)
        return bound

    def _adapt(self, rows: Rows) -> None:
        """Store whatever the block's coordinates need to know of the fitted rows."""

    def check_model(
        self, rows: Rows, names: Names, families: tuple[Family, Family], center: bool
    ) -> None:
        """Refuse rows, or families of effects and errors, that the block rules out."""

    def covariates(self, rows: Rows) -> Array:
        """Return the numbers that the block needs of fitted or new rows, (rows, c)."""
        return dict(rows.covariates).get(self.name, np.zeros((len(rows.codes), 0)))

    @property
    def uses_time(self) -> bool:
        """Whether the block needs the times of new rows.

        Any subclass that overrides ``covariates`` is assumed to need them.
        """
        return type(self).covariates is not CovarianceBlock.covariates

    def designs(self, chunk: Chunk) -> list[Array]:
        """Return arrays, (n, N), that agree for subjects whom the block treats alike.

        The likelihood compares them to find subjects of equal covariance.
        """
        return list(chunk.covariates[self.name])

    def values(self, x: Array) -> Array:
        """Return the parameters' values at coordinates ``x``, with σ divided out."""
        return x

    def coordinates(self, values: Array) -> Array:
        """Return the coordinates of some ``values``; NaN where they are not valid."""
        return values

    def units(self, scale: Array, typical: Array) -> Array:
        """Return the multipliers that take ``values`` to the user's units.

        ``scale`` is σ², (..., 1). ``typical`` is the σ² of a subject whose weight is of
        typical size.
        """
        return scale ** np.array(self.scale_power)

    def starts(self) -> Array:
        """Return coordinates from which to search, (starts, size)."""
        return np.zeros((1, self.size))

    def from_cube(self, unit: Array) -> Array:
        """Map the unit cube, on which the default prior is uniform, to coordinates."""
        return special.ndtri(unit)

    def to_cube(self, x: Array) -> Array:
        """Map coordinates to the unit cube, as the inverse of ``from_cube``."""
        return special.ndtr(x)

    def prior_words(self, spread: float) -> dict[str, str]:
        """Describe the default prior for a summary, given the response's spread."""
        return {parameter.name: self.default_prior for parameter in self.parameters}

    def is_singular(self, panel: Panel, x: Array) -> Array:
        """Mark the coordinates at which some rows have next to no error, (...,)."""
        return np.zeros(x.shape[:-1], dtype=bool)

    def nesting(self, smaller: Self, rows: Rows, its_rows: Rows) -> Nesting | None:
        """Say how a smaller model's block is a special case of this; None if it is not.

        ``rows`` are those of this block's model, and ``its_rows`` the smaller one's.
        """
        same = np.array_equal(self.covariates(rows), smaller.covariates(its_rows))
        return Nesting.REGULAR if same and type(smaller) is type(self) else None

    def describe(self, names: Names) -> str:
        """Return the line that a summary's heading gives to the block."""
        return (
            f"With {self.name} {self.formula}."
            if self.formula
            else f"With {self.name}."
        )

    def section(self, table: pd.DataFrame, values: Array) -> tuple[str, pd.DataFrame]:
        """Return the heading and table of the block's part of a summary.

        ``table`` has the summary's usual columns for the parameters, at ``values``.
        """
        return self.name[:1].upper() + self.name[1:], table

    def pack(self, estimates: Estimates) -> Array:
        return estimates.covariance[self.name]

    def unpack(self, values: Array) -> dict[str, Array]:
        return {self.name: values}

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
        with np.errstate(all="ignore"):
            x = self.coordinates(self.pack(estimates))
        if np.isnan(x).any():
            pairs = zip(labels, self.pack(estimates).tolist(), strict=True)
            raise ValueError(self._invalid({p.name: value for p, value in pairs}))

    def _invalid(self, given: dict[str, float]) -> str:
        """Return the error message for values that are outside the block's range."""
        return f"{given} is outside the range of the {self.name}."

    def typical_changes(self, estimates: Estimates, scale: Array) -> Array:
        units = self.units(scale[..., None], scale[..., None])
        x = self.coordinates(self.pack(estimates) / units)[..., None, :]
        changes = self.values(x + STEP * np.eye(self.size)) - self.values(x)
        return units * np.abs(changes).max(axis=-2, initial=0) / STEP


class ErrorScale(CovarianceBlock):
    """A block that multiplies each row's error by a scale that it estimates."""

    @abstractmethod
    def log_scales(self, x: Array, covariates: Array) -> Array:
        """Return each row's log scale, (..., rows), from (rows, c) covariates."""

    def in_chunk(self, x: Array, covariates: Array) -> Array:
        """Return ``log_scales`` for packed covariates: (c, n, N) gives (..., n, N)."""
        n, count = covariates.shape[1:]
        logs = self.log_scales(x, covariates.reshape(len(covariates), n * count).T)
        return logs.reshape(*logs.shape[:-1], n, count)

    def check_model(
        self, rows: Rows, names: Names, families: tuple[Family, Family], center: bool
    ) -> None:
        if families[1].coordinatewise and not center:
            raise ValueError(
                'Uncentred "sahu-skew-normal" errors take no weights or variance, '
                "which would then change each row's mean. Use center=True."
            )

    def is_singular(self, panel: Panel, x: Array) -> Array:
        singular = super().is_singular(panel, x)
        for chunk in panel.chunks:
            covariates = chunk.covariates[self.name]
            logs = self.in_chunk(x, covariates) - self.in_chunk(0 * x, covariates)
            singular |= np.abs(logs).max(axis=(-2, -1)) > 4
        return singular


class EffectScale(CovarianceBlock):
    """A block that multiplies each subject's random effects, skewness and all."""

    @abstractmethod
    def log_scales(self, x: Array, covariates: Array) -> Array:
        """Return the log of each subject's scale for each effect, (..., subjects, q).

        The covariates are (subjects, c). A last axis of one scales all effects alike.
        """

    def in_chunk(self, x: Array, covariates: Array) -> Array:
        """Return the effects' scales from (c, n, N) covariates, (..., q or 1, N)."""
        return np.exp(self.log_scales(x, covariates[:, 0].T)).swapaxes(-1, -2)

    def check_model(
        self, rows: Rows, names: Names, families: tuple[Family, Family], center: bool
    ) -> None:
        if not names.random or isinstance(families[0], DirichletProcess):
            raise ValueError(
                f"The {self.name} needs random effects from one of the named families, "
                'such as re_family="skew-t".'
            )
        if families[0].skewed and not center:
            raise ValueError(
                f"Uncentred skewed effects take no {self.name}, which would then "
                "change each subject's mean. Use center=True."
            )

    def check_rows(self, rows: Rows, covariates: Array) -> None:
        """Refuse covariates, (rows, c), that vary within a subject."""
        first = np.unique(rows.codes, return_index=True)[1]
        if (varies := (covariates != covariates[first[rows.codes]]).any(axis=1)).any():
            raise ValueError(
                f"The covariates of the {self.name} must be constant within a subject, "
                f"but they vary within {rows.labels[rows.codes[varies.argmax()]]}."
            )


class AddedCovariance(CovarianceBlock):
    """A block that adds a process to a subject's errors, which shares their weight."""

    @abstractmethod
    def between(self, x: Array, first: Array, second: Array) -> Array:
        """Return the covariance over σ² of pairs of one subject's rows.

        ``first`` and ``second`` hold the two rows' covariates on their last axes. Their
        other axes broadcast against those of ``x``.
        """

    def in_chunk(self, x: Array, first: Array, second: Array) -> Array:
        """Return ``between`` for (c, a, N) and (c, b, N) covariates, (..., a, b, N)."""
        first, second = (np.moveaxis(side, 0, -1) for side in (first, second))
        return self.between(x[..., None, None, None, :], first[:, None], second[None])

    def _refusal(self) -> tuple[str, str]:
        """Return what error messages call the block, and their advice."""
        return self.name, "Leave it out."

    def check_model(
        self, rows: Rows, names: Names, families: tuple[Family, Family], center: bool
    ) -> None:
        errors = families[1]
        what, remedy = self._refusal()
        if errors.skewed or errors.is_by_row:
            kind = "Skewed" if errors.skewed else f'"{errors.name}"'
            raise ValueError(f"{kind} errors take no {what}. {remedy}")
        if rows.sizes.max() > DENSE_LIMIT:
            raise ValueError(
                f"A {what} needs a dense matrix for "
                f"{names.group}={rows.labels[rows.sizes.argmax()]}, which has "
                f"{rows.sizes.max():,} rows; the limit is {DENSE_LIMIT:,}. {remedy}"
            )
