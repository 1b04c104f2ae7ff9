"""Chains for Sahu errors, which are skewed row by row and need Hamiltonian moves."""

import numpy as np

from smskew.bayes.gibbs.chain import Chain
from smskew.bayes.gibbs.dirichlet import DirichletChain
from smskew.bayes.gibbs.hamiltonian import SkewedRows
from smskew.numerics.arrays import Array
from smskew.numerics.draws import categorical

#: The Hamiltonian moves in a sweep, their steps, and their reference's mean sharpening.
_PATHS, _LEAPFROGS, _SHARPER = 2, 5, 0.5
#: With a Dirichlet process: how often β moves with the atoms, and by how many steps.
_TURNS, _CLUSTER_LEAPFROGS = 4, 12
#: The share of the weight below which a cluster is light.
_LIGHT = 0.03


class _HamiltonianChain(Chain):
    """A chain that can move β and Sahu errors' parameters by Hamiltonian dynamics."""

    def _skewed_rows(self) -> SkewedRows:
        """With a reference that is at times sharper, and so takes shorter steps."""
        reference, sharper = self.moves["errors"].mean, self.rng.exponential(_SHARPER)
        reference = reference[:2] + np.array([0, np.copysign(sharper, reference[1])])
        law, prior = self.setting.effects.law, self.fixed_prior
        return SkewedRows(self.rows, law, prior, reference)

    def _hamiltonian_step(
        self, rows: SkewedRows, chances: Array, atoms: Array, skewing: Array, steps: int
    ) -> tuple[Array, Array] | None:
        """Move β and Sahu errors' parameters; gives any new atoms and their chances."""
        state, p, offered = self.state, self.spec.p, [self.setting]
        x, own = state.x.copy(), self.coords.of_error_law

        def prior_gain(coordinates: Array) -> float:
            x[own] = coordinates
            offered[0] = self.coords.decode(x, own, self.setting)
            return float(offered[0].log_prior - self.setting.log_prior)

        start = np.concatenate([state.fixed, atoms.ravel(), state.x[own]])
        moved = rows.move(self.rng, start, chances, skewing, steps, prior_gain)
        if moved is None:
            return None
        state.fixed, state.x = moved[0][:p], x
        self.rows, self.setting = self._rows_of(offered[0]), offered[0]
        return moved[0][p:-2].reshape(atoms.shape), moved[1]


class SahuErrorsChain(_HamiltonianChain):
    """A chain for parametric effects and Sahu errors."""

    def _move_errors(self, weight: Array | None) -> None:
        super()._move_errors(weight)
        latents = self.state.latents
        rows, sure = self._skewed_rows(), np.ones((len(self.rows.n), 1))
        rows.take_off(latents.effects)
        for _ in range(_PATHS):
            given = sure, np.zeros((0, 1)), latents.skewing[:, :1]
            self._hamiltonian_step(rows, *given, _LEAPFROGS)


class SahuErrorsDirichletChain(_HamiltonianChain, DirichletChain):
    """A chain for Dirichlet process effects and Sahu errors."""

    def partition_block(self) -> None:
        """The same, with the rows' skewing variables integrated out until the end."""
        state, rows = self.state, self._skewed_rows()
        for _ in range(_TURNS):
            self._rounds(rows.subjects(state.fixed, state.x[self.coords.of_error_law]))
            given = self._chances(), state.atoms, state.skewing
            if moved := self._hamiltonian_step(rows, *given, _CLUSTER_LEAPFROGS):
                state.labels = categorical(self.rng, np.log(moved[1].T))
                self._set_atoms(moved[0], state.skewing)
        self.weights_block()

    def _chances(self) -> Array:
        """Each subject's of each cluster, (N, K), given weights drawn for those.

        No cluster may vanish, so its first member, in a random order, stays the first.
        The members of a light cluster stay too, which saves work.
        """
        state, rng, sizes = self.state, self.rng, np.bincount(self.state.labels)
        if self.process.sampler == "polya-urn":
            weights = rng.dirichlet(sizes)
        else:
            weights = self._stick_weights()[state.places]
        order, first = rng.permutation(len(state.labels)), np.full(len(sizes), np.inf)
        np.minimum.at(first, state.labels, order)
        heavy = weights > _LIGHT * weights.sum()
        is_free = heavy[state.labels] & (order > first[state.labels])
        chances = weights * heavy * (order[:, None] > first)
        chances = np.where(is_free[:, None], chances, self._membership)
        return chances / chances.sum(axis=1, keepdims=True)
