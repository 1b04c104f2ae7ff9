"""Scaled rows, sorted by subject and time and packed for vector arithmetic.

Subjects of similar size share a chunk, an array with the subject as its last
axis and zeros below each subject's last row. Everything computed from the data
is a loop over chunks, never over subjects, and a chunk is small enough to stay
in the processor's cache.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from smskew.data.censoring import anchored
from smskew.data.chunk import Chunk, RowCovariance
from smskew.data.design import Names, Rows
from smskew.data.scaling import Scaling
from smskew.data.times import Times
from smskew.numerics.arrays import Array, Indices

#: The most subjects in a chunk.
_SUBJECTS = 4096
#: The most numbers in a chunk, so that it stays in the processor's cache.
_CELLS = 1 << 18
#: Padding that is always cheaper than another chunk, in rows.
_FREE_PADDING = 2000


@dataclass(frozen=True)
class Panel:
    """All the chunks of a data set."""

    chunks: tuple[Chunk, ...]

    @classmethod
    def build(
        cls,
        rows: Rows,
        order: Indices,
        times: Times,
        scaling: Scaling,
        covariance: RowCovariance,
    ) -> Panel:
        """Scale the rows, and pack them into zero-padded batches of similar-sized
        subjects.

        ``order`` and ``times`` come from :func:`sort_rows`, which sorts by subject and
        time.
        """
        dense = covariance.dense_subjects(times)
        covariates = covariance.covariates(rows)
        width = len(scaling.random) + len(scaling.fixed) + 1
        ranges = None
        if rows.censoring is not None:  # Far limits would mislead the starts.
            rows = anchored(rows, rows.linear(scaling.offset), scaling.spread)
            ranges = np.transpose(rows.censoring) / scaling.spread  # type: ignore[arg-type]
        starts = np.cumsum(times.sizes) - times.sizes
        chunks = []
        for subjects in _partition(times.sizes, dense, width, covariance.is_dense):
            sizes = times.sizes[subjects]
            level = np.arange(sizes[0])[:, None]
            balanced = sizes[0] == sizes[-1]
            place = order[starts[subjects] + np.minimum(level, sizes - 1)]
            observed = level < sizes
            chunks.append(
                Chunk(
                    _padded(scaling.columns(rows, place), observed),
                    rows.time[place],
                    place,
                    observed,
                    subjects,
                    sizes[:1] if balanced else sizes,
                    len(scaling.random),
                    covariance,
                    {k: v.take(place, axis=1) for k, v in covariates.items()},
                    bool(dense[subjects[0]]),
                    None if ranges is None else _packed(ranges, place, observed),
                )
            )
        return cls(tuple(chunks))

    @cached_property
    def memo(self) -> dict[str, Any]:
        """A cache for what other modules derive from these rows alone."""
        return {}

    @cached_property
    def n_subjects(self) -> int:
        """The number of subjects in the data."""
        return sum(len(chunk.subjects) for chunk in self.chunks)

    @cached_property
    def n_rows(self) -> int:
        """The number of observed rows in the data, not counting padding."""
        return sum(int(np.count_nonzero(chunk.observed)) for chunk in self.chunks)

    def by_subject(self, parts: list[Array]) -> Array:
        """Join one (..., N) array per batch of subjects into one over all the subjects.

        Its last axis is in the order of the subjects' labels.
        """
        result = np.empty((*parts[0].shape[:-1], self.n_subjects))
        for chunk, part in zip(self.chunks, parts, strict=True):
            result[..., chunk.subjects] = part
        return result

    @cached_property
    def label_order(self) -> Indices:
        """The index that reorders subjects from their packed order to their labels'."""
        return np.argsort(np.concatenate([chunk.subjects for chunk in self.chunks]))

    def in_order_of_responses(self) -> Panel:
        """Return the data with each batch's subjects sorted by their sum of squared
        responses.

        Draws from a fixed seed then fall to the same subjects however they are named.
        """
        keys = ((chunk.response**2).sum(axis=0) for chunk in self.chunks)
        orders = (np.argsort(key, kind="stable") for key in keys)
        return Panel(tuple(map(Chunk.take, self.chunks, orders)))

    def batches(self, count: int, cells: int = 1 << 19) -> list[slice]:
        """Split ``count`` sets of parameter values into slices that fit in memory.

        Evaluating the likelihood of these data for one slice needs about ``cells``
        numbers at most, but a slice holds at least one set.
        """
        size = max(cells // sum(chunk.cells for chunk in self.chunks), 1)
        return [slice(start, start + size) for start in range(0, count, size)]

    def by_row(self, parts: list[Array]) -> Array:
        """Unpack one padded (n, k, N) array per batch of subjects into one (rows, k).

        The rows are in the user's original order.
        """
        result = np.empty((self.n_rows, parts[0].shape[1]))
        for chunk, part in zip(self.chunks, parts, strict=True):
            result[chunk.rows[chunk.observed]] = part.swapaxes(1, 2)[chunk.observed]
        return result

    @property
    def imputed(self) -> Array:
        """The current scaled responses of all the censored rows, in packed order."""
        return np.concatenate([c.response[c.censored] for c in self.chunks])

    def with_imputed(self, values: Array) -> Panel:
        """Return the packed data with ``values`` as the censored rows' scaled
        responses.
        """
        chunks = []
        start = 0
        for chunk in self.chunks:
            responses = chunk.response.copy()
            count = chunk.censored.sum()
            responses[chunk.censored] = values[start : start + count]
            chunks.append(chunk.with_response(responses))
            start += count
        return Panel(tuple(chunks))

    def under(self, covariance: RowCovariance) -> Panel:
        """Return the same packed data with another model of the errors' covariance.

        That model must use the same covariates.
        """
        return Panel(tuple(replace(c, covariance=covariance) for c in self.chunks))

    def whitened(self, x: Array) -> Panel:
        """Return the data transformed to have independent errors of equal variance.

        ``x`` holds the unconstrained covariance parameters to whiten by.
        """
        chunks = (
            replace(c, packed=c.factor(x).whiten(c.columns(x)), dense=False)
            for c in self.chunks
        )
        return Panel(tuple(chunks)).under(RowCovariance())

    def thinned(self, share: float) -> Panel:
        """Return a reproducible random sample of about this share of the subjects."""
        rng = np.random.default_rng(0)
        pieces: list[list[Chunk]] = []
        for chunk in self.chunks:
            count = len(chunk.subjects)
            piece = chunk.take(
                np.sort(rng.permutation(count)[: int(np.ceil(share * count))])
            )
            if pieces and _can_join(pieces[-1], piece):
                pieces[-1].append(piece)
            else:
                pieces.append([piece])
        return Panel(tuple(_join(group) for group in pieces))


def _packed(columns: Array, place: Indices, observed: Array) -> Array:
    """Rearrange (k, rows) columns by subject, into a zero-padded (n, k, N) array.

    ``place``, (n, N), holds the positions of each of N subjects' rows, and ``observed``
    is false for padding.
    """
    return _padded(columns.take(place, axis=1).swapaxes(0, 1), observed)


def _padded(packed: Array, observed: Array) -> Array:
    """Return a contiguous (n, k, N) array with zeros below each subject's last row."""
    return np.ascontiguousarray(
        packed if observed.all() else np.where(observed[:, None], packed, 0.0)
    )


def sort_rows(rows: Rows, names: Names) -> tuple[Indices, Times]:
    """Return the rows' order by subject and time, and the times in that order."""
    jump = np.diff(rows.codes)
    if ((jump > 0) | ((jump == 0) & (np.diff(rows.time) >= 0))).all():
        order = np.arange(len(rows.codes))
        time = rows.time
        codes = rows.codes
    else:
        order = np.lexsort((rows.time, rows.codes))
        time = rows.time[order]
        codes = rows.codes[order]
    return order, Times(time, codes, rows.labels, names)


def _partition(
    sizes: Indices, dense: Array, width: int, square: bool
) -> Iterator[Indices]:
    """Split the subjects into batches of similar size, and yield each one's indices.

    The largest come first, so that padding stays small. ``sizes`` counts each subject's
    rows, which have ``width`` columns. The subjects that ``dense`` marks need a dense
    correlation matrix, and are kept apart. With ``square``, every subject needs a dense
    matrix.
    """
    for is_dense in (False, True):
        members = np.flatnonzero(dense == is_dense)
        members = members[np.argsort(-sizes[members], kind="stable")]
        while len(members):
            n = int(sizes[members[0]])
            cells = n * max(width, n) if is_dense or square else n * width
            room = min(_SUBJECTS, max(_CELLS // cells, 1 if is_dense or square else 32))
            filled = np.cumsum(sizes[members[:room]])
            padding = n * np.arange(1, len(filled) + 1) - filled
            count = int(np.count_nonzero(padding <= _FREE_PADDING + filled / 4))
            yield members[:count]
            members = members[count:]


def _can_join(group: list[Chunk], piece: Chunk) -> bool:
    """Return whether the batch of subjects ``piece`` can merge with those in ``group``.

    They must agree in padded length and in needing dense matrices, and together stay
    within the limits on a batch's size.
    """
    return (
        (len(group[0].rows), group[0].dense) == (len(piece.rows), piece.dense)
        and sum(len(chunk.subjects) for chunk in group) + len(piece.subjects)
        <= _SUBJECTS
        and sum(chunk.cells for chunk in group) + piece.cells <= _CELLS
    )


def _join(group: list[Chunk]) -> Chunk:
    """Merge several batches of subjects, of equal padded length, into one."""
    fields: dict[str, Any] = {
        name: np.concatenate([getattr(chunk, name) for chunk in group], axis=-1)
        for name in group[0].arrays
    }
    fields["covariates"] = {
        name: np.concatenate([chunk.covariates[name] for chunk in group], axis=-1)
        for name in group[0].covariates
    }
    sizes = fields["observed"].sum(axis=0)
    return replace(group[0], **fields, sizes=sizes[:1] if np.ptp(sizes) == 0 else sizes)
