"""Forecast intervals that allow for the estimated parameters, without refitting.

They start from the forecast at the regularized fit, whose variances are not biased
downwards. By the delta method its mean has a variance ``g``, and its own variance some
degrees of freedom. A limit that lay a distance ``h`` from the median moves out to

    t·√((h/z)² + g),

with ``t`` and ``z`` the t and normal quantiles. For the normal family that is the usual
prediction interval. No limit is left inside that of the fit's own forecast.
"""

import numpy as np
from scipy import special

from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.ml.regularized import Peak, Regularized
from smskew.numerics.arrays import Array
from smskew.numerics.wald import t_quantile
from smskew.parameters import Point
from smskew.prediction.forecast import Forecast
from smskew.prediction.new_rows import NewRows


def forecast_table(
    new: NewRows, point: Point, regularized: Regularized | None, alpha: float
) -> dict[str, Array]:
    """Return each new row's forecast ``mean``, its ``se``, and the ``lower`` and
    ``upper`` limits of a ``1 − alpha`` prediction interval.

    ``point`` holds the estimates. ``regularized`` is the penalised REML-like fit behind
    the small-sample standard errors. The ``se`` and limits are widened by the
    uncertainty of the estimates that it gives, unless it is None.
    """
    table = Forecast.at(new, point).table(alpha)
    if regularized is not None and len(new.rows.codes):
        centre, variance, lowest, highest = _with_uncertainty(new, regularized, alpha)
        with np.errstate(invalid="ignore"):
            variance += np.nan_to_num(table["mean"] - centre, posinf=0, neginf=0) ** 2
        table["se"] = np.maximum(table["se"], np.sqrt(variance))
        floor, ceiling = new.known_ranges(point)
        table["lower"] = np.minimum(table["lower"], np.maximum(lowest, floor))
        table["upper"] = np.maximum(table["upper"], np.minimum(highest, ceiling))
    return table


def about_the_estimates(problem: Problem, fit: Fit) -> Regularized | None:
    """Describe the estimates' uncertainty by the fit's own covariance, for widening
    prediction intervals.

    The result stands in for the penalised REML-like fit that usually does this, which
    cannot be computed once a fit's data have been removed. It is None if the fit has no
    covariance.
    """
    covariance = np.nan_to_num(fit.covariance)
    if not covariance.any():
        return None
    layout = problem.layout
    sd = np.sqrt(np.diag(covariance))
    values, axes = np.linalg.eigh(covariance / np.maximum(np.outer(sd, sd), 1e-300))
    root = sd[:, None] * axes * np.sqrt(np.maximum(values, 0))
    peak = Peak.at(layout, layout.params(fit.point), root)
    df = problem.panel.n_subjects - 1
    return Regularized((peak,), df, df)


def _with_uncertainty(
    new: NewRows, regularized: Regularized, alpha: float
) -> tuple[Array, ...]:
    """Return each new row's forecast mean, variance, and lower and upper ``1 − alpha``
    prediction limits, allowing for estimated parameters.

    ``regularized`` is the penalised REML-like fit behind the small-sample standard
    errors. The forecast is made at its estimates, and all but the mean are widened by
    the delta method.
    """
    peak = regularized.peaks[0]
    points = [peak.around[j] for j in range(1 + len(peak.root))]
    ahead = Forecast.at(new, points[0])
    lower, median, upper = ahead.quantiles([alpha / 2, 0.5, 1 - alpha / 2])
    with np.errstate(all="ignore"):
        heavy = np.isinf(ahead.standard_deviation())
        moments = [_moments(new, point, heavy) for point in points]
        means, sds = np.array(moments).swapaxes(0, 1)
        doubt = (peak.changes(means) ** 2).sum(axis=0)
        df = 0.5 / (peak.changes(np.log(sds)) ** 2).sum(axis=0)
    # A heavy tail's variance is far less certain than its quantiles, or is infinite.
    df = np.fmax(df, regularized.df / 2) * regularized.variance_df / regularized.df
    z = special.ndtri(1 - alpha / 2)
    t = t_quantile(df, 1 - alpha / 2)
    down, up = t * np.sqrt((np.array([lower, upper]) - median) ** 2 / z**2 + doubt)
    variance = sds[0] ** 2 * (1 + 2 / np.maximum(df - 2, 1)) + doubt
    return ahead.mean(), variance, median - down, median + up


def _moments(new: NewRows, point: Point, heavy: Array) -> tuple[Array, Array]:
    """Return the centre and standard deviation of each new row's predictive
    distribution, at the parameter values ``point``.

    The centre is the mean, or the median for the rows that ``heavy`` marks as having an
    infinite variance.
    """
    ahead = Forecast.at(new, point)
    centre = ahead.mean()
    if heavy.any():
        centre = np.where(heavy, ahead.quantiles([0.5])[0], centre)
    return centre, ahead.standard_deviation()
