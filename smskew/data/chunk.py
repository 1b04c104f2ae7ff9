"""Subjects of similar size in one array, and the factor that whitens their errors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from smskew.data.times import Times
from smskew.numerics.arrays import Array, Indices, cholesky
from smskew.numerics.factors import (
    DenseFactor,
    Factor,
    Factoriser,
    Identity,
    ScaledFactor,
)
from smskew.numerics.parameter import Parameter

_BY_SUBJECT = (
    "columns",
    "times",
    "rows",
    "observed",
    "subjects",
    "scales",
    "levels",
    "censoring",
)


class Whitening(ABC):
    """What packed rows need to know of their errors' correlation."""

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


class OtherFactors(Protocol):
    """What packed rows need to know of the other grouping factors."""

    @property
    def n_inner(self) -> int:
        """The coordinates of those inside the subject."""

    def inner_covariance(self, x: Array, first: Array, second: Array) -> Array:
        """What those add to the covariance of a subject's rows."""


@dataclass(frozen=True)
class Chunk:
    """``N`` subjects of at most ``n`` rows."""

    columns: Array  # (n, q + p + 1, N): Z, X, y
    times: Array  # (n, N); the last time is repeated below the last row
    rows: Indices  # (n, N) position of each row in the user's order
    observed: Array  # (n, N)
    subjects: Indices  # (N,)
    #: Rows per subject: (N,), or (1,) if they all have the same number.
    sizes: Indices
    q: int
    #: None if the errors are uncorrelated.
    structure: Whitening | None
    dense: bool
    #: (n, 1 + v, N): each row's log scale is these times 1 and the ``v`` coordinates
    #: that follow the correlation's. None for equal variances.
    scales: Array | None = None
    #: (n, columns, N): each other factor's level and design.
    levels: Array | None = None
    factors: OtherFactors | None = None
    #: (n, 2, N): the ends of each true response's range, less the recorded one.
    censoring: Array | None = None

    @classmethod
    def empty(cls, q: int, width: int) -> Chunk:
        """One subject without rows."""
        zero = np.zeros((1, 1), dtype=np.intp)
        columns = np.zeros((1, width, 1))
        return cls(
            columns, 0.0 * zero, zero, zero > 0, zero[0], zero[0], q, None, False
        )

    @cached_property
    def _factoriser(self) -> Factoriser:
        if self.structure is None:
            return _identity
        return self.structure.factoriser(self.times, self.observed, self.dense)

    @cached_property
    def _ends(self) -> list[int]:
        """Of the coordinates of the correlation, the scales and the inner factors."""
        sizes = (
            0 if self.structure is None else len(self.structure.parameters),
            0 if self.scales is None else self.scales.shape[1] - 1,
            0 if self.factors is None else self.factors.n_inner,
        )
        return np.cumsum(sizes).tolist()

    @property
    def n_parameters(self) -> int:
        """Those on which ``factor`` depends."""
        return self._ends[2]

    @property
    def has_inner(self) -> bool:
        return self._ends[2] > self._ends[1]

    @property
    def is_correlated(self) -> bool:
        """Whether rows are, given their subject's effects."""
        return self.structure is not None or self.has_inner

    @property
    def is_whitened(self) -> bool:
        """Whether ``factor`` is other than the identity."""
        return self.is_correlated or self.scales is not None

    def correlation(self, x: Array) -> Factor:
        """The square root of the errors' correlation, at their coordinates."""
        return self._factoriser(x[..., : self._ends[0]])

    def log_scales(self, x: Array) -> Array:
        """Each row's, (..., n, N)."""
        if self.scales is None:
            return np.zeros((*x.shape[:-1], 1, 1))
        own = x[..., None, None, self._ends[0] : self._ends[1]]
        return self.scales[:, 0] + (own @ self.scales[:, 1:])[..., 0, :]

    def inner_covariance(self, x: Array, levels: Array) -> Array:
        """That of the rows with others, (b, columns, N), through the inner factors."""
        assert self.factors is not None
        assert self.levels is not None
        return self.factors.inner_covariance(
            x[..., self._ends[1] :], self.levels, levels
        )

    def factor(self, x: Array) -> Factor:
        """The square root of the rows' covariance given their subject's effects."""
        own = self.correlation(x)
        own = own if self.scales is None else ScaledFactor(own, self.log_scales(x))
        if not self.has_inner:
            return own
        assert self.levels is not None
        eye = np.eye(len(self.columns))[..., None]
        root = np.moveaxis(own.colour(eye * self.observed), -1, -3)
        whole = np.moveaxis(root @ root.swapaxes(-1, -2), -3, -1) + eye * ~self.observed
        whole = whole + self.inner_covariance(x, self.levels)
        return DenseFactor(cholesky(whole), np.arange(len(self.subjects)))

    @property
    def clock(self) -> Array:
        """The times, as far as the correlation depends on them; −inf for padding."""
        shifts = self.structure is None or self.structure.is_stationary
        times = self.times - self.times[0] if shifts else self.times
        return np.where(self.observed, times, -np.inf)

    @cached_property
    def is_balanced(self) -> bool:
        """Whether its subjects, who are several, all have the same covariance."""
        if len(self.sizes) > 1 or self.scales is not None or self.has_inner:
            return False
        alike = [self.columns[:, : self.q], *([self.clock] if self.structure else [])]
        return len(self.subjects) > 1 and all((a == a[..., :1]).all() for a in alike)

    @cached_property
    def censored(self) -> Array:
        """Whether each row is, (n, N)."""
        if self.censoring is None:
            return np.zeros_like(self.observed)
        return np.asarray(self.censoring.any(axis=1))

    @cached_property
    def memo(self) -> dict[str, Any]:
        """Room for what other modules derive from this chunk alone."""
        return {}

    @property
    def cells(self) -> int:
        """The size of the largest array that one evaluation needs."""
        n, width, count = self.columns.shape
        widest = max(width, self.q**2, n if self.dense or self.has_inner else 0)
        return max(n, self.q + 1) * count * widest

    @property
    def arrays(self) -> dict[str, Array]:
        """The fields whose last axis is the subjects."""
        return {k: v for k in _BY_SUBJECT if (v := getattr(self, k)) is not None}

    def take(self, which: Indices) -> Chunk:
        """The chunk of the subjects at these positions, which may repeat."""
        taken: dict[str, Any] = {k: v.take(which, -1) for k, v in self.arrays.items()}
        sizes = self.sizes if len(self.sizes) == 1 else self.sizes[which]
        return replace(self, **taken, sizes=sizes)

    def with_response(self, response: Array) -> Chunk:
        """With another one, (n, N)."""
        return replace(
            self,
            columns=np.concatenate([self.columns[:, :-1], response[:, None]], axis=1),
        )

    def with_fixed(self, extra: Array) -> Chunk:
        """With further columns of ``X``, (n, columns, N)."""
        parts = self.columns[:, :-1], extra, self.columns[:, -1:]
        return replace(self, columns=np.concatenate(parts, axis=1))

    def with_responses(self, responses: Array) -> Chunk:
        """A subject for each set of each subject's responses, (n, sets, N)."""
        n, sets, count = responses.shape
        copies = self.take(np.tile(np.arange(count), sets))
        copies.columns[:, -1] = responses.reshape(n, -1)
        return replace(copies, subjects=np.arange(sets * count))


def _identity(coordinates: Array) -> Factor:
    return Identity()
