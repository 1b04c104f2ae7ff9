"""New rows given draws of their subjects' effects: a mixture of normals."""

from dataclasses import dataclass, replace

import numpy as np

from smskew.data.panel import Panel
from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.likelihood.draws import draw_subjects
from smskew.likelihood.factors.design import OuterDesign
from smskew.likelihood.new_rows import RowBatch
from smskew.numerics.arrays import Array, dot
from smskew.numerics.quantiles import normal_mixture_quantiles
from smskew.parameters import Point, Specification
from smskew.prediction.effect_draws import EffectDraws, Measure, new_draws
from smskew.prediction.new_rows import NewRows

#: The fewest normal components in a row's mixture.
_COMPONENTS = 8000


@dataclass(frozen=True)
class NormalMixture:
    """New rows, averaged over ``S`` draws of the parameters."""

    #: Given each draw, (S, rows).
    means: Array
    variances: Array
    #: Of equal normal components, (components, rows).
    centres: Array
    spreads: Array

    def mean(self) -> Array:
        return self.means.mean(axis=0)

    def variance(self) -> Array:
        within = self.variances.mean(axis=0)
        with np.errstate(invalid="ignore"):
            total = np.maximum(within + self.means.var(axis=0), 0)
        return np.where(np.isinf(within), np.inf, total)

    def quantiles(self, probabilities: Array) -> Array:
        components = self.centres, self.spreads
        return np.transpose(
            [normal_mixture_quantiles(*components, p) for p in probabilities]
        )

    def normals(self, count: int, rng: np.random.Generator) -> Array:
        return np.array([self.centres, self.spreads])


def given_effects(
    new: NewRows, points: Point, stored: EffectDraws | None, rng: np.random.Generator
) -> NormalMixture:
    """``stored`` has the fitted subjects' effects at these points, if kept."""
    spec, count = new.spec, len(new.rows.codes)
    copies, measures = -(-_COMPONENTS // len(points)), stored.measures if stored else ()
    moments = np.zeros((2, len(points), count))
    parts = np.zeros((2, len(points), copies, count))
    for batch in new.batches:
        known = None if batch.panel is None else _known(new, batch, points, stored, rng)
        for j in range(len(points)):
            point, shape = points[j], (copies, len(batch.rows))
            own_batch, moved, unseen = _given_levels(new, batch, point, stored, j)
            z, carried, noise = new.regression(own_batch, point)
            carried = carried + moved
            if known is None:
                measure = measures[j] if measures else None
                effects, weight, mean, variance, inflation = _new_subjects(
                    spec, point, measure, z, shape, rng
                )
            else:
                effects = known.effects[j] / point.sigma
                effects += point.centring[:, None]
                effects, weight = dot(z, effects), known.error_weight[j]
                mean, variance, inflation = effects, np.zeros(1), 1 / weight
            if spec.own_tail.by_row:  # A new row has a new weight.
                tail, values = spec.own_tail, unpack(point.error_tail)
                weight = tail.sample(rng, copies * len(noise), values).reshape(shape)
                inflation = tail.prior_moment(-1.0, values)
            ratio = spec.error_skew.of_new_row(point.error_skew)
            own = HALF_NORMAL_MEAN * ratio
            skewing = ratio * np.abs(rng.standard_normal(shape))
            start = carried - own if spec.center else carried
            moments[0, j, batch.rows] = start + mean + own
            moments[1, j, batch.rows] = variance + noise * inflation - own**2 + unseen
            parts[0, j][:, batch.rows] = start + effects + skewing
            parts[1, j][:, batch.rows] = np.sqrt(
                noise * (1 - ratio**2) / weight + unseen
            )
    sigma = new.scale(points)
    location = np.array([new.location(points[j]) for j in range(len(points))])
    return NormalMixture(
        location + sigma * moments[0],
        sigma**2 * moments[1],
        (location[:, None] + sigma[:, None] * parts[0]).reshape(
            len(points) * copies, count
        ),
        (sigma[:, None] * parts[1]).reshape(len(points) * copies, count),
    )


def _given_levels(
    new: NewRows, batch: RowBatch, point: Point, stored: EffectDraws | None, j: int
) -> tuple[RowBatch, Array | float, Array | float]:
    """The rows less any outer effects drawn, ``w'c``, and new levels' variance."""
    if stored is None:
        return batch, 0.0, 0.0
    if batch.chunk.is_correlated:
        batch = replace(batch, chunk=stored.in_chunk(new.problem, batch.chunk, j))
    if stored.levels is None:
        return batch, 0.0, 0.0
    design = OuterDesign.of(new.spec, new.problem.panel)
    moved = design.of_rows(batch.covariates) @ stored.levels[j]
    moved = moved / (point.sigma * new.relative_scales(point)[batch.rows])
    return batch, moved, new.unseen_variance(point)[batch.rows]


def _known(
    new: NewRows,
    batch: RowBatch,
    points: Point,
    stored: EffectDraws | None,
    rng: np.random.Generator,
) -> EffectDraws:
    """Draws for the subject of each of a batch's rows."""
    which = batch.chunk.subjects[batch.who]
    if stored is None or batch.panel is not new.problem.panel:
        subjects, which = np.unique(batch.who, return_inverse=True)
        chunk = replace(batch.chunk.take(subjects), subjects=np.arange(len(subjects)))
        measures = stored.measures if stored else ()
        stored = new_draws(
            new.problem.likelihood, Panel((chunk,)), points, rng, measures
        )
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
    values = spec.error_values(point)
    effects, weight = draw_subjects(spec, point, shape, rng)
    if measure is None:
        own, loadings = unpack(point.tail), spec.effects.loadings(point.skew).T @ z
        shifts = np.where(loadings == 0, 0.0, spec.tail.skew_mean(own)) * loadings
        square = spec.tail.prior_moment(-1.0, own) * dot(z, point.dispersion @ z)
        mean = shifts.sum(axis=0)
        variance = square - np.where(np.isinf(square), 0.0, dot(shifts, shifts))
    else:
        atoms = measure.atoms / point.sigma + point.centring[:, None]
        effects, each = Measure(measure.weights, atoms).draw(rng, shape), atoms.T @ z
        mean = measure.weights @ each
        variance = measure.weights @ (each - mean) ** 2
    inflation = spec.error_tail.prior_moment(-1.0, values)
    return (z[:, None] * effects).sum(axis=0), weight, mean, variance, inflation
