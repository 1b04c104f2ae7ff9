"""One chain for Dirichlet process effects (Rikhtehgaran and Kazemi, 2013).

Given the partition, the clusters are the subjects of a parametric model, so β, the
atoms and the base move by the same blocks. The partition moves by stick-breaking
(Ishwaran and James, 2001) or by the urn. The order of the sticks carries no meaning but
holds the concentration back, so it is drawn afresh whenever the truncation allows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smskew.bayes.gibbs import partition
from smskew.bayes.gibbs.chain import Chain, State
from smskew.conditional.latent import Grams, Marginal, draw_weights
from smskew.families import HALF_NORMAL_MEAN, DirichletProcess
from smskew.numerics.arrays import Array, Indices, merge, outer
from smskew.numerics.draws import categorical

#: The partition is the slowest part and the cheapest, so it has several rounds a sweep.
_ROUNDS = {"stick-breaking": 8, "polya-urn": 2}
#: No subject is offered a stick with a smaller log weight.
_FAINT = -14.0


@dataclass
class ClusteredState(State):
    """With the clusters, whose atoms are the subjects' effects."""

    labels: Indices  # (N,)
    atoms: Array  # (q, K)
    skewing: Array  # (s, K)
    concentration: float
    #: Each cluster's stick, (K,).
    places: Indices


class DirichletChain(Chain):
    """The blocks of a Dirichlet process."""

    state: ClusteredState

    @property
    def process(self) -> DirichletProcess:
        assert self.spec.process is not None
        return self.spec.process

    def sweep(self) -> None:
        self.errors_block()
        self.weights_block()
        self.effects_block()
        self.partition_block()

    def weights_block(self) -> None:
        state = self.state
        draw_weights(
            self.rng, self.rows, self.setting.effects.law, state.fixed, state.latents
        )

    @property
    def _membership(self) -> Array:
        return np.eye(self.state.atoms.shape[1])[self.state.labels]

    def _set_atoms(self, atoms: Array, skewing: Array) -> None:
        self.state.atoms, self.state.skewing = atoms, skewing
        self.state.latents.effects = atoms[:, self.state.labels]

    def effects_block(self) -> None:
        weight = np.ones(self.state.atoms.shape[1])
        self._set_atoms(*self.renew(self._membership, weight, self.state.skewing))

    def partition_block(self) -> None:
        """Several rounds of the labels and the concentration, then β and the atoms."""
        urn, grams = self.process.sampler == "polya-urn", self.grams()
        offers = self._matched_grams() if self.spec.skewed_rows else grams
        for _ in range(_ROUNDS[self.process.sampler]):
            self._by_urn() if urn else self._by_sticks(offers)
            if urn or self.spec.skewed_rows:  # These were integrated out.
                self.weights_block()
                grams = self.grams()
            weight = np.ones(self.state.atoms.shape[1])
            marginal = Marginal(
                grams.pooled(self._membership), self.setting.effects.law, weight
            )
            self._set_atoms(*self.draw_linear(marginal, self.state.skewing, 0))

    def _matched_grams(self) -> Grams:
        """Of normal rows with the mean and variance of skew-normal ones."""
        ratio, means = self.setting.errors.law.ratio, np.full((1, 1), HALF_NORMAL_MEAN)
        weight = (1 - ratio**2) / (1 - (HALF_NORMAL_MEAN * ratio) ** 2)
        return self.rows.grams([means] * len(self.panel.chunks), weight)

    def _relabel(self, chosen: Indices, atoms: Array, skewing: Array) -> Indices:
        """Keep the atoms that were chosen, and give their old positions."""
        used = np.bincount(chosen, minlength=atoms.shape[1]) > 0
        self.state.labels = (used.cumsum() - 1)[chosen]
        self._set_atoms(atoms[:, used], skewing[:, used])
        return np.flatnonzero(used)

    def _by_urn(self) -> None:
        state, drawn = self.state, [(self.state.atoms, self.state.skewing)]

        def loglike(atoms: Array) -> Array:
            return self.rows.log_density(state.fixed, atoms.T[..., None])

        def fresh(count: int) -> Array:
            drawn.append(self.setting.effects.law.draw(self.rng, count))
            return loglike(drawn[-1][0])

        chosen = partition.urn_sweep(
            self.rng, state.labels, state.concentration, loglike(state.atoms), fresh
        )
        self._relabel(chosen, *map(np.hstack, zip(*drawn, strict=True)))
        state.concentration = self._concentration()

    def _concentration(self) -> float:
        state = self.state
        counts = state.atoms.shape[1], len(state.labels)
        return partition.draw_concentration(
            self.rng, self.process, state.concentration, *counts
        )

    def _sticks(self) -> tuple[Array, Array, Array]:
        """Every stick's log weight, atom and skewing variables."""
        state, counts = self.state, np.zeros(self.process.truncation)
        counts[state.places] = np.bincount(state.labels)
        weights = partition.draw_sticks(self.rng, counts, state.concentration)
        atoms, skewing = self.setting.effects.law.draw(self.rng, len(counts))
        atoms[:, state.places], skewing[:, state.places] = state.atoms, state.skewing
        return weights, atoms, skewing

    def _by_sticks(self, offers: Grams) -> None:
        rng, state, process, q = self.rng, self.state, self.process, self.spec.q
        last = process.truncation - 1
        if state.places.max() < last:  # Short of the last stick, nothing is truncated.
            concentration = self._concentration()
            places = partition.draw_places(
                rng, np.bincount(state.labels), concentration
            )
            if places.max() < last:
                state.concentration, state.places = concentration, places
        weights, atoms, skewing = self._sticks()
        if process.concentration is None:
            shape, rate = process.gamma
            state.concentration = max(
                rng.gamma(shape + last, 1 / (rate - weights[-1])), 1e-100
            )
        offered, old = np.flatnonzero(weights > _FAINT), state.places[state.labels]
        cross, some = offers.cross, atoms[:, offered]
        pull = cross[:, -1] - state.fixed @ cross[:, q:-1]
        heights = some.T @ pull - merge(outer(some, some)).T @ merge(cross[:, :q]) / 2
        choice = categorical(rng, heights + weights[offered, None])
        new, moves = offered[choice], weights[old] > _FAINT
        if self.spec.skewed_rows:  # The offer was made by a normal likelihood.
            both = np.stack([atoms[:, old], atoms[:, new]])
            own = [np.minimum(np.searchsorted(offered, old), len(offered) - 1), choice]
            excess = (
                self.rows.log_density(state.fixed, both)
                - heights[own, np.arange(len(old))]
            )
            moves &= excess[1] + rng.standard_exponential(len(old)) > excess[0]
        state.places = self._relabel(np.where(moves, new, old), atoms, skewing)

    def measure(self) -> tuple[Array, Array, float]:
        """A draw of ``G``: weights, atoms, and the weight left by the truncation."""
        state = self.state
        if self.process.sampler == "stick-breaking":
            logs, atoms, _ = self._sticks()
            return np.exp(logs), atoms, float(np.exp(logs[-1]))
        weights = partition.urn_weights(
            self.rng, np.bincount(state.labels), state.concentration
        )
        more = self.setting.effects.law.draw(
            self.rng, len(weights) - state.atoms.shape[1]
        )[0]
        return weights, np.hstack([state.atoms, more]), 0.0
