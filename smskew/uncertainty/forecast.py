"""Forecast intervals that allow for the estimated parameters, without refitting.

They start from the forecast at the anchor, whose variances are not biased downwards.
By the delta method its mean has a variance ``g``, and its own variance some degrees of
freedom. A limit that lay a distance ``h`` from the median moves out to

    t·√((h/z)² + g),

with ``t`` and ``z`` the t and normal quantiles. For the normal family that is the usual
prediction interval. No limit is left inside that of the fit's own forecast.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from smskew.conditional.forecast import forecast_at
from smskew.conditional.links import NewRows
from smskew.ml import Fit
from smskew.ml.anchor import Anchor, Peak
from smskew.numerics.arrays import Array
from smskew.numerics.wald import t_quantile
from smskew.parameters import Estimates, Point
from smskew.problem import Problem


def forecast_table(
    new: NewRows, point: Point, anchor: Anchor | None, alpha: float
) -> dict[str, Array]:
    """Each row's mean, standard deviation and limits; plug-in without an anchor."""
    ahead = forecast_at(new, point)
    lower, upper = ahead.quantiles(np.array([alpha / 2, 1 - alpha / 2])).T
    mean, se = ahead.mean(), ahead.standard_deviation()
    if anchor is not None and len(mean):
        centre, variance, lowest, highest = _at_the_anchor(new, anchor, alpha)
        with np.errstate(invalid="ignore"):
            variance += np.nan_to_num(mean - centre, posinf=0, neginf=0) ** 2
        se = np.maximum(se, np.sqrt(variance))
        lower, upper = np.minimum(lower, lowest), np.maximum(upper, highest)
    return {"mean": mean, "se": se, "lower": lower, "upper": upper}


def anchor_at_the_estimates(problem: Problem, fit: Fit) -> Anchor | None:
    """From the fit's own covariance, where its rows are gone; None if it has none."""
    covariance = np.nan_to_num(fit.covariance)
    if not covariance.any():
        return None
    layout, sd = problem.layout, np.sqrt(np.diag(covariance))
    values, axes = np.linalg.eigh(covariance / np.maximum(np.outer(sd, sd), 1e-300))
    root = sd[:, None] * axes * np.sqrt(np.maximum(values, 0))
    peak = Peak.at(layout, layout.pack(Estimates.at(problem.spec, fit.point)), root)
    df = problem.panel.n_subjects - 1
    return Anchor((peak,), df, df)


def _at_the_anchor(new: NewRows, anchor: Anchor, alpha: float) -> tuple[Array, ...]:
    """The mean, the variance and the limits, with the parameters' uncertainty."""
    peak = anchor.peaks[0]
    points = [peak.around[j] for j in range(1 + len(peak.root))]
    ahead = forecast_at(new, points[0])
    lower, median, upper = ahead.quantiles(np.array([alpha / 2, 0.5, 1 - alpha / 2])).T
    with np.errstate(all="ignore"):
        heavy = bool(np.isinf(ahead.standard_deviation()).any())
        moments = [_moments(new, point, heavy=heavy) for point in points]
        means, sds = np.array(moments).swapaxes(0, 1)
        doubt = (peak.changes(means) ** 2).sum(axis=0)
        df = 0.5 / (peak.changes(np.log(sds)) ** 2).sum(axis=0)
    # A heavy tail's variance is far less certain than its quantiles, or is infinite.
    df = np.fmax(df, anchor.df / 2) * anchor.variance_df / anchor.df
    z, t = special.ndtri(1 - alpha / 2), t_quantile(df, 1 - alpha / 2)
    down, up = t * np.sqrt((np.array([lower, upper]) - median) ** 2 / z**2 + doubt)
    variance = sds[0] ** 2 * (1 + 2 / np.maximum(df - 2, 1)) + doubt
    return ahead.mean(), variance, median - down, median + up


def _moments(new: NewRows, point: Point, *, heavy: bool) -> tuple[Array, Array]:
    """The centre and the standard deviation. Without a variance, take the median."""
    ahead = forecast_at(new, point)
    centre = ahead.quantiles(np.array([0.5]))[:, 0] if heavy else ahead.mean()
    return centre, ahead.standard_deviation()
