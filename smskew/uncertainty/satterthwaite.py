"""Satterthwaite's (1946) degrees of freedom.

The variance of a contrast, ``c'Φc``, is itself an estimate. If ``Φ`` moves by ``A_k``
along each of some independent directions, each one standard error long, then

    df = 2(c'Φc)² / Σ (c'A_k·c)².

A joint test takes the df of its independent components, and matches the mean of an F
distribution to theirs (Fai and Cornelius, 1996).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smskew.numerics.arrays import Array


@dataclass(frozen=True)
class Satterthwaite:
    """The reference for a covariance whose own uncertainty is known."""

    covariance: Array  # Φ, (p, p)
    changes: Array  # A, (directions, p, p)

    def df(self, contrasts: Array) -> Array:
        variances = (contrasts @ self.covariance * contrasts).sum(axis=-1)
        changes = (contrasts @ self.changes * contrasts).sum(axis=-1) / variances
        with np.errstate(divide="ignore"):
            return 2 / (changes**2).sum(axis=0)

    def joint(self, contrasts: Array) -> tuple[float, float]:
        axes = np.linalg.eigh(contrasts @ self.covariance @ contrasts.T)[1]
        df = self.df(axes.T @ contrasts)
        if df.min() <= 2:  # The F distribution has no mean to match.
            return 1.0, float(df.min())
        with np.errstate(divide="ignore"):
            return 1.0, float(2 + 1 / np.mean(1 / (df - 2)))
