"""What censored rows leave undetermined, and the values that stand for them."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from smskew.data.design import Rows
from smskew.numerics.arrays import Array

#: A recorded limit this many spreads from the other rows is no guide to the response.
_FAR = 10


def endless_direction(rows: Rows, to_user: Array) -> Array | None:
    """Return a direction of β in which the censored likelihood has no maximum, or None.

    As with separation in logistic regression, moving that way only takes censored rows
    further beyond their limits. ``to_user`` is the matrix that makes ``X`` orthonormal.
    """
    assert rows.censoring is not None
    exog = rows.exog @ to_user
    sides = np.diff(1.0 * np.isinf(rows.censoring))[:, 0]
    bounded = exog[sides == 0]
    values, vectors = np.linalg.eigh(bounded.T @ bounded)
    free = vectors[:, values < 1e-10 * len(exog)]
    if not free.size:
        return None
    gains = np.unique((sides[:, None] * exog @ free)[sides != 0].round(12), axis=0)
    solution = optimize.linprog(
        -gains.sum(axis=0), -gains, 0 * gains[:, 0], bounds=(-1, 1)
    )
    return (
        to_user @ free @ solution.x
        if solution.success and solution.fun < -1e-6
        else None
    )


def anchored(rows: Rows, centre: Array | float, spread: float) -> Rows:
    """Return the rows with likelier placeholder responses for far-off censored ones.

    A censored row's recorded value that lies over ten ``spread``s from ``centre`` moves
    to the point of its censoring interval nearest to ``centre``. The intervals stay as
    they are, and so does the likelihood. Starting values and numerical derivatives take
    the recorded value to be roughly the true one.
    """
    assert rows.censoring is not None
    assert rows.endog is not None
    far = rows.censored & (np.abs(rows.endog - centre) > _FAR * spread)
    moves = np.where(far, np.clip(centre - rows.endog, *rows.censoring.T), 0.0)
    censoring = rows.censoring - moves[:, None]
    return replace(rows, endog=rows.endog + moves, censoring=censoring)


def near_the_others(rows: Rows) -> Array:
    """Return the responses, with any far-off censoring limit moved towards the data."""
    assert rows.endog is not None
    if rows.censoring is None:
        return rows.endog
    ends = np.unique(rows.endog + rows.censoring.T)
    low, centre, high = np.quantile(ends[np.isfinite(ends)], [0.25, 0.5, 0.75])
    return np.asarray(anchored(rows, centre, high - low).endog)
