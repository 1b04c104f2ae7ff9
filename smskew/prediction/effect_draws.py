"""Joint draws of the parameters and of every subject's effects."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.likelihood.draws import draw_errors
from smskew.likelihood.factors.design import OuterDesign
from smskew.likelihood.interface import Effects, Likelihood
from smskew.likelihood.latent.blocks import shares_weight
from smskew.likelihood.latent.effects import EffectsLaw
from smskew.likelihood.latent.errors import ErrorRows, ErrorsLaw
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.numerics.draws import categorical
from smskew.numerics.special import LOG_2PI
from smskew.parameters import Point, Specification
from smskew.prediction.simulation import draw_outer
from smskew.storage.record import recorded

#: The draws of a weight that two skewed parts share, in one conditional density.
_WEIGHTS = 32


@recorded("measure")
@dataclass(frozen=True)
class Measure:
    """One draw of the effects' discrete distribution ``G`` from a Dirichlet process.

    Its atoms are in scaled units.
    """

    weights: Array  # (C,)
    atoms: Array  # (q, C)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Draw random effects from this discrete distribution, (q, *shape).

        Each is one Dirichlet process cluster's effects, chosen with that cluster's
        probability.
        """
        return self.atoms[:, rng.choice(len(self.weights), shape, p=self.weights)]

    def log_terms(self, spec: Specification, panel: Panel, point: Point) -> Array:
        """Return the log joint density of each subject's responses and each cluster.

        It is the log of the Dirichlet process cluster's probability times the
        responses' density given its random effects, under the parameter values
        ``point``. The result is (clusters, subjects), in scaled units and the order of
        the packed data ``panel``.
        """
        rows = ErrorRows(spec, panel, ErrorsLaw.of(spec, point))
        density = rows.log_density(point.fixed, self.atoms.T[..., None])
        return density + np.log(self.weights)[:, None]


@recorded("effect draws")
@dataclass(frozen=True)
class EffectDraws:
    """``S`` joint draws of the parameters and of every subject's effects and weights.

    They are in scaled units, with the subjects in the order of their labels.
    """

    points: Point
    effects: Array  # (S, q, N)
    weight: Array  # (S, N), the effects' mixing weights
    error_weight: Array  # (S, N), the errors'
    #: Each draw's distribution ``G`` of the effects, for a Dirichlet process.
    measures: tuple[Measure, ...] = ()
    #: Each subject's cluster in each draw, (S, N), for a Dirichlet process.
    labels: Array | None = None
    #: The effects of the factors above or across the subject, (S, effects).
    levels: Array | None = None
    #: The true responses of any censored rows, (S, rows), as ``Panel.imputed``.
    imputed: Array | None = None

    def __len__(self) -> int:
        return len(self.points)

    def take(self, which: slice) -> "EffectDraws":
        """Return the draws that a slice selects."""
        return replace(
            self, **{k: v[which] for k, v in vars(self).items() if v is not None}
        )

    def shown_weight(self, spec: Specification) -> Array:
        """Return the draws of each subject's latent mixing weight that users are shown.

        A small weight marks an outlier. It is the errors' weight, or the random
        effects' if the errors are normal.
        """
        return self.weight if spec.error_tail.is_normal else self.error_weight

    def in_user_units(self, problem: Problem) -> Array:
        """Return the draws of the subjects' effects in the user's units, (S, q, N)."""
        scales = problem.effect_scales(self.points).swapaxes(-1, -2)
        return scales * (problem.scaling.effects @ self.effects)

    def moments(self, problem: Problem) -> Effects:
        """Return the subjects' posterior moments over the draws, in the user's units.

        They are the random effects' means and covariances, the mean of the reported
        latent mixing weight u (which makes the tail heavy), and the mean of 1/u for the
        errors.
        """
        spec = problem.spec
        effects = self.in_user_units(problem)
        centred = effects - effects.mean(axis=0)
        return Effects(
            effects.mean(axis=0).T,
            np.einsum("san,sbn->nab", centred, centred) / (len(self) - 1),
            self.shown_weight(spec).mean(axis=0),
            (1 / self.error_weight).mean(axis=0),
        )

    def _less_levels(self, problem: Problem, j: int) -> Panel:
        """Return the packed data, with draw ``j``'s effects of grouping factors above
        or across the subject (such as sites) subtracted from the responses.
        """
        if self.levels is None:
            return problem.panel
        design = OuterDesign.of(problem.spec, problem.panel)
        return Panel(tuple(design.less(c, self.levels[j]) for c in design.chunks))

    def in_chunk(self, problem: Problem, chunk: Chunk, j: int) -> Chunk:
        """Return a batch of fitted subjects with their responses adjusted for draw
        ``j``.

        Censored responses take their imputed values, and the drawn effects of any
        grouping factors above or across the subject, such as sites, are subtracted.
        """
        panel = problem.panel
        if self.imputed is not None:
            pairs = zip(
                panel.chunks, panel.with_imputed(self.imputed[j]).chunks, strict=True
            )
            chunk = next(imputed for fitted, imputed in pairs if fitted is chunk)
        if self.levels is None:
            return chunk
        return OuterDesign.of(problem.spec, panel).less(chunk, self.levels[j])

    def row_weights(self, problem: Problem) -> Array:
        """Return the posterior mean of each row's latent mixing weight, in user order.

        This is for errors that are heavy-tailed row by row. A small weight marks an
        outlier.
        """
        spec = problem.spec
        panel = problem.panel
        total = np.zeros(1)
        order = np.argsort(panel.label_order)
        for j in range(len(self)):
            point = self.points[j]
            rows = ErrorRows(
                spec, self._less_levels(problem, j), ErrorsLaw.of(spec, point)
            )
            errors = rows.errors(point.fixed, self.effects[j][:, order])
            squares = panel.by_row([error[:, None] ** 2 for error in errors])[:, 0]
            moments = spec.own_tail.moments(np.ones(1), squares, None, rows.values)
            total = total + moments.weight
        return total / len(self)

    def responses(
        self, problem: Problem, j: int, rng: np.random.Generator, new: bool = False
    ) -> Array:
        """Simulate the fitted rows' responses with new errors, under posterior draw
        ``j``.

        The subjects keep that draw's random effects. With ``new`` they get new ones,
        from that draw of the Dirichlet process's distribution ``G``.
        """
        spec = problem.spec
        point = self.points[j]
        parts = []
        for chunk in problem.panel.chunks:
            subjects = chunk.subjects
            effects = self.effects[j][:, subjects]
            weight = self.error_weight[j, subjects]
            if new:
                values = spec.error_values(point)
                effects = self.measures[j].draw(rng, subjects.shape)
                weight = spec.error_tail.sample(rng, len(subjects), values)
            mean = point.fixed @ chunk.exog
            mean += (chunk.z(point.covariance) * effects).sum(axis=1)
            if self.levels is not None and not new:
                design = OuterDesign.of(spec, problem.panel)
                mean += design.at_rows(chunk, self.levels[j])
            errors = draw_errors(spec, chunk, point, weight[None], rng)
            parts.append(mean[:, None] + point.sigma * errors)
        offset = problem.design.rows.linear(spec.scaling.offset)
        offset += draw_outer(problem, point, 1, rng)[:, 0] if new else 0.0
        return offset + spec.scaling.spread * problem.panel.by_row(parts)[:, 0]

    def conditional_loglike(self, problem: Problem) -> Iterator[Array]:
        """Yield each subject's log-likelihood given its drawn random effects.

        Each array covers a few draws, (draws, N). The latent mixing weight is
        integrated out even if the effects share it. Otherwise such a model would be
        told more about each subject than those it is compared with. With censored rows,
        only the effects of grouping factors above or across the subject are conditioned
        on.
        """
        spec = problem.spec
        panel = problem.panel
        order = np.argsort(panel.label_order)
        for batch in panel.batches(len(self), 1 << 19 if self.levels is None else 0):
            points = self.points[batch]
            panel = self._less_levels(problem, batch.start)
            if problem.is_censored:
                within = problem.less(np.zeros(1)).likelihood
                yield from within.log_densities(panel, spec.own_point(points))
                continue
            rows = ErrorRows(spec, panel, ErrorsLaw.of(spec, points))
            effects = self.effects[batch][..., order]
            if shares_weight(spec):
                density = _over_shared_weight(
                    rows, EffectsLaw.of(spec, points), points.fixed, effects
                )
            else:
                density = rows.log_density(points.fixed, effects)
            yield _relabelled(problem, density)

    def mixture_loglike(self, problem: Problem) -> Iterator[Array]:
        """Yield the subjects' log-likelihoods under each draw of a Dirichlet process.

        Each is (1, N), given that draw's discrete distribution of the random effects,
        and summed over the clusters to which the subject may belong.
        """
        for j, measure in enumerate(self.measures):
            terms = measure.log_terms(problem.spec, problem.panel, self.points[j])
            total = np.logaddexp.reduce(terms, axis=0, keepdims=True)
            yield _relabelled(problem, total)


def new_draws(
    likelihood: Likelihood,
    panel: Panel,
    points: Point,
    rng: np.random.Generator,
    measures: tuple[Measure, ...] = (),
) -> EffectDraws:
    """Draw each subject's random effects and latent mixing weights given its responses.

    There is one draw for each set of parameter values in ``points``, from the packed
    data ``panel``. For a Dirichlet process, ``measures`` holds the discrete
    distribution of the effects that goes with each set.
    """
    if not measures:
        effects, weight, error_weight = likelihood.draw_effects(panel, points, rng)
        return EffectDraws(points, effects, weight, error_weight)
    spec = likelihood.spec
    parts = []
    for batch in panel.batches(len(points), 1 << 18):
        atoms = [
            measure.atoms[
                :, categorical(rng, measure.log_terms(spec, panel, points[j]))
            ]
            for j, measure in list(enumerate(measures))[batch]
        ]
        rows = ErrorRows(spec, panel, ErrorsLaw.of(spec, points[batch]))
        m, a = rows.forms(rows.errors(points[batch].fixed, np.array(atoms)))
        parts.append(
            (atoms, spec.error_tail.sample_posterior(rng, rows.n, m, a, rows.values))
        )
    effects, weight = (
        np.concatenate(p)[..., panel.label_order] for p in zip(*parts, strict=True)
    )
    return EffectDraws(points, effects, np.ones_like(weight), weight)


def _over_shared_weight(
    rows: ErrorRows, law: EffectsLaw, fixed: Array, effects: Array
) -> Array:
    """Return each subject's log density of responses given its random effects, (...,
    N).

    The latent mixing weight that effects and errors share is integrated out, as ``log
    f(y, b) − log f(b)``. ``rows`` holds the data with the errors' distribution, ``law``
    is the effects' distribution, and ``fixed`` is β.
    """
    tail = rows.spec.tail
    values = rows.values
    q = np.full(1, rows.spec.q)
    _, m_b, a_b = law.forms(effects)
    m_e, a_e = rows.forms(rows.errors(fixed, effects))
    n = rows.n + q
    m = m_b + m_e
    joint = tail.log_kernel(n, m, a_e if a_b is None else a_b, values)
    if a_b is not None and a_e is not None:
        # A kernel holds one Φ, so the errors' is averaged over draws of the weight.
        rng = np.random.default_rng(0)
        total = np.array(-np.inf)
        for _ in range(_WEIGHTS):
            root = np.sqrt(tail.sample_posterior(rng, n, m, a_b, values))
            total = np.logaddexp(total, special.log_ndtr(root * a_e))
        joint = joint + total + np.log(2 / _WEIGHTS)
    of_effects = tail.log_kernel(q, m_b, a_b, values)
    return joint - of_effects - (rows.logdet + rows.n * LOG_2PI) / 2


def _relabelled(problem: Problem, densities: Array) -> Array:
    """Convert subjects' log densities, (draws, N), to the user's order and units.

    They come in the order of the packed data, and for the scaled response.
    """
    unit = problem.design.rows.sizes * np.log(problem.spec.scaling.spread)
    return densities[:, problem.panel.label_order] - unit
