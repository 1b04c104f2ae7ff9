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
    """Return the repr of a correlation structure, such as "DEC(power=2)", leaving out
    arguments that equal their ``defaults``.
    """
    arguments = [
        f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}"
        for key, default in defaults.items()
        if (value := getattr(structure, key)) != default
    ]
    return f"{name}({', '.join(arguments)})"


class Whitening(ABC):
    """The part of a correlation structure that checks times and whitens the errors."""

    #: Whether the correlation depends on when the rows were observed.
    uses_time: ClassVar[bool] = True
    #: Whether it stays the same when all of a subject's times are shifted.
    is_stationary: ClassVar[bool] = True

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """The name and range of each correlation parameter, as reported to users."""

    @abstractmethod
    def check(self, times: Times) -> None:
        """Raise ValueError if the observation times do not suit this structure."""

    @abstractmethod
    def needs_dense(self, times: Times) -> Array:
        """Return whether each subject's correlation matrix needs a full Cholesky
        factorisation, because no quicker recursion applies.
        """

    @abstractmethod
    def factoriser(self, times: Array, observed: Array, dense: bool) -> Factoriser:
        """Return a function from the optimiser's correlation parameters to the
        transformation that decorrelates the errors of a batch of subjects.

        ``times`` and the mask ``observed`` are (n, N), for N subjects padded to n rows.
        ``dense`` is whether they need a full Cholesky factorisation.
        """


class Correlation(Whitening):
    """The base class of structures for the correlation of a subject's errors.

    Methods take the optimiser's unconstrained parameters ``x``, (..., r), and are
    called on the copy that ``bind`` returns.
    """

    #: Whether it adds the same covariance as a random intercept does.
    is_an_intercept: ClassVar[bool] = False
    #: Whether a subject may have two rows at one time.
    takes_repeats: ClassVar[bool] = False
    #: Whether the times must have an order, and not only be labels of visits.
    needs_order: ClassVar[bool] = True
    #: Whether it has so many parameters that they are best differentiated through one
    #: matrix over all the visits.
    by_visit: ClassVar[bool] = False
    #: Whether each visit has a variance of its own.
    variances = False
    #: In words, the prior that is uniform on the cube of ``from_cube``.
    default_prior: ClassVar[str] = "uniform"

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @abstractmethod
    def values(self, x: Array) -> Array:
        """Return the correlation parameters as reported to users, (..., r), from the
        optimiser's unconstrained parameters ``x``.
        """

    @abstractmethod
    def coordinates(self, values: Array) -> Array:
        """Return the optimiser's unconstrained parameters for correlation parameters as
        reported to users; NaN for invalid values.
        """

    @abstractmethod
    def from_cube(self, unit: Array) -> Array:
        """Map points of the unit cube, (..., r), to the optimiser's unconstrained
        correlation parameters.

        The cube holds each valid correlation once, and the default prior is uniform on
        it.
        """

    @abstractmethod
    def to_cube(self, x: Array) -> Array:
        """Map the optimiser's unconstrained correlation parameters to the unit cube on
        which the default prior is uniform; the inverse of ``from_cube``.
        """

    @abstractmethod
    def starts(self) -> Array:
        """Return starting values of the correlation parameters on the optimiser's
        unconstrained scale, (starts, r), with weak correlation first.
        """

    @abstractmethod
    def at_lags(self, x: Array, lags: Array) -> Array:
        """Return the correlation of two different rows' errors at each time lag.

        ``x`` holds the optimiser's unconstrained parameters. The result is (..., lags).
        """

    @abstractmethod
    def describe(self, time: str) -> str:
        """Return a summary's phrase for the structure, naming the time variable."""

    def section(self, table: pd.DataFrame, values: Array) -> tuple[str, pd.DataFrame]:
        """Return the heading and table under which a summary shows the correlation.

        By default the table is ``table``, the parameters' usual rows of estimates.
        ``values`` holds the estimates alone.
        """
        return "Serial correlation", table

    def separation(self, first: Array, second: Array) -> Array:
        """Return the lags between two arrays of times, as ``at_lags`` takes them."""
        return np.abs(first - second)

    def over(self, x: Array, times: Array) -> Array:
        """Return the errors' correlation matrix at ``times``, (..., times, times).

        ``x`` holds the optimiser's unconstrained parameters. An entry is zero where the
        structure does not define the lag.
        """
        lags, place = np.unique(self.separation(times[:, None], times), False, True)
        matrix = self.at_lags(x, lags)[..., place.reshape(len(times), -1)]
        return np.where(np.eye(len(times)), 1.0, np.nan_to_num(matrix))

    def starts_near(self, sample: Array) -> Array:
        """Return the optimiser's starting values, given the residuals' correlations.

        ``sample`` is their matrix, (visits, visits). By default it is ignored, and the
        structure's usual starting values are returned.
        """
        return self.starts()

    def is_singular(self, x: Array) -> Array:
        """Return whether the correlation matrix is nearly singular, for each set ``x``
        of the optimiser's unconstrained parameters.

        By default it is False, since most structures report that as a boundary.
        """
        return np.zeros(x.shape[:-1], dtype=bool)

    def _adapt(self, times: Times) -> None:
        """Store what the parameterisation needs from the data's observation times, such
        as the median gap. By default nothing is stored.
        """

    def edge(self, x: Array) -> Edge | None:
        """Return the boundary of the parameter space that the estimates are near, or
        None.

        ``x`` holds the optimiser's unconstrained parameters. By default there is no
        boundary.
        """
        return None

    def caution(self, x: Array) -> str:
        """Return a note for the summary if the unit of time makes the estimated
        correlation too close to 0 or 1 to be shown, or else "".
        """
        return ""

    def doubt(self) -> str:
        """Return a warning's text if the observation times suggest that another
        correlation structure would suit better, or else "".
        """
        return ""

    def nesting(self, smaller: Correlation | None) -> Nesting | None:
        """Return how ``smaller`` is nested in this structure: regularly, on a boundary,
        or with a parameter unidentified; None if it is not nested.

        This sets the null distribution of a likelihood ratio test. ``smaller=None``
        stands for independent errors.
        """
        if smaller is None:  # Only a subclass knows where independence lies.
            return Nesting.UNIDENTIFIED
        return Nesting.REGULAR if type(smaller) is type(self) else None

    def _as_arma(self, step: float) -> tuple[float, float]:
        """Return the orders (p, q) of the ARMA with time step ``step`` that equals this
        structure, to check whether two models are nested.

        Both are infinite if there is no such ARMA.
        """
        return np.inf, np.inf

    def _as_dec(self) -> float | None:
        """Return the power at which the damped exponential ``rho ** (lag ** power)``
        equals this structure, to check whether two models are nested.

        It is None if the power is estimated, and NaN if no power gives this structure.
        """
        return np.nan

    def _within_nugget(self, base: Correlation) -> Nesting | None:
        """Return how this structure is nested in ``base`` plus a nugget (independent
        measurement error), for a likelihood ratio test.

        That is on a boundary, a zero nugget, if it is nested in ``base``, and else
        None.
        """
        return base.nesting(self) and Nesting.BOUNDARY

    def simpler(self) -> list[tuple[Correlation, int]]:
        """Return the nested structures with one parameter fewer, whose fits give
        starting values for this one.

        Each comes with the position of the missing parameter. With the parameters
        mapped to (0, 1) by ``to_cube``, putting ½ there gives the simpler structure.
        """
        return []

    def bind(self, times: Times) -> Self:
        """Return a copy of the structure set up for the data's observation times, and
        raise ValueError if they do not suit it.
        """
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
        """Refuse two rows of a subject at one time, unless that is allowed."""
        if self.uses_time and not self.takes_repeats:
            times.require_distinct(repr(self))

    def check(self, times: Times) -> None:
        """Raise ValueError if a subject has repeated times that are not allowed, or too
        many rows for a full correlation matrix to be factored.
        """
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
        """Return whether the correlation is undefined at each lag."""
        return np.zeros(lags.shape, dtype=bool)

    def needs_dense(self, times: Times) -> Array:
        """Return True for every subject, since by default each one's correlation matrix
        needs a full Cholesky factorisation.
        """
        return np.ones(len(times.labels), dtype=bool)

    def _lags(self, times: Array) -> Array:
        """Return the time since each subject's first row, (n, N), without rounding."""
        return times - times[0]

    def factoriser(self, times: Array, observed: Array, dense: bool) -> Factoriser:
        """Return a function from the optimiser's correlation parameters to the Cholesky
        factors of a batch of subjects' correlation matrices.

        ``times`` and the mask ``observed`` are (n, N), for N subjects padded to n rows.
        """
        return _DenseFactoriser(self, np.where(observed, self._lags(times), -np.inf))


class _DenseFactoriser:
    """A function from the optimiser's correlation parameters to the Cholesky factors of
    a batch of subjects' correlation matrices.

    The distinct patterns of times, and the distinct lags, are found once.
    """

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
