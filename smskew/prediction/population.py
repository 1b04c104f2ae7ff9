"""The mean response of a subject of whom nothing is known."""

from typing import Any

import numpy as np
import pandas as pd

from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.numerics.messages import warn
from smskew.parameters import Estimates

_NO_MEAN = (
    "The tail is so heavy that skewed random effects have no mean, so the population "
    "mean is NaN. The intervals from forecast() still hold."
)


def population_mean(
    problem: Problem, estimates: Estimates, data: Any, shift: Array | None = None
) -> pd.Series | Array:
    """Return the mean response ``Xβ + Z·E(b)``, plus any mean of the errors.

    It is for the table ``data``, or for the fitted rows if that is None. A ``shift``
    takes the place of the random effects' mean ``E(b)``.
    """
    rows = problem.design.rows
    encoder = problem.design.encoder
    shift = problem.spec.effect_mean(estimates) if shift is None else shift
    if data is None:
        mean = rows.linear(estimates.fixed)
        index = problem.index
    else:
        mean, index = encoder.linear(data, estimates.fixed)
    mean += problem.spec.error_mean(estimates)
    if shift.any():
        mean += (rows.exog_re if data is None else encoder.random(data)) @ shift
    if np.isnan(shift).any():
        warn(_NO_MEAN, RuntimeWarning)
    return mean if isinstance(data, np.ndarray | list) else pd.Series(mean, index=index)
