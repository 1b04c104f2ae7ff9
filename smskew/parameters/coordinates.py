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
        """Convert the vector ``x`` to the model's parameter values, in scaled units."""

    @abstractmethod
    def sizes(self, x: Array) -> Array:
        """Return a typical scale for each entry of the parameter vector ``x``.

        The steps of finite differences are proportional to these scales.
        """

    @abstractmethod
    def algebra(self, inner: Array) -> tuple[Array, Array, Array]:
        """Return the residual's coefficients, and the random effects' D/σ² and Δ/σ.

        The coefficients turn the columns ``[Z X y]`` into the residual over σ.
        ``inner`` is the parameter vector up to the effects' tail, without any leading
        entries that are simply added to X's coefficients. σ is that of a subject whose
        latent mixing weight equals the unit that ``tail_at`` gives.
        """

    @abstractmethod
    def tail_at(self, x: Array) -> tuple[Array, Array]:
        """Return the random effects' tail parameters (such as ν) from their part ``x``
        of the parameter vector.

        The first result includes those held fixed. The second is the log of the unit, a
        typical value, in which the latent mixing weight is measured.
        """

    @property
    def is_direct(self) -> bool:
        """Whether the covariance parameters, such as correlations, can be converted for
        the likelihood without knowing any other parameter.

        If they also need one, such as σ, ``covariance_at`` is not enough.
        """
        return True

    @property
    def is_polynomial(self) -> bool:
        """Whether the random effects' dispersion D is quadratic in these parameters.

        It is if they are the entries of a square root of D, with no penalty. Its
        derivatives then need no finite differences.
        """
        return False

    @property
    def is_angular(self) -> bool:
        """Whether the random effects are parameterized by a Cholesky factor of their
        dispersion D, and by angles for any skewness Δ.

        Exact derivatives are known for that form.
        """
        return False

    def covariance_at(self, x: Array) -> Array:
        """Return the covariance parameters (correlation, variances and so on) in the
        likelihood's unconstrained form, from their part ``x`` of the vector.
        """
        return x

    def steps(self, x: Array) -> Array:
        """Return the finite-difference step for each entry of the parameter vector."""
        return STEP * self.sizes(x)

    def penalty(self, nonlinear: Array) -> Array | float:
        """Return the penalty on skewness and tails, to subtract from the log-
        likelihood.

        It is zero for an unpenalised fit. ``nonlinear`` is the parameter vector without
        its leading entries for β, ``x[..., n_linear:]``.
        """
        return 0.0


class Penalty:
    """The penalty of Azzalini and Arellano-Valle (2013), which keeps λ finite."""

    def of_skewness(self, tail: Tail, values: Values, shape_squared: Array) -> Array:
        """Return the log-likelihood penalty on skewness, from the squared shape λ'λ.

        It keeps λ finite, and depends on the ``tail`` and its parameters ``values``.
        """
        return tail.skew_penalty(shape_squared, values)

    def of_tail(self, tail: Tail, values: Values) -> Array | float:
        """Return the log-likelihood penalty on tail parameters such as ν: zero here."""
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
        """Set up the optimiser's unconstrained parameters for the model ``spec``.

        β is measured from its value in the parameter set ``about``, or from zero. A
        ``penalty``, or a ``reach`` below one that shrinks Δ, keeps the shape λ finite.
        """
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
        """Return this parameterization for a model with ``count`` more fixed effects.

        That model lacks any grouping factors above or across the subject.
        """
        wider = SearchCoordinates(
            self.spec.widened(count), None, self._penalty, self._reach
        )
        wider.origin = np.pad(self.origin, (0, count))
        return wider

    @property
    def is_penalized(self) -> bool:
        """Whether a penalty, or a cap on the skewness Δ, keeps the shape λ finite."""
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
        """For each half-normal skewing variable, the positions of its skewness
        parameters in the optimiser's vector.

        The errors' variable comes last. Under a penalty, those parameters are angles
        whose norm is arctan λ.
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
        """Adjust σ and β in a set of parameter values for the errors' tail and
        skewness.

        The optimiser can then change either tail, or the errors' skewness, and leave
        the mean and the typical spread of effects and errors about as they were.
        ``sign`` is 1 to adjust, as ``decode`` does, and −1 to undo that.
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
        """Return 1/σ, and the random effects' dispersion D/σ² and skewness Δ/σ.

        ``inner`` is the optimiser's unconstrained vector, from just after β.
        """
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
            """Return the entries that the slice ``at`` of the full parameter vector
            names.
            """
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
        """Convert parameter values to the optimiser's unconstrained vector.

        This undoes ``decode``. Values that no vector gives are replaced by valid ones
        nearby, with the same location.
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
        """Set β in the optimiser's vector ``x`` to match another fit's linear
        predictor.

        ``coefficients`` give that predictor, as the multipliers that turn the columns
        ``[Z X y]`` into the residual over σ. ``x`` is changed in place, and returned.
        """
        spec = self.spec
        missing = coefficients - self.algebra(x[..., self.inner])[0]
        absorbed = missing[..., : spec.q] @ spec.scaling.overlap.T
        x[..., self.at["fixed"]] = missing[..., spec.q : -1] + absorbed
        return x
