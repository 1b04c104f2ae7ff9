"""What the objectives that need an integral for each subject or cluster share.

The search explores them under a rough rule. Only the highest peaks are then finished
under the accurate one, and the result is checked against a still finer rule.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from smskew.likelihood import tuning
from smskew.likelihood.objective import Objective, Peaks
from smskew.numerics.arrays import Array
from smskew.numerics.newton import Climb, Evaluation, Monitor, climb

#: A function that climbs from evaluated points or coordinates, within the search's
#: limit on steps.
Ascend = Callable[..., Climb]


class CostlyObjective(Objective):
    """A log-likelihood to maximise that needs slow numerical integration."""

    #: A smaller rise than this is measured by the gradients, which lose fewer digits.
    small_rise: ClassVar[float]
    #: The most peaks that are finished under the accurate rule.
    n_tied: ClassVar[int] = 1
    #: How far below the highest peak another may lie, and still be finished.
    tied: ClassVar[float] = tuning.TIED
    #: An error in the log-likelihood that could change a comparison of models.
    matters: ClassVar[float] = 0.5
    #: The warning for an error larger than ``matters``, with a place for its size.
    inexact: ClassVar[str] = ""

    def by_gradients(self, origin: Evaluation, at: Evaluation) -> Evaluation:
        """Return the evaluation ``at``, with small changes in the log-likelihood
        recomputed from its gradients.

        Integration error would swamp the difference of two close values. So a small
        change from ``origin`` is taken as the step times the mean of the gradients at
        its ends.
        """
        rise = ((origin.gradient + at.gradient) * (at.x - origin.x)).sum(axis=1) / 2
        largest = np.maximum(np.abs(rise), np.abs(at.value - origin.value))
        value = np.where(largest < self.small_rise, origin.value + rise, at.value)
        return replace(at, value=value)

    def advance(self, origin: Evaluation, move: Array) -> Evaluation:
        """Evaluate the log-likelihood and its derivatives a step ``move`` from
        ``origin``.

        A small change in value is computed from the gradients, which lose fewer digits.
        """
        return self.by_gradients(origin, self.evaluate(origin.x + move))

    def finishing(self, maxiter: int) -> tuple[Objective, int]:
        """Return the accurately integrated log-likelihood on which the search ends, and
        the most Newton steps to take on it.

        An objective that is accurate already returns itself, and takes no more steps.
        """
        return self, 0

    def closer(self, tied: Evaluation, ascend: Ascend) -> tuple[Array, Array, int]:
        """Move nearly tied local maxima of the roughly integrated log-likelihood
        towards those of the accurate one.

        ``ascend`` runs Newton iterations. Return the unconstrained parameters from
        which to take the last Newton steps, the position in ``tied`` that each came
        from, and the number of steps taken here. By default nothing moves.
        """
        return tied.x, np.arange(len(tied)), 0

    def polished(self, peaks: Peaks, maxiter: int, monitor: Monitor) -> Peaks:
        """Return the local maxima, with the best refined under accurate integration.

        The search used a rough rule, so nearly tied maxima may be refined too, and the
        winner is put first. ``monitor`` is told each iteration's log-likelihood.
        """
        final, most = self.finishing(maxiter)
        top = peaks.ends[:1]
        best = 0
        steps = 0
        if final is not self:
            ascend = partial(climb, maxiter=maxiter, monitor=monitor, margin=0.0)
            tied = peaks.ends[peaks.ends.value > peaks.height - self.tied]
            x, origins, steps = self.closer(tied[: self.n_tied], ascend)
            result = ascend(final, x, maxiter=most, tolerance=1e-7)
            top = result.ends[result.ranking[:1]]
            best = origins[result.ranking[0]]
        # Rises that were measured by the gradients have let the value drift.
        top = replace(top, value=final.value(top.x))
        others = np.delete(np.arange(len(peaks.ends)), best)
        return replace(
            peaks,
            objective=final,
            ends=Evaluation.join([top, peaks.ends[others]]),
            starts=peaks.starts[np.r_[best, others]],
            iterations=peaks.iterations + steps,
        )

    def doubt(self, record: dict[str, Any]) -> str:
        """Return a warning if the log-likelihood's integration error could change a
        comparison of models, or else "".

        ``record`` holds the estimate of that error, as "integration_error".
        """
        error = record.get("integration_error", 0.0)
        return self.inexact.format(error) if error > self.matters else ""
