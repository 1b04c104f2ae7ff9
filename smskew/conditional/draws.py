"""Exact draws of each subject's effects and weight, for a model with one kernel."""

from __future__ import annotations

from itertools import product

import numpy as np

from smskew.conditional.effect_draws import EffectDraws
from smskew.conditional.effects import EffectsGivenData
from smskew.families import unpack
from smskew.numerics.arrays import Array, apply, cholesky, outer
from smskew.numerics.draws import positive_normal
from smskew.panel import Chunk, Panel
from smskew.parameters import Point, Specification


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


def exact_draws(
    spec: Specification, panel: Panel, points: Point, rng: np.random.Generator
) -> EffectDraws:
    """One draw at each of a batch of points."""
    drawn = np.empty((len(points), spec.q + 1, panel.n_subjects))
    for j, chunk in product(range(len(points)), panel.chunks):
        point = points[j]
        effects, weight = _draw(spec, chunk, point, rng)
        effects = (effects - point.coefficients[: spec.q, None]) * point.sigma
        drawn[j][:, chunk.subjects] = np.vstack([effects, weight])
    return EffectDraws(points, drawn[:, :-1], drawn[:, -1], drawn[:, -1])
