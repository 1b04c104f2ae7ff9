"""The interface of a correlation structure for a subject's errors.

A structure is a correlation as a function of the lag. That is enough for the
generic factor, a dense Cholesky factor for each distinct pattern of times. A
structure with a recursion overrides ``factoriser`` to whiten in linear time.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from smskew.data.times import Times
from smskew.numerics.arrays import Array, cholesky
from smskew.numerics.factors import DenseFactor, Factor, Factoriser
from smskew.numerics.parameter import Edge, Nesting, Parameter

#: The most rows that one subject may have where dense matrices are needed.
DENSE_LIMIT = 1000


def as_call(name: str, structure: Correlation, **defaults: object) -> str:
    """Return the call that builds a structure, less any argument at its default."""
    arguments = [
        f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}"
        for key, default in defaults.items()
        if (value := getattr(structure, key)) != default
    ]
    return f"{name}({', '.join(arguments)})"


class Whitening(ABC):
    """What packed rows need to know of their errors' correlation."""

    #: Whether the correlation depends on when the rows were observed.
    uses_time: ClassVar[bool] = True
    #: Whether it stays the same when all of a subject's times are shifted.
    is_stationary: ClassVar[bool] = True

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters that users see."""

    @abstractmethod
    def check(self, times: Times) -> None:
        """Refuse observed times that this structure cannot take."""

    @abstractmethod
    def needs_dense(self, times: Times) -> Array:
        """For each subject, whether its factor is a dense matrix."""

    @abstractmethod
    def factoriser(self, times: Array, observed: Array, dense: bool) -> Factoriser:
        """Prepare to factor the matrices of one chunk; the arrays are (n, N)."""


class Correlation(Whitening):
    """A correlation structure.

    Methods take unconstrained search coordinates ``x`` of shape ``(..., r)``, and
    are called on the copy that ``bind`` returns.
    """

    #: Whether it adds the same covariance as a random intercept does.
    is_an_intercept: ClassVar[bool] = False
    #: Whether a subject may have two rows at one time.
    takes_repeats: ClassVar[bool] = False
    #: Whether the times must have an order, and not only be labels of visits.
    needs_order: ClassVar[bool] = True
    #: Whether it has so many parameters that they are best differentiated through one
    #: matrix over all the visits, and whether each visit has its own variance too.
    by_visit: ClassVar[bool] = False
    variances = False
    #: In words, the prior that is uniform on the cube of ``from_cube``.
    default_prior: ClassVar[str] = "uniform"

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @abstractmethod
    def values(self, x: Array) -> Array:
        """Those parameters, (..., r)."""

    @abstractmethod
    def coordinates(self, values: Array) -> Array:
        """The inverse of ``values``; NaN for values that are no correlation."""

    @abstractmethod
    def from_cube(self, unit: Array) -> Array:
        """Coordinates from the unit cube, which holds each valid correlation once."""

    @abstractmethod
    def to_cube(self, x: Array) -> Array:
        """The inverse of ``from_cube``."""

    @abstractmethod
    def starts(self) -> Array:
        """Coordinates from which to search, (starts, r), weak correlation first."""

    @abstractmethod
    def at_lags(self, x: Array, lags: Array) -> Array:
        """The correlation of two different rows at each lag, (..., len(lags))."""

    @abstractmethod
    def describe(self, time: str) -> str:
        """The structure in words, given the words for the time variable."""

    def section(self, table: pd.DataFrame, values: Array) -> tuple[str, pd.DataFrame]:
        """Return a summary's heading and table, from the parameters' usual rows."""
        return "Serial correlation", table

    def separation(self, first: Array, second: Array) -> Array:
        """What ``at_lags`` takes for rows at these times."""
        return np.abs(first - second)

    def over(self, x: Array, times: Array) -> Array:
        """The correlation matrix at some times; zero for a lag that it lacks."""
        lags, place = np.unique(self.separation(times[:, None], times), False, True)
        matrix = self.at_lags(x, lags)[..., place.reshape(len(times), -1)]
        return np.where(np.eye(len(times)), 1.0, np.nan_to_num(matrix))

    def starts_near(self, sample: Array) -> Array:
        """``starts``, given the residuals' correlations over the visits."""
        return self.starts()

    def is_singular(self, x: Array) -> Array:
        """Whether the matrix has all but lost its rank, where ``edge`` cannot say."""
        return np.zeros(x.shape[:-1], dtype=bool)

    def _adapt(self, times: Times) -> None:
        """Take from the fitted times whatever the coordinates depend on."""

    def edge(self, x: Array) -> Edge | None:
        """The boundary that the parameters are close to, if any."""
        return None

    def caution(self, x: Array) -> str:
        """Why the first parameter cannot be shown in the user's units, if it cannot."""
        return ""

    def doubt(self) -> str:
        """Why the fitted times suggest another structure, if they do."""
        return ""

    def nesting(self, smaller: Correlation | None) -> Nesting | None:
        """How another structure, or independence, is a special case of this one."""
        if smaller is None:  # Only a subclass knows where independence lies.
            return Nesting.UNIDENTIFIED
        return Nesting.REGULAR if type(smaller) is type(self) else None

    def _as_arma(self, step: float) -> tuple[float, float]:
        """Return this structure's orders as an ARMA of a step; infinite if none."""
        return np.inf, np.inf

    def _as_dec(self) -> float | None:
        """Return this structure's power as a damped exponential.

        It is None if the power is estimated, and NaN if no power gives this structure.
        """
        return np.nan

    def _within_nugget(self, base: Correlation) -> Nesting | None:
        """Return how this structure is a special case of ``base`` with a nugget."""
        return base.nesting(self) and Nesting.BOUNDARY

    def simpler(self) -> list[tuple[Correlation, int]]:
        """Structures with one parameter fewer, whose peaks the search starts from.

        Each comes with the place in this one's cube that is then ½.
        """
        return []

    def bind(self, times: Times) -> Self:
        """A copy that is adapted to the fitted times."""
        if self.uses_time and self.needs_order and times.names.time_unit == "labels":
            raise ValueError(
                f"{self!r} needs times in order, but {times.names.time!r} holds text. "
                "Make it an ordered Categorical."
            )
        self._check_repeats(times)
        bound = copy.copy(self)
        bound._adapt(times)
        return bound

    def _check_repeats(self, times: Times) -> None:
        if self.uses_time and not self.takes_repeats:
            times.require_distinct(repr(self))

    def check(self, times: Times) -> None:
        self._check_repeats(times)
        sizes = np.where(self.needs_dense(times), times.sizes, 0)
        if sizes.max(initial=0) > DENSE_LIMIT:
            raise ValueError(
                f"{self!r} needs a dense matrix for {times.who(sizes.argmax())}, which "
                f"has {sizes.max():,} rows; the limit is {DENSE_LIMIT:,} rows per "
                "subject. CAR1(), AR(1), and AR(p) without gaps take series of any "
                "length."
            )

    def unreachable(self, lags: Array) -> Array:
        """Whether the correlation is undefined at each lag."""
        return np.zeros(lags.shape, dtype=bool)

    def needs_dense(self, times: Times) -> Array:
        return np.ones(len(times.labels), dtype=bool)

    def _lags(self, times: Array) -> Array:
        """Times since each subject's first row, (n, N), free of rounding noise."""
        return times - times[0]

    def factoriser(self, times: Array, observed: Array, dense: bool) -> Factoriser:
        return _DenseFactoriser(self, np.where(observed, self._lags(times), -np.inf))


class _DenseFactoriser:
    """Finds the distinct time patterns and lags once."""

    def __init__(self, structure: Correlation, times: Array) -> None:
        size = len(times)
        keys = np.ascontiguousarray(times.T).view(np.dtype((np.void, 8 * size))).ravel()
        _, first, self.pattern = np.unique(keys, return_index=True, return_inverse=True)
        patterns = times[:, first]
        real = np.isfinite(patterns)
        pairs = real[:, None] & real & ~np.eye(size, dtype=bool)[..., None]
        row, column, owner = np.nonzero(pairs)
        lags = structure.separation(patterns[row, owner], patterns[column, owner])
        self.lags, place = np.unique(lags, return_inverse=True)
        # Entries of the table [0, 1, correlations...]: padding is the identity.
        self.entries = np.eye(size, dtype=np.int32)[..., None].repeat(len(first), -1)
        self.entries[pairs] = place + 2
        self.structure = structure

    def __call__(self, x: Array) -> Factor:
        table = np.zeros((*x.shape[:-1], len(self.lags) + 2))
        table[..., 1] = 1
        table[..., 2:] = self.structure.at_lags(x, self.lags)
        return DenseFactor(cholesky(table.take(self.entries, axis=-1)), self.pattern)
