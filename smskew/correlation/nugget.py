"""A share of independent measurement error beside a serial correlation."""

from dataclasses import replace

import numpy as np

from smskew.correlation.structure import Correlation
from smskew.data.times import Times
from smskew.numerics.arrays import Array
from smskew.numerics.parameter import Edge, Nesting, Parameter
from smskew.storage.record import recorded


@recorded("nugget")
class Nugget(Correlation):
    """A base correlation mixed with a share, the nugget, of independent error.

    Two rows have ``1 − nugget`` times the base's correlation, even at one time. The
    last coordinate is an angle whose squared sine is the nugget.
    """

    takes_repeats = True
    _shortest = 1.0

    def __init__(self, base: Correlation) -> None:
        self.base = base

    def __repr__(self) -> str:
        inner = repr(self.base).removesuffix(")")
        return f"{inner}{'' if inner.endswith('(') else ', '}nugget=True)"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return *self.base.parameters, Parameter("nugget", 0.0, 1.0)

    def describe(self, time: str) -> str:
        return f"{self.base.describe(time)}, with a nugget"

    def _adapt(self, times: Times) -> None:
        self.base = self.base.bind(times.without_repeats())
        self._shortest = float(times.gaps.min(initial=times.typical_gap))

    def caution(self, x: Array) -> str:
        return self.base.caution(x[:-1])

    def nesting(self, smaller: Correlation | None) -> Nesting | None:
        if smaller is None:
            return Nesting.UNIDENTIFIED
        return smaller._within_nugget(self.base)

    def _within_nugget(self, base: Correlation) -> Nesting | None:
        return base.nesting(self.base)

    def simpler(self) -> list[tuple[Correlation, int]]:
        return [(Nugget(base), place) for base, place in self.base.simpler()]

    def values(self, x: Array) -> Array:
        return _joined(self.base.values(x[..., :-1]), np.sin(x[..., -1:]) ** 2)

    def coordinates(self, values: Array) -> Array:
        return _joined(self.base.coordinates(values[..., :-1]), _angle(values))

    def from_cube(self, unit: Array) -> Array:
        return _joined(self.base.from_cube(unit[..., :-1]), _angle(unit))

    def to_cube(self, x: Array) -> Array:
        return _joined(self.base.to_cube(x[..., :-1]), np.sin(x[..., -1:]) ** 2)

    def starts(self) -> Array:
        base = self.base.starts()
        return np.vstack([np.insert(base, base.shape[1], a, 1) for a in (0.25, 0.9)])

    def edge(self, x: Array) -> Edge | None:
        base = self.base.edge(x[:-1])
        nugget = np.sin(x[-1]) ** 2
        names = tuple(parameter.name for parameter in self.parameters)
        if self.at_lags(x, np.array([self._shortest]))[0] < 1e-5:
            note = "The data give no sign of serial correlation: all of it is nugget."
            return Edge(np.append(x[:-1], np.pi / 2), names, note)
        if nugget > 1e-3:
            return base and replace(
                base, coordinates=np.append(base.coordinates, x[-1])
            )
        base = base or Edge(x[:-1], (), "")
        note = f"{base.note} nugget is zero: the data show no measurement error."
        return Edge(
            np.append(base.coordinates, 0), (*base.names, "nugget"), note.strip()
        )

    def at_lags(self, x: Array, lags: Array) -> Array:
        return np.cos(x[..., -1:]) ** 2 * self.base.at_lags(x[..., :-1], lags)


def _angle(values: Array) -> Array:
    """Return the search coordinate of the nugget, which is the last of ``values``."""
    with np.errstate(invalid="ignore"):
        return np.arcsin(np.sqrt(values[..., -1:]))


def _joined(base: Array, nugget: Array) -> Array:
    """Append the nugget's entry to the base structure's entries, on the last axis."""
    return np.concatenate([base, nugget], axis=-1)
