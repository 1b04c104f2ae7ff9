"""The posterior of the parameters, with every latent variable integrated out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smskew.bayes.chart import SamplingChart
from smskew.likelihood import Evaluation, Objective
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import Stencil


@dataclass(frozen=True)
class Target(Objective):
    """The log posterior density of a ``SamplingChart``'s coordinates."""

    chart: SamplingChart

    def value(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            total = super().value(x) + self.chart.log_prior(x)
        return np.where(np.isfinite(total), total, -np.inf)

    def evaluate(self, x: Array) -> Evaluation:
        stencil = Stencil(x, self.chart.steps(x))
        prior = self.chart.log_prior(stencil.points())
        return (
            super()
            .evaluate(x)
            .plus(prior[:, 0], stencil.first(prior), stencil.second(prior))
        )
