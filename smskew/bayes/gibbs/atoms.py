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
    """A Dirichlet process's base distribution, as arrays for compiled code.

    An atom's effects are ``shift + loadings·t + root·N(0, I)``, for half-normal skewing
    variables ``t``. ``whitener`` is the inverse of ``root``.
    """

    shift: Array
    loadings: Array
    root: Array
    whitener: Array

    @classmethod
    def of(cls, law: EffectsLaw) -> "Base":
        """Pack the random effects' normal or skew-normal distribution ``law`` into
        plain arrays, to serve as a Dirichlet process's base distribution in compiled
        code.
        """
        parts = law.shift, law.loadings, law.root, np.linalg.inv(law.root)
        return cls(*(np.array(part, order="C") for part in parts))


class Subjects(NamedTuple):
    """Each subject's log-likelihood as a function of its effects, for compiled code.

    At effects ``b`` it is a constant plus ``pull·b − b'·gram·b/2``. If the rows are
    skewed, each adds ``log Φ(offset − slopes·b)``.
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
        """Pack the coefficients of each subject's log-likelihood, as a function of its
        random effects ``b``, for compiled code.

        It is ``pull·b − b'·gram·b/2`` plus a constant. With skewed errors each row adds
        ``log Φ(offset − slopes·b)``, and ``probits`` holds each subject's first row,
        the offsets and the slopes. The inputs have subjects or rows on the last axis.
        """
        none = np.zeros(pull.shape[-1] + 1, dtype=np.intp), pull[0, :0], pull[:, :0]
        parts = (
            np.array(part.T, order="C") for part in (pull, gram, *(probits or none))
        )
        return cls._make([*parts, probit_table()])


@inner
def draw_atom(rng: np.random.Generator, base: Base, atom: Array) -> None:
    """Draw a new cluster's random effects from the Dirichlet process's base
    distribution, writing them, and then their half-normal skewing variables, into
    ``atom``.
    """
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
    """Return the log density of one cluster's random effects under the Dirichlet
    process's base distribution, given their half-normal skewing variables.

    ``atom`` holds the effects and then those variables.
    """
    q, count = base.loadings.shape
    total = 0.0
    for a in range(q):
        white = 0.0
        for b in range(q):
            residual = atom[b] - base.shift[b]
            for j in range(count):
                residual -= base.loadings[b, j] * atom[q + j]
            white += base.whitener[a, b] * residual
        total -= (white * white + LOG_2PI) / 2 + np.log(base.root[a, a])
    return total


@innermost
def loglikes(subjects: Subjects, i: int, atoms: Array, count: int, out: Array) -> None:
    """Fill ``out`` with subject ``i``'s log-likelihood, up to a constant, if it
    belonged to each of the first ``count`` clusters, whose random effects are the rows
    of ``atoms``.
    """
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
    """Update each occupied Dirichlet process cluster's random effects by random-walk
    Metropolis steps, one effect at a time.

    ``atoms`` has a row of effects for each cluster, and changes in place. ``labels``
    gives each subject's cluster.
    """
    pairs = np.empty((len(atoms), 2, atoms.shape[1]))
    heights = np.empty(2)
    precision = np.empty(len(atoms))
    gain = np.empty(len(atoms))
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
