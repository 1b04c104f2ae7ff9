"""The covariance ``C`` of a subject's errors, apart from σ² and its weight."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from smskew.correlation import Correlation
from smskew.numerics.arrays import Array
from smskew.numerics.parameter import Nesting, Parameter
from smskew.parameters.blocks import Attempt, Block, Reached
from smskew.parameters.values import Estimates


@dataclass(frozen=True)
class ErrorCovariance(Block):
    """Its methods are those of :class:`Correlation`; ``Chunk.factor`` whitens by it."""

    #: Bound to the fitted times; None for independent errors.
    structure: Correlation | None = None

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.structure.parameters if self.structure else ()

    @property
    def uses_time(self) -> bool:
        return self.structure is not None and self.structure.uses_time

    def pack(self, estimates: Estimates) -> Array:
        return estimates.error_cov

    def unpack(self, values: Array) -> dict[str, Array]:
        return {"error_cov": values}

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
        if np.isnan(self.coordinates(estimates.error_cov)).any():
            pairs = zip(labels, estimates.error_cov.tolist(), strict=True)
            values = {parameter.name: value for parameter, value in pairs}
            raise ValueError(
                f"{values} is not a valid, stationary {self.structure!r} correlation."
            )

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        return self._onto(self.structure.edge(x) if self.structure else None, attempt)

    def values(self, x: Array) -> Array:
        return self.structure.values(x) if self.structure else x

    def coordinates(self, values: Array) -> Array:
        return self.structure.coordinates(values) if self.structure else values

    def from_cube(self, unit: Array) -> Array:
        return self.structure.from_cube(unit) if self.structure else unit

    def to_cube(self, x: Array) -> Array:
        return self.structure.to_cube(x) if self.structure else x

    def starts(self) -> Array:
        return self.structure.starts() if self.structure else np.zeros((1, 0))

    def at_lags(self, x: Array, lags: Array) -> Array:
        return self.structure.at_lags(x, lags) if self.structure else 0.0 * lags

    def caution(self, x: Array) -> str:
        return self.structure.caution(x) if self.structure else ""

    def simpler(self) -> list[tuple[ErrorCovariance, int]]:
        found = self.structure.simpler() if self.structure else []
        return [(ErrorCovariance(structure), place) for structure, place in found]

    def nesting(self, smaller: ErrorCovariance) -> Nesting | None:
        if smaller.size > self.size:
            return None
        own = self.structure
        return own.nesting(smaller.structure) if own else Nesting.REGULAR
