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
        """Choose the time step and the number of lags for a residual autocorrelation
        function.

        The step is the spacing of the visit times' regular grid, or their median gap if
        they have no coarse grid. There are ``max_lag`` lags, or by default up to ten.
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
        """For k = 1, 2, ..., yield k and the time lag between each two rows of a
        subject that are k rows apart.

        ``chunk`` is a batch of subjects. The lags, (rows − k, subjects), are rounded to
        whole time steps, and are 0 for a pair that the autocorrelation is to skip.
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
        """Sum the products of each subject's pairs of values by time lag, as the
        numerators of an autocovariance.

        ``values`` is (rows, data sets, subjects), for the batch of subjects ``chunk``.
        The result is (data sets, count + 1), and starts with the sum of squares at lag
        0.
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
    """Return the fewest simulated data sets allowed for a ``1 − alpha`` band about the
    residual autocorrelation; at least 99.
    """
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
    """Return the autocorrelation of the decorrelated residuals at each lag, for real or
    simulated data sets, (data sets, lags).

    ``responses`` has an array for each batch of subjects, (rows, data sets, subjects),
    in the internal scaled units. ``pairs`` is the number of pairs of rows at each lag
    from 0. ``point`` holds the fitted parameter values.
    """
    sums = [
        lags.sums(chunk, _weighted(problem, chunk, point, part))
        for chunk, part in zip(problem.panel.chunks, responses, strict=True)
    ]
    means = np.sum(sums, axis=0) / np.maximum(pairs, 1)
    return means[:, 1:] / means[:, :1]


def _weighted(problem: Problem, chunk: Chunk, point: Point, part: Array) -> Array:
    """Return decorrelated residuals with outliers weighted down, so that they do not
    dominate an autocorrelation.

    ``chunk`` is a batch of subjects, and ``point`` holds the parameter values. ``part``
    holds the responses in the internal scaled units, (rows, data sets, subjects), and
    the result has that shape.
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
    """Simulate ``nsim`` data sets from the model for the autocorrelation's band,
    yielding a few at a time.

    Each yield is a list with an array of responses for each batch of subjects, (rows,
    data sets, subjects), in the internal scaled units. ``point`` holds the fitted
    parameter values.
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
    """Return the log-likelihood's gradient in all but the fixed effects, for each
    simulated data set, (data sets, parameters).

    Simulated autocorrelations are regressed on it, to mimic refitting. It is taken at
    the estimates ``point``. ``responses`` has an array for each batch of subjects. The
    fixed effects barely move an autocorrelation, and there may be more of them than the
    regression could bear.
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
    """Remove from simulated statistics ``draws`` their regression on the log-
    likelihood's gradients ``scores``, to mimic refitting each data set.

    Both have a row for each simulated data set. The statistics' mean is kept, and their
    spread is corrected for the degrees of freedom lost.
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
