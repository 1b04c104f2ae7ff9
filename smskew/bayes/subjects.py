"""What a sample says about each subject, by the best route that its model has.

Passes over the draws take a few at a time and keep running sums, so memory does not
grow with subjects times draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from smskew.bayes.sampler import Sample
from smskew.likelihood.interface import Effects
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.parameters import Point
from smskew.prediction.effect_draws import EffectDraws, new_draws

#: The draws used where each contributes exact conditional moments, which leaves
#: little simulation error; and where each needs a chain of its own.
_SOME, _FEW = 400, 200
#: The draws at which a likelihood that needs an integral is evaluated.
_INTEGRATED = 1000


class SubjectPosterior:
    """Averages and draws over a sample."""

    def __init__(self, problem: Problem, sample: Sample) -> None:
        self.problem, self.spec, self.sample = problem, problem.spec, sample
        chains, count = sample.points.sigma.shape
        self.points = sample.points[np.divmod(np.arange(chains * count), count)]
        #: The draws at which new effects are drawn, and the likelihood is evaluated.
        self._n_drawn, self._n_evaluated = _SOME, len(self.points)
        if problem.likelihood.cost:
            self._n_drawn, self._n_evaluated = _FEW, _INTEGRATED

    @cached_property
    def some(self) -> Point:
        """The draws over which effects and forecasts are averaged."""
        stored = self.sample.effects
        return stored.points if stored else self.points.spread_out(_SOME)

    def effects(self) -> Effects:
        if self.sample.effects:
            return self.sample.effects.moments(self.problem)
        return averaged_effects(self.problem, self.some)

    def draws_at(self, points: Point, rng: np.random.Generator) -> EffectDraws:
        """Every subject's effects at each point, if the sampler kept none."""
        return new_draws(self.problem.likelihood, self.problem.panel, points, rng)

    @cached_property
    def draws(self) -> EffectDraws:
        """Those that were kept, or else the same new ones each time."""
        return self.sample.effects or self.draws_at(
            self.points.spread_out(self._n_drawn),
            np.random.default_rng(self.sample.seed),
        )

    @property
    def has_marginal(self) -> bool:
        """Whether a subject's density can be had without its effects."""
        return self.problem.likelihood.has_marginal

    def loglike(self, conditional: bool) -> Iterator[Array]:
        """Each subject's log density, (a few draws, subjects), for some draws."""
        if conditional:
            return map(self._by_unit, self.draws.conditional_loglike(self.problem))
        if self.spec.process is not None:
            return self.draws.mixture_loglike(self.problem)
        return self.loglike_at(self.points.spread_out(self._n_evaluated))

    @property
    def labels(self) -> pd.Index:
        """Those of the independent units, or of the subjects where there are none."""
        units = self.problem.units[1]
        return units if len(units) > 1 else self.problem.design.rows.labels

    def _by_unit(self, densities: Array) -> Array:
        if len(self.labels) == densities.shape[1]:
            return densities
        return np.array([np.bincount(self.problem.units[0], row) for row in densities])

    def loglike_at(self, points: Point) -> Iterator[Array]:
        """The marginal ones at these points."""
        return self.problem.likelihood.log_densities(self.problem.panel, points)

    def plugged_in(self, point: Point) -> float:
        """The log-likelihood given the posterior means of the effects."""
        means = self.draws.effects.mean(axis=0, keepdims=True)
        levels = (
            self.draws.levels
            if self.draws.levels is None
            else self.draws.levels.mean(0)[None]
        )
        one = replace(self.draws, points=point[None], effects=means, levels=levels)
        return float(next(one.conditional_loglike(self.problem)).sum())


@dataclass(frozen=True)
class LoglikeSummary:
    """For each subject, summaries over the draws of its log-likelihood ℓ."""

    mean: Array  # E(ℓ)
    variance: Array
    log_mean: Array  # log E(exp ℓ)
    log_cpo: Array  # −log E(exp −ℓ)

    @classmethod
    def of(cls, batches: Iterator[Array]) -> LoglikeSummary:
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
        given = problem.likelihood.effects(problem.panel, points[j])
        step = given.mean - mean
        mean = mean + step / (j + 1)
        spread = step[:, :, None] * (given.mean - mean)[:, None]
        covariance = covariance + given.covariance + spread
        weight, inflation = weight + given.weight, inflation + given.inflation
    return Effects(
        mean, *(total / len(points) for total in (covariance, weight, inflation))
    )


def l_measure(problem: Problem, points: Point) -> float:
    """The expected squared distance from ``y`` to a replicate with the same effects."""
    rows, total = problem.design.rows, 0.0
    for j in range(len(points)):
        given = problem.likelihood.effects(problem.panel, points[j])
        estimates, z = problem.spec.estimates(points[j]), rows.exog_re
        fitted = rows.linear(estimates.fixed) + (z * given.mean[rows.codes]).sum(axis=1)
        total += ((rows.endog - fitted) ** 2).sum()
        total += problem.row_sigmas(points[j]) ** 2 @ given.inflation[rows.codes]
        total += np.einsum("na,nab,nb->", z, given.covariance[rows.codes], z)
    return total / len(points)
