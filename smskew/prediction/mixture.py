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
    """The distribution of new rows as an equal mixture of normal components.

    Its moments are averaged over ``S`` draws of the parameters.
    """

    #: The rows' means given each draw, (S, rows).
    means: Array
    #: The rows' variances given each draw, (S, rows).
    variances: Array
    #: The means of the equally likely normal components, (components, rows).
    centres: Array
    #: The components' standard deviations, (components, rows).
    spreads: Array

    def mean(self) -> Array:
        """Return each new row's mean over all the draws."""
        return self.means.mean(axis=0)

    def variance(self) -> Array:
        """Return each new row's variance, within and between draws; it may be inf."""
        within = self.variances.mean(axis=0)
        with np.errstate(invalid="ignore"):
            total = np.maximum(within + self.means.var(axis=0), 0)
        return np.where(np.isinf(within), np.inf, total)

    def quantiles(self, probabilities: Array) -> Array:
        """Return each new row's quantiles, (rows, len(probabilities))."""
        return np.transpose(
            [
                normal_mixture_quantiles(self.centres, self.spreads, p)
                for p in probabilities
            ]
        )

    def normals(self, count: int, rng: np.random.Generator) -> Array:
        """Return the mixture components' means and sds, (2, components, rows).

        They were drawn already, so ``count`` and ``rng`` are not used.
        """
        return np.array([self.centres, self.spreads])


def given_effects(
    new: NewRows, points: Point, stored: EffectDraws | None, rng: np.random.Generator
) -> NormalMixture:
    """Return new rows' predictive distribution as a mixture of normals, in user units.

    Each component conditions on one set of parameter values in ``points``, and on a
    draw of the subject's random effects. ``stored`` has the fitted subjects' draws, if
    they were kept. Any other effects are drawn here.
    """
    spec = new.spec
    count = len(new.rows.codes)
    copies = -(-_COMPONENTS // len(points))
    measures = stored.measures if stored else ()
    moments = np.zeros((2, len(points), count))
    parts = np.zeros((2, len(points), copies, count))
    for batch in new.batches:
        known = None if batch.panel is None else _known(new, batch, points, stored, rng)
        for j in range(len(points)):
            point = points[j]
            shape = (copies, len(batch.rows))
            conditioned, moved, unseen = _given_levels(new, batch, point, stored, j)
            z, carried, noise = new.regression(conditioned, point)
            carried = carried + moved
            if known is None:
                measure = measures[j] if measures else None
                effects, weight, mean, variance, inflation = _new_subjects(
                    spec, point, measure, z, shape, rng
                )
            else:
                effects = known.effects[j] / point.sigma
                effects += point.centring[:, None]
                effects = dot(z, effects)
                weight = known.error_weight[j]
                mean = effects
                variance = np.zeros(1)
                inflation = 1 / weight
            if spec.own_tail.by_row:  # A new row has a new weight.
                tail = spec.own_tail
                values = unpack(point.error_tail)
                weight = tail.sample(rng, copies * len(noise), values).reshape(shape)
                inflation = tail.prior_moment(-1.0, values)
            ratio = spec.error_skew.of_new_row(point.error_skew)
            skew_mean = HALF_NORMAL_MEAN * ratio
            skewing = ratio * np.abs(rng.standard_normal(shape))
            start = carried - skew_mean if spec.center else carried
            moments[0, j, batch.rows] = start + mean + skew_mean
            moments[1, j, batch.rows] = (
                variance + noise * inflation - skew_mean**2 + unseen
            )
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
    """Condition a batch of rows to forecast on posterior draw ``j`` of site-like
    effects.

    Those are the effects of grouping factors above or across the subject, and ``point``
    holds the draw's parameter values. The first result is the batch; if its errors are
    correlated, its observed responses lose those effects, and censored ones take their
    imputed values. The second is what the effects add to each new row's mean, over its
    σ. The third is the variance, over σ², that levels not yet seen add.
    """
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
    """Return draws of the random effects for rows to forecast whose subjects have data.

    There is one, with the subject's latent mixing weights, for each row of ``batch``
    and each set of parameter values in ``points``. They come from ``stored`` if it has
    that subject, and are otherwise drawn afresh given the subject's responses.
    """
    which = batch.chunk.subjects[batch.who]
    if stored is None or batch.panel is not new.problem.panel:
        subjects, which = np.unique(batch.who, return_inverse=True)
        chunk = replace(batch.chunk.take(subjects), subjects=np.arange(len(subjects)))
        measures = stored.measures if stored else ()
        stored = new_draws(
            new.problem.likelihood, Panel((chunk,)), points, rng, measures
        )
    return EffectDraws(
        points,
        stored.effects[..., which],
        stored.weight[:, which],
        stored.error_weight[:, which],
    )


def _new_subjects(
    spec: Specification,
    point: Point,
    measure: Measure | None,
    z: Array,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[Array, ...]:
    """Draw what an unobserved subject's random effects ``b`` add to each new row, over
    σ.

    ``point`` holds the parameter values, ``measure`` any Dirichlet process's draw of
    the effects' distribution, and ``z`` the rows' random design, (q, rows). The results
    are the draws of ``z'b``, the draws of the errors' latent mixing weight ``u``, the
    exact mean and variance of ``z'b``, and ``E(1/u)``.
    """
    values = spec.error_values(point)
    effects, weight = draw_subjects(spec, point, shape, rng)
    if measure is None:
        tail_values = unpack(point.tail)
        loadings = spec.effects.loadings(point.skew).T @ z
        shifts = (
            np.where(loadings == 0, 0.0, spec.tail.skew_mean(tail_values)) * loadings
        )
        square = spec.tail.prior_moment(-1.0, tail_values) * dot(
            z, point.dispersion @ z
        )
        mean = shifts.sum(axis=0)
        variance = square - np.where(np.isinf(square), 0.0, dot(shifts, shifts))
    else:
        atoms = measure.atoms / point.sigma + point.centring[:, None]
        effects = Measure(measure.weights, atoms).draw(rng, shape)
        at_atoms = atoms.T @ z
        mean = measure.weights @ at_atoms
        variance = measure.weights @ (at_atoms - mean) ** 2
    inflation = spec.error_tail.prior_moment(-1.0, values)
    return (z[:, None] * effects).sum(axis=0), weight, mean, variance, inflation
