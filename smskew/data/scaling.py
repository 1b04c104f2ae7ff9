"""The linear change of variables under which every model is fitted.

    X = X_user·T_x,    Z = Z_user·T_z,    y = (y_user − X_user·β₀)/s

``X``, and each block of ``Z``, has orthogonal columns with a mean square of one.
``β₀`` is a rough regression and ``s`` the spread about it. The search therefore
sees the same problem whatever the units and origins of the data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from smskew.data.censoring import near_the_others
from smskew.data.design import Rows
from smskew.numerics.arrays import Array, Indices
from smskew.storage.record import recorded


def orthogonalising_root(matrix: Array) -> Array:
    """Return the upper triangular ``R`` with ``R'R = matrix'matrix/n``.

    The columns of ``matrix·R⁻¹`` are orthogonal, with a mean square of one.
    """
    count, width = matrix.shape
    if width == 0:
        return np.zeros((0, 0))
    gram = matrix.T @ matrix / count
    norms = np.sqrt(np.diag(gram))
    if np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > 1e-8:
        return np.linalg.cholesky(gram).T
    root = np.linalg.qr(matrix, mode="r") / np.sqrt(count)
    return root * np.sign(np.diag(root))[:, None]


def _rough_regression(exog: Array, fixed: Array, endog: Array) -> tuple[Array, float]:
    """Return rough regression coefficients, and the residuals' spread about them.

    ``fixed`` is the matrix that makes ``exog`` orthonormal. Least squares will do,
    unless gross outliers drag it so far from the other rows that these would lose their
    digits. Those outliers are then weighted down.
    """
    count = len(endog)
    coefficients = np.zeros(exog.shape[1])
    residual = endog
    for _ in range(2):  # The second pass removes the rounding of the first.
        coefficients += fixed @ (residual @ exog @ fixed) / count
        residual = endog - exog @ coefficients
    spread = float(np.sqrt(residual @ residual / count))
    if spread <= 1e-13 * np.abs(endog).max():
        raise ValueError(
            "The fixed effects fit the response exactly, so there is no variation "
            "left to model. Is the response among the covariates?"
        )
    sample = slice(None, None, 1 + count // 2000)
    for _ in range(30):
        typical = 1.5 * float(np.median(np.abs(residual[sample])))
        if not 1e-13 * np.median(np.abs(endog[sample])) < typical < spread / 2:
            break
        scaled = exog @ fixed
        weighted = scaled.T / (1 + (residual / typical / 2) ** 2)
        step = np.linalg.lstsq(weighted @ scaled, weighted @ residual, rcond=1e-10)[0]
        coefficients += fixed @ step
        residual = endog - exog @ coefficients
        spread = typical
    return coefficients, spread


@recorded("scaling")
@dataclass(frozen=True)
class Scaling:
    """The linear change from the user's X, Z and y to the scaled ones that are fitted.

    ``fixed`` and ``random`` multiply X and Z, and each ``root`` is the inverse of one.
    """

    fixed: Array  # T_x, (p, p)
    fixed_root: Array
    random: Array  # T_z, (q, q)
    random_root: Array
    offset: Array  # β₀, (p,)
    spread: float  # s
    #: The regression of the scaled Z on the scaled X, (p, q).
    overlap: Array

    @classmethod
    def of(cls, rows: Rows, blocks: tuple[int, ...]) -> Scaling:
        """Return the scaling that makes X and Z orthonormal and standardises ``y``.

        ``y`` becomes the residual from a rough regression, over its spread; without a
        response it is not scaled. ``blocks`` holds the sizes of the groups of
        correlated random effects.
        """
        count, p = rows.exog.shape
        fixed_root = orthogonalising_root(rows.exog)
        parts = np.split(rows.exog_re, np.cumsum(blocks)[:-1], axis=1)
        random_root = linalg.block_diag(*map(orthogonalising_root, parts))
        fixed = np.linalg.inv(fixed_root)
        random = np.linalg.inv(random_root)
        offset = np.zeros(p)
        spread = 1.0
        if rows.endog is not None:
            endog = near_the_others(rows)
            endog = endog if rows.offset is None else endog - rows.offset
            offset, spread = _rough_regression(rows.exog, fixed, endog)
        overlap = fixed.T @ (rows.exog.T @ rows.exog_re) @ random / count
        return cls(fixed, fixed_root, random, random_root, offset, spread, overlap)

    @property
    def effects(self) -> Array:
        """The matrix that takes scaled random effects to the user's units."""
        return self.spread * self.random

    @property
    def column_sizes(self) -> Array:
        """The root mean square of each column of the user's ``X``."""
        return np.linalg.norm(self.fixed_root, axis=0)

    def columns(self, rows: Rows, place: Indices) -> Array:
        """Return some rows' scaled random design, fixed design and response, ``[Z X
        y]``.

        ``place``, (n, N), holds the positions of each of N subjects' rows, and the
        result is (n, q + p + 1, N). Without a response, ``y`` is zero.
        """
        q = len(self.random)
        exog = _taken(rows.exog, place)
        columns = np.zeros((len(place), q + len(self.fixed) + 1, place.shape[1]))
        np.matmul(self.random.T, _taken(rows.exog_re, place), out=columns[:, :q])
        np.matmul(self.fixed.T, exog, out=columns[:, q:-1])
        if rows.endog is not None:
            mean = self.offset @ exog + (
                0 if rows.offset is None else rows.offset[place]
            )
            columns[:, -1] = (rows.endog[place] - mean) / self.spread
        return columns


def _taken(matrix: Array, place: Indices) -> Array:
    """Return a matrix's rows at the positions ``place``, (n, N), as (n, columns, N).

    Gathering is quick only along the axis by which the matrix is stored.
    """
    if matrix.flags.f_contiguous:
        return matrix.T.take(place, axis=1).swapaxes(0, 1)
    return matrix[place].swapaxes(1, 2)
