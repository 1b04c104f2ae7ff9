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

_MOST_STEPS, _HALVINGS = 100, 30


@dataclass(frozen=True)
class Place:
    """The integrand at one ``u``."""

    u: Array
    within: Array  # (rows,)
    along: Array  # (q, N)
    m: Array
    a: Array | None
    moments: Moments
    height: Array  # (clusters,)


class Integrand:
    """At one point of the parameters."""

    def __init__(self, spec: Specification, panel: Panel, point: Point) -> None:
        self.spec, self.point, self.values = spec, point, unpack(point.tail)
        self.given = eliminated(spec, panel, point)
        self.design = self.given.design
        self.bands = self.design.bands_at(spec, point)
        skew = point.skew @ self.given.along[:, : spec.q]
        #: Its product with the residual within the span of Z is ``a``.
        self.direction = skew / np.sqrt(1 - dot(skew, skew))

    @cached_property
    def constant(self) -> Array:
        """What each cluster's log density has besides."""
        each = self.design.sizes * log_constant(self.spec, self.point.coefficients[-1])
        return np.bincount(self.design.cluster, each - self.given.logdet / 2)

    @cached_property
    def of_skewness(self) -> Array:
        """``H``, by pairs."""
        return dot(self.given.spanned, self.direction[:, self.design.owner])

    def forms(self, u: Array) -> tuple[Array, Array, Array, Array | None]:
        """The two parts of the residuals, ``m`` and ``a``."""
        effects = banded(self.bands, u)
        within, along = self.given.residuals(self.point.coefficients, effects)
        m = np.bincount(self.design.subject, within**2) + dot(along, along)
        a = self.spec.effects.skew_or_none(dot(self.direction, along))
        return within, along, m, a

    def height(self, u: Array) -> Array:
        kernel = self.spec.tail.log_kernel(
            self.design.sizes, *self.forms(u)[2:], self.values
        )
        return self.design.by_cluster(kernel, -(u**2) / 2)

    def at(self, u: Array) -> Place:
        forms = self.forms(u)
        moments = self.spec.tail.moments(self.design.sizes, *forms[2:], self.values)
        height = self.design.by_cluster(moments.log_kernel, -(u**2) / 2)
        return Place(u, *forms, moments, height)

    def of_distance(self, at: Place) -> Array:
        """``E``, by pairs."""
        spanned = dot(self.given.spanned, at.along[:, self.design.owner])
        return self.given.white.against(at.within) + spanned

    def _pulls(self, at: Place) -> tuple[Array, Array]:
        """Minus the integrand's gradient in the two parts of the residuals."""
        weight, mills = at.moments.weight + 0 * at.m, at.moments.mills
        along = weight * at.along - (0 if mills is None else mills * self.direction)
        return weight[self.design.subject] * at.within, along

    def gradient(self, at: Place) -> Array:
        (within, along), design = self._pulls(at), self.design
        pull = self.given.white.against(within)
        pull += dot(self.given.spanned, along[:, design.owner])
        return banded(self.bands, np.bincount(design.column, pull), True) - at.u

    def by_coefficients(self, at: Place) -> Array:
        """The gradient in the coefficients of ``[Z X y]``, with ``u`` held."""
        within, along = self._pulls(at)
        return -within @ self.given.white.within - np.einsum(
            "qkn,qn->k", self.given.along, along
        )

    def curvature(self, at: Place, exact: bool = True) -> RidgeFactor:
        """Unless ``exact``, it leaves out the terms that can spoil its sign."""
        design, white, moments = self.design, self.given.white, at.moments
        weight, owner = moments.weight + 0 * at.m, design.owner
        e, h, zero = self.of_distance(at), self.of_skewness, 0 * at.m
        ee, eh, hh = moments.weight_squared - weight**2, zero, zero
        if not (
            at.a is None or moments.mills is None or moments.weighted_mills is None
        ):
            eh = weight * moments.mills - moments.weighted_mills
            hh = -(at.a * moments.weighted_mills + moments.mills**2)
        if not exact:
            ee, eh, hh = zero, zero, np.minimum(hh, 0)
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
        """By Newton's method. If ``held``, ``near`` lends its factor."""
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
        try:
            return self.curvature(at)
        except np.linalg.LinAlgError:
            return self.curvature(at, exact=False)


@dataclass(frozen=True)
class Mode:
    """With the factor of the integrand's curvature there."""

    integrand: Integrand
    at: Place
    factor: RidgeFactor

    @property
    def log_density(self) -> Array:
        """Laplace's, for each cluster. It is exact for the normal family."""
        logs = np.bincount(self.integrand.design.pattern.clusters, self.factor.logs)
        return self.integrand.constant + self.at.height - logs / 2

    def sampled_error(self, count: int = 100) -> Array:
        """What importance sampling adds to that, from antithetic pairs of draws."""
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
