"""A joint move of β, Sahu errors' parameters and any Dirichlet process's atoms.

Given the rows' skewing variables, errors with a sharp edge hold β and the atoms far
more tightly than the data do, and those hold the edge. So do the subjects' labels. Both
are therefore integrated out, and the rest moves by Hamiltonian dynamics. The mass
matrix is the expected information at a fixed reference, so it depends only on each
subject's chances of each atom. Without a process there is one atom of no effects, and
each subject's own are given.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, special

from smskew.bayes.gibbs.atoms import Subjects
from smskew.bayes.gibbs.skewed_rows import mixture, scores, standard
from smskew.bayes.laws import Gaussian
from smskew.likelihood.latent.effects import EffectsLaw
from smskew.likelihood.latent.errors import ErrorRows
from smskew.numerics.arrays import Array, dot
from smskew.numerics.compiled import probit_table
from smskew.numerics.special import mills_ratio

#: The logs of the shortest and longest leapfrog steps.
_LENGTHS = -1.8, -0.8
#: The errors at which the information is averaged, over σ; densest at the edge.
_GRID = np.sinh(np.linspace(-8, 8, 400)) / 250
#: The normal weight of each point of that grid, up to a constant.
_MASSES = np.gradient(_GRID) * np.exp(-(_GRID**2) / 2)


class SkewedRows:
    """The data of a model whose errors are each skew-normal (Sahu's family), prepared
    for Hamiltonian Monte Carlo.

    ``reference`` holds the errors' log standard deviation and ``artanh(Δ/σ)`` at which
    the mass matrix is computed.
    """

    def __init__(
        self, rows: ErrorRows, law: EffectsLaw, prior: Gaussian, reference: Array
    ) -> None:
        self.law = law
        self.prior = prior
        q = rows.spec.q
        self.owners, columns = rows.flat()
        columns = np.ascontiguousarray(columns)
        self.z = columns[:q]
        self.x = columns[q:-1]
        self.y = columns[-1]
        self.starts = np.append(0, np.cumsum(rows.n))
        self.centring = float(rows.law.centring[0])
        self.whitener = np.linalg.inv(law.root)
        #: Each subject's ``Z'[Z X 1]``.
        self.cross = self._sums(np.vstack([columns[:-1], np.ones_like(self.y)]))
        argument = np.sinh(reference[1]) * _GRID
        row_scores = scores(_GRID, mills_ratio(argument), reference, self.centring)
        weights = _MASSES * special.ndtr(argument)
        self.information = (
            row_scores * (weights / weights.sum()) @ row_scores.T
        )  # One row's.

    def _sums(self, columns: Array) -> Array:
        """Return each subject's cross-products of the random-effects design ``Z`` with
        ``k`` other data ``columns``, (q, k, subjects).
        """
        return np.add.reduceat(self.z[:, None] * columns, self.starts[:-1], axis=-1)

    def take_off(self, effects: Array) -> None:
        """Subtract the random effects' contribution ``Zb`` from the stored responses,
        and drop ``Z``, so that later updates treat the ``effects``, (q, subjects), as
        known.
        """
        self.y = self.y - dot(self.z, effects[:, self.owners])
        self.cross = self.cross[:0, len(self.z) :]
        self.z = self.z[:0]

    def subjects(self, fixed: Array, coordinates: Array) -> Subjects:
        """Return each subject's log-likelihood as a function of its random effects, for
        assigning subjects to Dirichlet process clusters.

        ``fixed`` is β, and ``coordinates`` holds the skew-normal errors' log standard
        deviation and ``artanh(Δ/σ)``.
        """
        sigma, ratio = standard(coordinates)
        shape = np.sinh(coordinates[1])
        q = len(self.z)
        r = (self.y - fixed @ self.x) / sigma + self.centring * ratio
        pull = self._sums(r)[:, 0] / sigma
        gram = self.cross[:, :q] / sigma**2
        return Subjects.of(pull, gram, self.starts, shape * r, shape / sigma * self.z)

    def _mass(self, chances: Array, precision: Array) -> Array:
        """Return the Hamiltonian Monte Carlo mass matrix for β, the Dirichlet process
        clusters' random effects, and the errors' scale and skewness.

        It is the expected information, plus the prior ``precision`` of β and those
        effects. ``chances`` holds the cluster membership probabilities, (subjects,
        clusters). Only the lower triangle is complete.
        """
        q = len(self.z)
        p = len(self.x)
        count = chances.shape[1]
        pooled = (self.cross @ chances).swapaxes(1, 2)
        size = p + q * count
        gram = np.zeros((size, size + 1))  # Of the design, with itself and with 1.
        gram[:p, :p] = self.x @ self.x.T
        gram[:p, -1] = self.x.sum(axis=1)
        gram[p:, [*range(p), -1]] = pooled[..., q:].reshape(q * count, p + 1)
        of_atoms = pooled[..., :q, None] * np.eye(count)[:, None]
        gram[p:, p:-1] = of_atoms.reshape(q * count, q * count)
        mass = np.zeros((size + 2,) * 2)
        information = self.information
        mass[:-2, :-2] = information[0, 0] * gram[:, :-1] + precision
        mass[-2:, :-2] = information[1:, :1] * gram[:, -1]
        # About zero, skewness has no information, and a spread of order n^(−1/6).
        least = np.diag([1, len(self.y) ** (1 / 3)])
        mass[-2:, -2:] = len(self.y) * information[1:, 1:] + least
        return mass  # Its lower triangle.

    def move(
        self,
        rng: np.random.Generator,
        start: Array,
        chances: Array,
        skewing: Array,
        steps: int,
        prior_gain: Callable[[Array], float],
    ) -> tuple[Array, Array] | None:
        """Make one Hamiltonian Monte Carlo update, of ``steps`` leapfrog steps, of β,
        any Dirichlet process clusters' random effects, and the errors' scale and
        skewness.

        ``start`` holds those parameters, in that order. ``chances`` holds each
        subject's prior cluster probabilities, and ``skewing`` the clusters' half-normal
        skewing variables. Return the new parameters and the posterior cluster
        probabilities, or None if the proposal is rejected.

        ``prior_gain`` gives the rise in the log prior at a new scale and skewness. The
        dynamics leave that prior out, and the acceptance test puts it back.
        """
        q = len(self.z)
        p = len(self.x)
        count = chances.shape[1]
        means = self.law.shift[:, None] + self.law.loadings @ skewing
        mean = np.append(self.prior.mean, means[:q])
        root = np.zeros((len(start) - 2,) * 2)
        root[:p, :p] = self.prior.root
        of_atoms = self.whitener[:q, None, :q, None] * np.eye(count)[:, None]
        root[p:, p:] = of_atoms.reshape(q * count, q * count)
        precision = root.T @ root
        table = probit_table()

        def slope(place: Array) -> tuple[float, Array, Array]:
            """Return the log posterior (without the errors' prior) and its gradient at
            the parameters ``place``, and each subject's cluster membership
            probabilities.
            """
            residual = self.y - place[:p] @ self.x
            height, by_row, by_parameter, shares = mixture(
                residual,
                self.z,
                self.starts,
                chances,
                place[p:-2].reshape(q, count),
                place[-2:],
                self.centring,
                table,
            )
            gradient = np.concatenate([self.x @ by_row, by_parameter])
            gap = mean - place[:-2]
            pull = precision @ gap
            gradient[:-2] += pull
            return height - gap @ pull / 2, gradient, shares

        lower, failed = linalg.lapack.dpotrf(self._mass(chances, precision), lower=True)
        if failed:  # Rounding, where the effects dwarf the errors.
            return None
        axes = linalg.lapack.dtrtri(lower, lower=True)[0]
        axes *= np.exp(rng.uniform(*_LENGTHS))
        place = start
        momentum = rng.standard_normal(len(start))
        height, gradient, shares = slope(place)
        level = height - momentum @ momentum / 2 - rng.standard_exponential()
        for step in range(steps):
            momentum = momentum + axes @ gradient / (1 if step else 2)
            place = place + momentum @ axes
            height, gradient, shares = slope(place)
        momentum = momentum + axes @ gradient / 2
        height += prior_gain(place[-2:]) - momentum @ momentum / 2
        # A path that diverges can end where Δ/σ rounds to one, at a prior's pole.
        return (place, shares) if level < height < np.inf else None
