"""An integrated log-likelihood: its gradient is exact, and its Hessian is costly.

The true Hessian takes a gradient for each parameter. So a climb starts from the scores'
sum of squares, and amends that by Powell's damped BFGS update at each step. Only the
highest peak gets its true Hessian.
"""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from smskew.likelihood import tuning
from smskew.likelihood.costly import Ascend, CostlyObjective
from smskew.likelihood.draws import simulated_information
from smskew.likelihood.integrated import density
from smskew.likelihood.integrated.integrators import Integrator
from smskew.likelihood.objective import Objective, Summit
from smskew.likelihood.restricted import restricted_term
from smskew.numerics.arrays import Array
from smskew.numerics.newton import COARSE, Evaluation, climb, simplex_peak
from smskew.numerics.stencil import Stencil
from smskew.parameters import Point

#: The step in a difference of gradients, as a share of the coordinates' usual step.
_HESSIAN_STEP = 0.1
#: The least curvature per subject in a climb's first Hessian, over a coordinate's
#: typical change.
_RIDGE = 0.02
#: The tolerance of the approximation that explores from many starts.
_ROUGH = 1e-3
#: The tolerance of the approximation that comes close to a peak.
_SMOOTH = 1e-7
#: The most rows for the simplex search at the errors' sharp edge, whose hundreds of
#: exact evaluations would take too long on more.
_MOST_ROWS = 5000


@dataclass(frozen=True)
class IntegratedObjective(Objective):
    """The log-likelihood of a model that needs integration, with its derivatives."""

    #: The tolerance of the approximation that gives the gradients; None for none.
    tolerance: float | None = None

    @cached_property
    def integrator(self) -> Integrator:
        """The accurate method of integrating out each subject's latent variables, which
        gives the reported log-likelihood.
        """
        return Integrator.of(self.coords.spec)

    @cached_property
    def _for_gradients(self) -> Integrator:
        """The numerical integrator used for the log-likelihood's gradients: a quicker
        approximation if ``tolerance`` is set, and otherwise the accurate one.
        """
        exact = self.integrator
        return exact.approximation(self.tolerance) if self.tolerance else exact

    @property
    def _is_approximate(self) -> bool:
        """Whether the gradients come from a quicker integral than the reported one."""
        return self._for_gradients is not self.integrator

    def _total(self, points: Point, integrator: Integrator) -> Array:
        """Return the log-likelihood (restricted, under REML) at each of B sets of
        parameter values, (B,), computed with the given numerical integrator.
        """
        spec = self.coords.spec
        total = density.subject_density(integrator, self.panel, points).sum(axis=1)
        return total + restricted_term(spec, self.panel, points) if self.reml else total

    def _value(self, x: Array) -> Array:
        """Return the penalised log-likelihood at each row of ``x``, a batch of the
        optimiser's unconstrained parameters: (B, size) -> (B,).
        """
        coords = self.coords
        points = self.coords.decode(x)
        if (np.abs(points.error_skew) > coords.spec.error_skew.sharpest).any():
            return self.slope(x)[0]  # The same continuation as the gradient has.
        return self._total(points, self.integrator) - coords.penalty(
            x[:, coords.n_linear :]
        )

    def slope(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the penalised log-likelihood, its gradient, and the sum of the outer
        products of the subjects' scores (an estimate of the information).

        Each row of ``x`` holds the optimiser's unconstrained parameters. The shapes are
        (B,), (B, size) and (B, size, size).
        """
        coords = self.coords
        count = self.coords.n_linear
        stencil = Stencil(x[:, count:], coords.steps(x)[:, count:])
        around = stencil.points(cross=False)  # β moves neither term.
        penalty = np.zeros(around.shape[:2]) + coords.penalty(around)
        if self.reml:
            padded = np.pad(around.reshape(-1, stencil.size), [(0, 0), (count, 0)])
            points = coords.decode(padded)
            batches = self.panel.batches(len(padded))
            terms = [
                restricted_term(coords.spec, self.panel, points[b]) for b in batches
            ]
            penalty -= np.concatenate(terms).reshape(len(x), -1)
        value = -penalty[:, 0]
        gradient = np.zeros_like(x)
        squares = np.zeros(1)
        gradient[:, count:] = -stencil.first(penalty)
        for densities, scores in density.subject_scores(
            self._for_gradients, coords, self.panel, x
        ):
            value = value + densities.sum(axis=1)
            gradient = gradient + scores.sum(axis=2)
            squares = squares + scores @ scores.swapaxes(1, 2)
        return value, gradient, squares

    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the penalised log-likelihood, its gradient and its Hessian at each row
        of ``x``, which holds the optimiser's unconstrained parameters.

        The Hessian is a central difference of gradients, or a forward one where each
        gradient is a double integral.
        """
        size = self.coords.size
        central = not self.integrator.is_double
        steps = _HESSIAN_STEP * self.coords.steps(x)
        unit = np.eye(size)
        moves = np.vstack([np.zeros(size), unit, -unit if central else unit[:0]])
        around = x[:, None] + moves * steps[:, None]
        value, gradient, _ = self.slope(around.reshape(-1, size))
        here, up, down = np.split(gradient.reshape(around.shape), [1, size + 1], axis=1)
        hessian = ((up - down) / 2 if central else up - here) / steps[..., None]
        return value[:: len(moves)], here[:, 0], (hessian + hessian.swapaxes(1, 2)) / 2

    def scores(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            by_chunk = density.subject_scores(
                self._for_gradients, self.coords, self.panel, x[None]
            )
            return self.panel.by_subject([scores[0] for _, scores in by_chunk]).T

    def _secant(self, tolerance: float | None) -> Secant:
        """Return a quasi-Newton version of this log-likelihood, whose Hessian is built
        up by BFGS updates during the optimisation.

        With a ``tolerance``, its gradients come from a quicker, approximate integral.
        """
        return Secant(self.coords, self.panel, self.reml, tolerance=tolerance)

    def for_exploring(self) -> Objective:
        """Return a cheaper version of the log-likelihood for optimising from many
        starting values: its Hessian is by BFGS, and any double integral is
        approximated.
        """
        return self._secant(_ROUGH if self.integrator.is_double else None)

    def approximate(self) -> Objective:
        """Return the quickest version of the log-likelihood that has about the same
        maxima and scores: its Hessian is by BFGS, and its integrals are rough.
        """
        return self._secant(_ROUGH)

    def for_sampling(self) -> Objective:
        return _Coarse(self.coords, self.panel)

    def approach(self, x: Array, steps: int, margin: float) -> tuple[Array, int]:
        """Move the starting values ``x`` near to their local maxima by cheap BFGS
        steps.

        Return the distinct end points within ``margin`` of the best log-likelihood, and
        how many exact Newton steps are still worth taking: ``steps``, or 0 where each
        subject needs a double integral.
        """
        double = self.integrator.is_double
        rough = self._secant(_SMOOTH if double else None)
        ends = climb(rough, x, steps, tolerance=1e-6, margin=margin).ends.distinct(
            margin
        )
        if double:
            return ends.x, 0
        # So close that one true Hessian for each will do.
        climbs = (
            climb(rough, ends[j : j + 1], steps, tolerance=1e-11)
            for j in range(len(ends))
        )
        return np.vstack([x[:0], *(result.ends.x for result in climbs)]), steps

    @property
    def has_kinks(self) -> bool:
        """Whether the log-likelihood can have a cusp (no derivative) at its maximum.

        That happens where the effects and the errors each have a half-normal skewing
        variable for the subject, so that its level is a difference of the two.
        """
        return self.coords.spec.skewed and self.coords.spec.error_skew.by_subject

    def on_boundary(self, near: Summit, x: Array, reached: Container[str]) -> Summit:
        """Return the final estimate, with the log-likelihood's derivatives, for a fit
        that has been moved to ``x`` on a boundary of the parameter space.

        ``near`` is the maximum before that move, and ``reached`` names the boundaries.
        Where infinite skewness gives the likelihood kinks, a derivative-free simplex
        search refines the estimate.
        """
        spec = self.coords.spec
        converged = near.model.gain[0] < tuning.CONVERGED
        both = self.has_kinks and "skew_re" in reached and "skew_error" in reached
        smooth = spec.q > 1 and near.concave and converged
        if both and not smooth and (cusp := self._on_a_cusp(x)):
            return cusp
        if not spec.error_skew.by_row:
            return super().on_boundary(near, x, reached)
        if (np.abs(x - near.at.x[0]) / near.model.scales[0]).max() < 1e-3:
            end = replace(near, at=replace(near.at, x=x[None]))  # It spares a Hessian.
        else:
            end = super().on_boundary(near, x, reached)
        if "skew_error" in reached and spec.q == 1 and self.panel.n_rows <= _MOST_ROWS:
            # The search saw a continuation in λ. The likelihood itself has a kink
            # wherever another row becomes the nearest to the edge.
            def height(x: Array) -> Array:
                return self._total(self.coords.decode(x), self.integrator)

            x = simplex_peak(height, x, self._axes(x), 1e-5)[0]
            end = replace(end, at=replace(end.at, x=x[None]))
        return end

    def _axes(self, x: Array) -> Array:
        """Return the directions for a simplex search from the parameters ``x``, as k
        steps of about one standard error each, (size, k).

        A direction that leads off a boundary of the parameter space has no score there,
        so it gets no step.
        """
        value, gradient, squares = self.slope(x[None])
        model = self.local_model(Evaluation(x[None], value, gradient, -squares))
        firm = model.curvature[0] > 10 * model.flat
        axes = model.scales[0][:, None] * model.axes[0]
        return axes[:, firm] / np.sqrt(model.curvature[0][firm])

    def _on_a_cusp(self, x: Array) -> Summit | None:
        """Return the likelihood's maximum near the parameters ``x``, where it has no
        derivative, by a simplex search; or None if that does not converge.

        A cusp has no Hessian, so the simulated expected information stands in for it.
        """
        x, settled = simplex_peak(self.value, x, self._axes(x), 1e-6)
        if not settled:
            return None
        hessian = -simulated_information(self, x)[None]
        at = Evaluation(x[None], self.value(x[None]), 0 * x[None], hessian)
        return Summit(at, self.local_model(at), True, {"cusp": True})

    def verified(self, point: Point, llf: float) -> tuple[float, dict[str, Any], str]:
        densities = partial(
            density.subject_density, panel=self.panel, points=point[None]
        )
        return self.integrator.verified(llf, densities)


class _Coarse(IntegratedObjective):
    """An objective whose value comes from the quicker integral for sampling."""

    def _value(self, x: Array) -> Array:
        """Return the log-likelihood at each row of unconstrained parameters ``x``, by
        the coarser numerical integration that is accurate enough for MCMC.
        """
        return self._total(self.coords.decode(x), self.integrator.for_sampling())


class Secant(IntegratedObjective, CostlyObjective):
    """An integrated objective whose Hessian is learnt by BFGS during the climb."""

    small_rise = 1e-4
    n_tied = 3

    def evaluate(self, x: Array) -> Evaluation:
        """Return the log-likelihood, its gradient and a first guess at its Hessian, at
        each row of ``x``, which holds the optimiser's unconstrained parameters.

        The guess is minus the scores' summed outer products, less a small ridge.
        """
        value, gradient, squares = self.slope(x)
        ridge = _RIDGE * self.panel.n_subjects / self.coords.sizes(x) ** 2
        hessian = -squares - ridge[..., None] * np.eye(self.coords.size)
        return Evaluation.checked(x, value, gradient, hessian)

    def advance(self, origin: Evaluation, move: Array) -> Evaluation:
        """Take the step ``move`` from the parameters in ``origin``, and return the log-
        likelihood and gradient there, with the Hessian updated by BFGS.
        """
        value, gradient, _ = self.slope(origin.x + move)
        hessian = origin.amended(move, gradient)
        at = Evaluation.checked(origin.x + move, value, gradient, hessian)
        return self.by_gradients(origin, at)

    def accuracy(self, final: bool) -> tuple[float, float]:
        """Return the optimiser's convergence tolerance, and how far below the best log-
        likelihood a run may be abandoned. Both are the same in every round.
        """
        return COARSE, tuning.COSTLY_MARGIN - 1

    def finishing(self, maxiter: int) -> tuple[Objective, int]:
        """Return the log-likelihood with accurate integrals and a true Hessian, for the
        last Newton steps of a fit, and the most such steps to take.
        """
        # Where each Hessian takes seconds, more steps would only chase its noise.
        most = min(maxiter, 4) if self._is_approximate else maxiter
        return IntegratedObjective(self.coords, self.panel), most

    def closer(self, tied: Evaluation, ascend: Ascend) -> tuple[Array, Array, int]:
        """Refine nearly tied local maxima by BFGS with accurate integration, and keep
        the best.

        ``ascend`` runs the optimiser. The result is the best parameters, (1, size), the
        position in ``tied`` of the maximum that led to them, and the number of steps.
        """
        fine = self._secant(None)
        if self._is_approximate:  # Exact gradients are costly, so learn more first.
            tied = ascend(self._secant(_SMOOTH), tied.x, tolerance=1e-7).ends
        fresh = replace(fine.evaluate(tied.x), hessian=tied.hessian)
        result = ascend(fine, fresh, tolerance=1e-8)
        best = result.ranking[:1]
        end = result.ends[best]
        for x in self._across_zero(end.x[0]):
            other = ascend(fine, x[None], tolerance=1e-8).ends
            end = other if other.value[0] > end.value[0] else end
        return end.x, best, int(result.iterations[best[0]])

    def _across_zero(self, x: Array) -> Iterator[Array]:
        """Yield copies of the parameters ``x`` with a near-zero skewness moved to
        either side of zero, as fresh starting values.

        The log-likelihood is cubic there, so an optimiser that comes from the wrong
        side stops at zero. Only a skewing variable with one parameter is tried.
        """
        coords = self.search_coords
        sizes = self.coords.sizes(x)
        shares = x / sizes
        shares[coords.at["error_skew"]] = np.sin(x[coords.at["error_skew"]])
        for variable in coords.skewing_variables:
            if len(variable) == 1 and abs(shares[variable[0]]) < tuning.STALLED:
                for side in (-2, 2):
                    moved = x.copy()
                    moved[variable] = side * tuning.STALLED * sizes[variable]
                    yield moved
