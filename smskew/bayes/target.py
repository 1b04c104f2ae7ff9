"""The posterior of the parameters, with every latent variable integrated out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smskew.bayes.chart import SamplingChart
from smskew.likelihood import Evaluation, Objective, paired
from smskew.numerics.arrays import Array
from smskew.numerics.panels import Rule
from smskew.numerics.stencil import Stencil

#: Keeps each subject's integral to about 1e-5, far below the error of any sample.
_RULE = Rule(15, 1e-2, 12.0)


@dataclass(frozen=True)
class Target(Objective):
    """The log posterior density of a ``SamplingChart``'s coordinates."""

    chart: SamplingChart

    def value(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            total = super().value(x) + self.chart.log_prior(x)
        return np.where(np.isfinite(total), total, -np.inf)

    def _value(self, x: Array) -> Array:
        spec = self.chart.spec
        if not spec.skewed_rows:
            return super()._value(x)
        return paired.subject_density(
            spec, self.panel, self.chart.decode(x), _RULE
        ).sum(axis=1)

    def evaluate(self, x: Array) -> Evaluation:
        stencil = Stencil(x, self.chart.steps(x))
        prior = self.chart.log_prior(stencil.points())
        return (
            super()
            .evaluate(x)
            .plus(prior[:, 0], stencil.first(prior), stencil.second(prior))
        )
