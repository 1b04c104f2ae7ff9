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

#: A function that gives the log-likelihood of a batch of settings, with β for each.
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
    """One Gibbs chain: a state, with the blocks that change it in place."""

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
        self.coords = coords
        self.spec = coords.spec
        self.panel = panel
        self.moves = moves
        self.state = state
        self.rng = rng
        self.adapting = adapting
        self.setting = coords.decode(state.x)
        self.outer = outer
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
        """Update the state by running every block once."""
        self.errors_block()
        self.tail_block()
        self.weights_block()
        self.effects_block()

    def draw(self) -> tuple[Array, dict[str, Any]]:
        """Return the parameters in one row, and the fields of ``EffectDraws``."""
        state = self.state
        order = self.panel.label_order
        names = "effects", "weight", "error_weight"
        kept = {name: getattr(state.latents, name)[..., order] for name in names}
        return np.concatenate([state.x, state.fixed, state.outer]), kept

    def _rows_of(self, setting: Setting) -> ErrorRows:
        """Return the rows whitened under a setting, reusing them if unchanged."""
        if setting.errors is self.setting.errors:
            return self.rows
        return ErrorRows(self.spec, self.panel, setting.errors.law)

    def _move(self, name: str, density: Density, following: bool = True) -> None:
        """Update some coordinates by the named move, if this chain has such a move.

        ``density`` gives the candidates' log-likelihoods. With ``following``, β makes
        up for any change in the mean of the effects or the errors.
        """
        if name not in self.moves:
            return
        state = self.state
        move = self.moves[name]
        points, handicap = move.propose(self.rng, state.x)
        setting = self.coords.decode(points, move.places, self.setting)
        fixed = state.fixed
        heights = handicap + setting.log_prior
        if following and not self.spec.center:
            fixed = fixed + self.setting.offset - setting.offset
            heights += self.fixed_prior.log_density(fixed)
        heights += density(setting, fixed)
        chosen = int(np.where(np.isfinite(heights), heights, -np.inf).argmax())
        if chosen:
            state.x = points[chosen]
            state.fixed = fixed[chosen] if fixed.ndim > 1 else fixed
            self.rows = self._rows_of(setting[chosen])
            self.setting = setting[chosen]
        if self.adapting:
            self.moves[name] = move.adapted(bool(chosen))

    def errors_block(self) -> None:
        """Update the errors' parameters, given the effects and any shared weight."""
        if not shares_weight(self.spec):
            return self._move_errors(None)
        latents = self.state.latents
        self._move_errors(latents.weight)
        errors = self.rows.errors(self.state.fixed, latents.effects)
        latents.error_latents = self.rows.draw_latents(self.rng, errors, latents.weight)

    def _move_errors(self, weight: Array | None) -> None:
        """Move the errors' parameters, integrating out a ``weight`` that is None."""

        def density(setting: Setting, fixed: Array) -> Array:
            rows = self._rows_of(setting)
            return rows.log_density(fixed, self.state.latents.effects, weight).sum(-1)

        self._move("errors", density)
        if self.rng.random() < 0.2:
            self._move("errors' direction", density)

    def tail_block(self) -> None:
        """Update the effects' tail and spreads given the effects, but not their
        weights.
        """

        def density(setting: Setting, fixed: Array) -> Array:
            law = setting.effects.law
            rows = self._rows_of(setting)
            logdet, n, m, a = weight_forms(rows, law, fixed, self.state.latents)
            kernel = self.spec.tail.log_kernel(n, m, a, unpack(law.tail[..., None, :]))
            return (kernel - logdet / 2).sum(axis=-1)

        self._move("tail", density, following=False)
        self._move("tail alone", density, following=False)  # If the spreads are pinned.

    def weights_block(self) -> None:
        """Update the subjects' weights, and the errors' skewing variables."""
        law = self.setting.effects.law
        state = self.state
        draw_weights(self.rng, self.rows, law, state.fixed, state.latents)
        if self.rng.random() < 0.5:
            jump_weights(self.rng, self.rows, law, state.fixed, state.latents)

    def effects_block(self) -> None:
        """Update the effects' parameters, the fixed effects β, and the effects."""
        latents = self.state.latents
        if "errors' shape" in self.moves:
            self._shape_errors()
        latents.effects, latents.skewing = self.renew(
            None, latents.weight, latents.skewing
        )
        law = self.setting.effects.law
        walk_effects(self.rng, self.rows, law, self.state.fixed, latents)

    def _shape_errors(self) -> None:
        """Move the scale and skewness of errors with one skewing variable per subject.

        That variable is much like a random intercept. So it is integrated out together
        with the effects, and then drawn again.
        """
        latents = self.state.latents
        weights = latents.weight, latents.error_weight
        t = np.zeros_like(latents.weight)[None]

        def density(setting: Setting, fixed: Array) -> Array:
            rows = self._rows_of(setting)
            loglike, skewing = rows.skewing_given(
                fixed, setting.effects.law, latents.skewing, weights
            )
            loglike = loglike + skewing.integral(t, 0, weights[1])
            return loglike.sum(axis=-1) - rows.normal_logdet() / 2

        self._move("errors' shape", density)
        self._move("errors' direction", density)
        _, skewing = self.rows.skewing_given(
            self.state.fixed, self.setting.effects.law, latents.skewing, weights
        )
        drawn = skewing.draw(self.rng, t, 0, weights[1])
        ends = np.cumsum([len(chunk.subjects) for chunk in self.panel.chunks])
        latents.error_latents = np.split(drawn, ends[:-1], axis=-1)

    def grams(self, rows: ErrorRows | None = None) -> Grams:
        """Return the rows' cross-products, given the errors' latent variables."""
        latents = self.state.latents
        return (rows or self.rows).grams(latents.error_latents, latents.error_weight)

    def renew(
        self, membership: Array | None, weight: Array, t: Array
    ) -> tuple[Array, Array]:
        """Update the effects' parameters, the correlation and β, then draw new effects.

        Return the effects and their skewing variables, which were ``t``. ``membership``
        marks groups of subjects that share their effects, (N, groups), or is None.
        ``weight`` is the weight of each group's or subject's effects.
        """
        j = int(self.rng.integers(max(len(t), 1)))
        rows = self.rows
        grams = self.grams().pooled(membership)

        def density(setting: Setting, fixed: Array) -> Array:
            offered = self._rows_of(setting)
            products = (
                grams if offered is rows else self.grams(offered).pooled(membership)
            )
            marginal = Marginal(products.at(fixed), setting.effects.law, weight)
            return marginal.total_log_density(t, j) - offered.normal_logdet() / 2

        # Given its skewing variable a skewness is pinned, so each has its turn.
        for _ in range(len(t) if len(t) > 1 else 0):
            self._move(f"{j} direction", density)
            marginal = Marginal(grams, self.setting.effects.law, weight)
            skewing = marginal.skewing(marginal.coefficients(self.state.fixed))
            t = skewing.draw(self.rng, t, j, weight)
            j = (j + 1) % len(t)
        self._move("normal part", density)
        self._move("effects", density)
        for k in range(self.spec.q):
            self._move(f"effect {k}", density)
        if self.rng.random() < 0.5:
            self._move("direction", density)
        self._move("correlation", density)
        grams = grams if self.rows is rows else self.grams().pooled(membership)
        marginal = Marginal(grams, self.setting.effects.law, weight)
        state = self.state
        if len(t) and self.spec.p:
            state.fixed = propose_fixed(
                self.rng, marginal, self.fixed_prior, t, j, state.fixed
            )
        return self.draw_linear(marginal, t, j)

    def draw_linear(self, marginal: Marginal, t: Array, j: int) -> tuple[Array, Array]:
        """Draw the effects' skewing variables, outer factors, β and the effects.

        The skewing variables ``t`` are drawn from number ``j`` on. β and the factors go
        into the state, and the effects and skewing variables are returned.
        """
        rng = self.rng
        state = self.state
        if len(t):
            skewing = marginal.skewing(marginal.coefficients(state.fixed))
            t = skewing.draw(rng, t, j, marginal.weight)
        state.outer = self.outer.renew(rng, marginal, t, state.outer)
        self.fixed_prior = self.outer.prior(state.outer)
        state.fixed = draw_fixed(rng, marginal, self.fixed_prior, t)
        noise = rng.standard_normal((self.spec.q, t.shape[-1]))
        return marginal.effects(marginal.coefficients(state.fixed), t, noise), t
