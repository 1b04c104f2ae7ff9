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
        """Return the untuned Metropolis-type updates that this chain uses, by name,
        each for one group of parameters.

        Their proposals are centred on the unconstrained parameters ``x``, with a spread
        that shrinks with the number of ``subjects``.
        """
        return parametric_moves(coords, x, subjects)

    @staticmethod
    def started(
        coords: PartCoordinates, panel: Panel, state: State, rng: np.random.Generator
    ) -> State:
        """Return the state from which a chain starts, adding to ``state`` whatever else
        this class of chain needs; the base class needs nothing more.
        """
        return state

    def sweep(self) -> None:
        """Run one Gibbs iteration, updating all parameters and latent variables in
        place.
        """
        self.errors_block()
        self.tail_block()
        self.weights_block()
        self.effects_block()

    def draw(self) -> tuple[Array, dict[str, Any]]:
        """Return the chain's current state as a posterior draw to be stored.

        The first value holds all the parameters in one vector. The second holds the
        subjects' random effects and latent mixing weights, by name.
        """
        state = self.state
        order = self.panel.label_order
        names = "effects", "weight", "error_weight"
        kept = {name: getattr(state.latents, name)[..., order] for name in names}
        return np.concatenate([state.x, state.fixed, state.outer]), kept

    def _rows_of(self, setting: Setting) -> ErrorRows:
        """Return the data, decorrelated under the error parameters in ``setting``.

        The chain's current copy is reused if those parameters have not changed.
        """
        if setting.errors is self.setting.errors:
            return self.rows
        return ErrorRows(self.spec, self.panel, setting.errors.law)

    def _move(self, name: str, density: Density, following: bool = True) -> None:
        """Update one group of parameters in place by the multiple-proposal Metropolis
        step called ``name``, or do nothing if this chain has no such step.

        ``density`` gives the candidates' log-likelihoods. With ``following``, β shifts
        to make up for any change in the mean of the skewed effects or errors.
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
        """Update the error distribution's parameters in place, given the random effects
        and any latent mixing weight that the errors share with them.
        """
        if not shares_weight(self.spec):
            return self._move_errors(None)
        latents = self.state.latents
        self._move_errors(latents.weight)
        errors = self.rows.errors(self.state.fixed, latents.effects)
        latents.error_latents = self.rows.draw_latents(self.rng, errors, latents.weight)

    def _move_errors(self, weight: Array | None) -> None:
        """Update the errors' scale, skewness, tail and correlation parameters by
        Metropolis-type steps, given the random effects.

        ``weight`` is each subject's latent mixing weight, or None to integrate it out.
        """

        def density(setting: Setting, fixed: Array) -> Array:
            """Return the log-likelihood, given the random effects, of each candidate
            set of error parameters in ``setting``, with the fixed effects ``fixed``.
            """
            rows = self._rows_of(setting)
            return rows.log_density(fixed, self.state.latents.effects, weight).sum(-1)

        self._move("errors", density)
        if self.rng.random() < 0.2:
            self._move("errors' direction", density)

    def tail_block(self) -> None:
        """Update the random effects' tail parameters (such as degrees of freedom) and
        standard deviations, given the effects, with the mixing weights integrated out.
        """

        def density(setting: Setting, fixed: Array) -> Array:
            """Return the log density of the current random effects (and errors, if they
            share the tail) under each candidate set of parameters in ``setting``.

            The latent mixing weights are integrated out, and ``fixed`` is β.
            """
            law = setting.effects.law
            rows = self._rows_of(setting)
            logdet, n, m, a = weight_forms(rows, law, fixed, self.state.latents)
            kernel = self.spec.tail.log_kernel(n, m, a, unpack(law.tail[..., None, :]))
            return (kernel - logdet / 2).sum(axis=-1)

        self._move("tail", density, following=False)
        self._move("tail alone", density, following=False)  # If the spreads are pinned.

    def weights_block(self) -> None:
        """Update in place each subject's latent mixing weights, which make the tails
        heavy, and the errors' half-normal skewing variables.
        """
        law = self.setting.effects.law
        state = self.state
        draw_weights(self.rng, self.rows, law, state.fixed, state.latents)
        if self.rng.random() < 0.5:
            jump_weights(self.rng, self.rows, law, state.fixed, state.latents)

    def effects_block(self) -> None:
        """Update in place the random effects' dispersion and skewness, the fixed
        effects β, and each subject's random effects.
        """
        latents = self.state.latents
        if "errors' shape" in self.moves:
            self._shape_errors()
        latents.effects, latents.skewing = self.renew(
            None, latents.weight, latents.skewing
        )
        law = self.setting.effects.law
        walk_effects(self.rng, self.rows, law, self.state.fixed, latents)

    def _shape_errors(self) -> None:
        """Update the errors' scale and skewness, where a subject's errors share one
        half-normal skewing variable.

        That variable is much like a random intercept. So it is integrated out together
        with the random effects, and then drawn again.
        """
        latents = self.state.latents
        weights = latents.weight, latents.error_weight
        t = np.zeros_like(latents.weight)[None]

        def density(setting: Setting, fixed: Array) -> Array:
            """Return the log-likelihood of each candidate set of parameters in
            ``setting``, with the fixed effects ``fixed``.

            The errors' half-normal skewing variable and the random effects' normal
            component are integrated out.
            """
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
        """Return the cross-products of ``[Z X y]``, after transforming the data so that
        the errors are standard normal given their current latent variables.

        ``rows`` is the decorrelated data to use; by default it is the chain's own.
        """
        latents = self.state.latents
        return (rows or self.rows).grams(latents.error_latents, latents.error_weight)

    def renew(
        self, membership: Array | None, weight: Array, t: Array
    ) -> tuple[Array, Array]:
        """Update the random effects' dispersion and skewness, the errors' correlation
        and β, with the random effects integrated out, and then draw new random effects.

        Return the effects and their new half-normal skewing variables; ``t`` holds the
        old ones. ``membership`` marks clusters of subjects that share their effects,
        (subjects, clusters), or is None. ``weight`` is each cluster's or subject's
        latent mixing weight.
        """
        j = int(self.rng.integers(max(len(t), 1)))
        rows = self.rows
        grams = self.grams().pooled(membership)

        def density(setting: Setting, fixed: Array) -> Array:
            """Return the log-likelihood of each candidate set of parameters in
            ``setting``, with the fixed effects ``fixed``.

            The random effects' normal component and one of their half-normal skewing
            variables are integrated out.
            """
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
        """Draw in turn, by Gibbs steps, the random effects' half-normal skewing
        variables, the variances of other grouping factors (such as sites), β and the
        random effects.

        ``marginal`` is the likelihood with the effects' normal component integrated
        out. The skewing variables ``t`` are redrawn from number ``j`` on. β and the
        variances go into the chain's state, and the effects and skewing variables are
        returned.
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
