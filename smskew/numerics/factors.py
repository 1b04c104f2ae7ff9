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
    """The matrix ``W`` that whitens each subject's correlation ``C``: ``WCW' = I``.

    It holds these for a batch of parameter values.
    """

    def whiten(self, columns: Array) -> Array:
        """Remove the correlation between each subject's rows, by multiplying by an
        inverse square root of its correlation matrix.

        ``columns`` is (..., n, k, N): n rows and k columns for each of N subjects.
        """

    def colour(self, columns: Array) -> Array:
        """Give each subject's independent rows their correlation, by multiplying by a
        square root of its correlation matrix.

        ``columns`` is (..., n, k, N): n rows and k columns for each of N subjects.
        """

    def logdet(self) -> Array:
        """Return the log determinant of each subject's correlation matrix, (..., N)."""


#: A function from search coordinates, (..., r), to the factor for one chunk's times.
Factoriser = Callable[[Array], Factor]


class Identity:
    """The factor of independent errors."""

    def whiten(self, columns: Array) -> Array:
        """Return the columns unchanged, as independent errors need no decorrelating."""
        return columns

    colour = whiten

    def logdet(self) -> Array:
        """Return zero, the log determinant of an identity correlation matrix."""
        return np.zeros(1)


def _suits_one_matrix(columns: Array) -> bool:
    """Return whether one matrix product is the quickest way to decorrelate these
    columns, as it is for many short series.

    This applies only to subjects who share a correlation matrix. ``columns`` is (...,
    n, k, N): n rows and k columns for each of N subjects.
    """
    n, k, count = columns.shape[-3:]
    return bool(count > 1 and n <= 40 and k * count > 8 * n)


def _by_one_matrix(factor: Factor, columns: Array) -> Array:
    """Decorrelate the rows of subjects who share one correlation matrix, by forming its
    inverse square root once and multiplying all their ``columns`` by it.
    """
    matrix = factor.whiten(identity(columns.shape[-3])[..., None])
    return by_one_matrix(matrix[..., 0], columns)


@dataclass(frozen=True)
class BandedFactor:
    """A whitening factor for autoregressive errors.

    It subtracts from each row its regression on the last few, and divides by the
    innovation's standard deviation.
    """

    #: For lags 1, 2, ..., the coefficient at each row, (..., n, N or 1).
    coefficients: Sequence[Array]
    variance: Array  # (..., n, N or 1)
    observed: Array  # (n, N)

    def whiten(self, columns: Array) -> Array:
        """Turn each subject's autoregressive rows into standardised innovations, by
        subtracting the regression on earlier rows and dividing by the innovation's sd.

        ``columns`` is (..., n, k, N): n rows and k columns for each of N subjects.
        """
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
        """Turn each subject's independent standardised rows into autoregressive ones,
        by running the recursion forwards.

        ``columns`` is (..., n, k, N): n rows and k columns for each of N subjects.
        """
        result = columns * np.sqrt(self.variance)[..., None, :]
        for row in range(1, result.shape[-3]):
            for lag, coefficient in enumerate(self.coefficients[:row], 1):
                earlier = result[..., row - lag, :, :]
                result[..., row, :, :] += coefficient[..., row, None, :] * earlier
        return result * self.observed[:, None]

    def logdet(self) -> Array:
        """Return the log determinant of each subject's autoregressive correlation
        matrix, (..., N), which is the sum of the log innovation variances.
        """
        return (np.log(self.variance) * self.observed).sum(axis=-2)


@dataclass(frozen=True)
class DenseFactor:
    """A whitening factor that holds a dense Cholesky root for each pattern of times."""

    lower: Array  # (..., n, n, patterns)
    pattern: Indices  # (N,)

    def _by_subject(self) -> Array:
        """Return the Cholesky factor of each subject's correlation matrix, (..., n, n,
        N), or just one if all the subjects have the same times.
        """
        lower = self.lower
        return lower if lower.shape[-1] == 1 else lower[..., self.pattern]

    def whiten(self, columns: Array) -> Array:
        """Remove the correlation between each subject's rows, by solving with the
        Cholesky factor of its correlation matrix.

        ``columns`` is (..., n, k, N): n rows and k columns for each of N subjects.
        """
        if self.lower.shape[-1] == 1 and _suits_one_matrix(columns):
            return _by_one_matrix(self, columns)
        return solve_lower(self._by_subject(), columns)

    def colour(self, columns: Array) -> Array:
        """Give each subject's independent rows their correlation, by multiplying by the
        Cholesky factor of its correlation matrix.

        ``columns`` is (..., n, k, N): n rows and k columns for each of N subjects.
        """
        return np.einsum("...abn,...bkn->...akn", self._by_subject(), columns)

    def logdet(self) -> Array:
        """Return the log determinant of each subject's correlation matrix, (..., N)."""
        return 2 * np.log(diagonal(self.lower)).sum(axis=-2)[..., self.pattern]


@dataclass(frozen=True)
class ExchangeableFactor:
    """A whitening factor for compound symmetry, ``(1 − ρ)I + ρ11'``.

    It uses the symmetric root, which scales a subject's mean and its deviations.
    """

    rho: Array  # (..., 1)
    observed: Array  # (n, N)

    def _eigenvalues(self) -> tuple[Array, Array, Array]:
        """Return each subject's row count ``n``, and the two eigenvalues of its
        compound symmetry matrix: ``1 + (n − 1)ρ`` and ``1 − ρ``.
        """
        sizes = self.observed.sum(axis=0)
        return sizes, 1 + (sizes - 1) * self.rho, 1 - self.rho

    def _power(self, columns: Array, power: float) -> Array:
        """Multiply the columns by a power of each subject's correlation matrix."""
        sizes, of_mean, of_deviations = self._eigenvalues()
        mean = columns.sum(axis=-3, keepdims=True) / sizes * self.observed[:, None]
        of_mean, of_deviations = (
            v[..., None, None, :] ** power for v in (of_mean, of_deviations)
        )
        return mean * of_mean + (columns - mean) * of_deviations

    def whiten(self, columns: Array) -> Array:
        """Remove compound symmetry from each subject's rows, by multiplying by the
        inverse symmetric square root of its correlation matrix.

        ``columns`` is (..., n, k, N): n rows and k columns for each of N subjects.
        """
        return self._power(columns, -0.5)

    def colour(self, columns: Array) -> Array:
        """Give each subject's independent rows compound symmetry, by multiplying by the
        symmetric square root of its correlation matrix.

        ``columns`` is (..., n, k, N): n rows and k columns for each of N subjects.
        """
        return self._power(columns, 0.5)

    def logdet(self) -> Array:
        """Return the log determinant of each subject's compound symmetry matrix."""
        sizes, of_mean, of_deviations = self._eigenvalues()
        return np.log(of_mean) + (sizes - 1) * np.log(of_deviations)


@dataclass(frozen=True)
class ScaledFactor:
    """A whitening factor for ``SRS``, from row scales ``S`` and the factor of ``R``."""

    inner: Factor
    log_scales: Array  # (..., n, N), zero for padding

    def whiten(self, columns: Array) -> Array:
        """Standardise each subject's errors, by dividing each row by its own scale and
        then removing the correlation between rows.

        ``columns`` is (..., n, k, N): n rows and k columns for each of N subjects.
        """
        return self.inner.whiten(columns * np.exp(-self.log_scales)[..., None, :])

    def colour(self, columns: Array) -> Array:
        """Give each subject's independent rows their correlation, and then multiply
        each row by its own scale.

        ``columns`` is (..., n, k, N): n rows and k columns for each of N subjects.
        """
        return self.inner.colour(columns) * np.exp(self.log_scales)[..., None, :]

    def logdet(self) -> Array:
        """Return the log determinant of each subject's error dispersion ``SRS``, for
        its correlation matrix ``R`` and diagonal row scales ``S``.
        """
        return self.inner.logdet() + 2 * self.log_scales.sum(axis=-2)
