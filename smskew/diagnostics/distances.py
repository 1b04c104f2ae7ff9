"""Each subject's Mahalanobis distance, and its reference distribution.

The distance from the location, ``m = e'V⁻¹e``, is an even function of ``e``, so
skewness leaves its law alone: it is ``χ²ₙ/u``. The chi-square tail is a finite sum,
and averaging it over ``u`` turns each term into the tail's kernel ``K``:

    P(m > x) = Σ (x/2)^(k/2) K(k, x)/Γ(k/2 + 1) + [n odd]·K(0, 0, a = −√x),

over ``k = n − 2, n − 4, ... ≥ 0``. All terms are positive, so small p-values keep
their digits. That holds for one skewing variable and a shared weight; other pairings
are simulated.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from smskew.conditional.effects import evidence, random_effects
from smskew.diagnostics import simulated_distances
from smskew.families import Tail, Values, unpack
from smskew.likelihood import forms_at
from smskew.numerics.arrays import Array
from smskew.panel import Chunk
from smskew.parameters import Point, Specification
from smskew.problem import Problem


def survival(tail: Tail, values: Values, n: Array, m: Array) -> Array:
    """``P(χ²ₙ/u > m)`` for whole numbers ``n``; all are (N,)."""
    counts = n // 2
    owner = np.repeat(np.arange(len(n)), counts)
    place = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    half, x = place + n[owner] % 2 / 2, m[owner]
    terms = special.xlogy(half, x / 2) - special.gammaln(half + 1)
    terms += tail.log_kernel(2 * half, x, None, values)
    total = np.bincount(owner, np.exp(terms), len(n)).astype(float)
    odd = n % 2 == 1
    zero = np.zeros(np.count_nonzero(odd))
    total[odd] += np.exp(tail.log_kernel(zero, zero, -np.sqrt(m[odd]), values))
    return np.minimum(total, 1.0)


def critical_distance(tail: Tail, values: Values, n: Array, alpha: float) -> Array:
    """The distance that a subject of ``n`` rows exceeds with probability ``alpha``."""
    sizes, place = np.unique(n, return_inverse=True)
    log_distance = np.zeros(len(sizes))
    for step in 256 * 0.5 ** np.arange(44):
        beyond = survival(tail, values, sizes, np.exp(log_distance))
        log_distance += np.where(beyond > alpha, step, -step)
    return np.exp(log_distance)[place]


def is_simulated(spec: Specification) -> bool:
    """Whether the distance has another law than ``χ²ₙ/u``."""
    several = spec.skewed_rows or spec.n_skewing + spec.skewed_errors > 1
    return several or spec.own_tail is not None


def limits(problem: Problem, point: Point, sizes: Array, level: float) -> Array:
    """For each number of rows, the distance that has this chance to be exceeded."""
    spec, panel = problem.spec, problem.panel
    if not is_simulated(spec):
        return critical_distance(spec.tail, unpack(point.tail), sizes, level)
    pooled = simulated_distances.pooled_limit
    return np.array([pooled(spec, panel, point, n, level) for n in sizes])


def _shared(spec: Specification, chunk: Chunk, point: Point) -> Array:
    forms = forms_at(spec, chunk, point)
    n, m, a = chunk.observed.sum(axis=0), forms.mahalanobis, forms.skew_argument
    weight = evidence(spec, point, n, m, np.zeros_like(m) if a is None else a).weight()
    return np.stack([n, m, survival(spec.tail, unpack(point.tail), n, m), weight])


def _paired(spec: Specification, chunk: Chunk, point: Point, level: float) -> Array:
    n = chunk.observed.sum(axis=0)
    m = simulated_distances.distances(spec, chunk, point, chunk.columns[:, -1:])[0]
    if is_simulated(spec):
        pvalue = simulated_distances.pvalues(spec, chunk, point, m, level)
    else:
        pvalue = special.chdtrc(n, m)
    return np.stack([n, m, pvalue, np.ones_like(m)])


def distance_table(problem: Problem, point: Point, alpha: float = 0.05) -> pd.DataFrame:
    """Each subject's rows, distance, p-value and weight.

    Simulated p-values can go small enough to test all subjects at ``alpha``.
    """
    spec, panel = problem.spec, problem.panel
    level = min(alpha, 0.05) / panel.n_subjects
    parts = [
        _shared(spec, c, point)
        if spec.errors is None
        else _paired(spec, c, point, level)
        for c in panel.chunks
    ]
    table = pd.DataFrame(
        problem.panel.by_subject(parts).T,
        problem.design.rows.labels,
        ["rows", "distance", "pvalue", "weight"],
    )
    if spec.own_tail is not None:
        table["weight"] = random_effects(spec, panel, point).weight
    return table.astype({"rows": int})


def outlier_table(
    distances: pd.DataFrame, alpha: float, method: str | None
) -> pd.DataFrame:
    """The subjects whose adjusted p-value is at most ``alpha``, smallest first."""
    from statsmodels.stats.multitest import multipletests

    adjusted = distances["pvalue"].to_numpy()
    if method is not None:
        adjusted = multipletests(adjusted, alpha, method)[1]
    table = distances.assign(pvalue_adjusted=adjusted)[adjusted <= alpha]
    return table.sort_values(["pvalue", "distance"], ascending=[True, False])
