"""What censoring leaves undetermined, and how it falls on further responses."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from smskew.data.design import Rows
from smskew.numerics.arrays import Array


def endless_direction(rows: Rows, to_user: Array) -> Array | None:
    """A change of β that only takes censored rows further into their ranges, if any.

    The likelihood rises along it for ever. ``to_user`` makes ``X`` orthonormal.
    """
    assert rows.censoring is not None
    exog, sides = rows.exog @ to_user, np.diff(1.0 * np.isinf(rows.censoring))[:, 0]
    bounded = exog[sides == 0]
    values, vectors = np.linalg.eigh(bounded.T @ bounded)
    free = vectors[:, values < 1e-10 * len(exog)]
    if not free.size:
        return None
    gains = np.unique((sides[:, None] * exog @ free)[sides != 0].round(12), axis=0)
    found = optimize.linprog(
        -gains.sum(axis=0), -gains, 0 * gains[:, 0], bounds=(-1, 1)
    )
    return to_user @ free @ found.x if found.success and found.fun < -1e-6 else None


def censored_alike(rows: Rows, endog: Array, rng: np.random.Generator) -> Rows:
    """The rows with other responses, censored as theirs were."""
    if rows.censoring is None or rows.endog is None:
        return replace(rows, endog=endog)
    below, above = rows.censoring.T
    endog, width = _in_intervals(rows.endog, np.where(above < np.inf, above, 0), endog)
    floor = _lower_limits(rows.endog, np.isinf(below), rng)
    ceiling = -_lower_limits(-rows.endog, np.isinf(above), rng)
    left, right = endog < floor, endog > ceiling
    right &= ~left
    ranges = np.c_[np.where(left, -np.inf, 0), np.where(right, np.inf, width * ~left)]
    endog = np.where(left, floor, np.where(right, ceiling, endog))
    return replace(rows, endog=endog, censoring=ranges)


def _lower_limits(recorded: Array, censored: Array, rng: np.random.Generator) -> Array:
    """Each row's own, or else a draw of one under its response; −inf for none.

    The limits' distribution is Kaplan and Meier's (Davison and Hinkley, 1997, 3.5).
    """
    limits, counts = np.unique(recorded[censored], return_counts=True)
    order = np.sort(recorded[~censored])
    at_risk = np.searchsorted(order, limits, "right") + counts.cumsum()
    # The chance of a limit under each of them, and then under infinity.
    under = np.append(np.cumprod((1 - counts / at_risk)[::-1])[::-1], 1.0)
    marks = (
        rng.random(len(recorded)) * under[np.searchsorted(limits, recorded, "right")]
    )
    drawn = np.append(-np.inf, limits)[np.searchsorted(under, marks, "right")]
    return np.where(censored, recorded, drawn)


def _in_intervals(recorded: Array, widths: Array, endog: Array) -> tuple[Array, Array]:
    """The new responses as they would be recorded, and their intervals' widths.

    Intervals that hold no exact value and do not overlap are bands, which catch any
    response. Otherwise a row that had an interval is rounded to one as wide.
    """
    some = widths > 0
    if not some.any():
        return endog, widths
    starts, lengths = np.unique(np.c_[recorded, widths][some], axis=0).T

    def inside(values: Array) -> tuple[Array, Array]:
        band = np.searchsorted(starts, values) - 1
        return band, (band >= 0) & (values < (starts + lengths)[band])

    apart = (np.diff(starts) > lengths[:-1] * (1 - 1e-9)).all()
    if apart and not some.all() and not inside(recorded[~some])[1].any():
        band, caught = inside(endog)
        return np.where(caught, starts[band], endog), lengths[band] * caught
    steps = np.floor((endog - recorded) / np.where(some, widths, 1))
    return np.where(some, recorded + steps * widths, endog), widths
