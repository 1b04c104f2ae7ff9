"""Tuning the moves, starting chains, and keeping their draws."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smskew.bayes.gibbs.chain import Chain, State
from smskew.bayes.gibbs.chart import PartsChart
from smskew.bayes.gibbs.dirichlet import ClusteredState, DirichletChain
from smskew.bayes.gibbs.moves import Move
from smskew.bayes.gibbs.repertoire import first_moves
from smskew.bayes.gibbs.start import rough_point, spanned
from smskew.bayes.prior import Prior, complete_prior
from smskew.bayes.priors import Priors
from smskew.conditional.effect_draws import EffectDraws, Measure
from smskew.conditional.latent import (
    EffectsLaw,
    ErrorRows,
    ErrorsLaw,
    Latents,
    Marginal,
    fixed_effects,
)
from smskew.numerics.arrays import Array
from smskew.panel import Panel
from smskew.parameters import Point
from smskew.problem import Problem

#: The sweeps in each stage of tuning, and those that a chain makes before its warm-up.
_STAGES, _SETTLING = (40, 40, 80, 200), 50
#: The clusters that a chain starts with.
_CLUSTERS = 20

#: One draw: its row of numbers, and each subject's latent variables if they are kept.
Draw = tuple[Array, dict[str, Any] | None]


@dataclass(frozen=True)
class GibbsKernel:
    """A tuned sampler."""

    chart: PartsChart
    panel: Panel
    moves: dict[str, Move]
    #: Where tuning ended, and the spread of its draws of ``x``.
    last: State
    spread: Array
    #: Takes a mean of the scaled effects to the part that β can hold, (q, q).
    absorbed: Array

    @property
    def prior(self) -> Prior:
        return self.chart.prior

    @property
    def cost(self) -> int:
        """Roughly, the rows that a draw evaluates."""
        return 40 * self.panel.n_rows

    def chain(
        self, rng: np.random.Generator, state: State, adapting: bool = False
    ) -> Chain:
        kind = Chain if self.chart.spec.process is None else DirichletChain
        return kind(self.chart, self.panel, self.moves, state, rng, adapting)

    def start(self, rng: np.random.Generator) -> State:
        """A state beyond the spread of the tuning run, with clusters of its own."""
        state = copy.deepcopy(self.last)
        points = state.x + 2 * self.spread * rng.standard_normal((8, len(state.x)))
        with np.errstate(all="ignore"):
            allowed = np.isfinite(self.chart.decode(points).log_prior)
            state.x = points[allowed.argmax()] if allowed.any() else state.x
            chain = self.chain(rng, _clustered(self.chart, self.panel, state, rng))
            for _ in range(_SETTLING):
                chain.sweep()
        return chain.state

    def run(
        self, rng: np.random.Generator, state: State, keep: Array
    ) -> tuple[np.random.Generator, State, list[Draw]]:
        """A sweep for each of ``keep``: 1 keeps the draw, and 2 its effects too."""
        chain, draws = self.chain(rng, state), []
        with np.errstate(all="ignore"):
            for level in keep:
                chain.sweep()
                if level:
                    draws.append(self._draw(chain, level > 1))
        return rng, state, draws

    def _draw(self, chain: Chain, whole: bool) -> Draw:
        state, spec = chain.state, self.chart.spec
        latents, numbers = state.latents, [state.x, state.fixed]
        kept: dict[str, Any] = {"effects": latents.effects}
        if isinstance(chain, DirichletChain):
            weights, atoms, beyond = chain.measure()
            mean = atoms @ weights
            centred, shift = atoms - mean[:, None], self.absorbed @ mean
            numbers[1] = state.fixed + spec.scaling.overlap @ shift
            facts = [chain.state.concentration, chain.state.atoms.shape[1], beyond]
            numbers += [
                np.array(facts),
                mean - shift,
                (centred * weights @ centred.T).ravel(),
            ]
            some = weights > 1e-9
            kept = {
                "effects": latents.effects - shift[:, None],
                "measure": Measure(
                    weights[some] / weights[some].sum(), atoms[:, some] - shift[:, None]
                ),
                "labels": chain.state.labels.astype(
                    np.int16 if facts[1] < 2**15 else np.intp
                ),
            }
        kept |= {"weight": latents.weight, "error_weight": latents.error_weight}
        return np.concatenate(numbers), kept if whole else None

    def collect(self, chains: list[list[Draw]]) -> dict[str, Any]:
        """The fields of a ``Sample``."""
        chart, spec = self.chart, self.chart.spec
        numbers = np.array([[row for row, _ in chain] for chain in chains])
        x, fixed, rest = np.split(numbers, [chart.size, chart.size + spec.p], axis=-1)
        points = chart.point(x, fixed)
        whole = np.array([[kept is not None for _, kept in chain] for chain in chains])
        each = [kept for chain in chains for _, kept in chain if kept is not None]
        order = np.argsort(np.concatenate([c.subjects for c in self.panel.chunks]))

        def joined(name: str) -> Array:
            return np.array([kept[name][..., order] for kept in each])

        draws = EffectDraws(
            points[whole], joined("effects"), joined("weight"), joined("error_weight")
        )
        if spec.process is not None:
            measures = tuple(kept["measure"] for kept in each)
            draws = replace(draws, measures=measures, labels=joined("labels"))
        return {"points": points, "effects": draws, "process": rest, "record": {}}


def _clustered(
    chart: PartsChart, panel: Panel, state: State, rng: np.random.Generator
) -> State:
    """For a Dirichlet process: the subjects, grouped about some of their effects."""
    spec, latents = chart.spec, state.latents
    if spec.process is None:
        return state
    setting = chart.decode(state.x)
    rows, law = ErrorRows(spec, panel, setting.errors.law), setting.effects.law
    start = Latents.typical(rows, law)
    marginal = Marginal(
        rows.grams(start.error_skewing, start.weight), law, start.weight
    )
    noise = rng.standard_normal(start.effects.shape)
    effects = marginal.effects(marginal.coefficients(state.fixed), start.skewing, noise)
    count = min(_CLUSTERS, spec.process.truncation - 1, panel.n_subjects)
    atoms = effects[:, rng.choice(panel.n_subjects, count, replace=False)]
    labels = ((effects[:, None] - atoms[..., None]) ** 2).sum(axis=0).argmin(axis=0)
    return ClusteredState(
        state.x,
        state.fixed,
        replace(latents, effects=atoms[:, labels]),
        labels,
        atoms,
        start.skewing[:, :count],
        spec.process.concentration or 2.0,
        np.argsort(np.argsort(-np.bincount(labels))),
    )


def _first_state(chart: PartsChart, panel: Panel, point: Point) -> State:
    spec, x = chart.spec, chart.inside(point)
    setting = chart.decode(x)
    if not np.isfinite(setting.log_prior):
        raise ValueError(
            "The prior density is zero at the maximum-likelihood estimates and around "
            "them. Does a prior rule out the values that the data favour?"
        )
    rows = ErrorRows(spec, panel, ErrorsLaw.of(spec, point))
    law, fixed = EffectsLaw.of(spec, point), fixed_effects(spec, point)
    latents = Latents.typical(rows, law)
    marginal = Marginal(
        rows.grams(latents.error_skewing, latents.weight), law, latents.weight
    )
    latents.effects = marginal.effects(
        marginal.coefficients(fixed), latents.skewing, 0.0
    )
    return State(x, fixed, latents)


def prepare(
    problem: Problem, priors: Priors, rng: np.random.Generator, tick: Callable[[], None]
) -> GibbsKernel:
    """Find a start, and fit each move's reference to a pilot run."""
    spec, panel = problem.spec, problem.panel
    with np.errstate(all="ignore"):
        point = rough_point(spec, panel)
        assert point.errors is not None
        prior = complete_prior(
            priors, problem.layout, np.append(point.tail, point.errors[1:])
        )
        chart = PartsChart(spec, prior)
        state = _clustered(chart, panel, _first_state(chart, panel, point), rng)
        moves = first_moves(chart, state.x, panel.n_subjects)
        kernel = GibbsKernel(chart, panel, moves, state, state.x, spanned(spec, panel))
        chain = kernel.chain(rng, state, adapting=True)
        chain.weights_block()
        chain.effects_block()
        afresh = {
            name: move for name, move in moves.items() if name.endswith("direction")
        }
        for stage, length in enumerate(_STAGES):
            draws = np.empty((length, chart.size))
            for row in draws:
                chain.sweep()
                row[:] = state.x
                if not stage:  # Until there is a reference, follow the chain.
                    moves |= {k: m.about(row) for k, m in moves.items()}
                moves |= afresh
                tick()
            draws = draws if stage else draws[length // 2 :]
            moves |= {name: move.fitted(draws) for name, move in moves.items()} | afresh
    return replace(kernel, spread=draws.std(axis=0))
