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

#: The number of the lattice's points, which is a Fibonacci number.
_POINTS = 4181
#: The step of the lattice's second coordinate: the Fibonacci number before that.
_STEP = 2584
#: The shifts that put the lattice's points in the middle of their cells.
_CENTRED = np.array([0.5, 0.5 / _POINTS])
#: The most rows whose components are made at a time.
_ROWS = 64
#: The most cases whose components are made at a time.
_CASES = 4000


@dataclass(frozen=True)
class MixtureOfCases:
    """The predictive distribution of new rows, averaged over a shared effect, such as a
    site's.

    A row is a finite mixture plus an independent normal variable. A "case" is one
    component: a closed-form forecast at one value of the shared effect. Each row's
    cases are consecutive.
    """

    cases: ClosedFormPredictive
    #: The row that each case belongs to.
    owner: Indices
    #: Each case's probability within its row.
    share: Array
    #: The amount that is added to each case.
    shift: Array
    #: For each row, the variance of the normal variable.
    extra: Array

    def _averaged(self, values: Array) -> Array:
        """Return each row's probability-weighted mean of its mixture components'
        values.
        """
        return np.bincount(self.owner, self.share * values, len(self.extra))

    def mean(self) -> Array:
        """Return each new row's predictive mean, over its mixture's components."""
        return self._averaged(self.cases.mean() + self.shift)

    def variance(self) -> Array:
        """Return each new row's predictive variance; inf where none exists.

        It adds the variances within and between the mixture's components, and that of
        an independent normal term.
        """
        within = self._averaged(self.cases.variance())
        with np.errstate(invalid="ignore"):
            apart = self.cases.mean() + self.shift - self.mean()[self.owner]
            total = within + self._averaged(apart**2) + self.extra
        return np.where(np.isinf(within), np.inf, total)

    @property
    def _is_normal(self) -> bool:
        """Whether each row's predictive mixture is just one normal distribution."""
        latent = self.cases.latent
        has_one_case = len(self.owner) == len(self.extra)
        return has_one_case and latent.tail.is_normal and latent.a is None

    def quantiles(self, probabilities: Array) -> Array:
        """Return each new row's predictive quantiles, (rows, probabilities)."""
        if self._is_normal:
            spreads = np.sqrt(self.variance())[:, None]
            return self.mean()[:, None] + spreads * special.ndtri(probabilities)
        parts = []
        for rows in self._few_rows():
            # Sampling by the root of the share puts more points in the tails.
            means, spreads, shares = self._components(rows, _POINTS, _CENTRED, 0.5)
            parts.append(
                [
                    normal_mixture_quantiles(means, spreads, p, shares)
                    for p in probabilities
                ]
            )
        return np.concatenate(parts, axis=1).T

    def normals(self, count: int, rng: np.random.Generator) -> Array:
        """Draw ``count`` normals whose equal mixture approximates each row's forecast.

        Return their means and standard deviations, (2, count, rows).
        """
        offsets = rng.random(2)  # They shift the lattice.
        parts = [
            self._components(rows, count, offsets, 1.0) for rows in self._few_rows()
        ]
        return np.concatenate([part[:2] for part in parts], axis=-1)

    def _few_rows(self) -> list[Indices]:
        """Return the rows' positions, in groups small enough to bound memory."""
        size = int(np.clip(_CASES // np.bincount(self.owner).max(), 1, _ROWS))
        count = len(self.extra)
        return np.split(np.arange(count), range(size, count, size))

    def _weights(self, at: slice) -> tuple[Array, Array]:
        """Return a quadrature rule over the posterior of the latent mixing weight u.

        There is one for each of the forecast's mixture components in the slice ``at``.
        The two arrays are ``√u`` at the nodes and the nodes' probabilities,
        (components, nodes).
        """
        latent = self.cases.latent
        n = latent.n[at]
        m = latent.m[at]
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
        """Approximate some rows' predictive distributions by ``count`` normals each.

        Return their means, standard deviations and mixing probabilities, (count, rows).
        Pairs of a mixture component and a latent weight u are sampled on a quasi-random
        lattice, in proportion to their probability raised to ``power``. The two
        ``offsets`` shift the lattice.
        """
        starts = np.searchsorted(self.owner, np.append(rows, rows[-1] + 1))
        at = slice(starts[0], starts[-1])
        cases = self.cases
        roots, shares = self._weights(at)
        shares = (shares * self.share[at, None]).ravel()
        marks = (np.arange(count) + offsets[0]) / count
        chosen = []
        for first, end in pairwise((starts - starts[0]) * roots.shape[1]):
            below = np.cumsum(shares[first:end] ** power)
            chosen.append(first + np.searchsorted(below, marks * below[-1]))
        pair = np.transpose(chosen)
        case = starts[0] + pair // roots.shape[1]
        root = roots.ravel()[pair]
        means = cases.centre[case] + self.shift[case]
        if cases.latent.a is not None:
            uniform = (np.arange(count)[:, None] * _STEP / _POINTS + offsets[1]) % 1
            above = special.log_ndtr(root * cases.latent.a[case]) + np.log1p(-uniform)
            means = means - cases.loading[case] * special.ndtri_exp(above) / root
        symmetric_part = np.maximum(cases.dispersion - cases.loading**2, 0)[case]
        weights = shares[pair] ** (1 - power)
        spreads = np.sqrt(symmetric_part / root**2 + self.extra[rows])
        return means, spreads, weights / weights.sum(axis=0)
