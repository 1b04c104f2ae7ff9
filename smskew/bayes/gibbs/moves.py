"""A move that weighs many candidates for some of the coordinates in one batch.

The state and the candidates are all drawn about one hidden centre, by a step that
leaves a reference t distribution as it is. None of them is then special, so one can be
chosen in proportion to the posterior over the reference (Tjelmeland, 2004). At a right
angle the candidates are independent draws, and at a small one they are neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from smskew.bayes.effect_coordinates import SampledSahuEffects
from smskew.bayes.part_coordinates import PartCoordinates
from smskew.numerics.arrays import Array, Indices

#: The degrees of freedom of every move's reference t distribution.
_DF = 6.0


@dataclass(frozen=True)
class Move:
    """A multiple-proposal Metropolis update of the unconstrained parameters at the
    positions ``places``.

    ``mean`` and ``root`` are the location and the scale's Cholesky factor of the
    reference, a t distribution that approximates their posterior and shapes the
    proposals. The smaller the ``angle``, the nearer the candidates are to the state.
    """

    places: Indices
    mean: Array
    root: Array
    candidates: int
    angle: float = 0.5

    @cached_property
    def _inverse(self) -> Array:
        """The inverse Cholesky factor of the proposal t distribution's scale matrix,
        which standardises the parameters.
        """
        return np.linalg.inv(self.root)

    def propose(self, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        """Draw the candidates for a multiple-proposal Metropolis update of the
        unconstrained parameters ``x``.

        Return the candidates, of which the first is ``x`` itself, and a number to add
        to each one's log posterior: a proposal correction plus Gumbel noise. Taking the
        candidate with the largest sum is then a valid MCMC step.
        """
        size = len(self.places)
        standard = self._inverse @ (x[self.places] - self.mean)
        spread = np.sqrt((_DF + standard @ standard) / rng.chisquare(_DF + size))
        noise = spread * rng.standard_normal((self.candidates + 1, size))
        angle = min(self.angle * np.exp(rng.uniform(-0.7, 0.7)), np.pi / 2)
        centre = np.cos(angle) * standard + np.sin(angle) * noise[0]
        cloud = np.cos(angle) * centre + np.sin(angle) * noise
        cloud[0] = standard
        points = np.tile(x, (len(cloud), 1))
        points[1:, self.places] = self.mean + cloud[1:] @ self.root.T
        rarity = (_DF + size) / 2 * np.log1p((cloud**2).sum(axis=1) / _DF)
        return points, rarity + rng.gumbel(size=len(cloud))

    def about(self, x: Array) -> Move:
        """Return a copy of this MCMC update whose proposal t distribution is centred on
        the parameters ``x``.
        """
        return replace(self, mean=x[self.places])

    def adapted(self, moved: bool) -> Move:
        """Return a copy of this MCMC update with its step size nudged towards an
        acceptance rate of 75%; ``moved`` says whether the last proposal was accepted.
        """
        angle = self.angle * np.exp(0.2 * (moved - 0.75))
        return replace(self, angle=float(np.clip(angle, 1e-4, np.pi)))

    def fitted(self, draws: Array) -> Move:
        """Return a copy of this MCMC update whose proposal t distribution has the mean
        and covariance of pilot ``draws`` of the parameters.

        The fewer the draws, the more of the old distribution's spread is kept.
        """
        values = draws[:, self.places]
        size = len(self.places)
        trust = len(values) / (len(values) + 2 * size)
        centred = values - values.mean(axis=0)
        covariance = centred.T @ centred / len(values)
        old = (min(self.angle, 0.3) * self.root) @ (min(self.angle, 0.3) * self.root).T
        spread = trust * covariance + (1 - trust) * (np.diag(np.diag(covariance)) + old)
        return replace(self, mean=values.mean(axis=0), root=np.linalg.cholesky(spread))


@dataclass(frozen=True)
class NormalPartMove(Move):
    """A move of Sahu effects in the coordinates of ``D − diag(Δ)²``, with Δ held.

    The skewing variables that are given pin Δ. Near its limit they leave the whole
    covariance only a thin wedge to move in, while the normal part is free.
    """

    effects: SampledSahuEffects = field(kw_only=True)
    #: The positions of the effects' coordinates in ``x``.
    of_effects: Indices = field(kw_only=True)

    def _turned(self, x: Array) -> tuple[Array, Array]:
        """Reparametrise the unconstrained parameters ``x`` to describe the dispersion
        of the random effects' normal component, ``D − diag(Δ)²``, in place of their
        covariance.

        The second value holds the coefficients of the half-normal skewing variables,
        which are needed to convert back.
        """
        factor, loadings = self.effects.normal_part(x[..., self.of_effects])
        turned = x.copy()
        turned[..., self.of_effects[: self.effects.n_factor]] = factor
        return turned, loadings

    def propose(self, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        """Draw MCMC candidates that change the dispersion of the random effects' normal
        component, ``D − diag(Δ)²``, and hold their skewness Δ.

        Return the candidates, of which the first is the current parameters ``x``, and a
        number to add to each one's log posterior: a proposal correction, a Jacobian and
        Gumbel noise. The candidate with the largest sum is the next state.
        """
        turned, loadings = self._turned(x)
        points, handicap = super().propose(rng, turned)
        restored, volume = self.effects.with_normal_part(
            points[:, self.of_effects], loadings
        )
        points[:, self.of_effects] = restored
        points[0] = x
        return points, handicap + volume

    def about(self, x: Array) -> Move:
        """Return a copy of this MCMC update with its proposals centred on the
        parameters ``x``, re-expressed through the normal component's dispersion ``D −
        diag(Δ)²``.
        """
        return super().about(self._turned(x)[0])

    def fitted(self, draws: Array) -> Move:
        """Return a copy of this MCMC update with its proposal distribution fitted to
        pilot ``draws``, re-expressed through the normal component's dispersion ``D −
        diag(Δ)²``.
        """
        return super().fitted(self._turned(draws)[0])


#: The spread of a skewness that is proposed afresh, in its coordinates.
_SKEW_SPREAD = 1.3


class FreshMove(Move):
    """A move that offers a new skewness from all directions, and needs no tuning."""

    def about(self, x: Array) -> Move:
        """Return this MCMC update unchanged, since its proposals for the skewness
        always come from one fixed distribution centred on zero.
        """
        return self

    fitted = about  # type: ignore[assignment]

    def adapted(self, moved: bool) -> Move:
        """Return this MCMC update unchanged, since its independent proposals have no
        step size to tune.
        """
        return self


def _plain(x: Array, subjects: int, *parts: Indices, count: int = 0) -> Move:
    """Return an untuned multiple-proposal Metropolis update of the parameters at the
    positions in ``parts``, centred on their current values in ``x``.

    Its spread shrinks with the number of ``subjects``. It has ``count`` candidates, or
    if that is zero a number that suits its dimension.
    """
    places = np.concatenate(parts)
    usual = 8 if subjects > 2000 else int(np.clip(4 + 4 * len(places), 8, 24))
    root = np.eye(len(places)) * 6 / np.sqrt(subjects)
    return Move(places, x[places], root, count or usual)


def common_moves(
    coords: PartCoordinates, x: Array, subjects: int, for_effects: int = 0
) -> dict[str, Move]:
    """Return the untuned Metropolis-type updates that every Gibbs chain needs, by name:
    for the errors', the random effects', the tail and the correlation parameters.

    Their proposals are centred on the unconstrained parameters ``x``. ``for_effects``
    is the number of candidates in an update of the random effects' parameters; zero
    gives the usual number.
    """
    spec = coords.spec
    at = coords.at
    plain = partial(_plain, x, subjects, count=for_effects)

    def fresh(places: Indices, count: int = for_effects) -> Move:
        """Return an MCMC update that proposes ``count`` values of the skewness
        parameters at the positions ``places``, from a fixed wide distribution about
        zero.
        """
        root = _SKEW_SPREAD * np.eye(len(places))
        count = plain(places, count=count).candidates
        return FreshMove(places, 0.0 * places, root, count, np.pi)

    def of_normal_part(move: Move) -> Move:
        """Convert an MCMC update so that it changes the dispersion of the random
        effects' normal component, ``D − diag(Δ)²``, with their skewness Δ held.
        """
        assert isinstance(coords.effects, SampledSahuEffects)
        turned = NormalPartMove(
            **vars(move), effects=coords.effects, of_effects=at["effects"]
        )
        return turned.about(x)

    several = spec.effects.n_skewing > 1
    effects = coords.factor if several else at["effects"]
    moves = {
        "errors": plain(coords.of_errors, count=0),
        "errors' direction": fresh(at["error_skew"], count=0),
        "effects": plain(effects),
        "tail alone": plain(at["tail"]),
    }
    if len(at["tail"]):
        shared = spec.of_errors(at["scale"], at["scale"][:0])
        moves["tail"] = plain(
            shared, coords.factor[coords.effects.diagonal], at["tail"]
        )
    if spec.covariance.size:
        move = plain(at["scale"], at["covariance"], effects, count=0)
        moves["correlation"] = of_normal_part(move) if several else move
    if several:
        moves["normal part"] = of_normal_part(plain(coords.factor))
        for j, place in enumerate(coords.direction[:, None]):
            moves[f"{j} direction"] = fresh(place)
    else:
        moves["direction"] = fresh(coords.direction)
    return {name: move for name, move in moves.items() if len(move.places)}


def parametric_moves(
    coords: PartCoordinates, x: Array, subjects: int
) -> dict[str, Move]:
    """Return the untuned Metropolis-type updates, by name, of a Gibbs chain whose
    random effects have a parametric distribution rather than a Dirichlet process.

    Their proposals are centred on the unconstrained parameters ``x``, with a spread
    that shrinks with the number of ``subjects``.
    """
    spec = coords.spec
    at = coords.at
    plain = partial(_plain, x, subjects)
    moves = common_moves(coords, x, subjects)
    if spec.error_skew.by_subject:
        moves["errors' shape"] = plain(at["scale"], at["error_skew"], coords.factor)
    if spec.q > 2 and spec.effects.n_skewing <= 1:
        # An effect with little variance is far from normal, but nearly on its own.
        rows = np.r_[spec.effects.entries[0], spec.effects.skew_terms]
        moves |= {f"effect {j}": plain(at["effects"][rows == j]) for j in range(spec.q)}
    return moves
