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
    #: Each parameter is reported as its entry of ``values`` times the error scale σ² to
    #: this power: 1 for a variance, and 0 for a parameter without units.
    scale_power: ClassVar[float | tuple[float, ...]] = 0
    #: Where the model without this block lies among the models with it.
    absence: ClassVar[Nesting] = Nesting.UNIDENTIFIED
    #: In words, the prior that ``from_cube`` makes of a uniform one.
    default_prior: ClassVar[str] = "standard normal in its search coordinates"

    def bind(self, rows: Rows, names: Names) -> Self:
        """Return a copy of this covariance component, set up for the fitted rows.

        The copy knows its formula's column names, and whatever else it needs of the
        data.
        """
        if self.formula and self.name not in dict(names.covariates):
            raise ValueError(f"The {self.name} has a formula, so use from_formula.")
        bound = copy.copy(self)
        vars(bound).pop("size", None)
        vars(bound)["column_names"] = dict(names.covariates).get(self.name, ())
        bound._adapt(rows)
        return bound

    def _adapt(self, rows: Rows) -> None:
        """Let a subclass store what it needs of the fitted rows; here, nothing."""

    def check_model(
        self, rows: Rows, names: Names, families: tuple[Family, Family], center: bool
    ) -> None:
        """Raise ValueError if this covariance component cannot be used in a model.

        ``families`` are the distributions of the random effects and of the errors, and
        ``center`` says whether skewed ones are shifted to mean zero.
        """

    def covariates(self, rows: Rows) -> Array:
        """Return this covariance component's covariates for fitted or new rows.

        They are (rows, c), and by default are the columns of its formula, if any.
        """
        return dict(rows.covariates).get(self.name, np.zeros((len(rows.codes), 0)))

    @property
    def uses_time(self) -> bool:
        """Whether this covariance component needs the times of rows to be forecast.

        Any subclass that overrides ``covariates`` is assumed to need them.
        """
        return type(self).covariates is not CovarianceBlock.covariates

    def designs(self, chunk: Chunk) -> list[Array]:
        """Return the data that this component of a subject's covariance depends on.

        Each array is (n, N), for the batch of subjects ``chunk``. The likelihood
        compares them to find subjects of equal covariance, who can share work.
        """
        return list(chunk.covariates[self.name])

    def values(self, x: Array) -> Array:
        """Convert the optimiser's unconstrained ``x`` to these covariance parameters.

        Any that have the response's units are relative to the errors' σ.
        """
        return x

    def coordinates(self, values: Array) -> Array:
        """Convert covariance parameters to the optimiser's unconstrained form.

        This undoes ``values``, and gives NaN for values that are not valid.
        """
        return values

    def units(self, scale: Array, typical: Array) -> Array:
        """Return the multipliers that take these parameters from units of σ to the
        user's.

        ``scale`` is the errors' σ², (..., 1). ``typical`` is σ² divided by a typical
        value of the latent mixing weight that makes the tail heavy.
        """
        return scale ** np.array(self.scale_power)

    def starts(self) -> Array:
        """Return the optimiser's starting values for these covariance parameters.

        They are in unconstrained form, with a row for each start, (starts, size).
        """
        return np.zeros((1, self.size))

    def from_cube(self, unit: Array) -> Array:
        """Map numbers in (0, 1) to these covariance parameters, in unconstrained form.

        Uniform numbers give draws from the default prior, as with a quantile function.
        """
        return special.ndtri(unit)

    def to_cube(self, x: Array) -> Array:
        """Map unconstrained covariance parameters to (0, 1), undoing ``from_cube``.

        Under the default prior the results are uniform, as with a distribution
        function.
        """
        return special.ndtr(x)

    def prior_words(self, spread: float) -> dict[str, str]:
        """Return descriptions of these parameters' default priors, by label.

        They are for a posterior's summary. ``spread`` is the response's rough residual
        sd, to which some priors are scaled.
        """
        return {parameter.name: self.default_prior for parameter in self.parameters}

    def is_singular(self, panel: Panel, x: Array) -> Array:
        """Return whether the errors' covariance is nearly singular at the values ``x``.

        Some rows then have next to no error. ``x`` holds sets of this component's
        unconstrained parameters, each of which gets a flag. ``panel`` is the packed
        data.
        """
        return np.zeros(x.shape[:-1], dtype=bool)

    def nesting(self, smaller: Self, rows: Rows, its_rows: Rows) -> Nesting | None:
        """Say how a smaller model's covariance component is nested in this one.

        The answer (regular, on a boundary, or leaving a parameter unidentified) is for
        likelihood-ratio tests, and is None if it is not nested. ``rows`` are this
        model's data, and ``its_rows`` the smaller one's.
        """
        same = np.array_equal(self.covariates(rows), smaller.covariates(its_rows))
        return Nesting.REGULAR if same and type(smaller) is type(self) else None

    def describe(self, names: Names) -> str:
        """Return the line that describes this covariance component atop a summary."""
        return (
            f"With {self.name} {self.formula}."
            if self.formula
            else f"With {self.name}."
        )

    def section(self, table: pd.DataFrame, values: Array) -> tuple[str, pd.DataFrame]:
        """Return the heading and the table that show these parameters in a summary.

        ``table`` has the summary's usual columns for them, and ``values`` their
        estimates.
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
        """Return the error message for invalid parameter values, ``given`` by name."""
        return f"{given} is outside the range of the {self.name}."

    def typical_changes(self, estimates: Estimates, scale: Array) -> Array:
        """Return a typical scale for each of these parameters, for finite differences.

        It is the most that the parameter changes, in the user's units, per unit of an
        unconstrained one. ``scale`` is the error σ² of a typical row.
        """
        units = self.units(scale[..., None], scale[..., None])
        x = self.coordinates(self.pack(estimates) / units)[..., None, :]
        changes = self.values(x + STEP * np.eye(self.size)) - self.values(x)
        return units * np.abs(changes).max(axis=-2, initial=0) / STEP


class ErrorScale(CovarianceBlock):
    """A block that multiplies each row's error by a scale that it estimates."""

    @abstractmethod
    def log_scales(self, x: Array, covariates: Array) -> Array:
        """Return the log of the multiplier of each row's error sd, (..., rows).

        ``x`` holds this component's unconstrained parameters; ``covariates`` is (rows,
        c).
        """

    def in_chunk(self, x: Array, covariates: Array) -> Array:
        """Return the log multipliers of the error sds for a batch of N subjects.

        ``x`` holds this component's unconstrained parameters. ``covariates`` is (c, n,
        N), for up to n rows per subject, and the result is (..., n, N).
        """
        n, count = covariates.shape[1:]
        logs = self.log_scales(x, covariates.reshape(len(covariates), n * count).T)
        return logs.reshape(*logs.shape[:-1], n, count)

    def check_model(
        self, rows: Rows, names: Names, families: tuple[Family, Family], center: bool
    ) -> None:
        """Refuse unequal variances for errors that are skewed by row and uncentred."""
        if families[1].coordinatewise and not center:
            raise ValueError(
                'Uncentred "sahu-skew-normal" errors take no weights or variance, '
                "which would then change each row's mean. Use center=True."
            )

    def is_singular(self, panel: Panel, x: Array) -> Array:
        """Flag parameter values that multiply or divide some row's error sd by over e⁴.

        The errors' covariance is then nearly singular. ``x`` holds sets of this
        component's unconstrained parameters, and ``panel`` is the packed data.
        """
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
        """Return the log of the multiplier of each subject's random effects.

        ``x`` holds this component's unconstrained parameters, and ``covariates`` is
        (subjects, c). The result is (..., subjects, q); a last axis of one scales all
        effects alike.
        """

    def in_chunk(self, x: Array, covariates: Array) -> Array:
        """Return the multipliers of the random effects for a batch of N subjects.

        ``x`` holds this component's unconstrained parameters. ``covariates`` is (c, n,
        N), of which each subject's first row is used. The result is (..., q or 1, N).
        """
        return np.exp(self.log_scales(x, covariates[:, 0].T)).swapaxes(-1, -2)

    def check_model(
        self, rows: Rows, names: Names, families: tuple[Family, Family], center: bool
    ) -> None:
        """Refuse to scale random effects that are absent, from a Dirichlet process, or
        skewed and uncentred.
        """
        if not names.random:
            raise ValueError(f"The {self.name} needs a random effect, as in (1 | id).")
        if isinstance(families[0], DirichletProcess):
            raise ValueError(
                f'A Dirichlet process takes no {self.name}. Use re_family="skew-t".'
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
        """Return the covariance, over σ², that this adds between two rows of a subject.

        ``x`` holds this component's unconstrained parameters. ``first`` and ``second``
        hold the two rows' covariates on their last axes. Their other axes broadcast
        against those of ``x``.
        """

    def in_chunk(self, x: Array, first: Array, second: Array) -> Array:
        """Return the added covariance, over σ², between two sets of each subject's
        rows.

        ``first`` and ``second`` are the covariates of a and of b rows of N subjects,
        (c, a, N) and (c, b, N). ``x`` holds this component's unconstrained parameters.
        The result is (..., a, b, N).
        """
        first, second = (np.moveaxis(side, 0, -1) for side in (first, second))
        return self.between(x[..., None, None, None, :], first[:, None], second[None])

    def _refusal(self) -> tuple[str, str, str]:
        """Return the words of the errors raised when a model cannot have this block.

        They are the block's name, the remedy if the errors' family rules it out, and
        the remedy if a subject has too many rows.
        """
        return self.name, 'Use error_family="t", or drop it.', "Thin the rows."

    def check_model(
        self, rows: Rows, names: Names, families: tuple[Family, Family], center: bool
    ) -> None:
        """Refuse this added covariance if the errors are skewed or heavy-tailed by row,
        or if a subject has too many rows for a dense matrix.
        """
        errors = families[1]
        what, for_family, for_size = self._refusal()
        if errors.skewed or errors.is_by_row:
            kind = "Skewed" if errors.skewed else f'"{errors.name}"'
            raise ValueError(f"{kind} errors take no {what}. {for_family}")
        if rows.sizes.max() > DENSE_LIMIT:
            raise ValueError(
                f"A {what} needs a dense matrix for "
                f"{names.group}={rows.labels[rows.sizes.argmax()]}, which has "
                f"{rows.sizes.max():,} rows; the limit is {DENSE_LIMIT:,}. {for_size}"
            )
