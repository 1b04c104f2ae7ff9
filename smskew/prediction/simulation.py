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
    """New subjects at the fitted rows' covariates and times, (rows, count)."""
    spec, panel = problem.spec, problem.panel
    if spec.process is not None:
        raise ValueError(
            "The parameters do not determine a Dirichlet process's distribution. "
            "Simulate from the posterior that sample() returns, or from "
            f're_family="{spec.process.base}".'
        )
    scaled = [draw_chunk(spec, chunk, point, count, rng) for chunk in panel.chunks]
    offset = problem.design.rows.linear(spec.scaling.offset)
    own = offset[:, None] + spec.scaling.spread * panel.by_row(scaled)
    return own + draw_outer(problem, point, count, rng)


def draw_outer(
    problem: Problem, point: Point, count: int, rng: np.random.Generator
) -> Array:
    """New outer effects at each row, in the user's units, (rows or 1, count)."""
    spec, total = problem.spec, np.zeros((1, count))
    for factor in spec.covariance.outer:
        rows = problem.design.rows.factors[factor.place]
        lower = factor.lower(spec.covariance.part(factor, point.covariance))
        noise = rng.standard_normal((len(rows.labels), factor.width, count))
        effects = factor.to_user @ lower @ noise
        total = total + np.einsum("nk,nkc->nc", rows.design, effects[rows.codes])
    return total * spec.scaling.spread / spec.typical_precision(point)


def check_nsim(nsim: int | None) -> int:
    """The number asked for; one for None."""
    return 1 if nsim is None else check_count("nsim", nsim)


def label_draws(
    problem: Problem, draws: Array, nsim: int | None
) -> pd.Series | pd.DataFrame:
    """On the index of the fitted rows: a Series, or ``nsim`` columns."""
    if nsim is None:
        return pd.Series(draws[:, 0], problem.index, name=problem.design.names.response)
    return pd.DataFrame(draws, index=problem.index)


def labelled_responses(
    problem: Problem, point: Point, nsim: int | None, rng: Any
) -> pd.Series | pd.DataFrame:
    """Draws of new subjects, labelled."""
    draws = draw_responses(problem, point, check_nsim(nsim), np.random.default_rng(rng))
    return label_draws(problem, draws, nsim)
