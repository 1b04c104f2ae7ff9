"""The errors' serial correlation ``R``, as a block of parameters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smskew.correlation import Correlation
from smskew.data.chunk import Chunk
from smskew.data.design import Names, Rows
from smskew.data.panel import Panel
from smskew.data.times import Times
from smskew.families import Family
from smskew.numerics.arrays import Array
from smskew.numerics.factors import Factor, Identity
from smskew.numerics.messages import warn
from smskew.numerics.parameter import Nesting, Parameter
from smskew.parameters.blocks import Attempt, Block, Reached
from smskew.parameters.covariance.block import CovarianceBlock


class Uncorrelated(CovarianceBlock):
    """The block of errors that have no serial correlation, and so no parameter."""

    name = "correlation"
    structure: Any = None

    @property
    def parameters(self) -> Sequence[Parameter]:
        return ()

    def dense_subjects(self, times: Times) -> Array:
        """Check the times, and mark the subjects whose ``R`` is a dense matrix."""
        return np.zeros(len(times.labels), dtype=bool)

    def factor(self, chunk: Chunk, x: Array) -> Factor:
        """Return the square root of each subject's serial correlation matrix."""
        return Identity()

    def over(self, x: Array, times: Array) -> Array:
        """Return the serial correlation matrix of rows at the given times."""
        return np.eye(len(times))

    def starts_near(self, sample: Array) -> Array:
        """Return starting coordinates near a sample correlation over the visits."""
        return self.starts()

    def with_new_rows(self, x: Array, chunk: Chunk, time: Array) -> Array:
        """Return each row's correlation with one new row of its subject, (n, N)."""
        return np.zeros(chunk.observed.shape)

    def why_no_forecast(
        self, x: Array, chunk: Chunk, time: Array, names: Names
    ) -> Iterator[tuple[Array, str]]:
        """Yield a mask of the new rows that cannot be forecast, with each reason."""
        yield from ()

    def caution(self, x: Array) -> str:
        """Return why the first parameter cannot be shown in the user's units, or ""."""
        return ""

    def simpler(self) -> list[tuple[SerialCorrelation, int]]:
        """Return the blocks whose correlation structure is one step simpler.

        Each comes with the coordinate that it lacks, which is ½ in the unit cube.
        """
        return []

    def nesting(self, smaller: Any, rows: Rows, its_rows: Rows) -> Nesting | None:
        return None if smaller.size else Nesting.REGULAR


@dataclass(frozen=True)
class SerialCorrelation(Uncorrelated):
    """The block of a correlation structure that is bound to the fitted times."""

    structure: Correlation

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.structure.parameters

    @property
    def uses_time(self) -> bool:
        return self.structure.uses_time

    def check_model(
        self, rows: Rows, names: Names, families: tuple[Family, Family], center: bool
    ) -> None:
        if doubt := self.structure.doubt():
            warn(doubt)

    def dense_subjects(self, times: Times) -> Array:
        self.structure.check(times)
        return self.structure.needs_dense(times)

    def factor(self, chunk: Chunk, x: Array) -> Factor:
        if "factoriser" not in chunk.memo:
            chunk.memo["factoriser"] = self.structure.factoriser(
                chunk.times, chunk.observed, chunk.dense
            )
        return chunk.memo["factoriser"](x)

    def designs(self, chunk: Chunk) -> list[Array]:
        origin = chunk.times[0] * self.structure.is_stationary
        return [np.where(chunk.observed, chunk.times - origin, -np.inf)]

    def over(self, x: Array, times: Array) -> Array:
        return self.structure.over(x, times)

    def with_new_rows(self, x: Array, chunk: Chunk, time: Array) -> Array:
        lags = self.structure.separation(chunk.times, time)
        return self.structure.at_lags(x, lags.ravel()).reshape(lags.shape)

    def why_no_forecast(
        self, x: Array, chunk: Chunk, time: Array, names: Names
    ) -> Iterator[tuple[Array, str]]:
        lags = self.structure.separation(chunk.times, time)
        yield (
            np.asarray(self.structure.unreachable(lags).all(axis=0)),
            "that is off the grid of its rows "
            f"({self.structure.describe(str(names.time))}). Fit with CAR1(), which "
            "takes any times, or with a smaller step=.",
        )
        yield (
            np.isnan(self.with_new_rows(x, chunk, time).sum(axis=0)),
            f"{self.structure!r} has no correlation for so long a lag. Fit AR(p), "
            "which has one for any.",
        )

    def values(self, x: Array) -> Array:
        return self.structure.values(x)

    def coordinates(self, values: Array) -> Array:
        return self.structure.coordinates(values)

    def starts(self) -> Array:
        return self.structure.starts()

    def starts_near(self, sample: Array) -> Array:
        return self.structure.starts_near(sample)

    def from_cube(self, unit: Array) -> Array:
        return self.structure.from_cube(unit)

    def to_cube(self, x: Array) -> Array:
        return self.structure.to_cube(x)

    def prior_words(self, spread: float) -> dict[str, str]:
        return {"correlation": self.structure.default_prior}

    typical_changes = Block.typical_changes

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        return self._onto(self.structure.edge(x.copy()), attempt)

    def is_singular(self, panel: Panel, x: Array) -> Array:
        return self.structure.is_singular(x)

    def caution(self, x: Array) -> str:
        return self.structure.caution(x)

    def simpler(self) -> list[tuple[SerialCorrelation, int]]:
        return [(SerialCorrelation(s), place) for s, place in self.structure.simpler()]

    def nesting(self, smaller: Any, rows: Rows, its_rows: Rows) -> Nesting | None:
        fits = smaller.size <= self.size
        return self.structure.nesting(smaller.structure) if fits else None

    def section(self, table: pd.DataFrame, values: Array) -> tuple[str, pd.DataFrame]:
        return self.structure.section(table, values)

    def _invalid(self, given: dict[str, float]) -> str:
        return f"{given} is not a valid, stationary {self.structure!r} correlation."
