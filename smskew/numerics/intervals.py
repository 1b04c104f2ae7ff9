"""Intervals from a standard error, or from draws."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from smskew.numerics.arrays import Array
from smskew.numerics.wald import t_quantile


def check_alpha(alpha: float) -> None:
    """Refuse a level that is no probability."""
    if not 0 < alpha < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1 (0.05 for 95%); got {alpha!r}."
        )


def wald_intervals(
    values: Array,
    errors: Array,
    lower: Array,
    upper: Array,
    alpha: float,
    df: Array | float = np.inf,
) -> Array:
    """Intervals, (k, 2), formed on an unrestricted scale and mapped back.

    That scale is the log above one limit, and the logit between two (for a
    correlation, Fisher's z).
    """
    check_alpha(alpha)
    values, lower, upper = values[:, None], lower[:, None], upper[:, None]
    reach = (t_quantile(df, alpha / 2) * errors)[:, None] * np.array([1.0, -1.0])
    with np.errstate(all="ignore"):
        above, width = values - lower, upper - lower
        by_log = lower + above * np.exp(reach / above)
        logit = special.logit(above / width) + reach * width / (
            above * (upper - values)
        )
        by_logit = lower + width * special.expit(logit)
    return np.where(
        np.isinf(lower), values + reach, np.where(np.isinf(upper), by_log, by_logit)
    )


def percentile_intervals(draws: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Each column's equal-tailed interval, in columns 0 and 1."""
    check_alpha(alpha)
    return draws.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)
