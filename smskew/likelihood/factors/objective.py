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

#: The differences' steps are this many times the usual ones, because sums over many
#: subjects carry more rounding error.
_LONGER = 3.0
#: The steps in β are divided by this, since β's typical size is far longer than the
#: scale on which a sharp edge bends.
_SHORTER = 90.0
#: The mode's tolerance for second differences, which divide its error by a step twice.
_EXACT = 1e-23
#: The pairs of a subject and a node that are differentiated at a time.
_AT_ONCE = 8192


@dataclass(frozen=True)
class FactorObjective(CostlyObjective):
    """The base of the log-likelihoods with outer factors, taken a point at a time.

    Each search for the outer effects' mode starts from the mode of the point before.
    """

    last: list[Mode] = field(default_factory=list)

    small_rise = 1e-3

    def _mode(self, point: Point, tolerance: float = 1e-16) -> Mode:
        """Return the posterior mode of the effects of factors such as sites, at the
        parameter values ``point``, and keep it as the start for the next call.
        """
        integrand = Integrand(self.coords.spec, self.panel, point)
        mode = integrand.mode(self.last[0] if self.last else None, tolerance)
        self.last[:] = [mode] if np.isfinite(mode.at.height).all() else []
        return mode

    def densities(self, point: Point) -> Array:
        """Return the marginal log-likelihood of each independent cluster of subjects
        (such as a site) at the parameter values ``point``, by Laplace's method.
        """
        return self._mode(point).log_density

    def _total(self, point: Point) -> float:
        """Return the marginal log-likelihood of all the data at the parameter values
        ``point``, or NaN if a matrix is singular.
        """
        try:
            return float(self.densities(point).sum())
        except np.linalg.LinAlgError:
            return np.nan

    def _restriction(self, points: Point) -> Array:
        """Return what REML adds to the log-likelihood, −½·log|X'V⁻¹X| and a term in σ
        as in a normal model, at each set of parameter values.
        """
        spec = self.coords.spec
        information = fixed_information(spec, self.panel, points)[:, None]
        return term_from(spec, information, spec.typical_precision(points))[:, 0]

    def _value(self, x: Array) -> Array:
        """Return the penalised log-likelihood at each row of ``x``, the optimiser's
        unconstrained parameters: (B, size) -> (B,).
        """
        points = self.coords.decode(x)
        total = np.array([self._total(points[j]) for j in range(len(x))])
        return total - self._deducted(x, points)

    def _deducted(self, x: Array, points: Point) -> Array:
        """Return the penalty less any REML term, to be taken off the log-likelihood.

        ``x`` and ``points`` are the same parameter values, unconstrained and decoded.
        """
        penalty = np.zeros(len(x)) + self.coords.penalty(x[:, self.coords.n_linear :])
        return penalty - self._restriction(points) if self.reml else penalty

    def _stencil(self, x: Array, first: int) -> tuple[Stencil, Array]:
        """Set up finite differences in the optimiser's parameters ``x[first:]``.

        Return the object that turns function values into derivatives, and the full
        parameter vectors at which to evaluate, with ``x[:first]`` held fixed.
        """
        stencil = Stencil(x[None, first:], _LONGER * self.coords.steps(x)[None, first:])
        moved = stencil.points()[0]
        return stencil, np.c_[np.tile(x[:first], (len(moved), 1)), moved]

    @abstractmethod
    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihood to be maximised, its gradient and its Hessian, at
        one vector ``x`` of the optimiser's unconstrained parameters.
        """

    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihood, its gradient and its Hessian at each row of
        unconstrained parameters ``x``. The value is NaN if a matrix is singular.
        """
        value = np.full(len(x), np.nan)
        size = x.shape[1]
        gradient = np.zeros_like(x)
        hessian = np.zeros((len(x), size, size))
        for j, point in enumerate(x):
            try:
                value[j], gradient[j], hessian[j] = self._at(point)
            except np.linalg.LinAlgError:
                continue
        return value, gradient, hessian

    def scores(self, x: Array) -> Array:
        """Return the score vector of each independent cluster of subjects (such as a
        site) at the parameters ``x``, (clusters, size), by finite differences.
        """
        stencil = Stencil(x[None], self.coords.steps(x[None]) / 10)
        points = self.coords.decode(stencil.points(cross=False)[0])
        with np.errstate(all="ignore"):
            densities = np.array(
                [self.densities(points[j]) for j in range(len(points))]
            )
        return stencil.first(densities[None])[0].T


class NormalObjective(FactorObjective):
    """The normal model's exact log-likelihood with outer factors.

    It is quadratic in the coefficients, and differenced in the other parameters.
    """

    def _heights(self, points: Point) -> tuple[Array, Array]:
        """Return the normal model's log-likelihood (restricted, under REML) and the GLS
        cross-products ``[X y]'V⁻¹[X y]``, at each set of parameter values.
        """
        spec = self.coords.spec
        c = points.coefficients
        logdet, gram = marginal_forms(spec, self.panel, points)
        value = self.panel.n_rows * log_constant(spec, c[:, -1]) - logdet / 2
        value -= np.einsum("sa,sab,sb->s", c, gram, c) / 2
        if self.reml:
            fixed = slice(spec.q, -1)
            value += term_from(spec, gram[:, None, fixed, fixed], c[:, -1])[:, 0]
        return value, gram[:, spec.q :, spec.q :]

    def _value(self, x: Array) -> Array:
        """Return the normal model's exact log-likelihood at each row of ``x``, the
        optimiser's unconstrained parameters.
        """
        return self._heights(self.coords.decode(x))[0]

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        p = self.coords.spec.p
        stencil, around = self._stencil(x, p + 1)
        value, gram = self._heights(self.coords.decode(around))
        # The coefficients of X and y are this matrix times the first coordinates.
        linear = np.eye(p + 1)
        linear[:p, p] = -self.search_coords.origin
        gram = linear.T @ gram @ linear
        count = self.panel.n_rows - p * self.reml
        slopes = -gram @ x[: p + 1]
        bend = -gram[0]
        slopes[:, p] += count / x[p]
        bend[p, p] -= count / x[p] ** 2
        cross = stencil.first(slopes[None])[0]
        rises = (value - value[0])[None]
        hessian = np.block([[bend, cross.T], [cross, stencil.second(rises)[0]]])
        return value[0], np.r_[slopes[0], stencil.first(rises)[0]], hessian


class LaplaceObjective(FactorObjective):
    """Laplace's approximate log-likelihood, with derivatives by differences."""

    inexact = (
        "The log-likelihood is Laplace's approximation, which may be off by about "
        "{:.1f} here. Do not choose between close models by it, and check the "
        "variances and the shape with sample()."
    )

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        """Return Laplace's approximate log-likelihood at the optimiser's parameters
        ``x``, with its gradient and Hessian by finite differences.
        """
        coords = self.coords
        spec = self.coords.spec
        steps = _LONGER * coords.steps(x)
        steps[: spec.p] /= _SHORTER
        stencil = Stencil(x[None], steps[None])
        around = stencil.points()[0]
        points = coords.decode(around)
        centre = self._mode(points[0], _EXACT)
        value = -self._deducted(around, points)
        for j in range(len(points)):
            mode = Integrand(spec, self.panel, points[j]).mode(centre, _EXACT, True)
            value[j] += mode.log_density.sum()
        return value[0], stencil.first(value[None])[0], stencil.second(value[None])[0]

    def for_exploring(self) -> Objective:
        """Return this log-likelihood with a cheaper, approximate Hessian, for
        optimising from many starting values.
        """
        return _Climbing(self.coords, self.panel, self.reml, self.extra, self.last)

    approximate = for_exploring

    def verified(self, point: Point, llf: float) -> tuple[float, dict[str, Any], str]:
        """Return Laplace's log-likelihood at the estimates ``point``, a record of its
        error as estimated by importance sampling, and an empty warning.
        """
        mode = self._mode(point)
        error = abs(float(mode.sampled_error().sum()))
        return float(mode.log_density.sum()), {"integration_error": error}, ""


class _Climbing(LaplaceObjective):
    """A quicker Laplace objective for the search, with an approximate Hessian.

    The Hessian's rows for β leave out the log determinant, which spares points.
    """

    def finishing(self, maxiter: int) -> tuple[Objective, int]:
        """Return the Laplace log-likelihood with its full Hessian, for reporting the
        fit, and 0 as the number of further Newton steps to take on it.
        """
        return LaplaceObjective(self.coords, self.panel, self.reml, self.extra), 0

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        """Return Laplace's approximate log-likelihood and its gradient at the
        optimiser's parameters ``x``, with a Hessian whose rows for β are approximate.
        """
        coords = self.coords
        spec = self.coords.spec
        p = self.coords.spec.p
        stencil, around = self._stencil(x, p)
        linear = Stencil(x[None, :p], _LONGER * coords.steps(x)[None, :p] / _SHORTER)
        along = np.c_[linear.points(cross=False)[0], np.tile(x[p:], (1 + 2 * p, 1))]
        points = coords.decode(np.vstack([around, along]))
        centre = self._mode(points[0])
        value = np.zeros(len(points))
        slopes = []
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
    """The log-likelihood by quadrature over the effects of one outer factor.

    Its derivatives come from Louis's (1982) formula, over copies of the subjects at
    their level's nodes. In a copy, ``Wc`` is the sum of ``Λ_ab·W_a·u_b``. So the
    entries of Λ are further fixed effects of a closed form, whose columns are
    ``−W_a·u_b``.
    """

    matters = 0.1
    inexact = (
        "The subjects' edge is too sharp for the quadrature, so the log-likelihood may "
        "be off by up to {:.1f}. Check the fit with sample()."
    )

    def nodes(self, point: Point) -> Nodes:
        """Return the adaptive quadrature nodes over the random effects of each level
        (such as a site) at the parameter values ``point``, accurate enough to optimise.
        """
        return Nodes.about(self._mode(point, 2e-2), rough=True)

    def densities(self, point: Point) -> Array:
        """Return the marginal log-likelihood of each level (such as a site) at the
        parameter values ``point``, by adaptive quadrature over its random effects.
        """
        return self.nodes(point).log_density

    @cached_property
    def _widened(self) -> SearchCoordinates:
        """The parameterisation of the subjects' closed-form model when the entries of
        the site effects' Cholesky factor Λ are treated as extra fixed effects.

        At a quadrature node they act as such, which gives analytic derivatives in them.
        """
        return self.search_coords.widened(self.coords.spec.covariance.outer[0].size)

    def _copies(self, nodes: Nodes) -> Iterator[tuple[Chunk, Indices]]:
        """Yield batches of subjects, repeated at each quadrature node of their site's
        (or other factor's) effects, with the index of each copy's node.

        Each copy has extra fixed-effect columns, whose coefficients are the entries of
        those effects' Cholesky factor, so that analytic derivatives cover them.
        """
        (factor,) = self.coords.spec.covariance.outer
        rows, columns = factor.block.entries
        for chunk in self.panel.chunks:
            who, node = nodes.of_levels(factor.levels(chunk)[0])
            for start in range(0, len(who), _AT_ONCE):
                batch = slice(start, start + _AT_ONCE)
                copies = chunk.take(who[batch])
                extra = (
                    -factor.design(copies)[:, rows] * nodes.u[node[batch]].T[columns]
                )
                yield copies.with_fixed(extra), node[batch]

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihood by adaptive quadrature at the optimiser's
        parameters ``x``, with its gradient and Hessian by Louis's formula.
        """
        coords = self.search_coords
        spec = self.coords.spec
        nodes = self.nodes(coords.decode(x))
        count = spec.covariance.outer[0].size
        if not np.isfinite(nodes.log_density).all():
            raise np.linalg.LinAlgError
        order = np.r_[: spec.p, len(x) - count : len(x), spec.p : len(x) - count]
        local = expansion(self._widened, x[None, order])
        size = local.jacobian.shape[-1]
        last = local.at_precision
        gradient = np.zeros((1, size))
        hessian = np.zeros((1, size, size))
        gradient[:, last] = self.panel.n_rows / local.precision
        hessian[:, last, last] = -self.panel.n_rows / local.precision**2
        scores = np.zeros((len(nodes.level), size))
        for chunk, node in self._copies(nodes):
            terms = ChunkDerivatives(
                chunk.sizes, local.forms(chunk), local.tail, local.covariance
            )
            slope, curvature = terms.totals(nodes.share[node])
            gradient = gradient + slope
            hessian = hessian + curvature
            scores += adder(node, len(scores)) @ terms.scores()[0].T
        means = adder(nodes.level, len(nodes.error)) @ (nodes.share[:, None] * scores)
        scores -= means[nodes.level]
        hessian += scores.T * nodes.share @ scores
        value, gradient, hessian = local.chain(
            nodes.log_density.sum(keepdims=True), gradient, hessian
        )
        back = np.argsort(order)
        value = value[0]
        gradient = gradient[0, back]
        hessian = hessian[0][np.ix_(back, back)]
        if self.reml:
            stencil, around = self._stencil(x, spec.p)
            term = self._restriction(coords.decode(around))[None]
            value = value + term[0, 0]
            after_beta = slice(spec.p, None)
            gradient[after_beta] += stencil.first(term)[0]
            hessian[after_beta, after_beta] += stencil.second(term)[0]
        return value, gradient, hessian

    def verified(self, point: Point, llf: float) -> tuple[float, dict[str, Any], str]:
        """Recompute the log-likelihood at the estimates ``point`` by the finer
        quadrature, and return it, a record of its estimated error, and an empty
        warning.
        """
        nodes = Nodes.about(self._mode(point, 2e-2))
        record = {"integration_error": float(nodes.error.sum())}
        return float(nodes.log_density.sum()), record, ""
