"""The covariance ``C = SRS`` of a subject's errors, apart from σ² and its weight.

``R`` is a correlation matrix and ``S`` a diagonal one of row scales. The coordinates
are the correlation's, then the scales'. ``Chunk.factor`` whitens by them.

Where subjects keep to a few visits, ``C = EΣE'``. Here ``Σ`` covers all the visits, and
``E`` picks and scales a subject's own. The leading coordinates then act through ``Σ``
alone, whose derivatives are as simple as those of ``D``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from smskew.correlation import Correlation
from smskew.data.design import Rows
from smskew.data.panel import Chunk, Panel
from smskew.data.times import Visits
from smskew.numerics.arrays import Array, self_outer
from smskew.numerics.parameter import Nesting, Parameter
from smskew.parameters.blocks import Attempt, Block, Reached
from smskew.parameters.values import Estimates
from smskew.variance import RowScales


@dataclass(frozen=True)
class ErrorCovariance(Block):
    """Its methods are those of :class:`Correlation`. Its parts are bound to the fit."""

    #: None for uncorrelated errors.
    structure: Correlation | None = None
    #: None for equal variances.
    scales: RowScales | None = None
    #: Those of ``Σ``; None if it is of no use.
    visits: Visits | None = None

    @property
    def parameters(self) -> Sequence[Parameter]:
        return [p for part in self._parts for p in part.parameters]

    @property
    def _parts(self) -> list[Correlation | RowScales]:
        return [part for part in (self.structure, self.scales) if part is not None]

    @cached_property
    def n_correlation(self) -> int:
        return len(self.structure.parameters) if self.structure else 0

    @property
    def n_structure(self) -> int:
        """The parameters but those of the variance formula, which come last."""
        return self.size - (len(self.scales.names) if self.scales else 0)

    @property
    def uses_time(self) -> bool:
        return self.structure is not None and self.structure.uses_time

    def split(self, x: Array) -> tuple[Array, Array]:
        """The correlation's part of some values or coordinates, and the scales'."""
        return x[..., : self.n_correlation], x[..., self.n_correlation :]

    def pack(self, estimates: Estimates) -> Array:
        return estimates.error_cov

    def unpack(self, values: Array) -> dict[str, Array]:
        return {"error_cov": values}

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
        if np.isnan(self.coordinates(estimates.error_cov)).any():
            pairs = zip(
                labels, self.split(estimates.error_cov)[0].tolist(), strict=False
            )
            values = {parameter.name: value for parameter, value in pairs}
            raise ValueError(
                f"{values} is not a valid, stationary {self.structure!r} correlation."
            )

    def typical_changes(self, estimates: Estimates) -> Array:
        changes = super().typical_changes(estimates)
        if self.scales:
            # With σ held, a change moves the rows by their distance from zero.
            spread = np.linalg.norm(self.scales.root, axis=0)
            self.split(changes)[1][...] = 1 / np.hypot(spread, self.scales.mean[1:])
        return changes

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        own, rest = self.split(x)
        edge = self.structure.edge(own) if self.structure else None
        return self._onto(edge, lambda moved: attempt(np.append(moved, rest)))

    def values(self, x: Array) -> Array:
        own, rest = self.split(x)
        own = self.structure.values(own) if self.structure else own
        return _joined(own, self.scales.values(rest)) if self.scales else own

    def coordinates(self, values: Array) -> Array:
        own, rest = self.split(values)
        own = self.structure.coordinates(own) if self.structure else own
        return _joined(own, self.scales.coordinates(rest)) if self.scales else own

    def from_cube(self, unit: Array) -> Array:
        """Uniform on the cube, the scales' coordinates are standard normal."""
        own, rest = self.split(unit)
        own = self.structure.from_cube(own) if self.structure else own
        return _joined(own, special.ndtri(rest))

    def to_cube(self, x: Array) -> Array:
        own, rest = self.split(x)
        own = self.structure.to_cube(own) if self.structure else own
        return _joined(own, special.ndtr(rest))

    def starts(self, panel: Panel | None = None) -> Array:
        """Given the rows, these take what they can from the residuals by visit."""
        own = self.structure.starts() if self.structure else np.zeros((1, 0))
        rest = np.zeros(self.size - self.n_correlation)
        if panel is not None and self.visits is not None:
            spreads, sample = _sample_moments(panel, self.visits)
            own = self.structure.starts_near(sample) if self.structure else own
            design = np.c_[self._by_visit, np.ones(len(spreads))]
            fitted = np.linalg.lstsq(design, np.log(spreads))[0][:-1]
            rest[: len(fitted)] = fitted
        return _joined(own, np.tile(rest, (len(own), 1)))

    def at_lags(self, x: Array, lags: Array) -> Array:
        """``R``'s entry for two different rows with each ``separation``."""
        own = self.split(x)[0]
        return self.structure.at_lags(own, lags) if self.structure else 0.0 * lags

    def log_reference(self, values: Array) -> Array:
        """The log of the reported σ over the typical row's, (...,)."""
        if self.scales is None:
            return np.zeros(values.shape[:-1])
        return self.scales.reference(self.split(values)[1])

    def scale_columns(self, rows: Rows) -> Array:
        """What ``row_scales`` needs of any rows, (1 + v, n)."""
        return (
            self.scales.columns(rows) if self.scales else np.zeros((1, len(rows.codes)))
        )

    def row_scales(self, columns: Array, x: Array) -> Array:
        """``S`` over the typical row's, (..., n)."""
        return np.exp(columns[0] + self.split(x)[1] @ columns[1:])

    def is_singular(self, panel: Panel, x: Array) -> Array:
        """Whether some rows, or some combination, have next to no error, (...,)."""
        found = np.zeros(x.shape[:-1], dtype=bool)
        for chunk in panel.chunks if self.size > self.n_correlation else ():
            estimated = chunk.log_scales(x) - chunk.log_scales(0 * x)
            found |= np.abs(estimated).max(axis=(-2, -1)) > 4
        if self.structure is None:
            return found
        return found | self.structure.is_singular(self.split(x)[0])

    def caution(self, x: Array) -> str:
        return self.structure.caution(self.split(x)[0]) if self.structure else ""

    def simpler(self) -> list[tuple[ErrorCovariance, int]]:
        found = self.structure.simpler() if self.structure else []
        return [(replace(self, structure=each), place) for each, place in found]

    def nesting(self, smaller: ErrorCovariance) -> Nesting | None:
        """Of the correlations alone."""
        if smaller.n_correlation > self.n_correlation:
            return None
        own = self.structure
        return own.nesting(smaller.structure) if own else Nesting.REGULAR

    @property
    def _by_visit(self) -> Array:
        assert self.visits is not None
        return self.scales.by_visit if self.scales else np.zeros((len(self.visits), 0))

    @cached_property
    def n_by_visit(self) -> int:
        """The leading coordinates that act through ``Σ``."""
        if self.visits is None:
            return 0
        return self.n_correlation + self._by_visit.shape[1]

    def over_visits(self, x: Array) -> Array:
        """``Σ``, (..., visits, visits)."""
        assert self.visits is not None
        matrix: Array = np.eye(len(self.visits))
        if self.structure is not None:
            matrix = self.structure.over(self.split(x)[0], self.visits.times)
        timed = x[..., self.n_correlation : self.n_by_visit]
        return matrix * self_outer(np.exp(timed @ self._by_visit.T))

    def visit_design(self, chunk: Chunk, x: Array) -> Array:
        """``E``, (..., n, visits, N)."""
        assert self.visits is not None
        if "visits" not in chunk.memo:
            marks = (
                self.visits.places(chunk.times)[:, None] == np.c_[: len(self.visits)]
            )
            chunk.memo["visits"] = 1.0 * (marks & chunk.observed[:, None])
        others = np.where(np.arange(self.size) < self.n_by_visit, 0.0, x)
        return np.exp(chunk.log_scales(others))[..., None, :] * chunk.memo["visits"]


def _joined(own: Array, rest: Array) -> Array:
    return np.concatenate([own, rest], axis=-1)


def _sample_moments(panel: Panel, visits: Visits) -> tuple[Array, Array]:
    """The spreads and correlations of the rough residuals, with outliers pulled in."""
    residuals = np.full((len(visits), panel.n_subjects), np.nan)
    start = 0
    for chunk in panel.chunks:
        row, subject = np.nonzero(chunk.observed)
        own = chunk.columns[:, -1]
        own = own if chunk.scales is None else own * np.exp(-chunk.scales[:, 0])
        residuals[visits.places(chunk.times[row, subject]), start + subject] = own[
            row, subject
        ]
        start += len(chunk.subjects)
    seen, sizes = ~np.isnan(residuals), np.sort(np.abs(residuals), axis=1)
    limit = 6 * sizes[range(len(visits)), seen.sum(axis=1) // 2, None]
    residuals = np.nan_to_num(np.clip(residuals, -limit, limit))
    together = np.maximum(1.0 * seen @ seen.T, 1)
    products = residuals @ residuals.T / together + 1e-4 * np.eye(len(visits))
    spreads = np.sqrt(np.diag(products))
    return spreads, products / np.outer(spreads, spreads)
