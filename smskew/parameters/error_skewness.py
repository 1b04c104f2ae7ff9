"""The errors' skewness.

Its value in a ``Point`` is ``r = Δ/σ``, and the shape is ``λ = r/√(1 − r²)``. With a
skewing variable for each row, each has the loading ``σr``. With one for the whole
subject the shape is ``λ·1`` (Arellano-Valle, Bolfarine and Lachos, 2005), so ``n`` rows
have the loadings ``σSR^½·1·r/√(1 + (n − 1)r²)``, with their scales and correlation.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from smskew.correlation import Correlation
from smskew.data.chunk import Chunk
from smskew.data.times import Times
from smskew.families import HALF_NORMAL_MEAN, Family
from smskew.numerics.arrays import Array
from smskew.numerics.parameter import Parameter
from smskew.parameters.blocks import Attempt, Block, Reached
from smskew.parameters.covariance.serial import Uncorrelated
from smskew.parameters.values import Estimates
from smskew.storage.record import recorded

_SHARP = (
    "The errors' skewness is at its limit (lambda is infinite): they have a sharp "
    "edge, as a half-normal does, and may be more skewed than this family can be."
)
#: Without random effects nothing blurs the errors' edge. The likelihood then has no
#: derivatives at an infinite λ, so a subject's λ stops here.
_BARE_SHAPE = 50
_HELD = (
    f"The errors' skewness is at its limit (lambda is held to {_BARE_SHAPE} without "
    "random effects): they have a sharp edge, as a half-normal does, and the "
    "log-likelihood is a little short of its supremum."
)


def _shared_loading(ratio: Array, sizes: Array | float) -> Array:
    """The loading over σ of each of this many independent rows."""
    return ratio / np.sqrt(1 + (np.maximum(sizes, 1) - 1) * np.minimum(ratio**2, 1))


@recorded("symmetric errors")
@dataclass(frozen=True)
class ErrorSkewness(Block):
    """None at all. The subclasses have one parameter, ``delta.error``."""

    #: The regression of a column of ones on the scaled X, (p,).
    constant: Array
    #: Each number of rows that share a skewing variable, and its share of all rows.
    sizes: Array = field(default_factory=lambda: np.ones(1))
    shares: Array = field(default_factory=lambda: np.ones(1))
    #: For correlated rows that share one: each pair's lag, the place of its subject's
    #: size in ``sizes``, and the number of such pairs per row.
    pairs: tuple[Array, ...] = ()
    #: The greatest length of the whitened loadings. At 1, λ is infinite.
    reach: float = 1.0

    name = "error_skew"
    parameters: ClassVar[Sequence[Parameter]] = ()
    #: Beyond this ``r`` the search continues the log-likelihood linearly.
    sharpest = np.inf
    #: Whether a subject has one skewing variable, and whether each row has its own.
    by_subject = by_row = False
    #: For the summary: the kind of skewness, followed by the words for centring; what
    #: ends that line if there is no correlation, given the tail's words; how to read
    #: the estimate; and any warning about its Wald interval.
    described = note = ""
    uncorrelated = "{}"
    wald_notes: ClassVar[tuple[str, ...]] = ()

    @staticmethod
    def of(
        family: Family, constant: Array, times: Times, structure: Correlation | None
    ) -> ErrorSkewness:
        """For a family of errors, bound to the fitted rows."""
        if not family.skewed:
            return ErrorSkewness(constant)
        reach = 1.0 if times.names.random else _BARE_SHAPE / np.hypot(1, _BARE_SHAPE)
        if family.coordinatewise:
            return RowSkewness(constant, reach=reach)
        sizes, place = np.unique(times.sizes, return_inverse=True)
        shares = np.bincount(place, times.sizes) / times.sizes.sum()
        pairs = _pairs(times, place, structure) if structure else ()
        return SubjectSkewness(constant, sizes, shares, pairs, reach)

    def pack(self, estimates: Estimates) -> Array:
        return estimates.delta_error[..., None][..., : self.size]

    def unpack(self, values: Array) -> dict[str, Array]:
        return {"delta_error": values.sum(axis=-1)}

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
        if estimates.delta_error**2 > estimates.scale * 1.000001:
            raise ValueError(
                "delta.error is too large: its square cannot exceed scale, the total "
                "dispersion of an error."
            )

    def typical_changes(self, estimates: Estimates, scale: Array) -> Array:
        return np.sqrt(estimates.scale)[..., None][..., : self.size]

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        sine = np.sin(x)
        if (np.abs(sine) > 0.95).any() and attempt(np.copysign(np.pi / 2, sine)):
            yield Reached("skew_error", _SHARP if self.reach == 1 else _HELD)

    @property
    def typical_size(self) -> float:
        return float(self.sizes @ self.shares)

    def ratio(self, length: Array) -> Array:
        """``r``, from the length of a typical subject's whitened loadings."""
        return length / np.sqrt(self.typical_size * (1 - length**2) + length**2)

    def length(self, ratio: Array) -> Array:
        """The inverse of ``ratio``."""
        n = self.typical_size
        return np.clip(np.sqrt(n) * _shared_loading(ratio, n), -1, 1)

    def values(self, x: Array) -> Array:
        """``r`` at search coordinates, (..., size), whose sine is that length."""
        return self.ratio(self.reach * np.sin(x.sum(axis=-1)))

    def coordinates(self, ratio: Array) -> Array:
        """The inverse of ``values``."""
        sine = np.clip(self.length(ratio) / self.reach, -1, 1)
        return np.arcsin(sine)[..., None][..., : self.size]

    def typical_mean(self, ratio: Array) -> Array:
        """About the mean of an uncentred error, over σ."""
        return HALF_NORMAL_MEAN * _shared_loading(ratio, self.typical_size)

    def of_new_row(self, ratio: Array) -> Array:
        """The loading of a further row, which has one only if it has a variable too."""
        return np.zeros_like(ratio)

    def loading(self, ratio: Array, chunk: Chunk) -> Array:
        """Of each subject's rows, (..., N or 1), from ``r``, (..., 1)."""
        return ratio

    def loading_slope(self, ratio: Array, chunk: Chunk) -> Array | float:
        """Return the derivative of ``loading`` in ``r``."""
        return 1.0

    def direction(self, chunk: Chunk, covariance: Array) -> Array:
        """What ``loading`` multiplies to give the whitened loadings, (..., n, N)."""
        return chunk.observed * 1.0

    def loadings(self, ratio: Array, chunk: Chunk, covariance: Array) -> Array:
        """``g``, the whitened loadings over σ, (..., n, N)."""
        loading = self.loading(ratio, chunk)[..., None, :]
        return self.direction(chunk, covariance) * loading

    def by_variable(self, values: Array, axis: int) -> Array:
        """Sums along the rows' axis over those that share a skewing variable."""
        return values

    def skewed(self, errors: Array, loadings: Array, rng: np.random.Generator) -> Array:
        """Turn standard normal errors, (n, count, N), into ones with these loadings."""
        return errors

    def mean_square(self, estimates: Estimates, serial: Uncorrelated) -> Array:
        """The squared loading over σ², averaged over the fitted rows."""
        ratio = estimates.delta_error / np.sqrt(estimates.scale)
        squares = _shared_loading(ratio[..., None], self.sizes) ** 2
        if not self.pairs:
            return squares @ self.shares
        lags, place, counts = self.pairs
        linked = serial.structure.at_lags(
            serial.coordinates(serial.pack(estimates)), lags
        )
        return squares @ self.shares + 2 * (linked * squares[..., place]) @ counts


class _SomeSkewness(ErrorSkewness):
    """Errors that have skewing variables, whose loading is ``delta.error``."""

    parameters = (Parameter("delta.error"),)

    def skewed(self, errors: Array, loadings: Array, rng: np.random.Generator) -> Array:
        # Remove the loadings' share of the normal errors, and put a half-normal there.
        along = self.by_variable(loadings * errors, 0)
        along /= 1 + np.sqrt(np.maximum(1 - self.by_variable(loadings**2, 0), 0))
        return errors + loadings * (np.abs(rng.standard_normal(along.shape)) - along)


@recorded("errors skewed by row")
class RowSkewness(_SomeSkewness):
    """A skewing variable for each row (Sahu, Dey and Branco, 2003)."""

    by_row = True
    #: Where λ is 60, a row's edge is too sharp to take derivatives at.
    sharpest = 60 / np.hypot(1, 60)
    described = ", skewed independently at each observation{}"
    uncorrelated = ""

    def of_new_row(self, ratio: Array) -> Array:
        return ratio


@recorded("errors skewed by subject")
class SubjectSkewness(_SomeSkewness):
    """One skewing variable for each subject."""

    by_subject = True
    described = ", with one skewing variable per subject{}"
    uncorrelated = ", without serial correlation"
    wald_notes = (
        "A random intercept hides most of such errors' skewness, so the Wald interval "
        'can be far too narrow. Use profile("delta.error").',
    )
    note = (
        "delta.error is that of a subject with a single row. More rows share the "
        "skewing variable, so each is less skewed, and sd(error) is averaged over the "
        "fitted rows."
    )

    def loading(self, ratio: Array, chunk: Chunk) -> Array:
        return _shared_loading(ratio, chunk.sizes)

    def loading_slope(self, ratio: Array, chunk: Chunk) -> Array:
        return (1 + (chunk.sizes - 1) * ratio**2) ** -1.5

    def direction(self, chunk: Chunk, covariance: Array) -> Array:
        """``W·R^½·1``, where ``W`` whitens by ``R``."""
        if not chunk.is_correlated:
            return chunk.observed * 1.0
        if "patterns" not in chunk.memo:
            _, first, place = np.unique(
                chunk.covariance.designs(chunk)[0], True, True, axis=1
            )
            chunk.memo["patterns"] = chunk.take(first), place.ravel()
        distinct, place = chunk.memo["patterns"]
        root = distinct.covariance.correlation(distinct, covariance)
        inverse = np.moveaxis(root.colour(distinct.identity), -1, -3)
        # If W⁻¹ = USV', then R^½ = USU' and W·R^½ = VU'.
        left, _, right = np.linalg.svd(np.nan_to_num(inverse, posinf=0, neginf=0))
        turned = np.einsum("...pab,ap->...bp", left @ right, distinct.observed * 1.0)
        return turned[..., place] * chunk.observed

    def by_variable(self, values: Array, axis: int) -> Array:
        return values.sum(axis=axis, keepdims=True)


def _pairs(times: Times, place: Array, structure: Correlation) -> tuple[Array, ...]:
    found = [np.zeros((0, 2))]
    for apart in range(1, int(times.sizes.max())):
        same = times.subject[apart:] == times.subject[:-apart]
        lags = structure.separation(times.values[apart:], times.values[:-apart])[same]
        found.append(np.column_stack([lags, place[times.subject[apart:][same]]]))
    pairs, counts = np.unique(np.concatenate(found), axis=0, return_counts=True)
    return pairs[:, 0], pairs[:, 1].astype(int), counts / len(times.subject)
