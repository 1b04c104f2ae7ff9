"""Square roots of a chunk's correlation matrices.

A factor stands for a matrix ``W`` for each subject, with ``WCW' = I``. It acts on
columns of shape ``(..., n, k, N)``: ``n`` rows, ``k`` columns, ``N`` subjects.
Subjects with fewer than ``n`` rows are padded with zeros, which stay zero.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from smskew.numerics.arrays import (
    Array,
    Indices,
    by_one_matrix,
    diagonal,
    identity,
    solve_lower,
)


class Factor(Protocol):
    """``W`` at a batch of parameter values."""

    def whiten(self, columns: Array) -> Array:
        """``W @ columns``."""

    def colour(self, columns: Array) -> Array:
        """``W⁻¹ @ columns``."""

    def logdet(self) -> Array:
        """``log|C|``, (..., N)."""


#: From search coordinates, (..., r), to the factor for one chunk's times.
Factoriser = Callable[[Array], Factor]


class Identity:
    """The factor of independent errors."""

    def whiten(self, columns: Array) -> Array:
        return columns

    colour = whiten

    def logdet(self) -> Array:
        return np.zeros(1)


def _suits_one_matrix(columns: Array) -> bool:
    """Whether, for subjects who share ``W``, one product with it is the quickest."""
    n, k, count = columns.shape[-3:]
    return bool(count > 1 and n <= 40 and k * count > 8 * n)


def _by_one_matrix(factor: Factor, columns: Array) -> Array:
    matrix = factor.whiten(identity(columns.shape[-3])[..., None])
    return by_one_matrix(matrix[..., 0], columns)


@dataclass(frozen=True)
class BandedFactor:
    """Each row less its regression on the last few, over its innovation's spread."""

    #: For lags 1, 2, ..., the coefficient at each row, (..., n, N or 1).
    coefficients: Sequence[Array]
    variance: Array  # (..., n, N or 1)
    observed: Array  # (n, N)

    def whiten(self, columns: Array) -> Array:
        shared = all(a.shape[-1] == 1 for a in (self.variance, *self.coefficients))
        if shared and _suits_one_matrix(columns):
            one = replace(self, observed=np.ones((len(self.observed), 1), dtype=bool))
            result = _by_one_matrix(one, columns)
            return result if self.observed.all() else result * self.observed[:, None]
        weight = (self.observed / np.sqrt(self.variance))[..., None, :]
        result = columns * weight
        for lag, coefficient in enumerate(self.coefficients, 1):
            pull = (coefficient[..., None, :] * weight)[..., lag:, :, :]
            result[..., lag:, :, :] -= pull * columns[..., :-lag, :, :]
        return result

    def colour(self, columns: Array) -> Array:
        result = columns * np.sqrt(self.variance)[..., None, :]
        for row in range(1, result.shape[-3]):
            for lag, coefficient in enumerate(self.coefficients[:row], 1):
                earlier = result[..., row - lag, :, :]
                result[..., row, :, :] += coefficient[..., row, None, :] * earlier
        return result * self.observed[:, None]

    def logdet(self) -> Array:
        return (np.log(self.variance) * self.observed).sum(axis=-2)


@dataclass(frozen=True)
class DenseFactor:
    """Cholesky factors of ``C`` for each distinct pattern of times."""

    lower: Array  # (..., n, n, patterns)
    pattern: Indices  # (N,)

    def _by_subject(self) -> Array:
        lower = self.lower
        return lower if lower.shape[-1] == 1 else lower[..., self.pattern]

    def whiten(self, columns: Array) -> Array:
        if self.lower.shape[-1] == 1 and _suits_one_matrix(columns):
            return _by_one_matrix(self, columns)
        return solve_lower(self._by_subject(), columns)

    def colour(self, columns: Array) -> Array:
        return np.einsum("...abn,...bkn->...akn", self._by_subject(), columns)

    def logdet(self) -> Array:
        return 2 * np.log(diagonal(self.lower)).sum(axis=-2)[..., self.pattern]


@dataclass(frozen=True)
class ExchangeableFactor:
    """The symmetric root of ``(1 − ρ)I + ρ11'``, which scales means and deviations."""

    rho: Array  # (..., 1)
    observed: Array  # (n, N)

    def _eigenvalues(self) -> tuple[Array, Array, Array]:
        sizes = self.observed.sum(axis=0)
        return sizes, 1 + (sizes - 1) * self.rho, 1 - self.rho

    def _power(self, columns: Array, power: float) -> Array:
        sizes, of_mean, of_rest = self._eigenvalues()
        mean = columns.sum(axis=-3, keepdims=True) / sizes * self.observed[:, None]
        of_mean, of_rest = (v[..., None, None, :] ** power for v in (of_mean, of_rest))
        return mean * of_mean + (columns - mean) * of_rest

    def whiten(self, columns: Array) -> Array:
        return self._power(columns, -0.5)

    def colour(self, columns: Array) -> Array:
        return self._power(columns, 0.5)

    def logdet(self) -> Array:
        sizes, of_mean, of_rest = self._eigenvalues()
        return np.log(of_mean) + (sizes - 1) * np.log(of_rest)


@dataclass(frozen=True)
class ScaledFactor:
    """That of ``SRS``, for a diagonal ``S`` and the factor of ``R``."""

    inner: Factor
    log_scales: Array  # (..., n, N), zero for padding

    def whiten(self, columns: Array) -> Array:
        return self.inner.whiten(columns * np.exp(-self.log_scales)[..., None, :])

    def colour(self, columns: Array) -> Array:
        return self.inner.colour(columns) * np.exp(self.log_scales)[..., None, :]

    def logdet(self) -> Array:
        return self.inner.logdet() + 2 * self.log_scales.sum(axis=-2)
