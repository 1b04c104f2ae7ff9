"""Splitting one cluster in two, or merging two, in a single step.

Two clusters with nearly the same atom trade subjects in a random walk, so one subject
at a time they take very long to become one. Here two subjects are picked. If they share
the atom θ, a share ``p ~ U(0, 1)`` and a gap ``d`` give the atoms ``θ − pd`` and
``θ + (1 − p)d``, between which the other members choose by their likelihoods. If they
do not, ``p`` is drawn from the Beta of the two sizes, which makes the merger the exact
reverse. The prior's odds on the two partitions then cancel, but for the concentration.
"""

import numpy as np

from smskew.bayes.gibbs.atoms import Base, Subjects, draw_atom, log_prior, loglikes
from smskew.bayes.gibbs.sticks import log_beta, sizes_of
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.compiled import inner
from smskew.numerics.special import LOG_2PI


@inner
def split_or_merge(
    rng: np.random.Generator,
    subjects: Subjects,
    base: Base,
    labels: Indices,
    atoms: Array,
    concentration: float,
    reach: float,
) -> bool:
    """Make a Metropolis-Hastings proposal to split one Dirichlet process cluster or
    merge two, and return whether it was accepted.

    ``labels`` (each subject's cluster) and ``atoms`` (each cluster's random effects, by
    row) change in place, and the last row must be unused. ``reach`` is the standard
    deviation of the proposed difference in each effect between two new clusters.
    """
    count = len(labels)
    q = len(base.shift)
    sizes = sizes_of(labels, len(atoms))
    i = int(rng.random() * count)
    j = (i + 1 + int(rng.random() * (count - 1))) % count
    first = labels[i]
    second = labels[j]
    splitting = first == second
    if splitting:
        share = rng.random()
        second = 0
        while sizes[second]:
            second += 1
        draw_atom(rng, base, atoms[second])  # For its skewing variables.
    else:
        share = np.exp(log_beta(rng, sizes[second], sizes[first])[0])
    odds = np.log(concentration / (share * (1 - share)))
    three = np.empty((3, atoms.shape[1]))  # The whole, then its two parts.
    for a in range(atoms.shape[1]):
        three[0, a] = three[1, a] = atoms[first, a]
        three[2, a] = atoms[second, a]
    for a in range(q):
        if splitting:
            gap = reach * rng.standard_normal()
            three[1, a] -= share * gap
            three[2, a] = three[1, a] + gap
        else:
            gap = three[2, a] - three[1, a]
            three[0, a] += share * gap
        odds += np.log(reach) + ((gap / reach) ** 2 + LOG_2PI) / 2
    for k in range(3):
        odds += log_prior(base, three[k]) * (1 if k else -1)
    heights = np.empty(3)
    leaving = np.empty(count)
    stay = np.log1p(-share)
    leave = np.log(share)
    for member in range(count):
        if labels[member] == first or labels[member] == second:
            loglikes(subjects, member, three, 3, heights)
            one = -np.inf if member == j else heights[1] + stay
            other = -np.inf if member == i else heights[2] + leave
            either = np.logaddexp(one, other)
            odds = odds + either - heights[0]
            leaving[member] = other - either
    if not (odds if splitting else -odds) + rng.standard_exponential() > 0:
        return False
    for a in range(q):
        atoms[first, a] = three[int(splitting), a]
        atoms[second, a] = three[2, a]
    for member in range(count):
        if labels[member] == first or labels[member] == second:
            leaves = splitting and leaving[member] + rng.standard_exponential() > 0
            labels[member] = second if leaves else first
    return True
