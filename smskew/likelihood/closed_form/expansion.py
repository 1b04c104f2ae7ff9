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
    """The chain rule, to second order, from the model's parameters to the optimiser's.

    The closed-form log-likelihood is differentiated in the model's own parameters (β/σ,
    1/σ, the effects' dispersion and skewness, tail, error covariance). This holds their
    values and derivatives at B vectors of the optimiser's unconstrained ones.
    """

    def __init__(self, coords: Parameterization, x: Array) -> None:
        """Compute the model's parameters and their Jacobian, for the chain rule, at
        each row of the optimiser's unconstrained parameters ``x``.
        """
        spec = coords.spec
        at = coords.at
        is_polynomial = coords.is_polynomial
        self.coords = coords
        count = coords.n_linear
        steps = np.full_like(x, STEP) if is_polynomial else coords.steps(x)
        for block, _ in spec.covariance.estimated if is_polynomial else ():
            steps[:, at[block.name]] *= block.step_sizes(x[:, at[block.name]])
        tail, self.covariance = (
            Stencil(x[:, part], steps[:, part])
            for part in (at["tail"], at["covariance"])
        )
        self.tail = TailStencil(spec.tail, tail, *coords.tail_at(tail.points()))
        self.covariance_points = coords.covariance_at(self.covariance.points())

        self.inner: Differenced | Polynomial
        search = cast(SearchCoordinates, coords)
        if is_polynomial:
            self.inner = Polynomial(search, x[:, coords.inner], self.tail)
        elif coords.is_angular:
            self.inner = Angular(search, x, self.tail)
        else:
            self.inner = Differenced(coords, x, steps)
        self.coefficients, self.dispersion, self.skew = self.inner.centre
        linear = slice(spec.q, spec.q + count)
        self.coefficients[:, 0, linear] += x[:, :count]
        self.precision = self.coefficients[:, 0, -1]
        self.at_precision = spec.q + spec.p

        width = self.inner.jacobian.shape[-1]
        direct = coords.size - at["tail"].start
        self.jacobian = np.zeros((len(x), coords.size, width + direct))
        self.jacobian[:, :count, linear] = identity(count)
        self.jacobian[:, coords.inner, :width] = self.inner.jacobian
        self.jacobian[:, at["tail"].start :, width:] = identity(direct)
        #: Where the coefficients, Γ and δ lie in the natural vector.
        self.at_algebra: slice | Array = slice(width)

    def forms(self, chunk: Chunk) -> Forms:
        """Return a batch of subjects' quadratic forms in V⁻¹, for the log-likelihood.

        V is a subject's marginal dispersion matrix. The axes are (B parameter vectors,
        S finite-difference points in the error covariance's parameters, ...).
        """
        skew = self.coords.spec.effects.skew_or_none(self.skew)
        reduced = reduce(chunk, self.covariance_points)
        return solve(reduced, self.coefficients, self.dispersion, skew)

    def terms(self, panel: Panel) -> Iterator[ChunkDerivatives]:
        """Yield each batch of subjects' log-likelihood, with its derivatives in the
        model's own parameters (β/σ, 1/σ, the effects' dispersion and skewness, tail,
        error covariance).
        """
        for chunk in panel.chunks:
            forms = self.forms(chunk)
            yield ChunkDerivatives(chunk.sizes, forms, self.tail, self.covariance)

    def chain(
        self, value: Array, gradient: Array, hessian: Array
    ) -> tuple[Array, Array, Array]:
        """Convert a log-likelihood's gradient and Hessian from the model's own
        parameters to the optimiser's unconstrained ones, by the chain rule.

        Return the value, gradient and Hessian, each less that of any penalty.
        """
        inner = self.coords.inner
        (penalty, slope) = self.inner.penalty
        hessian = self.jacobian @ hessian @ self.jacobian.swapaxes(1, 2)
        hessian[:, inner, inner] += self.inner.bend(gradient[:, self.at_algebra])
        gradient = (self.jacobian @ gradient[..., None])[..., 0]
        gradient[:, inner] -= slope
        return value - penalty, gradient, hessian


class VisitExpansion(Expansion):
    """The chain rule to the optimiser's parameters, treating the errors at the visits
    as further random effects.

    The visits follow the effects in the coefficients, in Γ and in δ. Only the errors'
    coordinates that do not act through the visits' covariance Σ remain at the end, so
    the data are whitened a few times, not once for each pair of parameters.
    """

    def __init__(self, coords: Parameterization, x: Array) -> None:
        """Set up the chain rule at the optimiser's unconstrained parameters ``x``,
        counting each entry of the errors' covariance over the visits as a model
        parameter.
        """
        super().__init__(coords, x)
        spec = coords.spec
        block = coords.spec.covariance
        points = self.covariance_points
        by_visit, not_by_visit = np.split(points, [block.n_by_visit], axis=-1)
        assert block.by_visit is not None
        matrix = block.by_visit.matrix(points)
        self.map = self.covariance
        self.mapped = np.concatenate(
            [matrix.reshape(*points.shape[:2], -1), not_by_visit], -1
        )
        self.covariance = Stencil(
            not_by_visit[:, 0], np.full_like(not_by_visit[:, 0], STEP)
        )
        around = self.covariance.points()
        held = np.repeat(by_visit[:, :1], around.shape[1], axis=1)
        self.covariance_points = np.concatenate([held, around], axis=-1)

        q = spec.q
        wide = spec.q + matrix.shape[-1]
        k = wide + spec.p + 1
        entries = k + np.arange(wide**2).reshape(wide, wide)
        skew = k + wide**2
        tail = skew + wide * spec.skewed + np.arange(self.tail.stencil.size)
        end = skew + wide * spec.skewed + len(tail)
        deltas = skew + np.arange(q * spec.skewed)
        self.at_algebra = np.r_[:q, wide:k, entries[:q, :q].ravel(), deltas]
        self.at_mapped = np.r_[
            entries[q:, q:].ravel(), end : end + not_by_visit.shape[-1]
        ]
        self.at_precision = k - 1
        known = np.r_[self.at_algebra, tail]
        jacobian = np.zeros((len(x), coords.size, end + not_by_visit.shape[-1]))
        jacobian[..., known] = self.jacobian[..., : len(known)]
        jacobian[:, coords.at["covariance"], self.at_mapped] = self.map.first(
            self.mapped
        )
        self.jacobian = jacobian

    def forms(self, chunk: Chunk) -> Forms:
        """Return a batch of subjects' quadratic forms in V⁻¹, for the log-likelihood.

        V is a subject's marginal dispersion matrix. The errors at each visit count as
        further random effects, which gives exact derivatives in their covariance.
        """
        none = np.zeros(0)
        x = self.covariance_points
        point = Point(
            self.coefficients, self.dispersion, self.skew, none, none, none, x
        )
        return with_visits(self.coords.spec, chunk, point)

    def chain(
        self, value: Array, gradient: Array, hessian: Array
    ) -> tuple[Array, Array, Array]:
        """Convert a log-likelihood's gradient and Hessian from the model's own
        parameters to the optimiser's unconstrained ones, by the chain rule.

        The Hessian includes the curvature of the errors' covariance over the visits in
        its parameters. Return the value, gradient and Hessian, less any penalty's.
        """
        rise = self.mapped - self.mapped[:, :1]
        at_covariance = self.coords.at["covariance"]
        bend = self.map.second((rise @ gradient[:, self.at_mapped, None])[..., 0])
        value, gradient, hessian = super().chain(value, gradient, hessian)
        hessian[:, at_covariance, at_covariance] += bend
        return value, gradient, hessian


def expansion(coords: Parameterization, x: Array) -> Expansion:
    """Return the chain rule from the model's parameters to the optimiser's, at ``x``.

    An error covariance with many parameters over the visits gets a faster version.
    """
    by_visit = coords.spec.covariance.visits is not None
    return (VisitExpansion if by_visit else Expansion)(coords, x)
