"""Draws of the response at a model's rows."""

from typing import Any

import numpy as np
import pandas as pd

from smskew.likelihood.draws import draw_chunk
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.numerics.messages import check_count
from smskew.parameters import Point


def draw_responses(
    problem: Problem, point: Point, count: int, rng: np.random.Generator
) -> Array:
    """Simulate responses of new subjects at the fitted rows' covariates and times.

    ``point`` holds the parameter values. The result is (rows, count), in user units.
    """
    spec = problem.spec
    panel = problem.panel
    if spec.process is not None:
        raise ValueError(
            "The parameters do not determine a Dirichlet process's distribution. "
            "Simulate from the posterior that sample() returns, or from "
            f're_family="{spec.process.base}".'
        )
    scaled = [draw_chunk(spec, chunk, point, count, rng) for chunk in panel.chunks]
    offset = problem.design.rows.linear(spec.scaling.offset)
    without_outer = offset[:, None] + spec.scaling.spread * panel.by_row(scaled)
    return without_outer + draw_outer(problem, point, count, rng)


def draw_outer(
    problem: Problem, point: Point, count: int, rng: np.random.Generator
) -> Array:
    """Simulate what grouping factors above or across subjects add to each fitted row.

    New effects are drawn for their levels, such as sites, under the parameter values
    ``point``. The result is in the user's units, (rows or 1, count).
    """
    spec = problem.spec
    total = np.zeros((1, count))
    for factor in spec.covariance.outer:
        rows = problem.design.rows.factors[factor.place]
        lower = factor.lower(spec.covariance.part(factor, point.covariance))
        noise = rng.standard_normal((len(rows.labels), factor.width, count))
        effects = factor.to_user @ lower @ noise
        total = total + np.einsum("nk,nkc->nc", rows.design, effects[rows.codes])
    return total * spec.scaling.spread / spec.typical_precision(point)


def check_nsim(nsim: int | None) -> int:
    """Return the checked number of simulations, which is one if ``nsim`` is None."""
    return 1 if nsim is None else check_count("nsim", nsim)


def label_draws(
    problem: Problem, draws: Array, nsim: int | None
) -> pd.Series | pd.DataFrame:
    """Put simulated responses on the fitted rows' index.

    The result is a Series if ``nsim`` is None, and otherwise has ``nsim`` columns.
    """
    if nsim is None:
        return pd.Series(draws[:, 0], problem.index, name=problem.design.names.response)
    return pd.DataFrame(draws, index=problem.index)


def labelled_responses(
    problem: Problem, point: Point, nsim: int | None, rng: Any
) -> pd.Series | pd.DataFrame:
    """Simulate new subjects' responses, and return them on the fitted rows' index.

    ``point`` holds the parameter values. The result is a Series if ``nsim`` is None.
    """
    draws = draw_responses(problem, point, check_nsim(nsim), np.random.default_rng(rng))
    return label_draws(problem, draws, nsim)
