"""Chains from dispersed starts, advanced a stretch at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from smskew.bayes import blocks
from smskew.bayes.chart import SamplingChart
from smskew.bayes.prior import Prior, complete_prior
from smskew.bayes.priors import Priors
from smskew.bayes.proposal import MANY_SUBJECTS, Mixture, adapt, laplace
from smskew.bayes.target import Target
from smskew.ml.methods import NEWTON_STEPS
from smskew.ml.search import Search
from smskew.ml.skew_starts import Seed
from smskew.numerics.arrays import Array
from smskew.parallel import seeds
from smskew.parameters import Point, SearchChart
from smskew.problem import Problem
from smskew.progress import Progress

#: Rows of data that one draw evaluates at the least and the most, and one stretch.
_FREE_ROWS, _DRAW_BUDGET, _STRETCH_BUDGET = 3000, 200_000, 4_000_000


@dataclass(frozen=True)
class Plan:
    """The arguments of ``sample``."""

    draws: int
    warmup: int
    chains: int
    thin: int

    def __post_init__(self) -> None:
        for name, least in (("draws", 4), ("warmup", 0), ("chains", 1), ("thin", 1)):
            value = getattr(self, name)
            if (
                isinstance(value, bool)
                or not isinstance(value, Integral)
                or int(value) < least
            ):
                raise ValueError(
                    f"{name} must be a whole number, {least} or more; got {value!r}."
                )


@dataclass(frozen=True)
class Kernel:
    """One cycle of the blocks."""

    target: Target
    proposal: Mixture
    #: Independent proposals for each draw, and draws for each cycle.
    tries: int
    draws_per_cycle: int

    def run(
        self, rng: np.random.Generator, x: Array, count: int, warming: bool
    ) -> tuple[np.random.Generator, Array]:
        """The next ``count`` states, and the generator, which may be a copy."""
        target, path = self.target, []
        steps = blocks.local_steps(self.proposal, target.chart.spec.p)
        size = min(self.draws_per_cycle, 2) if warming else self.draws_per_cycle
        jumps = target.chart.spec.skewed and target.panel.n_subjects <= MANY_SUBJECTS
        with np.errstate(all="ignore"):
            for done in range(0, count, size):
                x = blocks.fixed_block(
                    rng, target, x, blocks.latent_block(rng, target, x)
                )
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
        return rng, np.concatenate(path)


@dataclass(frozen=True)
class Sample:
    """Draws of the parameters, and how they were made."""

    points: Point  # (chains, draws, ...)
    prior: Prior
    plan: Plan
    interrupted: bool
    #: For whatever is later simulated from the draws.
    seed: np.random.SeedSequence
    record: dict[str, Any]


def prepare(
    problem: Problem, priors: Priors, rng: np.random.Generator, bar: Progress
) -> Kernel:
    """Find the modes, and fit a proposal to the posterior."""
    spec, panel = problem.spec, problem.panel
    complete_prior(priors, problem.layout, spec.tail.severe_starts()[0])  # Fail early.

    def tick(*_: float) -> None:
        bar.advance(0, "tuning")

    with np.errstate(all="ignore"):
        peaks = Search(False, False, NEWTON_STEPS, tick).run(spec, panel).points(6)
        prior = complete_prior(priors, problem.layout, peaks.tail[0])
        chart = SamplingChart(spec, SearchChart.about(spec, peaks[0]).origin, prior)
        target = Target(chart, panel)
        if spec.skewed:  # The prior can raise a mode where the likelihood has none.
            around = Seed(spec, panel, peaks[0]).moment_starts(
                4 * len(spec.skew_terms), 0.9
            )
            peaks = (
                peaks
                if panel.n_subjects > MANY_SUBJECTS
                else Point.join([peaks, around])
            )
        modes = laplace(target, chart.inside(peaks))
        proposal, efficiency = adapt(target, modes, rng, tick)
    # On small data a batch costs little more than one proposal does.
    wanted = max(1.8 / efficiency, _FREE_ROWS / panel.n_rows)
    tries = int(
        np.clip(np.ceil(wanted), 2, np.clip(_DRAW_BUDGET // panel.n_rows, 2, 24))
    )
    return Kernel(target, proposal, tries, 5 if tries * efficiency > 0.8 else 2)


def _dispersed_start(kernel: Kernel, rng: np.random.Generator) -> Array:
    """A draw from the proposal at twice its spread, where the posterior is positive."""
    points = np.vstack(
        [kernel.proposal.draw(rng, 8, spread=2.0), kernel.proposal.means]
    )
    return points[np.isfinite(kernel.target.value(points)).argmax()]


def _stretches(plan: Plan, kernel: Kernel) -> Iterator[tuple[int, bool]]:
    """Lengths, and whether each is warm-up. They do not depend on ``n_jobs``."""
    rows = kernel.tries * kernel.target.panel.n_rows
    length = 10 * int(np.clip(_STRETCH_BUDGET // (10 * rows), 1, 25))
    for total, warming in ((plan.warmup, True), (plan.draws * plan.thin, False)):
        for done in range(0, total, length):
            yield min(length, total - done), warming


def sample(
    problem: Problem,
    plan: Plan,
    priors: Priors,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> Sample:
    """Run the chains. An interrupt keeps the stretches that all of them finished."""
    # Both are slow to import. If the first is missing, fail before the work.
    import arviz_stats  # noqa: F401
    from joblib import Parallel, delayed

    if problem.design.rows.endog is None:
        raise ValueError("This model has no response to fit.")
    tuning, later, *streams = seeds(rng, plan.chains + 2)
    generators = [np.random.default_rng(stream) for stream in streams]
    kept: list[Array] = []
    total, made, interrupted = plan.warmup + plan.draws * plan.thin, 0, False
    with Progress("Sampling", progress, plan.chains * total, "draw") as bar:
        kernel = prepare(problem, priors, np.random.default_rng(tuning), bar)
        states = [_dispersed_start(kernel, generator) for generator in generators]
        try:
            with Parallel(n_jobs) as parallel:
                for count, warming in _stretches(plan, kernel):
                    tasks = zip(generators, states, strict=True)
                    done = parallel(
                        delayed(kernel.run)(*task, count, warming) for task in tasks
                    )
                    generators, paths = map(list, zip(*done, strict=True))
                    states = [path[-1] for path in paths]
                    if not warming:
                        kept.append(
                            np.array(paths)[:, (-made - 1) % plan.thin :: plan.thin]
                        )
                        made += count
                    bar.advance(plan.chains * count)
        except KeyboardInterrupt:
            if made < 4 * plan.thin:
                raise
            interrupted = True
    chart, x = kernel.target.chart, np.concatenate(kept, axis=1)
    record = {
        "proposals_per_draw": kernel.tries,
        "components": len(kernel.proposal.weights),
    }
    return Sample(chart.decode(x), chart.prior, plan, interrupted, later, record)
