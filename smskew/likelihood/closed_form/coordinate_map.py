"""Two derivatives of ``[coefficients | Γ | δ]`` in the inner coordinates.

Differences take a point for each pair of coordinates, which with many random effects
would cost more than the likelihood does. The usual coordinates need none.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.likelihood.closed_form.derivatives import TailStencil, add_cross
from smskew.numerics.arrays import Array, Indices, identity, transposed
from smskew.numerics.stencil import Stencil
from smskew.parameters import Parameterization, SearchCoordinates
from smskew.parameters.effect_coordinates import in_the_ball

#: The coefficients, Γ and δ, each (B, 1, ...).
Centre = tuple[Array, Array, Array]


class Differenced:
    """The finite-difference derivatives of the model's parameters in the optimiser's.

    The model's are the regression coefficients over σ, and the random effects'
    dispersion Γ = D/σ² and skewness δ = Δ/σ. It holds their values and Jacobian at B
    parameter vectors, for the chain rule.
    """

    def __init__(self, coords: Parameterization, x: Array, steps: Array) -> None:
        """Difference the model's parameters in the unconstrained ones, by ``steps``
        about ``x``.
        """
        self._stencil = Stencil(x[:, coords.inner], steps[:, coords.inner])
        points = self._stencil.points()
        spec = coords.spec
        coefficients, dispersion, skew = coords.algebra(points)
        self._penalty = coords.penalty(points) + np.zeros(points.shape[:2])
        parts = [coefficients, dispersion.reshape(*points.shape[:2], spec.q**2)]
        self._values = np.concatenate([*parts, skew] if spec.skewed else parts, axis=-1)
        self.centre: Centre = coefficients[:, :1], dispersion[:, :1], skew[:, :1]
        self.jacobian = self._stencil.first(self._values)
        #: The penalty's value, (B,), and its gradient.
        self.penalty = self._penalty[:, 0], self._stencil.first(self._penalty)

    def bend(self, gradient: Array) -> Array:
        """Return the chain rule's second-order term of the log-likelihood's Hessian.

        It is the Hessian of each model parameter in the optimiser's unconstrained ones,
        by finite differences, times the log-likelihood's ``gradient`` in that
        parameter, summed, less the Hessian of the penalty. The shape is (B, inner,
        inner).
        """
        rise = self._values - self._values[:, :1]
        return self._stencil.second(
            (rise @ gradient[..., None])[..., 0] - self._penalty
        )


class _Constants(NamedTuple):
    """The fixed index arrays and Jacobian terms of the map from the optimiser's
    unconstrained parameters to the model's.
    """

    #: The row of each free entry of the effects' factor M.
    rows: Indices
    #: The column of each free entry of M.
    columns: Indices
    #: The part of the Jacobian that is the same everywhere, (inner, values).
    linear: Array
    #: The values' derivative in δ times the mean that centring removes, (q, values).
    by_mean: Array


@lru_cache(maxsize=8)
def _constants(coords: SearchCoordinates) -> _Constants:
    """Return the fixed index arrays and Jacobian terms of the map from the optimiser's
    unconstrained parameters to the model's.

    They do not depend on the parameters' values, so they are cached for the chain rule.
    """
    spec = coords.spec
    (rows, columns) = coords.effects.coordinates.factor_entries
    q = spec.q
    k = spec.q + spec.p + 1
    count = spec.q * spec.skewed
    linear = np.zeros((coords.inner.stop - coords.inner.start, k + q * q + count))
    linear[0, q:k] = *-coords.origin, 1
    by_mean = np.zeros((count, linear.shape[1]))
    if count:
        by_delta = linear[1 + len(rows) - q : 1 + len(rows)]
        overlap = spec.scaling.overlap.T
        by_delta[:, q : k - 1] = HALF_NORMAL_MEAN * overlap
        by_delta[:, -q:] = np.eye(q)
        by_mean[:, :q] = np.eye(q)
        by_mean[:, q : k - 1] = -overlap
    return _Constants(rows, columns, linear, by_mean)


class Polynomial:
    """The exact derivatives of the model's parameters in the optimiser's.

    The model's are the regression coefficients over σ, and the random effects'
    dispersion Γ and skewness δ. It serves where the optimiser's hold the entries of ``M
    = [L δ]``. Then ``Γ = MM'``, and the rest is linear in 1/σ, in δ, and in δ times the
    mean that centring removes. That mean depends on the tail alone.
    """

    #: Whether δ is a column of ``M``.
    _has_skew = True

    def __init__(
        self, coords: SearchCoordinates, inner: Array, tail: TailStencil
    ) -> None:
        """Compute the model's parameters and their Jacobian in the optimiser's.

        Each row of ``inner`` holds the optimiser's values for 1/σ, the effects and the
        tail.
        """
        spec = coords.spec
        self._constants = _constants(coords)
        rows, columns, linear, by_mean = self._constants
        q = spec.q
        k = spec.q + spec.p + 1
        count = len(rows)
        self._gamma = slice(k, k + q * q)
        self._factor = slice(1, 1 + count)
        factor = np.zeros((len(inner), q + 1, q))
        factor[:, columns, rows] = inner[:, self._factor]
        skew = factor[:, q:]
        factor = factor.copy()
        factor[:, q] *= self._has_skew
        half = np.zeros((len(inner), count, q, q))
        half[:, np.arange(count), rows] = factor[:, columns]
        self.jacobian = jacobian = np.repeat(linear[None], len(inner), axis=0)
        both = half + transposed(half)
        jacobian[:, self._factor, self._gamma] = both.reshape(len(inner), count, q * q)
        coefficients = inner @ linear[:, :k]
        self._is_centred = spec.skewed and spec.center
        if self._is_centred:
            self._delta = slice(1 + count - q, 1 + count)
            self._tail = slice(1 + count, None)
            mean = spec.tail.skew_mean(unpack(tail.values)) * np.exp(tail.log_unit / 2)
            self._moved = skew[:, 0] @ by_mean
            self._slopes = tail.stencil.first(mean)
            self._mean = mean
            self._stencil = tail.stencil
            coefficients += mean[:, :1] * self._moved[:, :k]
            jacobian[:, self._delta] += mean[:, :1, None] * by_mean
            jacobian[:, self._tail] = self._slopes[..., None] * self._moved[:, None]
        dispersion = transposed(factor) @ factor
        self.centre: Centre = coefficients[:, None], dispersion[:, None], skew
        self._pairs = (columns[:, None] == columns) & (columns < q + self._has_skew)
        self.penalty = np.zeros(len(inner)), np.zeros(inner.shape)

    def bend(self, gradient: Array) -> Array:
        """Return the chain rule's second-order term of the log-likelihood's Hessian.

        It is the Hessian of each model parameter in the optimiser's unconstrained ones,
        times the log-likelihood's ``gradient`` in that parameter, summed. The shape is
        (B, inner, inner).
        """
        rows, _, linear, by_mean = self._constants
        by_gamma = gradient[:, self._gamma].reshape(self.centre[1][:, 0].shape)
        result = np.zeros((len(gradient), len(linear), len(linear)))
        pairs = (by_gamma + transposed(by_gamma))[:, rows[:, None], rows]
        result[:, self._factor, self._factor] = pairs * self._pairs
        if self._is_centred and self._stencil.size:
            tail = self._tail
            along = (gradient * self._moved).sum(axis=1, keepdims=True)
            cross = self._slopes[..., None] * (gradient @ by_mean.T)[:, None]
            add_cross(result, tail, self._delta, cross)
            result[:, tail, tail] = along[..., None] * self._stencil.second(self._mean)
        return result


class Angular(Polynomial):
    """The derivatives of the model's parameters in those of a penalised optimiser.

    There the effects' dispersion is ``Γ = LL'``, and any skewness is ``δ = Lw`` for a
    ``w`` in the unit ball. Only ``w`` and the penalty are differenced, in the angles
    and the tail.
    """

    _has_skew = False

    def __init__(self, coords: SearchCoordinates, x: Array, tail: TailStencil) -> None:
        """Compute the model's parameters, the penalty and their first derivatives at
        unconstrained parameters ``x``, which give the skewness as angles.
        """
        inner = x[:, coords.inner].copy()
        count = coords.effects.n_entries
        q = coords.spec.q * coords.spec.skewed
        self._rest = slice(1 + count, None)
        steps = coords.steps(x)[:, coords.inner][:, self._rest]
        self._around = around = Stencil(inner[:, self._rest], steps)
        points = around.points()
        inner_points = np.repeat(inner[:, None], points.shape[1], axis=1)
        inner_points[..., self._rest] = points
        self._penalties = coords.penalty(inner_points) + np.zeros(points.shape[:2])
        self._w = in_the_ball(points[..., :q])
        self._entries = coords.effects.entries
        self._turns = around.first(self._w)
        self._at_skew = slice(1 + count, 1 + count + q)
        (rows, columns) = self._entries
        self._lower = np.zeros((len(x), q, q))
        #: The Jacobian of the same coordinates with δ in place of the angles.
        self._chain = np.tile(identity(inner.shape[1]), (len(x), 1, 1))
        if q:
            self._lower[:, rows, columns] = inner[:, 1 : 1 + count]
            inner[:, self._at_skew] = (self._lower @ self._w[:, 0, :, None])[..., 0]
            self._chain[:, 1 + np.arange(count), 1 + count + rows] = self._w[
                :, 0, columns
            ]
            self._chain[:, self._rest, self._at_skew] = self._turns @ transposed(
                self._lower
            )
        super().__init__(coords, inner, tail)
        self._by_skew = self.jacobian[:, self._at_skew]
        self.jacobian = self._chain @ self.jacobian
        self.penalty[0][:] = self._penalties[:, 0]
        self.penalty[1][:, self._rest] = around.first(self._penalties)

    def bend(self, gradient: Array) -> Array:
        """Return the chain rule's second-order term of the log-likelihood's Hessian,
        where the optimiser holds the skewness as angles.

        It is the Hessian of each model parameter in the optimiser's, times the log-
        likelihood's ``gradient`` in that parameter, summed, less the penalty's Hessian.
        """
        result = self._chain @ super().bend(gradient) @ transposed(self._chain)
        pull = self._by_skew @ gradient[..., None]
        (rows, columns) = self._entries
        rise = (self._w - self._w[:, :1]) @ (transposed(self._lower) @ pull)
        differenced = self._around.second(rise[..., 0] - self._penalties)
        result[:, self._rest, self._rest] += differenced
        if pull.size:
            cross = self._turns[..., columns] * transposed(pull)[..., rows]
            add_cross(result, self._rest, slice(1, self._rest.start), cross)
        return result
