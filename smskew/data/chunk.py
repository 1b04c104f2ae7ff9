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
        """Return the covariates that each covariance component needs, by its name.

        Each array is (c, rows), such as the columns of a variance formula.
        """
        return {}

    def dense_subjects(self, times: Times) -> Array:
        """Return a mask of the subjects whose serial correlation needs a dense matrix.

        A correlation structure first checks that the ``times`` suit it.
        """
        return np.zeros(len(times.labels), dtype=bool)

    def columns(self, chunk: Chunk, x: Array) -> Array:
        """Return the random design, fixed design and response side by side, ``[Z X
        y]``.

        ``chunk`` is a batch of subjects, and ``x`` holds the unconstrained covariance
        parameters. If these rescale ``Z``, the result has the batch axes of ``x``.
        """
        return chunk.packed

    def correlation(self, chunk: Chunk, x: Array) -> Factor:
        """Return a square root of each subject's serial correlation matrix of errors.

        ``chunk`` is a batch of subjects, and ``x`` holds the unconstrained covariance
        parameters.
        """
        return Identity()

    def factor(self, chunk: Chunk, x: Array) -> Factor:
        """Return a square root of each subject's error covariance matrix, over σ².

        ``chunk`` is a batch of subjects, and ``x`` holds the unconstrained covariance
        parameters.
        """
        return Identity()

    def dispersions(self, chunk: Chunk, x: Array) -> Array:
        """Return each subject's error covariance matrix over σ², (..., N, n, n).

        ``chunk`` is a batch of subjects, and ``x`` holds the unconstrained covariance
        parameters.
        """
        return chunk.squared(Identity())

    def designs(self, chunk: Chunk) -> list[Array]:
        """Return the data, such as times, that a subject's error covariance depends on.

        Each array is (n, N), for the batch of subjects ``chunk``. Subjects who agree on
        all of them have equal covariances, and can share work.
        """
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
        """Return a placeholder batch of one subject who has no observed rows.

        It has ``q`` random effects, and ``width`` columns in ``[Z X y]``.
        """
        zero = np.zeros((1, 1), dtype=np.intp)
        packed = np.zeros((1, width, 1))
        return cls(packed, 0.0 * zero, zero, zero > 0, zero[0], zero[0], q)

    def columns(self, x: Array) -> Array:
        """Return these subjects' random design, fixed design and response, ``[Z X y]``.

        ``x`` holds the unconstrained covariance parameters, which may rescale ``Z``.
        The result is (..., n, q + p + 1, N).
        """
        return self.covariance.columns(self, x)

    def z(self, x: Array) -> Array:
        """Return these subjects' random-effects design ``Z``, (..., n, q, N).

        ``x`` holds the unconstrained covariance parameters, which may rescale it.
        """
        return self.columns(x)[..., : self.q, :]

    @property
    def exog(self) -> Array:
        """The scaled fixed design ``X``, (n, p, N)."""
        return self.packed[:, self.q : -1]

    @property
    def exog_and_response(self) -> Array:
        """The scaled fixed design and response side by side, (n, p + 1, N)."""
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
        """Return a square root of each subject's error covariance matrix, over σ².

        ``x`` holds the unconstrained covariance parameters.
        """
        return self.covariance.factor(self, x)

    def dispersions(self, x: Array) -> Array:
        """Return each subject's error covariance matrix over σ², (..., N, n, n).

        ``x`` holds the unconstrained covariance parameters.
        """
        return self.covariance.dispersions(self, x)

    def whitener(self, x: Array) -> Array:
        """Return the matrices that whiten each subject's errors, (..., n, n, N).

        ``x`` holds the unconstrained covariance parameters.
        """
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
        """The arrays, (n, N), that a subject's covariance depends on, such as ``Z``.

        Subjects who agree on all of them have equal covariances, and can share work.
        """
        z = self.packed[:, : self.q].swapaxes(0, 1)
        return [self.observed, *z, *self.covariance.designs(self)]

    @cached_property
    def is_balanced(self) -> bool:
        """Whether this batch has several subjects, all with the same covariance."""
        several = len(self.sizes) == 1 and len(self.subjects) > 1
        return several and all((a == a[..., :1]).all() for a in self.designs)

    @cached_property
    def censored(self) -> Array:
        """A mask of the censored rows, (n, N)."""
        return censored_rows(self.censoring, self.observed.shape)

    @cached_property
    def memo(self) -> dict[str, Any]:
        """A cache for what other modules compute from this batch of subjects alone."""
        return {}

    @property
    def cells(self) -> int:
        """The size of the largest array that one likelihood evaluation needs for this
        batch of subjects, for limiting memory.
        """
        n, width, count = self.packed.shape
        widest = max(width, self.q**2, n * (self.dense or self.covariance.is_dense))
        return max(n, self.q + 1) * count * widest

    @property
    def arrays(self) -> dict[str, Array]:
        """The array fields whose last axis is the subjects, by name."""
        return {k: v for k in _BY_SUBJECT if (v := getattr(self, k)) is not None}

    def take(self, which: Indices) -> Chunk:
        """Return a batch of the subjects at these positions, which may repeat."""
        taken: dict[str, Any] = {k: v.take(which, -1) for k, v in self.arrays.items()}
        covariates = {k: v.take(which, -1) for k, v in self.covariates.items()}
        sizes = self.sizes if len(self.sizes) == 1 else self.sizes[which]
        return replace(self, **taken, covariates=covariates, sizes=sizes)

    def with_response(self, response: Array) -> Chunk:
        """Return this batch of subjects with its scaled responses replaced, (n, N)."""
        return self._joined(self.packed[:, :-1], response[:, None])

    def with_fixed(self, extra: Array) -> Chunk:
        """Return this batch of subjects with ``extra`` columns of X, (n, k, N)."""
        return self._joined(self.packed[:, :-1], extra, self.packed[:, -1:])

    def for_every_response(self) -> Chunk:
        """Return the first subject alone, with an identity matrix in place of ``[X
        y]``.

        A linear operation on its columns then gives that operation's matrix, which
        serves any response of any subject with the same covariance.
        """
        first = self.take(np.zeros(1, dtype=np.intp))
        return first._joined(first.packed[:, : self.q], first.identity)

    def _joined(self, *columns: Array) -> Chunk:
        """Return this batch of subjects with ``[Z X y]`` replaced by these arrays, set
        side by side.
        """
        return replace(self, packed=np.concatenate(columns, axis=1))

    def with_responses(self, responses: Array) -> Chunk:
        """Return a batch with a copy of each subject for each set of responses.

        ``responses`` is (n, sets, N). The copies run through all subjects, set by set.
        """
        n, sets, count = responses.shape
        copies = self.take(np.tile(np.arange(count), sets))
        copies.response[:] = responses.reshape(n, -1)
        return replace(copies, subjects=np.arange(sets * count))
