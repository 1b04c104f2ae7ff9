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
from smskew.likelihood.censored.rule import EXACT, FINE, MEDIUM, ROUGH, Rule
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

#: The censored subjects whose curvature stands for all in the search.
_ENOUGH = 300
#: A step this short, in the local model's units, leaves the curvature as it is.
_SHORT = 0.03
#: On large data, the rough rule's own error is more than this gain.
_CLOSE = 0.01


def log_densities(
    spec: Specification, panel: Panel, points: Point, rule: Rule
) -> Array:
    """At points that lie close together, (B, subjects)."""
    split, result = Split.of(panel), np.empty((len(points), panel.n_subjects))
    for chunk in split.exact.chunks:
        result[:, chunk.subjects] = log_density(spec, chunk, points)
    with np.errstate(all="ignore"):
        for chunk in split.censored.chunks:
            given = Conditional(spec, chunk, points, rule, split.load)
            result[:, chunk.subjects] = given.log_density
    return result


@dataclass(frozen=True)
class CensoredObjective(CostlyObjective):
    """Each point is taken on its own."""

    rule: Rule = FINE

    small_rise = 0.01  # The rule follows the gradients better than the value.
    n_tied = 2
    tied = tuning.TIED / 3
    inexact = (
        "So many rows of a subject are censored that the log-likelihood may be off by "
        "about {:.1f}. Check the fit with sample()."
    )

    @property
    def _is_large(self) -> bool:
        return Split.of(self.panel).censored.n_subjects > 2 * _ENOUGH

    def _slope(self, x: Array, rule: Rule, panel: Panel) -> tuple[Array, Array]:
        """For some censored subjects, at points that lie close together."""
        value, gradient = np.zeros(len(x)), np.zeros_like(x)
        scores, load = Scores(self.coords, x), Split.of(self.panel).load
        for chunk in panel.chunks:
            try:
                each, slopes = scores.of(chunk, rule, load)
            except np.linalg.LinAlgError:
                return value + np.nan, gradient
            value, gradient = value + each.sum(axis=1), gradient + slopes.sum(axis=1)
        return value, gradient

    def _censored(self, x: Array, curved: bool) -> tuple[Array, Array, Array]:
        """At one point; unless ``curved``, with a Hessian of zero."""
        some = every = Split.of(self.panel).censored
        rule, hessian = ROUGH if self.rule is ROUGH else MEDIUM, np.zeros((len(x),) * 2)
        if rule is ROUGH and self._is_large:
            some = every.thinned(_ENOUGH / every.n_subjects)
        if curved:
            steps = self.coords.steps(x) / 10
            steps[self.coords.at["tail"]] *= 20 * WIDER  # Clear of the scores' own.
            value, slopes = self._slope(np.vstack([x, x + np.diag(steps)]), rule, some)
            hessian = (slopes[1:] - slopes[0]) / steps[:, None]
            hessian *= max(every.n_subjects, 1) / max(some.n_subjects, 1)
        if not (curved and some is every and rule is self.rule):
            value, slopes = self._slope(x[None], self.rule, every)
        return value[0], slopes[0], (hessian + hessian.T) / 2

    def _exact(self, x: Array) -> Evaluation:
        """The other subjects, the penalty, and REML's term as if all were exact."""
        coords, panel = self.coords, Split.of(self.panel).exact
        if panel.chunks:
            at = ClosedFormObjective(coords, panel).evaluate(x)
        else:
            stencil = Stencil(x, coords.steps(x))
            around = stencil.points()
            own = np.zeros(around.shape[:2]) - coords.penalty(
                around[..., coords.n_linear :]
            )
            at = Evaluation(x, own[:, 0], stencil.first(own), stencil.second(own))
        for sign in (1, -1) if self.reml else ():
            each = ClosedFormObjective(coords, self.panel, sign > 0).evaluate(x)
            at = at.plus(sign * each.value, sign * each.gradient, sign * each.hessian)
        return at

    def _whole(self, x: Array, curved: Array) -> Evaluation:
        with np.errstate(all="ignore"):
            parts = zip(*map(self._censored, x, curved), strict=True)
            return self._exact(x).plus(*map(np.array, parts))

    def _evaluate(self, x: Array) -> tuple[Array, Array, Array]:
        at = self._whole(x, np.ones(len(x), dtype=bool))
        return at.value, at.gradient, at.hessian

    def _value(self, x: Array) -> Array:
        coords, points = self.coords, self.coords.decode(x)
        each = (points[j : j + 1] for j in range(len(x)))
        total = np.array(
            [log_densities(coords.spec, self.panel, p, self.rule).sum() for p in each]
        )
        if self.reml:
            total += restricted_term(coords.spec, self.panel, points)
        return total - coords.penalty(x[:, coords.n_linear :])

    def advance(self, origin: Evaluation, move: Array) -> Evaluation:
        if self.extra is not None:
            return super().advance(origin, move)
        far = np.abs(move / self.local_model(origin).scales).max(axis=1) > _SHORT
        at = self._whole(origin.x + move, far)
        kept = origin.hessian
        if self.rule is ROUGH and self._is_large:  # It came from some subjects only.
            with np.errstate(all="ignore"):
                amended = origin.amended(move, at.gradient)
            kept = np.where(np.isfinite(amended), amended, kept)
        at.hessian[~far] = kept[~far]
        return self.by_gradients(origin, at)

    def scores(self, x: Array) -> Array:
        split, result = Split.of(self.panel), np.empty((self.panel.n_subjects, len(x)))
        for chunk in split.exact.chunks:
            own = alone(chunk)
            result[chunk.subjects] = ClosedFormObjective(self.coords, own).scores(x)
        with np.errstate(all="ignore"):
            scores = Scores(self.coords, x[None])
            for chunk in split.censored.chunks:
                result[chunk.subjects] = scores.of(chunk, self.rule, split.load)[1][0]
        return result

    def for_exploring(self) -> Objective:
        return replace(self, rule=ROUGH)

    def accuracy(self, final: bool) -> tuple[float, float]:
        close = _CLOSE if self._is_large else 1e-5
        return (close, 1.0) if final else (COARSE, tuning.COSTLY_MARGIN)

    def approach(self, x: Array, steps: int, margin: float) -> tuple[Array, int]:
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
        if (some := np.flatnonzero(at_limit.any(axis=1))).size:
            beside = np.where(at_limit, 0.2, ends.x)[some]
            others = climb(rough, beside, steps, None, 1e-5, margin).ends
            rises = others.value > ends.value[some] + 1e-3
            kept = np.delete(np.arange(len(ends)), some[rises])
            ends = Evaluation.join([ends[kept], others[np.flatnonzero(rises)]])
        return ends.distinct(margin).x, 0

    def finishing(self, maxiter: int) -> tuple[Objective, int]:
        return replace(self, rule=FINE), maxiter

    def verified(self, point: Point, llf: float) -> tuple[float, dict[str, Any], str]:
        exact = float(
            log_densities(self.coords.spec, self.panel, point[None], EXACT).sum()
        )
        return exact, {"integration_error": abs(exact - llf)}, ""
