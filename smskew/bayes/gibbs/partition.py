"""A Dirichlet process's clusters: sticks, the urn, and the concentration."""

from bisect import bisect
from collections.abc import Callable
from itertools import accumulate
from operator import mul

import numpy as np

from smskew.families import DirichletProcess
from smskew.numerics.arrays import Array, Indices

#: The empty clusters that the urn offers each subject.
_SPARE = 8


def _log_gamma(rng: np.random.Generator, shape: Array) -> Array:
    """Logs of Gamma variables, which underflow for a small shape."""
    return (
        np.log(rng.standard_gamma(shape + 1))
        - rng.standard_exponential(shape.shape) / shape
    )


def draw_concentration(
    rng: np.random.Generator,
    process: DirichletProcess,
    current: float,
    clusters: int,
    subjects: int,
) -> float:
    """``M`` given the number of clusters (Escobar and West, 1995)."""
    if process.concentration is not None:
        return process.concentration
    shape = process.gamma[0] + clusters - 1
    rate = process.gamma[1] - np.log(rng.beta(current + 1, subjects))
    shape += rng.random() * (shape + subjects * rate) < shape
    return max(float(rng.gamma(shape, 1 / rate)), 1e-100)


def draw_places(rng: np.random.Generator, sizes: Array, concentration: float) -> Array:
    """Each cluster's stick, from their distribution given the partition.

    With ``r`` subjects left, the next stick is empty with probability ``M/(M + r)``,
    and otherwise holds a cluster chosen in proportion to its size.
    """
    order = np.argsort(rng.standard_exponential(len(sizes)) / sizes)
    left = np.cumsum(sizes[order][::-1])[::-1]
    places = np.empty(len(sizes), dtype=np.intp)
    places[order] = np.cumsum(rng.geometric(left / (left + concentration))) - 1
    return places


def draw_sticks(rng: np.random.Generator, counts: Array, concentration: float) -> Array:
    """Log weights given each stick's subjects; the last takes all that is left."""
    later = counts[:0:-1].cumsum()[::-1]
    taken, left = _log_gamma(rng, np.array([1.0 + counts[:-1], concentration + later]))
    total = np.logaddexp(taken, left)
    weights = np.zeros(len(counts))
    weights[1:] = np.cumsum(left - total)
    weights[:-1] += taken - total
    return weights


def urn_weights(rng: np.random.Generator, sizes: Array, concentration: float) -> Array:
    """The weights of ``G`` given a partition: its clusters', then further atoms'."""
    shares = _log_gamma(rng, np.append(sizes, concentration))
    shares -= np.logaddexp.reduce(shares)
    count = int(min(14 * concentration, 5000)) + 10
    rest = draw_sticks(rng, np.zeros(count), concentration)
    return np.exp(np.append(shares[:-1], shares[-1] + rest))


def urn_sweep(
    rng: np.random.Generator,
    labels: Indices,
    concentration: float,
    loglike: Array,
    fresh: Callable[[int], Array],
) -> Indices:
    """Move each subject in turn, given the others; gives positions among all atoms.

    ``loglike`` is (atoms, N), and ``fresh(count)`` adds rows for new atoms from the
    base. A few of those stand for the base's share of the urn, and are replaced only
    when they are taken (Favaro and Teh, 2013).
    """
    top, share, own = loglike.max(axis=0), concentration / _SPARE, labels.tolist()
    table: list[list[float]] = [[] for _ in own]
    weights = np.bincount(labels).astype(float).tolist()
    unused: list[int] = []

    def extend(rows: Array) -> None:
        scaled = np.exp(np.clip(rows - top, -400, 400)).T.tolist()
        for row, more in zip(table, scaled, strict=True):
            row += more

    def new_atom() -> int:
        if not unused:
            unused.extend(range(len(weights), len(weights) + 2 * _SPARE))
            weights.extend([0.0] * 2 * _SPARE)
            extend(fresh(2 * _SPARE))
        atom = unused.pop()
        weights[atom] = share
        return atom

    extend(loglike)
    spare = [new_atom() for _ in range(_SPARE)]
    draws = zip(
        rng.random(len(own)).tolist(),
        rng.integers(_SPARE, size=len(own)).tolist(),
        strict=True,
    )
    for i, (uniform, slot) in enumerate(draws):
        weights[own[i]] -= 1
        if not weights[own[i]]:
            weights[spare[slot]], weights[own[i]], spare[slot] = 0.0, share, own[i]
        below = list(accumulate(map(mul, weights, table[i])))
        own[i] = atom = bisect(below, uniform * below[-1])
        if atom in spare:
            weights[atom], spare[spare.index(atom)] = 0.0, new_atom()
        weights[atom] += 1
    return np.array(own)
