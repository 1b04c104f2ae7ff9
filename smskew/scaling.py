"""The linear change of variables under which every model is fitted.

    X = X_user·T_x,    Z = Z_user·T_z,    y = (y_user − X_user·β₀)/s

``X``, and each block of ``Z``, has orthogonal columns with a mean square of one.
``β₀`` is the least-squares fit and ``s`` the spread about it. The search therefore
sees the same problem whatever the units and origins of the data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from smskew.formula import Rows
from smskew.numerics.arrays import Array


def _orthogonalising_root(matrix: Array) -> Array:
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
        fixed_root = _orthogonalising_root(rows.exog)
        parts = np.split(rows.exog_re, np.cumsum(blocks)[:-1], axis=1)
        random_root = linalg.block_diag(*map(_orthogonalising_root, parts))
        fixed, random = np.linalg.inv(fixed_root), np.linalg.inv(random_root)
        exog = rows.exog @ fixed
        offset, spread = np.zeros(p), 1.0
        if rows.endog is not None:
            residual = rows.endog
            for _ in range(2):  # The second pass removes the rounding of the first.
                step = residual @ exog / count
                offset += fixed @ step
                residual = residual - exog @ step
            spread = float(np.sqrt(residual @ residual / count))
            if spread <= 1e-13 * np.abs(rows.endog).max():
                raise ValueError(
                    "The fixed effects fit the response exactly, so there is no "
                    "variation left to model. Is the response among the covariates?"
                )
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
            columns[-1] = (rows.endog - rows.exog @ self.offset) / self.spread
        return columns
