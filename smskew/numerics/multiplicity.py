"""P-values and intervals that hold for a whole family of t tests."""

from functools import cache

import numpy as np
from scipy import optimize, special, stats

from smskew.numerics.arrays import Array
from smskew.numerics.wald import t_pvalue, t_quantile

#: The adjustments that need only the p-values, each with statsmodels' name for it.
STEPWISE = {
    "bonferroni": "bonferroni",
    "sidak": "sidak",
    "holm": "holm",
    "fdr": "fdr_bh",
}
#: A chance whose Bonferroni bound is under this is computed by ``_rare_excess``.
_RARE = 0.005
#: The number of quasi-random points over which ``_rare_excess`` averages.
_POINTS = 4096
#: The number of quantiles by which ``_rare_excess`` stands for its t and chi-square.
_QUANTILES = 256


def stepwise(pvalues: Array, method: str) -> Array:
    """Return p-values adjusted for multiplicity by Bonferroni, Šidák, Holm or FDR."""
    from statsmodels.stats.multitest import multipletests

    with np.errstate(divide="ignore"):
        return multipletests(pvalues, method=STEPWISE[method])[1]


def alpha_of_each(alpha: float, count: int, method: str) -> float:
    """Return the level of each of ``count`` intervals with joint level ``alpha``.

    Every method but Šidák's takes Bonferroni's level.
    """
    return 1 - (1 - alpha) ** (1 / count) if method == "sidak" else alpha / count


def tukey(
    statistics: Array, df: Array, means: int, alpha: float
) -> tuple[Array, Array]:
    """Return Tukey's p-values and critical values for t tests of all pairs of means.

    ``means`` is the number of means that are compared.
    """
    pairs = (np.eye(means)[:, None] - np.eye(means))[np.triu_indices(means, 1)]
    if means == 2 or df.min() < 1:
        return largest_t(statistics, df, pairs @ pairs.T, alpha)
    law = stats.studentized_range
    root = np.sqrt(2)
    pvalues = law.sf(root * np.abs(statistics), means, df)
    # scipy's studentized range is accurate to about 1e-11 only.
    far = np.flatnonzero(pvalues < 1e-8)
    pvalues[far] = [_rare_excess(statistics[j], df[j], pairs / root) for j in far]
    distinct, place = np.unique(df.round(4), return_inverse=True)
    critical = law.ppf(1 - alpha, means, distinct)[place] / root
    return _bounded(pvalues, statistics, df, len(df)), critical


@cache
def _cube(dimension: int) -> Array:
    """Return a fixed set of Sobol points in the unit cube, for quasi-Monte Carlo."""
    points = stats.qmc.Sobol(dimension, seed=0).random_base2(15)
    return np.clip(points, 1e-12, 1 - 1e-12)


def _rare_excess(limit: float, df: float, root: Array) -> float:
    """Return the small probability that any of several correlated t statistics exceeds
    ``limit`` in absolute value, for a multiplicity-adjusted p-value.

    It is Bonferroni's bound times the mean of one over the number that exceed it, given
    that one chosen at random does. That is accurate however small the probability. The
    rows of ``root`` are unit vectors, whose products are the correlations.
    """
    (count, rank) = root.shape
    df = min(df, 1e9)
    one_side = special.stdtr(df, -abs(limit))
    if one_side < 1e-200:
        return float(2 * count * one_side)
    points = _cube(rank + 3)[:_POINTS]
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    places = (points[:, 1:3] * _QUANTILES).astype(int).T
    beyond = -special.stdtrit(df, one_side * shares)[places[0], None]
    squares = special.chdtri(df + 1, shares)[places[1], None]
    along = root[(points[:, 0] * count).astype(int)]
    normal = special.ndtri(points[:, 3:])
    across = normal - along * (normal * along).sum(axis=1, keepdims=True)
    statistics = (
        beyond * along + across * np.sqrt((df + beyond**2) / squares)
    ) @ root.T
    exceeding = np.maximum((np.abs(statistics) >= abs(limit)).sum(axis=1), 1)
    return float(2 * count * one_side * np.mean(1 / exceeding))


@cache
def _sphere(dimension: int) -> Array:
    """Return fixed, evenly spread unit vectors, for integrating over directions."""
    normal = special.ndtri(_cube(dimension))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def largest_t(
    statistics: Array, df: Array, covariance: Array, alpha: float
) -> tuple[Array, Array]:
    """Return simultaneous (Dunnett-type) p-values and critical values for correlated t
    statistics, from the distribution of the largest in absolute value.

    ``covariance`` is that of the contrasts. The method averages over directions, along
    each of which that largest t is a multiple of the root of an F variable.
    """
    sd = np.sqrt(np.diag(covariance))
    values, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    root = axes[:, values > 1e-10] * np.sqrt(values[values > 1e-10])
    rank = root.shape[1]
    if rank == 1:
        return t_pvalue(df, statistics), t_quantile(df, 1 - alpha / 2)
    reach = np.sort(np.abs(_sphere(rank) @ root.T).max(axis=1)).reshape(1024, -1)
    reach = reach.mean(axis=1)

    def excess(limit: float, df: float, level: float = 0.0) -> float:
        """Return the chance that the largest |t| exceeds ``limit``, less ``level``."""
        if len(sd) * t_pvalue(np.array(df), np.array(limit)) < _RARE:
            return _rare_excess(limit, df, root) - level  # Few directions would count.
        ratios = (limit / reach) ** 2 / rank
        return float(special.fdtrc(rank, min(df, 1e9), ratios).mean() - level)

    pvalues = np.array(list(map(excess, statistics, df)))
    tops = -2 * t_quantile(df, alpha / 2 / len(sd))
    critical = [
        optimize.brentq(excess, 0, top, (degrees, alpha))
        for top, degrees in zip(tops, df, strict=True)
    ]
    return _bounded(pvalues, statistics, df, len(sd)), np.array(critical)


def _bounded(pvalues: Array, statistics: Array, df: Array, count: int) -> Array:
    """Clip adjusted p-values to lie between the unadjusted ones and Bonferroni's.

    This matters far in the tail.
    """
    plain = t_pvalue(df, statistics)
    return np.clip(pvalues, plain, np.minimum(count * plain, 1))
