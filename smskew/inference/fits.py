"""Whether two fitted models can be compared."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.numerics.arrays import Array


@dataclass(frozen=True)
class Fitted:
    """A model together with its maximum-likelihood fit."""

    problem: Problem
    fit: Fit

    @property
    def n_params(self) -> int:
        """The number of parameters that the model estimates."""
        return self.problem.layout.size


def _fingerprint(problem: Problem) -> list[Array]:
    """Return a summary of the data that ignores the rows' order and the groups' labels.

    It holds three sorted arrays: the responses, the subjects' numbers of rows, and the
    subjects' total responses.
    """
    rows = problem.design.rows
    assert rows.endog is not None
    totals = np.bincount(rows.codes, rows.endog)
    return [np.sort(part) for part in (rows.endog, rows.sizes, totals)]


def _ranges(problem: Problem) -> Array:
    """Return a sorted table of the censored responses' intervals, to check that two
    fits are censored alike.

    The four columns are the response, whether the interval is open below, whether it is
    open above, and its finite width.
    """
    rows = problem.design.rows
    if rows.censoring is None:
        return np.zeros((0, 4))
    sides = np.isinf(rows.censoring)
    table = np.c_[rows.endog, sides, np.where(sides, 0, rows.censoring)[:, 1]]
    return table[rows.censored][np.lexsort(table[rows.censored].T)]


def _alike(first: Array, second: Array) -> bool:
    """Return whether two arrays have the same shape and agree to rounding error."""
    if first.shape != second.shape:
        return False
    return bool(
        (np.abs(first - second) <= 1e-9 * np.abs(first).max(axis=0, initial=0)).all()
    )


def require_same_rows(first: Problem, second: Problem) -> None:
    """Refuse to compare the likelihoods of different data."""
    sizes = first.panel.n_rows, second.panel.n_rows
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"The fits use different rows ({sizes[0]} and {sizes[1]} of them), so "
            "their likelihoods cannot be compared. Drop the rows that either model "
            "lacks, and fit both again."
        )
    if not _alike(*map(_ranges, (first, second))):
        raise ValueError(
            "The fits are censored differently, so their likelihoods cannot be "
            "compared. Give both the same left_censored, right_censored and "
            "censored_upper."
        )
    # With several factors, the subject of one model may be another factor of the other.
    count = 1 if first.factors or second.factors else None
    if not all(map(_alike, _fingerprint(first)[:count], _fingerprint(second))):
        raise ValueError(
            "The fits use different rows, responses or groups, so their likelihoods "
            "cannot be compared."
        )


def require_comparable(first: Fitted, second: Fitted) -> None:
    """Refuse two fits whose maximised likelihoods cannot be compared.

    They must have the same rows and both use ML, or both use REML with the same fixed
    effects.
    """
    require_same_rows(first.problem, second.problem)
    if first.fit.settings.reml != second.fit.settings.reml:
        raise ValueError(
            "A REML fit cannot be compared with an ML one. Use reml=False for both."
        )
    if first.fit.settings.reml and not _have_same_columns(
        first.problem, second.problem
    ):
        raise ValueError(
            "REML fits with different fixed effects cannot be compared. Fit both with "
            "reml=False."
        )


def _have_same_columns(first: Problem, second: Problem) -> bool:
    """Return whether two models' fixed-effects design matrices are the same up to the
    order of rows and columns, as comparing REML fits requires.
    """
    one, other = (_column_marks(problem) for problem in (first, second))
    if one.shape != other.shape:
        return False
    matches: Any = np.isclose(one[:, None], other, rtol=1e-9, atol=1e-9).all(axis=-1)
    return bool(matches.any(axis=0).all() and matches.any(axis=1).all())


def _column_marks(problem: Problem) -> Array:
    """Return three numbers that identify each column of the fixed-effects design ``X``,
    whatever the rows' order, to match columns between models.

    They are the log of the column's size and two weighted sums of it. A row's weights
    are pseudo-random, and depend only on the rank of its response.
    """
    rows = problem.design.rows
    assert rows.endog is not None
    ranks = np.unique(rows.endog, return_inverse=True)[1]
    weights = np.random.default_rng(0).normal(size=(ranks.max() + 1, 2))[ranks]
    sizes = problem.scaling.column_sizes
    return np.c_[np.log(sizes), rows.exog.T @ weights / (len(ranks) * sizes[:, None])]
