"""New rows that are each a mixture of cases, plus a normal variable.

A case is a subject's closed-form forecast at one value of its level's effects. Given
also the subject's weight and skewing variable, it is normal. For quantiles those three
take the points of a fixed lattice, so a row's answer is the same in any table.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from smskew.families.tail import LONG_RULE
from smskew.likelihood.closed_form.effects import ClosedFormPredictive
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.quantiles import normal_mixture_quantiles

#: The lattice's points, and the step of its second coordinate: two Fibonacci numbers.
_POINTS, _STEP = 4181, 2584
#: The shifts that put its points in the middle of their cells.
_CENTRED = np.array([0.5, 0.5 / _POINTS])
#: The most rows, and the most cases, whose components are made at a time.
_ROWS, _CASES = 64, 4000


@dataclass(frozen=True)
class MixtureOfCases:
    """The distribution of a few rows. Each row's cases are consecutive."""

    cases: ClosedFormPredictive
    #: For each case: its row, its share of that row, and what it is moved by.
    owner: Indices
    share: Array
    shift: Array
    #: For each row, the variance of the normal variable.
    extra: Array

    def _averaged(self, values: Array) -> Array:
        return np.bincount(self.owner, self.share * values, len(self.extra))

    def mean(self) -> Array:
        return self._averaged(self.cases.mean() + self.shift)

    def variance(self) -> Array:
        within = self._averaged(self.cases.variance())
        with np.errstate(invalid="ignore"):
            apart = self.cases.mean() + self.shift - self.mean()[self.owner]
            total = within + self._averaged(apart**2) + self.extra
        return np.where(np.isinf(within), np.inf, total)

    @property
    def _is_normal(self) -> bool:
        latent = self.cases.latent
        has_one_case = len(self.owner) == len(self.extra)
        return has_one_case and latent.tail.is_normal and latent.a is None

    def quantiles(self, probabilities: Array) -> Array:
        """Return each row's quantiles, (rows, probabilities)."""
        if self._is_normal:
            spreads = np.sqrt(self.variance())[:, None]
            return self.mean()[:, None] + spreads * special.ndtri(probabilities)
        found = []
        for rows in self._few_rows():
            # Sampling by the root of the share puts more points in the tails.
            means, spreads, shares = self._components(rows, _POINTS, _CENTRED, 0.5)
            found.append(
                [
                    normal_mixture_quantiles(means, spreads, p, shares)
                    for p in probabilities
                ]
            )
        return np.concatenate(found, axis=1).T

    def normals(self, count: int, rng: np.random.Generator) -> Array:
        """Return the means and spreads of equal components, (2, count, rows)."""
        offsets = rng.random(2)  # They shift the lattice.
        parts = [
            self._components(rows, count, offsets, 1.0) for rows in self._few_rows()
        ]
        return np.concatenate([part[:2] for part in parts], axis=-1)

    def _few_rows(self) -> list[Indices]:
        size = int(np.clip(_CASES // np.bincount(self.owner).max(), 1, _ROWS))
        count = len(self.extra)
        return np.split(np.arange(count), range(size, count, size))

    def _weights(self, at: slice) -> tuple[Array, Array]:
        """Return nodes of ``√u`` for some cases, and their shares, (cases, nodes)."""
        latent = self.cases.latent
        n, m = latent.n[at], latent.m[at]
        a = 0 * m if latent.a is None else latent.a[at]
        place = np.arange(latent.tail.n_nodes or LONG_RULE)[:, None]
        values = [value + 0 * m for value in latent.values]
        log_u, logs = latent.tail.weight_nodes(n, m, values, place)
        root = np.exp(log_u / 2) + 0 * m
        logs = logs + (n * log_u - m * root**2) / 2 + special.log_ndtr(root * a)
        return root.T, special.softmax(logs, axis=0).T

    def _components(
        self, rows: Indices, count: int, offsets: Array, power: float
    ) -> tuple[Array, Array, Array]:
        """Return the means, spreads and shares of some rows' normals, (count, rows).

        Pairs of a case and a weight are sampled by a power of their share.
        """
        starts = np.searchsorted(self.owner, np.append(rows, rows[-1] + 1))
        at, given = slice(starts[0], starts[-1]), self.cases
        roots, shares = self._weights(at)
        shares = (shares * self.share[at, None]).ravel()
        marks, chosen = (np.arange(count) + offsets[0]) / count, []
        for first, end in pairwise((starts - starts[0]) * roots.shape[1]):
            below = np.cumsum(shares[first:end] ** power)
            chosen.append(first + np.searchsorted(below, marks * below[-1]))
        pair = np.transpose(chosen)
        case, root = starts[0] + pair // roots.shape[1], roots.ravel()[pair]
        means = given.centre[case] + self.shift[case]
        if given.latent.a is not None:
            uniform = (np.arange(count)[:, None] * _STEP / _POINTS + offsets[1]) % 1
            above = special.log_ndtr(root * given.latent.a[case]) + np.log1p(-uniform)
            means = means - given.loading[case] * special.ndtri_exp(above) / root
        rest = np.maximum(given.dispersion - given.loading**2, 0)[case]
        weights = shares[pair] ** (1 - power)
        spreads = np.sqrt(rest / root**2 + self.extra[rows])
        return means, spreads, weights / weights.sum(axis=0)
