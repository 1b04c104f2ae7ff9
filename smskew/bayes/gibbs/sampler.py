"""Tuning the moves, starting chains, and keeping their draws."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smskew.bayes.gibbs.censored import CensoredChain
from smskew.bayes.gibbs.chain import Chain, State
from smskew.bayes.gibbs.dirichlet import DirichletChain
from smskew.bayes.gibbs.moves import Move
from smskew.bayes.gibbs.outer import NoOuterEffects
from smskew.bayes.gibbs.sahu_chains import SahuErrorsChain, SahuErrorsDirichletChain
from smskew.bayes.part_coordinates import PartCoordinates
from smskew.bayes.prior import Prior, complete_prior
from smskew.bayes.priors import Priors
from smskew.data.panel import Panel
from smskew.likelihood.latent.blocks import Latents
from smskew.likelihood.latent.effects import EffectsLaw
from smskew.likelihood.latent.errors import ErrorRows, ErrorsLaw
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.parameters import Point, Specification
from smskew.prediction.effect_draws import EffectDraws

#: The number of sweeps in each stage of tuning.
_STAGES = (40, 40, 80, 200)
#: The number of sweeps that a chain makes before its warm-up.
_SETTLING = 50

#: One draw: its row of numbers, and each subject's latent variables if they are kept.
Draw = tuple[Array, dict[str, Any] | None]


@dataclass(frozen=True)
class GibbsSampler:
    """A Gibbs sampler whose moves have been tuned by a pilot run."""

    coords: PartCoordinates
    panel: Panel
    moves: dict[str, Move]
    #: The state in which tuning ended.
    last: State
    #: The standard deviation of each coordinate in the last stage of tuning.
    spread: Array
    outer: NoOuterEffects
    kind: type[Chain]

    @property
    def prior(self) -> Prior:
        """The prior of all the model's parameters, with the defaults filled in."""
        return self.coords.prior

    @property
    def cost(self) -> int:
        """Roughly the number of rows of data that one draw evaluates."""
        return 40 * self.panel.n_rows

    def chain(
        self, rng: np.random.Generator, state: State, adapting: bool = False
    ) -> Chain:
        """Return a Gibbs chain that updates ``state`` in place, and that tunes its
        proposals' step sizes as it runs if ``adapting``.
        """
        return self.kind(
            self.coords, self.panel, self.moves, state, rng, adapting, self.outer
        )

    def start(self, rng: np.random.Generator) -> State:
        """Return the first state of one chain, after a few Gibbs iterations from an
        overdispersed random start.

        The start has twice the spread of the pilot run, and any Dirichlet process
        clusters are drawn anew.
        """
        state = copy.deepcopy(self.last)
        noise = np.empty((8, len(state.x)))
        parts = self.coords
        noise[:, np.r_[parts.of_errors, parts.of_effects]] = rng.standard_normal(
            noise.shape
        )
        points = state.x + 2 * self.spread * noise
        with np.errstate(all="ignore"):
            allowed = np.isfinite(self.coords.decode(points).log_prior)
            state.x = points[allowed.argmax()] if allowed.any() else state.x
            chain = self.chain(
                rng, self.kind.started(self.coords, self.panel, state, rng)
            )
            for _ in range(_SETTLING):
                chain.sweep()
        return chain.state

    def run(
        self, rng: np.random.Generator, state: State, keep: Array
    ) -> tuple[np.random.Generator, State, list[Draw]]:
        """Advance one chain from ``state``, by one Gibbs iteration for each entry of
        ``keep``.

        An entry of 0 discards the draw, 1 keeps it, and 2 keeps its random effects too.
        Return the random generator, the state and the kept draws.
        """
        chain = self.chain(rng, state)
        draws = []
        with np.errstate(all="ignore"):
            for level in keep:
                chain.sweep()
                if level:
                    numbers, kept = chain.draw()
                    draws.append((numbers, kept if level > 1 else None))
        return rng, state, draws

    def collect(self, chains: list[list[Draw]]) -> dict[str, Any]:
        """Convert every chain's raw draws into model parameter values, random effects
        and any Dirichlet process summaries, as keyword arguments for the ``Sample``
        result.
        """
        coords = self.coords
        spec = self.coords.spec
        numbers = np.array([[row for row, _ in chain] for chain in chains])
        ends = np.cumsum([coords.size, spec.p, len(self.last.outer)])
        x, fixed, outer, process = np.split(numbers, ends, axis=-1)
        points, levels = self.outer.narrowed(coords.point(x, fixed), outer)
        has_effects = np.array(
            [[kept is not None for _, kept in chain] for chain in chains]
        )
        latents = [kept for chain in chains for _, kept in chain if kept is not None]
        fields: dict[str, Any] = {
            name: (tuple if name == "measures" else np.array)(
                [k[name] for k in latents]
            )
            for name in latents[0]
        }
        levels = None if levels is None else levels[has_effects]
        draws = EffectDraws(points[has_effects], levels=levels, **fields)
        return {"points": points, "effects": draws, "process": process, "record": {}}


def _first_state(coords: PartCoordinates, panel: Panel, point: Point) -> State:
    """Return the state from which the Gibbs sampler's pilot run starts: parameters near
    the values ``point``, and rough random effects.

    Raise ValueError if the prior density is zero there.
    """
    spec = coords.spec
    x = coords.inside(point)
    setting = coords.decode(x)
    if not np.isfinite(setting.log_prior):
        raise ValueError(
            "The prior density is zero at the maximum-likelihood estimates and around "
            "them. Does a prior rule out the values that the data favour?"
        )
    rows = ErrorRows(spec, panel, ErrorsLaw.of(spec, point))
    latents = Latents.given_rows(rows, EffectsLaw.of(spec, point), point.fixed, 0.0)
    return State(x, point.fixed, latents, imputed=panel.imputed)


def chain_kind(spec: Specification, is_censored: bool) -> type[Chain]:
    """Return the class of Gibbs chain for a model, according to whether it has censored
    responses, a Dirichlet process, or errors that are skewed row by row.
    """
    if is_censored:
        return CensoredChain
    parametric, clustered = (
        (SahuErrorsChain, SahuErrorsDirichletChain)
        if spec.error_skew.by_row
        else (Chain, DirichletChain)
    )
    return parametric if spec.process is None else clustered


def prepare(
    problem: Problem, priors: Priors, rng: np.random.Generator, tick: Callable[[], None]
) -> GibbsSampler:
    """Return a Gibbs sampler whose Metropolis proposals have been tuned on a pilot run.

    ``tick`` is called after each iteration, to report progress.
    """
    kind = chain_kind(problem.spec, problem.is_censored)
    with np.errstate(all="ignore"):
        outer = NoOuterEffects.of(problem)
        point, x = outer.start(problem)
        prior = complete_prior(priors, problem.layout, point.tails)
        outer = replace(outer, fixed_prior=prior.fixed)
        spec, panel = outer.widened(problem.panel)
        coords = PartCoordinates(spec, prior)
        state = replace(_first_state(coords, panel, point), outer=x)
        state = kind.started(coords, panel, state, rng)
        moves = kind.schedule(coords, state.x, panel.n_subjects)
        sampler = GibbsSampler(coords, panel, moves, state, state.x, outer, kind)
        chain = sampler.chain(rng, state, adapting=True)
        chain.weights_block()
        chain.effects_block()
        for stage, length in enumerate(_STAGES):
            draws = np.empty((length, coords.size))
            for row in draws:
                chain.sweep()
                row[:] = state.x
                if not stage:  # Until there is a reference, follow the chain.
                    moves |= {k: m.about(row) for k, m in moves.items()}
                tick()
            draws = draws if stage else draws[length // 2 :]
            moves |= {name: move.fitted(draws) for name, move in moves.items()}
    return replace(sampler, spread=draws.std(axis=0))
