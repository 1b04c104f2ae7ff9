"""Find collinear columns, whatever their units and origin.

Columns are collinear when they are dependent up to the rounding of their own
entries. A calendar year and its square are far from that, though their correlation
is 0.9999998.
"""

from typing import Any

import numpy as np

from smskew.data.formula.matrix import Array

#: The singular value, among columns of length one, that rounding can account for.
_ROUNDING = 1e-13
#: The eigenvalue of a Gram matrix that its own rounding cannot account for.
_CLEAR = 1e-10
#: The number of rows that each step of the QR decomposition takes in.
_CHUNK = 8192


def find_dependence(matrix: Array) -> tuple[int, list[int]] | None:
    """Find the first column that is a combination of earlier ones.

    Parameters
    ----------
    matrix : ndarray, shape (n, p)
        Finite values.

    Returns
    -------
    tuple or None
        That column and those it depends on (none if it is zero), or None if the
        matrix has full column rank.
    """
    n, p = matrix.shape
    if p == 0:
        return None
    if n > 2 * (size := max(1000, 20 * p)):
        # Full rank in some rows is full rank in all. Steps of the golden ratio
        # cannot fall in with the period of a balanced design.
        rows = np.sort((np.arange(size) * 0.6180339887498949 % 1 * n).astype(np.intp))
        if _clearly_independent(matrix[rows]):
            return None
    return None if _clearly_independent(matrix) else _first_dependent(_triangle(matrix))


def _scaled(matrix: Array) -> Array:
    """Divide each column by its largest absolute entry, so that squares cannot overflow
    in the test for collinearity.
    """
    largest = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    return matrix / np.where(largest > 0, largest, 1.0)


def _clearly_independent(matrix: Array) -> bool:
    """Return whether a quick test on the Gram matrix proves full column rank.

    False leaves the question open.
    """
    work = _scaled(matrix)
    means = work.mean(axis=0)
    constant = np.abs(means) == 1
    if constant.any():
        means[constant.argmax()] = 0.0
        work -= means
    gram = work.T @ work / len(work)
    spread = np.sqrt(gram.diagonal())
    if not spread.all():
        return False
    smallest = np.linalg.eigvalsh(gram / np.outer(spread, spread))[0]
    # Centring magnifies the rounding in a column that is nearly constant.
    return bool(smallest > _CLEAR and smallest**0.5 * spread.min() > 100 * _ROUNDING)


def _triangle(matrix: Array) -> Array:
    """Return the triangular factor R of a matrix's QR decomposition, with each column
    scaled to length one, for finding collinear columns.
    """
    work = _scaled(matrix)
    n, p = work.shape
    means = work.mean(axis=0)
    work -= means
    # The rounding of the first means would otherwise pass for variation.
    correction = work.mean(axis=0)
    work -= correction
    triangle = np.zeros((p, p))
    for start in range(0, n, _CHUNK):
        triangle = _absorb(triangle, work[start : start + _CHUNK])
    triangle = _absorb(triangle, np.sqrt(n) * (means + correction))
    lengths = np.linalg.norm(triangle, axis=0)
    return triangle / np.where(lengths > 0, lengths, 1.0)


def _absorb(triangle: Array, rows: Array) -> Any:
    """Return the R of a QR decomposition, updated with further rows."""
    return np.linalg.qr(np.vstack([rows, triangle]), mode="r")


def _first_dependent(triangle: Array) -> tuple[int, list[int]] | None:
    """Find the first column of a matrix that is a linear combination of earlier ones,
    given the triangular factor R of its QR decomposition.

    Returns that column's index and the indices of those it depends on, or None if the
    matrix has full rank.
    """

    def is_singular(size: int) -> bool:
        """Return whether the first ``size`` columns are dependent, up to rounding."""
        values = np.linalg.svd(triangle[:size, :size], compute_uv=False)
        return bool(values[-1] < _ROUNDING)

    full = 0
    deficient = len(triangle)
    if not is_singular(deficient):
        return None
    while deficient - full > 1:
        middle = (full + deficient) // 2
        if is_singular(middle):
            deficient = middle
        else:
            full = middle
    weights = np.abs(np.linalg.solve(triangle[:full, :full], triangle[:full, full]))
    return full, np.flatnonzero(weights > 10 * _ROUNDING * weights.sum()).tolist()
