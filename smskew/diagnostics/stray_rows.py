"""Single rows that lie far from the rest of their subject.

A row's residual is taken as if it had been left out, by the leverage that its weight
gives it. It is referred to normal errors with the spread of the bulk of such residuals,
since the fitted t has itself stretched to hold the strays.
"""

import numpy as np
import pandas as pd
from scipy import special

from smskew.likelihood.interface import Effects
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.parameters import Point

#: Squared residuals below this are the bulk, which sets the reference's spread.
_BULK = 3.5**2
#: The mean of the bulk's squared residuals under normal errors.
_BULK_MEAN = special.chdtr(3, _BULK) / special.chdtr(1, _BULK)


def row_table(
    problem: Problem, point: Point, effects: Effects, resid: Array, weights: Array
) -> pd.DataFrame:
    """Return a table for finding outlying observations, with each row's subject,
    residual, distance, p-value and weight.

    The distance is the squared, standardised leave-one-out residual, rescaled so that
    the bulk of them are chi-square on 1 df. ``resid`` holds the residuals given the
    predicted random ``effects``, and ``weights`` the posterior mean of each row's
    latent mixing weight, which is small where a heavy tail discounts the row. ``point``
    holds the fitted parameter values.
    """
    rows = problem.design.rows
    sigma = problem.row_sigmas(point)
    z = rows.exog_re
    doubt = np.einsum("na,nab,nb->n", z, effects.covariance[rows.codes], z) / sigma**2
    unexplained = np.maximum(1 - weights * doubt, 1e-6)
    distance = (resid / sigma / unexplained) ** 2 / (1 + doubt / unexplained)
    distance /= np.median(distance) / special.chdtri(1, 0.5)
    for _ in range(5):
        distance /= distance[distance < _BULK].mean() / _BULK_MEAN
    columns = {
        "group": rows.labels.to_flat_index()[rows.codes],
        "residual": resid,
        "distance": distance,
        "pvalue": special.chdtrc(1, distance),
        "weight": weights,
    }
    return pd.DataFrame(columns, problem.index)
