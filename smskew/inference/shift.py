"""Whether a fit's coefficients differ from the normal model's by more than chance.

Outside the normal family a coefficient is a shift of the whole distribution. It is the
difference in means only if the covariate leaves the spread and the shape alone (Newey
and Steigerwald, 1997). The normal model's estimate needs no such assumption.

If the assumption holds, the two estimates of a contrast differ with the variance
``vₙ − v``, where ``v`` is ours and ``vₙ`` the normal model's (Hausman, 1978). We take

    a·max(vₙ, sandwich),    a = 1 − (v/vₙ)^1.25,

and refer the difference to the sandwich's t distribution. The joint test leaves out the
change of β that moves every row's mean alike. It takes the remaining contrasts along
the principal axes of ``v/vₙ``, which do not depend on how the factors are coded. With
``z`` the normal score of each, ``Σ az²`` is referred to the scaled χ² with the same two
moments. So a contrast on which the family gains no precision costs no power.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, special

from smskew.inference.normal_model import NormalEstimates
from smskew.numerics.arrays import Array
from smskew.numerics.wald import t_pvalue

#: The power of ``v/vₙ`` in the share ``a``. Theory says 1, but under a pure shift with
#: the wrong family that warned in up to 7% of simulated trials, since ``v`` is then
#: overstated. This power keeps it under 5%.
_POWER = 1.25
#: The least ``a`` of a single test and of the joint test's leading axis. It keeps a
#: difference of under one standard error from counting, and covers the noise in ``a``.
_LEAST_SHARE = 0.3
#: The least ``a`` of the other axes, on which the estimates may agree to rounding.
_LEAST_OTHER_SHARE = 0.02


@dataclass(frozen=True)
class ShiftTests:
    """P-values of the hypothesis that a fit and the normal model estimate one β."""

    by_coefficient: Array
    #: The p-value of all the contrasts together, apart from the response's overall
    #: level.
    joint: float
    #: The p-value of the response's overall level.
    level: float

    @classmethod
    def unknown(cls, count: int) -> Self:
        """Return tests of ``count`` coefficients in which every p-value is NaN."""
        return cls(np.full(count, np.nan), np.nan, np.nan)

    def and_also(self, other: Self) -> Self:
        """Combine two sets of tests of the same hypotheses by taking the larger of each
        pair of p-values, so that both must reject.
        """
        return replace(
            self,
            by_coefficient=np.maximum(self.by_coefficient, other.by_coefficient),
            joint=float(np.maximum(self.joint, other.joint)),
            level=float(np.maximum(self.level, other.level)),
        )


def shift_tests(
    values: Array, covariance: Array, normal: NormalEstimates, constant: Array | None
) -> ShiftTests:
    """Test whether estimates of the fixed effects differ from the normal model's.

    ``covariance`` is that of ``values`` under their own model, and NaN for any that are
    not to be tested. ``constant`` is the change of β that adds one to every row's mean.
    """
    known = np.isfinite(np.diag(covariance))
    if not known.any():
        return ShiftTests.unknown(len(values))
    difference = _Difference(
        np.where(known, values - normal.values, 0.0), np.nan_to_num(covariance), normal
    )
    statistics = difference.statistics(np.eye(len(values)), _LEAST_SHARE)[0]
    pvalues = np.where(known, t_pvalue(normal.df_by_coefficient, statistics), np.nan)

    # Under the normal model these contrasts are uncorrelated, with a variance of one.
    factor = np.linalg.qr(normal.root[known].T, mode="r")
    white = np.linalg.inv(factor).T @ np.eye(len(values))[known]
    level = np.nan
    if constant is not None and constant[known].any():
        along = (white @ constant)[None]
        statistic = difference.statistics(along @ white, _LEAST_SHARE)[0]
        level = float(t_pvalue(normal.df(along @ white), statistic)[0])
        white = linalg.null_space(along).T @ white
    return ShiftTests(pvalues, difference.joint_pvalue(white), level)


@dataclass(frozen=True)
class _Difference:
    """A fit's fixed effects less the normal model's, with the fit's covariance."""

    values: Array
    covariance: Array
    normal: NormalEstimates

    def statistics(self, contrasts: Array, least: Array | float) -> tuple[Array, Array]:
        """Return Hausman-type t statistics for the difference between this fit's and
        the normal model's estimates of some contrasts of β.

        ``contrasts`` has a row of weights for each. The second result is the variance
        of each difference, as a fraction of the variance of the normal model's
        estimate. That fraction is never taken to be below ``least``.
        """
        implied = ((contrasts @ self.normal.root) ** 2).sum(axis=1)
        ours, robust = (
            (contrasts @ matrix * contrasts).sum(axis=1)
            for matrix in (self.covariance, self.normal.covariance)
        )
        shares = np.maximum(1 - np.clip(ours / implied, 0, 1) ** _POWER, least)
        # A sandwich alone is too small whenever a small group misses the long tail.
        errors = np.sqrt(shares * np.fmax(implied, robust))
        return contrasts @ self.values / errors, shares

    def joint_pvalue(self, white: Array) -> float:
        """Return the p-value of a joint Hausman-type test that this fit and the normal
        model estimate the same contrasts of β.

        The rows of ``white`` are the contrasts, chosen to be uncorrelated and to have a
        variance of one under the normal model.
        """
        if not len(white):
            return np.nan
        axes = np.linalg.eigh(white @ self.covariance @ white.T)[1].T @ white
        least = np.r_[_LEAST_SHARE, np.full(len(axes) - 1, _LEAST_OTHER_SHARE)]
        statistics, shares = self.statistics(axes, least)
        pvalues = t_pvalue(self.normal.df(axes), statistics)
        tested = ~np.isnan(pvalues)
        if not tested.any():
            return np.nan
        shares = shares[tested]
        scores = special.ndtri(np.maximum(pvalues[tested], 1e-300) / 2)
        scale = shares @ shares / shares.sum()
        return float(special.chdtrc(shares.sum() / scale, shares @ scores**2 / scale))
