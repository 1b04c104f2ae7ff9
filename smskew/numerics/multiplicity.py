"""P-values and intervals that hold for a whole family of t tests."""

from functools import cache

import numpy as np
from scipy import optimize, special, stats

from smskew.numerics.arrays import Array
from smskew.numerics.wald import t_pvalue, t_quantile

#: Those that need only the p-values, by statsmodels' names.
STEPWISE = {
    "bonferroni": "bonferroni",
    "sidak": "sidak",
    "holm": "holm",
    "fdr": "fdr_bh",
}


def stepwise(pvalues: Array, method: str) -> Array:
    """Adjusted p-values."""
    from statsmodels.stats.multitest import multipletests

    with np.errstate(divide="ignore"):
        return multipletests(pvalues, method=STEPWISE[method])[1]


def alpha_of_each(alpha: float, count: int, method: str) -> float:
    """For simultaneous intervals. A method that has none takes Bonferroni's."""
    return 1 - (1 - alpha) ** (1 / count) if method == "sidak" else alpha / count


def tukey(
    statistics: Array, df: Array, means: int, alpha: float
) -> tuple[Array, Array]:
    """P-values and critical values, for all the pairs of some means."""
    pairs = np.eye(means)[:, None] - np.eye(means)
    if means == 2 or df.min() < 1:
        pairs = pairs[np.triu_indices(means, 1)]
        return largest_t(statistics, df, pairs @ pairs.T, alpha)
    law, root = stats.studentized_range, np.sqrt(2)
    pvalues = law.sf(root * np.abs(statistics), means, df)
    distinct, place = np.unique(df.round(4), return_inverse=True)
    critical = law.ppf(1 - alpha, means, distinct)[place] / root
    return _bounded(pvalues, statistics, df, len(df)), critical


@cache
def _sphere(dimension: int) -> Array:
    """Evenly spread unit vectors, always the same."""
    points = stats.qmc.Sobol(dimension, seed=0).random_base2(15)
    normal = special.ndtri(np.clip(points, 1e-12, 1 - 1e-12))
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def largest_t(
    statistics: Array, df: Array, covariance: Array, alpha: float
) -> tuple[Array, Array]:
    """The same from the largest of correlated t's, which gives Dunnett's test.

    Along each direction, that largest t is a multiple of the root of an F variable.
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
        ratios = (limit / reach) ** 2 / rank
        return float(special.fdtrc(rank, min(df, 1e9), ratios).mean() - level)

    pvalues = np.array(list(map(excess, statistics, df)))
    tops = 2 * t_quantile(df, 1 - alpha / 2 / len(sd))
    critical = [
        optimize.brentq(excess, 0, top, (each, alpha))
        for top, each in zip(tops, df, strict=True)
    ]
    return _bounded(pvalues, statistics, df, len(sd)), np.array(critical)


def _bounded(pvalues: Array, statistics: Array, df: Array, count: int) -> Array:
    """Between the plain p-value and Bonferroni's, which matters far in the tail."""
    plain = t_pvalue(df, statistics)
    return np.clip(pvalues, plain, np.minimum(count * plain, 1))
