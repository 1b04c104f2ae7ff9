"""Coordinates in which the likelihood is differentiated."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import STEP
from smskew.parameters.effects import effect_coordinates
from smskew.parameters.penalty import Penalty
from smskew.parameters.specification import Point, Specification


class Chart(ABC):
    """A smooth map from a vector ``x``, (..., size), to the model's parameters.

    ``x`` is ``[linear | middle | tail | errors | correlation]``. The linear
    coordinates, if any, are simply added to the coefficients of ``X``. The
    ``inner`` ones, middle and tail, set the other coefficients, ``D`` and ``Δ``.
    """

    def __init__(self, spec: Specification, n_linear: int) -> None:
        self.spec = spec
        self.n_linear = n_linear
        end = spec.p + len(spec.entries[0]) + len(spec.skew_terms) + 1 + spec.n_tail
        self.size = end + spec.n_errors + spec.n_correlation
        self.inner = slice(n_linear, end)
        self.tail = slice(end - spec.n_tail, end)
        self.correlation = slice(end + spec.n_errors, self.size)

    @property
    def errors(self) -> slice:
        """Where the errors' skewness and own tail lie."""
        return slice(self.tail.stop, self.correlation.start)

    @abstractmethod
    def steps(self, x: Array) -> Array:
        """Steps for finite differences."""

    @abstractmethod
    def algebra(self, inner: Array) -> tuple[Array, Array, Array]:
        """A ``Point``'s coefficients, dispersion and skew, in the weight's unit."""

    @abstractmethod
    def tail_at(self, x: Array) -> tuple[Array, Array]:
        """From tail coordinates, all the tail's parameters and the log weight unit."""

    @abstractmethod
    def correlation_at(self, x: Array) -> Array:
        """From correlation coordinates, those of the structure."""

    def penalty(self, nonlinear: Array) -> Array | float:
        """What is subtracted from the log-likelihood, at ``x[..., n_linear:]``."""
        return 0.0

    def decode(self, x: Array) -> Point:
        """The parameters at ``x``."""
        coefficients, dispersion, skew = self.algebra(x[..., self.inner])
        coefficients[..., self.spec.q : self.spec.q + self.n_linear] += x[
            ..., : self.n_linear
        ]
        tail, log_unit = self.tail_at(x[..., self.tail])
        coefficients *= np.exp(-log_unit / 2)[..., None]
        return Point(
            coefficients,
            dispersion,
            skew,
            tail,
            self.correlation_at(x[..., self.correlation]),
        )


class SearchChart(Chart):
    """Unconstrained coordinates, in which every boundary is an ordinary point.

    The middle is 1/σ and then the effects' coordinates. The linear part is
    ``−(β − origin)/σ``: in these two a normal regression is concave (Olsen's
    parameterisation). Whether or not the model is centred, this β is the one for
    effects shifted by ``−√(2/π)Δ``, which keeps it nearly independent of Δ and ν.
    A ``reach`` below one stops Δ that much short of an infinite λ.
    """

    def __init__(
        self,
        spec: Specification,
        origin: Array,
        penalty: Penalty | None = None,
        reach: float = 1.0,
    ) -> None:
        super().__init__(spec, spec.p)
        self.origin = origin
        self._penalty, self._reach = penalty, reach
        self.effects = effect_coordinates(spec, by_angle=penalty is not None)
        self.effect_slice = slice(spec.p + 1, self.tail.start)

    @classmethod
    def about(
        cls,
        spec: Specification,
        point: Point,
        penalty: Penalty | None = None,
        reach: float = 1.0,
    ) -> SearchChart:
        """The chart whose origin is one point's β."""
        coefficients = point.coefficients
        surplus = HALF_NORMAL_MEAN * point.skew - coefficients[: spec.q]
        location = spec.scaling.overlap @ surplus - coefficients[spec.q : -1]
        origin = location * point.sigma
        return cls(spec, origin, penalty, reach)

    @property
    def angles(self) -> list[list[int]]:
        """Under a penalty, for each skewing variable the coordinates of arctan λ."""
        spec, end = self.spec, self.effect_slice.stop
        places = list(range(end - len(spec.skew_terms), end))
        effects = (
            [[j] for j in places] if spec.coordinatewise else [places] * spec.skewed
        )
        return effects + [[self.errors.start]] * spec.skewed_errors

    def sizes(self, x: Array) -> Array:
        """How much each coordinate must change to matter, at the most."""
        sizes = np.ones_like(x)
        sizes[..., self.spec.p] = np.abs(x[..., self.spec.p])
        sizes[..., self.effect_slice] = self.effects.sizes(x[..., self.effect_slice])
        widest = sizes[..., self.effect_slice].max(axis=-1, keepdims=True)
        sizes[..., : self.spec.p] = 100 * widest
        return sizes

    def steps(self, x: Array) -> Array:
        return STEP * self.sizes(x)

    def decode(self, x: Array) -> Point:
        point = super().decode(x)
        if self.spec.errors is None:
            return point
        errors = self.spec.errors.values(x[..., self.errors])
        factor, location = self._error_units(point.tail, errors)
        coefficients = point.coefficients * factor[..., None]
        coefficients[..., self.spec.q : -1] += location
        return replace(
            point,
            coefficients=coefficients,
            dispersion=point.dispersion * factor[..., None, None] ** 2,
            skew=point.skew * factor[..., None],
            errors=errors,
        )

    def _error_units(self, tail: Array, errors: Array) -> tuple[Array, Array]:
        """A factor for 1/σ and a term for −β/σ.

        With them, a change of either tail or of the errors' skewness leaves both
        parts' typical spread, and the mean, about as they were.
        """
        spec, law = self.spec, self.spec.errors
        assert law is not None
        change = law.log_unit(errors)
        if law.tail is not None:
            change = change - spec.tail.log_unit(unpack(tail))
        mean = law.typical_mean(errors) * (not spec.center)
        return np.exp(-change / 2), mean[..., None] * law.constant

    def scale_and_effects(self, inner: Array) -> tuple[Array, Array, Array]:
        """1/σ, D/σ² and Δ/σ."""
        effects = inner[..., 1 : 1 + self.effects.size]
        dispersion, skew = self.effects.decode(effects)
        return inner[..., 0], dispersion, self._reach * skew

    def algebra(self, inner: Array) -> tuple[Array, Array, Array]:
        spec, (precision, dispersion, skew) = self.spec, self.scale_and_effects(inner)
        coefficients = np.zeros((*inner.shape[:-1], spec.q + spec.p + 1))
        coefficients[..., -1] = precision
        coefficients[..., spec.q : -1] = precision[..., None] * -self.origin
        if spec.skewed and spec.center:
            tail, log_unit = self.tail_at(inner[..., 1 + self.effects.size :])
            mean = spec.tail.skew_mean(unpack(tail)) * np.exp(log_unit / 2)
            coefficients[..., : spec.q] = mean[..., None] * skew
        if spec.skewed:
            surplus = HALF_NORMAL_MEAN * skew - coefficients[..., : spec.q]
            coefficients[..., spec.q : -1] += surplus @ spec.scaling.overlap.T
        return coefficients, dispersion, skew

    def tail_at(self, x: Array) -> tuple[Array, Array]:
        values = self.spec.tail.values(x)
        return values, self.spec.tail.log_unit(unpack(values)) + np.zeros(x.shape[:-1])

    def correlation_at(self, x: Array) -> Array:
        return x

    def penalty(self, nonlinear: Array) -> Array | float:
        spec, penalty = self.spec, self._penalty
        if penalty is None:
            return 0.0
        ends = np.cumsum([1, self.effects.size, spec.n_tail, spec.n_errors])
        _, effects, tail, errors, _ = np.split(nonlinear, ends, axis=-1)
        values = unpack(spec.tail.values(tail))
        total = penalty.of_tail(spec.tail, values)
        for shape_squared in unpack(self.effects.shapes_squared(effects)):
            total = total + penalty.of_skewness(spec.tail, values, shape_squared)
        if spec.errors is not None and spec.own_tail is not None:
            values = unpack(spec.errors.values(errors)[..., 1:])
            total = total + penalty.of_tail(spec.own_tail, values)
        if spec.skewed_errors:
            shape_squared = np.tan(errors[..., 0]) ** 2
            total = total + penalty.of_skewness(spec.error_tail, values, shape_squared)
        return total

    def encode(self, point: Point) -> Array:
        """The coordinates of a point, or of a valid one nearby at its location."""
        spec = self.spec
        x = np.zeros((*point.coefficients.shape[:-1], self.size))
        if spec.errors is not None and point.errors is not None:
            x[..., self.errors] = spec.errors.coordinates(point.errors)
            factor, location = self._error_units(point.tail, point.errors)
            coefficients = point.coefficients.copy()
            coefficients[..., spec.q : -1] -= location
            point = replace(
                point,
                coefficients=coefficients / factor[..., None],
                dispersion=point.dispersion / factor[..., None, None] ** 2,
                skew=point.skew / factor[..., None],
            )
        x[..., self.tail] = spec.tail.coordinates(point.tail)
        x[..., self.correlation] = point.correlation
        x[..., self.effect_slice] = self.effects.encode(point.dispersion, point.skew)
        root_unit = np.exp(self.tail_at(x[..., self.tail])[1] / 2)
        wanted = point.coefficients * root_unit[..., None]
        x[..., spec.p] = wanted[..., -1]
        return self.with_location(x, wanted)

    def with_location(self, x: Array, coefficients: Array) -> Array:
        """Set the linear part of ``x`` to give these coefficients' location."""
        spec, missing = self.spec, coefficients - self.algebra(x[..., self.inner])[0]
        absorbed = missing[..., : spec.q] @ spec.scaling.overlap.T
        x[..., : spec.p] = missing[..., spec.q : -1] + absorbed
        return x
