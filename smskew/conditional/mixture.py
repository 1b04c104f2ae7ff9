"""Forecasts averaged over many values of the parameters.

The mean and standard deviation are exact. For the quantiles, the weight and the
skewing variable are drawn given ``y``, which leaves a mixture of normals.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from smskew.conditional.forecast import Forecast, forecast_rows
from smskew.conditional.links import read_tables
from smskew.numerics.arrays import Array
from smskew.numerics.draws import positive_normal
from smskew.parameters import Point
from smskew.problem import Problem
from smskew.rows import take_rows

#: The fewest normal components in a row's mixture, and the rows handled at a time.
_COMPONENTS, _ROWS = 4000, 500


def averaged_mean(problem: Problem, points: Point, new: Any) -> pd.Series:
    """The forecast's mean alone, over a batch of points."""
    rows, sources = read_tables(problem, new, None)
    each = (
        forecast_rows(problem, points[j], rows, sources) for j in range(len(points))
    )
    mean = np.full(len(rows.index), np.nan)
    mean[rows.complete] = sum(forecast.mean() for forecast in each) / len(points)
    return pd.Series(mean, index=rows.index)


def averaged_forecast(
    problem: Problem, points: Point, new: Any, history: Any, alpha: float, rng: Any
) -> pd.DataFrame:
    """``mean``, ``se``, ``lower`` and ``upper`` over a batch of points."""
    rows, sources = read_tables(problem, new, history)
    rng, levels = np.random.default_rng(rng), [alpha / 2, 1 - alpha / 2]
    table = np.full((len(rows.index), 4), np.nan)
    for start in range(0, len(rows.codes), _ROWS):
        which = np.arange(start, min(start + _ROWS, len(rows.codes)))
        part = take_rows(rows, which)
        ahead = [
            forecast_rows(problem, points[j], part, sources) for j in range(len(points))
        ]
        means = np.array([f.mean() for f in ahead])
        within = np.mean([f.standard_deviation() ** 2 for f in ahead], axis=0)
        with np.errstate(invalid="ignore"):
            spread = np.where(
                np.isinf(within), np.inf, np.sqrt(within + means.var(axis=0))
            )
        limits = _quantiles(ahead, levels, rng)
        table[np.flatnonzero(rows.complete)[which]] = np.c_[
            means.mean(axis=0), spread, limits
        ]
    return pd.DataFrame(
        table, index=rows.index, columns=["mean", "se", "lower", "upper"]
    )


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


def _quantiles(
    forecasts: Sequence[Forecast], levels: list[float], rng: np.random.Generator
) -> Array:
    count = -(-_COMPONENTS // len(forecasts))
    parts = [_components(forecast, count, rng) for forecast in forecasts]
    means, spreads = map(np.concatenate, zip(*parts, strict=True))
    return np.column_stack([normal_mixture_quantile(means, spreads, p) for p in levels])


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
