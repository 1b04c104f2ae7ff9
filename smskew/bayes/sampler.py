"""Chains from dispersed starts, advanced a stretch at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from smskew.bayes.prior import complete_prior
from smskew.bayes.priors import Priors
from smskew.likelihood.problem import Problem
from smskew.ml.degeneracy import refuse_exact_subjects
from smskew.numerics.arrays import Array
from smskew.numerics.messages import check_count
from smskew.numerics.progress import Progress, seeds
from smskew.parameters import Point
from smskew.prediction.effect_draws import EffectDraws
from smskew.storage.record import recorded

#: About the most rows of data that a chain evaluates between reports of progress.
_STRETCH_BUDGET = 4_000_000
#: The fewest draws that are meant to keep their effects, however large the data.
_FEWEST_KEPT = 100
#: The most draws that keep their effects, however small the data.
_MOST_KEPT = 2000
#: Between those limits, the kept effects take about this many numbers in all.
_KEPT_CELLS = 10_000_000


@recorded("chains")
@dataclass(frozen=True)
class Plan:
    """The numbers of draws, warm-up steps and chains, and the thinning, of a run."""

    draws: int
    warmup: int
    chains: int
    thin: int

    def __post_init__(self) -> None:
        """Check that each count is a whole number, with at least 4 draws, no negative
        warm-up, and at least one chain and a thinning of one.
        """
        for name, least in (("draws", 4), ("warmup", 0), ("chains", 1), ("thin", 1)):
            check_count(name, getattr(self, name), least)

    def stride(self, problem: Problem) -> int:
        """Return ``k`` such that the subjects' random effects are stored for only every
        ``k``-th draw, to limit memory.
        """
        cells = (problem.spec.q + 2) * problem.panel.n_subjects
        cells += sum(problem.design.names.censored)
        n_kept = int(np.clip(_KEPT_CELLS // cells, _FEWEST_KEPT, _MOST_KEPT))
        return -(-self.draws * self.chains // n_kept)


@recorded("draws")
@dataclass(frozen=True)
class Sample:
    """The posterior draws of the parameters, and a record of how they were made."""

    points: Point  # (chains, draws, ...)
    #: Each prior in words.
    priors: dict[str, str]
    plan: Plan
    interrupted: bool
    #: The seed of whatever is later simulated from the draws.
    seed: np.random.SeedSequence
    record: dict[str, Any]
    #: Some of the draws with every subject's effects, if the sampler drew those.
    effects: EffectDraws | None = None
    #: For a Dirichlet process, (chains, draws, 3 + q + q²): the concentration, the
    #: clusters, the truncated weight, and the scaled mean and covariance of ``G``.
    process: Array | None = None


def _stretches(plan: Plan, cost: int, stride: int) -> Iterator[Array]:
    """Split a chain's iterations into short runs, between which progress is reported,
    and yield an array for each; the split does not depend on ``n_jobs``.

    Each iteration has a code: 0 to discard its draw, 1 to keep it, and 2 (for every
    ``stride``-th draw) to keep its random effects too. ``cost`` is the number of rows
    of data that an iteration evaluates.
    """
    levels = np.zeros((plan.draws, plan.thin), dtype=int)
    levels[:, -1] = 1
    levels[::stride, -1] = 2
    length = 10 * int(np.clip(_STRETCH_BUDGET // (10 * cost), 1, 25))
    for steps in (np.zeros(plan.warmup, dtype=int), levels.ravel()):
        yield from (steps[j : j + length] for j in range(0, len(steps), length))


def _tuned(
    problem: Problem, priors: Priors, rng: np.random.Generator, tick: Callable[[], None]
) -> Any:
    """Choose and tune the MCMC sampler: the collapsed one, which integrates out the
    random effects, if it is efficient for this model, or else the Gibbs sampler.

    ``tick`` is called now and then, to report progress.
    """
    from smskew.bayes import collapsed  # Slow to import.

    if collapsed.suits(problem):
        sampler = collapsed.prepare(problem, priors, rng, lambda *_: tick())
        if not sampler.is_poor:
            return sampler
    from smskew.bayes.gibbs.sampler import prepare  # It loads the compiler.

    return prepare(problem, priors, rng, tick)


def sample(
    problem: Problem,
    plan: Plan,
    priors: Priors,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> Sample:
    """Tune an MCMC sampler, run its chains, and return the posterior draws.

    After a keyboard interrupt, the draws that all the chains had finished are returned.
    """
    # Both are slow to import. If the first is missing, fail before the work.
    import arviz_stats  # noqa: F401
    from joblib import Parallel, delayed

    if problem.design.rows.endog is None:
        raise ValueError("This model has no response to fit.")
    tails = np.ones(len(problem.spec.held_tails))
    complete_prior(priors, problem.layout, tails)  # Fail early.
    tuning, later, *streams = seeds(rng, plan.chains + 2)
    generators = [np.random.default_rng(stream) for stream in streams]
    kept: list[list[Any]] = [[] for _ in streams]
    total = plan.warmup + plan.draws * plan.thin
    interrupted = False
    with Progress("Sampling", progress, plan.chains * total, "draw") as bar:
        tick = partial(bar.advance, 0, "tuning")
        sampler = _tuned(problem, priors, np.random.default_rng(tuning), tick)
        states = [sampler.start(generator) for generator in generators]
        try:
            with Parallel(n_jobs) as parallel:
                for keep in _stretches(plan, sampler.cost, plan.stride(problem)):
                    tasks = zip(generators, states, strict=True)
                    done = parallel(delayed(sampler.run)(*task, keep) for task in tasks)
                    generators, states, paths = map(list, zip(*done, strict=True))
                    kept = [old + new for old, new in zip(kept, paths, strict=True)]
                    bar.advance(plan.chains * len(keep))
        except KeyboardInterrupt:
            if len(kept[0]) < 4:
                raise
            interrupted = True
    drawn = Sample(
        priors=dict(sampler.prior.described),
        plan=plan,
        interrupted=interrupted,
        seed=later,
        **sampler.collect(kept),
    )
    refuse_exact_subjects(problem, drawn.points[0, -1])
    return drawn
