"""The marginal log-likelihood with its derivatives, in the search's coordinates."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from smskew.data.chunk import Chunk
from smskew.likelihood.closed_form.derivatives import ChunkDerivatives
from smskew.likelihood.closed_form.expansion import expansion
from smskew.likelihood.costly import CostlyObjective
from smskew.likelihood.factors.elimination import marginal_forms
from smskew.likelihood.factors.mode import Integrand, Mode
from smskew.likelihood.factors.nodes import Nodes
from smskew.likelihood.objective import Objective
from smskew.likelihood.restricted import fixed_information, log_constant, term_from
from smskew.numerics.arrays import Array, Indices, adder
from smskew.numerics.stencil import Stencil
from smskew.parameters import Point, SearchCoordinates

#: These sums are long, so their differences take longer steps than others do.
_LONGER = 3.0
#: β's own size is far longer than the scale on which a sharp edge bends.
_SHORTER = 90.0
#: The mode's tolerance where its error is divided by a step twice.
_EXACT = 1e-23
#: The pairs of a subject and a node that are differentiated at a time.
_AT_ONCE = 8192


@dataclass(frozen=True)
class FactorObjective(CostlyObjective):
    """Each point is taken on its own, from the mode of the one before."""

    last: list[Mode] = field(default_factory=list)

    small_rise = 1e-3

    def _mode(self, point: Point, tolerance: float = 1e-16) -> Mode:
        integrand = Integrand(self.coords.spec, self.panel, point)
        mode = integrand.mode(self.last[0] if self.last else None, tolerance)
        self.last[:] = [mode] if np.isfinite(mode.at.height).all() else []
        return mode

    def densities(self, point: Point) -> Array:
        """Each cluster's log density."""
        return self._mode(point).log_density

    def _total(self, point: Point) -> float:
        try:
            return float(self.densities(point).sum())
        except np.linalg.LinAlgError:
            return np.nan

    def _restriction(self, points: Point) -> Array:
        """REML's term at a batch of points, by the normal model."""
        spec = self.coords.spec
        information = fixed_information(spec, self.panel, points)[:, None]
        return term_from(spec, information, spec.typical_precision(points))[:, 0]

    def _value(self, x: Array) -> Array:
        points = self.coords.decode(x)
        total = np.array([self._total(points[j]) for j in range(len(x))])
        return total - self._deducted(x, points)

    def _deducted(self, x: Array, points: Point) -> Array:
        """The penalty, less REML's term."""
        penalty = np.zeros(len(x)) + self.coords.penalty(x[:, self.coords.n_linear :])
        return penalty - self._restriction(points) if self.reml else penalty

    def _stencil(self, x: Array, first: int) -> tuple[Stencil, Array]:
        """For the coordinates from ``first`` on, with its points in full."""
        stencil = Stencil(x[None, first:], _LONGER * self.coords.steps(x)[None, first:])
        own = stencil.points()[0]
        return stencil, np.c_[np.tile(x[:first], (len(own), 1)), own]

    @abstractmethod
    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        """At one point."""

    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        value, size = np.full(len(x), np.nan), x.shape[1]
        gradient, hessian = np.zeros_like(x), np.zeros((len(x), size, size))
        for j, each in enumerate(x):
            try:
                value[j], gradient[j], hessian[j] = self._at(each)
            except np.linalg.LinAlgError:
                continue
        return value, gradient, hessian

    def scores(self, x: Array) -> Array:
        stencil = Stencil(x[None], self.coords.steps(x[None]) / 10)
        points = self.coords.decode(stencil.points(cross=False)[0])
        with np.errstate(all="ignore"):
            each = np.array([self.densities(points[j]) for j in range(len(points))])
        return stencil.first(each[None])[0].T


class NormalObjective(FactorObjective):
    """It is quadratic in the coefficients, and differenced in the rest."""

    def _heights(self, points: Point) -> tuple[Array, Array]:
        spec, c = self.coords.spec, points.coefficients
        logdet, gram = marginal_forms(spec, self.panel, points)
        value = self.panel.n_rows * log_constant(spec, c[:, -1]) - logdet / 2
        value -= np.einsum("sa,sab,sb->s", c, gram, c) / 2
        if self.reml:
            fixed = slice(spec.q, -1)
            value += term_from(spec, gram[:, None, fixed, fixed], c[:, -1])[:, 0]
        return value, gram[:, spec.q :, spec.q :]

    def _value(self, x: Array) -> Array:
        return self._heights(self.coords.decode(x))[0]

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        p = self.coords.spec.p
        stencil, around = self._stencil(x, p + 1)
        value, gram = self._heights(self.coords.decode(around))
        # The coefficients of X and y are this matrix times the first coordinates.
        linear = np.eye(p + 1)
        linear[:p, p] = -self.search_coords.origin
        gram, count = linear.T @ gram @ linear, self.panel.n_rows - p * self.reml
        slopes, bend = -gram @ x[: p + 1], -gram[0]
        slopes[:, p] += count / x[p]
        bend[p, p] -= count / x[p] ** 2
        cross, rises = stencil.first(slopes[None])[0], (value - value[0])[None]
        hessian = np.block([[bend, cross.T], [cross, stencil.second(rises)[0]]])
        return value[0], np.r_[slopes[0], stencil.first(rises)[0]], hessian


class LaplaceObjective(FactorObjective):
    """By differences."""

    inexact = (
        "The log-likelihood is Laplace's approximation, which may be off by about "
        "{:.1f} here. Do not choose between close models by it, and check the "
        "variances and the shape with sample()."
    )

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        coords, spec = self.coords, self.coords.spec
        steps = _LONGER * coords.steps(x)
        steps[: spec.p] /= _SHORTER
        stencil = Stencil(x[None], steps[None])
        around = stencil.points()[0]
        points = coords.decode(around)
        centre, value = self._mode(points[0], _EXACT), -self._deducted(around, points)
        for j in range(len(points)):
            mode = Integrand(spec, self.panel, points[j]).mode(centre, _EXACT, True)
            value[j] += mode.log_density.sum()
        return value[0], stencil.first(value[None])[0], stencil.second(value[None])[0]

    def for_exploring(self) -> Objective:
        return _Climbing(self.coords, self.panel, self.reml, self.extra, self.last)

    approximate = for_exploring

    def verified(self, point: Point, llf: float) -> tuple[float, dict[str, Any], str]:
        mode = self._mode(point)
        error = abs(float(mode.sampled_error().sum()))
        return float(mode.log_density.sum()), {"integration_error": error}, ""


class _Climbing(LaplaceObjective):
    """The Hessian's rows for β leave out the log determinant, which spares points."""

    def finishing(self, maxiter: int) -> tuple[Objective, int]:
        return LaplaceObjective(self.coords, self.panel, self.reml, self.extra), 0

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        coords, spec, p = self.coords, self.coords.spec, self.coords.spec.p
        stencil, around = self._stencil(x, p)
        linear = Stencil(x[None, :p], _LONGER * coords.steps(x)[None, :p] / _SHORTER)
        along = np.c_[linear.points(cross=False)[0], np.tile(x[p:], (1 + 2 * p, 1))]
        points = coords.decode(np.vstack([around, along]))
        centre, value, slopes = self._mode(points[0]), np.zeros(len(points)), []
        for j in range(len(points)):
            mode = Integrand(spec, self.panel, points[j]).mode(centre, held=True)
            value[j] = mode.log_density.sum()
            slope = mode.integrand.by_coefficients(mode.at)[spec.q : -1]
            slopes.append(
                slope * points.sigma[j] ** -1 / spec.typical_precision(points[j])
            )
        value, shifted = np.split(value, [len(around)])
        value = value - self._deducted(around, points[: len(around)])
        cross, bend = (
            each.first(part[None])[0]
            for each, part in zip(
                (stencil, linear),
                np.split(np.array(slopes), [len(around)]),
                strict=True,
            )
        )
        hessian = np.block(
            [[(bend + bend.T) / 2, cross.T], [cross, stencil.second(value[None])[0]]]
        )
        gradient = np.r_[linear.first(shifted[None])[0], stencil.first(value[None])[0]]
        return value[0], gradient, hessian


class QuadratureObjective(FactorObjective):
    """Louis's (1982) formula, over copies of the subjects at their level's nodes.

    In a copy, ``Wc`` is the sum of ``Λ_ab·W_a·u_b``. So the entries of Λ are further
    fixed effects of a closed form, whose columns are ``−W_a·u_b``.
    """

    matters = 0.1
    inexact = (
        "The subjects' edge is too sharp for the quadrature, so the log-likelihood may "
        "be off by up to {:.1f}. Check the fit with sample()."
    )

    def nodes(self, point: Point) -> Nodes:
        return Nodes.about(self._mode(point, 2e-2), rough=True)

    def densities(self, point: Point) -> Array:
        return self.nodes(point).log_density

    @cached_property
    def _widened(self) -> SearchCoordinates:
        return self.search_coords.widened(self.coords.spec.covariance.outer[0].size)

    def _copies(self, nodes: Nodes) -> Iterator[tuple[Chunk, Indices]]:
        (factor,) = self.coords.spec.covariance.outer
        rows, columns = factor.block.entries
        for chunk in self.panel.chunks:
            who, node = nodes.of_levels(factor.levels(chunk)[0])
            for start in range(0, len(who), _AT_ONCE):
                some = slice(start, start + _AT_ONCE)
                copies = chunk.take(who[some])
                extra = -factor.design(copies)[:, rows] * nodes.u[node[some]].T[columns]
                yield copies.with_fixed(extra), node[some]

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        coords, spec = self.search_coords, self.coords.spec
        nodes, count = self.nodes(coords.decode(x)), spec.covariance.outer[0].size
        if not np.isfinite(nodes.log_density).all():
            raise np.linalg.LinAlgError
        order = np.r_[: spec.p, len(x) - count : len(x), spec.p : len(x) - count]
        local = expansion(self._widened, x[None, order])
        size, last = local.jacobian.shape[-1], local.at_precision
        gradient, hessian = np.zeros((1, size)), np.zeros((1, size, size))
        gradient[:, last] = self.panel.n_rows / local.precision
        hessian[:, last, last] = -self.panel.n_rows / local.precision**2
        scores = np.zeros((len(nodes.level), size))
        for chunk, node in self._copies(nodes):
            terms = ChunkDerivatives(
                chunk.sizes, local.forms(chunk), local.tail, local.covariance
            )
            slope, curvature = terms.totals(nodes.share[node])
            gradient, hessian = gradient + slope, hessian + curvature
            scores += adder(node, len(scores)) @ terms.scores()[0].T
        means = adder(nodes.level, len(nodes.error)) @ (nodes.share[:, None] * scores)
        scores -= means[nodes.level]
        hessian += scores.T * nodes.share @ scores
        value, gradient, hessian = local.chain(
            nodes.log_density.sum(keepdims=True), gradient, hessian
        )
        back = np.argsort(order)
        value, gradient, hessian = (
            value[0],
            gradient[0, back],
            hessian[0][np.ix_(back, back)],
        )
        if self.reml:
            stencil, around = self._stencil(x, spec.p)
            term = self._restriction(coords.decode(around))[None]
            value, own = value + term[0, 0], slice(spec.p, None)
            gradient[own] += stencil.first(term)[0]
            hessian[own, own] += stencil.second(term)[0]
        return value, gradient, hessian

    def verified(self, point: Point, llf: float) -> tuple[float, dict[str, Any], str]:
        nodes = Nodes.about(self._mode(point, 2e-2))
        record = {"integration_error": float(nodes.error.sum())}
        return float(nodes.log_density.sum()), record, ""
