"""The mean response of a subject of whom nothing is known."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from smskew.numerics.arrays import Array
from smskew.parameters import Estimates
from smskew.problem import Problem

_NO_MEAN = (
    "The tail is so heavy that skewed random effects have no mean, so the population "
    "mean is NaN. The intervals from forecast() still hold."
)


def population_mean(
    problem: Problem, estimates: Estimates, data: Any, shift: Array | None = None
) -> pd.Series | Array:
    """``Xβ + Z·E(b)`` for a table, or for the fitted rows if it is None."""
    rows, encoder = problem.design.rows, problem.design.encoder
    shift = problem.layout.effect_mean(estimates) if shift is None else shift
    if data is None:
        mean, index = rows.linear(estimates.fixed), problem.index
    else:
        mean, index = encoder.linear(data, estimates.fixed)
    mean += problem.layout.error_mean(estimates)
    if shift.any():
        mean += (rows.exog_re if data is None else encoder.random(data)) @ shift
    if np.isnan(shift).any():
        warnings.warn(_NO_MEAN, RuntimeWarning, stacklevel=3)
    return mean if isinstance(data, np.ndarray | list) else pd.Series(mean, index=index)
