"""A normal vector in a box: its probability there, and its moments.

The variables are taken in turn, each given those before it (Genz, 1992), at fixed
points of the unit cube. Each is drawn about a tilted mean that allows for the limits
still to come (Botev, 2017). So the result is smooth in its arguments, and keeps its
relative accuracy far into the tails. The last variables, which must be independent
given the rest, are integrated exactly.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from smskew.numerics.arrays import Array
from smskew.numerics.special import LOG_2PI

#: The finite number that stands for an infinite limit of a box.
FAR = 1e30
#: The most Newton steps in the search for the tilted means.
_TILTING_STEPS = 12


class Truncated:
    """Standard normal variables truncated to limits; ``lower`` is None for no limit."""

    def __init__(self, lower: Array | None, upper: Array) -> None:
        self.sign: Array | float = 1.0
        if lower is not None:  # Digits are kept on the negative side.
            self.sign = np.where(lower + upper > 0, -1.0, 1.0)
            lower, upper = np.minimum(lower, -upper), np.minimum(upper, -lower)
        self.lower = lower
        self.upper = upper
        self.log_below = self.log_mass = special.log_ndtr(upper)
        if lower is not None:
            self._kept = -np.expm1(special.log_ndtr(lower) - self.log_below)
            self.log_mass = self.log_below + np.log(self._kept)

    def quantile(self, share: Array) -> Array:
        """Return each truncated variable's quantile at the probability ``share``."""
        if self.lower is not None:
            share = 1 - self._kept * np.where(self.sign > 0, 1 - share, share)
        return self.sign * special.ndtri_exp(self.log_below + np.log(share))

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance of each truncated variable."""
        top = np.exp(-(self.upper**2 + LOG_2PI) / 2 - self.log_mass)
        mean = -top
        square = 1 - self.upper * top
        if self.lower is not None:
            foot = np.exp(-(self.lower**2 + LOG_2PI) / 2 - self.log_mass)
            mean = mean + foot
            square = square + self.lower * foot
        return self.sign * mean, np.clip(square - mean**2, 1e-12, 1)


@dataclass(frozen=True)
class Box:
    """The event ``lower < root·z < upper`` for a standard normal vector ``z``.

    The arrays may have any leading batch axes.
    """

    lower: Array | None  # (..., d); None if all are infinite
    upper: Array
    root: Array  # (..., d, d), lower triangular

    @cached_property
    def _standard(self) -> tuple[Array | None, Array, Array]:
        """The lower limits, upper limits and Cholesky factor of this rectangular region
        for a normal vector, with each row divided by the factor's diagonal entry.
        """
        pivots = np.diagonal(self.root, 0, -2, -1)
        lower = None if self.lower is None else self.lower / pivots
        return lower, self.upper / pivots, self.root / pivots[..., None]

    def _given(self, which: slice, shift: Array) -> Truncated:
        """Return the standard normal variables ``which``, truncated to the box's
        standardised limits minus ``shift``.

        ``shift`` is their conditional mean given the other variables, with any tilt.
        This is one step of Genz's method for a multivariate normal probability.
        """
        lower, upper, _ = self._standard
        return Truncated(
            None if lower is None else lower[..., which, None] - shift,
            upper[..., which, None] - shift,
        )

    def _tilts(self) -> Array:
        """Return Botev's minimax shifts of the proposal means, for importance sampling
        of a normal vector truncated to this box.

        They minimise the largest importance weight, are (..., d, 1), and are found by
        Newton's method.
        """
        _, upper, unit = self._standard
        eye = np.eye(unit.shape[-1])
        shift = np.zeros((*upper.shape, 1))
        linked = unit @ unit.swapaxes(-1, -2) - eye
        for _ in range(_TILTING_STEPS):
            mean, variance = self._given(slice(None), shift).moments()
            slopes = np.nan_to_num(linked * (1 - variance).swapaxes(-1, -2)) + eye
            step = np.linalg.solve(slopes, linked @ mean - shift)
            shift = shift + step
            mean = mean - (1 - variance) * step
            if not (np.abs(step) * (1 - variance) > 0.02).any():
                break
        return np.nan_to_num((unit - eye).swapaxes(-1, -2) @ mean)

    def at(self, points: Array, log_weights: Array) -> tuple[Array, Array, Array]:
        """Map quadrature points in the unit cube to importance-weighted values of the
        standard normal vector ``z``, truncated to this box.

        ``points``, (k, ..., K), set the first ``k`` variables, and the remaining ones
        take their conditional means. Return the log weights, (..., K), whose
        exponentials sum to the box's probability; ``z``, (..., d, K); and the remaining
        variables' conditional variances.
        """
        unit = self._standard[2]
        k = len(points)
        z = np.empty((*self.upper.shape, points.shape[-1]))
        tilts = self._tilts() if k else z
        logs = log_weights[..., None, :]
        for j, share in enumerate(points):
            current = slice(j, j + 1)
            tilt = tilts[..., current, :]
            shift = tilt + unit[..., current, :j] @ z[..., :j, :] if j else tilt
            conditional = self._given(current, shift)
            z[..., current, :] = drawn = tilt + conditional.quantile(
                share[..., None, :]
            )
            logs = logs + conditional.log_mass + tilt * (tilt / 2 - drawn)
        remaining = self._given(slice(k, None), unit[..., k:, :k] @ z[..., :k, :])
        z[..., k:, :], variances = remaining.moments()
        return logs[..., 0, :] + remaining.log_mass.sum(axis=-2), z, variances

    def moments(self, points: Array, log_weights: Array) -> tuple[Array, Array, Array]:
        """Return the log probability that a normal vector ``x`` lies in this box, and
        its truncated moments ``E(x)`` and ``E(xx')``.

        ``points`` and ``log_weights`` are a quadrature rule on the unit cube.
        """
        logs, z, variances = self.at(points, log_weights)
        top = logs.max(axis=-1, keepdims=True)
        shares = np.exp(logs - top)
        total = shares.sum(axis=-1, keepdims=True)
        shares = (shares / total)[..., None]
        square = z * shares.swapaxes(-1, -2) @ z.swapaxes(-1, -2)
        np.einsum("...ii->...i", square)[..., len(points) :] += (variances @ shares)[
            ..., 0
        ]
        return (
            (top + np.log(total))[..., 0],
            (self.root @ (z @ shares))[..., 0],
            self.root @ square @ self.root.swapaxes(-1, -2),
        )


def squared_distance(lower: Array, upper: Array, covariance: Array) -> Array:
    """Return a lower bound on the squared Mahalanobis distance from zero to a box.

    The bound is the dual objective after two sweeps of coordinate ascent.
    """
    pulls = np.zeros_like(upper)
    for j in [*range(upper.shape[-1])] * 2:
        variance = covariance[..., j, j]
        here = (covariance[..., j, :] * pulls).sum(axis=-1) - variance * pulls[..., j]
        pulls[..., j] = (np.clip(here, lower[..., j], upper[..., j]) - here) / variance
    reached = (covariance @ pulls[..., None])[..., 0]
    return (pulls * (2 * np.where(pulls > 0, lower, upper) - reached)).sum(axis=-1)
