"""Coordinates in which the likelihood is differentiated and searched."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from smskew.families import HALF_NORMAL_MEAN, Tail, Values, unpack
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import STEP
from smskew.parameters.effect_coordinates import BallSkew, Symmetric
from smskew.parameters.specification import Specification
from smskew.parameters.values import Point


class Parameterization(ABC):
    """A smooth map from a vector ``x``, (..., size), to the model's parameters.

    The first ``n_linear`` coordinates are simply added to the coefficients of ``X``.
    The ``inner`` ones, from there to the end of the effects' tail, set the other
    coefficients, ``D`` and ``Δ``.
    """

    def __init__(self, spec: Specification, n_linear: int) -> None:
        self.spec = spec
        self.at = spec.at
        self.n_linear = n_linear
        self.size = spec.at["covariance"].stop
        self.inner = slice(n_linear, spec.at["tail"].stop)

    @abstractmethod
    def decode(self, x: Array) -> Point:
        """Return the model's parameters at the coordinates ``x``."""

    @abstractmethod
    def sizes(self, x: Array) -> Array:
        """Return how much each coordinate must change to matter, at the most."""

    @abstractmethod
    def algebra(self, inner: Array) -> tuple[Array, Array, Array]:
        """Return a ``Point``'s coefficients, dispersion and skew from ``x[inner]``.

        The coefficients lack the linear part of ``x``. They are in the weight's unit,
        whose log ``tail_at`` gives.
        """

    @abstractmethod
    def tail_at(self, x: Array) -> tuple[Array, Array]:
        """Return the values of the effects' tail from its coordinates ``x``.

        The first result holds all the tail's parameters, free and held. The second is
        the log of the unit in which the mixing weight is measured.
        """

    @property
    def is_direct(self) -> bool:
        """Whether ``covariance_at`` alone gives a ``Point``'s covariance coordinates.

        It does not if they also depend on another parameter, such as σ.
        """
        return True

    @property
    def is_polynomial(self) -> bool:
        """Whether the coordinates are entries of a factor of ``D``, with no penalty.

        The effects' dispersion ``D`` is then a quadratic in them.
        """
        return False

    @property
    def is_angular(self) -> bool:
        """Whether the coordinates are a square factor of ``D``, and angles for any Δ.

        ``D`` is the random effects' dispersion, and Δ their skewness.
        """
        return False

    def covariance_at(self, x: Array) -> Array:
        """Return a ``Point``'s covariance coordinates from that part of ``x``."""
        return x

    def steps(self, x: Array) -> Array:
        """Return each coordinate's step for finite differences at ``x``."""
        return STEP * self.sizes(x)

    def penalty(self, nonlinear: Array) -> Array | float:
        """Return the penalty to subtract from the log-likelihood.

        ``nonlinear`` is ``x[..., n_linear:]``.
        """
        return 0.0


class Penalty:
    """The penalty of Azzalini and Arellano-Valle (2013), which keeps λ finite."""

    def of_skewness(self, tail: Tail, values: Values, shape_squared: Array) -> Array:
        """Return the penalty on one skewing variable, given its squared shape λ'λ."""
        return tail.skew_penalty(shape_squared, values)

    def of_tail(self, tail: Tail, values: Values) -> Array | float:
        """Return the penalty on a tail's parameters, which is zero in this class."""
        return 0.0


class SearchCoordinates(Parameterization):
    """Unconstrained coordinates, in which every boundary is an ordinary point.

    β and σ² are held as ``−(β − origin)/σ`` and 1/σ, in which a normal regression is
    concave (Olsen, 1978). The other blocks have their own. Whether or not the model is
    centred, this β is the one for effects shifted by ``−√(2/π)Δ``, which keeps it
    nearly independent of Δ and ν. A ``reach`` below one stops Δ that much short of an
    infinite λ.
    """

    def __init__(
        self,
        spec: Specification,
        about: Point | None,
        penalty: Penalty | None = None,
        reach: float = 1.0,
    ) -> None:
        """Set up coordinates whose origin is the β of the point ``about``, or zero."""
        super().__init__(spec, spec.p)
        self.origin = np.zeros(spec.p)
        self._penalty = penalty
        self._reach = reach
        if about is not None:
            surplus = (HALF_NORMAL_MEAN * about.skew - about.centring) * about.sigma
            self.origin = about.fixed + spec.scaling.overlap @ surplus
        effects = replace(spec.effects, by_angle=True) if penalty else spec.effects
        self.effects = effects
        blocks = (effects if b is spec.effects else b for b in spec.blocks)
        #: Each block that has parameters, with its place in ``x``.
        self.blocks = [(block, self.at[block.name]) for block in blocks if block.size]

    def widened(self, count: int) -> "SearchCoordinates":
        """Return like coordinates for a model with ``count`` more columns of ``X``."""
        wider = SearchCoordinates(
            self.spec.widened(count), None, self._penalty, self._reach
        )
        wider.origin = np.pad(self.origin, (0, count))
        return wider

    @property
    def is_penalized(self) -> bool:
        """Whether a penalty or a shortened reach keeps the shape λ finite."""
        return self._penalty is not None or self._reach < 1

    @property
    def is_polynomial(self) -> bool:
        return self.effects.coordinates.is_a_factor and not self.is_penalized

    @property
    def is_angular(self) -> bool:
        kind = type(self.effects.coordinates)
        spec = self.spec
        all_skewed = kind is BallSkew and len(spec.effects.skew_terms) == spec.q
        return kind is Symmetric or (all_skewed and self._reach == 1)

    @property
    def skewing_variables(self) -> list[Array]:
        """The positions in ``x`` of each skewing variable's coordinates.

        The errors' variable comes last. Under a penalty, the coordinates are angles
        whose length is arctan λ.
        """
        of_effects = [
            self.at["effects"].start + np.array(v) for v in self.effects.variables
        ]
        return [*of_effects, *np.r_[self.at["error_skew"]][:, None]]

    def sizes(self, x: Array) -> Array:
        at = self.at
        sizes = np.empty_like(x)
        for block, place in self.blocks:
            sizes[..., place] = block.step_sizes(x[..., place])
        widest = sizes[..., at["effects"]].max(axis=-1, keepdims=True, initial=0.4)
        sizes[..., at["fixed"]] = 100 * widest
        return sizes

    def decode(self, x: Array) -> Point:
        spec = self.spec
        at = self.at
        coefficients, dispersion, skew = self.algebra(x[..., self.inner])
        coefficients[..., spec.q : -1] += x[..., at["fixed"]]
        tail, log_unit = self.tail_at(x[..., at["tail"]])
        point = Point(
            coefficients * np.exp(-log_unit / 2)[..., None],
            dispersion,
            skew,
            tail,
            spec.error_skew.values(x[..., at["error_skew"]]),
            spec.own_tail.values(x[..., at["error_tail"]]),
            self.covariance_at(x[..., at["covariance"]]),
        )
        return self._in_error_units(point, 1)

    def _in_error_units(self, point: Point, sign: int) -> Point:
        """Rescale and shift a point, or with ``sign`` −1 undo that.

        A change of either tail or of the errors' skewness then leaves both parts'
        typical spread, and the mean, about as they were.
        """
        spec = self.spec
        errors = self.spec.error_skew
        if spec.has_partner_errors:
            return point
        lost = (HALF_NORMAL_MEAN * errors.of_new_row(point.error_skew)) ** 2
        change = spec.own_tail.log_unit(unpack(point.error_tail)) - np.log1p(-lost)
        change = change - spec.of_errors(
            0 * change, spec.tail.log_unit(unpack(point.tail))
        )
        factor = np.exp(-change / 2)[..., None] ** sign
        coefficients = point.coefficients * factor
        if not spec.center:
            mean = errors.typical_mean(point.error_skew)[..., None] * errors.constant
            coefficients[..., spec.q : -1] += mean if sign > 0 else -mean * factor
        return replace(
            point,
            coefficients=coefficients,
            dispersion=point.dispersion * factor[..., None] ** 2,
            skew=point.skew * factor,
        )

    def scale_and_effects(self, inner: Array) -> tuple[Array, Array, Array]:
        """Return 1/σ, the effects' dispersion D/σ² and their skewness Δ/σ."""
        of_effects = inner[..., 1 : 1 + self.effects.size]
        dispersion, skew = self.effects.coordinates.decode(of_effects)
        return inner[..., 0], dispersion, self._reach * skew

    def algebra(self, inner: Array) -> tuple[Array, Array, Array]:
        spec = self.spec
        precision, dispersion, skew = self.scale_and_effects(inner)
        coefficients = np.zeros((*inner.shape[:-1], spec.q + spec.p + 1))
        coefficients[..., -1] = precision
        coefficients[..., spec.q : -1] = precision[..., None] * -self.origin
        if spec.skewed and spec.center:
            tail, log_unit = self.tail_at(inner[..., 1 + self.effects.size :])
            mean = spec.tail.skew_mean(unpack(tail)) * np.exp(log_unit / 2)
            coefficients[..., : spec.q] = mean[..., None] * skew
        surplus = HALF_NORMAL_MEAN * skew - coefficients[..., : spec.q]
        coefficients[..., spec.q : -1] += surplus @ spec.scaling.overlap.T
        return coefficients, dispersion, skew

    def tail_at(self, x: Array) -> tuple[Array, Array]:
        values = self.spec.tail.values(x)
        return values, self.spec.tail.log_unit(unpack(values)) + np.zeros(x.shape[:-1])

    def penalty(self, nonlinear: Array) -> Array | float:
        spec = self.spec
        penalty = self._penalty
        if penalty is None:
            return 0.0

        def part(at: slice) -> Array:
            return nonlinear[..., at.start - self.n_linear : at.stop - self.n_linear]

        values = unpack(spec.tail.values(part(self.at["tail"])))
        total = penalty.of_tail(spec.tail, values)
        shapes = self.effects.coordinates.shapes_squared(part(self.at["effects"]))
        for shape_squared in unpack(shapes):
            total = total + penalty.of_skewness(spec.tail, values, shape_squared)
        error_values = unpack(spec.own_tail.values(part(self.at["error_tail"])))
        total = total + penalty.of_tail(spec.own_tail, error_values)
        values = spec.of_errors(values, error_values)
        for shape_squared in unpack(np.tan(part(self.at["error_skew"])) ** 2):
            total = total + penalty.of_skewness(spec.error_tail, values, shape_squared)
        return total

    def encode(self, point: Point) -> Array:
        """Return the coordinates of a point, undoing ``decode``.

        A point that has none is replaced by a valid one nearby, with the same location.
        """
        spec = self.spec
        at = self.at
        x = np.zeros((*point.coefficients.shape[:-1], self.size))
        point = self._in_error_units(point, -1)
        effects = self.effects.coordinates
        x[..., at["effects"]] = effects.encode(point.dispersion, point.skew)
        x[..., at["tail"]] = spec.tail.coordinates(point.tail)
        x[..., at["error_skew"]] = spec.error_skew.coordinates(point.error_skew)
        x[..., at["error_tail"]] = spec.own_tail.coordinates(point.error_tail)
        x[..., at["covariance"]] = point.covariance
        root_unit = np.exp(self.tail_at(x[..., at["tail"]])[1] / 2)
        wanted = point.coefficients * root_unit[..., None]
        x[..., at["scale"]] = wanted[..., -1:]
        return self.with_location(x, wanted)

    def with_location(self, x: Array, coefficients: Array) -> Array:
        """Set β's part of ``x`` so that its mean is the one that ``coefficients`` give.

        ``x`` is changed in place, and returned.
        """
        spec = self.spec
        missing = coefficients - self.algebra(x[..., self.inner])[0]
        absorbed = missing[..., : spec.q] @ spec.scaling.overlap.T
        x[..., self.at["fixed"]] = missing[..., spec.q : -1] + absorbed
        return x
