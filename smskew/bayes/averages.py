"""Per-subject quantities, averaged over the draws of the parameters.

These passes take a few draws at a time and keep running sums, so memory does not grow
with subjects times draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from smskew.conditional import Effects, random_effects
from smskew.likelihood import subject_loglike
from smskew.numerics.arrays import Array
from smskew.parameters import Estimates, Point
from smskew.problem import Problem


def spread_out(points: Point, most: int) -> Point:
    """At most this many of a batch, evenly spaced."""
    return points[np.linspace(0, len(points) - 1, min(most, len(points))).astype(int)]


def loglike_batches(problem: Problem, points: Point) -> Iterator[Array]:
    """Each subject's marginal log-likelihood, (a few draws, subjects), in order."""
    size = max(2**19 // max(chunk.cells for chunk in problem.panel.chunks), 1)
    for start in range(0, len(points), size):
        yield subject_loglike(problem.spec, problem.panel, points[start : start + size])


@dataclass(frozen=True)
class Predictive:
    """For each subject, summaries over the draws of its log-likelihood ℓ."""

    mean: Array  # E(ℓ)
    variance: Array
    log_mean: Array  # log E(exp ℓ)
    log_cpo: Array  # −log E(exp −ℓ)

    @classmethod
    def of(cls, batches: Iterator[Array]) -> Predictive:
        """From log-likelihoods, (a few draws, subjects) at a time."""
        count, first, second = 0, np.zeros(()), np.zeros(())
        up = down = np.array(-np.inf)
        for values in batches:
            if not count:
                reference = values[0]
            count += len(values)
            first = first + (values - reference).sum(axis=0)
            second = second + ((values - reference) ** 2).sum(axis=0)
            up = np.logaddexp(up, np.logaddexp.reduce(values, axis=0))
            down = np.logaddexp(down, np.logaddexp.reduce(-values, axis=0))
        first, second = first / count, second / count
        variance = (second - first**2) * count / (count - 1)
        return cls(
            reference + first, variance, up - np.log(count), np.log(count) - down
        )


def averaged_effects(problem: Problem, points: Point) -> Effects:
    """The posterior of the effects and weights, over the parameters' draws."""
    mean = covariance = weight = inflation = np.zeros(())
    for j in range(len(points)):
        given = random_effects(problem.spec, problem.panel, points[j])
        step = given.mean - mean
        mean = mean + step / (j + 1)
        covariance = (
            covariance
            + given.covariance
            + step[:, :, None] * (given.mean - mean)[:, None]
        )
        weight, inflation = weight + given.weight, inflation + given.inflation
    return Effects(
        mean, *(total / len(points) for total in (covariance, weight, inflation))
    )


def l_measure(problem: Problem, points: Point) -> float:
    """The expected squared distance from ``y`` to a replicate with the same effects."""
    rows, total = problem.design.rows, 0.0
    sizes = rows.sizes
    for j in range(len(points)):
        given = random_effects(problem.spec, problem.panel, points[j])
        estimates, z = Estimates.at(problem.spec, points[j]), rows.exog_re
        fitted = rows.linear(estimates.fixed) + (z * given.mean[rows.codes]).sum(axis=1)
        total += ((rows.endog - fitted) ** 2).sum()
        total += estimates.scale * sizes @ given.inflation
        total += np.einsum("na,nab,nb->", z, given.covariance[rows.codes], z)
    return total / len(points)
