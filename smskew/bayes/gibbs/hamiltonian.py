"""β, the errors' parameters and a process's atoms together, for Sahu errors.

Given the rows' skewing variables, errors with a sharp edge hold β and the atoms far
more tightly than the data do, and those hold the edge. So the variables are integrated
out, which leaves a row the log density ``−log σ − r²/2 + log Φ(λr)``, and all three
move by Hamiltonian dynamics. The mass matrix is the expected information at a fixed
reference, so it depends on the partition alone. Without a process there are no atoms,
and each subject's effects are given.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, special

from smskew.bayes.laws import Gaussian
from smskew.families import HALF_NORMAL_MEAN
from smskew.likelihood.latent.effects import EffectsLaw
from smskew.likelihood.latent.errors import ErrorRows
from smskew.numerics.arrays import Array, Indices, dot
from smskew.numerics.special import LOG_2PI, rough_log_ndtr

#: The leapfrog steps, and the logs of the shortest and longest.
_STEPS, _LENGTHS = 5, (-1.8, -0.8)
#: Where the information is averaged, in units of σ; densest at the edge.
_GRID = np.sinh(np.linspace(-8, 8, 400)) / 250


class SkewedRows:
    """The observed rows, at a ``GibbsCoordinates``'s two coordinates of the errors."""

    def __init__(
        self, rows: ErrorRows, law: EffectsLaw, prior: Gaussian, reference: Array
    ) -> None:
        self.law, self.prior, q = law, prior, rows.spec.q
        self.owners, columns = rows.flat()
        self.z, self.x, self.y = columns[:q], columns[q:-1], columns[-1]
        self.starts = np.cumsum(rows.n) - rows.n
        self.centring = float(rows.law.centring[0])
        self.whitener = np.linalg.inv(law.root)
        self.information = self._information(reference)

    def take_off(self, effects: Array) -> None:
        """Hold these effects, (q, N), as known."""
        self.y = self.y - dot(self.z, effects[:, self.owners])

    def _standard(self, errors: Array, own: Array) -> tuple[float, float, Array]:
        """σ, Δ/σ and ``r``."""
        ratio = np.tanh(own[1])
        sigma = np.exp(own[0]) / np.sqrt(1 - (HALF_NORMAL_MEAN * ratio) ** 2)
        return sigma, ratio, errors / sigma + self.centring * ratio

    def _scores(self, errors: Array, own: Array) -> tuple[Array, Array, Array, Array]:
        """Log densities, and their slopes in the location and the two coordinates."""
        (sigma, ratio, r), shape = self._standard(errors, own), np.sinh(own[1])
        argument = shape * r
        logs = rough_log_ndtr(argument)
        mills = np.exp(-logs - (argument * argument + LOG_2PI) / 2)
        by_location = (r - shape * mills) / sigma
        by_sd, turn = by_location * errors - 1, 1 - ratio**2
        growth = turn * ratio / (HALF_NORMAL_MEAN**-2 - ratio**2)
        by_skewness = growth * by_sd - self.centring * turn * sigma * by_location
        by_skewness += np.cosh(own[1]) * mills * r
        return logs - r * r / 2 - np.log(sigma), by_location, by_sd, by_skewness

    def _information(self, own: Array) -> Array:
        """One row's, (3, 3)."""
        sigma, ratio, _ = self._standard(_GRID, own)
        heights, *scores = self._scores(sigma * (_GRID - self.centring * ratio), own)
        weights = special.softmax(heights + np.log(np.gradient(_GRID)))
        return np.array(scores) * weights @ np.transpose(scores)

    def loglike(self, fixed: Array, own: Array, atoms: Array) -> Array:
        """Each subject's at each of these effects, less a constant, (C, N)."""
        r = self._standard(self.y - fixed @ self.x - atoms.T @ self.z, own)[2]
        terms = rough_log_ndtr(np.sinh(own[1]) * r) - r * r / 2
        return np.add.reduceat(terms, self.starts, axis=1)

    def _mass(self, design: Array, precision: Array) -> Array:
        mass, information = np.empty((len(design) + 2,) * 2), self.information
        mass[:-2, :-2] = information[0, 0] * design @ design.T + precision
        mass[-2:, :-2] = information[1:, :1] * design.sum(axis=1)
        mass[:-2, -2:] = mass[-2:, :-2].T
        # About zero, skewness has no information, and a spread of order n^(−1/6).
        least = np.diag([1, len(self.y) ** (1 / 3)])
        mass[-2:, -2:] = len(self.y) * information[1:, 1:] + least
        return mass

    def move(
        self,
        rng: np.random.Generator,
        start: Array,
        labels: Indices,
        skewing: Array,
        prior_gain: Callable[[Array], float],
    ) -> Array | None:
        """A new ``[β, atoms, coordinates]``, or None, given the atoms' own skewing.

        ``prior_gain`` is the rise in the log prior at new coordinates. The dynamics
        leave that prior out, and the test at their end puts it back.
        """
        p, count = len(self.x), skewing.shape[1]
        member = labels[self.owners] == np.arange(count)[:, None]
        design = np.vstack([self.x, *(self.z[:, None] * member)])
        means = self.law.shift[:, None] + self.law.loadings @ skewing
        mean, root = np.append(self.prior.mean, means), np.zeros((len(design),) * 2)
        root[:p, :p] = self.prior.root
        root[p:, p:] = np.kron(self.whitener, np.eye(count))
        precision = root.T @ root

        def slope(place: Array) -> tuple[float, Array]:
            linear, own = place[:-2], place[-2:]
            heights, *scores = self._scores(self.y - linear @ design, own)
            pull = precision @ (mean - linear)
            rest = scores[1].sum(), scores[2].sum()
            height = heights.sum() - (mean - linear) @ pull / 2
            return height, np.concatenate([design @ scores[0] + pull, rest])

        lower, failed = linalg.lapack.dpotrf(self._mass(design, precision), lower=True)
        if failed:  # Rounding, where the effects dwarf the errors.
            return None
        axes = linalg.lapack.dtrtri(lower, lower=True)[0]
        axes *= np.exp(rng.uniform(*_LENGTHS))
        place, momentum = start, rng.standard_normal(len(start))
        height, gradient = slope(place)
        level = height - momentum @ momentum / 2 - rng.standard_exponential()
        for step in range(_STEPS):
            momentum = momentum + axes @ gradient / (1 if step else 2)
            place = place + momentum @ axes
            height, gradient = slope(place)
        momentum = momentum + axes @ gradient / 2
        height += prior_gain(place[-2:]) - momentum @ momentum / 2
        # A path that diverges can end where Δ/σ rounds to one, at a prior's pole.
        return place if level < height < np.inf else None
