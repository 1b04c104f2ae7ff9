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

#: The number of draws used where each gives exact conditional moments or effects, which
#: leaves little simulation error.
_SOME = 400
#: The number of draws used where each needs a chain of its own for its effects.
_FEW = 200
#: The draws at which a likelihood that needs an integral is evaluated.
_INTEGRATED = 1000


class SubjectPosterior:
    """The subjects' effects and log-likelihoods over a posterior sample."""

    def __init__(self, problem: Problem, sample: Sample) -> None:
        self.problem = problem
        self.spec = problem.spec
        self.sample = sample
        chains, count = sample.points.sigma.shape
        self.points = sample.points[np.divmod(np.arange(chains * count), count)]
        #: The number of draws at which new effects are drawn.
        self._n_drawn = _SOME
        #: The number of draws at which the marginal likelihood is evaluated.
        self._n_evaluated = len(self.points)
        if problem.likelihood.cost:
            self._n_drawn = _FEW
            self._n_evaluated = _INTEGRATED

    @cached_property
    def some(self) -> Point:
        """An evenly spaced subset of the posterior draws of the parameters, over which
        random effects and forecasts are averaged.

        If the sampler kept the random effects for some draws, it is those draws.
        """
        stored = self.sample.effects
        return stored.points if stored else self.points.spread_out(_SOME)

    def effects(self) -> Effects:
        """Return the posterior mean and covariance of each subject's random effects,
        and the mean of its latent mixing weight, which is small for an outlying
        subject.
        """
        if self.sample.effects:
            return self.sample.effects.moments(self.problem)
        return averaged_effects(self.problem, self.some)

    def draws_at(self, points: Point, rng: np.random.Generator) -> EffectDraws:
        """Draw every subject's random effects given the data, once for each set of
        parameter values in ``points``.
        """
        return new_draws(self.problem.likelihood, self.problem.panel, points, rng)

    @cached_property
    def draws(self) -> EffectDraws:
        """Joint draws of the parameters and the subjects' effects.

        They are the sampler's if it kept any, and otherwise new ones from the sample's
        seed.
        """
        return self.sample.effects or self.draws_at(
            self.points.spread_out(self._n_drawn),
            np.random.default_rng(self.sample.seed),
        )

    @property
    def has_marginal(self) -> bool:
        """Whether a subject's likelihood can be computed with its random effects
        integrated out.
        """
        return self.problem.likelihood.has_marginal

    def loglike(self, conditional: bool) -> Iterator[Array]:
        """Yield each subject's log-likelihood at the posterior draws, for criteria such
        as WAIC, in batches of shape (a few draws, subjects).

        It is given the subject's random effects if ``conditional``, and otherwise they
        are integrated out. Not every draw need be used.
        """
        if conditional:
            return map(self._by_unit, self.draws.conditional_loglike(self.problem))
        if self.spec.process is not None:
            return self.draws.mixture_loglike(self.problem)
        return self.loglike_at(self.points.spread_out(self._n_evaluated))

    @property
    def labels(self) -> pd.Index:
        """The labels of the independent units that pointwise log-likelihoods refer to.

        These are the subjects, or groups of subjects linked by a factor such as site.
        If such factors link everyone into one group, the subjects' labels are used.
        """
        units = self.problem.units[1]
        return units if len(units) > 1 else self.problem.design.rows.labels

    def _by_unit(self, densities: Array) -> Array:
        """Sum log-likelihoods, (draws, subjects), within each independent group of
        subjects, such as a site; they are unchanged if the subjects are the units.
        """
        if len(self.labels) == densities.shape[1]:
            return densities
        return np.array([np.bincount(self.problem.units[0], row) for row in densities])

    def loglike_at(self, points: Point) -> Iterator[Array]:
        """Yield the log-likelihood of each subject (or independent group of subjects),
        with the random effects integrated out, at each set of parameter values in
        ``points``.

        Each batch has the shape (a few sets, subjects or groups).
        """
        return self.problem.likelihood.log_densities(self.problem.panel, points)

    def plugged_in(self, point: Point) -> float:
        """Return the log-likelihood at the parameter values ``point``, with the random
        effects fixed at their posterior means, for the conditional DIC.
        """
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
    """Summaries over the draws of each subject's log-likelihood ℓ."""

    mean: Array  # E(ℓ)
    variance: Array
    log_mean: Array  # log E(exp ℓ)
    log_cpo: Array  # −log E(exp −ℓ)

    @classmethod
    def of(cls, batches: Iterator[Array]) -> LoglikeSummary:
        """Summarise log-likelihoods that come in batches, (a few draws, subjects)."""
        count = 0
        first = np.zeros(())
        second = np.zeros(())
        up = down = np.array(-np.inf)
        for values in batches:
            if not count:
                reference = values[0]
            count += len(values)
            first = first + (values - reference).sum(axis=0)
            second = second + ((values - reference) ** 2).sum(axis=0)
            up = np.logaddexp(up, np.logaddexp.reduce(values, axis=0))
            down = np.logaddexp(down, np.logaddexp.reduce(-values, axis=0))
        first = first / count
        second = second / count
        variance = (second - first**2) * count / (count - 1)
        return cls(
            reference + first, variance, up - np.log(count), np.log(count) - down
        )


def averaged_effects(problem: Problem, points: Point) -> Effects:
    """Return the posterior moments of each subject's random effects and latent mixing
    weight, by averaging their conditional moments over the parameter draws ``points``.

    The covariance includes the spread of the conditional means between the draws.
    """
    mean = covariance = weight = inflation = np.zeros(())
    for j in range(len(points)):
        conditional = problem.likelihood.effects(problem.panel, points[j])
        step = conditional.mean - mean
        mean = mean + step / (j + 1)
        spread = step[:, :, None] * (conditional.mean - mean)[:, None]
        covariance = covariance + conditional.covariance + spread
        weight = weight + conditional.weight
        inflation = inflation + conditional.inflation
    return Effects(
        mean, *(total / len(points) for total in (covariance, weight, inflation))
    )


def l_measure(problem: Problem, points: Point) -> float:
    """Return the L-measure of fit: the expected sum of squared differences between the
    observed responses and a replicate data set.

    The replicate shares each subject's random effects, and the mean is over the
    posterior draws of the parameters in ``points``.
    """
    rows = problem.design.rows
    total = 0.0
    for j in range(len(points)):
        effects = problem.likelihood.effects(problem.panel, points[j])
        estimates = problem.spec.estimates(points[j])
        z = rows.exog_re
        fitted = rows.linear(estimates.fixed) + (z * effects.mean[rows.codes]).sum(
            axis=1
        )
        total += ((rows.endog - fitted) ** 2).sum()
        total += problem.row_sigmas(points[j]) ** 2 @ effects.inflation[rows.codes]
        total += np.einsum("na,nab,nb->", z, effects.covariance[rows.codes], z)
    return total / len(points)
