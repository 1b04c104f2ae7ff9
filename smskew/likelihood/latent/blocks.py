"""Blocks that renew the latent variables and leave their posterior as it is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smskew.data.panel import Panel
from smskew.families import Tail, Values, unpack
from smskew.likelihood.latent.effects import EffectsLaw, Grams, Marginal
from smskew.likelihood.latent.errors import ErrorRows, ErrorsLaw
from smskew.numerics.arrays import Array, apply, dot
from smskew.parameters import Point, Specification

#: The lengths of a random walk's steps, in a normal posterior's standard deviations.
_WALK = (1.2, 0.8, 0.5, 0.3)


@dataclass
class Latents:
    """The latent variables of every subject: effects, skewing variables and weights."""

    effects: Array  # (..., q, N)
    skewing: Array  # (..., s, N)
    weight: Array  # (..., N), the effects'
    error_weight: Array
    #: For each chunk, the errors' skewing variables, or else the weights of its rows.
    error_latents: list[Array]

    @classmethod
    def typical(cls, rows: ErrorRows, law: EffectsLaw) -> Latents:
        """Return starting values for every subject's latent variables: random effects
        at their location parameter, and mixing weights of one.

        Every half-normal skewing variable starts at 0.8, about its mean.
        """
        ones = np.ones((*law.shift.shape[:-1], 1, len(rows.n)))
        return cls(
            law.shift[..., None] * ones,
            np.ones((law.loadings.shape[-1], 1)) * 0.8 * ones,
            ones[..., 0, :],
            ones[..., 0, :],
            [np.full((1, len(piece.n)), 0.8) for piece in rows.pieces],
        )

    @classmethod
    def given_rows(
        cls, rows: ErrorRows, law: EffectsLaw, fixed: Array, noise: Array | float
    ) -> Latents:
        """Return starting values for every subject's latent variables, with random
        effects predicted from its data, and typical mixing weights and skewing
        variables.

        The effects are their conditional mean if ``noise`` is zero, and a draw if it is
        standard normal, (q, N). ``fixed`` is β.
        """
        start = cls.typical(rows, law)
        marginal = Marginal(
            rows.grams(start.error_latents, start.weight), law, start.weight
        )
        start.effects = marginal.effects(
            marginal.coefficients(fixed), start.skewing, noise
        )
        return start


def shares_weight(spec: Specification) -> bool:
    """Return whether a subject's random effects and errors are made heavy-tailed by one
    and the same latent mixing weight.
    """
    return spec.shared and not spec.tail.is_normal


def weight_forms(
    rows: ErrorRows, law: EffectsLaw, fixed: Array, state: Latents
) -> tuple[Array, Array, Array, Array | None]:
    """Return the statistics that determine the conditional posterior of each subject's
    latent mixing weight, which makes its random effects heavy-tailed.

    They describe all that the weight scales: the effects, and the errors too if those
    share it. In order, they are the log determinant of the dispersion, the dimension,
    the squared Mahalanobis distance, and the argument of the skewing factor Φ (or
    None).
    """
    logdet, m, a = law.forms(state.effects)
    n = np.full(1, rows.spec.q)
    if shares_weight(rows.spec):
        errors = rows.errors(fixed, state.effects)
        of_errors = rows.forms_given(errors, state.error_latents)
        logdet = logdet + of_errors[0]
        n = n + rows.n + rows.spec.error_skew.size
        m = m + of_errors[1]
    return logdet, n, m, a


def draw_weights(
    rng: np.random.Generator,
    rows: ErrorRows,
    law: EffectsLaw,
    fixed: Array,
    state: Latents,
) -> None:
    """Redraw by Gibbs steps, given the random effects, each subject's latent mixing
    weights (which make the effects and errors heavy-tailed).

    The errors' half-normal skewing variables or per-row weights are redrawn too. The
    draws replace those in ``state``. ``law`` is the effects' distribution; ``fixed`` is
    β.
    """
    spec = rows.spec
    errors = rows.errors(fixed, state.effects)
    if not spec.tail.is_normal:
        _, n, m, a = weight_forms(rows, law, fixed, state)
        values = unpack(law.tail[..., None, :])
        state.weight = np.maximum(
            spec.tail.sample_posterior(rng, n, m, a, values), 1e-200
        )
    state.error_weight = state.weight if spec.shared else rows.draw_weight(rng, errors)
    state.error_latents = rows.draw_latents(rng, errors, state.error_weight)


@dataclass(frozen=True)
class _Guess:
    """A proposal distribution for a latent mixing weight, under two explanations of an
    outlying subject: extreme random effects, or large errors.

    ``m`` holds the squared Mahalanobis distance under each, (2, ..., N), and ``n`` its
    dimension.
    """

    tail: Tail
    values: Values
    n: Array
    m: Array

    def draw(self, rng: np.random.Generator, first: Array) -> Array:
        """Propose a latent mixing weight for each subject, from its approximate
        posterior.

        Where ``first`` is true, the subject's departure from the mean is put down to
        its random effects, and elsewhere to its errors.
        """
        m = np.where(first, self.m[0], self.m[1])
        return np.maximum(
            self.tail.sample_symmetric(rng, self.n, m, self.values), 1e-200
        )

    def over_prior(self, weights: Array) -> Array:
        """Return the log ratio of proposal density to prior density for each subject's
        latent mixing weight, for the Metropolis-Hastings acceptance ratio.

        ``weights`` are the current and the proposed ones, (2, ..., N). The result, (2,
        2, ..., N), has a new first axis for the two proposal distributions: one puts an
        outlying subject down to its random effects, and the other to its errors.
        """
        m = self.m[:, None]
        loglike = (self.n * np.log(weights) - weights * m) / 2
        return loglike - self.tail.log_kernel(self.n, m, None, self.values)


def jump_weights(
    rng: np.random.Generator,
    rows: ErrorRows,
    law: EffectsLaw,
    fixed: Array,
    state: Latents,
) -> None:
    """Update each subject's two latent mixing weights, the random effects' and the
    errors', by a joint Metropolis-Hastings step in ``state``.

    The effects are integrated out, and nothing is done unless the two weights are
    separate. An outlying subject has either extreme effects or large errors, and a
    chain that alternates between the effects and the weights seldom crosses from one
    explanation to the other. Each is proposed here half the time.
    """
    spec = rows.spec
    t = state.error_latents
    ones = np.ones_like(state.weight)
    if spec.shared or spec.own_tail.by_row:
        return
    grams = rows.grams(t, ones).at(fixed)
    plain = Marginal(grams, law, ones)
    coefficients = plain.coefficients()
    total_squares = rows.squares(
        t, np.concatenate([-law.shift, -fixed, coefficients[..., -1:]], -1)
    )
    guess = plain.effects(coefficients, 0 * state.skewing, 0.0) - law.shift[..., None]
    pull = (coefficients[..., None, None, :] @ grams.cross)[..., 0, :]
    error_squares = total_squares - dot(
        guess, 2 * pull - apply(grams.cross[..., : spec.q, :], guess)
    )
    effect_squares = np.maximum(total_squares - dot(guess, pull) - error_squares, 0)
    guesses = (
        _Guess(
            spec.tail,
            unpack(law.tail[..., None, :]),
            np.array(spec.q),
            np.stack([effect_squares, ones * spec.q]),
        ),
        _Guess(
            spec.own_tail,
            rows.values,
            rows.n,
            np.stack([np.maximum(error_squares, 0), total_squares]),
        ),
    )
    first = rng.random(ones.shape) < 0.5
    old = (state.weight, state.error_weight)
    u_b, u_e = (
        np.stack([u, g.draw(rng, first)]) for u, g in zip(old, guesses, strict=True)
    )
    weighted = Grams(grams.cross * u_e[..., None, None, :], grams.total)
    height = Marginal(weighted, law, u_b).log_density(state.skewing, 0)
    height += (rows.n * np.log(u_e) - u_e * total_squares) / 2
    height += rows.skewing_log_prior(t, u_e)
    height -= np.logaddexp(*(guesses[0].over_prior(u_b) + guesses[1].over_prior(u_e)))
    moves = height[1] + rng.standard_exponential(ones.shape) > height[0]
    state.weight, state.error_weight = (np.where(moves, u[1], u[0]) for u in (u_b, u_e))


def walk_effects(
    rng: np.random.Generator,
    rows: ErrorRows,
    law: EffectsLaw,
    fixed: Array,
    state: Latents,
) -> None:
    """Update the random effects in ``state`` by random-walk Metropolis steps, if each
    error has its own half-normal skewing variable; otherwise do nothing.

    Those variables are integrated out, and drawn again at the end. Given them, strongly
    skewed errors leave the effects almost no room.
    """
    if not rows.spec.error_skew.by_row:
        return
    ones = np.ones_like(state.weight)
    none = [np.zeros(1)] * len(rows.pieces)
    # The steps have the shape of the posterior under normal rows of the same spread.
    grams = rows.grams(none, ones * (1 - rows.law.ratio**2)).at(fixed)
    shape = Marginal(grams, law, state.weight)
    centre = law.shift[..., None] + law.loadings @ state.skewing

    def height(effects: Array) -> Array:
        """Return the log conditional posterior of each subject's random ``effects``, up
        to a constant, for the Metropolis acceptance ratio.
        """
        white = np.linalg.solve(law.root, effects - centre)
        return rows.log_density(fixed, effects) - state.weight * dot(white, white) / 2

    here = height(state.effects)
    for length in _WALK:
        noise = length * rng.standard_normal(state.effects.shape)
        offer = state.effects + shape.departure(noise)
        there = height(offer)
        moves = there + rng.standard_exponential(ones.shape) > here
        state.effects = np.where(moves[..., None, :], offer, state.effects)
        here = np.where(moves, there, here)
    errors = rows.errors(fixed, state.effects)
    state.error_latents = rows.draw_latents(rng, errors, ones)


def settled(
    spec: Specification, panel: Panel, points: Point, rng: np.random.Generator
) -> Latents:
    """Draw every subject's random effects, mixing weights and skewing variables given
    the data, once for each set of parameter values in ``points``.

    Each set runs a short Gibbs chain of its own, from typical values.
    """
    rows = ErrorRows(spec, panel, ErrorsLaw.of(spec, points))
    law = EffectsLaw.of(spec, points)
    fixed = points.fixed
    state = Latents.typical(rows, law)
    if not spec.q:  # Only the errors' weight is left, and its draw is exact.
        m, a = rows.forms(rows.errors(fixed, state.effects))
        weight = spec.error_tail.sample_posterior(rng, rows.n, m, a, rows.values)
        state.error_weight = weight
        return state
    for _ in range(rows.settling_sweeps):
        grams = rows.grams(state.error_latents, state.error_weight).at(fixed)
        marginal = Marginal(grams, law, state.weight)
        coefficients = marginal.coefficients()
        skewing = marginal.skewing(coefficients)
        state.skewing = skewing.draw(rng, state.skewing, 0, state.weight)
        noise = rng.standard_normal(state.effects.shape)
        state.effects = marginal.effects(coefficients, state.skewing, noise)
        walk_effects(rng, rows, law, fixed, state)
        draw_weights(rng, rows, law, fixed, state)
        kept = state.weight, state.error_weight
        jump_weights(rng, rows, law, fixed, state)
    state.weight, state.error_weight = kept  # The last effects go with these.
    return state
