"""The mode of the outer effects given ``y``, and Laplace's approximation there.

With ``c = Λu``, the log of the integrand is ``Σ log K(n, m, a) − u'u/2``. A subject's
``m`` is quadratic in ``c`` and its ``a`` is linear, with slopes ``−2E`` and ``−H``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smskew.data.panel import Panel
from smskew.families import Moments, unpack
from smskew.likelihood.factors.elimination import eliminated
from smskew.likelihood.restricted import log_constant
from smskew.numerics.arrays import Array, dot
from smskew.numerics.block_diagonal import RidgeFactor, banded
from smskew.parameters import Point, Specification

#: The most Newton steps towards the mode.
_MOST_STEPS = 100
#: The most times that a step is halved, in a cluster where it goes downhill.
_HALVINGS = 30


@dataclass(frozen=True)
class Place:
    """The integrand over the outer effects, evaluated at one standard vector ``u``."""

    u: Array
    within: Array  # (rows,)
    along: Array  # (q, N)
    m: Array
    a: Array | None
    moments: Moments
    height: Array  # (clusters,)


class Integrand:
    """The integrand over the standard outer effects ``u``, at one parameter point."""

    def __init__(self, spec: Specification, panel: Panel, point: Point) -> None:
        self.spec = spec
        self.point = point
        self.values = unpack(point.tail)
        self.given = eliminated(spec, panel, point)
        self.design = self.given.design
        self.bands = self.design.bands_at(spec, point)
        skew = point.skew @ self.given.along[:, : spec.q]
        #: The vector whose product with the residual within the span of Z is ``a``.
        self.direction = skew / np.sqrt(1 - dot(skew, skew))

    @cached_property
    def constant(self) -> Array:
        """The part of each cluster's log density that is free of the outer effects."""
        each = self.design.sizes * log_constant(self.spec, self.point.coefficients[-1])
        return np.bincount(self.design.cluster, each - self.given.logdet / 2)

    @cached_property
    def of_skewness(self) -> Array:
        """Minus each skew argument's slope in the outer effects: ``H``, by pairs."""
        return dot(self.given.spanned, self.direction[:, self.design.owner])

    def forms(self, u: Array) -> tuple[Array, Array, Array, Array | None]:
        """Return the residuals and their forms, at the standard outer effects ``u``.

        The values are the residuals outside and within the span of ``Z``, each
        subject's squared Mahalanobis distance ``m``, and its skew argument ``a``, which
        is None without skewness.
        """
        effects = banded(self.bands, u)
        within, along = self.given.residuals(self.point.coefficients, effects)
        m = np.bincount(self.design.subject, within**2) + dot(along, along)
        a = self.spec.effects.skew_or_none(dot(self.direction, along))
        return within, along, m, a

    def height(self, u: Array) -> Array:
        """Return each cluster's log integrand at the standard outer effects ``u``."""
        kernel = self.spec.tail.log_kernel(
            self.design.sizes, *self.forms(u)[2:], self.values
        )
        return self.design.by_cluster(kernel, -(u**2) / 2)

    def at(self, u: Array) -> Place:
        """Return the integrand at ``u``, with all that its derivatives need."""
        forms = self.forms(u)
        moments = self.spec.tail.moments(self.design.sizes, *forms[2:], self.values)
        height = self.design.by_cluster(moments.log_kernel, -(u**2) / 2)
        return Place(u, *forms, moments, height)

    def of_distance(self, at: Place) -> Array:
        """Return minus half the slope of each distance ``m`` in the outer effects.

        This is ``E``, by subject-effect pairs.
        """
        spanned = dot(self.given.spanned, at.along[:, self.design.owner])
        return self.given.white.against(at.within) + spanned

    def _pulls(self, at: Place) -> tuple[Array, Array]:
        """Return minus the log integrand's gradient in the whitened residuals.

        The two values are for the parts outside and within the span of ``Z``.
        """
        weight = at.moments.weight + 0 * at.m
        mills = at.moments.mills
        along = weight * at.along - (0 if mills is None else mills * self.direction)
        return weight[self.design.subject] * at.within, along

    def gradient(self, at: Place) -> Array:
        """Return the log integrand's gradient in the standard outer effects ``u``."""
        (within, along) = self._pulls(at)
        design = self.design
        pull = self.given.white.against(within)
        pull += dot(self.given.spanned, along[:, design.owner])
        return banded(self.bands, np.bincount(design.column, pull), True) - at.u

    def by_coefficients(self, at: Place) -> Array:
        """Return the log integrand's gradient in the coefficients of ``[Z X y]``.

        The standard outer effects ``u`` are held fixed.
        """
        within, along = self._pulls(at)
        return -within @ self.given.white.within - np.einsum(
            "qkn,qn->k", self.given.along, along
        )

    def curvature(self, at: Place, exact: bool = True) -> RidgeFactor:
        """Return the Cholesky factor of minus the log integrand's Hessian in ``u``.

        Unless ``exact``, the terms that can spoil its sign are left out.
        """
        design = self.design
        white = self.given.white
        moments = at.moments
        weight = moments.weight + 0 * at.m
        owner = design.owner
        e = self.of_distance(at)
        h = self.of_skewness
        zero = 0 * at.m
        ee = moments.weight_squared - weight**2
        eh = zero
        hh = zero
        if not (
            at.a is None or moments.mills is None or moments.weighted_mills is None
        ):
            eh = weight * moments.mills - moments.weighted_mills
            hh = -(at.a * moments.weighted_mills + moments.mills**2)
        if not exact:
            ee = zero
            eh = zero
            hh = np.minimum(hh, 0)
        left = np.vstack([self.given.spanned, e, h])
        right = np.vstack(
            [
                self.given.spanned * weight[owner],
                -ee[owner] * e - eh[owner] * h,
                -eh[owner] * e - hh[owner] * h,
            ]
        )
        square = white.weighted_square(weight) + design.products(left, right)
        return RidgeFactor(design.pattern, square, self.bands)

    def mode(
        self, near: Mode | None = None, tolerance: float = 1e-16, held: bool = False
    ) -> Mode:
        """Return the mode of the outer effects, found by Newton's method.

        The climb starts from the mode ``near``, if one is given. If ``held``, its first
        steps also reuse the factor of that mode's curvature.
        """
        clusters = self.design.pattern.clusters
        at = self.at(np.zeros(self.design.size) if near is None else near.at.u)
        factor = near.factor if near and held else None
        for count in range(_MOST_STEPS):
            if fresh := factor is None or not held or count > 3:
                factor = self._factor(at)
            assert factor is not None
            gradient = self.gradient(at)
            step = factor.solve(gradient)
            gain = np.bincount(clusters, step * gradient) / 2
            if not gain.max() > tolerance:
                break
            for _ in range(_HALVINGS):
                trial = self.at(at.u + step)
                falls = ~(trial.height > at.height - 1e-9 * (1 + np.abs(at.height)))
                if not falls.any():
                    break
                step[falls[clusters]] /= 2
            at = trial
        assert factor is not None
        return Mode(self, at, factor if fresh else self._factor(at))

    def _factor(self, at: Place) -> RidgeFactor:
        """Return the factor of the exact curvature, or of a safe one if that fails."""
        try:
            return self.curvature(at)
        except np.linalg.LinAlgError:
            return self.curvature(at, exact=False)


@dataclass(frozen=True)
class Mode:
    """The mode of the outer effects, with the factor of the curvature there."""

    integrand: Integrand
    at: Place
    factor: RidgeFactor

    @property
    def log_density(self) -> Array:
        """Laplace's approximation to each cluster's log density.

        It is exact for the normal family.
        """
        logs = np.bincount(self.integrand.design.pattern.clusters, self.factor.logs)
        return self.integrand.constant + self.at.height - logs / 2

    def sampled_error(self, count: int = 100) -> Array:
        """Return what importance sampling adds to each cluster's Laplace log density.

        It takes ``count`` antithetic pairs of draws.
        """
        clusters = self.integrand.design.pattern.clusters
        noise = np.random.default_rng(0).standard_normal((len(clusters), count))
        moves = self.factor.half_solve(noise, True).T
        ratios = [
            self.integrand.height(self.at.u + sign * move)
            + np.bincount(clusters, z**2) / 2
            for move, z in zip(moves, noise.T, strict=True)
            for sign in (1, -1)
        ]
        return np.logaddexp.reduce(ratios) - np.log(2 * count) - self.at.height
