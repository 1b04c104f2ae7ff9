"""One chain for Dirichlet process effects (Rikhtehgaran and Kazemi, 2013).

Given the partition, the clusters are the subjects of a parametric model, so β, the
atoms and the base move by the same blocks. The partition moves by stick-breaking
(Ishwaran and James, 2001) or by the urn. The order of the sticks carries no meaning but
holds the concentration back, so it is drawn afresh whenever the truncation allows.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from smskew.bayes.gibbs import partition
from smskew.bayes.gibbs.chain import Chain, State
from smskew.bayes.gibbs.split_merge import Clusters, Loglike, split_or_merge
from smskew.families import DirichletProcess
from smskew.likelihood.latent.blocks import draw_weights
from smskew.likelihood.latent.effects import Marginal
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.draws import categorical

#: The partition is the slowest part and the cheapest, so it has several rounds a sweep.
_ROUNDS = {"stick-breaking": 8, "polya-urn": 2}
#: No subject is offered a stick whose log weight is this far below one subject's share.
_FAINT = 3.0, 7.0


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

    @property
    def _is_urn(self) -> bool:
        return self.process.sampler == "polya-urn"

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
        if self.spec.error_skew.by_row:
            return self._partition_skewed_rows()
        state, grams = self.state, self.grams()
        for _ in range(_ROUNDS[self.process.sampler]):
            if self._is_urn:
                self._by_urn(self._loglike)
                self.weights_block()  # They were integrated out.
                grams = self.grams()
            else:
                self._by_sticks(partial(grams.loglike, state.fixed))
            weight = np.ones(state.atoms.shape[1])
            marginal = Marginal(
                grams.pooled(self._membership), self.setting.effects.law, weight
            )
            self._set_atoms(*self.draw_linear(marginal, state.skewing, 0))

    def _partition_skewed_rows(self) -> None:
        """The same, with the rows' skewing variables integrated out until the end."""
        state, rows = self.state, self._skewed_rows()
        relabel = self._by_urn if self._is_urn else self._by_sticks
        for _ in range(2 * _ROUNDS[self.process.sampler]):  # An edge holds labels back.
            relabel(partial(rows.loglike, state.fixed, state.x[self.coords.of_errors]))
            atoms = self._hamiltonian_step(
                rows, state.labels, state.atoms, state.skewing
            )
            self._set_atoms(atoms, state.skewing)
        self.weights_block()

    def _loglike(self, atoms: Array) -> Array:
        return self.rows.log_density(self.state.fixed, atoms.T[..., None])

    def _relabel(self, chosen: Indices, atoms: Array, skewing: Array) -> Indices:
        """Keep the atoms that were chosen, and give their old positions."""
        used = np.bincount(chosen, minlength=atoms.shape[1]) > 0
        self.state.labels = (used.cumsum() - 1)[chosen]
        self._set_atoms(atoms[:, used], skewing[:, used])
        return np.flatnonzero(used)

    def _split_or_merge(self, loglike: Loglike) -> None:
        rng, state, law = self.rng, self.state, self.setting.effects.law
        last = np.inf if self._is_urn else self.process.truncation - 1
        if state.places.max() >= last:
            return
        unit = self.setting.errors.law.sigma[0] / np.sqrt(self.rows.n.mean())
        old = Clusters(state.labels, state.atoms, state.skewing)
        reach = unit * np.exp(rng.uniform(-1.2, 0.8))
        new = split_or_merge(rng, old, state.concentration, law, loglike, reach)
        if new is None:
            return
        sizes = np.bincount(new.labels)
        places = partition.draw_places(rng, sizes[sizes > 0], state.concentration)
        if places.max() < last:
            state.places = places
            self._relabel(new.labels, new.atoms, new.skewing)

    def _by_urn(self, loglike: Loglike) -> None:
        self._split_or_merge(loglike)
        state, drawn = self.state, [(self.state.atoms, self.state.skewing)]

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

    def _by_sticks(self, loglike: Loglike) -> None:
        rng, state, process = self.rng, self.state, self.process
        self._split_or_merge(loglike)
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
        faint = -np.log(len(state.labels)) - rng.uniform(*_FAINT)
        offered, old = np.flatnonzero(weights > faint), state.places[state.labels]
        heights = loglike(atoms[:, offered]) + weights[offered, None]
        new = np.where(weights[old] > faint, offered[categorical(rng, heights)], old)
        state.places = self._relabel(new, atoms, skewing)

    def measure(self) -> tuple[Array, Array, float]:
        """A draw of ``G``: weights, atoms, and the weight left by the truncation."""
        state = self.state
        if not self._is_urn:
            logs, atoms, _ = self._sticks()
            return np.exp(logs), atoms, float(np.exp(logs[-1]))
        weights = partition.urn_weights(
            self.rng, np.bincount(state.labels), state.concentration
        )
        more = self.setting.effects.law.draw(
            self.rng, len(weights) - state.atoms.shape[1]
        )[0]
        return weights, np.hstack([state.atoms, more]), 0.0
