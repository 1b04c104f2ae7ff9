"""A mixture of t distributions that imitates the posterior.

It starts as the Laplace approximation at each mode, and is refitted to weighted
draws from itself (adaptive importance sampling) before any chain runs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from smskew.bayes.coordinates import Target
from smskew.numerics.arrays import Array
from smskew.numerics.newton import climb

#: The fewest and the most rounds of fitting the proposal.
_ROUNDS = (4, 12)
#: The number of draws in each round of fitting.
_BATCH = 800
#: The most components that are fitted to the weighted draws.
_MOST_COMPONENTS = 6
#: The most small components that are added where the proposal is too thin.
_MOST_PATCHES = 8
#: The ratio of the posterior to the proposal above which a place gets a patch.
_TOLERABLE = 8.0
#: With more subjects than this, the posterior is close to normal about each mode.
MANY_SUBJECTS = 2000
#: The share of independent draws that proposals are worth, at which fitting stops.
_GOOD_ENOUGH = 0.25


@dataclass(frozen=True)
class Proposal:
    """A mixture of ``G`` multivariate t distributions in ``d`` dimensions."""

    weights: Array  # (G,)
    means: Array  # (G, d)
    roots: Array  # (G, d, d), lower Cholesky factors of the scale matrices

    @property
    def df(self) -> float:
        """The degrees of freedom of every component.

        Heavy tails guard against sticking, but cost more the more dimensions there are.
        """
        return max(7.0, self.means.shape[1] / 2)

    @cached_property
    def _inverse_roots(self) -> Array:
        """The inverse Cholesky factor of each mixture component's scale matrix, kept
        for evaluating densities.
        """
        return np.linalg.inv(self.roots)

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the mixture, with its components taken as normal."""
        offsets = self.means - self.weights @ self.means
        within = np.einsum("g,gab,gcb->ac", self.weights, self.roots, self.roots)
        return within + offsets.T * self.weights @ offsets

    def draw(self, rng: np.random.Generator, count: int, spread: float = 1.0) -> Array:
        """Draw ``count`` parameter vectors from this mixture of t distributions,
        (count, d), with each component's scale multiplied by ``spread``.
        """
        which = rng.choice(len(self.weights), count, p=self.weights)
        z = rng.standard_normal((count, self.means.shape[1]))
        z *= spread * np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))
        for g, root in enumerate(self.roots):
            z[which == g] = z[which == g] @ root.T
        return self.means[which] + z

    def components(self, x: Array) -> Array:
        """Return the log of each mixture component's probability times its t density at
        each row of ``x``, (components, rows).

        A constant that depends only on the dimension is left out.
        """
        z = (x - self.means[:, None]) @ self._inverse_roots.swapaxes(1, 2)
        volume = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        falloff = (self.df + x.shape[1]) / 2 * np.log1p((z**2).sum(axis=2) / self.df)
        return (np.log(self.weights) - volume)[:, None] - falloff

    def log_density(self, x: Array) -> Array:
        """Return the mixture's log density at each point, up to a constant."""
        return np.logaddexp.reduce(self.components(x), axis=0)

    def guarded(self, groups: list[slice]) -> Proposal:
        """Return this MCMC proposal mixture with wide components added, so that it also
        covers parts of the posterior that it has missed.

        One is a little wider in every parameter. The others are much wider in one of
        the ``groups`` of parameters each, since a long tail or a small mode seldom
        involves them all.
        """
        size = self.means.shape[1]
        wide = [self.covariance * (1 + 1.5 / np.sqrt(size)) ** 2]
        for group in groups:
            wide.append(self.covariance.copy())
            wide[-1][group, group] += np.diag(8 * np.diag(self.covariance)[group])
        shares = np.full(len(wide), 0.06)
        return Proposal(
            np.append((1 - shares.sum()) * self.weights, shares),
            np.vstack([self.means, np.tile(self.weights @ self.means, (len(wide), 1))]),
            np.concatenate([self.roots, np.linalg.cholesky(wide)]),
        )

    def joined(self, other: Proposal, share: float) -> Proposal:
        """Return this proposal mixed with ``other``, which has weight ``share``."""
        return Proposal(
            np.append((1 - share) * self.weights, share * other.weights),
            np.vstack([self.means, other.means]),
            np.concatenate([self.roots, other.roots]),
        )


def laplace(target: Target, starts: Array) -> Proposal:
    """Return a first MCMC proposal distribution: a mixture of t distributions, with a
    Laplace approximation at each posterior mode.

    The modes are found by Newton's method from each row of ``starts``. Those far below
    the highest are dropped.
    """
    with np.errstate(all="ignore"):
        result = climb(target.objective, starts, 100, tolerance=1e-4, margin=8.0)
    ends = result.ends[result.ranking]
    if not np.isfinite(ends.value[0]):
        raise ValueError(
            "The posterior density is zero at the maximum-likelihood estimates and "
            "around them. Does a prior rule out the values that the data favour?"
        )
    ends = ends[ends.value > ends.value[0] - 8]
    ends = ends[np.append(True, -np.diff(ends.value) > 0.01)]
    model = target.objective.local_model(ends)
    axes = model.scales[:, :, None] * model.axes
    axes /= np.sqrt(np.maximum(np.abs(model.curvature), 0.3))[:, None]
    weights = special.softmax((ends.value - ends.value[0]) / 3)
    return Proposal(weights, ends.x, np.linalg.cholesky(axes @ axes.swapaxes(1, 2)))


def _effective(weights: Array) -> float:
    """Return the effective sample size of importance weights that sum to one."""
    return float(1 / (weights @ weights))


def _tempered(log_weights: Array, least: float) -> Array:
    """Return normalised importance weights, raised to a power below one if that is
    needed for an effective sample size of ``least``.
    """
    power = 1.0
    weights = special.softmax(log_weights)
    while _effective(weights) < least and power > 1e-3:
        power *= 0.85
        weights = special.softmax(power * log_weights)
    return weights


def _refit(
    x: Array, weights: Array, last: Proposal, rng: np.random.Generator
) -> Proposal:
    """Fit a new proposal mixture of t distributions to importance-weighted draws ``x``,
    by the EM algorithm.

    Each scale matrix is shrunk towards the overall covariance, and that towards the
    covariance of the ``last`` mixture.
    """
    d = x.shape[1]
    effective = _effective(weights)
    count = int(np.clip(effective / (d * (d + 8) / 2), 1, _MOST_COMPONENTS))
    doubt = d * max(d / 4, 1)
    trust = effective / (effective + doubt)
    centre = trust * weights @ x + (1 - trust) * last.weights @ last.means
    overall = trust * (x - centre).T * weights @ (x - centre)
    overall += (1 - trust) * last.covariance
    root = np.linalg.cholesky(overall)
    if count == 1:
        return Proposal(np.ones(1), centre[None], root[None])
    seeds = x[rng.choice(len(x), count, replace=False, p=weights)]
    mixture = Proposal(
        np.full(count, 1 / count), (seeds + centre) / 2, np.tile(root, (count, 1, 1))
    )
    for _ in range(12):
        shares = special.softmax(mixture.components(x), axis=0) * weights + 1e-300
        mass = shares.sum(axis=1)
        means = shares @ x / mass[:, None]
        offsets = x - means[:, None]
        scatter = effective * (offsets * shares[..., None]).swapaxes(1, 2) @ offsets
        scales = (scatter + d / 2 * overall) / (effective * mass + d / 2)[:, None, None]
        mixture = Proposal(
            (mass + 0.01) / (1 + 0.01 * count), means, np.linalg.cholesky(0.9 * scales)
        )
    return mixture


def _patched(proposal: Proposal, x: Array, heights: Array, level: float) -> Proposal:
    """Add small components to the MCMC proposal mixture wherever its density is far
    below the posterior's.

    A chain that reaches such a place stays for as long as the ratio is large.
    ``heights`` is the unnormalised log posterior at the draws ``x``, and ``level`` is
    the log of its normalising constant, on the proposal's scale.
    """
    ratios = heights - proposal.log_density(x) - level
    root = 0.7 * np.linalg.cholesky(proposal.covariance)
    for _ in range(_MOST_PATCHES):
        worst = ratios.argmax()
        if ratios[worst] < np.log(_TOLERABLE):
            break
        patch = Proposal(np.ones(1), x[worst][None], root[None])
        proposal = proposal.joined(patch, 0.025)
        ratios = -np.logaddexp(
            -ratios, patch.log_density(x) + np.log(0.025) + level - heights
        )
    return proposal


def adapt(
    target: Target, start: Proposal, rng: np.random.Generator, tick: Callable[[], None]
) -> tuple[Proposal, float]:
    """Fit a proposal to the posterior by adaptive importance sampling.

    Return it with its efficiency: the effective sample size per draw, from 0 to 1.
    """
    groups = target.coords.awkward
    fitted = start
    used: list[Proposal] = []
    worths: list[float] = []
    x = np.zeros((0, target.coords.size))
    heights = np.zeros(0)
    proposal = start.guarded(groups)
    # The Laplace approximation improves with the subjects, as each round costs more.
    least, most = _ROUNDS if target.panel.n_subjects <= MANY_SUBJECTS else (1, 4)
    while len(used) < least or (len(used) < most and worths[-1] < _GOOD_ENOUGH):
        new = proposal.draw(rng, _BATCH)
        values = target.value(new)
        ratios = special.softmax(values - proposal.log_density(new))
        used.append(proposal)
        worths.append(_effective(ratios) / _BATCH)
        tick()
        possible = np.isfinite(values)
        x = np.vstack([x, new[possible]])
        heights = np.append(heights, values[possible])
        pooled = np.logaddexp.reduce(
            [earlier.log_density(x) for earlier in used], axis=0
        )
        ratios = heights - pooled + np.log(len(used))
        fitted = _refit(x, _tempered(ratios, len(x) / 10), fitted, rng)
        # The modes stay in, because a small one is easily lost in the refitting.
        proposal = fitted.joined(start, 0.1).guarded(groups)
        level = np.logaddexp.reduce(ratios) - np.log(_BATCH * len(used))
        proposal = _patched(proposal, x, heights, level)
    return proposal, float(np.median(worths[-3:]))
