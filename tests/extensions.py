"""The two extensions in the manual of release 0.2, with its imports and hooks.

Users hold programs like these, and stored examples name them, so they never change.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from smskew.component import Parameter
from smskew.correlation import Correlation
from smskew.families import Tail
from smskew.families.normal import log_normal_kernel


class RationalQuadratic(Correlation):
    parameters = (Parameter("range", lower=0.0),)

    def describe(self, time):
        return f"rational quadratic in {time}"

    def at_lags(self, x, lags):  # x is (..., 1), and the result (..., lags)
        return 1 / (1 + (lags / np.exp(x)) ** 2)

    def values(self, x):
        return np.exp(x)

    def coordinates(self, values):
        return np.log(values)

    def from_cube(self, unit):
        return special.logit(unit)

    def to_cube(self, x):
        return special.expit(x)

    def starts(self):
        return np.log([[0.5], [2.0]])


@dataclass(frozen=True)
class ThreePoint(Tail):
    fixed: tuple = (None,)  # None estimates a parameter

    name = "three-point"
    parameters = (Parameter("gamma", 0.0, 1.0),)
    n_nodes = 3

    def _terms(self, n, m, a, gamma):
        def term(u):
            skew = None if a is None else np.sqrt(u) * a
            return n / 2 * np.log(u) + log_normal_kernel(u * m, skew) - np.log(3)

        return np.stack([term(gamma**k) for k in range(3)])

    def log_kernel(self, n, m, a, values):
        return special.logsumexp(self._terms(n, m, a, *values), axis=0)

    def sample(self, rng, size, values):
        return values[0] ** rng.integers(3, size=size)

    def sample_symmetric(self, rng, n, m, values):  # u given y
        terms = self._terms(n, m, None, *values)
        return values[0] ** np.argmax(terms + rng.gumbel(size=terms.shape), axis=0)

    def weight_nodes(self, n, m, values, place):
        log_u = place * np.log(values[0])
        return log_u, np.full_like(log_u, -np.log(3))

    def _value(self, position, coordinate):
        return special.expit(coordinate)

    def _coordinate(self, position, value):
        return special.logit(value)

    def _starts(self, distances):
        return [(0.5,)]
