"""Chains for Sahu errors, which are skewed row by row and need Hamiltonian moves."""

import numpy as np

from smskew.bayes.gibbs.chain import Chain
from smskew.bayes.gibbs.dirichlet import DirichletChain
from smskew.bayes.gibbs.hamiltonian import SkewedRows
from smskew.numerics.arrays import Array
from smskew.numerics.draws import categorical

#: The number of Hamiltonian moves in a sweep, for parametric effects.
_PATHS = 2
#: The number of leapfrog steps in each of those moves.
_LEAPFROGS = 5
#: The mean of the random amount by which the reference's skewness is sharpened.
_SHARPER = 0.5
#: How often β moves with a Dirichlet process's atoms in a sweep.
_TURNS = 4
#: The number of leapfrog steps in each move with the atoms.
_CLUSTER_LEAPFROGS = 12
#: The share of the weight below which a cluster is light.
_LIGHT = 0.03


class _HamiltonianChain(Chain):
    """A chain that can move β and Sahu errors' parameters by Hamiltonian dynamics."""

    def _skewed_rows(self) -> SkewedRows:
        """Return the data prepared for a Hamiltonian Monte Carlo update of β and of the
        skew-normal errors' scale and skewness.

        The mass matrix is computed at a skewness that is exaggerated by a random
        amount, so that some updates take shorter steps.
        """
        reference = self.moves["errors"].mean
        sharper = self.rng.exponential(_SHARPER)
        reference = reference[:2] + np.array([0, np.copysign(sharper, reference[1])])
        law = self.setting.effects.law
        prior = self.fixed_prior
        return SkewedRows(self.rows, law, prior, reference)

    def _hamiltonian_step(
        self, rows: SkewedRows, chances: Array, atoms: Array, skewing: Array, steps: int
    ) -> tuple[Array, Array] | None:
        """Update β and the errors' scale and skewness in place by one Hamiltonian Monte
        Carlo step, jointly with any Dirichlet process clusters' random effects,
        ``atoms``.

        Return the new ``atoms`` and each subject's posterior cluster probabilities, or
        None if the proposal is rejected. ``chances`` holds the prior probabilities,
        (subjects, clusters), and ``skewing`` the clusters' half-normal skewing
        variables. ``steps`` is the number of leapfrog steps.
        """
        state = self.state
        p = self.spec.p
        offered = [self.setting]
        x = state.x.copy()
        places = self.coords.of_error_law

        def prior_gain(coordinates: Array) -> float:
            """Record a proposed error scale and skewness (unconstrained), and return
            the change in the log prior, for the acceptance test.
            """
            x[places] = coordinates
            offered[0] = self.coords.decode(x, places, self.setting)
            return float(offered[0].log_prior - self.setting.log_prior)

        start = np.concatenate([state.fixed, atoms.ravel(), state.x[places]])
        moved = rows.move(self.rng, start, chances, skewing, steps, prior_gain)
        if moved is None:
            return None
        state.fixed = moved[0][:p]
        state.x = x
        self.rows = self._rows_of(offered[0])
        self.setting = offered[0]
        return moved[0][p:-2].reshape(atoms.shape), moved[1]


class SahuErrorsChain(_HamiltonianChain):
    """A chain for parametric effects and Sahu errors."""

    def _move_errors(self, weight: Array | None) -> None:
        """Update the error distribution's parameters given the random effects, and then
        update β with the errors' scale and skewness by Hamiltonian Monte Carlo.

        ``weight`` is each subject's latent mixing weight, or None to integrate it out.
        """
        super()._move_errors(weight)
        latents = self.state.latents
        rows = self._skewed_rows()
        sure = np.ones((len(self.rows.n), 1))
        rows.take_off(latents.effects)
        for _ in range(_PATHS):
            self._hamiltonian_step(
                rows, sure, np.zeros((0, 1)), latents.skewing[:, :1], _LEAPFROGS
            )


class SahuErrorsDirichletChain(_HamiltonianChain, DirichletChain):
    """A chain for Dirichlet process effects and Sahu errors."""

    def partition_block(self) -> None:
        """Update the subjects' Dirichlet process clusters and the concentration,
        alternating with Hamiltonian updates of β, the clusters' effects and the errors'
        parameters.

        The errors' half-normal skewing variables are integrated out, and drawn at the
        end.
        """
        state = self.state
        rows = self._skewed_rows()
        for _ in range(_TURNS):
            self._rounds(rows.subjects(state.fixed, state.x[self.coords.of_error_law]))
            moved = self._hamiltonian_step(
                rows, self._chances(), state.atoms, state.skewing, _CLUSTER_LEAPFROGS
            )
            if moved:
                state.labels = categorical(self.rng, np.log(moved[1].T))
                self._set_atoms(moved[0], state.skewing)
        self.weights_block()

    def _chances(self) -> Array:
        """Draw the Dirichlet process's mixture weights, and return each subject's prior
        probability of joining each cluster, (subjects, clusters).

        No cluster may vanish, so its first member, in a random order, stays the first.
        The members of a cluster with little weight stay too, which saves work.
        """
        state = self.state
        rng = self.rng
        sizes = np.bincount(self.state.labels)
        if self.process.sampler == "polya-urn":
            weights = rng.dirichlet(sizes)
        else:
            weights = self._stick_weights()[state.places]
        order = rng.permutation(len(state.labels))
        first = np.full(len(sizes), np.inf)
        np.minimum.at(first, state.labels, order)
        heavy = weights > _LIGHT * weights.sum()
        is_free = heavy[state.labels] & (order > first[state.labels])
        chances = weights * heavy * (order[:, None] > first)
        chances = np.where(is_free[:, None], chances, self._membership)
        return chances / chances.sum(axis=1, keepdims=True)
