"""Two derivatives of ``[coefficients | Γ | δ]`` in the inner coordinates.

Differences take a point for each pair of coordinates, which with many random effects
would cost more than the likelihood does. The usual coordinates need none.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.likelihood.closed_form.derivatives import TailStencil, add_cross
from smskew.numerics.arrays import Array, Indices, transposed
from smskew.numerics.stencil import Stencil
from smskew.parameters import Parameterization, SearchCoordinates

#: The coefficients, Γ and δ, each (B, 1, ...).
Centre = tuple[Array, Array, Array]


class Differenced:
    """For any parameterization, at ``B`` points."""

    def __init__(self, coords: Parameterization, x: Array, steps: Array) -> None:
        self._stencil = Stencil(x[:, coords.inner], steps[:, coords.inner])
        points, spec = self._stencil.points(), coords.spec
        coefficients, dispersion, skew = coords.algebra(points)
        self._penalty = coords.penalty(points) + np.zeros(points.shape[:2])
        parts = [coefficients, dispersion.reshape(*points.shape[:2], spec.q**2)]
        self._values = np.concatenate([*parts, skew] if spec.skewed else parts, axis=-1)
        self.centre: Centre = coefficients[:, :1], dispersion[:, :1], skew[:, :1]
        self.jacobian = self._stencil.first(self._values)
        #: Its value, (B,), and its gradient.
        self.penalty = self._penalty[:, 0], self._stencil.first(self._penalty)

    def bend(self, gradient: Array) -> Array:
        """The Hessian of the values times this gradient, less the penalty's."""
        rise = self._values - self._values[:, :1]
        return self._stencil.second(
            (rise @ gradient[..., None])[..., 0] - self._penalty
        )


@dataclass(frozen=True)
class _Constants:
    rows: Indices
    columns: Indices
    #: The part of the Jacobian that is the same everywhere, (inner, values).
    linear: Array
    #: The values' derivative in δ times the mean that centring removes, (q, values).
    by_mean: Array


@lru_cache(maxsize=8)
def _constants(coords: SearchCoordinates) -> _Constants:
    spec, (rows, columns) = coords.spec, coords.effects.coordinates.factor_entries
    q, k, count = spec.q, spec.q + spec.p + 1, spec.q * spec.skewed
    linear = np.zeros((coords.inner.stop - coords.inner.start, k + q * q + count))
    linear[0, q:k] = *-coords.origin, 1
    by_mean = np.zeros((count, linear.shape[1]))
    if count:
        own, overlap = linear[1 + len(rows) - q : 1 + len(rows)], spec.scaling.overlap.T
        own[:, q : k - 1], own[:, -q:] = HALF_NORMAL_MEAN * overlap, np.eye(q)
        by_mean[:, :q], by_mean[:, q : k - 1] = np.eye(q), -overlap
    return _Constants(rows, columns, linear, by_mean)


class Polynomial:
    """For the search's coordinates, where they hold the entries of ``M = [L δ]``.

    Then ``Γ = MM'``, and the rest is linear in 1/σ, in δ, and in δ times the mean that
    centring removes. That mean depends on the tail alone.
    """

    def __init__(self, coords: SearchCoordinates, x: Array, tail: TailStencil) -> None:
        spec, inner, self._constants = (
            coords.spec,
            x[:, coords.inner],
            _constants(coords),
        )
        rows, columns, linear, by_mean = vars(self._constants).values()
        q, k, count = spec.q, spec.q + spec.p + 1, len(rows)
        self._gamma, self._factor = slice(k, k + q * q), slice(1, 1 + count)
        factor = np.zeros((len(x), q + 1, q))
        factor[:, columns, rows] = inner[:, self._factor]
        half = np.zeros((len(x), count, q, q))
        half[:, np.arange(count), rows] = factor[:, columns]
        self.jacobian = jacobian = np.repeat(linear[None], len(x), axis=0)
        both = half + transposed(half)
        jacobian[:, self._factor, self._gamma] = both.reshape(len(x), count, q * q)
        coefficients, self._is_centred = (
            inner @ linear[:, :k],
            spec.skewed and spec.center,
        )
        if self._is_centred:
            self._delta, self._tail = (
                slice(1 + count - q, 1 + count),
                slice(1 + count, None),
            )
            mean = spec.tail.skew_mean(unpack(tail.values)) * np.exp(tail.log_unit / 2)
            self._moved, self._slopes = factor[:, q] @ by_mean, tail.stencil.first(mean)
            self._mean, self._stencil = mean, tail.stencil
            coefficients += mean[:, :1] * self._moved[:, :k]
            jacobian[:, self._delta] += mean[:, :1, None] * by_mean
            jacobian[:, self._tail] = self._slopes[..., None] * self._moved[:, None]
        dispersion = transposed(factor) @ factor
        self.centre: Centre = coefficients[:, None], dispersion[:, None], factor[:, q:]
        self.penalty = np.zeros(len(x)), np.zeros(inner.shape)

    def bend(self, gradient: Array) -> Array:
        """The Hessian of the values times this gradient."""
        rows, columns, linear, by_mean = vars(self._constants).values()
        own = gradient[:, self._gamma].reshape(self.centre[1][:, 0].shape)
        result = np.zeros((len(gradient), len(linear), len(linear)))
        pairs = (own + transposed(own))[:, rows[:, None], rows]
        result[:, self._factor, self._factor] = pairs * (columns[:, None] == columns)
        if self._is_centred and self._stencil.size:
            tail, along = (
                self._tail,
                (gradient * self._moved).sum(axis=1, keepdims=True),
            )
            cross = self._slopes[..., None] * (gradient @ by_mean.T)[:, None]
            add_cross(result, tail, self._delta, cross)
            result[:, tail, tail] = along[..., None] * self._stencil.second(self._mean)
        return result
