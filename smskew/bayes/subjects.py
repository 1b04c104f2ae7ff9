"""What a sample says about each subject, by the best route that its model has."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from smskew.bayes import averages
from smskew.bayes.sampler import Sample
from smskew.conditional import Effects
from smskew.conditional.draws import exact_draws
from smskew.conditional.effect_draws import EffectDraws, settled_draws
from smskew.likelihood import paired
from smskew.numerics.arrays import Array
from smskew.parameters import Point
from smskew.problem import Problem

#: The draws used where each contributes exact conditional moments, which leaves
#: little simulation error; and where each needs a chain of its own.
_SOME, _FEW = 400, 200
#: The draws at which a likelihood that needs an integral is evaluated.
_INTEGRATED = 1000


class Subjects:
    """Averages and draws over a sample."""

    def __init__(self, problem: Problem, sample: Sample) -> None:
        self.problem, self.spec, self.sample = problem, problem.spec, sample
        chains, count = sample.points.sigma.shape
        self.points = sample.points[np.divmod(np.arange(chains * count), count)]

    @cached_property
    def some(self) -> Point:
        """The draws over which effects and forecasts are averaged."""
        stored = self.sample.effects
        return stored.points if stored else averages.spread_out(self.points, _SOME)

    def effects(self) -> Effects:
        if self.sample.effects:
            return self.sample.effects.moments(self.spec)
        return averages.averaged_effects(self.problem, self.some)

    def draws_at(self, points: Point, rng: np.random.Generator) -> EffectDraws:
        """Every subject's effects at each point, if the sampler kept none."""
        make = exact_draws if self.spec.errors is None else settled_draws
        return make(self.spec, self.problem.panel, points, rng)

    @cached_property
    def draws(self) -> EffectDraws:
        """Those that were kept, or else the same new ones each time."""
        count = _SOME if self.spec.errors is None else _FEW
        return self.sample.effects or self.draws_at(
            averages.spread_out(self.points, count),
            np.random.default_rng(self.sample.seed),
        )

    @property
    def has_marginal(self) -> bool:
        """Whether a subject's density can be had without its effects."""
        return self.spec.process is not None or not paired.why_no_likelihood(self.spec)

    def loglike(self, conditional: bool) -> Iterator[Array]:
        """Each subject's log density, (a few draws, subjects), for some draws."""
        if conditional:
            return self.draws.conditional_loglike(self.problem)
        if self.spec.process is not None:
            return self.draws.mixture_loglike(self.problem)
        most = len(self.points) if self.spec.errors is None else _INTEGRATED
        return self.loglike_at(averages.spread_out(self.points, most))

    def loglike_at(self, points: Point) -> Iterator[Array]:
        """The marginal ones at these points."""
        spec, panel = self.spec, self.problem.panel
        if not (spec.skewed_rows and spec.q > 1):
            yield from averages.loglike_batches(self.problem, points)
            return
        # The integral is too slow for every draw, and the approximation's small
        # error barely changes from one to the next.
        quick, few = paired.Propagation(1e-4), averages.spread_out(points, 4)
        exact, near = (
            paired.subject_density(spec, panel, few, r) for r in (paired.FINE, quick)
        )
        for start in range(0, len(points), 20):
            density = paired.subject_density(
                spec, panel, points[start : start + 20], quick
            )
            yield density + (exact - near).mean(axis=0)

    def plugged_in(self, point: Point) -> float:
        """The log-likelihood given the posterior means of the effects."""
        means = self.draws.effects.mean(axis=0, keepdims=True)
        one = replace(self.draws, points=point[None], effects=means)
        return float(next(one.conditional_loglike(self.problem)).sum())
