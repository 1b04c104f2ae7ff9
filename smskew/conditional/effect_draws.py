"""Joint draws of the parameters and of every subject's effects."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from smskew.conditional.effects import Effects
from smskew.conditional.latent import (
    EffectsLaw,
    ErrorRows,
    ErrorsLaw,
    fixed_effects,
    settled,
)
from smskew.conditional.latent.blocks import shares_weight
from smskew.numerics.arrays import Array
from smskew.numerics.draws import categorical
from smskew.numerics.special import LOG_2PI
from smskew.panel import Panel
from smskew.parameters import Point, Specification
from smskew.problem import Problem
from smskew.simulation import draw_errors

#: The draws of a weight that two skewed parts share, in one conditional density.
_WEIGHTS = 32


@dataclass(frozen=True)
class Measure:
    """One draw of a Dirichlet process, in scaled units."""

    weights: Array  # (C,)
    atoms: Array  # (q, C)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Effects, (q, *shape)."""
        return self.atoms[:, rng.choice(len(self.weights), shape, p=self.weights)]

    def log_terms(self, spec: Specification, panel: Panel, point: Point) -> Array:
        """Each atom's share of each subject's density, (C, N), in scaled units."""
        rows = ErrorRows(spec, panel, ErrorsLaw.of(spec, point))
        density = rows.log_density(fixed_effects(spec, point), self.atoms.T[..., None])
        return density + np.log(self.weights)[:, None]


def chunk_order(panel: Panel) -> Array:
    """The subjects' positions among the labels, chunk after chunk."""
    return np.concatenate([chunk.subjects for chunk in panel.chunks])


@dataclass(frozen=True)
class EffectDraws:
    """``S`` draws, in scaled units, with the subjects in the order of their labels."""

    points: Point
    effects: Array  # (S, q, N)
    weight: Array  # (S, N), the effects'
    error_weight: Array
    #: For a Dirichlet process: each draw's ``G``, and the subjects' clusters, (S, N).
    measures: tuple[Measure, ...] = ()
    labels: Array | None = None

    def __len__(self) -> int:
        return len(self.points)

    def shown_weight(self, spec: Specification) -> Array:
        """The errors' weights, unless their tail is normal."""
        return self.weight if spec.error_tail.is_normal else self.error_weight

    def moments(self, spec: Specification) -> Effects:
        """In the user's units."""
        effects = spec.scaling.effects @ self.effects
        centred = effects - effects.mean(axis=0)
        return Effects(
            effects.mean(axis=0).T,
            np.einsum("san,sbn->nab", centred, centred) / (len(self) - 1),
            self.shown_weight(spec).mean(axis=0),
            (1 / self.error_weight).mean(axis=0),
        )

    def responses(
        self, problem: Problem, j: int, rng: np.random.Generator, new: bool = False
    ) -> Array:
        """The fitted rows with new errors, under one draw.

        With ``new``, the subjects are new ones from that draw's ``G``.
        """
        spec, point, parts = problem.spec, self.points[j], []
        for chunk in problem.panel.chunks:
            own = chunk.subjects
            effects, weight = self.effects[j][:, own], self.error_weight[j, own]
            if new:
                values = spec.error_values(point.tail, point.errors)
                effects = self.measures[j].draw(rng, own.shape)
                weight = spec.error_tail.sample(rng, len(own), values)
            mean = fixed_effects(spec, point) @ chunk.columns[:, spec.q : -1]
            mean += (chunk.columns[:, : spec.q] * effects).sum(axis=1)
            errors = draw_errors(spec, chunk, point, weight[None], rng)
            parts.append(mean[:, None] + point.sigma * errors)
        offset = problem.design.rows.linear(spec.scaling.offset)
        return offset + spec.scaling.spread * problem.panel.by_row(parts)[:, 0]

    def conditional_loglike(self, problem: Problem) -> Iterator[Array]:
        """Log densities given the effects alone, (a few draws, N).

        A weight is integrated out even if the effects share it. Otherwise such a model
        would be told more about each subject than those it is compared with.
        """
        spec, panel, order = problem.spec, problem.panel, chunk_order(problem.panel)
        size = max(2**19 // sum(chunk.cells for chunk in panel.chunks), 1)
        for some in (slice(j, j + size) for j in range(0, len(self), size)):
            points = self.points[some]
            rows = ErrorRows(spec, panel, ErrorsLaw.of(spec, points))
            given = fixed_effects(spec, points), self.effects[some][..., order]
            if shares_weight(spec):
                density = _over_shared_weight(rows, EffectsLaw.of(spec, points), *given)
            else:
                density = rows.log_density(*given)
            yield _relabelled(problem, density)

    def mixture_loglike(self, problem: Problem) -> Iterator[Array]:
        """Log densities given ``G``, with each subject's atom summed out, (1, N)."""
        for j, measure in enumerate(self.measures):
            terms = measure.log_terms(problem.spec, problem.panel, self.points[j])
            yield _relabelled(
                problem, np.logaddexp.reduce(terms, axis=0, keepdims=True)
            )


def settled_draws(
    spec: Specification,
    panel: Panel,
    points: Point,
    rng: np.random.Generator,
    measures: tuple[Measure, ...] = (),
) -> EffectDraws:
    """A draw at each point, by short chains, or exactly from each point's ``G``."""
    parts, back = [], np.argsort(chunk_order(panel))
    size = max(2**18 // sum(chunk.cells for chunk in panel.chunks), 1)
    for start in range(0, len(points), size):
        some, own = points[start : start + size], measures[start : start + size]
        if not own:
            state = settled(spec, panel, some, rng)
            parts.append((state.effects, state.weight, state.error_weight))
            continue
        terms = (m.log_terms(spec, panel, some[j]) for j, m in enumerate(own))
        effects = np.array(
            [m.atoms[:, categorical(rng, t)] for m, t in zip(own, terms, strict=True)]
        )
        rows = ErrorRows(spec, panel, ErrorsLaw.of(spec, some))
        m, a = rows.forms(rows.errors(fixed_effects(spec, some), effects))
        weight = spec.error_tail.sample_posterior(rng, rows.n, m, a, rows.values)
        parts.append((effects, np.ones_like(weight), weight))
    joined = (np.concatenate(part)[..., back] for part in zip(*parts, strict=True))
    return EffectDraws(points, next(joined), next(joined), next(joined))


def _over_shared_weight(
    rows: ErrorRows, law: EffectsLaw, fixed: Array, effects: Array
) -> Array:
    """``log f(y, b) − log f(b)``, each a kernel of the one tail, (..., N)."""
    tail, values, q = rows.spec.tail, rows.values, np.full(1, rows.spec.q)
    (_, m_b, a_b), (m_e, a_e) = (
        law.forms(effects),
        rows.forms(rows.errors(fixed, effects)),
    )
    n, m = rows.n + q, m_b + m_e
    joint = tail.log_kernel(n, m, a_e if a_b is None else a_b, values)
    if a_b is not None and a_e is not None:
        # A kernel holds one Φ, so the errors' is averaged over draws of the weight.
        rng, total = np.random.default_rng(0), np.array(-np.inf)
        for _ in range(_WEIGHTS):
            root = np.sqrt(tail.sample_posterior(rng, n, m, a_b, values))
            total = np.logaddexp(total, special.log_ndtr(root * a_e))
        joint = joint + total + np.log(2 / _WEIGHTS)
    own = tail.log_kernel(q, m_b, a_b, values)
    return joint - own - (rows.logdet + rows.n * LOG_2PI) / 2


def _relabelled(problem: Problem, densities: Array) -> Array:
    """In the order of the labels, and in the user's units."""
    unit = problem.design.rows.sizes * np.log(problem.spec.scaling.spread)
    return densities[:, np.argsort(chunk_order(problem.panel))] - unit
