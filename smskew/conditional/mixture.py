"""Forecasts averaged over many values of the parameters.

The mean and standard deviation are exact, unless the effects come as draws. For the
quantiles, the latent variables are drawn given ``y``, which leaves a mixture of
normals.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from smskew.conditional.drawn_forecast import Mixture, drawn_forecast
from smskew.conditional.effect_draws import EffectDraws
from smskew.conditional.forecast import Forecast, forecast_at
from smskew.conditional.links import NewRows, on_table, read_tables
from smskew.numerics.arrays import Array
from smskew.numerics.draws import positive_normal
from smskew.parameters import Point
from smskew.problem import Problem
from smskew.rows import take_rows

#: The fewest normal components in a row's mixture, and the rows handled at a time.
_COMPONENTS, _ROWS = 4000, 500
#: The fewest draws of the effects, where each needs a short chain.
_CHAINS = 400


def averaged_forecast(
    problem: Problem,
    points: Point,
    new: Any,
    history: Any,
    alpha: float | None,
    rng: Any,
    stored: EffectDraws | None = None,
) -> pd.DataFrame:
    """``mean``, ``se``, ``lower`` and ``upper`` over a batch of points.

    Without ``alpha`` the limits are NaN. ``stored`` has the effects at those points.
    """
    rows, sources = read_tables(problem, new, history)
    rng, table = np.random.default_rng(rng), np.full((4, len(rows.codes)), np.nan)
    for start in range(0, len(rows.codes), _ROWS):
        which = np.arange(start, min(start + _ROWS, len(rows.codes)))
        part = NewRows(problem, take_rows(rows, which), sources)
        mixture = _mixture(part, points, stored, rng, alpha is not None)
        within = mixture.variances.mean(axis=0)
        with np.errstate(invalid="ignore"):
            total = np.where(
                np.isinf(within), np.inf, within + mixture.means.var(axis=0)
            )
        table[:2, which] = mixture.means.mean(axis=0), np.sqrt(np.maximum(total, 0))
        for row, level in enumerate(
            [] if alpha is None else [alpha / 2, 1 - alpha / 2]
        ):
            table[2 + row, which] = normal_mixture_quantile(
                mixture.centres, mixture.spreads, level
            )
    return on_table(
        rows, dict(zip(("mean", "se", "lower", "upper"), table, strict=True))
    )


def _mixture(
    new: NewRows,
    points: Point,
    stored: EffectDraws | None,
    rng: np.random.Generator,
    limits: bool,
) -> Mixture:
    if stored is not None:
        return drawn_forecast(new, points, stored, rng)
    count, moments, parts = -(-_COMPONENTS // len(points)), [], []
    for j in range(len(points)):
        ahead = forecast_at(new, points[j])
        moments.append((ahead.mean(), ahead.standard_deviation() ** 2))
        if limits and isinstance(ahead, Forecast):
            parts.append(_components(ahead, count, rng))
    if limits and not parts:
        drawn = drawn_forecast(
            new, points[np.arange(max(len(points), _CHAINS)) % len(points)], None, rng
        )
        parts.append((drawn.centres, drawn.spreads))
    means, variances = np.array(moments).swapaxes(0, 1)
    centres, spreads = np.concatenate(parts, axis=1) if parts else (means, variances)
    return Mixture(means, variances, centres, spreads)


def _components(
    forecast: Forecast, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Means and spreads of normals, (count, rows), whose mixture is the forecast."""
    known, ones = forecast.evidence, np.ones((count, 1))
    a = None if known.a is None else known.a * ones
    root = np.sqrt(
        known.tail.sample_posterior(rng, known.n, known.m * ones, a, known.values)
    )
    mean = forecast.centre * ones
    if a is not None:
        mean += forecast.loading * (positive_normal(rng, root * a) / root - a)
    rest = np.maximum(forecast.dispersion - forecast.loading**2, 0)
    return mean, np.sqrt(rest) / root


def normal_mixture_quantile(means: Array, spreads: Array, level: float) -> Array:
    """For each column of (components, rows), by Newton's method within a bracket."""
    spreads = np.maximum(spreads, 1e-100)
    own = means + spreads * special.ndtri(level)
    low, high, x = own.min(axis=0), own.max(axis=0), np.median(own, axis=0)
    for _ in range(100):
        z = np.clip((x - means) / spreads, -30, 30)
        excess = special.ndtr(z).mean(axis=0) - level
        settled = np.abs(excess) < 1e-5 * min(level, 1 - level)
        settled |= high - low <= 1e-12 * np.abs(x)
        if settled.all():
            break
        low, high = np.where(excess < 0, x, low), np.where(excess < 0, high, x)
        density = (np.exp(-z * z / 2) / spreads).mean(axis=0) / np.sqrt(2 * np.pi)
        step = x - excess / density
        inside = (low < step) & (step < high)
        x = np.where(settled, x, np.where(inside, step, (low + high) / 2))
    return x
