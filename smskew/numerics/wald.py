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
        """Return the t distribution's degrees of freedom for each contrast, (k, p)."""

    def joint(self, contrasts: Array) -> tuple[float, float]:
        """Return the small-sample multiplier and the denominator degrees of freedom for
        the F test that all the contrasts are zero.

        The contrasts, (k, p), must be linearly independent.
        """


def sandwiched(left: Array, covariance: Array, right: Array) -> Array:
    """Return ``left·covariance·right'``, the covariance of two sets of contrasts.

    An unknown (NaN) entry of ``covariance`` spoils only the results that give it a
    nonzero coefficient.
    """
    unknown = np.isnan(covariance)
    product = left @ np.where(unknown, 0.0, covariance) @ right.T
    return np.where((left != 0) @ unknown @ (right != 0).T, np.nan, product)


def t_quantile(df: Array | float, probability: Array | float) -> Array:
    """Return a quantile of Student's t, or of the normal where ``df`` is infinite."""
    finite = special.stdtrit(np.minimum(df, 1e12), probability)
    return np.where(np.isinf(df), special.ndtri(probability), finite)


def t_pvalue(df: Array | float, statistic: Array) -> Array:
    """Return a t statistic's two-sided p-value; normal if ``df`` is infinite."""
    finite = special.stdtr(np.minimum(df, 1e12), -np.abs(statistic))
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(statistic)), finite)


@dataclass(frozen=True)
class FTest:
    """The result of a joint Wald test of several contrasts.

    With an infinite ``den_df``, ``num_df·F`` is chi-square.
    """

    chi_square: float
    num_df: int
    den_df: float
    #: What a small-sample method multiplies F by.
    factor: float = 1.0

    @property
    def statistic(self) -> float:
        """The F statistic, with any small-sample factor applied."""
        return self.factor * self.chi_square / max(self.num_df, 1)

    @property
    def pvalue(self) -> float:
        """The test's p-value, from F, or from chi-square if ``den_df`` is infinite."""
        if np.isinf(self.den_df):
            return float(special.chdtrc(self.num_df, self.num_df * self.statistic))
        return float(special.fdtrc(self.num_df, self.den_df, self.statistic))


@recorded("wald")
@dataclass(frozen=True)
class Wald:
    """A vector of ``p`` estimates and their covariance, for Wald tests of contrasts.

    The covariance is NaN where it is unknown.
    """

    estimates: Array
    covariance: Array
    #: The source of degrees of freedom; None for the normal and chi-square laws.
    reference: Reference | None = None

    def each(self, contrasts: Array) -> tuple[Array, Array, Array]:
        """Return the estimate, standard error and df of each contrast, (k, p)."""
        variances = np.diag(sandwiched(contrasts, self.covariance, contrasts))
        df = np.full(len(contrasts), np.inf)
        usable = variances > 0
        if self.reference is not None:
            df[~usable] = np.nan
            df[usable] = self.reference.df(contrasts[usable])
        return contrasts @ self.estimates, np.sqrt(variances), df

    def joint(self, contrasts: Array, constants: Array | float = 0.0) -> FTest:
        """Return the F test that all the contrasts equal ``constants``.

        The test is NaN if their covariance is unknown. Rows are scaled first, so that
        one in small units is not lost, and any that repeat others are merged.
        """
        spread = sandwiched(contrasts, self.covariance, contrasts)
        if np.isnan(spread).any():
            return FTest(np.nan, len(contrasts), np.nan)
        sd = np.sqrt(np.diag(spread))
        sd[sd == 0] = 1
        values, vectors = np.linalg.eigh(spread / np.outer(sd, sd))
        kept = values > 1e-14 * len(values)
        axes = vectors[:, kept].T / sd
        rank = int(kept.sum())
        distance = axes @ (contrasts @ self.estimates - constants)
        factor = 1.0
        den_df = np.inf
        if self.reference is not None and rank:
            rows = contrasts if kept.all() else axes @ contrasts
            factor, den_df = self.reference.joint(rows)
        chi_square = float(distance**2 @ (1 / values[kept]))
        return FTest(chi_square, rank, den_df, factor)


@recorded("extended reference")
@dataclass(frozen=True)
class Extended:
    """Degrees of freedom from ``fixed`` for the first estimates, one df for the rest.

    A contrast that involves both kinds takes the smaller df.
    """

    fixed: Reference
    n_fixed: int
    others_df: float

    def df(self, contrasts: Array) -> Array:
        """Return the t test's degrees of freedom for each contrast, (k, p).

        A contrast of the fixed effects takes their small-sample df, one of the other
        parameters takes ``others_df``, and one of both takes the smaller.
        """
        fixed, others = np.hsplit(contrasts, [self.n_fixed])
        df = np.where(others.any(axis=1), self.others_df, np.inf)
        used = fixed.any(axis=1)
        df[used] = np.minimum(df[used], self.fixed.df(fixed[used]))
        return df

    def joint(self, contrasts: Array) -> tuple[float, float]:
        """Return the multiplier and denominator degrees of freedom for a joint F test.

        Contrasts of the fixed effects alone take their small-sample method's. If other
        parameters are involved, the multiplier is 1 and the df is the least of any one
        contrast.
        """
        fixed, others = np.hsplit(contrasts, [self.n_fixed])
        if others.any():
            return 1.0, float(self.df(contrasts[contrasts.any(axis=1)]).min())
        return self.fixed.joint(fixed)
