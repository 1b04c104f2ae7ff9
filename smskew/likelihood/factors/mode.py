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
    """The joint density of the data and ``u``, the standardised random effects of
    factors such as sites, as a function of ``u`` at fixed parameter values.
    """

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
        """The terms of each independent cluster's log density that do not depend on the
        random effects of factors such as sites: constants and log determinants.
        """
        each = self.design.sizes * log_constant(self.spec, self.point.coefficients[-1])
        return np.bincount(self.design.cluster, each - self.given.logdet / 2)

    @cached_property
    def of_skewness(self) -> Array:
        """Minus the derivative of each subject's skewness argument (the a in its
        density's factor Φ(a)) in the effects of factors such as sites.

        There is a value for each (subject, effect) pair that occurs in the data.
        """
        return dot(self.given.spanned, self.direction[:, self.design.owner])

    def forms(self, u: Array) -> tuple[Array, Array, Array, Array | None]:
        """Return the residuals, and the summaries of them on which each subject's
        density depends, given the standardised effects ``u`` of factors such as sites.

        The values are the residuals outside and within the span of the subject's random
        design Z, its squared Mahalanobis distance, and the argument of its skewing
        factor Φ, which is None without skewness.
        """
        effects = banded(self.bands, u)
        within, along = self.given.residuals(self.point.coefficients, effects)
        m = np.bincount(self.design.subject, within**2) + dot(along, along)
        a = self.spec.effects.skew_or_none(dot(self.direction, along))
        return within, along, m, a

    def height(self, u: Array) -> Array:
        """Return each independent cluster's log joint density, less a constant, of its
        data and the standardised effects ``u`` of factors such as sites.
        """
        kernel = self.spec.tail.log_kernel(
            self.design.sizes, *self.forms(u)[2:], self.values
        )
        return self.design.by_cluster(kernel, -(u**2) / 2)

    def at(self, u: Array) -> Place:
        """Evaluate the log joint density of the data and the standardised effects ``u``
        of factors such as sites, keeping the residuals and moments for its derivatives.
        """
        forms = self.forms(u)
        moments = self.spec.tail.moments(self.design.sizes, *forms[2:], self.values)
        height = self.design.by_cluster(moments.log_kernel, -(u**2) / 2)
        return Place(u, *forms, moments, height)

    def of_distance(self, at: Place) -> Array:
        """Return minus half the derivative of each subject's squared Mahalanobis
        distance in the effects of factors such as sites, at their values in ``at``.

        There is a value for each (subject, effect) pair that occurs in the data.
        """
        spanned = dot(self.given.spanned, at.along[:, self.design.owner])
        return self.given.white.against(at.within) + spanned

    def _pulls(self, at: Place) -> tuple[Array, Array]:
        """Return minus the gradient of the subjects' log densities in their
        decorrelated residuals, given the site (or other factors') effects in ``at``.

        The two values are for the residuals outside and within the span of each
        subject's random-effects design Z.
        """
        weight = at.moments.weight + 0 * at.m
        mills = at.moments.mills
        along = weight * at.along - (0 if mills is None else mills * self.direction)
        return weight[self.design.subject] * at.within, along

    def gradient(self, at: Place) -> Array:
        """Return the gradient of the log posterior of the standardised effects of
        factors such as sites, at their values in ``at``, for finding its mode.
        """
        (within, along) = self._pulls(at)
        design = self.design
        pull = self.given.white.against(within)
        pull += dot(self.given.spanned, along[:, design.owner])
        return banded(self.bands, np.bincount(design.column, pull), True) - at.u

    def by_coefficients(self, at: Place) -> Array:
        """Return the gradient of the log joint density in the coefficients that turn
        the data ``[Z X y]`` into residuals, which include −β/σ and 1/σ.

        The standardised effects of factors such as sites are held at their values in
        ``at``.
        """
        within, along = self._pulls(at)
        return -within @ self.given.white.within - np.einsum(
            "qkn,qn->k", self.given.along, along
        )

    def curvature(self, at: Place, exact: bool = True) -> RidgeFactor:
        """Return the Cholesky factor of minus the Hessian of the log posterior of the
        standardised effects of factors such as sites, at their values in ``at``.

        It serves Newton's method and Laplace's approximation. Unless ``exact``, the
        terms that can make it indefinite are left out.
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
        """Return the posterior mode of the random effects of factors such as sites,
        found by Newton's method.

        The iterations start from the earlier mode ``near``, if one is given. If
        ``held``, the first few also reuse that mode's Hessian.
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
        """Return the Cholesky factor of minus the log posterior's Hessian, for a Newton
        step in the effects of factors such as sites.

        If that matrix is not positive definite, an approximation that is takes its
        place.
        """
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
        """Laplace's approximation to the marginal log-likelihood of each independent
        cluster of subjects, such as a site.

        It is exact for the normal family.
        """
        logs = np.bincount(self.integrand.design.pattern.clusters, self.factor.logs)
        return self.integrand.constant + self.at.height - logs / 2

    def sampled_error(self, count: int = 100) -> Array:
        """Estimate the error of Laplace's approximation to each cluster's log-
        likelihood, as the importance-sampling estimate minus Laplace's.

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
