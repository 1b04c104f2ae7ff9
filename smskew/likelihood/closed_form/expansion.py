"""The natural vector, to second order in some coordinates about ``B`` points."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.likelihood.closed_form.coordinate_map import (
    Angular,
    Differenced,
    Polynomial,
)
from smskew.likelihood.closed_form.derivatives import ChunkDerivatives, TailStencil
from smskew.likelihood.forms import Forms, reduce, solve, with_visits
from smskew.numerics.arrays import Array, identity
from smskew.numerics.stencil import STEP, Stencil
from smskew.parameters import Parameterization, Point, SearchCoordinates


class Expansion:
    """The natural vector ends with the coordinates of the tail and of the errors."""

    def __init__(self, coords: Parameterization, x: Array) -> None:
        spec, at, is_polynomial = coords.spec, coords.at, coords.is_polynomial
        self.coords, count = coords, coords.n_linear
        is_plain = is_polynomial and not spec.error_cov.factors
        steps = np.full_like(x, STEP) if is_plain else coords.steps(x)
        tail, self.error_cov = (
            Stencil(x[:, part], steps[:, part]) for part in (at.tail, at.error_cov)
        )
        self.tail = TailStencil(spec.tail, tail, *coords.tail_at(tail.points()))
        self.error_cov_points = coords.error_cov_at(self.error_cov.points())

        self.inner: Differenced | Polynomial
        if is_polynomial:
            self.inner = Polynomial(
                cast(SearchCoordinates, coords), x[:, coords.inner], self.tail
            )
        elif coords.is_angular:
            self.inner = Angular(cast(SearchCoordinates, coords), x, self.tail)
        else:
            self.inner = Differenced(coords, x, steps)
        self.coefficients, self.dispersion, self.skew = self.inner.centre
        linear = slice(spec.q, spec.q + count)
        self.coefficients[:, 0, linear] += x[:, :count]
        self.precision, self.at_precision = self.coefficients[:, 0, -1], spec.q + spec.p

        width, direct = self.inner.jacobian.shape[-1], coords.size - at.tail.start
        self.jacobian = np.zeros((len(x), coords.size, width + direct))
        self.jacobian[:, :count, linear] = identity(count)
        self.jacobian[:, coords.inner, :width] = self.inner.jacobian
        self.jacobian[:, at.tail.start :, width:] = identity(direct)
        #: Where the coefficients, Γ and δ lie in the natural vector.
        self.at_algebra: slice | Array = slice(width)

    def forms(self, chunk: Chunk) -> Forms:
        skew = self.skew if self.coords.spec.skewed else None
        reduced = reduce(chunk, self.error_cov_points)
        return solve(reduced, self.coefficients, self.dispersion, skew)

    def terms(self, panel: Panel) -> Iterator[tuple[Chunk, ChunkDerivatives]]:
        for chunk in panel.chunks:
            forms = self.forms(chunk)
            yield chunk, ChunkDerivatives(chunk.sizes, forms, self.tail, self.error_cov)

    def chain(
        self, value: Array, gradient: Array, hessian: Array
    ) -> tuple[Array, Array, Array]:
        """From the natural vector to the coordinates, penalty included."""
        inner, (penalty, slope) = self.coords.inner, self.inner.penalty
        hessian = self.jacobian @ hessian @ self.jacobian.swapaxes(1, 2)
        hessian[:, inner, inner] += self.inner.bend(gradient[:, self.at_algebra])
        gradient = (self.jacobian @ gradient[..., None])[..., 0]
        gradient[:, inner] -= slope
        return value - penalty, gradient, hessian


class VisitExpansion(Expansion):
    """The visits follow the effects in the coefficients, in Γ and in δ.

    Only the errors' coordinates that do not act through ``Σ`` remain at the end, so the
    data are whitened a few times, not once for each pair of parameters.
    """

    def __init__(self, coords: Parameterization, x: Array) -> None:
        super().__init__(coords, x)
        spec, block, points = coords.spec, coords.spec.error_cov, self.error_cov_points
        by_visit, rest = np.split(points, [block.n_by_visit], axis=-1)
        matrix = block.over_visits(points)
        self.map = self.error_cov
        self.mapped = np.concatenate([matrix.reshape(*points.shape[:2], -1), rest], -1)
        self.error_cov = Stencil(rest[:, 0], np.full_like(rest[:, 0], STEP))
        around = self.error_cov.points()
        held = np.repeat(by_visit[:, :1], around.shape[1], axis=1)
        self.error_cov_points = np.concatenate([held, around], axis=-1)

        q, wide = spec.q, spec.q + matrix.shape[-1]
        k = wide + spec.p + 1
        entries, skew = k + np.arange(wide**2).reshape(wide, wide), k + wide**2
        tail = skew + (wide if spec.skewed else 0) + np.arange(self.tail.stencil.size)
        end = skew + (wide if spec.skewed else 0) + len(tail)
        deltas = skew + np.arange(q if spec.skewed else 0)
        self.at_algebra = np.r_[:q, wide:k, entries[:q, :q].ravel(), deltas]
        self.at_mapped = np.r_[entries[q:, q:].ravel(), end : end + rest.shape[-1]]
        self.at_precision, known = k - 1, np.r_[self.at_algebra, tail]
        jacobian = np.zeros((len(x), coords.size, end + rest.shape[-1]))
        jacobian[..., known] = self.jacobian[..., : len(known)]
        jacobian[:, coords.at.error_cov, self.at_mapped] = self.map.first(self.mapped)
        self.jacobian = jacobian

    def forms(self, chunk: Chunk) -> Forms:
        none, x = np.zeros(0), self.error_cov_points
        point = Point(
            self.coefficients, self.dispersion, self.skew, none, none, none, x
        )
        return with_visits(self.coords.spec, chunk, point)

    def chain(
        self, value: Array, gradient: Array, hessian: Array
    ) -> tuple[Array, Array, Array]:
        rise, own = self.mapped - self.mapped[:, :1], self.coords.at.error_cov
        bend = self.map.second((rise @ gradient[:, self.at_mapped, None])[..., 0])
        value, gradient, hessian = super().chain(value, gradient, hessian)
        hessian[:, own, own] += bend
        return value, gradient, hessian


def expansion(coords: Parameterization, x: Array) -> Expansion:
    """The one that suits the errors' covariance."""
    by_visit = coords.spec.error_cov.visits is not None
    return (VisitExpansion if by_visit else Expansion)(coords, x)
