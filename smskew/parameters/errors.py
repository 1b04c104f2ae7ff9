"""The errors' own skewness and tail.

Their values are ``r = Δ/σ`` and then the tail's parameters. The shape is
``λ = r/√(1 − r²)``. With a skewing variable for each row, each has the loading ``σr``.
With one for the whole subject the shape is ``λ·1`` (Arellano-Valle, Bolfarine and
Lachos, 2005), so ``n`` rows have the loadings ``σC^½·1·r/√(1 + (n − 1)r²)``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smskew.correlation import Correlation, Times
from smskew.families import HALF_NORMAL_MEAN, Family, Tail, unpack
from smskew.numerics.arrays import Array


def row_loading(ratio: Array, sizes: Array | float) -> Array:
    """The loading over σ of each of this many independent rows."""
    return ratio / np.sqrt(1 + (np.maximum(sizes, 1) - 1) * np.minimum(ratio**2, 1))


@dataclass(frozen=True)
class Errors:
    """A family of errors, bound to the fitted rows."""

    skewed: bool
    coordinatewise: bool
    #: None if the errors share the effects' weight.
    tail: Tail | None
    #: The regression of a column of ones on the scaled X, (p,).
    constant: Array
    #: Each number of rows that share a skewing variable, and its share of all rows.
    sizes: Array
    shares: Array
    #: For correlated rows with one skewing variable: each pair's lag and the place of
    #: its subject's size in ``sizes``, and the number of such pairs per row.
    pairs: tuple[Array, ...] = ()

    @classmethod
    def of(
        cls,
        family: Family,
        shared: bool,
        center: bool,
        constant: Array,
        times: Times,
        structure: Correlation | None,
    ) -> Errors:
        """For a family, given whether it shares the effects' weight."""
        tail = family.tail.with_mean() if family.skewed and center else family.tail
        jointly = family.skewed and not family.coordinatewise
        each = times.sizes if jointly else np.ones_like(times.sizes)
        sizes, place = np.unique(each, return_inverse=True)
        return cls(
            family.skewed,
            family.coordinatewise,
            None if shared else tail,
            constant,
            sizes,
            np.bincount(place, times.sizes) / times.sizes.sum(),
            _pairs(times, place) if jointly and structure is not None else (),
        )

    @property
    def free(self) -> list[int]:
        """Positions of the estimated values."""
        own = [] if self.tail is None else self.tail.free
        return [0] * self.skewed + [j + 1 for j in own]

    @property
    def size(self) -> int:
        return len(self.free)

    @property
    def typical_size(self) -> float:
        return float(self.sizes @ self.shares)

    def complete(self, free_values: Array) -> Array:
        """Join the free values, (..., size), and the fixed ones."""
        held = (0.0, *(() if self.tail is None else self.tail.fixed))
        values = np.empty((*free_values.shape[:-1], len(held)))
        values[...] = np.array(held, dtype=float)
        values[..., self.free] = free_values
        return values

    def ratio(self, length: Array) -> Array:
        """``r``, from the length of a typical subject's whitened loadings."""
        return length / np.sqrt(self.typical_size * (1 - length**2) + length**2)

    def length(self, ratio: Array) -> Array:
        """The inverse of ``ratio``."""
        n = self.typical_size
        return np.clip(np.sqrt(n) * row_loading(ratio, n), -1, 1)

    def values(self, x: Array) -> Array:
        """At search coordinates, in which that length is a sine."""
        values = self.complete(x)
        values[..., 0] = self.ratio(np.sin(values[..., 0]))
        if self.tail is not None:
            values[..., 1:] = self.tail.values(x[..., int(self.skewed) :])
        return values

    def coordinates(self, values: Array) -> Array:
        """The inverse of ``values``."""
        x = values[..., self.free]
        if self.skewed:
            x[..., 0] = np.arcsin(self.length(values[..., 0]))
        if self.tail is not None:
            x[..., int(self.skewed) :] = self.tail.coordinates(values[..., 1:])
        return x

    def log_unit(self, values: Array) -> Array:
        """The log of σ² over a typical error's variance."""
        lost = (HALF_NORMAL_MEAN * values[..., 0]) ** 2 * self.coordinatewise
        own = 0.0 if self.tail is None else self.tail.log_unit(unpack(values[..., 1:]))
        return own - np.log1p(-lost)

    def typical_mean(self, values: Array) -> Array:
        """About the mean of an uncentred error, over σ."""
        return HALF_NORMAL_MEAN * row_loading(values[..., 0], self.typical_size)

    def mean_square(
        self, ratio: Array, structure: Correlation | None, correlation: Array
    ) -> Array:
        """The squared loading over σ², averaged over the fitted rows."""
        squares = row_loading(ratio[..., None], self.sizes) ** 2
        total = squares @ self.shares
        if structure is None or not self.pairs:
            return total
        lags, place, counts = self.pairs
        linked = structure.at_lags(structure.coordinates(correlation), lags)
        return total + 2 * (linked * squares[..., place]) @ counts


def _pairs(times: Times, place: Array) -> tuple[Array, ...]:
    found = [np.zeros((0, 2))]
    for apart in range(1, int(times.sizes.max())):
        same = times.subject[apart:] == times.subject[:-apart]
        lags = (times.values[apart:] - times.values[:-apart])[same]
        found.append(np.column_stack([lags, place[times.subject[apart:][same]]]))
    pairs, counts = np.unique(np.concatenate(found), axis=0, return_counts=True)
    return pairs[:, 0], pairs[:, 1].astype(int), counts / len(times.subject)
