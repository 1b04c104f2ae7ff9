"""The sampler for a model whose marginal likelihood is quick to evaluate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smskew.bayes import blocks
from smskew.bayes.coordinates import ClosedFormCoordinates, SamplingCoordinates, Target
from smskew.bayes.prior import Prior, complete_prior
from smskew.bayes.priors import Priors
from smskew.bayes.proposal import MANY_SUBJECTS, Proposal, adapt, laplace
from smskew.likelihood.interface import Cost
from smskew.likelihood.problem import Problem
from smskew.likelihood.skew_starts import SymmetricFit
from smskew.ml.search import Search
from smskew.numerics.arrays import Array
from smskew.parameters import Point

#: A draw tries enough proposals to evaluate this many rows, which cost little.
_FREE_ROWS = 3000
#: A draw with more than two proposals evaluates at most this many rows.
_DRAW_BUDGET = 200_000
#: With more parameters than this, independent proposals seldom succeed.
_MOST_PARAMETERS = 24


@dataclass(frozen=True)
class CollapsedSampler:
    """A tuned MCMC sampler of the parameters alone, with the random effects and all
    other latent variables integrated out.
    """

    target: Target
    proposal: Proposal
    #: The number of independent proposals for each draw.
    tries: int
    #: The number of draws between turns of the other blocks.
    draws_per_cycle: int
    #: Whether β is normal given the subjects' weights and skewing variables.
    conjugate: bool
    #: The independent draws that each draw's proposals are worth.
    worth: float = 1.0

    @property
    def is_poor(self) -> bool:
        """Whether this sampler's proposals are so inefficient that the Gibbs sampler
        should be used instead.

        That is so only with more than two random effects and not very many subjects.
        """
        spec = self.target.coords.spec
        count = self.target.panel.n_subjects
        return spec.q > 2 and count <= MANY_SUBJECTS and self.worth < 0.8

    @property
    def prior(self) -> Prior:
        """The prior of all the model's parameters, with the defaults filled in."""
        return self.target.coords.prior

    @property
    def cost(self) -> int:
        """The number of rows of data that one draw evaluates."""
        return self.tries * self.target.panel.n_rows

    def start(self, rng: np.random.Generator) -> Array:
        """Draw an overdispersed starting state for one chain, as unconstrained
        parameters.

        It comes from the proposal distribution at twice its spread, and only a value of
        positive posterior density is taken.
        """
        points = np.vstack(
            [self.proposal.draw(rng, 8, spread=2.0), self.proposal.means]
        )
        return points[np.isfinite(self.target.value(points)).argmax()]

    def collect(self, chains: list[list[Array]]) -> dict[str, Any]:
        """Convert every chain's draws from unconstrained to model parameters, and
        return them with the tuning settings, as keyword arguments for the ``Sample``
        result.
        """
        record = {
            "proposals_per_draw": self.tries,
            "components": len(self.proposal.weights),
        }
        return {"points": self.target.coords.decode(np.array(chains)), "record": record}

    def run(
        self, rng: np.random.Generator, x: Array, keep: Array
    ) -> tuple[np.random.Generator, Array, list[Array]]:
        """Advance one MCMC chain from the unconstrained parameters ``x``, by one
        iteration for each entry of ``keep``.

        Return the random generator, the last state, and the draws where ``keep`` is not
        zero.
        """
        count = len(keep)
        warming = not keep.any()
        target = self.target
        path = []
        steps = blocks.local_steps(self.proposal, target.coords.spec.p)
        size = min(self.draws_per_cycle, 2) if warming else self.draws_per_cycle
        jumps = target.coords.spec.skewed and target.panel.n_subjects <= MANY_SUBJECTS
        with np.errstate(all="ignore"):
            for done in range(0, count, size):
                if self.conjugate:
                    latents = blocks.latent_block(rng, target, x)
                    x = blocks.fixed_block(rng, target, x, latents)
                if jumps and done // size % 2:
                    x = blocks.skewness_block(rng, target, x)
                else:
                    x = blocks.local_block(rng, target, x, steps)
                n_draws = min(size, count - done)
                path.append(
                    blocks.independence_block(
                        rng, target, x, self.proposal, self.tries, n_draws
                    )
                )
                x = path[-1][-1]
        return rng, x, list(np.concatenate(path)[keep > 0])


def suits(problem: Problem) -> bool:
    """Return whether to try the collapsed sampler, which integrates out the random
    effects, before the Gibbs sampler.

    It needs the marginal likelihood. One that takes numerical integration is slow, so
    it qualifies only in a small model.
    """
    likelihood = problem.likelihood
    small = problem.panel.n_subjects <= MANY_SUBJECTS
    if (
        likelihood.obstacle
        or likelihood.cost > Cost.INTEGRAL
        or problem.spec.covariance.outer
    ):
        return False
    small &= problem.layout.size <= _MOST_PARAMETERS
    return small or likelihood.cost == Cost.FORMULA


def prepare(
    problem: Problem,
    priors: Priors,
    rng: np.random.Generator,
    tick: Callable[..., None],
) -> CollapsedSampler:
    """Find the posterior's modes, fit a Metropolis-Hastings proposal distribution about
    them, and return the tuned sampler.

    ``tick`` is called now and then, to report progress.
    """
    spec = problem.spec
    panel = problem.panel
    likelihood = problem.likelihood
    conjugate = likelihood.is_skew_elliptical
    with np.errstate(all="ignore"):
        peaks = Search(monitor=tick).run(likelihood, panel).points(6)
        prior = complete_prior(priors, problem.layout, peaks[0].tails)
        kind = ClosedFormCoordinates if conjugate else SamplingCoordinates
        coords = kind(spec, peaks[0], prior)
        target = Target(likelihood, coords, panel)
        if spec.skewed and conjugate and panel.n_subjects <= MANY_SUBJECTS:
            # The prior can raise a mode where the likelihood has none.
            fit = SymmetricFit(spec, panel, peaks[0])
            count = len(spec.effects.skew_terms)
            peaks = Point.join([peaks, fit.with_same_moments(4 * count, 0.9)])
        modes = laplace(target, coords.inside(peaks))
        proposal, efficiency = adapt(target, modes, rng, tick)
    # On small data a batch costs little more than one proposal does.
    wanted = max(1.8 / efficiency, _FREE_ROWS / panel.n_rows)
    wanted = min(1 / efficiency, 6) if likelihood.cost else wanted
    most = np.clip(_DRAW_BUDGET // panel.n_rows, 2, 24)
    tries = int(np.clip(np.ceil(wanted), 2, most))
    # The other blocks matter less, the more each draw's proposals are worth.
    worth = tries * efficiency
    per_cycle = (2, 5, 10, 20)[np.searchsorted([0.8, 1.0, 1.5], worth)]
    return CollapsedSampler(target, proposal, tries, per_cycle, conjugate, worth)
