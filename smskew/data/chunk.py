"""Subjects of similar size in one array, and their rows' covariance.

The columns are ``[Z X y]``. A model may let ``Z`` depend on its parameters, so ``Z`` is
reached only through ``Chunk.columns``, which takes them.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from smskew.data.design import Rows, censored_rows
from smskew.data.times import Times
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.factors import Factor, Identity

#: The fields of ``Chunk`` whose last axis is the subjects.
_BY_SUBJECT = ("packed", "times", "rows", "observed", "subjects", "censoring")


class RowCovariance:
    """The interface through which packed rows use a model's covariance.

    Its methods take the covariance coordinates ``x``. This base class stands for
    independent errors of equal variance.
    """

    #: The number of coordinates on which one subject's rows depend.
    n_within = 0
    #: Whether a subject's rows are correlated, given its random effects.
    is_correlated = False
    #: Whether every subject's errors need a dense matrix.
    is_dense = False

    def covariates(self, rows: Rows) -> dict[str, Array]:
        """Return what each block needs of the rows, (c, rows), by the block's name."""
        return {}

    def dense_subjects(self, times: Times) -> Array:
        """Check the times, and mark the subjects whose correlation matrix is dense."""
        return np.zeros(len(times.labels), dtype=bool)

    def columns(self, chunk: Chunk, x: Array) -> Array:
        """Return ``[Z X y]``, with the batch axes of ``x`` if ``Z`` depends on it."""
        return chunk.packed

    def correlation(self, chunk: Chunk, x: Array) -> Factor:
        """Return the square root of the errors' serial correlation."""
        return Identity()

    def factor(self, chunk: Chunk, x: Array) -> Factor:
        """Return the square root of the rows' covariance given the random effects."""
        return Identity()

    def dispersions(self, chunk: Chunk, x: Array) -> Array:
        """Return the rows' covariance given the random effects, (..., N, n, n)."""
        return chunk.squared(Identity())

    def designs(self, chunk: Chunk) -> list[Array]:
        """Return arrays, (n, N), on which subjects of equal covariance agree."""
        return []


@dataclass(frozen=True)
class Chunk:
    """The packed rows of ``N`` subjects, each of whom has at most ``n`` rows."""

    #: (n, q + p + 1, N): Z before any parameter acts on it, then X and y.
    packed: Array
    times: Array  # (n, N); the last time is repeated below the last row
    rows: Indices  # (n, N) position of each row in the user's order
    observed: Array  # (n, N)
    subjects: Indices  # (N,)
    #: Rows per subject: (N,), or (1,) if they all have the same number.
    sizes: Indices
    q: int
    covariance: RowCovariance = field(default_factory=RowCovariance)
    #: Each covariance block's covariates, (c, n, N), padded as the times are.
    covariates: dict[str, Array] = field(default_factory=dict)
    #: Whether the serial correlation of these subjects needs dense matrices.
    dense: bool = False
    #: (n, 2, N): the ends of each true response's range, less the recorded one.
    censoring: Array | None = None

    @classmethod
    def empty(cls, q: int, width: int) -> Chunk:
        """Return a chunk of one subject without rows, with ``width`` columns."""
        zero = np.zeros((1, 1), dtype=np.intp)
        packed = np.zeros((1, width, 1))
        return cls(packed, 0.0 * zero, zero, zero > 0, zero[0], zero[0], q)

    def columns(self, x: Array) -> Array:
        """Return ``[Z X y]`` at the covariance coordinates ``x``, (..., n, k, N)."""
        return self.covariance.columns(self, x)

    def z(self, x: Array) -> Array:
        """Return ``Z`` at the covariance coordinates ``x``, (..., n, q, N)."""
        return self.columns(x)[..., : self.q, :]

    @property
    def exog(self) -> Array:
        """The scaled fixed design ``X``, (n, p, N)."""
        return self.packed[:, self.q : -1]

    @property
    def exog_and_response(self) -> Array:
        """The scaled ``[X y]``, (n, p + 1, N)."""
        return self.packed[:, self.q :]

    @property
    def response(self) -> Array:
        """The scaled responses, (n, N), as a view that may be written to."""
        return self.packed[:, -1]

    @property
    def is_correlated(self) -> bool:
        """Whether a subject's rows are correlated, given its random effects."""
        return self.covariance.is_correlated

    def factor(self, x: Array) -> Factor:
        """Return the square root of the rows' covariance given the random effects."""
        return self.covariance.factor(self, x)

    def dispersions(self, x: Array) -> Array:
        """Return the rows' covariance over σ² given the effects, (..., N, n, n)."""
        return self.covariance.dispersions(self, x)

    def whitener(self, x: Array) -> Array:
        """Return the matrices that whiten each subject's errors, (..., n, n, N)."""
        return self.factor(x).whiten(self.identity)

    @property
    def identity(self) -> Array:
        """Each subject's identity matrix, with zeros for padding, (n, n, N)."""
        return np.eye(len(self.observed))[..., None] * self.observed

    def squared(self, factor: Factor) -> Array:
        """Return the matrices of which ``factor`` is the square root, (..., N, n, n).

        The rows that are padding get the identity.
        """
        root = np.moveaxis(factor.colour(self.identity), -1, -3)
        padding = np.eye(len(self.observed)) * ~self.observed.T[:, None]
        return root @ root.swapaxes(-1, -2) + padding

    @property
    def designs(self) -> list[Array]:
        """Arrays, (n, N), on which subjects agree if they have the same covariance."""
        z = self.packed[:, : self.q].swapaxes(0, 1)
        return [self.observed, *z, *self.covariance.designs(self)]

    @cached_property
    def is_balanced(self) -> bool:
        """Whether the chunk has several subjects, all with the same covariance."""
        several = len(self.sizes) == 1 and len(self.subjects) > 1
        return several and all((a == a[..., :1]).all() for a in self.designs)

    @cached_property
    def censored(self) -> Array:
        """A mask of the censored rows, (n, N)."""
        return censored_rows(self.censoring, self.observed.shape)

    @cached_property
    def memo(self) -> dict[str, Any]:
        """A cache for what other modules derive from this chunk alone."""
        return {}

    @property
    def cells(self) -> int:
        """The size of the largest array that one evaluation of the likelihood needs."""
        n, width, count = self.packed.shape
        widest = max(width, self.q**2, n * (self.dense or self.covariance.is_dense))
        return max(n, self.q + 1) * count * widest

    @property
    def arrays(self) -> dict[str, Array]:
        """The array fields whose last axis is the subjects, by name."""
        return {k: v for k in _BY_SUBJECT if (v := getattr(self, k)) is not None}

    def take(self, which: Indices) -> Chunk:
        """Return the chunk of the subjects at these positions, which may repeat."""
        taken: dict[str, Any] = {k: v.take(which, -1) for k, v in self.arrays.items()}
        covariates = {k: v.take(which, -1) for k, v in self.covariates.items()}
        sizes = self.sizes if len(self.sizes) == 1 else self.sizes[which]
        return replace(self, **taken, covariates=covariates, sizes=sizes)

    def with_response(self, response: Array) -> Chunk:
        """Return the chunk with other scaled responses, (n, N)."""
        return self._joined(self.packed[:, :-1], response[:, None])

    def with_fixed(self, extra: Array) -> Chunk:
        """Return the chunk with further columns of ``X``, (n, columns, N)."""
        return self._joined(self.packed[:, :-1], extra, self.packed[:, -1:])

    def for_every_response(self) -> Chunk:
        """Return the first subject, with the identity in place of ``X`` and ``y``."""
        first = self.take(np.zeros(1, dtype=np.intp))
        return first._joined(first.packed[:, : self.q], first.identity)

    def _joined(self, *columns: Array) -> Chunk:
        """Return the chunk with these arrays, side by side, as its packed columns."""
        return replace(self, packed=np.concatenate(columns, axis=1))

    def with_responses(self, responses: Array) -> Chunk:
        """Return a chunk with a copy of each subject for each set of responses.

        ``responses`` is (n, sets, N). The copies run through all subjects, set by set.
        """
        n, sets, count = responses.shape
        copies = self.take(np.tile(np.arange(count), sets))
        copies.response[:] = responses.reshape(n, -1)
        return replace(copies, subjects=np.arange(sets * count))
