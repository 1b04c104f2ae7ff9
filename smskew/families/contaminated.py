"""The contaminated normal tail: ``u = γ`` with probability ν, else 1."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from smskew.families.normal import log_normal_kernel
from smskew.families.tail import Moments, Tail, Values
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.parameter import Edge, Parameter
from smskew.numerics.special import mills_ratio
from smskew.storage.record import recorded

#: Minus the log of the smallest γ searched when only the random effects have this tail.
_FLOOR_AT = float(np.log(1e8))


def _components(
    n: Array, m: Array, a: Array | None, values: Values
) -> tuple[Array, Array]:
    """Return the logs of the wide and the narrow component's terms of the kernel."""
    nu, gamma = values
    wide = log_normal_kernel(gamma * m, None if a is None else np.sqrt(gamma) * a)
    with np.errstate(divide="ignore"):
        log_wide = np.log(nu)
        log_narrow = np.log1p(-nu)
    return log_wide + n / 2 * np.log(gamma) + wide, log_narrow + log_normal_kernel(m, a)


@recorded("contaminated tail")
@dataclass(frozen=True)
class ContaminatedTail(Tail):
    """The contaminated normal tail, whose weight is γ with probability ν, and else 1.

    The search coordinates give ``ν = sin²x`` and ``γ = exp(−|x|)``.
    """

    fixed: tuple[float | None, ...] = (None, None)

    name = "contaminated-normal"
    n_nodes = 2
    _severe_starts = ((0.7, 0.08), (0.93, 0.04))
    # No contamination is a whole ridge (ν = 0, ν = 1 or γ = 1), flat at its corners.
    _restarts = tuple(
        product((0.003, 0.02, 0.1, 0.3, 0.6, 0.9, 0.98), (0.1, 0.3, 0.55, 0.75, 0.9))
    )

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return Parameter("nu", 0.0, 1.0), Parameter("gamma", 0.0, 1.0)

    def check(self, parameter: Parameter, value: float) -> None:
        if (parameter.name, value) != ("nu", 0):
            super().check(parameter, value)

    def log_kernel(self, n: Array, m: Array, a: Array | None, values: Values) -> Array:
        return np.logaddexp(*_components(n, m, a, values))

    def mills_moment(
        self,
        power: float,
        n: Array,
        m: Array,
        a: Array,
        values: Values,
        log_kernel: Array,
    ) -> Array:
        gamma = values[1]
        wide, narrow = (
            np.exp(part - log_kernel) for part in _components(n, m, a, values)
        )
        wide = wide * gamma**power * mills_ratio(np.sqrt(gamma) * a)
        return wide + narrow * mills_ratio(a)

    def moments(self, n: Array, m: Array, a: Array | None, values: Values) -> Moments:
        gamma = values[1]
        wide, narrow = _components(n, m, a, values)
        base = np.logaddexp(wide, narrow)
        wide = np.exp(wide - base)
        narrow = np.exp(narrow - base)
        weight = gamma * wide + narrow
        squared = gamma**2 * wide + narrow
        if a is None:
            return Moments(base, weight, squared)
        wide = wide * np.sqrt(gamma) * mills_ratio(np.sqrt(gamma) * a)
        narrow = narrow * mills_ratio(a)
        return Moments(base, weight, squared, wide + narrow, gamma * wide + narrow)

    def log_unit(self, values: Values) -> Array:
        nu, gamma = values
        return nu * np.log(gamma)

    def weight_nodes(
        self, n: Array, m: Array, values: Values, place: Indices
    ) -> tuple[Array, Array]:
        nu, gamma = values
        with np.errstate(divide="ignore"):
            return place * np.log(gamma), np.log(np.where(place, nu, 1 - nu))

    def sample(self, rng: np.random.Generator, size: int, values: Values) -> Array:
        nu, gamma = values
        return np.where(rng.random(size) < nu, gamma, 1.0)

    def sample_symmetric(
        self, rng: np.random.Generator, n: Array, m: Array, values: Values
    ) -> Array:
        return self.sample_posterior(rng, n, m, None, values)

    def sample_posterior(
        self,
        rng: np.random.Generator,
        n: Array,
        m: Array,
        a: Array | None,
        values: Values,
    ) -> Array:
        wide, narrow = _components(n, m, a, values)
        return np.where(rng.logistic(size=m.shape) < wide - narrow, values[1], 1.0)

    def _value(self, position: int, coordinate: Array) -> Array:
        return np.exp(-np.abs(coordinate)) if position else np.sin(coordinate) ** 2

    def _coordinate(self, position: int, value: Array) -> Array:
        return -np.log(value) if position else np.arcsin(np.sqrt(value))

    def _starts(self, distances: Array) -> list[tuple[float, ...]]:
        starts: list[tuple[float, ...]] = [(0.25, 0.3), (0.05, 0.08), (0.8, 0.3)]
        if distances.max() > 30:  # Gross outliers need a component of their own.
            wild = distances > np.sqrt(distances.max())
            starts.append((min(wild.mean(), 0.5), 1 / distances[wild].mean()))
        return starts

    def without_errors(self) -> Tail:
        return ContaminatedEffectsTail(self.fixed, self.needs_mean)

    def spurious(self, values: Array, subjects: int) -> Array:
        # Among many subjects, one or two always lie close to some line by chance.
        narrow = (1 - values[..., 0]) * subjects
        tight = (values[..., 1] < 0.05) & (self.fixed[1] is None)
        return tight & (narrow < min(3.5, subjects / 2))

    def edge(self, coordinates: Array) -> Edge | None:
        nu, gamma = self.values(coordinates)
        if not self.free or nu * (1 - nu) * np.log(gamma) ** 2 > 1e-3:
            return None
        return Edge(
            np.zeros(len(self.free)),
            tuple(self.parameters[j].name for j in self.free),
            "The contamination is at the normal limit: the data give no sign of a "
            "second, wider component, and a normal tail fits as well.",
        )


@recorded("contaminated tail of effects")
@dataclass(frozen=True)
class ContaminatedEffectsTail(ContaminatedTail):
    """The contaminated normal tail for random effects whose errors do not share it.

    The narrow component can then shrink to a point, where the likelihood stays finite.
    The unit of the weight keeps the variance as it is on the way, and γ has a floor.
    """

    def with_errors(self) -> Tail:
        return ContaminatedTail(self.fixed, self.needs_mean)

    def log_unit(self, values: Values) -> Array:
        nu, gamma = values
        return -np.log1p(nu * (1 / gamma - 1))

    def _value(self, position: int, coordinate: Array) -> Array:
        folded = _FLOOR_AT * np.sin(coordinate / _FLOOR_AT)
        return super()._value(position, folded if position else coordinate)

    def _coordinate(self, position: int, value: Array) -> Array:
        x = super()._coordinate(position, value)
        return _FLOOR_AT * np.arcsin(np.minimum(x / _FLOOR_AT, 1)) if position else x

    def edge(self, coordinates: Array) -> Edge | None:
        if self.fixed[1] is not None or self.values(coordinates)[1] > 1e-4:
            return super().edge(coordinates)
        return Edge(
            np.append(coordinates[:-1], _FLOOR_AT * np.pi / 2),
            ("gamma",),
            "gamma is at its floor of 1e-08: the random effects vary only in a share "
            "nu of the subjects, with the dispersion D/gamma.",
        )
