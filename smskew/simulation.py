"""Draws of the response, by the model's own construction."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from smskew.families import unpack
from smskew.likelihood.paired.subjects import (
    error_direction,
    error_loading,
    error_shift,
)
from smskew.numerics.arguments import check_count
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
    shape = count, len(chunk.subjects)
    effects, weight = draw_effects(spec, point, shape, rng)
    if spec.own_tail is not None:
        values = spec.error_values(point.tail, point.errors)
        weight = spec.own_tail.sample(rng, weight.size, values).reshape(shape)
    errors = draw_errors(spec, chunk, point, weight, rng)
    errors += np.einsum("nqs,qcs->ncs", chunk.columns[:, : spec.q], effects)
    location = -point.coefficients[:-1] @ chunk.columns[:, :-1]
    return (location[:, None] + errors) * point.sigma


def draw_effects(
    spec: Specification, point: Point, shape: tuple[int, ...], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Uncentred scaled effects over σ, (q, *shape), and their weights."""
    weight = spec.tail.sample(rng, int(np.prod(shape)), unpack(point.tail)).reshape(
        shape
    )
    loadings = spec.loadings(point.skew)
    root = semidefinite_factor(point.dispersion - loadings @ loadings.T)
    effects = np.tensordot(root, rng.standard_normal((spec.q, *shape)), 1)
    skewing = np.abs(rng.standard_normal((max(spec.n_skewing, 1), *shape)))
    effects += np.tensordot(loadings, skewing[: spec.n_skewing], 1)
    return effects / np.sqrt(weight), weight


def draw_errors(
    spec: Specification,
    chunk: Chunk,
    point: Point,
    weight: Array,
    rng: np.random.Generator,
) -> Array:
    """Errors over σ, (n, count, N), given their weights, (count, N)."""
    errors = rng.standard_normal((len(chunk.columns), *weight.shape))
    errors *= chunk.observed[:, None]
    shift = np.zeros(1)
    if spec.skewed_errors and point.errors is not None:
        loading = error_loading(spec, chunk, point.errors[:1])
        loadings = (error_direction(spec, chunk, point.correlation) * loading)[:, None]
        # Remove the loadings' share of the normal errors, and put a half-normal there.
        along, squared = loadings * errors, loadings**2
        if not spec.skewed_rows:
            along, squared = along.sum(axis=0), squared.sum(axis=0)
        along /= 1 + np.sqrt(np.maximum(1 - squared, 0))
        errors += loadings * (np.abs(rng.standard_normal(along.shape)) - along)
        shift = loadings * error_shift(spec, point)
    errors = errors / np.sqrt(weight) - shift
    if chunk.structure is not None:
        errors = chunk.factor(point.correlation).colour(errors)
    return errors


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
    scaled = panel.by_row(
        [draw_chunk(spec, c, point, count, rng) for c in panel.chunks]
    )
    offset = problem.design.rows.linear(spec.scaling.offset)
    return offset[:, None] + spec.scaling.spread * scaled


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
