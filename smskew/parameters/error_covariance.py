"""The covariance ``C = SRS`` of a subject's errors, apart from σ² and its weight.

``R`` is a correlation matrix and ``S`` a diagonal one of row scales. The coordinates
are the correlation's, then the scales'. ``Chunk.factor`` whitens by them.

The other grouping factors' coordinates come last. A factor inside the subject adds to
``C``, and the others tie subjects together.

Where subjects keep to a few visits, ``C = EΣE'``. Here ``Σ`` covers all the visits, and
``E`` picks and scales a subject's own. The leading coordinates then act through ``Σ``
alone, whose derivatives are as simple as those of ``D``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from smskew.correlation import Correlation
from smskew.data.chunk import Chunk
from smskew.data.design import Rows
from smskew.data.panel import Panel
from smskew.data.times import Visits
from smskew.numerics.arrays import Array, self_outer
from smskew.numerics.parameter import Nesting, Parameter
from smskew.parameters.blocks import Attempt, Block, Reached
from smskew.parameters.factors import Factors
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
    factors: Factors = field(default_factory=Factors)

    @property
    def parameters(self) -> Sequence[Parameter]:
        parts = self.structure, self.scales, self.factors
        return [p for part in parts if part is not None for p in part.parameters]

    @cached_property
    def n_correlation(self) -> int:
        return len(self.structure.parameters) if self.structure else 0

    @property
    def n_structure(self) -> int:
        """Those that come before the variance formula's."""
        return self.n_errors - (len(self.scales.names) if self.scales else 0)

    @cached_property
    def n_errors(self) -> int:
        """Those that come before the other factors'."""
        return self.size - self.factors.size

    @cached_property
    def n_own(self) -> int:
        """Those that come before the outer factors'."""
        return self.n_errors + self.factors.n_inner

    def of_factors(self, x: Array) -> Array:
        return x[..., self.n_errors :]

    def units(self, variance: Array, typical: Array) -> Array:
        """From ``values`` to the user's units, given σ² and a typical subject's."""
        places = np.arange(self.size)
        own = np.where(places < self.n_own, variance[..., None], typical[..., None])
        return np.where(places < self.n_errors, 1.0, own)

    @property
    def uses_time(self) -> bool:
        return self.structure is not None and self.structure.uses_time

    def split(self, x: Array) -> tuple[Array, Array]:
        """The correlation's part of some values or coordinates, and the scales'."""
        return x[..., : self.n_correlation], x[..., self.n_correlation : self.n_errors]

    def pack(self, estimates: Estimates) -> Array:
        return estimates.error_cov

    def unpack(self, values: Array) -> dict[str, Array]:
        return {"error_cov": values}

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
        if np.isnan(
            self.factors.coordinates(self.of_factors(estimates.error_cov))
        ).any():
            raise ValueError("Each factor's covariance must be positive semi-definite.")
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
            self.split(changes)[1][...] = 1 / np.hypot(spread, self.scales.from_origin)
        own = self.of_factors(estimates.error_cov)
        self.of_factors(changes)[...] = self.factors.typical_changes(
            own, estimates.scale
        )
        return changes

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        x = x.copy()

        def move(at: slice, moved: Array) -> bool:
            trial = np.r_[x[: at.start], moved, x[at.stop :]]
            x[:] = trial if (accepted := attempt(trial)) else x
            return accepted

        own = slice(0, self.n_correlation)
        edge = self.structure.edge(x[own].copy()) if self.structure else None
        yield from self._onto(edge, partial(move, own))
        for factor, at in zip(self.factors.each, self.factors.at, strict=True):
            own = slice(self.n_errors + at.start, self.n_errors + at.stop)
            for reached in factor.settle(x[own].copy(), partial(move, own)):
                yield reached._replace(pinned=[own.start + j for j in reached.pinned])

    def sizes(self, x: Array) -> Array:
        """How much each coordinate must change to matter."""
        sizes = np.ones_like(x)
        for factor, at in zip(self.factors.each, self.factors.at, strict=True):
            own = factor.block.coordinates.sizes(self.of_factors(x)[..., at])
            self.of_factors(sizes)[..., at] = own
        return sizes

    def _mapped(
        self, name: str, x: Array, of_scales: Callable[[Array], Array]
    ) -> Array:
        """Each part's method of this name, on its own part."""
        own, rest = self.split(x)
        parts = [getattr(self.structure, name)(own) if self.structure else own]
        parts += [of_scales(rest)] if self.scales else []
        parts += (
            [getattr(self.factors, name)(self.of_factors(x))] if self.factors else []
        )
        return np.concatenate(parts, axis=-1)

    def values(self, x: Array) -> Array:
        """The factors' are still over σ²."""
        return self._mapped("values", x, self.scales.values if self.scales else np.copy)

    def coordinates(self, values: Array) -> Array:
        of_scales = self.scales.coordinates if self.scales else np.copy
        return self._mapped("coordinates", values, of_scales)

    def from_cube(self, unit: Array) -> Array:
        """Uniform on the cube, the scales' coordinates are standard normal."""
        return self._mapped("from_cube", unit, special.ndtri)

    def to_cube(self, x: Array) -> Array:
        return self._mapped("to_cube", x, special.ndtr)

    def starts(self, panel: Panel | None = None) -> Array:
        """Given the rows, these take what they can from the residuals by visit."""
        own = self.structure.starts() if self.structure else np.zeros((1, 0))
        rest = np.r_[
            np.zeros(self.n_errors - self.n_correlation), 0.5 * self.factors.on_diagonal
        ]
        if panel is not None and self.visits is not None:
            spreads, sample = _sample_moments(panel, self.visits)
            own = self.structure.starts_near(sample) if self.structure else own
            design = np.c_[self._by_visit, np.ones(len(spreads))]
            fitted = np.linalg.lstsq(design, np.log(spreads))[0][:-1]
            rest[: len(fitted)] = fitted
        return np.c_[own, np.tile(rest, (len(own), 1))]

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
        for chunk in panel.chunks if self.n_errors > self.n_correlation else ():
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
