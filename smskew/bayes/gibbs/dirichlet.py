"""One chain for Dirichlet process effects (Rikhtehgaran and Kazemi, 2013).

Given the partition, the clusters are the subjects of a parametric model, so β, the
atoms and the base move by the same blocks. The partition is the slowest part and the
cheapest, so it has many rounds in a sweep.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from smskew.bayes.gibbs import partition, sticks
from smskew.bayes.gibbs.atoms import Base, Subjects
from smskew.bayes.gibbs.chain import Chain, State
from smskew.bayes.gibbs.moves import Move, common_moves
from smskew.bayes.part_coordinates import PartCoordinates
from smskew.data.panel import Panel
from smskew.families import DirichletProcess
from smskew.likelihood.latent.blocks import Latents, draw_weights
from smskew.likelihood.latent.effects import Marginal
from smskew.likelihood.latent.errors import ErrorRows
from smskew.numerics.arrays import Array, Indices
from smskew.prediction.effect_draws import Measure

#: How often β moves with the atoms in a sweep.
_TURNS = 3
#: The rounds of the partition before each move of β with the atoms.
_ROUNDS = 4
#: The clusters that a chain starts with.
_CLUSTERS = 20


@dataclass
class ClusteredState(State):
    """A Gibbs chain's state under a Dirichlet process, with each subject's cluster
    (``labels``) and each cluster's random effects (``atoms``).
    """

    labels: Indices  # (N,)
    atoms: Array  # (q, K)
    skewing: Array  # (s, K)
    concentration: float
    #: Each cluster's stick, (K,).
    places: Indices


class DirichletChain(Chain):
    """A Gibbs chain whose random effects come from a Dirichlet process."""

    state: ClusteredState

    @property
    def process(self) -> DirichletProcess:
        """The model's Dirichlet process."""
        assert self.spec.process is not None
        return self.spec.process

    @staticmethod
    def schedule(coords: PartCoordinates, x: Array, subjects: int) -> dict[str, Move]:
        """Return the untuned Metropolis-type updates, by name, of a chain with
        Dirichlet process random effects, centred on the unconstrained parameters ``x``.
        """
        # Moves of the effects are weighed on the few atoms alone, so they are cheap.
        return common_moves(coords, x, subjects, for_effects=32)

    @staticmethod
    def started(
        coords: PartCoordinates, panel: Panel, state: State, rng: np.random.Generator
    ) -> State:
        """Return a starting state with initial Dirichlet process clusters added.

        Rough random effects are drawn for every subject, a few subjects are picked at
        random as cluster centres, and each subject joins the nearest.
        """
        spec = coords.spec
        latents = state.latents
        assert spec.process is not None
        setting = coords.decode(state.x)
        rows = ErrorRows(spec, panel, setting.errors.law)
        law = setting.effects.law
        noise = rng.standard_normal(latents.effects.shape)
        start = Latents.given_rows(rows, law, state.fixed, noise)
        effects = start.effects
        count = min(_CLUSTERS, spec.process.truncation - 1, panel.n_subjects)
        atoms = effects[:, rng.choice(panel.n_subjects, count, replace=False)]
        labels = ((effects[:, None] - atoms[..., None]) ** 2).sum(axis=0).argmin(axis=0)
        return ClusteredState(
            state.x,
            state.fixed,
            replace(latents, effects=atoms[:, labels]),
            labels,
            atoms,
            start.skewing[:, :count],
            spec.process.concentration or 2.0,
            np.argsort(np.argsort(-np.bincount(labels))),
            outer=state.outer,
        )

    def sweep(self) -> None:
        """Run one Gibbs iteration in place: update the errors' parameters and latent
        variables, then β, the base distribution and the cluster effects, then the
        clusters.
        """
        self.errors_block()
        self.weights_block()
        self.effects_block()
        self.partition_block()

    def weights_block(self) -> None:
        """Redraw in place the errors' latent mixing weights, which make their tail
        heavy, and their half-normal skewing variables, given the random effects.
        """
        state = self.state
        draw_weights(
            self.rng, self.rows, self.setting.effects.law, state.fixed, state.latents
        )

    @property
    def _membership(self) -> Array:
        """The 0/1 matrix that marks each subject's cluster, (subjects, clusters)."""
        return np.eye(self.state.atoms.shape[1])[self.state.labels]

    def _set_atoms(self, atoms: Array, skewing: Array) -> None:
        """Store the clusters' new random effects, ``atoms``, and half-normal skewing
        variables, and give each subject the effects of its cluster.
        """
        self.state.atoms = atoms
        self.state.skewing = skewing
        self.state.latents.effects = atoms[:, self.state.labels]

    def effects_block(self) -> None:
        """Update in place the Dirichlet process's base distribution, the errors'
        correlation, β and each cluster's random effects, with the memberships held.
        """
        weight = np.ones(self.state.atoms.shape[1])
        self._set_atoms(*self.renew(self._membership, weight, self.state.skewing))

    def partition_block(self) -> None:
        """Update the subjects' cluster memberships and the Dirichlet process's
        concentration, alternating with draws of β and of the clusters' random effects.
        """
        state = self.state
        grams = self.grams()
        for _ in range(_TURNS):
            self._rounds(Subjects.of(*grams.about(state.fixed)))
            weight = np.ones(state.atoms.shape[1])
            marginal = Marginal(
                grams.pooled(self._membership), self.setting.effects.law, weight
            )
            self._set_atoms(*self.draw_linear(marginal, state.skewing, 0))

    def _stick_weights(self) -> Array:
        """Draw the Dirichlet process's stick-breaking mixture weights, given the
        current number of subjects in each component.
        """
        state = self.state
        counts = np.zeros(self.process.truncation)
        counts[state.places] = np.bincount(state.labels)
        return np.exp(sticks.log_weights(self.rng, counts, float(state.concentration)))

    def _rounds(self, subjects: Subjects) -> None:
        """Update the cluster memberships, the clusters' random effects and the
        concentration several times, in place.

        ``subjects`` gives each subject's log-likelihood as a function of its effects.
        """
        self.state.concentration = self.on_clusters(partition.rounds, subjects, _ROUNDS)

    def on_clusters(
        self, step: Callable[..., Any], subjects: Subjects, *more: int
    ) -> Any:
        """Apply a compiled update, ``step``, to the Dirichlet process's clusters, store
        the clusters that it leaves occupied in the chain's state, and return its
        result.

        The step gets arrays with room for every possible cluster, and ``more`` as its
        last arguments. ``subjects`` gives each subject's log-likelihood as a function
        of its random effects.
        """
        state = self.state
        process = sticks.Process.of(self.process)
        q = self.spec.q
        count = self.process.truncation
        if process.is_urn:
            count = len(state.labels) + partition.SPARE + 1
            state.places = np.arange(len(state.places))
        labels = state.places[state.labels]
        atoms = np.zeros((count, q + len(state.skewing)))
        atoms[state.places, :q] = state.atoms.T
        atoms[state.places, q:] = state.skewing.T
        unit = self.setting.errors.law.sigma[0] / np.sqrt(self.rows.n.mean())
        base = Base.of(self.setting.effects.law)
        concentration = float(state.concentration)
        result = step(
            self.rng, subjects, base, process, labels, atoms, concentration, unit, *more
        )
        used = np.bincount(labels, minlength=count) > 0
        state.labels = (used.cumsum() - 1)[labels]
        state.places = np.flatnonzero(used)
        self._set_atoms(atoms[used, :q].T, atoms[used, q:].T)
        return result

    def measure(self) -> tuple[Array, Array, float]:
        """Draw the discrete distribution ``G`` of the random effects from its Dirichlet
        process posterior, given the current clusters.

        Return its probabilities, its support points, and the probability of the last
        stick-breaking component, which stands for all that the truncation leaves out.
        """
        state = self.state
        rng = self.rng
        sizes = np.bincount(self.state.labels)
        if self.process.sampler == "polya-urn":
            weights = sticks.urn_weights(rng, sizes, float(state.concentration))
            places = np.arange(len(sizes))
            beyond = 0.0
        else:
            weights = self._stick_weights()
            places = state.places
            beyond = float(weights[-1])
        atoms = self.setting.effects.law.draw(rng, len(weights))[0]
        atoms[:, places] = state.atoms
        return weights, atoms, beyond

    def draw(self) -> tuple[Array, dict[str, Any]]:
        """Return the current state as a posterior draw to be stored, with a draw of the
        random effects' distribution ``G``, whose mean is moved into β.

        The first value is the vector of parameters. It ends with the concentration, the
        number of clusters, the truncated weight, and the remaining mean and the
        covariance of ``G``. The second holds the subjects' latent variables and
        clusters, and ``G``.
        """
        state = self.state
        weights, atoms, beyond = self.measure()
        mean = atoms @ weights
        centred = atoms - mean[:, None]
        shift = self._absorbed @ mean
        fixed = state.fixed + self.spec.scaling.overlap @ shift
        facts = [state.concentration, state.atoms.shape[1], beyond]
        covariance = (centred * weights @ centred.T).ravel()
        is_kept = weights > 1e-9
        kind = np.int16 if facts[1] < 2**15 else np.intp
        weights = weights[is_kept] / weights[is_kept].sum()
        atoms = atoms[:, is_kept]
        kept = super().draw()[1]
        kept["effects"] -= shift[:, None]
        kept["measures"] = Measure(weights, atoms - shift[:, None])
        kept["labels"] = state.labels.astype(kind)[self.panel.label_order]
        return np.r_[state.x, fixed, state.outer, facts, mean - shift, covariance], kept

    @cached_property
    def _absorbed(self) -> Array:
        """The matrix that picks out the part of the random effects' mean that can be
        moved into the fixed effects β without changing the fit.

        That part belongs to the random effects whose columns of ``Z`` are spanned by
        ``X``.
        """
        scaling = self.spec.scaling
        x = self.setting.errors.law.covariance
        root = scaling.random_root
        left = np.zeros(self.spec.q)
        for chunk in self.panel.chunks:
            residual = chunk.z(x) - scaling.overlap.T @ chunk.exog
            left += ((root.T @ residual) ** 2).sum(axis=(0, 2)) / self.panel.n_rows
        inside = left < 1e-12 * (root**2).sum(axis=0)
        return root * inside @ scaling.random
