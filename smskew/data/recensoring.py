"""Censor simulated responses as the fitted ones were censored."""

from dataclasses import replace

import numpy as np

from smskew.data.design import Rows
from smskew.numerics.arrays import Array


def censored_alike(rows: Rows, endog: Array, rng: np.random.Generator) -> Rows:
    """Return the rows with simulated responses ``endog``, censored like the real ones.

    The censoring intervals that reach lowest mark limits of detection, whether they are
    open below or start at some floor. Likewise those that reach highest. The rest are
    taken as interval censoring.
    """
    if rows.censoring is None or rows.endog is None:
        return replace(rows, endog=endog)
    lower, upper = rows.endog + rows.censoring.T
    exact = ~rows.censored
    bottom, top = (lower.min(), upper.max()) if exact.any() else (-np.inf, np.inf)
    is_low = rows.censored & np.isclose(lower, bottom, rtol=1e-12, atol=0)
    is_high = rows.censored & np.isclose(upper, top, rtol=1e-12, atol=0) & ~is_low
    floor = _lower_limits(np.where(is_low, upper, lower), is_low, rng)
    ceiling = -_lower_limits(-np.where(is_high, lower, upper), is_high, rng)

    widths = np.where(is_low | is_high, 0.0, rows.censoring[:, 1])
    starts, widths = _in_intervals(rows.endog, widths, exact, endog)
    under = endog < floor
    over = endog > ceiling
    cases = [under & (endog < bottom), under, over & (endog > top), over]
    new_lower = np.select(cases, [-np.inf, bottom, top, ceiling], starts)
    new_upper = np.select(cases, [bottom, floor, np.inf, top], starts + widths)
    recorded = np.where(np.isinf(new_lower), new_upper, new_lower)
    ranges = np.c_[new_lower - recorded, new_upper - recorded]
    return replace(rows, endog=recorded, censoring=ranges)


def _lower_limits(values: Array, censored: Array, rng: np.random.Generator) -> Array:
    """Return each row's lower limit of detection, for censoring simulated data.

    A censored row's value is its limit. Another's is at or above its limit, which is
    drawn from Kaplan and Meier's distribution (Davison and Hinkley, 1997, 3.5). −inf
    means no limit.
    """
    limits, counts = np.unique(values[censored], return_counts=True)
    # A value that equals a limit is no evidence of a lower one.
    at_risk = np.searchsorted(np.sort(values[~censored]), limits) + counts.cumsum()
    # The chance of a limit under each of them, and then under infinity.
    under = np.append(np.cumprod((1 - counts / at_risk)[::-1])[::-1], 1.0)
    marks = rng.random(len(values)) * under[np.searchsorted(limits, values, "right")]
    drawn = np.append(-np.inf, limits)[np.searchsorted(under, marks, "right")]
    return np.where(censored, values, drawn)


def _in_intervals(
    recorded: Array, widths: Array, exact: Array, endog: Array
) -> tuple[Array, Array]:
    """Interval-censor simulated responses ``endog`` in the way that the real ones were.

    ``recorded`` and ``widths`` are the real intervals' lower ends and widths, and
    ``exact`` marks the uncensored rows. The results are the new lower ends and widths;
    a width of zero means an exact value.

    Intervals that hold no exact value and do not overlap are bands, which catch any
    response. Otherwise a row that had an interval is rounded to one as wide, and with
    no exact row at all, so is every other.
    """
    has_interval = widths > 0
    if not has_interval.any():
        return endog, widths
    starts, lengths = np.unique(np.c_[recorded, widths][has_interval], axis=0).T

    def inside(values: Array) -> tuple[Array, Array]:
        """Return the index of the last censoring interval to start below each value,
        and whether the value lies within it.
        """
        band = np.searchsorted(starts, values) - 1
        return band, (band >= 0) & (values < (starts + lengths)[band])

    apart = (np.diff(starts) > lengths[:-1] * (1 - 1e-9)).all()
    if apart and exact.any() and not inside(recorded[exact])[1].any():
        band, caught = inside(endog)
        return np.where(caught, starts[band], endog), lengths[band] * caught
    if not exact.any():
        widths = np.where(has_interval, widths, np.median(widths[has_interval]))
    steps = np.floor((endog - recorded) / np.where(widths > 0, widths, 1))
    return np.where(widths > 0, recorded + steps * widths, endog), widths
