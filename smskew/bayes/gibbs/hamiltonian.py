"""β, the errors' parameters and a process's atoms together, for Sahu errors.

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
#: Where the information is averaged, in units of σ; densest at the edge.
_GRID = np.sinh(np.linspace(-8, 8, 400)) / 250
_MASSES = np.gradient(_GRID) * np.exp(-(_GRID**2) / 2)


class SkewedRows:
    """The observed rows, at a ``PartCoordinates``'s two coordinates of the errors."""

    def __init__(
        self, rows: ErrorRows, law: EffectsLaw, prior: Gaussian, reference: Array
    ) -> None:
        self.law, self.prior, q = law, prior, rows.spec.q
        self.owners, columns = rows.flat()
        columns = np.ascontiguousarray(columns)
        self.z, self.x, self.y = columns[:q], columns[q:-1], columns[-1]
        self.starts = np.append(0, np.cumsum(rows.n))
        self.centring = float(rows.law.centring[0])
        self.whitener = np.linalg.inv(law.root)
        #: Each subject's ``Z'[Z X 1]``.
        self.cross = self._sums(np.vstack([columns[:-1], np.ones_like(self.y)]))
        argument = np.sinh(reference[1]) * _GRID
        found = scores(_GRID, mills_ratio(argument), reference, self.centring)
        weights = _MASSES * special.ndtr(argument)
        self.information = found * (weights / weights.sum()) @ found.T  # One row's.

    def _sums(self, columns: Array) -> Array:
        return np.add.reduceat(self.z[:, None] * columns, self.starts[:-1], axis=-1)

    def take_off(self, effects: Array) -> None:
        """Hold these effects, (q, N), as known."""
        self.y = self.y - dot(self.z, effects[:, self.owners])
        self.z, self.cross = self.z[:0], self.cross[:0, len(self.z) :]

    def subjects(self, fixed: Array, own: Array) -> Subjects:
        """Their likelihoods as functions of the effects."""
        (sigma, ratio), shape, q = standard(own), np.sinh(own[1]), len(self.z)
        r = (self.y - fixed @ self.x) / sigma + self.centring * ratio
        normal = self._sums(r)[:, 0] / sigma, self.cross[:, :q] / sigma**2
        return Subjects.of(*normal, self.starts, shape * r, shape / sigma * self.z)

    def _mass(self, chances: Array, precision: Array) -> Array:
        (q, p), count = (len(self.z), len(self.x)), chances.shape[1]
        pooled, size = (self.cross @ chances).swapaxes(1, 2), p + q * count
        gram = np.zeros((size, size + 1))  # Of the design, with itself and with 1.
        gram[:p, :p], gram[:p, -1] = self.x @ self.x.T, self.x.sum(axis=1)
        gram[p:, [*range(p), -1]] = pooled[..., q:].reshape(q * count, p + 1)
        own = pooled[..., :q, None] * np.eye(count)[:, None]
        gram[p:, p:-1] = own.reshape(q * count, q * count)
        mass, information = np.zeros((size + 2,) * 2), self.information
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
        """A new ``[β, atoms, coordinates]`` and the chances given the rows, or None.

        ``skewing`` is the atoms' own. ``prior_gain`` is the rise in the log prior at
        new coordinates. The dynamics leave that prior out, and the test at their end
        puts it back.
        """
        (q, p), count = (len(self.z), len(self.x)), chances.shape[1]
        means = self.law.shift[:, None] + self.law.loadings @ skewing
        mean, root = (
            np.append(self.prior.mean, means[:q]),
            np.zeros((len(start) - 2,) * 2),
        )
        root[:p, :p] = self.prior.root
        own = self.whitener[:q, None, :q, None] * np.eye(count)[:, None]
        root[p:, p:] = own.reshape(q * count, q * count)
        precision, table = root.T @ root, probit_table()

        def slope(place: Array) -> tuple[float, Array, Array]:
            rows = self.y - place[:p] @ self.x, self.z, self.starts, chances
            height, by_row, by_rest, shares = mixture(
                *rows, place[p:-2].reshape(q, count), place[-2:], self.centring, table
            )
            gradient, gap = (
                np.concatenate([self.x @ by_row, by_rest]),
                mean - place[:-2],
            )
            pull = precision @ gap
            gradient[:-2] += pull
            return height - gap @ pull / 2, gradient, shares

        lower, failed = linalg.lapack.dpotrf(self._mass(chances, precision), lower=True)
        if failed:  # Rounding, where the effects dwarf the errors.
            return None
        axes = linalg.lapack.dtrtri(lower, lower=True)[0]
        axes *= np.exp(rng.uniform(*_LENGTHS))
        place, momentum = start, rng.standard_normal(len(start))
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
