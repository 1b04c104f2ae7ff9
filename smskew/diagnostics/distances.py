"""Each subject's Mahalanobis distance, and its reference distribution.

The distance from the location, ``m = e'V⁻¹e``, is an even function of ``e``, so
skewness leaves its law alone: it is ``χ²ₙ/u``. The chi-square tail is a finite sum,
and averaging it over ``u`` turns each term into the tail's kernel ``K``:

    P(m > x) = Σ (x/2)^(k/2) K(k, x)/Γ(k/2 + 1) + [n odd]·K(0, 0, a = −√x),

over ``k = n − 2, n − 4, ... ≥ 0``. All terms are positive, so small p-values keep
their digits. That holds for one skewing variable and a shared weight; other pairings
are simulated.
"""

import numpy as np
import pandas as pd
from scipy import special

from smskew.diagnostics import simulated_distances
from smskew.families import Tail, Values, unpack
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array, Indices, runs
from smskew.numerics.quantiles import invert
from smskew.parameters import Point, Specification

#: About how many censored responses are drawn in all to average the distances.
_DRAWN = 20_000


def survival(tail: Tail, values: Values, n: Array, m: Array) -> Array:
    """Return the probability that a subject of ``n`` rows has a squared Mahalanobis
    distance above ``m``.

    This is ``P(χ²ₙ/u > m)``, where the latent mixing weight ``u`` has the distribution
    ``tail`` with the parameters ``values``. The ``n`` are whole numbers. ``n``, ``m``
    and the result have an entry for each subject.
    """
    owner, place = runs(np.zeros_like(n), n // 2)
    half = place + n[owner] % 2 / 2
    x = m[owner]
    terms = special.xlogy(half, x / 2) - special.gammaln(half + 1)
    terms += tail.log_kernel(2 * half, x, None, values)
    total = np.bincount(owner, np.exp(terms), len(n)).astype(float)
    odd = n % 2 == 1
    zero = np.zeros(np.count_nonzero(odd))
    total[odd] += np.exp(tail.log_kernel(zero, zero, -np.sqrt(m[odd]), values))
    return np.minimum(total, 1.0)


def critical_distance(tail: Tail, values: Values, n: Array, alpha: float) -> Array:
    """Return the squared Mahalanobis distance that a subject of ``n`` rows exceeds with
    probability ``alpha``, as a cut-off for outliers.

    ``tail`` is the tail's distribution, such as normal or t, and ``values`` holds its
    parameters.
    """
    sizes, place = np.unique(n, return_inverse=True)

    def beyond(i: Indices, log_distance: Array, side: Array) -> tuple[Array, Array]:
        """Return a tail probability of the log squared Mahalanobis distance, and its
        density, for the search for a quantile.

        ``i`` picks the subjects' sizes. ``side`` is 1 for the probability below
        ``log_distance``, and −1 for that above.
        """
        m = np.exp(log_distance)
        half = sizes[i] / 2
        log_density = tail.log_kernel(sizes[i], m, None, values) - special.gammaln(half)
        mass = (1 + side) / 2 - side * survival(tail, values, sizes[i], m)
        return mass, np.exp(log_density + half * np.log(m / 2))

    ones = np.ones(len(sizes))
    log_limits = invert(beyond, ones - alpha, np.log(sizes), (-100 * ones, 500 * ones))
    return np.exp(log_limits)[place]


def is_simulated(spec: Specification) -> bool:
    """Return whether the null distribution of the subjects' Mahalanobis distances must
    be simulated for this model.

    It has a closed form only if the random effects and errors share one latent mixing
    weight, and a subject has at most one half-normal skewing variable.
    """
    several = (
        spec.error_skew.by_row or spec.effects.n_skewing + spec.error_skew.size > 1
    )
    return several or not spec.shared


def limits(problem: Problem, point: Point, sizes: Array, level: float) -> Array:
    """Return the outlier cut-off for subjects with each number of rows in ``sizes``.

    It is the squared Mahalanobis distance that is exceeded with probability ``level``,
    under the model with the parameter values ``point``.
    """
    spec = problem.spec
    panel = problem.panel
    if not is_simulated(spec):
        return critical_distance(spec.tail, unpack(point.tail), sizes, level)
    pooled = simulated_distances.pooled_limit
    return np.array([pooled(spec, panel, point, n, level) for n in sizes])


def distance_table(problem: Problem, point: Point, alpha: float = 0.05) -> pd.DataFrame:
    """Return a table for finding outlying subjects, with each one's number of rows,
    squared Mahalanobis distance, p-value and weight.

    The weight is the posterior mean of the latent mixing weight, which is small for a
    subject that a heavy tail discounts. ``point`` holds the fitted parameter values.
    Simulated p-values can go small enough for a Bonferroni test of all subjects at
    ``alpha``.
    """
    spec = problem.spec
    panel = problem.panel
    parts = []
    level = min(alpha, 0.05) / panel.n_subjects
    for chunk in panel.chunks:
        n = chunk.observed.sum(axis=0)
        weight = problem.likelihood.moments(chunk, point)[2]
        responses = chunk.response[:, None]
        m = simulated_distances.distances(spec, chunk, point, responses)[0]
        if is_simulated(spec):
            pvalue = simulated_distances.pvalues(spec, chunk, point, m, level)
        else:
            pvalue = survival(spec.tail, unpack(point.tail), n, m)
        parts.append(np.stack([n, m, pvalue, weight]))
    columns = ["rows", "distance", "pvalue", "weight"]
    table = pd.DataFrame(panel.by_subject(parts).T, problem.design.rows.labels, columns)
    return table.astype({"rows": int})


def censored_distances(problem: Problem, point: Point) -> pd.DataFrame:
    """Return a table of the subjects' squared Mahalanobis distances and p-values,
    averaged over random imputations of the censored responses.

    ``point`` holds the fitted parameter values. Further columns hold each subject's
    number of rows, posterior mean mixing weight, and number of censored rows.
    """
    rng = np.random.default_rng(0)
    rows = problem.design.rows
    likelihood = problem.likelihood
    count = int(np.clip(_DRAWN // sum(problem.design.names.censored), 10, 50))
    panels = (likelihood.completed(problem.panel, point, rng) for _ in range(count))
    tables = [
        distance_table(problem.uncensored(problem.responses(p)), point) for p in panels
    ]
    table: pd.DataFrame = sum(tables) / count
    return table.astype({"rows": int}).assign(
        weight=likelihood.effects(problem.panel, point).weight,
        censored=np.bincount(rows.codes, rows.censored).astype(int),
    )


def outlier_table(
    distances: pd.DataFrame, alpha: float, method: str | None
) -> pd.DataFrame:
    """Return the outliers: the rows of a table of Mahalanobis distances whose adjusted
    p-value is at most ``alpha``.

    The smallest p-value comes first. ``method`` names statsmodels' adjustment for
    multiple tests, or is None for no adjustment.
    """
    from statsmodels.stats.multitest import multipletests

    adjusted = distances["pvalue"].to_numpy()
    if method is not None:
        adjusted = multipletests(adjusted, alpha, method)[1]
    table = distances.assign(pvalue_adjusted=adjusted)[adjusted <= alpha]
    return table.sort_values(["pvalue", "distance"], ascending=[True, False])
