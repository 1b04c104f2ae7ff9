"""The closed form, with its derivatives in any coordinates.

With ``m`` and ``a`` from the quadratic forms and ``K`` the tail's kernel,

    log f(y) = −(n/2) log 2πσ² − ½ log|V| + log K(n, m, a).
"""

from collections.abc import Iterator

import numpy as np

from smskew.data.panel import Chunk, Panel
from smskew.families import unpack
from smskew.likelihood.closed_form.derivatives import (
    ChunkDerivatives,
    Restriction,
    TailStencil,
)
from smskew.likelihood.closed_form.expected import expected_information
from smskew.likelihood.forms import Forms, forms_at, reduce, solve
from smskew.likelihood.objective import Objective
from smskew.likelihood.restricted import log_constant
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import Stencil
from smskew.parameters import Parameterization, Point, Specification


def log_density(spec: Specification, chunk: Chunk, point: Point, forms: Forms) -> Array:
    """Each subject's log density, (..., N)."""
    n, values = chunk.sizes, unpack(point.tail[..., None, :])
    kernel = spec.tail.log_kernel(n, forms.mahalanobis, forms.skew_argument, values)
    constant = log_constant(spec, point.coefficients[..., -1:])
    return kernel - forms.logdet / 2 + n * constant


def total_loglike(
    spec: Specification, panel: Panel, points: Point, reml: bool
) -> Array:
    """The log-likelihood, restricted if asked, at a batch of points, (B,)."""
    total, restriction = np.zeros((len(points), 1)), Restriction(spec)
    points = points[:, None]
    for chunk in panel.chunks:
        forms = forms_at(spec, chunk, points)
        total += log_density(spec, chunk, points, forms).sum(axis=-1)
        if reml:
            restriction.add(forms)
    if reml:
        total += restriction.value(points.coefficients[:, 0, -1])
    return total[:, 0]


class ClosedFormObjective(Objective):
    """Derivatives are taken in the natural vector, and chained to the coordinates."""

    def _value(self, x: Array) -> Array:
        coords = self.coords
        total = total_loglike(coords.spec, self.panel, coords.decode(x), self.reml)
        return total - coords.penalty(x[:, coords.n_linear :])

    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        spec, local = self.coords.spec, _Expansion(self.coords, x)
        size = local.jacobian.shape[-1]
        gradient, hessian = np.zeros((len(x), size)), np.zeros((len(x), size, size))
        last, rows, precision = spec.q + spec.p, self.panel.n_rows, local.precision
        value = rows * log_constant(spec, precision)
        gradient[:, last] = rows / precision
        hessian[:, last, last] = -rows / precision**2
        restriction = Restriction(spec)
        for _, terms in local.terms(self.panel):
            slope, curvature = terms.totals()
            value += terms.value()
            gradient += slope
            hessian += curvature
            if self.reml:
                restriction.add(terms.forms)
        if self.reml:
            value += restriction.value(precision)[:, 0]
            restriction.add_derivatives(precision, local.error_cov, gradient, hessian)
        return local.chain(value, gradient, hessian)

    def scores(self, x: Array) -> Array:
        spec, parts = self.coords.spec, []
        with np.errstate(all="ignore"):
            local = _Expansion(self.coords, x[None])
            for chunk, terms in local.terms(self.panel):
                scores = terms.scores()[0]
                scores[spec.q + spec.p] += chunk.sizes / local.precision
                parts.append(local.jacobian[0] @ scores)
        return self.panel.by_subject(parts).T

    def expected_information(self, x: Array) -> Array:
        return expected_information(self.coords, self.panel, x)


class _Expansion:
    """The natural vector, to second order in the coordinates about ``B`` points."""

    def __init__(self, coords: Parameterization, x: Array) -> None:
        spec, at, steps = coords.spec, coords.at, coords.steps(x)
        self.coords, count = coords, coords.n_linear
        self.inner, tail, self.error_cov = (
            Stencil(x[:, part], steps[:, part])
            for part in (coords.inner, at.tail, at.error_cov)
        )
        self.tail = TailStencil(spec.tail, tail, *coords.tail_at(tail.points()))
        self.error_cov_points = coords.error_cov_at(self.error_cov.points())

        points, linear = self.inner.points(), slice(spec.q, spec.q + count)
        coefficients, dispersion, skew = coords.algebra(points)
        self.penalty = coords.penalty(points) + np.zeros(points.shape[:2])
        parts = [coefficients, dispersion.reshape(*points.shape[:2], -1)]
        self.algebra = np.concatenate([*parts, skew] if spec.skewed else parts, axis=-1)
        self.coefficients, self.dispersion = coefficients[:, :1], dispersion[:, :1]
        self.coefficients[:, 0, linear] += x[:, :count]
        self.skew = skew[:, :1] if spec.skewed else None
        self.precision = self.coefficients[:, 0, -1]

        width, direct = self.algebra.shape[-1], coords.size - at.tail.start
        self.jacobian = np.zeros((len(x), coords.size, width + direct))
        self.jacobian[:, :count, linear] = np.eye(count)
        self.jacobian[:, coords.inner, :width] = self.inner.first(self.algebra)
        self.jacobian[:, at.tail.start :, width:] = np.eye(direct)

    def terms(self, panel: Panel) -> Iterator[tuple[Chunk, ChunkDerivatives]]:
        for chunk in panel.chunks:
            reduced = reduce(chunk, self.error_cov_points)
            forms = solve(reduced, self.coefficients, self.dispersion, self.skew)
            yield chunk, ChunkDerivatives(chunk.sizes, forms, self.tail, self.error_cov)

    def chain(
        self, value: Array, gradient: Array, hessian: Array
    ) -> tuple[Array, Array, Array]:
        """From the natural vector to the coordinates, penalty included."""
        inner, rise = self.coords.inner, self.algebra - self.algebra[:, :1]
        bend = (rise @ gradient[:, : rise.shape[-1], None])[..., 0] - self.penalty
        hessian = self.jacobian @ hessian @ self.jacobian.swapaxes(1, 2)
        hessian[:, inner, inner] += self.inner.second(bend)
        gradient = (self.jacobian @ gradient[..., None])[..., 0]
        gradient[:, inner] -= self.inner.first(self.penalty)
        return value - self.penalty[:, 0], gradient, hessian
