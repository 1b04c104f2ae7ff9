"""One chain for parametric families, and its blocks.

No parameter is updated given the latent variable that would pin it. The errors' shape
and each tail move given the effects, with their weights and skewing variables
integrated out. ``D``, ``Δ``, β and the correlation move given the weights, with the
effects and one of their skewing variables integrated out.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from smskew.bayes.gibbs.fixed import draw_fixed, propose_fixed
from smskew.bayes.gibbs.moves import Move, parametric_moves
from smskew.bayes.gibbs.outer import NoOuterEffects
from smskew.bayes.part_coordinates import PartCoordinates, Setting
from smskew.data.panel import Panel
from smskew.families import unpack
from smskew.likelihood.latent.blocks import (
    Latents,
    draw_weights,
    jump_weights,
    shares_weight,
    walk_effects,
    weight_forms,
)
from smskew.likelihood.latent.effects import Grams, Marginal
from smskew.likelihood.latent.errors import ErrorRows
from smskew.numerics.arrays import Array

#: The log-likelihood of a batch of settings, with β for each.
Density = Callable[[Setting, Array], Array]


@dataclass
class State:
    """All that a chain carries from one sweep to the next."""

    x: Array
    fixed: Array
    latents: Latents
    #: The outer factors' coordinates, whose effects follow β in ``fixed``.
    outer: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)
    #: The true responses of any censored rows, as ``Panel.imputed``.
    imputed: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)


class Chain:
    """A state, with the blocks that change it in place."""

    def __init__(
        self,
        coords: PartCoordinates,
        panel: Panel,
        moves: dict[str, Move],
        state: State,
        rng: np.random.Generator,
        adapting: bool,
        outer: NoOuterEffects,
    ) -> None:
        self.coords, self.spec, self.panel = coords, coords.spec, panel
        self.moves, self.state, self.rng, self.adapting = moves, state, rng, adapting
        self.setting, self.outer = coords.decode(state.x), outer
        self.fixed_prior = outer.prior(state.outer)
        self.rows = ErrorRows(self.spec, self.panel, self.setting.errors.law)

    @staticmethod
    def schedule(coords: PartCoordinates, x: Array, subjects: int) -> dict[str, Move]:
        """Return this kind of chain's moves, with a rough reference about ``x``."""
        return parametric_moves(coords, x, subjects)

    @staticmethod
    def started(
        coords: PartCoordinates, panel: Panel, state: State, rng: np.random.Generator
    ) -> State:
        """Return a state of the kind that this chain carries, from a plain one."""
        return state

    def sweep(self) -> None:
        """Every block once."""
        self.errors_block()
        self.tail_block()
        self.weights_block()
        self.effects_block()

    def draw(self) -> tuple[Array, dict[str, Any]]:
        """Return the parameters in one row, and the fields of ``EffectDraws``."""
        state, order = self.state, self.panel.label_order
        names = "effects", "weight", "error_weight"
        kept = {name: getattr(state.latents, name)[..., order] for name in names}
        return np.concatenate([state.x, state.fixed, state.outer]), kept

    def _rows_of(self, setting: Setting) -> ErrorRows:
        if setting.errors is self.setting.errors:
            return self.rows
        return ErrorRows(self.spec, self.panel, setting.errors.law)

    def _move(self, name: str, density: Density, following: bool = True) -> None:
        """With ``following``, β makes up for any change in a part's mean."""
        if name not in self.moves:
            return
        state, move = self.state, self.moves[name]
        points, handicap = move.propose(self.rng, state.x)
        setting = self.coords.decode(points, move.places, self.setting)
        fixed, heights = state.fixed, handicap + setting.log_prior
        if following and not self.spec.center:
            fixed = fixed + self.setting.offset - setting.offset
            heights += self.fixed_prior.log_density(fixed)
        heights += density(setting, fixed)
        chosen = int(np.where(np.isfinite(heights), heights, -np.inf).argmax())
        if chosen:
            state.x = points[chosen]
            state.fixed = fixed[chosen] if fixed.ndim > 1 else fixed
            self.rows, self.setting = self._rows_of(setting[chosen]), setting[chosen]
        if self.adapting:
            self.moves[name] = move.adapted(bool(chosen))

    def errors_block(self) -> None:
        """The errors' parameters, given the effects and any shared weight."""
        if not shares_weight(self.spec):
            return self._move_errors(None)
        latents = self.state.latents
        self._move_errors(latents.weight)
        errors = self.rows.errors(self.state.fixed, latents.effects)
        latents.error_latents = self.rows.draw_latents(self.rng, errors, latents.weight)

    def _move_errors(self, weight: Array | None) -> None:
        def density(setting: Setting, fixed: Array) -> Array:
            rows = self._rows_of(setting)
            return rows.log_density(fixed, self.state.latents.effects, weight).sum(-1)

        self._move("errors", density)
        if self.rng.random() < 0.2:
            self._move("errors' direction", density)

    def tail_block(self) -> None:
        """The effects' tail and spreads, given the effects."""

        def density(setting: Setting, fixed: Array) -> Array:
            law, rows = setting.effects.law, self._rows_of(setting)
            logdet, n, m, a = weight_forms(rows, law, fixed, self.state.latents)
            kernel = self.spec.tail.log_kernel(n, m, a, unpack(law.tail[..., None, :]))
            return (kernel - logdet / 2).sum(axis=-1)

        self._move("tail", density, following=False)
        self._move("tail alone", density, following=False)  # If the spreads are pinned.

    def weights_block(self) -> None:
        """The weights, and the errors' skewing variables."""
        law, state = self.setting.effects.law, self.state
        given = self.rows, law, state.fixed, state.latents
        draw_weights(self.rng, *given)
        if self.rng.random() < 0.5:
            jump_weights(self.rng, *given)

    def effects_block(self) -> None:
        """The effects' parameters, β, and the effects."""
        latents = self.state.latents
        if "errors' shape" in self.moves:
            self._shape_errors()
        latents.effects, latents.skewing = self.renew(
            None, latents.weight, latents.skewing
        )
        law = self.setting.effects.law
        walk_effects(self.rng, self.rows, law, self.state.fixed, latents)

    def _shape_errors(self) -> None:
        """One skewing variable for a subject's errors is much like a random intercept.

        So it is integrated out together with the effects, and then drawn again.
        """
        latents = self.state.latents
        weights = latents.weight, latents.error_weight
        t = np.zeros_like(latents.weight)[None]

        def density(setting: Setting, fixed: Array) -> Array:
            rows = self._rows_of(setting)
            own, skewing = rows.skewing_given(
                fixed, setting.effects.law, latents.skewing, weights
            )
            own = own + skewing.integral(t, 0, weights[1])
            return own.sum(axis=-1) - rows.normal_logdet() / 2

        self._move("errors' shape", density)
        self._move("errors' direction", density)
        given = self.state.fixed, self.setting.effects.law, latents.skewing, weights
        drawn = self.rows.skewing_given(*given)[1].draw(self.rng, t, 0, weights[1])
        ends = np.cumsum([len(chunk.subjects) for chunk in self.panel.chunks])
        latents.error_latents = np.split(drawn, ends[:-1], axis=-1)

    def grams(self, rows: ErrorRows | None = None) -> Grams:
        latents = self.state.latents
        return (rows or self.rows).grams(latents.error_latents, latents.error_weight)

    def renew(
        self, membership: Array | None, weight: Array, t: Array
    ) -> tuple[Array, Array]:
        """That block, for groups that share effects; gives those and ``t``."""
        j, rows = int(self.rng.integers(max(len(t), 1))), self.rows
        grams = self.grams().pooled(membership)

        def density(setting: Setting, fixed: Array) -> Array:
            own = self._rows_of(setting)
            these = grams if own is rows else self.grams(own).pooled(membership)
            marginal = Marginal(these.at(fixed), setting.effects.law, weight)
            return marginal.total_log_density(t, j) - own.normal_logdet() / 2

        # Given its skewing variable a skewness is pinned, so each has its turn.
        for _ in range(len(t) if len(t) > 1 else 0):
            self._move(f"{j} direction", density)
            marginal = Marginal(grams, self.setting.effects.law, weight)
            skewing = marginal.skewing(marginal.coefficients(self.state.fixed))
            t, j = skewing.draw(self.rng, t, j, weight), (j + 1) % len(t)
        self._move("normal part", density)
        self._move("effects", density)
        for k in range(self.spec.q):
            self._move(f"effect {k}", density)
        if self.rng.random() < 0.5:
            self._move("direction", density)
        self._move("correlation", density)
        grams = grams if self.rows is rows else self.grams().pooled(membership)
        marginal, state = Marginal(grams, self.setting.effects.law, weight), self.state
        if len(t) and self.spec.p:
            state.fixed = propose_fixed(
                self.rng, marginal, self.fixed_prior, t, j, state.fixed
            )
        return self.draw_linear(marginal, t, j)

    def draw_linear(self, marginal: Marginal, t: Array, j: int) -> tuple[Array, Array]:
        """``t`` from ``tⱼ`` on, then β, then the effects."""
        rng, state = self.rng, self.state
        if len(t):
            skewing = marginal.skewing(marginal.coefficients(state.fixed))
            t = skewing.draw(rng, t, j, marginal.weight)
        state.outer = self.outer.renew(rng, marginal, t, state.outer)
        self.fixed_prior = self.outer.prior(state.outer)
        state.fixed = draw_fixed(rng, marginal, self.fixed_prior, t)
        noise = rng.standard_normal((self.spec.q, t.shape[-1]))
        return marginal.effects(marginal.coefficients(state.fixed), t, noise), t
