"""New rows given draws of their subjects' effects: a mixture of normals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from smskew.conditional.effect_draws import EffectDraws, Measure, settled_draws
from smskew.conditional.links import Link, NewRows
from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.numerics.arrays import Array, dot
from smskew.panel import Panel
from smskew.parameters import Point, Specification
from smskew.simulation import draw_effects

#: The fewest normal components in a row's mixture.
_COMPONENTS = 8000


@dataclass(frozen=True)
class Mixture:
    """In the user's units: for each draw and row, the mean and variance, (S, rows);
    and the means and spreads of equal normal components, (components, rows).
    """

    means: Array
    variances: Array
    centres: Array
    spreads: Array


def drawn_forecast(
    new: NewRows, points: Point, stored: EffectDraws | None, rng: np.random.Generator
) -> Mixture:
    """``stored`` has the fitted subjects' effects at these points, if kept."""
    spec, count = new.spec, len(new.rows.codes)
    copies, measures = -(-_COMPONENTS // len(points)), stored.measures if stored else ()
    moments, parts = (
        np.zeros((2, len(points), count)),
        np.zeros((2, len(points), copies, count)),
    )
    for link in new.links:
        known = None if link.panel is None else _known(new, link, points, stored, rng)
        for j in range(len(points)):
            point, shape = points[j], (copies, len(link.rows))
            z, carried, noise = new.regression(link, point)
            if known is None:
                measure = measures[j] if measures else None
                effects, weight, mean, variance, inflation = _new_subjects(
                    spec, point, measure, z, shape, rng
                )
            else:
                effects = (
                    known.effects[j] / point.sigma + point.coefficients[: spec.q, None]
                )
                effects, weight = dot(z, effects), known.error_weight[j]
                mean, variance, inflation = effects, np.zeros(1), 1 / weight
            ratio = point.error_skew * spec.skewed_rows
            own, skewing = (
                HALF_NORMAL_MEAN * ratio,
                ratio * np.abs(rng.standard_normal(shape)),
            )
            start = carried - own * spec.center
            moments[0, j, link.rows] = start + mean + own
            moments[1, j, link.rows] = variance + noise * inflation - own**2
            parts[0, j][:, link.rows] = start + effects + skewing
            parts[1, j][:, link.rows] = np.sqrt(noise * (1 - ratio**2) / weight)
    sigma = spec.scaling.spread * points.sigma[:, None]
    location = np.array([new.location(points[j]) for j in range(len(points))])
    return Mixture(
        location + sigma * moments[0],
        sigma**2 * moments[1],
        (location[:, None] + sigma[:, None] * parts[0]).reshape(-1, count),
        (sigma[:, None] * parts[1]).reshape(-1, count),
    )


def _known(
    new: NewRows,
    link: Link,
    points: Point,
    stored: EffectDraws | None,
    rng: np.random.Generator,
) -> EffectDraws:
    """Draws for the subject of each of a link's rows."""
    which = link.chunk.subjects[link.who]
    if stored is None or link.panel is not new.problem.panel:
        subjects, which = np.unique(link.who, return_inverse=True)
        chunk = replace(link.chunk.take(subjects), subjects=np.arange(len(subjects)))
        measures = stored.measures if stored else ()
        stored = settled_draws(new.spec, Panel((chunk,)), points, rng, measures)
    weights = stored.weight[:, which], stored.error_weight[:, which]
    return EffectDraws(points, stored.effects[..., which], *weights)


def _new_subjects(
    spec: Specification,
    point: Point,
    measure: Measure | None,
    z: Array,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[Array, ...]:
    """Draws of ``z'b`` and the errors' weight; the former's moments; and ``E(1/u)``."""
    values = spec.error_values(point.tail, point.errors)
    effects, weight = draw_effects(spec, point, shape, rng)
    if spec.own_tail is not None:
        weight = spec.own_tail.sample(rng, weight.size, values).reshape(shape)
    if measure is None:
        own, loadings = unpack(point.tail), spec.loadings(point.skew).T @ z
        shifts = np.where(loadings == 0, 0.0, spec.tail.skew_mean(own)) * loadings
        square = spec.tail.prior_moment(-1.0, own) * dot(z, point.dispersion @ z)
        mean = shifts.sum(axis=0)
        variance = square - np.where(np.isinf(square), 0.0, dot(shifts, shifts))
    else:
        atoms = measure.atoms / point.sigma + point.coefficients[: spec.q, None]
        effects, each = Measure(measure.weights, atoms).draw(rng, shape), atoms.T @ z
        mean = measure.weights @ each
        variance = measure.weights @ (each - mean) ** 2
    inflation = spec.error_tail.prior_moment(-1.0, values)
    return (z[:, None] * effects).sum(axis=0), weight, mean, variance, inflation
