"""Tuning the moves, starting chains, and keeping their draws."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smskew.bayes.gibbs.chain import Chain, State
from smskew.bayes.gibbs.coordinates import GibbsCoordinates
from smskew.bayes.gibbs.dirichlet import ClusteredState, DirichletChain
from smskew.bayes.gibbs.moves import Move, schedule
from smskew.bayes.gibbs.outer import OuterEffects
from smskew.bayes.gibbs.start import rough_point, spanned
from smskew.bayes.prior import Prior, complete_prior
from smskew.bayes.priors import Priors
from smskew.data.panel import Panel
from smskew.likelihood.latent.blocks import Latents
from smskew.likelihood.latent.effects import EffectsLaw, Marginal
from smskew.likelihood.latent.errors import ErrorRows, ErrorsLaw, fixed_effects
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.parameters import Point
from smskew.prediction.effect_draws import EffectDraws, Measure

#: The sweeps in each stage of tuning, and those that a chain makes before its warm-up.
_STAGES, _SETTLING = (40, 40, 80, 200), 50
#: The clusters that a chain starts with.
_CLUSTERS = 20

#: One draw: its row of numbers, and each subject's latent variables if they are kept.
Draw = tuple[Array, dict[str, Any] | None]


@dataclass(frozen=True)
class GibbsSampler:
    """A tuned sampler."""

    coords: GibbsCoordinates
    panel: Panel
    moves: dict[str, Move]
    #: Where tuning ended, and the spread of its draws of ``x``.
    last: State
    spread: Array
    #: Takes a mean of the scaled effects to the part that β can hold, (q, q).
    absorbed: Array
    outer: OuterEffects | None

    @property
    def prior(self) -> Prior:
        return self.coords.prior

    @property
    def cost(self) -> int:
        """Roughly, the rows that a draw evaluates."""
        return 40 * self.panel.n_rows

    def chain(
        self, rng: np.random.Generator, state: State, adapting: bool = False
    ) -> Chain:
        kind = Chain if self.coords.spec.process is None else DirichletChain
        return kind(
            self.coords, self.panel, self.moves, state, rng, adapting, self.outer
        )

    def start(self, rng: np.random.Generator) -> State:
        """A state beyond the spread of the tuning run, with clusters of its own."""
        state = copy.deepcopy(self.last)
        noise, parts = np.empty((8, len(state.x))), self.coords
        noise[:, np.r_[parts.of_errors, parts.of_effects]] = rng.standard_normal(
            noise.shape
        )
        points = state.x + 2 * self.spread * noise
        with np.errstate(all="ignore"):
            allowed = np.isfinite(self.coords.decode(points).log_prior)
            state.x = points[allowed.argmax()] if allowed.any() else state.x
            chain = self.chain(rng, _clustered(self.coords, self.panel, state, rng))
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
        state, spec = chain.state, self.coords.spec
        latents, numbers = state.latents, [state.x, state.fixed, state.outer]
        kept: dict[str, Any] = {"effects": latents.effects, "imputed": state.imputed}
        if isinstance(chain, DirichletChain):
            weights, atoms, beyond = chain.measure()
            mean = atoms @ weights
            centred, shift = atoms - mean[:, None], self.absorbed @ mean
            numbers[1] = state.fixed + spec.scaling.overlap @ shift
            facts = [chain.state.concentration, chain.state.atoms.shape[1], beyond]
            covariance = centred * weights @ centred.T
            numbers += [np.array(facts), mean - shift, covariance.ravel()]
            some, kind = weights > 1e-9, np.int16 if facts[1] < 2**15 else np.intp
            weights, atoms = weights[some] / weights[some].sum(), atoms[:, some]
            kept = {
                "effects": latents.effects - shift[:, None],
                "measure": Measure(weights, atoms - shift[:, None]),
                "labels": chain.state.labels.astype(kind),
            }
        kept |= {"weight": latents.weight, "error_weight": latents.error_weight}
        return np.concatenate(numbers), kept if whole else None

    def collect(self, chains: list[list[Draw]]) -> dict[str, Any]:
        """The fields of a ``Sample``."""
        coords, spec = self.coords, self.coords.spec
        numbers = np.array([[row for row, _ in chain] for chain in chains])
        ends = np.cumsum([coords.size, spec.p, len(self.last.outer)])
        x, fixed, outer, rest = np.split(numbers, ends, axis=-1)
        points, levels = coords.point(x, fixed), None
        if self.outer is not None:
            points, levels = self.outer.narrowed(points, outer)
        whole = np.array([[kept is not None for _, kept in chain] for chain in chains])
        each = [kept for chain in chains for _, kept in chain if kept is not None]
        order = self.panel.label_order

        def joined(name: str) -> Array:
            return np.array([kept[name][..., order] for kept in each])

        draws = EffectDraws(
            points[whole], joined("effects"), joined("weight"), joined("error_weight")
        )
        draws = draws if levels is None else replace(draws, levels=levels[whole])
        if self.last.imputed is not None:
            draws = replace(draws, imputed=np.array([kept["imputed"] for kept in each]))
        if spec.process is not None:
            measures = tuple(kept["measure"] for kept in each)
            draws = replace(draws, measures=measures, labels=joined("labels"))
        return {"points": points, "effects": draws, "process": rest, "record": {}}


def _clustered(
    coords: GibbsCoordinates, panel: Panel, state: State, rng: np.random.Generator
) -> State:
    """For a Dirichlet process: the subjects, grouped about some of their effects."""
    spec, latents = coords.spec, state.latents
    if spec.process is None:
        return state
    setting = coords.decode(state.x)
    rows, law = ErrorRows(spec, panel, setting.errors.law), setting.effects.law
    start = Latents.typical(rows, law)
    marginal = Marginal(
        rows.grams(start.error_latents, start.weight), law, start.weight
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
        outer=state.outer,
    )


def _first_state(coords: GibbsCoordinates, panel: Panel, point: Point) -> State:
    spec, x = coords.spec, coords.inside(point)
    setting = coords.decode(x)
    if not np.isfinite(setting.log_prior):
        raise ValueError(
            "The prior density is zero at the maximum-likelihood estimates and around "
            "them. Does a prior rule out the values that the data favour?"
        )
    rows = ErrorRows(spec, panel, ErrorsLaw.of(spec, point))
    law, fixed = EffectsLaw.of(spec, point), fixed_effects(spec, point)
    latents = Latents.typical(rows, law)
    marginal = Marginal(
        rows.grams(latents.error_latents, latents.weight), law, latents.weight
    )
    latents.effects = marginal.effects(
        marginal.coefficients(fixed), latents.skewing, 0.0
    )
    return State(
        x, fixed, latents, imputed=panel.imputed if len(panel.imputed) else None
    )


def prepare(
    problem: Problem, priors: Priors, rng: np.random.Generator, tick: Callable[[], None]
) -> GibbsSampler:
    """Find a start, and fit each move's reference to a pilot run."""
    spec, panel = problem.spec, problem.panel
    with np.errstate(all="ignore"):
        outer = OuterEffects.of(problem) if spec.error_cov.factors.outer else None
        point, x = (
            (rough_point(problem), np.zeros(0))
            if outer is None
            else outer.start(problem)
        )
        prior = complete_prior(priors, problem.layout, point.tails)
        if outer is not None:
            outer = replace(outer, fixed_prior=prior.fixed)
            spec, panel = spec.widened(outer.design.size), outer.widened(panel)
        coords = GibbsCoordinates(spec, prior)
        state = _clustered(
            coords, panel, replace(_first_state(coords, panel, point), outer=x), rng
        )
        moves = schedule(coords, state.x, panel.n_subjects)
        sampler = GibbsSampler(
            coords, panel, moves, state, state.x, spanned(spec, panel), outer
        )
        chain = sampler.chain(rng, state, adapting=True)
        chain.weights_block()
        chain.effects_block()
        afresh = {
            name: move for name, move in moves.items() if name.endswith("direction")
        }
        for stage, length in enumerate(_STAGES):
            draws = np.empty((length, coords.size))
            for row in draws:
                chain.sweep()
                row[:] = state.x
                if not stage:  # Until there is a reference, follow the chain.
                    moves |= {k: m.about(row) for k, m in moves.items()}
                moves |= afresh
                tick()
            draws = draws if stage else draws[length // 2 :]
            moves |= {name: move.fitted(draws) for name, move in moves.items()} | afresh
    return replace(sampler, spread=draws.std(axis=0))
