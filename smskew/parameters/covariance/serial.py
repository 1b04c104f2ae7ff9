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
        """Return a mask of the subjects whose serial correlation needs a dense matrix.

        A correlation structure first checks that the ``times`` suit it.
        """
        return np.zeros(len(times.labels), dtype=bool)

    def factor(self, chunk: Chunk, x: Array) -> Factor:
        """Return a square root of each subject's serial correlation matrix.

        ``chunk`` is a batch of subjects, and ``x`` holds the correlation's
        unconstrained parameters. Without correlation the root is the identity.
        """
        return Identity()

    def over(self, x: Array, times: Array) -> Array:
        """Return the serial correlation matrix of rows at the given times.

        ``x`` holds the correlation's unconstrained parameters.
        """
        return np.eye(len(times))

    def starts_near(self, sample: Array) -> Array:
        """Return the optimiser's starting values for the serial correlation.

        They are unconstrained parameters, chosen to resemble ``sample``, the residuals'
        correlation matrix over the visits.
        """
        return self.starts()

    def with_new_rows(self, x: Array, chunk: Chunk, time: Array) -> Array:
        """Return the correlation of each observed error with a new row's, for
        forecasts.

        ``chunk`` is a batch of N subjects with up to n rows each, and ``time`` holds
        the time of each one's new row. ``x`` holds the correlation's unconstrained
        parameters. The result is (n, N).
        """
        return np.zeros(chunk.observed.shape)

    def why_no_forecast(
        self, x: Array, chunk: Chunk, time: Array, names: Names
    ) -> Iterator[tuple[Array, str]]:
        """Yield pairs of a mask of new rows that cannot be forecast, and the reason.

        The serial correlation, with unconstrained parameters ``x``, may be undefined
        between a new row's ``time`` and its subject's observed rows in the batch
        ``chunk``.
        """
        yield from ()

    def caution(self, x: Array) -> str:
        """Return a note if the first correlation parameter cannot be reported in the
        user's units of time, and otherwise an empty string.

        ``x`` holds the correlation's unconstrained parameters.
        """
        return ""

    def simpler(self) -> list[tuple[SerialCorrelation, int]]:
        """Return the serial correlations nested in this one with one parameter less.

        Each comes with the position of the parameter that it lacks. This one reduces to
        it when ``to_cube`` maps that parameter to ½.
        """
        return []

    def nesting(self, smaller: Any, rows: Rows, its_rows: Rows) -> Nesting | None:
        """Return ``REGULAR`` if the smaller model has no correlation parameters either.

        Otherwise return None: it is not nested in this one, for a likelihood-ratio
        test.
        """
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
        """Whether the correlation structure needs the times of rows to be forecast."""
        return self.structure.uses_time

    def check_model(
        self, rows: Rows, names: Names, families: tuple[Family, Family], center: bool
    ) -> None:
        """Warn if the fitted times cast doubt on the chosen correlation structure."""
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
        """Return the rows' times, by which subjects of equal correlation are found.

        The one array is (n, N), for the batch of subjects ``chunk``. Under a stationary
        structure, times count from each subject's first.
        """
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
        """Say how a smaller model's serial correlation is nested in this one.

        The answer (regular, on a boundary, or leaving a parameter unidentified) is for
        likelihood-ratio tests, and is None if it is not nested.
        """
        fits = smaller.size <= self.size
        return self.structure.nesting(smaller.structure) if fits else None

    def section(self, table: pd.DataFrame, values: Array) -> tuple[str, pd.DataFrame]:
        return self.structure.section(table, values)

    def _invalid(self, given: dict[str, float]) -> str:
        return f"{given} is not a valid, stationary {self.structure!r} correlation."
