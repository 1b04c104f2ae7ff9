"""The sampler for a model whose marginal likelihood is quick to evaluate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smskew.bayes import blocks
from smskew.bayes.chart import SamplingChart
from smskew.bayes.joint_chart import JointChart
from smskew.bayes.prior import Prior, complete_prior
from smskew.bayes.priors import Priors
from smskew.bayes.proposal import MANY_SUBJECTS, Mixture, adapt, laplace
from smskew.bayes.target import Target
from smskew.likelihood.paired import why_no_likelihood
from smskew.ml.methods import NEWTON_STEPS
from smskew.ml.paired_search import find_peaks
from smskew.ml.search import Search
from smskew.ml.skew_starts import Seed
from smskew.numerics.arrays import Array
from smskew.parameters import Estimates, Point, SearchChart
from smskew.problem import Problem

#: Rows of data that one draw evaluates at the least and the most.
_FREE_ROWS, _DRAW_BUDGET = 3000, 200_000
#: With more parameters than this, independent proposals seldom succeed.
_MOST_PARAMETERS = 24


@dataclass(frozen=True)
class Kernel:
    """One cycle of the blocks."""

    target: Target
    proposal: Mixture
    #: Independent proposals for each draw, and draws for each cycle.
    tries: int
    draws_per_cycle: int

    @property
    def prior(self) -> Prior:
        return self.target.chart.prior

    @property
    def cost(self) -> int:
        """The rows that a draw evaluates."""
        return self.tries * self.target.panel.n_rows

    def start(self, rng: np.random.Generator) -> Array:
        """A draw from the proposal at twice its spread, where the posterior lives."""
        points = np.vstack(
            [self.proposal.draw(rng, 8, spread=2.0), self.proposal.means]
        )
        return points[np.isfinite(self.target.value(points)).argmax()]

    def collect(self, chains: list[list[Array]]) -> dict[str, Any]:
        """The fields of a ``Sample``."""
        record = {
            "proposals_per_draw": self.tries,
            "components": len(self.proposal.weights),
        }
        return {"points": self.target.chart.decode(np.array(chains)), "record": record}

    def run(
        self, rng: np.random.Generator, x: Array, keep: Array
    ) -> tuple[np.random.Generator, Array, list[Array]]:
        """A step for each entry of ``keep``, and the draws where that is not zero."""
        count, warming = len(keep), not keep.any()
        target, path = self.target, []
        steps = blocks.local_steps(self.proposal, target.chart.spec.p)
        size = min(self.draws_per_cycle, 2) if warming else self.draws_per_cycle
        jumps = target.chart.spec.skewed and target.panel.n_subjects <= MANY_SUBJECTS
        with np.errstate(all="ignore"):
            for done in range(0, count, size):
                if target.chart.spec.errors is None:
                    latents = blocks.latent_block(rng, target, x)
                    x = blocks.fixed_block(rng, target, x, latents)
                if jumps and done // size % 2:
                    x = blocks.skewness_block(rng, target, x)
                else:
                    x = blocks.local_block(rng, target, x, steps)
                path.append(
                    blocks.independence_block(
                        rng,
                        target,
                        x,
                        self.proposal,
                        self.tries,
                        min(size, count - done),
                    )
                )
                x = path[-1][-1]
        return rng, x, list(np.concatenate(path)[keep > 0])


def suits(problem: Problem) -> bool:
    """Whether this sampler is the better one.

    Beyond one kernel, β has no block of its own here and each density is an integral.
    """
    spec = problem.spec
    if spec.errors is None:
        return True
    quick = not (why_no_likelihood(spec) or (spec.skewed_rows and spec.q > 1))
    small = problem.panel.n_subjects <= MANY_SUBJECTS
    return quick and small and problem.layout.size <= _MOST_PARAMETERS


def prepare(
    problem: Problem,
    priors: Priors,
    rng: np.random.Generator,
    tick: Callable[..., None],
) -> Kernel:
    """Find the modes, and fit a proposal to the posterior."""
    spec, panel = problem.spec, problem.panel
    with np.errstate(all="ignore"):
        search = Search(False, None, NEWTON_STEPS, tick)
        peaks = find_peaks(search, spec, panel).points(6)
        tails = Estimates.at(spec, peaks[0]).tails
        prior = complete_prior(priors, problem.layout, tails)
        if spec.errors is not None:
            chart: SamplingChart = JointChart(spec, prior)
        else:
            chart = SamplingChart(spec, SearchChart.about(spec, peaks[0]).origin, prior)
        target = Target(chart, panel)
        if spec.skewed and spec.errors is None and panel.n_subjects <= MANY_SUBJECTS:
            # The prior can raise a mode where the likelihood has none.
            seed = Seed(spec, panel, peaks[0])
            peaks = Point.join(
                [peaks, seed.moment_starts(4 * len(spec.skew_terms), 0.9)]
            )
        modes = laplace(target, chart.inside(peaks))
        proposal, efficiency = adapt(target, modes, rng, tick)
    # On small data a batch costs little more than one proposal does.
    wanted = max(1.8 / efficiency, _FREE_ROWS / panel.n_rows)
    wanted = wanted if spec.errors is None else min(1 / efficiency, 6)
    tries = int(
        np.clip(np.ceil(wanted), 2, np.clip(_DRAW_BUDGET // panel.n_rows, 2, 24))
    )
    return Kernel(target, proposal, tries, 5 if tries * efficiency > 0.8 else 2)
