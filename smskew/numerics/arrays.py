"""Array types, and algebra on stacks of small matrices.

A stack has shape ``(..., rows, columns, N)``. With the ``N`` matrices on the last
axis, every operation runs over long contiguous vectors, which for tiny matrices
is several times faster than one LAPACK call each.
"""

from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]

#: Matrices with at least this many rows are factored by LAPACK, one at a time.
_LAPACK_FROM = 32


@lru_cache(maxsize=64)
def identity(size: int) -> Array:
    """Return an identity matrix that is shared between callers, and so is read-only."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def dot(x: Array, y: Array) -> Array:
    """Return the inner products of stacked vectors: (..., a, N) twice -> (..., N)."""
    return np.einsum("...an,...an->...n", x, y)


def apply(matrix: Array, x: Array) -> Array:
    """Return ``matrix @ x`` for stacks: (..., a, b, N), (..., b, N) -> (..., a, N)."""
    return np.einsum("...abn,...bn->...an", matrix, x)


def apply_transposed(matrix: Array, x: Array) -> Array:
    """Return ``matrix.T @ x``, stacked: (..., a, b, N), (..., a, N) -> (..., b, N)."""
    return np.einsum("...abn,...an->...bn", matrix, x)


def by_one_matrix(matrix: Array, stack: Array) -> Array:
    """Multiply each matrix of a stack by one matrix on the left.

    The shapes are (..., a, b), (..., b, c, N) -> (..., a, c, N).
    """
    *batch, rows, columns, count = stack.shape
    product = matrix @ stack.reshape(*batch, rows, columns * count)
    return product.reshape(*product.shape[:-1], columns, count)


def gram(x: Array, y: Array) -> Array:
    """Return ``x.T @ y``, stacked: (..., a, b, N), (..., a, c, N) -> (..., b, c, N)."""
    return np.einsum("...abn,...acn->...bcn", x, y)


def outer(x: Array, y: Array) -> Array:
    """Return stacked outer products: (..., a, N), (..., b, N) -> (..., a, b, N)."""
    return x[..., :, None, :] * y[..., None, :, :]


def self_outer(vectors: Array) -> Array:
    """Return each vector's outer product with itself: (..., a) -> (..., a, a)."""
    return vectors[..., :, None] * vectors[..., None, :]


def merge(stack: Array) -> Array:
    """Flatten each matrix by rows: (..., a, b, N) -> (..., a·b, N)."""
    *batch, rows, columns, size = stack.shape
    return stack.reshape(*batch, rows * columns, size)


def cholesky(stack: Array) -> Array:
    """Return a stack's lower Cholesky factors; NaN where not positive definite."""
    size = stack.shape[-2]
    if size >= _LAPACK_FROM:
        return np.moveaxis(lapack_cholesky(np.moveaxis(stack, -1, -3)), -3, -1)
    lower = np.zeros_like(stack)
    for j in range(size):
        column = stack[..., j:, j, :]
        if j:
            column = column - apply(lower[..., j:, :j, :], lower[..., j, :j, :])
        lower[..., j:, j, :] = column / np.sqrt(column[..., :1, :])
    return lower


def lapack_cholesky(matrices: Array) -> Array:
    """Return lower Cholesky factors of (..., n, n); NaN where not positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full_like(matrices, np.nan)
        return np.stack([lapack_cholesky(part) for part in matrices])


def solve_lower(lower: Array, right: Array) -> Array:
    """Solve ``lower @ x = right``: (..., a, a, N), (..., a, b, N) -> (..., a, b, N)."""
    reciprocal = 1 / diagonal(lower)[..., None, :]
    x = right * reciprocal
    for j in range(1, lower.shape[-2]):
        known = lower[..., j, :j, :] * reciprocal[..., j, :, :]
        x[..., j, :, :] -= apply_transposed(x[..., :j, :, :], known)
    return x


def diagonal(stack: Array) -> Array:
    """Return the diagonal of each matrix of a stack: (..., a, a, N) -> (..., a, N)."""
    return merge(stack)[..., :: stack.shape[-2] + 1, :]


def symmetric_eigen(stack: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of a stack of symmetric matrices.

    The values, (a, N), are in no order, and the vectors are columns, (a, a, N).
    """
    if len(stack) == 1:
        return stack[0], np.ones_like(stack)
    if len(stack) == 2:
        (a, b), (_, c) = stack
        angle = np.arctan2(2 * b, a - c) / 2
        reach = np.hypot(2 * b, a - c)
        cos = np.cos(angle)
        sin = np.sin(angle)
        values = np.array([a + c + reach, a + c - reach]) / 2
        return values, np.array([[cos, -sin], [sin, cos]])
    usable = np.isfinite(stack).all(axis=(0, 1))
    values, vectors = np.linalg.eigh(np.where(usable, stack, 0.0).T)
    return np.where(usable, values.T, np.nan), np.moveaxis(vectors, 0, -1)


def upper_factor(matrices: Array) -> Array:
    """Return the triangular ``R`` of the QR decomposition of (..., rows, columns)."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def semidefinite_factor(matrix: Array) -> Array:
    """Return a lower triangular ``L`` with ``LL' = matrix``, which may be singular."""
    values, vectors = np.linalg.eigh(matrix)
    root = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    lower = upper_factor(root.swapaxes(-1, -2)).swapaxes(-1, -2)
    signs = np.where(np.diagonal(lower, axis1=-2, axis2=-1) < 0, -1.0, 1.0)
    return lower * signs[..., None, :]


def symmetric_root(matrix: Array) -> Array:
    """Return the symmetric square root of each semidefinite matrix, (..., a, a).

    It is accurate even where the variables' units differ by many powers of ten.
    """
    spread = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))[..., None]
    safe = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(matrix / safe / safe.swapaxes(-1, -2))
    factor = spread * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    left, _, right = np.linalg.svd(factor)
    return factor @ (left @ right).swapaxes(-1, -2)


def runs(firsts: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """Expand runs of consecutive positions, given each run's first position and length.

    Return the run that each position belongs to, and then the positions.
    """
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (firsts - np.cumsum(counts) + counts)[owner]


def adder(groups: Indices, count: int) -> Any:
    """Return the sparse matrix, (count, members), that adds up each group's members."""
    arrays = np.ones(len(groups)), groups, np.arange(len(groups) + 1)
    return sparse.csc_array(arrays, (count, len(groups)))


def transposed(matrices: Array) -> Array:
    """Return the transposes of matrices that lie on the last two axes."""
    return matrices.swapaxes(-1, -2)


def spans(larger: Array, smaller: Array) -> bool:
    """Return whether every column of one matrix lies in the span of a larger one."""
    basis = np.linalg.qr(larger)[0]
    left = np.linalg.norm(smaller - basis @ (basis.T @ smaller), axis=0)
    return bool((left <= 1e-6 * np.linalg.norm(smaller, axis=0)).all())
