"""Two derivatives of one chunk's log-likelihood.

They are taken with respect to the *natural* vector

    [coefficients (k) | Γ, all q² entries | δ = Δ/σ (q, if skewed) | tail | correlation]

and hold for symmetric changes of ``Γ``. A subject enters through ``log|V|``,
``m = e'Pe``, ``s = d'Pe`` and ``r = d'Pd``, with ``a = s/√(1 − r)``. Writing ``w =
Z'Pe``, ``v = Z'Pd`` and ``A = Z'PZ``, a change ``E`` of ``Γ`` moves these four by

    tr(AE),    −w'Ew,    −v'Ew,    −v'Ev,

and moves ``w``, ``v`` and ``A`` by ``−AEw``, ``−AEv`` and ``−AEA``. The rest is the
chain rule. The few tail and correlation parameters are differenced on a stencil, each
without repeating the other's work. A covariance over the visits, which has many, enters
as a further block of ``Γ``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smskew.families import Moments, Tail, unpack
from smskew.likelihood.forms import Forms
from smskew.numerics.arrays import Array, merge, outer
from smskew.numerics.stencil import Stencil


@dataclass(frozen=True)
class Weights:
    """Derivatives of ``log K`` in ``m``, ``s`` and ``r``, each (B, 1, N)."""

    m: Array
    s: Array | None = None
    r: Array | None = None

    def times(self, shares: Array | None) -> "Weights":
        if shares is None:
            return self
        return Weights(*(v * shares for v in vars(self).values() if v is not None))


@dataclass(frozen=True)
class TailStencil:
    """A tail at the ``T`` points of its stencil."""

    tail: Tail
    stencil: Stencil
    values: Array  # (B, T, parameters)
    log_unit: Array  # (B, T)

    def moments(self, n: Array, forms: Forms) -> Moments:
        """Moments, (B, T, N), of the weight in its unit; the forms are (B, ...)."""
        m, a = forms.mahalanobis[:, None], forms.skew_argument
        a = None if a is None else a[:, None]
        values = unpack(self.values[:, :, None])
        if not self.log_unit.any():
            return self.tail.moments(n, m, a, values)
        log_unit = self.log_unit[..., None]
        root = np.exp(-log_unit / 2)
        raw = self.tail.moments(n, m * root**2, None if a is None else a * root, values)
        return Moments(
            raw.log_kernel - n / 2 * log_unit,
            raw.weight * root**2,
            raw.weight_squared * root**4,
            None if raw.mills is None else raw.mills * root,
            None if raw.weighted_mills is None else raw.weighted_mills * root**3,
        )


class ChunkDerivatives:
    """The log-likelihood of a chunk, less its constant, at ``B`` points.

    ``forms`` has the axes (B, S, ...) of the correlation's stencil.
    """

    def __init__(
        self, n: Array, forms: Forms, tail: TailStencil, correlation: Stencil
    ) -> None:
        self.sizes = n
        self.forms, self.centre = forms, forms.centre()
        self.tail, self.correlation = tail.stencil, correlation
        self.moments = tail.moments(n, self.centre)
        self.unit = np.ones(forms.mahalanobis.shape[-1])
        self.weights = Weights(-self.moments.weight[:, :1] / 2)
        a = self.centre.skew_argument
        if not (a is None or self.moments.mills is None or forms.overlap is None):
            self.slack = 1 - forms.overlap[:, :1]
            self.a = a[:, None]
            # The derivatives of a in s and in r.
            self.a_s, self.a_r = self.slack**-0.5, self.a / (2 * self.slack)
            mills = self.moments.mills[:, :1]
            self.weights = Weights(self.weights.m, mills * self.a_s, mills * self.a_r)

    def value(self) -> Array:
        """(B,)."""
        return (self.moments.log_kernel[:, 0] - self.centre.logdet / 2).sum(axis=-1)

    def _linearised(self) -> Array:
        """The log-likelihood to first order in the four numbers, (B, S, N)."""
        forms, weights = self.forms, self.weights
        total = (forms.logdet[:, :1] - forms.logdet) / 2
        for weight, number in (
            (weights.m, forms.mahalanobis),
            (weights.s, forms.alignment),
            (weights.r, forms.overlap),
        ):
            if number is not None:
                total += weight * (number - number[:, :1])
        return total

    def scores(self) -> Array:
        """Each subject's gradient, (B, K, N)."""
        parts = [
            _pull_back(self.forms, self.weights, outer, self.unit)[:, 0],
            self.tail.first(self.moments.log_kernel),
            self.correlation.first(self._linearised()),
        ]
        return np.concatenate(parts, axis=1)

    def totals(self, shares: Array | None = None) -> tuple[Array, Array]:
        """The gradient, (B, K), and Hessian, (B, K, K); ``shares`` weighs subjects."""

        def total(each: Array) -> Array:
            return each.sum(axis=-1) if shares is None else each @ shares

        weights, unit = (
            self.weights.times(shares),
            self.unit if shares is None else shares,
        )
        algebra = _pull_back(self.forms, weights, _summed, unit)[..., 0]
        batch, _, width = algebra.shape
        tail = slice(width, width + self.tail.size)
        correlation = slice(tail.stop, tail.stop + self.correlation.size)
        gradient = np.zeros((batch, correlation.stop))
        gradient[:, :width] = algebra[:, 0]
        hessian = self._through_the_kernel(tail, shares)
        hessian[:, :width, :width] += _curvature(self.centre, weights, width, unit)
        if self.tail.size:
            kernel = self.moments.log_kernel
            kernel = total(kernel - kernel[:, :1])
            gradient[:, tail] = self.tail.first(kernel)
            hessian[:, tail, tail] += self.tail.second(kernel)
        if self.correlation.size:
            linearised = total(self._linearised())
            gradient[:, correlation] = self.correlation.first(linearised)
            hessian[:, correlation, correlation] += self.correlation.second(linearised)
            add_cross(
                hessian, correlation, slice(0, width), self.correlation.first(algebra)
            )
        return gradient, hessian

    def _through_the_kernel(self, tail: slice, shares: Array | None) -> Array:
        """The part of the Hessian that is a product of first derivatives."""
        moments, size = self.moments, tail.stop + self.correlation.size
        weight = moments.weight[:, :1]
        variance = moments.weight_squared[:, :1] - weight**2
        has_weight = bool(self.tail.size or variance.any())
        product = np.zeros((len(weight), size, size))
        if moments.mills is None and not has_weight:
            return product

        def summed(left: Array, right: Array) -> Array:
            return (left if shares is None else left * shares) @ right.swapaxes(1, 2)

        # Each product is written x·y' + y·x', so only the halves y are formed.
        if has_weight:
            of_m = self._of_distance(tail, size)
            half = variance / 8 * of_m
            half[:, tail] = self.tail.first(moments.weight) / -2
            product += summed(of_m, half)
        if moments.mills is not None and moments.weighted_mills is not None:
            mills, weighted = moments.mills[:, :1], moments.weighted_mills[:, :1]
            of_a = self._of_skewness(self.a_s, self.a_r, tail, size)
            of_r = self._of_skewness(None, np.ones((1, 1, 1)), tail, size)
            bend = mills / (2 * self.slack)  # From the curvature of a.
            half = bend * of_r - (self.a * weighted + mills**2) / 2 * of_a
            if has_weight:
                half += (weight * mills - weighted) / 2 * of_m
                half[:, tail] = self.tail.first(moments.mills)
            product += summed(of_a, half) + summed(of_r, self.a_r / 2 * bend * of_r)
        return product + product.swapaxes(1, 2)

    def _of_distance(self, tail: slice, size: int) -> Array:
        """The gradient of ``m``, (B, K, N)."""
        residual, w = self.centre.residual, self.centre.w
        batch, k, count = residual.shape
        result = np.zeros((batch, size, count))
        result[:, :k] = 2 * residual
        result[:, k : k + w.shape[1] ** 2] = merge(outer(-w, w))
        result[:, tail.stop :] = self.correlation.first(self.forms.mahalanobis)
        return result

    def _of_skewness(self, s: Array | None, r: Array, tail: slice, size: int) -> Array:
        """That of ``s`` and ``r`` with these multipliers, (B, K, N)."""
        forms, (q, k), loading = (
            self.forms,
            self.centre.cross.shape[1:3],
            self.centre.loading,
        )
        assert loading is not None
        result = np.zeros((len(loading), size, loading.shape[-1]))
        both = own = r * loading[:, :q]
        if s is not None:
            result[:, :k], both = s * loading, own + s * self.centre.w
        result[:, k : k + q * q] = merge(outer(-loading[:, :q], both))
        result[:, k + q * q : tail.start] = both + own
        for weight, number in (s, forms.alignment), (r, forms.overlap):
            if self.correlation.size and not (weight is None or number is None):
                result[:, tail.stop :] += weight * self.correlation.first(number)
        return result


def add_cross(hessian: Array, rows: slice, columns: slice, block: Array) -> None:
    """Add an off-diagonal block and its transpose."""
    hessian[:, rows, columns] += block
    hessian[:, columns, rows] += block.swapaxes(1, 2)


def _summed(left: Array, right: Array) -> Array:
    """``outer``, summed over the subjects."""
    return (left @ right.swapaxes(-1, -2))[..., None]


def _pull_back(
    forms: Forms,
    weights: Weights,
    product: Callable[[Array, Array], Array],
    unit: Array,
) -> Array:
    """The gradient in the coefficients, Γ and δ at fixed weights, (B, S, K, N).

    ``product`` is ``outer``, or else ``_summed`` to have their total, with an N of 1.
    ``unit`` is the weight of each subject's ``log|V|``.
    """
    q, w, m = forms.q, forms.w, weights.m[:, :, None]
    of_coefficients, pull = 2 * product(m, forms.residual), m * w
    of_dispersion = product(unit[None], forms.precision.swapaxes(-2, -3))[..., 0, :, :]
    of_dispersion = of_dispersion / -2 - product(pull, w)
    if forms.loading is None or weights.s is None or weights.r is None:
        return np.concatenate([merge(of_coefficients), merge(of_dispersion)], axis=-2)
    v, s = forms.loading[..., :q, :], weights.s[:, :, None]
    own = weights.r[:, :, None] * v
    both = s * w + own
    parts = (
        of_coefficients + product(s, forms.loading),
        of_dispersion - product(both, v),
        product(np.ones_like(unit)[None], both + own),
    )
    return np.concatenate([merge(part) for part in parts], axis=-2)


def trace_products(precision: Array, other: Array) -> Array:
    """``Σ tr(E₁·A·E₂·M)`` over subjects for unit matrices ``E``, (B, q², q²)."""
    batch, q = other.shape[:2]
    sums = (merge(precision) @ merge(other).swapaxes(1, 2)).reshape(batch, q, q, q, q)
    return sums.transpose(0, 4, 1, 2, 3).reshape(batch, q * q, q * q)


def _curvature(forms: Forms, weights: Weights, width: int, unit: Array) -> Array:
    """The four numbers' own second derivatives, summed at fixed weights."""
    q, w, precision = forms.q, forms.w, forms.precision
    batch, k, _ = forms.residual.shape
    first, entries, skew = slice(0, k), slice(k, k + q * q), slice(k + q * q, width)
    result, half = np.zeros((batch, width, width)), unit / 2
    each = -2 * weights.m[:, 0]
    result[:, first, first] = -forms.weighted_gram(None if (each == 1).all() else each)
    pull = 2 * weights.m * w
    if forms.loading is not None and weights.s is not None and weights.r is not None:
        v = forms.loading[:, :q]
        pull += weights.s * v
        of_skew = weights.s * w + 2 * weights.r * v
        middle = outer(pull, w) + outer(of_skew, v)
        both = np.concatenate([weights.s, 2 * weights.r], axis=1).swapaxes(1, 2)
        weighted = (merge(forms.cross) @ both).reshape(batch, q, k, 2)
        add_cross(result, skew, first, weighted[..., 0])
        result[:, skew, skew] = weighted[:, :, :q, 1]
        add_cross(result, skew, entries, -_summed_outer(precision, of_skew))
    else:
        middle = outer(pull, w)
    add_cross(result, first, entries, -_summed_outer(forms.cross, pull))
    result[:, entries, entries] = trace_products(precision, middle + precision * half)
    return result


def _summed_outer(matrix: Array, vector: Array) -> Array:
    """``Σ matrix[a, c]·vector[b]`` over subjects, as (B, c, a·b)."""
    batch, q, width, _ = matrix.shape
    sums = (merge(matrix) @ vector.swapaxes(1, 2)).reshape(batch, q, width, q)
    return sums.swapaxes(1, 2).reshape(batch, width, q * q)
