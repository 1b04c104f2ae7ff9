"""The closed form for the exact subjects, plus the censored ones' integrals.

The latter's Hessian is a difference of gradients, under a shorter rule than theirs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smskew.data.panel import Panel
from smskew.likelihood import tuning
from smskew.likelihood.censored.conditional import Conditional
from smskew.likelihood.censored.rule import EXACT, FINE, MEDIUM, ROUGH, BoxRule
from smskew.likelihood.censored.scores import WIDER, Scores
from smskew.likelihood.censored.subjects import Split, alone
from smskew.likelihood.closed_form.objective import ClosedFormObjective, log_density
from smskew.likelihood.costly import CostlyObjective
from smskew.likelihood.objective import Objective
from smskew.likelihood.restricted import restricted_term
from smskew.numerics.arrays import Array
from smskew.numerics.newton import COARSE, Evaluation, climb
from smskew.numerics.stencil import Stencil
from smskew.parameters import Point, Specification

#: On large data, the Hessian of about this many censored subjects stands for that of
#: all in the search.
_ENOUGH = 300
#: A step this short, in the local model's units, keeps the Hessian that it had.
_SHORT = 0.03
#: The length that counts as short in the last climb, whose Hessian gives the standard
#: errors. A step of 0.03 can change them by more than half a percent.
_SHORT_AT_LAST = 0.003
#: The tolerance of the last climb on large data, where the rough rule's own error is
#: larger than this gain.
_CLOSE = 0.01


def log_densities(
    spec: Specification, panel: Panel, points: Point, rule: BoxRule
) -> Array:
    """Return each subject's censored-data log-likelihood, (B, subjects), at B sets of
    parameter values that lie close together.

    ``rule`` sets the accuracy of the integrals over the censored responses.
    """
    split = Split.of(panel)
    result = np.empty((len(points), panel.n_subjects))
    for chunk in split.exact.chunks:
        result[:, chunk.subjects] = log_density(spec, chunk, points)
    with np.errstate(all="ignore"):
        for chunk in split.censored.chunks:
            conditional = Conditional(spec, chunk, points, rule, split.load)
            result[:, chunk.subjects] = conditional.log_density
    return result


@dataclass(frozen=True)
class CensoredObjective(CostlyObjective):
    """The log-likelihood with censored rows and its derivatives, a point at a time."""

    rule: BoxRule = FINE

    small_rise = 0.01  # The rule follows the gradients better than the value.
    n_tied = 2
    tied = tuning.TIED / 3
    inexact = (
        "So many rows of a subject are censored that the log-likelihood may be off by "
        "about {:.1f}. Check the fit with sample()."
    )

    @property
    def _is_large(self) -> bool:
        """Whether so many subjects are censored that the optimiser estimates the
        Hessian from a subsample of them.
        """
        return Split.of(self.panel).censored.n_subjects > 2 * _ENOUGH

    def _slope(self, x: Array, rule: BoxRule, panel: Panel) -> tuple[Array, Array]:
        """Return the total log-likelihood and gradient of the censored subjects in
        ``panel``, integrated to the accuracy that ``rule`` sets.

        The rows of ``x`` hold the optimiser's unconstrained parameters, and must lie
        close together. The value is NaN if a matrix is singular.
        """
        value = np.zeros(len(x))
        gradient = np.zeros_like(x)
        scores = Scores(self.coords, x)
        load = Split.of(self.panel).load
        for chunk in panel.chunks:
            try:
                densities, slopes = scores.of(chunk, rule, load)
            except np.linalg.LinAlgError:
                return value + np.nan, gradient
            value = value + densities.sum(axis=1)
            gradient = gradient + slopes.sum(axis=1)
        return value, gradient

    def _censored(self, x: Array, curved: bool) -> tuple[Array, Array, Array]:
        """Return the censored subjects' total log-likelihood, gradient and Hessian at
        the optimiser's unconstrained parameters ``x``.

        Unless ``curved`` is true, the costly Hessian is left at zero.
        """
        sample = everyone = Split.of(self.panel).censored
        rule = ROUGH if self.rule is ROUGH else MEDIUM
        hessian = np.zeros((len(x),) * 2)
        if rule is ROUGH and self._is_large:
            sample = everyone.thinned(_ENOUGH / everyone.n_subjects)
        if curved:
            steps = self.coords.steps(x) / 10
            steps[self.coords.at["tail"]] *= 20 * WIDER  # Clear of the scores' own.
            value, slopes = self._slope(
                np.vstack([x, x + np.diag(steps)]), rule, sample
            )
            hessian = (slopes[1:] - slopes[0]) / steps[:, None]
            hessian *= max(everyone.n_subjects, 1) / max(sample.n_subjects, 1)
        if not (curved and sample is everyone and rule is self.rule):
            value, slopes = self._slope(x[None], self.rule, everyone)
        return value[0], slopes[0], (hessian + hessian.T) / 2

    def _exact(self, x: Array) -> Evaluation:
        """Return the terms of the log-likelihood that need no integral, with gradient
        and Hessian, at each row of unconstrained parameters ``x``.

        They are the uncensored subjects' log-likelihood, the penalty, and REML's term
        as if no row were censored.
        """
        coords = self.coords
        panel = Split.of(self.panel).exact
        if panel.chunks:
            at = ClosedFormObjective(coords, panel).evaluate(x)
        else:
            stencil = Stencil(x, coords.steps(x))
            around = stencil.points()
            height = np.zeros(around.shape[:2]) - coords.penalty(
                around[..., coords.n_linear :]
            )
            at = Evaluation(
                x, height[:, 0], stencil.first(height), stencil.second(height)
            )
        for sign in (1, -1) if self.reml else ():
            term = ClosedFormObjective(coords, self.panel, sign > 0).evaluate(x)
            at = at.plus(sign * term.value, sign * term.gradient, sign * term.hessian)
        return at

    def _whole(self, x: Array, curved: Array) -> Evaluation:
        """Return the penalised log-likelihood of all subjects, censored or not, with
        its gradient and Hessian, at each row of unconstrained parameters ``x``.

        The censored subjects' costly Hessian is added only where ``curved`` is true.
        """
        with np.errstate(all="ignore"):
            parts = zip(*map(self._censored, x, curved), strict=True)
            return self._exact(x).plus(*map(np.array, parts))

    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the penalised censored-data log-likelihood, its gradient and its
        Hessian at each row of ``x``, the optimiser's unconstrained parameters.
        """
        at = self._whole(x, np.ones(len(x), dtype=bool))
        return at.value, at.gradient, at.hessian

    def _value(self, x: Array) -> Array:
        """Return the penalised censored-data log-likelihood at each row of ``x``, the
        optimiser's unconstrained parameters: (B, size) -> (B,).
        """
        coords = self.coords
        points = self.coords.decode(x)
        singly = (points[j : j + 1] for j in range(len(x)))
        total = np.array(
            [log_densities(coords.spec, self.panel, p, self.rule).sum() for p in singly]
        )
        if self.reml:
            total += restricted_term(coords.spec, self.panel, points)
        return total - coords.penalty(x[:, coords.n_linear :])

    def advance(self, origin: Evaluation, move: Array) -> Evaluation:
        """Take the optimiser's step ``move`` from the parameters in ``origin``, and
        return the log-likelihood, gradient and Hessian there.

        To save time, a short step keeps the old Hessian, or updates it by BFGS.
        """
        if self.extra is not None:
            return super().advance(origin, move)
        short = _SHORT if self.rule is ROUGH else _SHORT_AT_LAST
        far = np.abs(move / self.local_model(origin).scales).max(axis=1) > short
        at = self._whole(origin.x + move, far)
        kept = origin.hessian
        if self.rule is ROUGH and self._is_large:  # It came from some subjects only.
            with np.errstate(all="ignore"):
                amended = origin.amended(move, at.gradient)
            kept = np.where(np.isfinite(amended), amended, kept)
        at.hessian[~far] = kept[~far]
        return self.by_gradients(origin, at)

    def scores(self, x: Array) -> Array:
        split = Split.of(self.panel)
        result = np.empty((self.panel.n_subjects, len(x)))
        for chunk in split.exact.chunks:
            exact = alone(chunk)
            result[chunk.subjects] = ClosedFormObjective(self.coords, exact).scores(x)
        with np.errstate(all="ignore"):
            scores = Scores(self.coords, x[None])
            for chunk in split.censored.chunks:
                result[chunk.subjects] = scores.of(chunk, self.rule, split.load)[1][0]
        return result

    def for_exploring(self) -> Objective:
        """Return this log-likelihood with rough, quick integration over the censored
        responses, for optimising from many starting values.
        """
        return replace(self, rule=ROUGH)

    def accuracy(self, final: bool) -> tuple[float, float]:
        """Return the optimiser's convergence tolerance, and how far below the best log-
        likelihood a run may be abandoned. Both are tighter in the ``final`` round.
        """
        close = _CLOSE if self._is_large else 1e-5
        return (close, 1.0) if final else (COARSE, tuning.COSTLY_MARGIN)

    def approach(self, x: Array, steps: int, margin: float) -> tuple[Array, int]:
        """Move the starting values ``x`` to their local maxima, using rough
        integration.

        Return the distinct end points within ``margin`` of the best log-likelihood, and
        0 as the number of Newton steps still worth taking. On large data, a single
        start is returned as it is, with all its ``steps``.
        """
        if self._is_large and len(x) == 1:  # The maximum, which a penalty barely moves.
            return x, steps
        rough = self.for_exploring()
        ends = climb(rough, x, steps, None, 1e-5, margin).ends
        # Near ν = ∞ the objective can be so flat that a climb stops there by rounding
        # error. So climb again from a heavier tail, and keep that end if it is higher.
        at_limit = np.zeros(x.shape, dtype=bool)
        at_limit[:, self.coords.at["tail"]] = (
            np.abs(ends.x[:, self.coords.at["tail"]]) < 0.02
        )
        if (stalled := np.flatnonzero(at_limit.any(axis=1))).size:
            beside = np.where(at_limit, 0.2, ends.x)[stalled]
            others = climb(rough, beside, steps, None, 1e-5, margin).ends
            rises = others.value > ends.value[stalled] + 1e-3
            kept = np.delete(np.arange(len(ends)), stalled[rises])
            ends = Evaluation.join([ends[kept], others[np.flatnonzero(rises)]])
        return ends.distinct(margin).x, 0

    def finishing(self, maxiter: int) -> tuple[Objective, int]:
        """Return this log-likelihood with accurate integration, for the last Newton
        steps of a fit, and ``maxiter`` as the most such steps to take.
        """
        return replace(self, rule=FINE), maxiter

    def verified(self, point: Point, llf: float) -> tuple[float, dict[str, Any], str]:
        """Recompute a fit's log-likelihood ``llf`` by the most accurate integration.

        Return the new value, a record of its distance from ``llf``, and an empty
        warning.
        """
        exact = float(
            log_densities(self.coords.spec, self.panel, point[None], EXACT).sum()
        )
        return exact, {"integration_error": abs(exact - llf)}, ""
