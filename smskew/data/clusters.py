"""The independent units of a model: subjects that share a level belong together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from smskew.data.design import FactorRows, Names, Rows, take_rows, take_subjects
from smskew.data.formula.groups import match_labels
from smskew.numerics.arrays import Indices, runs

#: The most effects that a cluster may have beside its subjects'. Their matrix is dense.
MOST_CROSSED = 5000


def clusters_of(
    subjects: Indices, factors: Sequence[Indices]
) -> tuple[Indices, list[Indices]]:
    """Group the subjects and levels that rows link, directly or not, into clusters.

    The arguments hold each row's subject, and its level of each factor. The results are
    each subject's cluster, and for each factor each level's cluster. Clusters are
    numbered in the order of the first factor's levels.
    """
    ends = np.cumsum([0, *(codes.max() + 1 for codes in (*factors, subjects))])
    levels = np.concatenate(
        [c + start for c, start in zip(factors, ends, strict=False)]
    )
    links = levels, np.tile(subjects + ends[-2], len(factors))
    graph = sparse.coo_array((np.ones(len(levels), bool), links), (ends[-1],) * 2)
    *of_levels, of_subjects = np.split(
        connected_components(graph, False)[1], ends[1:-1]
    )
    return of_subjects, of_levels


def units(rows: Rows, names: Names) -> tuple[Indices, pd.Index]:
    """Return each subject's independent cluster, and the clusters' labels.

    Subjects who are linked by levels of grouping factors above or across the subject,
    such as sites, form one cluster. A factor with one level per cluster gives the
    labels.
    """
    outer = [
        r for f, r in zip(names.factors, rows.factors, strict=True) if not f.is_inner
    ]
    of_subjects, of_levels = clusters_of(rows.codes, [factor.codes for factor in outer])
    count = of_subjects.max() + 1
    for factor, clusters in zip(outer, of_levels, strict=True):
        if len(factor.labels) == count:
            return of_subjects, factor.labels[np.argsort(clusters)]
    return of_subjects, pd.RangeIndex(count, name="cluster")


def take_units(rows: Rows, of_subjects: Indices, chosen: Indices) -> Rows:
    """Return all the rows of the ``chosen`` independent clusters, as for a bootstrap.

    ``of_subjects`` holds each subject's cluster. One chosen twice becomes two, with
    subjects and factor levels of their own.
    """
    order = np.argsort(of_subjects, kind="stable")
    sizes = np.bincount(of_subjects)
    copy, places = runs((np.cumsum(sizes) - sizes)[chosen], sizes[chosen])
    taken = take_subjects(rows, order[places])
    copy = copy[taken.codes]
    factors = []
    for factor in taken.factors:
        levels, codes = np.unique(copy * len(factor.labels) + factor.codes, False, True)
        factors.append(FactorRows(codes, pd.RangeIndex(len(levels)), factor.design))
    return replace(taken, factors=tuple(factors))


def with_history(fitted: Rows, history: Rows) -> Rows:
    """Return the fitted rows joined with further observed rows, for forecasting.

    A subject who is in both keeps only the rows in ``history``.
    """
    replaced = match_labels(fitted.labels, history.labels) >= 0
    kept = take_rows(fitted, np.flatnonzero(~replaced[fitted.codes]))
    arrays: dict[str, Any] = {
        k: np.concatenate([v, getattr(history, k)]) for k, v in kept.arrays.items()
    }
    factors = []
    for old, new in zip(kept.factors, history.factors, strict=True):
        places = match_labels(new.labels, old.labels)
        unseen = places < 0
        places[unseen] = len(old.labels) + np.arange(unseen.sum())
        codes = np.r_[old.codes, places[new.codes]]
        design = np.r_[old.design, new.design]
        factors.append(FactorRows(codes, old.labels.append(new.labels[unseen]), design))
    count = len(arrays["time"])
    return replace(
        kept,
        codes=np.r_[kept.codes, len(kept.labels) + history.codes],
        labels=kept.labels.append(history.labels),
        row_counts=np.r_[kept.row_counts, history.row_counts],
        index=pd.RangeIndex(count),
        complete=np.ones(count, dtype=bool),
        factors=tuple(factors),
        covariates=tuple(
            (name, np.r_[old, dict(history.covariates)[name]])
            for name, old in kept.covariates
        ),
        **arrays,
    )
