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

from smskew.data.design import Rows
from smskew.numerics.arrays import Array
from smskew.storage.record import recorded


def orthogonalising_root(matrix: Array) -> Array:
    """The upper triangular ``R`` with ``R'R = matrix'matrix/n``."""
    count, width = matrix.shape
    if width == 0:
        return np.zeros((0, 0))
    gram = matrix.T @ matrix / count
    norms = np.sqrt(np.diag(gram))
    if np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > 1e-8:
        return np.linalg.cholesky(gram).T
    root = np.linalg.qr(matrix, mode="r") / np.sqrt(count)
    return root * np.sign(np.diag(root))[:, None]


def _rough_regression(exog: Array, endog: Array) -> tuple[Array, float]:
    """Coefficients on orthonormal columns, and the spread about them.

    Least squares will do, unless gross outliers drag it so far from the other rows
    that these would lose their digits. Those outliers are then weighted down.
    """
    count = len(endog)
    coefficients, residual = np.zeros(exog.shape[1]), endog
    for _ in range(2):  # The second pass removes the rounding of the first.
        coefficients += residual @ exog / count
        residual = endog - exog @ coefficients
    spread = float(np.sqrt(residual @ residual / count))
    if spread <= 1e-13 * np.abs(endog).max():
        raise ValueError(
            "The fixed effects fit the response exactly, so there is no variation "
            "left to model. Is the response among the covariates?"
        )
    some = slice(None, None, 1 + count // 2000)
    for _ in range(30):
        typical = 1.5 * float(np.median(np.abs(residual[some])))
        if not 1e-13 * np.median(np.abs(endog[some])) < typical < spread / 2:
            break
        weighted = exog.T / (1 + (residual / typical / 2) ** 2)
        step = np.linalg.lstsq(weighted @ exog, weighted @ residual, rcond=1e-10)[0]
        coefficients += step
        residual, spread = endog - exog @ coefficients, typical
    return coefficients, spread


@recorded("scaling")
@dataclass(frozen=True)
class Scaling:
    """The change of variables, with the inverse of each ``T`` as its ``root``."""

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
        """The scaling for fitted rows; without a response, ``y`` is left as it is."""
        count, p = rows.exog.shape
        fixed_root = orthogonalising_root(rows.exog)
        parts = np.split(rows.exog_re, np.cumsum(blocks)[:-1], axis=1)
        random_root = linalg.block_diag(*map(orthogonalising_root, parts))
        fixed, random = np.linalg.inv(fixed_root), np.linalg.inv(random_root)
        exog = rows.exog @ fixed
        offset, spread = np.zeros(p), 1.0
        if rows.endog is not None:
            step, spread = _rough_regression(exog, rows.endog - rows.linear(offset))
            offset = fixed @ step
        overlap = exog.T @ rows.exog_re @ random / count
        return cls(fixed, fixed_root, random, random_root, offset, spread, overlap)

    @property
    def effects(self) -> Array:
        """Takes scaled random effects to the user's units."""
        return self.spread * self.random

    def columns(self, rows: Rows) -> Array:
        """The scaled ``[Z X y]`` transposed, (q + p + 1, n); ``y`` is 0 if absent."""
        q = len(self.random)
        columns = np.zeros((q + len(self.fixed) + 1, len(rows.exog)))
        np.matmul(self.random.T, rows.exog_re.T, out=columns[:q])
        np.matmul(self.fixed.T, rows.exog.T, out=columns[q:-1])
        if rows.endog is not None:
            columns[-1] = (rows.endog - rows.linear(self.offset)) / self.spread
        return columns
