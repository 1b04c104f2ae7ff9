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
    """Return each row's coefficient, over σ, on a shared half-normal skewing variable.

    ``sizes`` independent rows share the variable, and each is less skewed the more they
    are. ``ratio`` is the errors' Δ/σ, which is the coefficient for a single row.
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
        """Return the parameter group for the errors' skewness: none, by row or by
        subject.

        ``family`` is the errors' distribution, ``times`` the fitted rows' times, and
        ``structure`` any serial correlation. ``constant`` is the regression of a column
        of ones on the scaled ``X``.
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
        """Return the errors' skewness Δ as a vector of one; empty if symmetric."""
        return estimates.delta_error[..., None][..., : self.size]

    def unpack(self, values: Array) -> dict[str, Array]:
        """Return the errors' skewness Δ by name, from its vector; zero if symmetric."""
        return {"delta_error": values.sum(axis=-1)}

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
        """Raise ValueError if a user's error skewness Δ is larger in size than σ."""
        if estimates.delta_error**2 > estimates.scale * 1.000001:
            raise ValueError(
                "delta.error is too large: its square cannot exceed scale, the total "
                "dispersion of an error."
            )

    def typical_changes(self, estimates: Estimates, scale: Array) -> Array:
        """Return σ, as the scale of finite differences in the errors' skewness Δ."""
        return np.sqrt(estimates.scale)[..., None][..., : self.size]

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        """Move the errors' estimated skewness to its limit, if it is close to it.

        ``x`` is its unconstrained parameter, an angle. ``attempt`` makes the move if
        the log-likelihood does not fall, and a record of the boundary is then yielded.
        """
        sine = np.sin(x)
        if (np.abs(sine) > 0.95).any() and attempt(np.copysign(np.pi / 2, sine)):
            yield Reached("skew_error", _SHARP if self.reach == 1 else _HELD)

    @property
    def typical_size(self) -> float:
        """The mean number of rows whose errors share one half-normal skewing variable.

        The mean is over rows. It is 1 unless the errors are skewed by subject.
        """
        return float(self.sizes @ self.shares)

    def ratio(self, length: Array) -> Array:
        """Return the errors' relative skewness Δ/σ from a typical subject's skewness.

        ``length``, from −1 to 1, is the signed norm of the coefficients that the
        subject's standardised errors have on their half-normal skewing variable.
        """
        return length / np.sqrt(self.typical_size * (1 - length**2) + length**2)

    def length(self, ratio: Array) -> Array:
        """Return a typical subject's overall error skewness, from ``ratio`` = Δ/σ.

        The result, from −1 to 1, is the signed norm of the coefficients that the
        subject's standardised errors have on their half-normal skewing variable.
        """
        n = self.typical_size
        return np.clip(np.sqrt(n) * _shared_loading(ratio, n), -1, 1)

    def values(self, x: Array) -> Array:
        """Return the errors' relative skewness Δ/σ from its unconstrained parameter.

        ``x``, (..., size), is an angle. Its sine times ``reach`` is the norm of a
        typical subject's standardised coefficients on the half-normal skewing variable.
        """
        return self.ratio(self.reach * np.sin(x.sum(axis=-1)))

    def coordinates(self, ratio: Array) -> Array:
        """Return the optimiser's unconstrained angle for the errors' skewness Δ/σ.

        This undoes ``values``. The result is (..., size), so empty for symmetric
        errors.
        """
        sine = np.clip(self.length(ratio) / self.reach, -1, 1)
        return np.arcsin(sine)[..., None][..., : self.size]

    def typical_mean(self, ratio: Array) -> Array:
        """Return the rough mean of an uncentred error over σ, given ``r = Δ/σ``."""
        return HALF_NORMAL_MEAN * _shared_loading(ratio, self.typical_size)

    def of_new_row(self, ratio: Array) -> Array:
        """Return the skewness that a new row's error has independently of other rows.

        It is ``ratio``, the errors' Δ/σ, if each row has its own half-normal skewing
        variable, and otherwise zero.
        """
        return np.zeros_like(ratio)

    def loading(self, ratio: Array, chunk: Chunk) -> Array:
        """Return each error's coefficient, over σ, on its half-normal skewing variable.

        ``ratio`` is the errors' Δ/σ, (..., 1). The result has a value for each subject
        in the batch ``chunk``, or one for all, (..., N or 1). It falls with the number
        of rows that share the variable.
        """
        return ratio

    def loading_slope(self, ratio: Array, chunk: Chunk) -> Array | float:
        """Return the derivative of ``loading`` with respect to ``ratio``, the errors'
        Δ/σ.

        ``loading`` is an error's coefficient on its half-normal skewing variable, for
        each subject in the batch ``chunk``.
        """
        return 1.0

    def direction(self, chunk: Chunk, covariance: Array) -> Array:
        """Return the direction in which each subject's whitened errors are skewed.

        It is (..., n, N), for the batch of subjects ``chunk``, and here is one for each
        real row and zero for padding. ``covariance`` holds the unconstrained covariance
        parameters.
        """
        return chunk.observed * 1.0

    def loadings(self, ratio: Array, chunk: Chunk, covariance: Array) -> Array:
        """Return the whitened errors' coefficients on their half-normal skewing
        variables.

        They are over σ, (..., n, N), for the batch of subjects ``chunk``, and are
        called ``g``. ``ratio`` is the errors' Δ/σ, and ``covariance`` holds the
        unconstrained covariance parameters.
        """
        loading = self.loading(ratio, chunk)[..., None, :]
        return self.direction(chunk, covariance) * loading

    def by_variable(self, values: Array, axis: int) -> Array:
        """Sum ``values`` over the rows whose errors share a half-normal skewing
        variable.

        ``axis`` runs over a subject's rows. If they share none, ``values`` is
        unchanged.
        """
        return values

    def skewed(self, errors: Array, loadings: Array, rng: np.random.Generator) -> Array:
        """Turn simulated standard normal errors, (n, count, N), into skew-normal ones.

        ``loadings`` are their coefficients on half-normal skewing variables, which are
        drawn here. If the model's errors are symmetric, they are returned unchanged.
        """
        return errors

    def mean_square(self, estimates: Estimates, serial: Uncorrelated) -> Array:
        """Return the fitted rows' mean squared skewness (Δ/σ)², for the error variance.

        A row's Δ is its error's coefficient on the half-normal skewing variable. It
        depends on how many rows share that variable, and on their correlation
        ``serial``.
        """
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
        """Return the direction in which each subject's whitened errors are skewed.

        It is ``W·R^½·1``, (..., n, N), for the batch of subjects ``chunk``, where ``W``
        whitens by the serial correlation R. ``covariance`` holds the unconstrained
        covariance parameters.
        """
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
        """Sum ``values`` over a subject's rows, which share one skewing variable.

        ``axis`` runs over those rows, and is kept with a length of one.
        """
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
