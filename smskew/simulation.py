"""Draws of the response, by the model's own construction."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from smskew.families import unpack
from smskew.numerics.arrays import Array, semidefinite_factor
from smskew.panel import Chunk
from smskew.parameters import Point, Specification
from smskew.problem import Problem


def draw_chunk(
    spec: Specification,
    chunk: Chunk,
    point: Point,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Scaled responses of new subjects with a chunk's design, (n, count, N)."""
    n, _, subjects = chunk.columns.shape
    shape = count, subjects
    weight = spec.tail.sample(rng, count * subjects, unpack(point.tail)).reshape(shape)
    root = semidefinite_factor(point.dispersion - np.outer(point.skew, point.skew))
    effects = np.tensordot(root, rng.standard_normal((spec.q, *shape)), 1)
    effects += point.skew[:, None, None] * np.abs(rng.standard_normal(shape))
    errors = rng.standard_normal((n, *shape)) * chunk.observed[:, None]
    if chunk.structure is not None:
        errors = chunk.factor(point.correlation).colour(errors)
    errors += np.einsum("nqs,qcs->ncs", chunk.columns[:, : spec.q], effects)
    location = -point.coefficients[:-1] @ chunk.columns[:, :-1]
    return (location[:, None] + errors / np.sqrt(weight)) * point.sigma


def draw_responses(
    problem: Problem, point: Point, count: int, rng: np.random.Generator
) -> Array:
    """New subjects at the fitted rows' covariates and times, (rows, count)."""
    spec, panel = problem.spec, problem.panel
    scaled = panel.by_row(
        [draw_chunk(spec, c, point, count, rng) for c in panel.chunks]
    )
    offset = problem.design.rows.exog @ spec.scaling.offset
    return offset[:, None] + spec.scaling.spread * scaled


def check_nsim(nsim: int | None, name: str = "nsim") -> int:
    """The number asked for; one for None."""
    if nsim is not None and not (isinstance(nsim, Integral) and nsim >= 1):
        raise ValueError(f"{name} must be a positive whole number; got {nsim!r}.")
    return nsim or 1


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
