"""The interface of a tail: the law of a subject's weight ``u``.

Given ``u``, a subject's ``n`` responses are skew-normal with their dispersion
divided by ``u``. With the squared Mahalanobis distance ``m`` and skew argument ``a``,
the density depends on the tail only through the kernel

    K(n, m, a) = E[ u^(n/2) exp(−um/2) · 2Φ(√u·a) ]

(Lachos, Dey and Cancho, 2009). Every posterior moment of ``u`` is a ratio of
kernels, so the likelihood and its derivatives need only ``log_kernel``. A new tail also
supplies draws of ``u``, a rule for it, and the hooks ``_value``, ``_coordinate`` and
``_starts`` for its parameters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy import special, stats

from smskew.numerics.arrays import Array, Indices
from smskew.numerics.draws import by_rejection
from smskew.numerics.parameter import Edge, Nesting, Parameter
from smskew.numerics.quadrature import gauss_rule

#: One array for each of a tail's parameters, fixed ones included.
Values: TypeAlias = Sequence[Array]

HALF_NORMAL_MEAN = float(np.sqrt(2 / np.pi))
#: The constant e₂ of Azzalini and Arellano-Valle (2013) for the skew-normal.
NORMAL_PENALTY_E2 = 0.2854166
#: How many nodes of ``weight_nodes`` it takes to reach the end of the heaviest tail.
LONG_RULE = 160


def shape_penalty(shape_squared: Array, e1: Array | float, e2: Array | float) -> Array:
    """Return ``c₁ log(1 + c₂ λ'λ)``, the log-likelihood penalty that keeps the
    estimated skewness λ finite.

    The constants are ``c₁ = 1/(4e₂)`` and ``c₂ = e₂/e₁``.
    """
    return np.log1p(e2 / e1 * shape_squared) / (4 * e2)


def unpack(values: Array) -> Values:
    """Split parameters on the last axis into a list with one array for each."""
    return [values[..., j] for j in range(values.shape[-1])]


@dataclass(frozen=True)
class Moments:
    """The log kernel, and the weight's moments given ``y`` that give its derivatives.

    ``R`` is the Mills ratio ``φ(√u·a)/Φ(√u·a)``. The last two fields are None without
    skewness.
    """

    log_kernel: Array
    weight: Array  # E(u)
    weight_squared: Array  # E(u²)
    mills: Array | None = None  # E(√u·R)
    weighted_mills: Array | None = None  # E(u√u·R)


@dataclass(frozen=True)
class Tail(ABC):
    """The distribution of the latent mixing weight ``u``, which makes tails heavy.

    Methods take a subject's row count ``n``, squared Mahalanobis distance ``m`` and
    skewness argument ``a``, and the parameters' ``values``. All of these broadcast.
    """

    #: The value at which each parameter is held, or None to estimate it.
    fixed: tuple[float | None, ...] = ()
    #: Whether E(u^(−½)) must exist, as centring a skewed family requires.
    needs_mean: bool = False

    name: ClassVar[str]
    #: Whether ``u`` is always one.
    is_normal: ClassVar[bool] = False
    #: Whether each row has a weight of its own, in place of each subject.
    by_row: ClassVar[bool] = False
    #: What a summary adds to the name of such errors, if they have no correlation.
    uncorrelated: ClassVar[str] = ", uncorrelated"
    #: A parameter above this, infinity included, is taken as this.
    largest: ClassVar[float] = np.inf
    #: How many values ``u`` takes; None for a continuum.
    n_nodes: ClassVar[int | None] = None
    _severe_starts: ClassVar[Sequence[tuple[float, ...]]] = ()
    _restarts: ClassVar[Sequence[tuple[float, ...]]] = ()

    def __post_init__(self) -> None:
        for parameter, value in zip(self.parameters, self.fixed, strict=True):
            if value is not None:
                self.check(parameter, value)

    def check(self, parameter: Parameter, value: float) -> None:
        """Raise ValueError if a tail parameter's value is outside its range."""
        if parameter.lower < value <= parameter.upper:
            return
        limits = f"be above {parameter.lower:g}"
        if np.isfinite(parameter.upper):
            limits = f"lie between {parameter.lower:g} and {parameter.upper:g}"
        elif self.needs_mean:
            limits += (
                " for the mean that centring removes to exist (or use center=False)"
            )
        raise ValueError(
            f"{parameter.name} of the {self.name} tail must {limits}; got {value:g}."
        )

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]:
        """The name and range of each of the tail's parameters, fixed ones included."""

    @abstractmethod
    def log_kernel(self, n: Array, m: Array, a: Array | None, values: Values) -> Array:
        """Return the log of ``E[u^(n/2) exp(−um/2)·2Φ(√u·a)]`` over the mixing weight.

        This is the factor of a subject's density that depends on the tail. ``n`` counts
        its rows, ``m`` is its squared Mahalanobis distance, and ``a`` its skewness
        argument (None for no skewness). The result is +inf where the mean diverges.
        """

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int, values: Values) -> Array:
        """Draw ``size`` latent mixing weights from their prior distribution."""

    def of_rows(
        self, rng: np.random.Generator, weight: Array, n: int, values: Values
    ) -> Array:
        """Return mixing weights for simulating each subject's ``n`` rows. By default
        the rows share the subject's own ``weight``, which is returned unchanged.
        """
        return weight

    @abstractmethod
    def sample_symmetric(
        self, rng: np.random.Generator, n: Array, m: Array, values: Values
    ) -> Array:
        """Draw each subject's mixing weight from its posterior without skewness, given
        its row count ``n`` and squared Mahalanobis distance ``m``.
        """

    @abstractmethod
    def weight_nodes(
        self, n: Array, m: Array, values: Values, place: Indices
    ) -> tuple[Array, Array]:
        """Return log nodes and log masses for integrating over the mixing weight ``u``.

        ``place``, (K, 1), counts nodes down from the largest ``u`` that matters. For
        ``n`` rows and squared Mahalanobis distance ``m``, the rule integrates any
        mixture over ``r ≥ m`` of ``u^(n/2) exp(−ur/2)`` to about 1e-9.
        """

    def weight_score(self, log_u: Array, values: Values) -> Array:
        """Return the derivative in ν of the mixing weight's log density, at ``log_u``.
        It is used only where ``has_weight_score`` is true.
        """
        raise NotImplementedError

    def has_weight_score(self, values: Array) -> bool:
        """Return whether quadrature of the mixing weight's score in ν is accurate."""
        return False

    def weight_rule(
        self, n: Array, m: Array, values: Values, count: int
    ) -> tuple[Array, Array]:
        """Return ``count`` log nodes and log masses to integrate over mixing weights.

        The rule is Gauss's in ``u^¼`` for ``u^(n/2) exp(−um/2)``, with ``n`` rows and
        squared Mahalanobis distance ``m``, so it suits that times a smooth function of
        ``√u``. Nodes lie on a last axis. A discrete weight keeps its own support.
        """
        n, m, *values = np.broadcast_arrays(n, m, *values)
        place = np.arange(self.n_nodes or LONG_RULE)[:, None]
        long = self.weight_nodes(
            n.ravel(), m.ravel(), [v.ravel() for v in values], place
        )
        log_u, masses = (part.T.reshape(*m.shape, -1) for part in long)
        if self.n_nodes:
            return log_u, masses

        def kernel(log_u: Array) -> Array:
            """Return the log of ``u^(n/2) exp(−um/2)`` at the nodes."""
            return (n[..., None] * log_u - m[..., None] * np.exp(log_u)) / 2

        nodes, shares = gauss_rule(np.expm1(log_u / 4), masses + kernel(log_u), count)
        log_u = 4 * np.log1p(nodes)
        log_total = self.log_kernel(n, m, None, values)
        return log_u, np.log(shares) + log_total[..., None] - kernel(log_u)

    def sample_posterior(
        self,
        rng: np.random.Generator,
        n: Array,
        m: Array,
        a: Array | None,
        values: Values,
    ) -> Array:
        """Draw each subject's mixing weight from its posterior, given its row count
        ``n``, squared Mahalanobis distance ``m`` and skewness argument ``a`` (or None).
        """
        if a is None:
            return self.sample_symmetric(rng, n, m, values)
        n, a, *flat_values = (v.ravel() for v in np.broadcast_arrays(n, a, *values))
        # For negative a, most of Φ(√u·a) is a Gaussian factor that joins m.
        distance = m.ravel() + np.minimum(a, 0) ** 2

        def propose(i: Indices) -> tuple[Array, Array]:
            """Propose mixing weights for subjects ``i``, with acceptance chances."""
            u = self.sample_symmetric(
                rng, n[i], distance[i], [v[i] for v in flat_values]
            )
            x = np.sqrt(u) * a[i]
            return u, np.where(
                x > 0, special.ndtr(x), special.erfcx(np.abs(x) / 2**0.5)
            )

        return by_rejection(rng, len(a), propose).reshape(m.shape)

    def _value(self, position: int, coordinate: Array) -> Array:
        """Map a tail parameter from the optimiser's scale (by default its log)."""
        return np.exp(coordinate)

    def _coordinate(self, position: int, value: Array) -> Array:
        """Map a tail parameter to the optimiser's scale (by default its log)."""
        return np.log(value)

    @abstractmethod
    def _starts(self, distances: Array) -> list[tuple[float, ...]]:
        """Return starting values of the tail's parameters for the optimiser, given each
        subject's rough squared Mahalanobis distance per row.
        """

    def edge(self, coordinates: Array) -> Edge | None:
        """Return the parameter-space boundary that the estimates are near, or None."""
        return None

    def spurious(self, values: Array, subjects: int) -> Array:
        """Return whether each local maximum of the likelihood, with tail parameters
        ``values``, is spurious because it fits only a subject or two; by default no.
        """
        return np.zeros(values.shape[:-1], dtype=bool)

    def nesting(self, smaller: Tail) -> Nesting | None:
        """Return how the tail ``smaller`` is nested in this one, for a likelihood ratio
        test: regularly, on a boundary or unidentified; None if it is not.
        """
        if smaller.name == self.name:
            pairs = zip(self.fixed, smaller.fixed, strict=True)
            agree = all(mine in (None, theirs) for mine, theirs in pairs)
            return Nesting.REGULAR if agree else None
        if not (smaller.is_normal and self.free):
            return None
        return Nesting.BOUNDARY if len(self.free) == 1 else Nesting.UNIDENTIFIED

    def default_priors(self, estimate: Array) -> list[Any]:
        """Return each parameter's prior, a scipy distribution, given ML estimates."""
        return [stats.uniform(p.lower, p.upper - p.lower) for p in self.parameters]

    def log_unit(self, values: Values) -> Array | float:
        """Return the log of a typical mixing weight, by which the optimiser rescales
        dispersions so that a change of tail is not mostly a change of scale.
        """
        return 0.0

    def skew_penalty(self, shape_squared: Array, values: Values) -> Array:
        """Return the log-likelihood penalty on λ'λ that keeps the skewness λ finite.
        The default is Azzalini and Arellano-Valle's (2013) for the skew-normal.
        """
        return shape_penalty(shape_squared, 1 / 3, NORMAL_PENALTY_E2)

    def elliptical_information(self, n: Array, values: Values) -> tuple[Array, ...]:
        """Return constants of a symmetric model's Fisher information, or () if unknown.

        For ``n`` rows, squared Mahalanobis distance ``m`` and posterior mean mixing
        weight ``w``: ``E(w²m)/n``, ``E(w²m²)/(n(n+2))``, and for the ``t`` free tail
        parameters ``E(score·wm)/n``, (t, N), and ``E(score·score')``, (t, t, N).
        """
        return ()

    def symmetric_quantile(
        self, p: Array, n: Array, m: Array, values: Values
    ) -> Array | None:
        """Return ``p`` quantiles of ``N(0, 1)/√u``, with the mixing weight ``u`` from a
        subject's posterior without skewness; None if there is no closed form.
        """
        return None

    @property
    def free(self) -> list[int]:
        """The positions of the estimated parameters among all the tail's parameters."""
        return [j for j, value in enumerate(self.fixed) if value is None]

    def with_mean(self) -> Tail:
        """Return a copy whose parameters are limited so that a skewed mean exists."""
        return replace(self, needs_mean=True)

    def without_errors(self) -> Tail:
        """Return this tail for random effects whose mixing weight the errors lack."""
        return self

    def with_errors(self) -> Tail:
        """Return this tail for a mixing weight shared by random effects and errors."""
        return self

    def complete(self, free_values: Array) -> Array:
        """Return all the tail's parameters, adding the fixed ones to the estimated."""
        values = np.empty((*free_values.shape[:-1], len(self.fixed)))
        values[...] = [np.nan if value is None else value for value in self.fixed]
        values[..., self.free] = free_values
        return values

    def values(self, coordinates: Array) -> Array:
        """Return all the tail's parameters from the optimiser's unconstrained ones."""
        values = self.complete(coordinates)
        for j in self.free:
            values[..., j] = self._value(j, values[..., j])
        return values

    def coordinates(self, values: Array) -> Array:
        """Map the tail's estimated parameters to the optimiser's unbounded scale."""
        coordinates = values[..., self.free]
        for place, j in enumerate(self.free):
            coordinates[..., place] = self._coordinate(j, values[..., j])
        return coordinates

    def starts(self, distances: Array) -> Array:
        """Return starting values of the tail's parameters, (starts, parameters), given
        each subject's rough squared Mahalanobis distance per row.
        """
        return self._distinct(self._starts(distances))

    def severe_starts(self) -> Array:
        """Return starting values for tails so heavy that most subjects are outliers."""
        return self._distinct(self._severe_starts or self._starts(np.ones(1)))

    def restarts(self) -> Array:
        """Return tail parameters to retry when the optimiser stalls on a boundary."""
        return self._distinct(self._restarts) if self._restarts else np.zeros((0, 0))

    def _distinct(self, rows: Sequence[tuple[float, ...]]) -> Array:
        """Return the distinct rows of parameter values, with the fixed ones put in."""
        free = dict.fromkeys(tuple(row[j] for j in self.free) for row in rows)
        return self.complete(np.array(list(free)))

    def prior_moment(self, power: float, values: Values) -> Array:
        """Return the mixing weight's moment ``E(u^power)``; inf if there is none."""
        return np.exp(self.log_kernel(np.array(2 * power), np.zeros(()), None, values))

    def skew_mean(self, values: Values) -> Array:
        """Return ``√(2/π)·E(u^−½)``, the skewed effects' mean per unit of skewness."""
        return HALF_NORMAL_MEAN * self.prior_moment(-0.5, values)

    def moment(
        self,
        power: float,
        n: Array,
        m: Array,
        a: Array | None,
        values: Values,
        log_kernel: Array,
    ) -> Array:
        """Return the posterior moment ``E(u^power | y)`` of a subject's latent mixing
        weight. ``log_kernel`` is that posterior's log normalising constant.
        """
        return np.exp(self.log_kernel(n + 2 * power, m, a, values) - log_kernel)

    def mills_moment(
        self,
        power: float,
        n: Array,
        m: Array,
        a: Array,
        values: Values,
        log_kernel: Array,
    ) -> Array:
        """Return the posterior mean of ``u^power·φ(√u·a)/Φ(√u·a)``, for the score of a
        subject with mixing weight ``u`` and skewness argument ``a``.
        """
        return HALF_NORMAL_MEAN * self.moment(
            power, n, m + a * a, None, values, log_kernel
        )

    def moments(self, n: Array, m: Array, a: Array | None, values: Values) -> Moments:
        """Return the tail's term of each subject's log density, and the posterior
        moments of the mixing weight that its derivatives need. Override it for speed.
        """
        base = self.log_kernel(n, m, a, values)
        first, second = (self.moment(j, n, m, a, values, base) for j in (1, 2))
        if a is None:
            return Moments(base, first, second)
        mills = (self.mills_moment(j, n, m, a, values, base) for j in (0.5, 1.5))
        return Moments(base, first, second, *mills)
