"""The model by brute force, as a reference that shares no code with the package.

A subject has a weight ``u``, a half-normal ``T``, and

    b = shift + (Δ T + N(0, D − ΔΔ')) / √u,    ε = N(0, σ²C) / √u,    y = Xβ + Zb + ε.

Given ``u`` and ``T`` everything is jointly normal. So each quantity here is a
textbook normal formula on dense matrices, averaged over ``u`` and ``T`` by
quadrature. No skew-normal or skew-t closed form is used.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg, special
from statsmodels.tsa.arima_process import arma_acf

# Correlation structures: each maps a subject's times to a dense matrix.


def independent(times):
    return np.eye(len(times))


def arma(ar=(), ma=(), step=1.0):
    def matrix(times):
        lags = np.rint(_distances(times) / step).astype(int)
        count = lags.max(initial=0) + len(ar) + len(ma) + 1
        return arma_acf(np.r_[1, -np.array(ar)], np.r_[1, ma], count)[lags]

    return matrix


def car1(rho):
    return lambda times: rho ** _distances(times)


def dec(rho, power):
    return lambda times: rho ** (_distances(times) ** power)


def compound_symmetry(rho):
    return lambda times: rho + (1 - rho) * np.eye(len(times))


def _distances(times):
    return np.abs(np.subtract.outer(times, times))


# Quadrature

_NEGLIGIBLE = 60.0  # how far below its peak a log integrand is cut off
_OUTER_RULE = special.roots_legendre(160)
_INNER_RULE = special.roots_legendre(64)
_MOMENT_RULE = special.roots_legendre(600)  # a moment that barely exists decays slowly


def quadrature(log_integrand, lower, upper, rule):
    """Return nodes, and the log of each node's share of a unimodal integral.

    The limits may be arrays; the nodes then run along a new last axis. The range
    is first narrowed to where the integrand matters, so that the spike of an
    outlying subject is resolved as well as a broad peak.
    """
    lower, upper = np.broadcast_arrays(lower, upper)
    while True:
        grid = np.linspace(lower, upper, 33, axis=-1)
        values = log_integrand(grid)
        matters = values >= values.max(axis=-1, keepdims=True) - _NEGLIGIBLE
        cell = (upper - lower) / 32
        lower = np.maximum(lower, np.where(matters, grid, np.inf).min(-1) - cell)
        upper = np.minimum(upper, np.where(matters, grid, -np.inf).max(-1) + cell)
        if matters.sum(axis=-1).min() >= 16:
            break
    half = ((upper - lower) / 2)[..., None]
    nodes = lower[..., None] + half * (rule[0] + 1)
    return nodes, log_integrand(nodes) + np.log(half * rule[1])


@dataclass(frozen=True)
class Weight:
    """The distribution of ``u``."""

    tail: str
    nu: float = np.nan
    gamma: float = np.nan

    def integrate(self, log_function, rule=_OUTER_RULE):
        """Return values of ``u`` and the logs of their shares of E[function(u)]."""
        if self.tail == "normal":
            u = np.ones(1)
            return u, log_function(u)
        if self.tail == "contaminated-normal":
            u = np.array([self.gamma, 1.0])
            return u, np.log([self.nu, 1 - self.nu]) + log_function(u)
        log_u, shares = quadrature(
            lambda s: self._log_density_of_log(s) + log_function(np.exp(s)),
            -300.0,
            {"t": 7.0, "slash": 0.0}[self.tail],
            rule,
        )
        return np.exp(log_u), shares

    def _log_density_of_log(self, s):
        if self.tail == "slash":
            return np.log(self.nu) + self.nu * s
        half = self.nu / 2
        return half * (np.log(half) + s - np.exp(s)) - special.gammaln(half)

    def moment(self, power):
        _, shares = self.integrate(lambda u: power * np.log(u), _MOMENT_RULE)
        return np.exp(shares).sum()

    def draw(self, size, rng):
        if self.tail == "t":
            return rng.chisquare(self.nu, size) / self.nu
        if self.tail == "slash":
            return rng.beta(self.nu, 1, size)
        if self.tail == "contaminated-normal":
            return np.where(rng.random(size) < self.nu, self.gamma, 1.0)
        return np.ones(size)


# The model


@dataclass(frozen=True)
class Visits:
    """One subject's rows."""

    exog: np.ndarray  # (n, p)
    exog_re: np.ndarray  # (n, q)
    times: np.ndarray  # (n,)


@dataclass(frozen=True)
class Mixture:
    """A vector that is ``N(means[k], dispersion / u[k])`` with chance ``mass[k]``."""

    mass: np.ndarray  # (k,)
    u: np.ndarray  # (k,)
    means: np.ndarray  # (k, m)
    dispersion: np.ndarray  # (m, m)

    @property
    def mean(self):
        return self.mass @ self.means

    @property
    def cov(self):
        centred = self.means - self.mean
        between = (centred.T * self.mass) @ centred
        return between + self.dispersion * (self.mass @ (1 / self.u))

    @property
    def sd(self):
        return np.sqrt(np.diag(self.cov))

    def cdf(self, values):
        """Return each coordinate's distribution function at its entry of values."""
        sd = np.sqrt(np.diag(self.dispersion) / self.u[:, None])
        return self.mass @ special.ndtr((np.asarray(values) - self.means) / sd)


@dataclass(frozen=True)
class Truth:
    """A model with all its parameters given. ``delta_re = 0`` makes it symmetric."""

    fe_params: np.ndarray
    dispersion_re: np.ndarray
    delta_re: np.ndarray
    scale: float
    weight: Weight = field(default_factory=lambda: Weight("normal"))
    correlation: Callable = independent
    center: bool = True

    @cached_property
    def skew_mean(self):
        """E(ΔT/√u)."""
        if not self.delta_re.any():
            return self.delta_re
        return self.delta_re * np.sqrt(2 / np.pi) * self.weight.moment(-0.5)

    @property
    def shift(self):
        return -self.skew_mean if self.center else np.zeros_like(self.delta_re)

    @property
    def normal_part(self):
        return self.dispersion_re - np.outer(self.delta_re, self.delta_re)

    def location(self, visits):
        return visits.exog @ self.fe_params + visits.exog_re @ self.shift

    def population_mean(self, visits):
        return self.location(visits) + visits.exog_re @ self.skew_mean

    def dispersion(self, exog_re, times):
        """Return the covariance of responses given ``T`` and ``u = 1``."""
        errors = self.scale * self.correlation(times)
        return exog_re @ self.normal_part @ exog_re.T + errors

    def draw(self, visits, size, rng):
        """Return (size, n) independent draws of one subject's responses."""
        root_u = np.sqrt(self.weight.draw((size, 1), rng))
        half_normal = np.abs(rng.standard_normal((size, 1)))
        skewed = half_normal * self.delta_re + _normal(self.normal_part, size, rng)
        effects = self.shift + skewed / root_u
        errors = _normal(self.scale * self.correlation(visits.times), size, rng)
        mean = visits.exog @ self.fe_params
        return mean + effects @ visits.exog_re.T + errors / root_u


def _normal(cov, size, rng):
    return rng.multivariate_normal(np.zeros(len(cov)), cov, size, method="eigh")


class Subject:
    """What follows from a subject's responses, of which there may be none."""

    def __init__(self, truth, visits, endog):
        self.truth, self.visits = truth, visits
        root = np.linalg.cholesky(truth.dispersion(visits.exog_re, visits.times))
        self._whiten = np.linalg.inv(root)
        self._log_root = np.log(np.diag(root)).sum()
        self._resid = self._whiten @ (endog - truth.location(visits))
        self._loading = self._whiten @ visits.exog_re @ truth.delta_re

        u, log_shares = truth.weight.integrate(self._log_density_given)
        self.log_density = special.logsumexp(log_shares)
        half_normal, inner = self._over_half_normal(u)
        mass = special.softmax(log_shares)[:, None] * special.softmax(inner, axis=1)
        self._mass = mass.ravel()
        self._u = np.repeat(u, mass.shape[1])
        self._skewing = half_normal.ravel() / np.sqrt(self._u)

    def _over_half_normal(self, u):
        """Return nodes in ``T`` for each ``u``, and their log shares of f(y | u)."""
        r, d, column = self._resid, self._loading, u[:, None]
        constant = len(r) / 2 * np.log(column / (2 * np.pi)) - self._log_root

        def log_integrand(t):
            # The squared length of √u·r − t·d.
            square = (
                column * (r @ r) - 2 * np.sqrt(column) * t * (r @ d) + t**2 * (d @ d)
            )
            return constant - square / 2 + np.log(2 / np.pi) / 2 - t**2 / 2

        return quadrature(log_integrand, 0.0, 12 + np.sqrt(u * (r @ r)), _INNER_RULE)

    def _log_density_given(self, u):
        return special.logsumexp(self._over_half_normal(u)[1], axis=1)

    @property
    def weight(self):
        """E(u | y)."""
        return self._mass @ self._u

    @property
    def effects(self):
        """The distribution of ``b`` given ``y``."""
        truth = self.truth
        cross = truth.normal_part @ self.visits.exog_re.T
        return self._condition(truth.shift, truth.delta_re, truth.normal_part, cross)

    def future(self, visits):
        """Return the distribution of further responses given ``y``."""
        n = len(self._resid)
        joint = self.truth.dispersion(
            np.vstack([self.visits.exog_re, visits.exog_re]),
            np.r_[self.visits.times, visits.times],
        )
        return self._condition(
            self.truth.location(visits),
            visits.exog_re @ self.truth.delta_re,
            joint[n:, n:],
            joint[n:, :n],
        )

    def _condition(self, location, loading, dispersion, cross):
        """Regress a vector on ``y``, at each node ``(u, T)``."""
        gain = cross @ self._whiten.T
        resid = self._resid - np.outer(self._skewing, self._loading)
        means = location + np.outer(self._skewing, loading) + resid @ gain.T
        return Mixture(self._mass, self._u, means, dispersion - gain @ gain.T)


def symmetric_root(matrix):
    values, vectors = linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def delta_from_shape(dispersion, shape):
    """Return Δ for Azzalini's λ."""
    return symmetric_root(dispersion) @ shape / np.sqrt(1 + np.dot(shape, shape))
