"""Mardia's and Shapiro and Wilk's tests, on a fit's normal scores.

Mardia's (1970) statistics are referred to the chi-square and the normal with their
exact finite-sample moments (Mardia, 1974).
"""

import numpy as np
import pandas as pd
from scipy import special, stats

from smskew.diagnostics.normal_scores import NormalScores
from smskew.numerics.arrays import Array

#: The smallest sample that is tested.
_FEWEST = 8
#: The largest sample for which Shapiro and Wilk's p-value is known.
_MOST = 5000

#: A test's statistic, degrees of freedom, p-value and sample size.
Outcome = tuple[float, float, float, int]


def mardia(sample: Array, independent: bool = True) -> tuple[Outcome, Outcome]:
    """Return Mardia's tests of the skewness and of the kurtosis of a sample, (n, r).

    The first is a chi-square test, and the second a two-sided z test. Both are NaN if
    the sample is too small, or its values are not ``independent``.
    """
    n, r = sample.shape
    if not (r and independent) or n < max(_FEWEST, r + 2):
        return (np.nan, np.nan, np.nan, n), (np.nan, np.nan, np.nan, n)
    white = np.linalg.qr(sample - sample.mean(axis=0))[0] * np.sqrt(n)
    third = np.einsum("na,nb,nc->abc", white, white, white) / n
    factor = (r + 1) * (n + 1) * (n + 3) / (6 * ((n + 1) * (r + 1) - 6))
    skewness = factor * (third**2).sum()
    df = r * (r + 1) * (r + 2) / 6
    excess = np.mean((white**2).sum(axis=1) ** 2) - r * (r + 2) * (n - 1) / (n + 1)
    variance = 8 * r * (r + 2) * (n - 3) * (n - r - 1) * (n - r + 1)
    z = excess / np.sqrt(variance / ((n + 1) ** 2 * (n + 3) * (n + 5)))
    return (
        (skewness, df, special.chdtrc(df, skewness), n),
        (z, np.nan, 2 * special.ndtr(-abs(z)), n),
    )


def shapiro(sample: Array, independent: bool = True) -> Outcome:
    """Return Shapiro and Wilk's test of normality for a sample.

    A large sample is tested on a fixed random subset. The outcome is NaN if the sample
    is too small, or its values are not ``independent``.
    """
    if len(sample) < _FEWEST or not independent:
        return np.nan, np.nan, np.nan, len(sample)
    if len(sample) > _MOST:
        sample = np.random.default_rng(0).choice(sample, _MOST, replace=False)
    statistic, pvalue = stats.shapiro(sample)
    return statistic, np.nan, pvalue, len(sample)


def normality_table(scores: NormalScores, has_effects: bool = True) -> pd.DataFrame:
    """Return a table of Mardia's and Shapiro and Wilk's tests of normality, for the
    random effects and for the residuals.

    ``scores`` holds both, transformed to be standard normal if the model is right.
    ``has_effects`` is false for a model without random effects.
    """
    effects = scores.effects[~np.isnan(scores.effects).any(axis=1)]
    rows: dict[tuple[str, str], Outcome] = {}
    tests = mardia(effects, scores.independent_effects)
    if has_effects:
        rows["effects", "Mardia skewness"], rows["effects", "Mardia kurtosis"] = tests
    for name, column in zip(scores.names, effects.T, strict=True):
        rows["effects", f"Shapiro-Wilk: {name}"] = shapiro(column)
    errors = scores.residuals
    valid = scores.independent_residuals
    tests = mardia(errors[:, None], valid)
    rows["residuals", "Mardia skewness"], rows["residuals", "Mardia kurtosis"] = tests
    rows["residuals", "Shapiro-Wilk"] = shapiro(errors, valid)
    index = pd.MultiIndex.from_tuples(list(rows), names=["sample", "test"])
    return pd.DataFrame(
        list(rows.values()), index, ["statistic", "df", "pvalue", "nobs"]
    )
