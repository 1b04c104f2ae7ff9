"""The autocorrelation of decorrelated residuals, with simulated bands.

At each lag it is the mean product of residuals that far apart in time, over their
mean square. A subject's terms are weighted as the tail weights its sum of squares,
or else one wild subject would decide every lag. With a tail on one part alone, the
weight also sets how much of a subject's residuals is put down to its effects.

The bands are quantiles of the same statistic on data drawn from the model. A fit
absorbs part of any autocorrelation, so the observed statistic varies less than
those draws do. To first order, maximum likelihood removes the statistic's regression
on the score, so that regression is removed from the draws in place of refitting them.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel, sort_rows
from smskew.data.times import MONTH
from smskew.diagnostics.residuals import decorrelate, decorrelate_given
from smskew.families import unpack
from smskew.likelihood.problem import Problem
from smskew.ml import Fit
from smskew.numerics.arrays import Array
from smskew.numerics.messages import check_count
from smskew.parameters import Point
from smskew.prediction.simulation import draw_responses

#: The most lags that are shown unless the user gives ``max_lag``.
_DEFAULT_LAGS = 10
#: The most numbers in one batch of simulated data.
_CELLS = 1 << 19
#: The rows simulated in all, unless the user says how many data sets.
_SIMULATED_ROWS = 2_000_000
#: The rows simulated in all where each subject's score is a costly integral.
_INTEGRATED_ROWS = 200_000


@dataclass(frozen=True)
class Lags:
    """The lags of an autocorrelation: 1 to ``count`` steps of the time ``step``."""

    step: float
    count: int

    @classmethod
    def of(cls, problem: Problem, max_lag: int | None) -> Lags:
        """Choose the lags for a model's times, up to ``max_lag`` if that is given.

        A step is that of the times' grid, or their median gap if they have no coarse
        grid.
        """
        times = sort_rows(problem.design.rows, problem.design.names)[1]
        gaps = times.gaps[times.gaps > 1e-9 * times.gaps.max(initial=0)]
        if not len(gaps):
            raise ValueError(
                "An autocorrelation needs a subject with rows at two different times."
            )
        step = float(np.median(gaps))
        if len(gaps) == len(times.gaps):
            with suppress(ValueError):
                grid = times.calendar_months() * MONTH or times.common_step("")
                step = grid if step < 3.5 * grid else step
        span = max((c.times[-1] - c.times[0]).max() for c in problem.panel.chunks)
        return cls(step, int(max_lag or min(round(span / step), _DEFAULT_LAGS)))

    def pairs(self, chunk: Chunk) -> Iterator[tuple[int, Array]]:
        """Yield each number of rows apart, with the lag of every pair so far apart.

        The lag is 0 for a pair that is to be skipped.
        """
        for apart in range(1, len(chunk.times)):
            lag = np.floor(
                (chunk.times[apart:] - chunk.times[:-apart]) / self.step + 0.5 + 1e-9
            )
            near = chunk.observed[apart:] & (lag <= self.count)
            if not near.any():
                return
            yield apart, np.where(near, lag, 0).astype(np.intp)

    def sums(self, chunk: Chunk, values: Array) -> Array:
        """Return the sums of products of values at each lag from 0, (sets, count + 1).

        The values are (n, sets, N).
        """
        sets = values.shape[1]
        width = self.count + 1
        total = np.zeros((sets, width))
        first = width * np.arange(sets)[:, None]
        for apart, lag in self.pairs(chunk):
            products = values[apart:] * values[:-apart]
            bins = (first + lag[:, None]).ravel()
            total += np.bincount(bins, products.ravel(), total.size).reshape(
                sets, width
            )
        total[:, 0] = (values**2).sum(axis=(0, 2))
        return total


def residual_acf(
    problem: Problem,
    fit: Fit,
    max_lag: int | None,
    alpha: float,
    nsim: int | None,
    rng: Any,
) -> pd.DataFrame:
    """Return a table of the residuals' autocorrelation by lag, with a simulated band.

    Each row also has the time that its lag spans, and its number of pairs.
    """
    if nsim is None:
        budget = _INTEGRATED_ROWS if problem.likelihood.cost else _SIMULATED_ROWS
        affordable = min(budget // problem.panel.n_rows, 999)
        others = problem.layout.size - problem.spec.p
        nsim = max(affordable, _fewest(alpha), 2 * others + 2)
    _check(max_lag, alpha, nsim)
    lags = Lags.of(problem, max_lag)
    chunks = problem.panel.chunks
    pairs = np.sum([lags.sums(c, c.observed[:, None] * 1.0)[0] for c in chunks], axis=0)
    fitted_responses = [chunk.response[:, None] for chunk in chunks]
    observed = _statistic(problem, fit.point, lags, pairs, fitted_responses)[0]
    draws = []
    scores = []
    for responses in _simulations(problem, fit.point, nsim, np.random.default_rng(rng)):
        draws.append(_statistic(problem, fit.point, lags, pairs, responses))
        if fit.converged is not None:
            scores.append(_scores(problem, fit.point, responses))
    null = np.concatenate(draws)
    if scores:
        null = _without_regression(null, np.concatenate(scores))
    lower, upper = np.quantile(
        null, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull"
    )
    index = pd.RangeIndex(1, lags.count + 1, name="lag")
    table = pd.DataFrame({"acf": observed, "lower": lower, "upper": upper}, index)
    table.loc[pairs[1:] == 0] = np.nan
    table.insert(0, "pairs", pairs[1:].astype(int))
    table.insert(0, "time", index.to_numpy() * lags.step)
    return table


def _fewest(alpha: float) -> int:
    """Return the fewest simulations that can give a band at the level ``1 − alpha``."""
    return max(int(np.ceil(2 / alpha)) - 1, 99)


def _check(max_lag: int | None, alpha: float, nsim: int) -> None:
    """Refuse an invalid ``max_lag``, or too few simulations for ``alpha``."""
    if max_lag is not None:
        check_count("max_lag", max_lag)
    check_count(
        "nsim", nsim, _fewest(alpha), f"The band for alpha={alpha:g} needs that."
    )


def _statistic(
    problem: Problem, point: Point, lags: Lags, pairs: Array, responses: list[Array]
) -> Array:
    """Return the residual autocorrelations of each set of responses, (sets, lags).

    ``responses`` holds each chunk's scaled responses, (n, sets, N), and ``pairs`` the
    number of pairs at each lag from 0.
    """
    sums = [
        lags.sums(chunk, _weighted(problem, chunk, point, part))
        for chunk, part in zip(problem.panel.chunks, responses, strict=True)
    ]
    means = np.sum(sums, axis=0) / np.maximum(pairs, 1)
    return means[:, 1:] / means[:, :1]


def _weighted(problem: Problem, chunk: Chunk, point: Point, part: Array) -> Array:
    """Return decorrelated residuals, (n, sets, N), with outliers weighted down.

    ``part`` holds the chunk's sets of scaled responses, in the same shape.
    """
    spec = problem.spec
    if spec.own_tail.by_row:  # Stray rows are pulled in, and keep their sign.
        return np.tanh(decorrelate(spec, chunk, point, part) / 2)
    if not spec.shared:
        copies = chunk.with_responses(part)
        weight = problem.likelihood.moments(copies, point)[2]
        return decorrelate_given(spec, copies, point, weight).reshape(part.shape)
    values = decorrelate(spec, chunk, point, part)
    n = chunk.observed.sum(axis=0)
    m = (values**2).sum(axis=0)
    tail = spec.tail
    tail_values = unpack(point.tail)
    log_kernel = tail.log_kernel(n, m, None, tail_values)
    weight = tail.moment(1.0, n, m, None, tail_values, log_kernel)
    return values * np.sqrt(weight)


def _simulations(
    problem: Problem, point: Point, nsim: int, rng: np.random.Generator
) -> Iterator[list[Array]]:
    """Yield ``nsim`` sets of scaled responses drawn from the model, in batches.

    A batch has one (n, sets, N) array for each chunk.
    """
    scaling = problem.spec.scaling
    chunks = problem.panel.chunks
    offset = problem.design.rows.linear(scaling.offset)[:, None]
    points = (1 + problem.spec.covariance.size) ** 2
    size = max(_CELLS // (points * sum(chunk.cells for chunk in chunks)), 1)
    for start in range(0, nsim, size):
        draws = draw_responses(problem, point, min(size, nsim - start), rng)
        draws = (draws - offset) / scaling.spread
        yield [draws[c.rows].swapaxes(1, 2) * c.observed[:, None] for c in chunks]


def _scores(problem: Problem, point: Point, responses: list[Array]) -> Array:
    """Return each set of responses' score for all but the fixed effects, (sets, k).

    The fixed effects barely move an autocorrelation, and there may be more of them than
    a regression on the simulations could bear.
    """
    objective, x = problem.objective_at(point)
    totals = []
    for chunk, part in zip(problem.panel.chunks, responses, strict=True):
        # Close scores serve a regression as well as exact ones.
        rough = replace(
            objective, panel=Panel((chunk.with_responses(part),))
        ).approximate()
        totals.append(rough.scores(x).reshape(*part.shape[1:], -1).sum(axis=1))
    return (np.sum(totals, axis=0) * objective.coords.sizes(x))[:, problem.spec.p :]


def _without_regression(draws: Array, scores: Array) -> Array:
    """Remove from simulated statistics their regression on the scores.

    Their mean is kept, and their spread is corrected for the degrees of freedom lost.
    """
    basis, lengths, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    # A parameter on a boundary is not free to move, and its score is rounding error.
    basis = basis[:, lengths > 1e-5 * lengths[0]]
    freedom = len(draws) - 1 - basis.shape[1]
    if freedom < len(draws) / 2:
        raise ValueError(
            f"This model needs nsim of at least {2 * scores.shape[1] + 2}."
        )
    mean = draws.mean(axis=0)
    residuals = draws - mean - basis @ (basis.T @ draws)
    return mean + residuals * np.sqrt((len(draws) - 1) / freedom)
