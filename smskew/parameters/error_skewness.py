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
    """Return the loading over σ of independent rows that share a skewing variable.

    ``ratio`` is the errors' Δ/σ, and ``sizes`` the number of rows that share it.
    """
    return ratio / np.sqrt(1 + (np.maximum(sizes, 1) - 1) * np.minimum(ratio**2, 1))


@recorded("symmetric errors")
@dataclass(frozen=True)
class ErrorSkewness(Block):
    """The block of symmetric errors, which has no parameter.

    Its subclasses, for skewed errors, have one: ``delta.error``.
    """

    #: The regression of a column of ones on the scaled X, (p,).
    constant: Array
    #: Each distinct number of rows that share a skewing variable.
    sizes: Array = field(default_factory=lambda: np.ones(1))
    #: The share of all rows that lie in a group of each of those sizes.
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
    #: Whether a subject's rows share one skewing variable.
    by_subject = False
    #: Whether each row has a skewing variable of its own.
    by_row = False
    #: The summary's words for the kind of skewness; {} takes the words for centring.
    described = ""
    #: The summary's note on how to read the estimate.
    note = ""
    #: What ends the summary's line if there is no correlation; {} takes the tail's.
    uncorrelated = "{}"
    #: The summary's warnings about the estimate's Wald interval.
    wald_notes: ClassVar[tuple[str, ...]] = ()

    @staticmethod
    def of(
        family: Family, constant: Array, times: Times, structure: Correlation | None
    ) -> ErrorSkewness:
        """Return the block for a family of errors, bound to the fitted rows.

        ``constant`` is the regression of a column of ones on the scaled ``X``.
        """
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
        """The number of rows that share a skewing variable, averaged over the rows."""
        return float(self.sizes @ self.shares)

    def ratio(self, length: Array) -> Array:
        """Return Δ/σ from the length of a typical subject's whitened loadings."""
        return length / np.sqrt(self.typical_size * (1 - length**2) + length**2)

    def length(self, ratio: Array) -> Array:
        """Return the length of a typical subject's whitened loadings from Δ/σ."""
        n = self.typical_size
        return np.clip(np.sqrt(n) * _shared_loading(ratio, n), -1, 1)

    def values(self, x: Array) -> Array:
        """Return ``r = Δ/σ`` at the search coordinates ``x``, (..., size).

        The sine of ``x``, times ``reach``, is the length of a typical subject's
        whitened loadings.
        """
        return self.ratio(self.reach * np.sin(x.sum(axis=-1)))

    def coordinates(self, ratio: Array) -> Array:
        """Return the search coordinates of ``r = Δ/σ``, (..., size)."""
        sine = np.clip(self.length(ratio) / self.reach, -1, 1)
        return np.arcsin(sine)[..., None][..., : self.size]

    def typical_mean(self, ratio: Array) -> Array:
        """Return the rough mean of an uncentred error over σ, given ``r = Δ/σ``."""
        return HALF_NORMAL_MEAN * _shared_loading(ratio, self.typical_size)

    def of_new_row(self, ratio: Array) -> Array:
        """Return a new row's loading on a skewing variable of its own; zero if none."""
        return np.zeros_like(ratio)

    def loading(self, ratio: Array, chunk: Chunk) -> Array:
        """Return the loading over σ of each subject's rows, (..., N or 1).

        ``ratio`` is the errors' Δ/σ, (..., 1).
        """
        return ratio

    def loading_slope(self, ratio: Array, chunk: Chunk) -> Array | float:
        """Return the derivative of ``loading`` in ``r``."""
        return 1.0

    def direction(self, chunk: Chunk, covariance: Array) -> Array:
        """Return the vectors that ``loading`` scales into the whitened loadings.

        ``covariance`` holds the covariance coordinates. The result is (..., n, N).
        """
        return chunk.observed * 1.0

    def loadings(self, ratio: Array, chunk: Chunk, covariance: Array) -> Array:
        """Return the rows' whitened loadings over σ, called ``g``, (..., n, N)."""
        loading = self.loading(ratio, chunk)[..., None, :]
        return self.direction(chunk, covariance) * loading

    def by_variable(self, values: Array, axis: int) -> Array:
        """Sum ``values`` along ``axis`` over the rows that share a skewing variable."""
        return values

    def skewed(self, errors: Array, loadings: Array, rng: np.random.Generator) -> Array:
        """Turn standard normal errors, (n, count, N), into ones with these loadings."""
        return errors

    def mean_square(self, estimates: Estimates, serial: Uncorrelated) -> Array:
        """Return the squared loading over σ², averaged over the fitted rows."""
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
    """Errors with a skewing variable for each row (Sahu, Dey and Branco, 2003)."""

    by_row = True
    #: Where λ is 60, a row's edge is too sharp to take derivatives at.
    sharpest = 60 / np.hypot(1, 60)
    described = ", skewed independently at each observation{}"
    uncorrelated = ""

    def of_new_row(self, ratio: Array) -> Array:
        return ratio


@recorded("errors skewed by subject")
class SubjectSkewness(_SomeSkewness):
    """Errors with one skewing variable for each subject."""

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
        """Return ``W·R^½·1``, (..., n, N), where ``W`` whitens by the correlation R."""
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
    """Count the pairs of rows within subjects, by their lag and their subject's size.

    ``place`` holds the position of each subject's size among the distinct sizes. The
    results are each kind of pair's lag, that position, and the number of such pairs per
    row.
    """
    parts = [np.zeros((0, 2))]
    for apart in range(1, int(times.sizes.max())):
        same = times.subject[apart:] == times.subject[:-apart]
        lags = structure.separation(times.values[apart:], times.values[:-apart])[same]
        parts.append(np.column_stack([lags, place[times.subject[apart:][same]]]))
    pairs, counts = np.unique(np.concatenate(parts), axis=0, return_counts=True)
    return pairs[:, 0], pairs[:, 1].astype(int), counts / len(times.subject)
