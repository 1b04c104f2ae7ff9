"""Each subject's Mahalanobis distance, and its reference distribution.

The distance from the location, ``m = e'V⁻¹e``, is an even function of ``e``, so
skewness leaves its law alone: it is ``χ²ₙ/u``. The chi-square tail is a finite sum,
and averaging it over ``u`` turns each term into the tail's kernel ``K``:

    P(m > x) = Σ (x/2)^(k/2) K(k, x)/Γ(k/2 + 1) + [n odd]·K(0, 0, a = −√x),

over ``k = n − 2, n − 4, ... ≥ 0``. All terms are positive, so small p-values keep
their digits.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from smskew.conditional.effects import evidence
from smskew.families import Tail, Values, unpack
from smskew.likelihood import forms_at
from smskew.numerics.arrays import Array
from smskew.parameters import Point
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


def distance_table(problem: Problem, point: Point) -> pd.DataFrame:
    """Each subject's rows, distance, p-value and weight."""
    spec, parts = problem.spec, []
    for chunk in problem.panel.chunks:
        forms = forms_at(spec, chunk, point)
        n, m, a = chunk.observed.sum(axis=0), forms.mahalanobis, forms.skew_argument
        weight = evidence(
            spec, point, n, m, np.zeros_like(m) if a is None else a
        ).weight()
        parts.append(
            np.stack([n, m, survival(spec.tail, unpack(point.tail), n, m), weight])
        )
    table = pd.DataFrame(
        problem.panel.by_subject(parts).T,
        problem.design.rows.labels,
        ["rows", "distance", "pvalue", "weight"],
    )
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
