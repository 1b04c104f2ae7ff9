"""What the base and the rows say about an atom of a Dirichlet process.

An atom is a row of numbers: the ``q`` effects, then the base's skewing variables.
"""

from typing import NamedTuple

import numpy as np

from smskew.likelihood.latent.effects import EffectsLaw
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.compiled import (
    inner,
    innermost,
    log_probit,
    probit_table,
)
from smskew.numerics.special import LOG_2PI


class Base(NamedTuple):
    """An atom's effects are ``shift + loadings·t + root·N(0, I)``."""

    shift: Array
    loadings: Array
    root: Array
    whitener: Array

    @classmethod
    def of(cls, law: EffectsLaw) -> "Base":
        parts = law.shift, law.loadings, law.root, np.linalg.inv(law.root)
        return cls(*(np.array(part, order="C") for part in parts))


class Subjects(NamedTuple):
    """At effects ``b``, a subject's log-likelihood is a constant plus

        pull·b − b'·gram·b/2 + Σ log Φ(offset − slopes·b),

    where the sum is over its rows, if they are skewed.
    """

    pull: Array  # (N, q)
    gram: Array  # (N, q, q)
    #: Where each subject's skewed rows begin, and where the last one's end.
    starts: Indices
    offsets: Array  # (rows,)
    slopes: Array  # (rows, q)
    table: Array

    @classmethod
    def of(cls, pull: Array, gram: Array, *probits: Array) -> "Subjects":
        """From arrays whose last axis is the subjects or the rows."""
        none = np.zeros(pull.shape[-1] + 1, dtype=np.intp), pull[0, :0], pull[:, :0]
        parts = (
            np.array(part.T, order="C") for part in (pull, gram, *(probits or none))
        )
        return cls._make([*parts, probit_table()])


@inner
def draw_atom(rng: np.random.Generator, base: Base, atom: Array) -> None:
    """Fill it from the base."""
    q, count = base.loadings.shape
    for a in range(q):
        atom[a] = base.shift[a]
    for j in range(count):
        atom[q + j] = abs(rng.standard_normal())
        for a in range(q):
            atom[a] += base.loadings[a, j] * atom[q + j]
    for j in range(q):
        noise = rng.standard_normal()
        for a in range(q):
            atom[a] += base.root[a, j] * noise


@innermost
def log_prior(base: Base, atom: Array) -> float:
    """Of its effects, given its skewing variables."""
    (q, count), total = base.loadings.shape, 0.0
    for a in range(q):
        white = 0.0
        for b in range(q):
            rest = atom[b] - base.shift[b]
            for j in range(count):
                rest -= base.loadings[b, j] * atom[q + j]
            white += base.whitener[a, b] * rest
        total -= (white * white + LOG_2PI) / 2 + np.log(base.root[a, a])
    return total


@innermost
def loglikes(subjects: Subjects, i: int, atoms: Array, count: int, out: Array) -> None:
    """Subject ``i``'s, at each of the first ``count`` atoms."""
    pull, gram, starts, offsets, slopes, table = subjects
    q = pull.shape[1]
    for k in range(count):
        out[k] = 0.0
    for a in range(q):
        for k in range(count):
            out[k] += pull[i, a] * atoms[k, a]
        for b in range(q):
            half = gram[i, a, b] / 2
            for k in range(count):
                out[k] -= half * atoms[k, a] * atoms[k, b]
    for row in range(starts[i], starts[i + 1]):
        for k in range(count):
            argument = offsets[row] - slopes[row, 0] * atoms[k, 0]
            for a in range(1, q):
                argument -= slopes[row, a] * atoms[k, a]
            out[k] += log_probit(table, argument)[0]


@inner
def walk_atoms(
    rng: np.random.Generator,
    subjects: Subjects,
    base: Base,
    labels: Indices,
    atoms: Array,
) -> None:
    """A Metropolis step in each effect of each atom that has members."""
    pairs, heights = np.empty((len(atoms), 2, atoms.shape[1])), np.empty(2)
    precision, gain = np.empty(len(atoms)), np.empty(len(atoms))
    for a in range(len(base.shift)):
        for k in range(len(atoms)):
            precision[k] = -1.0
        for i in range(len(labels)):
            precision[labels[i]] = max(precision[labels[i]], 0) + subjects.gram[i, a, a]
        length = np.exp(1 - 2 * rng.random())
        for k in range(len(atoms)):
            if precision[k] >= 0:
                for b in range(atoms.shape[1]):
                    pairs[k, 0, b] = pairs[k, 1, b] = atoms[k, b]
                spread = length / np.sqrt(precision[k] + base.whitener[a, a] ** 2)
                pairs[k, 1, a] += spread * rng.standard_normal()
                gain[k] = log_prior(base, pairs[k, 1]) - log_prior(base, pairs[k, 0])
        for i in range(len(labels)):
            loglikes(subjects, i, pairs[labels[i]], 2, heights)
            gain[labels[i]] += heights[1] - heights[0]
        for k in range(len(atoms)):
            if precision[k] >= 0 and gain[k] + rng.standard_exponential() > 0:
                atoms[k, a] = pairs[k, 1, a]
