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
    """Return the logs of the two terms of a subject's contaminated normal density, less
    shared constants: the wide (outlier) component's, then the narrow one's.

    Each includes its mixing proportion. ``n`` is the subject's row count, ``m`` its
    squared Mahalanobis distance, and ``a`` its skewness argument (None for no
    skewness).
    """
    nu, gamma = values
    wide = log_normal_kernel(gamma * m, None if a is None else np.sqrt(gamma) * a)
    with np.errstate(divide="ignore"):
        log_wide = np.log(nu)
        log_narrow = np.log1p(-nu)
    return log_wide + n / 2 * np.log(gamma) + wide, log_narrow + log_normal_kernel(m, a)


@recorded("contaminated tail")
@dataclass(frozen=True)
class ContaminatedTail(Tail):
    """The contaminated normal tail, whose mixing weight is γ with probability ν, else
    1.

    The optimiser's unconstrained parameters give ``ν = sin²x`` and ``γ = exp(−|x|)``.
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
        """The names and ranges of the outlier proportion ν and their precision γ."""
        return Parameter("nu", 0.0, 1.0), Parameter("gamma", 0.0, 1.0)

    def check(self, parameter: Parameter, value: float) -> None:
        """Raise ValueError unless ν lies in [0, 1], or γ in (0, 1]."""
        if (parameter.name, value) != ("nu", 0):
            super().check(parameter, value)

    def log_kernel(self, n: Array, m: Array, a: Array | None, values: Values) -> Array:
        """Return the factor of a subject's log density that depends on the contaminated
        normal tail.

        It is the log of ``E[u^(n/2) exp(−um/2)·2Φ(√u·a)]`` over the latent mixing
        weight ``u``, which is γ with probability ν, and else 1. ``n`` is the subject's
        row count, ``m`` its squared Mahalanobis distance, and ``a`` its skewness
        argument (None for no skewness).
        """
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
        """Return a subject's posterior mean of ``u^power·φ(√u·a)/Φ(√u·a)`` over the two
        values, γ and 1, of its mixing weight ``u``, for the likelihood's derivatives.

        ``n`` is the subject's row count, ``m`` its squared Mahalanobis distance, and
        ``a`` its skewness argument. ``log_kernel`` is the log normalising constant of
        that posterior.
        """
        gamma = values[1]
        wide, narrow = (
            np.exp(part - log_kernel) for part in _components(n, m, a, values)
        )
        wide = wide * gamma**power * mills_ratio(np.sqrt(gamma) * a)
        return wide + narrow * mills_ratio(a)

    def moments(self, n: Array, m: Array, a: Array | None, values: Values) -> Moments:
        """Return the contaminated normal tail's term of each subject's log density, and
        the posterior moments of the latent mixing weight ``u`` that its derivatives
        need.

        These are the means of ``u``, ``u²`` and, with skewness, ``√u·R`` and ``u√u·R``
        for ``R = φ(√u·a)/Φ(√u·a)``. ``n`` is the subject's row count, ``m`` its squared
        Mahalanobis distance, and ``a`` its skewness argument (None for no skewness).
        """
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
        """Return ``ν log γ``, the mean log of the latent mixing weight.

        The optimiser rescales the dispersions by it, so that a change of tail is not
        mostly a change of scale.
        """
        nu, gamma = values
        return nu * np.log(gamma)

    def weight_nodes(
        self, n: Array, m: Array, values: Values, place: Indices
    ) -> tuple[Array, Array]:
        """Return the logs of the mixing weight's two values and of their probabilities,
        as an exact quadrature rule.

        ``place`` is 0 for the weight 1, and 1 for the outliers' weight γ.
        """
        nu, gamma = values
        with np.errstate(divide="ignore"):
            return place * np.log(gamma), np.log(np.where(place, nu, 1 - nu))

    def sample(self, rng: np.random.Generator, size: int, values: Values) -> Array:
        """Draw ``size`` latent mixing weights: γ with probability ν, and else 1."""
        nu, gamma = values
        return np.where(rng.random(size) < nu, gamma, 1.0)

    def sample_symmetric(
        self, rng: np.random.Generator, n: Array, m: Array, values: Values
    ) -> Array:
        """Draw each subject's mixing weight, γ or 1, from its posterior without
        skewness.

        ``n`` is the subject's row count, and ``m`` its squared Mahalanobis distance.
        """
        return self.sample_posterior(rng, n, m, None, values)

    def sample_posterior(
        self,
        rng: np.random.Generator,
        n: Array,
        m: Array,
        a: Array | None,
        values: Values,
    ) -> Array:
        """Draw each subject's mixing weight, γ (outlier) or 1, from its posterior.

        ``n`` is the subject's row count, ``m`` its squared Mahalanobis distance, and
        ``a`` its skewness argument (None for no skewness).
        """
        wide, narrow = _components(n, m, a, values)
        return np.where(rng.logistic(size=m.shape) < wide - narrow, values[1], 1.0)

    def _value(self, position: int, coordinate: Array) -> Array:
        """Return ``ν = sin²x`` (``position`` 0) or ``γ = exp(−|x|)`` (``position`` 1)
        from the optimiser's unconstrained parameter ``x``.
        """
        return np.exp(-np.abs(coordinate)) if position else np.sin(coordinate) ** 2

    def _coordinate(self, position: int, value: Array) -> Array:
        """Return the optimiser's unconstrained parameter for a value of ν (``position``
        0) or γ (``position`` 1).
        """
        return -np.log(value) if position else np.arcsin(np.sqrt(value))

    def _starts(self, distances: Array) -> list[tuple[float, ...]]:
        """Return starting values of (ν, γ), with an extra pair if there are gross
        outliers.

        ``distances`` is each subject's rough squared Mahalanobis distance per row.
        """
        starts: list[tuple[float, ...]] = [(0.25, 0.3), (0.05, 0.08), (0.8, 0.3)]
        if distances.max() > 30:  # Gross outliers need a component of their own.
            wild = distances > np.sqrt(distances.max())
            starts.append((min(wild.mean(), 0.5), 1 / distances[wild].mean()))
        return starts

    def without_errors(self) -> Tail:
        """Return the variant of this tail for random effects whose mixing weight the
        errors do not share, in which γ has a lower limit.
        """
        return ContaminatedEffectsTail(self.fixed, self.needs_mean)

    def spurious(self, values: Array, subjects: int) -> Array:
        """Return whether each local maximum of the likelihood is spurious, with a very
        narrow component fitted to three subjects or fewer.

        ``values``, (..., 2), holds ν and γ at each, and ``subjects`` is their number in
        the data.
        """
        # Among many subjects, one or two always lie close to some line by chance.
        narrow = (1 - values[..., 0]) * subjects
        tight = (values[..., 1] < 0.05) & (self.fixed[1] is None)
        return tight & (narrow < min(3.5, subjects / 2))

    def edge(self, coordinates: Array) -> Edge | None:
        """Return the boundary of no contamination if the estimates are near it, or
        None.

        ``coordinates`` holds the estimates on the optimiser's unconstrained scale.
        """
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
        """Return the ordinary contaminated normal tail with the same settings, in which
        a subject's random effects and errors share one mixing weight.
        """
        return ContaminatedTail(self.fixed, self.needs_mean)

    def log_unit(self, values: Values) -> Array:
        """Return ``−log E(1/u)`` for the latent mixing weight ``u``.

        The optimiser rescales the random effects' dispersion by it, so that their
        variance stays the same as ν and γ change.
        """
        nu, gamma = values
        return -np.log1p(nu * (1 / gamma - 1))

    def _value(self, position: int, coordinate: Array) -> Array:
        """Return ν (``position`` 0) or γ (``position`` 1) from the optimiser's
        unconstrained parameter, keeping γ at 1e-8 or more.
        """
        folded = _FLOOR_AT * np.sin(coordinate / _FLOOR_AT)
        return super()._value(position, folded if position else coordinate)

    def _coordinate(self, position: int, value: Array) -> Array:
        """Return the optimiser's unconstrained parameter for a value of ν (``position``
        0) or γ (``position`` 1), taking a γ below 1e-8 as 1e-8.
        """
        x = super()._coordinate(position, value)
        return _FLOOR_AT * np.arcsin(np.minimum(x / _FLOOR_AT, 1)) if position else x

    def edge(self, coordinates: Array) -> Edge | None:
        """Return the boundary that the estimates are near, or None: γ's lower limit of
        1e-8, or no contamination.

        ``coordinates`` holds the estimates on the optimiser's unconstrained scale.
        """
        if self.fixed[1] is not None or self.values(coordinates)[1] > 1e-4:
            return super().edge(coordinates)
        return Edge(
            np.append(coordinates[:-1], _FLOOR_AT * np.pi / 2),
            ("gamma",),
            "gamma is at its floor of 1e-08: the random effects vary only in a share "
            "nu of the subjects, with the dispersion D/gamma.",
        )
