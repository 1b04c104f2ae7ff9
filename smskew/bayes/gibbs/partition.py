"""Rounds of a Dirichlet process's clusters, given all the other parameters.

Each subject's label is a row of ``atoms``, most of which have no members. With sticks
(Ishwaran and James, 2001) a row is a stick. Their order carries no meaning but holds
the concentration back, so it is drawn afresh whenever the truncation allows. Both
arrays are changed in place.
"""

from typing import Any

import numpy as np

from smskew.bayes.gibbs.atoms import Base, Subjects, draw_atom, loglikes, walk_atoms
from smskew.bayes.gibbs.split_merge import split_or_merge
from smskew.bayes.gibbs.sticks import (
    Process,
    draw_concentration,
    draw_places,
    draw_sticks,
    sizes_of,
)
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.compiled import compiled, inner, innermost
from smskew.numerics.streams import Stream, generator_at, stream_of

#: The atoms from the base that the urn offers each subject.
SPARE = 4
#: No subject is offered a stick whose log weight is far below one subject's share. How
#: far is drawn uniformly from this range.
_FAINT = 1.0, 6.0
#: A likelihood whose log is this far below the best counts as zero.
_NEGLIGIBLE = 40.0
#: The splits or mergers that are tried in a round.
_SPLITS = 3


@innermost
def _choose(uniform: float, heights: Array, weights: Array, count: int) -> int:
    """Draw a random index below ``count``, with probability proportional to
    ``weights·exp(heights)``, to assign a subject to a cluster.

    ``uniform`` is a uniform random number. ``heights`` holds log-likelihoods, and is
    overwritten.
    """
    top = -np.inf
    total = 0.0
    for k in range(count):
        top = max(top, heights[k]) if weights[k] else top
    for k in range(count):
        if weights[k] and heights[k] > top - _NEGLIGIBLE:
            total += weights[k] * np.exp(heights[k] - top)
        heights[k] = total
    k = 0
    below = uniform * total
    while k < count - 1 and heights[k] <= below:
        k += 1
    return k


@innermost
def _copy(source: Array, target: Array) -> None:
    """Copy a vector into ``target``, entry by entry."""
    for a in range(len(source)):
        target[a] = source[a]


@inner
def _reorder(
    rng: np.random.Generator,
    concentration: float,
    new_labels: Indices,
    new_atoms: Array,
    labels: Indices,
    atoms: Array,
) -> bool:
    """Give the Dirichlet process's clusters new random positions in the stick-breaking
    order, and return whether that succeeded.

    The clusters are ``new_labels`` (each subject's cluster) and ``new_atoms`` (each
    cluster's random effects), and are written renumbered to ``labels`` and ``atoms``.
    Nothing changes if they would need the last position that the truncation allows.
    """
    sizes = sizes_of(new_labels, len(atoms))
    places = np.empty(len(atoms), np.intp)
    if not draw_places(rng, sizes, concentration, places):
        return False
    for k in range(len(atoms)):
        if sizes[k]:
            _copy(new_atoms[k], atoms[places[k]])
    for i in range(len(labels)):
        labels[i] = places[new_labels[i]]
    return True


@inner
def try_splits(
    rng: np.random.Generator,
    subjects: Subjects,
    base: Base,
    process: Process,
    labels: Indices,
    atoms: Array,
    concentration: float,
    unit: float,
) -> None:
    """Make a few Metropolis-Hastings proposals to split or merge Dirichlet process
    clusters.

    ``labels`` (each subject's cluster) and ``atoms`` (each cluster's random effects)
    change in place. ``unit``, a typical subject's standard error for an effect, sets
    how far apart the halves of a split are proposed.
    """
    for _ in range(_SPLITS):
        reach = unit * np.exp(2 * rng.random() - 1.2)
        if process.is_urn:
            split_or_merge(rng, subjects, base, labels, atoms, concentration, reach)
        elif not sizes_of(labels, len(atoms))[-1]:
            new = labels.copy(), atoms.copy()
            if split_or_merge(rng, subjects, base, *new, concentration, reach):
                _reorder(rng, concentration, *new, labels, atoms)


@inner
def _by_sticks(
    rng: np.random.Generator,
    subjects: Subjects,
    base: Base,
    process: Process,
    labels: Indices,
    atoms: Array,
    concentration: float,
) -> float:
    """Reassign the subjects to Dirichlet process clusters by the blocked Gibbs sampler,
    which first draws the stick-breaking weights; return the updated concentration.

    ``labels`` (each subject's cluster) and ``atoms`` (each cluster's random effects)
    change in place.
    """
    size = len(atoms)
    sizes = sizes_of(labels, len(atoms))
    if not sizes[-1]:  # Short of the last stick, nothing is truncated.
        other = draw_concentration(rng, process, concentration, sizes)
        if _reorder(rng, other, labels, atoms.copy(), labels, atoms):
            concentration = other
            sizes = sizes_of(labels, size)
    logs = draw_sticks(rng, sizes, concentration)
    if not process.is_held:
        gamma = rng.standard_gamma(process.shape + size - 1)
        concentration = max(gamma / (process.rate - logs[-1]), 1e-100)
    faint = -np.log(len(labels)) - _FAINT[0] - (_FAINT[1] - _FAINT[0]) * rng.random()
    offered = np.empty(atoms.shape)
    places = np.empty(size, np.intp)
    weights = np.empty(size)
    heights = np.empty(size)
    count = 0
    for k in range(size):
        if logs[k] > faint:
            if not sizes[k]:
                draw_atom(rng, base, atoms[k])
            _copy(atoms[k], offered[count])
            weights[count] = np.exp(logs[k])
            places[count] = k
            count = count + 1
    for i in range(len(labels)):
        if logs[labels[i]] > faint:
            loglikes(subjects, i, offered, count, heights)
            labels[i] = places[_choose(rng.random(), heights, weights, count)]
    return concentration


@inner
def _by_urn(
    rng: np.random.Generator,
    subjects: Subjects,
    base: Base,
    process: Process,
    labels: Indices,
    atoms: Array,
    concentration: float,
) -> float:
    """Reassign each subject in turn to a Dirichlet process cluster, given the others,
    by the Pólya urn sampler; return the updated concentration.

    ``labels`` (each subject's cluster) and ``atoms`` (each cluster's random effects)
    change in place. A few empty clusters drawn from the base distribution stand for all
    possible new ones, and are replaced only when taken (Favaro and Teh, 2013).
    """
    weights = sizes_of(labels, len(atoms))
    heights = np.empty(len(atoms))
    spare = np.empty(SPARE, np.intp)
    share = concentration / SPARE
    count = len(atoms)
    while not weights[count - 1]:
        count -= 1
    for slot in range(SPARE):
        spare[slot] = _new_atom(rng, base, atoms, weights, share)
        count = max(count, spare[slot] + 1)
    for i in range(len(labels)):
        weights[labels[i]] -= 1
        if not weights[labels[i]]:
            slot = int(rng.random() * SPARE)
            weights[spare[slot]] = 0.0
            weights[labels[i]] = share
            spare[slot] = labels[i]
        loglikes(subjects, i, atoms, count, heights)
        labels[i] = _choose(rng.random(), heights, weights, count)
        weights[labels[i]] += 1
        for slot in range(SPARE):
            if spare[slot] == labels[i]:
                weights[labels[i]] = 1.0
                spare[slot] = _new_atom(rng, base, atoms, weights, share)
                count = max(count, spare[slot] + 1)
    return draw_concentration(rng, process, concentration, sizes_of(labels, count))


@inner
def _new_atom(
    rng: np.random.Generator, base: Base, atoms: Array, weights: Array, share: float
) -> int:
    """Open an empty Dirichlet process cluster for subjects to join, with random effects
    drawn from the base distribution, and return its index.

    The effects go in the first row of ``atoms`` whose entry in ``weights`` is zero, and
    that entry is set to ``share``.
    """
    k = 0
    while weights[k]:
        k += 1
    draw_atom(rng, base, atoms[k])
    weights[k] = share
    return k


def rounds(rng: np.random.Generator, *arguments: Any) -> float:
    """Run several Gibbs updates of a Dirichlet process's cluster memberships and
    cluster effects, in place, and return its updated concentration.

    The arguments after ``rng`` are passed on to the compiled ``_rounds``.
    """
    return _rounds(stream_of(rng), *arguments)


@compiled
def _rounds(
    stream: Stream,
    subjects: Subjects,
    base: Base,
    process: Process,
    labels: Indices,
    atoms: Array,
    concentration: float,
    unit: float,
    count: int,
) -> float:
    """Update a Dirichlet process's clusters ``count`` times, and return its new
    concentration.

    Each time it tries splits and mergers, reassigns the subjects (``labels``), and
    updates each cluster's random effects (``atoms``), all in place. ``unit`` is a
    typical subject's standard error for an effect, and ``stream`` gives random numbers.
    """
    rng = generator_at(stream)
    for _ in range(count):
        arguments = rng, subjects, base, process, labels, atoms, concentration
        try_splits(*arguments, unit)
        concentration = (
            _by_urn(*arguments) if process.is_urn else _by_sticks(*arguments)
        )
        walk_atoms(rng, subjects, base, labels, atoms)
    return concentration
