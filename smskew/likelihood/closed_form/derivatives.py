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
    """The derivatives of each subject's log density in three quadratic forms, (B, 1,
    N).

    They are ``m = e'V⁻¹e``, ``s = d'V⁻¹e`` and ``r = d'V⁻¹d``, for residuals e,
    dispersion V and skewness vector d. The last two are None for symmetric effects.
    """

    m: Array
    s: Array | None = None
    r: Array | None = None

    def times(self, shares: Array | None) -> "Weights":
        """Return the derivatives times a case weight per subject, if ``shares`` is
        given.
        """
        if shares is None:
            return self
        return Weights(*(v * shares for v in vars(self).values() if v is not None))


@dataclass(frozen=True)
class TailStencil:
    """A heavy tail's parameters, such as ν, at T finite-difference points."""

    tail: Tail
    stencil: Stencil
    values: Array  # (B, T, parameters)
    log_unit: Array  # (B, T)

    def moments(self, n: Array, forms: Forms) -> Moments:
        """Return each subject's posterior moments of its latent mixing weight u, at
        each of T finite-difference values of the tail's parameters, (B, T, N).

        They come with the posterior's log normalising constant, and u is relative to a
        typical weight. ``n`` holds the numbers of rows, and ``forms`` the quadratic
        forms.
        """
        m = forms.mahalanobis[:, None]
        a = forms.skew_argument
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
    """A batch of subjects' log-likelihood and derivatives, at B sets of parameters.

    The K derivatives are in the model's own parameters (β/σ, 1/σ, the effects'
    dispersion and skewness, tail, error covariance). ``forms`` has axes (B, S, ...),
    for S finite-difference points in the error covariance.
    """

    def __init__(
        self, n: Array, forms: Forms, tail: TailStencil, correlation: Stencil
    ) -> None:
        self.sizes = n
        self.forms = forms
        self.centre = forms.centre()
        self.tail = tail.stencil
        self.correlation = correlation
        self.moments = tail.moments(n, self.centre)
        self.unit = np.ones(forms.mahalanobis.shape[-1])
        self.weights = Weights(-self.moments.weight[:, :1] / 2)
        a = self.centre.skew_argument
        if not (a is None or self.moments.mills is None or forms.overlap is None):
            self.slack = 1 - forms.overlap[:, :1]
            self.a = a[:, None]
            # The derivatives of a in s and in r.
            self.a_s = self.slack**-0.5
            self.a_r = self.a / (2 * self.slack)
            mills = self.moments.mills[:, :1]
            self.weights = Weights(self.weights.m, mills * self.a_s, mills * self.a_r)

    def value(self) -> Array:
        """Return these subjects' log-likelihood, (B,), omitting ``−½ log 2πσ²``."""
        return (self.moments.log_kernel[:, 0] - self.centre.logdet / 2).sum(axis=-1)

    def _linearised(self) -> Array:
        """Return the change in each subject's log density at the S finite-difference
        points of the error covariance's parameters.

        The change, (B, S, N), is to first order in ``log|V|`` and the quadratic forms.
        """
        forms = self.forms
        weights = self.weights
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
        """Return each subject's score in the model's K parameters, (B, K, N)."""
        parts = [
            _pull_back(self.forms, self.weights, outer, self.unit)[:, 0],
            self.tail.first(self.moments.log_kernel),
            self.correlation.first(self._linearised()),
        ]
        return np.concatenate(parts, axis=1)

    def totals(self, shares: Array | None = None) -> tuple[Array, Array]:
        """Return the log-likelihood's gradient, (B, K), and Hessian, (B, K, K).

        They are summed over the subjects, with ``shares`` as case weights if it is
        given.
        """

        def total(values: Array) -> Array:
            """Sum over the subjects on the last axis, weighted by any shares."""
            return values.sum(axis=-1) if shares is None else values @ shares

        weights = self.weights.times(shares)
        unit = self.unit if shares is None else shares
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
        """Return the Hessian's terms from the log density's curvature in its quadratic
        forms, such as the Mahalanobis distance.

        By the chain rule they are products of the forms' gradients, (B, K, K). ``tail``
        locates the tail's parameters among the K, and ``shares`` holds any case
        weights.
        """
        moments = self.moments
        size = tail.stop + self.correlation.size
        weight = moments.weight[:, :1]
        variance = moments.weight_squared[:, :1] - weight**2
        has_weight = bool(self.tail.size or variance.any())
        product = np.zeros((len(weight), size, size))
        if moments.mills is None and not has_weight:
            return product

        def summed(left: Array, right: Array) -> Array:
            """Sum the outer products over the subjects, weighted by any shares."""
            return (left if shares is None else left * shares) @ right.swapaxes(1, 2)

        # Each product is written x·y' + y·x', so only the halves y are formed.
        if has_weight:
            of_m = self._of_distance(tail, size)
            half = variance / 8 * of_m
            half[:, tail] = self.tail.first(moments.weight) / -2
            product += summed(of_m, half)
        if moments.mills is not None and moments.weighted_mills is not None:
            mills = moments.mills[:, :1]
            weighted = moments.weighted_mills[:, :1]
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
        """Return the gradient of each squared Mahalanobis distance, (B, K, N).

        ``size`` is the number K of parameters, and ``tail`` locates the tail's among
        them.
        """
        residual = self.centre.residual
        w = self.centre.w
        batch, k, count = residual.shape
        result = np.zeros((batch, size, count))
        result[:, :k] = 2 * residual
        result[:, k : k + w.shape[1] ** 2] = merge(outer(-w, w))
        result[:, tail.stop :] = self.correlation.first(self.forms.mahalanobis)
        return result

    def _of_skewness(self, s: Array | None, r: Array, tail: slice, size: int) -> Array:
        """Return ``s·∇(d'V⁻¹e) + r·∇(d'V⁻¹d)``, for the skewness part of the Hessian.

        e is a subject's residuals, V their dispersion and d their skewness vector. The
        gradients, (B, K, N), are in the ``size`` model parameters, among which ``tail``
        locates the tail's. An ``s`` of None counts as zero.
        """
        forms = self.forms
        (q, k) = self.centre.cross.shape[1:3]
        loading = self.centre.loading
        assert loading is not None
        result = np.zeros((len(loading), size, loading.shape[-1]))
        both = from_overlap = r * loading[:, :q]
        if s is not None:
            result[:, :k] = s * loading
            both = from_overlap + s * self.centre.w
        result[:, k : k + q * q] = merge(outer(-loading[:, :q], both))
        result[:, k + q * q : tail.start] = both + from_overlap
        for weight, number in (s, forms.alignment), (r, forms.overlap):
            if self.correlation.size and not (weight is None or number is None):
                result[:, tail.stop :] += weight * self.correlation.first(number)
        return result


def add_cross(hessian: Array, rows: slice, columns: slice, block: Array) -> None:
    """Add an off-diagonal block and its transpose to a batch of Hessians, in place."""
    hessian[:, rows, columns] += block
    hessian[:, columns, rows] += block.swapaxes(1, 2)


def _summed(left: Array, right: Array) -> Array:
    """Return the outer products summed over subjects, on a last axis of length 1."""
    return (left @ right.swapaxes(-1, -2))[..., None]


def _pull_back(
    forms: Forms,
    weights: Weights,
    product: Callable[[Array, Array], Array],
    unit: Array,
) -> Array:
    """Return the log density's gradient in the regression coefficients and the random
    effects' dispersion and skewness, by the chain rule, (B, S, K, N).

    ``weights`` holds its derivatives in the quadratic ``forms``. ``product`` is
    ``outer`` for each subject's gradient, or ``_summed`` for their total, with an N of
    1. ``unit`` is each subject's case weight, for its ``log|V|``.
    """
    q = forms.q
    w = forms.w
    m = weights.m[:, :, None]
    of_coefficients = 2 * product(m, forms.residual)
    pull = m * w
    of_dispersion = product(unit[None], forms.precision.swapaxes(-2, -3))[..., 0, :, :]
    of_dispersion = of_dispersion / -2 - product(pull, w)
    if forms.loading is None or weights.s is None or weights.r is None:
        return np.concatenate([merge(of_coefficients), merge(of_dispersion)], axis=-2)
    v = forms.loading[..., :q, :]
    s = weights.s[:, :, None]
    from_overlap = weights.r[:, :, None] * v
    both = s * w + from_overlap
    parts = (
        of_coefficients + product(s, forms.loading),
        of_dispersion - product(both, v),
        product(np.ones_like(unit)[None], both + from_overlap),
    )
    return np.concatenate([merge(part) for part in parts], axis=-2)


def trace_products(precision: Array, other: Array) -> Array:
    """Return ``Σ tr(E₁·A·E₂·M)`` over subjects, for all unit matrices E₁ and E₂.

    A is ``precision`` and M is ``other``, each (B, q, q, N). The result is (B, q², q²).

    These are the trace terms of a Hessian in the entries of the effects' dispersion.
    """
    batch, q = other.shape[:2]
    sums = (merge(precision) @ merge(other).swapaxes(1, 2)).reshape(batch, q, q, q, q)
    return sums.transpose(0, 4, 1, 2, 3).reshape(batch, q * q, q * q)


def _curvature(forms: Forms, weights: Weights, width: int, unit: Array) -> Array:
    """Return the log-likelihood Hessian's terms from the second derivatives of
    ``log|V|`` and the quadratic forms in V⁻¹.

    ``weights`` holds the log density's derivatives in those forms, and ``unit`` each
    subject's case weight. The result is (B, width, width), in the regression
    coefficients and the random effects' dispersion and skewness.
    """
    q = forms.q
    w = forms.w
    precision = forms.precision
    batch, k, _ = forms.residual.shape
    first = slice(0, k)
    entries = slice(k, k + q * q)
    skew = slice(k + q * q, width)
    result = np.zeros((batch, width, width))
    half = unit / 2
    subject_weights = -2 * weights.m[:, 0]
    result[:, first, first] = -forms.weighted_gram(
        None if (subject_weights == 1).all() else subject_weights
    )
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
    """Return ``Σ matrix[a, c]·vector[b]`` over the subjects, as (B, c, a·b)."""
    batch, q, width, _ = matrix.shape
    sums = (merge(matrix) @ vector.swapaxes(1, 2)).reshape(batch, q, width, q)
    return sums.swapaxes(1, 2).reshape(batch, width, q * q)
