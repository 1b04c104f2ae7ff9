"""Draws of each subject's effects and weight, and of replicates that share them."""

from __future__ import annotations

import numpy as np

from smskew.conditional.effects import EffectsGivenData
from smskew.families import unpack
from smskew.numerics.arrays import Array, apply, cholesky, outer
from smskew.numerics.draws import positive_normal
from smskew.panel import Chunk
from smskew.parameters import Estimates, Point, Specification
from smskew.problem import Problem


def _draw(
    spec: Specification, chunk: Chunk, point: Point, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Scaled effects over σ, (q, N), without the centring shift; and ``u``, (N,)."""
    given = EffectsGivenData.of(spec, chunk, point)
    a = given.a if spec.skewed else None
    weight = spec.tail.sample_posterior(rng, given.n, given.m, a, unpack(point.tail))
    root = np.sqrt(weight)
    rest = given.dispersion - outer(given.loading, given.loading)
    rounding = 1e-12 * np.abs(point.dispersion).max() + 1e-300
    lower = cholesky(rest + rounding * np.eye(spec.q)[..., None])
    skewing = positive_normal(rng, root * given.a) / root - given.a
    noise = apply(lower, rng.standard_normal(given.centre.shape)) / root
    return given.centre + given.loading * skewing + noise, weight


def draw_effects(problem: Problem, point: Point, rng: np.random.Generator) -> Array:
    """``b`` in the user's units and then ``u``, given ``y``: (subjects, q + 1)."""
    spec, parts = problem.spec, []
    for chunk in problem.panel.chunks:
        effects, weight = _draw(spec, chunk, point, rng)
        effects = (effects - point.coefficients[: spec.q, None]) * point.sigma
        parts.append(np.vstack([spec.scaling.effects @ effects, weight]))
    return problem.panel.by_subject(parts).T


def draw_replicate(problem: Problem, point: Point, rng: np.random.Generator) -> Array:
    """The fitted rows again, with new errors about each subject's own effects."""
    rows, spec, panel = problem.design.rows, problem.spec, problem.panel
    drawn, errors = draw_effects(problem, point, rng)[rows.codes], []
    for chunk in panel.chunks:
        noise = (rng.standard_normal(chunk.observed.shape) * chunk.observed)[:, None]
        errors.append(
            noise
            if chunk.structure is None
            else chunk.factor(point.correlation).colour(noise)
        )
    estimates = Estimates.at(spec, point)
    mean = rows.exog @ estimates.fixed + (rows.exog_re * drawn[:, :-1]).sum(axis=1)
    return mean + panel.by_row(errors)[:, 0] * np.sqrt(estimates.scale / drawn[:, -1])
