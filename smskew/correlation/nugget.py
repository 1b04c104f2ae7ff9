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
        """The names and ranges of the base correlation's parameters, then of the
        nugget, the proportion of independent measurement error.
        """
        return *self.base.parameters, Parameter("nugget", 0.0, 1.0)

    def describe(self, time: str) -> str:
        """Return a summary's phrase for the base correlation, plus "with a nugget"."""
        return f"{self.base.describe(time)}, with a nugget"

    def _adapt(self, times: Times) -> None:
        """Set up the base correlation for the observation times, ignoring repeats at
        one time, and store the shortest gap between rows.
        """
        self.base = self.base.bind(times.without_repeats())
        self._shortest = float(times.gaps.min(initial=times.typical_gap))

    def caution(self, x: Array) -> str:
        """Return the base structure's note that its correlation is too close to 0 or 1
        to be shown in the user's unit of time, or else "".
        """
        return self.base.caution(x[:-1])

    def nesting(self, smaller: Correlation | None) -> Nesting | None:
        """Return how ``smaller`` is nested in this structure: regularly, on a boundary,
        or with a parameter unidentified; None if it is not nested.

        This sets the null distribution of a likelihood ratio test. ``smaller=None``
        stands for independent errors.
        """
        if smaller is None:
            return Nesting.UNIDENTIFIED
        return smaller._within_nugget(self.base)

    def _within_nugget(self, base: Correlation) -> Nesting | None:
        """Return how this structure is nested in ``base`` plus a nugget, for a
        likelihood ratio test.

        Both have a nugget, so it is however this one's base is nested in ``base``.
        """
        return base.nesting(self.base)

    def simpler(self) -> list[tuple[Correlation, int]]:
        """Return the base's structures with one parameter fewer, each with a nugget
        added, whose fits give starting values for this one.

        Each comes with the position of the parameter that it lacks.
        """
        return [(Nugget(base), place) for base, place in self.base.simpler()]

    def values(self, x: Array) -> Array:
        """Return the base correlation's parameters and the nugget from the optimiser's
        unconstrained parameters ``x``.
        """
        return _joined(self.base.values(x[..., :-1]), np.sin(x[..., -1:]) ** 2)

    def coordinates(self, values: Array) -> Array:
        """Return the optimiser's unconstrained parameters for values of the base
        correlation's parameters and the nugget; NaN for invalid values.
        """
        return _joined(self.base.coordinates(values[..., :-1]), _angle(values))

    def from_cube(self, unit: Array) -> Array:
        """Map points of the unit cube, on which the default prior is uniform, to the
        optimiser's unconstrained parameters.

        The cube's last axis is the nugget, the proportion of independent error.
        """
        return _joined(self.base.from_cube(unit[..., :-1]), _angle(unit))

    def to_cube(self, x: Array) -> Array:
        """Map the optimiser's unconstrained parameters ``x`` to the unit cube, on which
        the default prior is uniform.

        The cube's last axis is the nugget, the proportion of independent error.
        """
        return _joined(self.base.to_cube(x[..., :-1]), np.sin(x[..., -1:]) ** 2)

    def starts(self) -> Array:
        """Return the optimiser's starting values: each of the base correlation's, with
        a small nugget and with a large one.
        """
        base = self.base.starts()
        return np.vstack([np.insert(base, base.shape[1], a, 1) for a in (0.25, 0.9)])

    def edge(self, x: Array) -> Edge | None:
        """Return the boundary that the estimates are near, or None: no serial
        correlation, a zero nugget, or a boundary of the base structure.

        ``x`` holds the optimiser's unconstrained parameters.
        """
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
        """Return ``1 − nugget`` times the base structure's correlation at each lag,
        given the optimiser's unconstrained parameters ``x``.
        """
        return np.cos(x[..., -1:]) ** 2 * self.base.at_lags(x[..., :-1], lags)


def _angle(values: Array) -> Array:
    """Return ``arcsin √nugget``, the optimiser's unconstrained parameter for the
    nugget, which is the last of ``values``.
    """
    with np.errstate(invalid="ignore"):
        return np.arcsin(np.sqrt(values[..., -1:]))


def _joined(base: Array, nugget: Array) -> Array:
    """Append the nugget to the base correlation's parameters, on the last axis."""
    return np.concatenate([base, nugget], axis=-1)
