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
        """All the covariance components, in the order of their parameters.

        They are the serial correlation, the error variances, any others within a
        subject, and the grouping factors above or across the subject.
        """
        return self.serial, self.variances, *self.others, *self.outer

    @cached_property
    def at(self) -> dict[str, slice]:
        """Each component's slice of the vector of covariance parameters, by name."""
        return placed(self.blocks)

    def of_kind(self, kind: type[Kind]) -> list[tuple[Kind, slice]]:
        """Return the covariance components that are instances of the class ``kind``.

        Each comes with its slice of the vector of covariance parameters.
        """
        return [(b, self.at[b.name]) for b in self.blocks if isinstance(b, kind)]

    @cached_property
    def error_scalers(self) -> list[tuple[ErrorScale, slice]]:
        """The components that multiply the rows' error sds, as a variance formula does.

        Each comes with its slice of the vector of covariance parameters.
        """
        return self.of_kind(ErrorScale)  # type: ignore[type-abstract]

    @cached_property
    def effect_scalers(self) -> list[tuple[EffectScale, slice]]:
        """The components that multiply each subject's random effects by a scale.

        Each comes with its slice of the vector of covariance parameters.
        """
        return self.of_kind(EffectScale)  # type: ignore[type-abstract]

    @cached_property
    def additions(self) -> list[tuple[AddedCovariance, slice]]:
        """The components that add a term to the covariance of a subject's errors.

        Each comes with its slice of the vector of covariance parameters.
        """
        return self.of_kind(AddedCovariance)  # type: ignore[type-abstract]

    @cached_property
    def size(self) -> int:
        """The number of estimated parameters in all the covariance components."""
        return sum(block.size for block in self.blocks)

    @cached_property
    def estimated(self) -> list[tuple[CovarianceBlock, slice]]:
        """The covariance components that have parameters to estimate.

        Each comes with its slice of the vector of covariance parameters.
        """
        return [(block, self.at[block.name]) for block in self.blocks if block.size]

    @cached_property
    def factors(self) -> list[GroupingFactor]:
        """The grouping factors other than the subject, those nested within it first."""
        return [factor for factor, _ in self.of_kind(GroupingFactor)]

    @property
    def uses_time(self) -> bool:
        """Whether a new row's covariances depend on its time."""
        return any(block.uses_time for block in self.blocks)

    def visit_design(self, chunk: Chunk, x: Array) -> Array:
        """Return the matrices ``E`` that pick and scale each row's visit.

        A subject's errors have the dispersion ``EΣE'``, where Σ covers all the visits.
        ``x`` holds the unconstrained covariance parameters. The result is (..., n,
        visits, N), for the batch of subjects ``chunk``.
        """
        assert self.by_visit is not None
        others = np.where(np.arange(self.size) < self.n_by_visit, 0.0, x)
        scales = self.error_scales(others, chunk.covariates)
        return scales[..., None, :] * self.by_visit.marks(chunk)

    def part(self, block: CovarianceBlock, x: Array) -> Array:
        """Return one component's entries of ``x``, all the covariance parameters."""
        return x[..., self.at[block.name]]

    def of_outer(self, x: Array) -> Array:
        """Return the entries of the covariance parameters ``x`` that belong to grouping
        factors above or across the subject, such as sites.
        """
        return x[..., self.n_within :]

    def _each(self, x: Array, method: Callable[[CovarianceBlock], Callable]) -> Array:
        """Transform the vector ``x`` of covariance parameters, component by component.

        ``method(component)`` gives the function to apply to that component's entries.
        """
        result = np.empty_like(x)
        for block, at in self.estimated:
            result[..., at] = method(block)(x[..., at])
        return result

    def values(self, x: Array) -> Array:
        """Convert the optimiser's unconstrained ``x`` to all the covariance parameters.

        Any that have the response's units are relative to the errors' σ.
        """
        return self._each(x, lambda block: block.values)

    def coordinates(self, values: Array) -> Array:
        """Convert all the covariance parameters to the optimiser's unconstrained form.

        This undoes ``values``, so they must be relative to the errors' σ.
        """
        return self._each(values, lambda block: block.coordinates)

    def from_cube(self, unit: Array) -> Array:
        """Map numbers in (0, 1) to all the covariance parameters, in unconstrained
        form.

        Uniform numbers give draws from the default prior, as with a quantile function.
        """
        return self._each(unit, lambda block: block.from_cube)

    def to_cube(self, x: Array) -> Array:
        """Map unconstrained covariance parameters to (0, 1), undoing ``from_cube``.

        Under the default prior the results are uniform, as with a distribution
        function.
        """
        return self._each(x, lambda block: block.to_cube)

    def starts(self, panel: Panel | None = None) -> Array:
        """Return the optimiser's starting values for the covariance parameters.

        The rows, (starts, size), are every combination of the components' own starts,
        in unconstrained form. Given the packed data ``panel``, a covariance over visits
        starts from the residuals' sds and correlations.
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
        """Return whether the errors' covariance is nearly singular at the values ``x``.

        Some rows then have next to no error. ``x`` holds sets of unconstrained
        covariance parameters, each of which gets a flag. ``panel`` is the packed data.
        """
        singular = np.zeros(x.shape[:-1], dtype=bool)
        for block, at in self.estimated:
            singular |= block.is_singular(panel, x[..., at])
        return singular

    def simpler(self) -> list[tuple[CovarianceModel, int]]:
        """Return the covariance models whose serial correlation has one parameter less.

        Each comes with the position of the parameter that it lacks. This model reduces
        to it when ``to_cube`` maps that parameter to ½.
        """
        return [(replace(self, serial=s), place) for s, place in self.serial.simpler()]

    def by_row(self, rows: Rows) -> dict[str, Array]:
        """Return each covariance component's covariates, by the component's name.

        They are (c, 1, rows), laid out as if each row were a subject of its own.
        """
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
        """Return the multiplier ``S`` of each row's error sd, (..., n, N).

        ``x`` holds the unconstrained covariance parameters. ``covariates`` holds each
        component's, (c, n, N) for N subjects, by the component's name.
        """
        logs = np.zeros((*x.shape[:-1], *covariates["correlation"].shape[1:]))
        for block, at in self.error_scalers:
            logs += block.in_chunk(x[..., at], covariates[block.name])
        return np.exp(logs)

    def subject_scales(self, x: Array, panel: Panel) -> Array:
        """Return the multipliers of each subject's random effects; one if unscaled.

        ``x`` holds the unconstrained covariance parameters, and ``panel`` the packed
        data. The result is (..., subjects or 1, q or 1), in the order of the subjects'
        labels.
        """
        scales = np.ones((1, 1))
        for block, at in self.effect_scalers:
            covariates = (chunk.covariates[block.name] for chunk in panel.chunks)
            parts = [block.in_chunk(x[..., at], each) for each in covariates]
            scales = scales * panel.by_subject(parts).swapaxes(-1, -2)
        return scales

    def scaled(self, columns: Array, x: Array, covariates: dict[str, Array]) -> Array:
        """Return ``[Z X y]`` with Z multiplied by each subject's random-effect scales.

        ``x`` holds the unconstrained covariance parameters. ``columns`` is (n, k, N),
        and gains the batch axes of ``x`` if any component scales the effects. Otherwise
        it is unchanged.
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
        """Return a square root of the errors' covariance ``SRS``, without added terms.

        ``R`` is the serial correlation and ``S`` the rows' relative sds, for the batch
        of subjects ``chunk`` at the unconstrained covariance parameters ``x``.
        """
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
