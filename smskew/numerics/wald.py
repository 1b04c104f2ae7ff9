"""Wald tests of linear combinations, against a normal, t or F distribution."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from smskew.numerics.arrays import Array
from smskew.storage.record import recorded


class Reference(Protocol):
    """The degrees of freedom that go with a covariance of ``p`` estimates.

    It is saved with a fit, and holds no row of the data.
    """

    def df(self, contrasts: Array) -> Array:
        """Of the t distribution for each row of (k, p)."""

    def joint(self, contrasts: Array) -> tuple[float, float]:
        """For independent rows: a factor for their F, and its denominator's df."""


def sandwiched(left: Array, covariance: Array, right: Array) -> Array:
    """``left·covariance·right'``, NaN only where a NaN is really used."""
    unknown = np.isnan(covariance)
    product = left @ np.where(unknown, 0.0, covariance) @ right.T
    return np.where((left != 0) @ unknown @ (right != 0).T, np.nan, product)


def t_quantile(df: Array | float, probability: Array | float) -> Array:
    """Student's quantile; the normal one where ``df`` is infinite."""
    finite = special.stdtrit(np.minimum(df, 1e12), probability)
    return np.where(np.isinf(df), special.ndtri(probability), finite)


def t_pvalue(df: Array | float, statistic: Array) -> Array:
    """The two-sided p-value; the normal one where ``df`` is infinite."""
    finite = special.stdtr(np.minimum(df, 1e12), -np.abs(statistic))
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(statistic)), finite)


@dataclass(frozen=True)
class FTest:
    """A joint test. With an infinite ``den_df``, ``num_df·F`` is chi-square."""

    chi_square: float
    num_df: int
    den_df: float
    #: What a small-sample method multiplies F by.
    factor: float = 1.0

    @property
    def statistic(self) -> float:
        """F."""
        return self.factor * self.chi_square / max(self.num_df, 1)

    @property
    def pvalue(self) -> float:
        if np.isinf(self.den_df):
            return float(special.chdtrc(self.num_df, self.num_df * self.statistic))
        return float(special.fdtrc(self.num_df, self.den_df, self.statistic))


@recorded("wald")
@dataclass(frozen=True)
class Wald:
    """``p`` estimates and their covariance, which is NaN where it is unknown."""

    estimates: Array
    covariance: Array
    #: None for the normal and chi-square distributions.
    reference: Reference | None = None

    def each(self, contrasts: Array) -> tuple[Array, Array, Array]:
        """The estimate, standard error and degrees of freedom of each row of (k, p)."""
        variances = np.diag(sandwiched(contrasts, self.covariance, contrasts))
        df, usable = np.full(len(contrasts), np.inf), variances > 0
        if self.reference is not None:
            df[~usable] = np.nan
            df[usable] = self.reference.df(contrasts[usable])
        return contrasts @ self.estimates, np.sqrt(variances), df

    def joint(self, contrasts: Array, constants: Array | float = 0.0) -> FTest:
        """Test all the rows at once. The test is NaN if their covariance is unknown.

        Rows are scaled first, so that one in small units is not lost, and any that
        repeat others are merged.
        """
        spread = sandwiched(contrasts, self.covariance, contrasts)
        if np.isnan(spread).any():
            return FTest(np.nan, len(contrasts), np.nan)
        sd = np.sqrt(np.diag(spread))
        sd[sd == 0] = 1
        values, vectors = np.linalg.eigh(spread / np.outer(sd, sd))
        kept = values > 1e-14 * len(values)
        axes, rank = vectors[:, kept].T / sd, int(kept.sum())
        distance = axes @ (contrasts @ self.estimates - constants)
        factor, den_df = 1.0, np.inf
        if self.reference is not None and rank:
            rows = contrasts if kept.all() else axes @ contrasts
            factor, den_df = self.reference.joint(rows)
        chi_square = float(distance**2 @ (1 / values[kept]))
        return FTest(chi_square, rank, den_df, factor)


@recorded("extended reference")
@dataclass(frozen=True)
class Extended:
    """A reference for the first few estimates, with one df for all those after them."""

    fixed: Reference
    n_fixed: int
    others_df: float

    def df(self, contrasts: Array) -> Array:
        fixed, others = np.hsplit(contrasts, [self.n_fixed])
        df = np.where(others.any(axis=1), self.others_df, np.inf)
        used = fixed.any(axis=1)
        df[used] = np.minimum(df[used], self.fixed.df(fixed[used]))
        return df

    def joint(self, contrasts: Array) -> tuple[float, float]:
        fixed, others = np.hsplit(contrasts, [self.n_fixed])
        if others.any():
            return 1.0, float(self.df(contrasts[contrasts.any(axis=1)]).min())
        return self.fixed.joint(fixed)
