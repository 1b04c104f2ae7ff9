"""Splitting one cluster in two, or merging two, in a single step.

Two clusters with nearly the same atom trade subjects in a random walk, so one subject
at a time they take very long to become one. Here two subjects are picked. If they share
the atom θ, a share ``p ~ U(0, 1)`` and a gap ``d`` give the atoms ``θ − pd`` and
``θ + (1 − p)d``, between which the other members choose by their likelihoods. If they
do not, ``p`` is drawn from the Beta of the two sizes, which makes the merger the exact
reverse. The prior's odds on the two partitions then cancel, but for the concentration.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smskew.likelihood.latent.effects import EffectsLaw
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.special import LOG_2PI

#: From atoms, (q, C), to each subject's log-likelihood less a constant, (C, N).
Loglike = Callable[[Array], Array]


@dataclass(frozen=True)
class Clusters:
    """A partition, of which some clusters may be empty."""

    labels: Indices  # (N,)
    atoms: Array  # (q, K)
    skewing: Array  # (s, K)


def split_or_merge(
    rng: np.random.Generator,
    old: Clusters,
    concentration: float,
    base: EffectsLaw,
    loglike: Loglike,
    reach: float,
) -> Clusters | None:
    """The new clusters, or None; ``reach`` is the sd of each entry of a gap."""
    count, q = len(old.labels), len(old.atoms)
    i, j = int(rng.integers(count)), int(rng.integers(1, count))
    j = (i + j) % count
    first, second = old.labels[i], old.labels[j]
    splitting = first == second
    members = np.flatnonzero((old.labels == first) | (old.labels == second))
    if splitting:
        share, gap = rng.random(), reach * rng.standard_normal(q)
        centre, skewing = old.atoms[:, first], base.draw(rng, 1)[1][:, 0]
    else:
        share = rng.beta(*np.bincount(old.labels)[[second, first]])
        gap = old.atoms[:, second] - old.atoms[:, first]
        skewing = old.skewing[:, second]
        centre = old.atoms[:, first] + share * gap
    atoms = centre[:, None] + np.outer(gap, [0, -share, 1 - share])
    both = np.column_stack([old.skewing[:, first], skewing])
    whole, *parts = loglike(atoms)[:, members]
    one, other = parts + np.log([[1 - share], [share]])
    one[members == j], other[members == i] = -np.inf, -np.inf
    either = np.logaddexp(one, other)
    prior = base.log_density(atoms, both[:, [0, 0, 1]])
    odds = (either - whole).sum() + prior @ [-1, 1, 1]
    odds += np.log(concentration / (share * (1 - share)) * reach**q)
    odds += (gap @ gap / reach**2 + q * LOG_2PI) / 2
    if not (odds if splitting else -odds) + rng.standard_exponential() > 0:
        return None
    labels, kept = old.labels.copy(), old.atoms.copy()
    labels[members], kept[:, first] = first, atoms[:, int(splitting)]
    if splitting:
        leaving = rng.random(len(members)) < np.exp(other - either)
        labels[members[leaving]] = kept.shape[1]
    return Clusters(
        labels, np.hstack([kept, atoms[:, 2:]]), np.column_stack([old.skewing, skewing])
    )
