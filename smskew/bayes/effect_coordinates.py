"""Coordinates of the effects: one to one, free, and nearly normal a posteriori.

The effects are described by a triangular factor ``L``, through its rows' log lengths
and Fisher's z of its partial correlations, and by a point ``z = v·tanh|v|/|v|`` of
the unit ball. When Δ has its own prior,

    LL' = D − (2/π)ΔΔ',    Δ = Lz/√(1 − 2/π),

so ``LL'`` is the covariance of skew-normal effects, which the data fix whatever the
skewness. Otherwise ``LL' = D`` and ``z = D^(−½)Δ``. With β nearly the mean, this
removes the ridge along which a plain Gibbs sampler crawls.
"""

import numpy as np

from smskew.bayes.prior import Prior
from smskew.families import HALF_NORMAL_MEAN
from smskew.numerics.arrays import Array, cholesky, self_outer, solve_lower
from smskew.parameters import Specification

#: The standard deviation of a half-normal variable.
_HALF_SD = float(np.sqrt(1 - HALF_NORMAL_MEAN**2))


class SampledEffects:
    """The unconstrained parameters in which MCMC samples the random effects' dispersion
    and skewness, if they have at most one half-normal skewing variable.

    Those of a triangular factor ``L`` of the dispersion come first, and then the vector
    ``v`` that sets the skewness.
    """

    def __init__(self, spec: Specification, prior: Prior) -> None:
        self.spec = spec
        self.prior = prior
        #: Which entries of ``L`` are log lengths.
        self.diagonal = np.equal(*spec.effects.entries)
        self.n_factor = len(self.diagonal)
        self.size = self.n_factor + len(spec.effects.skew_terms)
        self._below = np.tril(spec.effects.pattern, -1)

    def _rows(self, x: Array) -> tuple[Array, Array, Array]:
        """Unpack, from the sampler's unconstrained parameters ``x``, those that
        describe the Cholesky factor ``L`` of the random effects' dispersion.

        Return its rows' log lengths, (..., q), Fisher's z of the partial correlations,
        (..., q, q), and the log sech of each z.
        """
        entries = x[..., : self.n_factor]
        rows, columns = self.spec.effects.entries
        angles = np.zeros((*x.shape[:-1], self.spec.q, self.spec.q))
        angles[..., rows, columns] = np.where(self.diagonal, 0.0, entries)
        return entries[..., self.diagonal], angles, log_sech(angles)

    def _lower(self, x: Array) -> Array:
        """Build the Cholesky factor ``L`` of the random effects' dispersion, (..., q,
        q), from the sampler's unconstrained parameters ``x``.

        If the skewness Δ has its own prior, ``LL'`` is ``D − (2/π)ΔΔ'`` rather than
        ``D``.
        """
        lengths, angles, shrinkage = self._rows(x)
        left = np.exp(lengths[..., None] + shrinkage.cumsum(axis=-1) - shrinkage)
        return left * (np.tanh(angles) + np.eye(self.spec.q))

    def _ball(self, x: Array) -> tuple[Array, Array]:
        """Squash the unconstrained skewness parameters ``v`` in ``x`` to a vector
        shorter than one, so that they always give a valid skewness.

        Return that vector, ``v·tanh|v|/|v|``, and the norm ``|v|``.
        """
        v = x[..., self.n_factor :]
        radius = np.sqrt((v**2).sum(axis=-1)) + 1e-300
        return v * (np.tanh(radius) / radius)[..., None], radius

    def _loading(self, lower: Array) -> Array:
        """Return the matrix that turns any vector shorter than one into a valid
        skewness Δ of the random effects.

        ``lower`` is the Cholesky factor ``L`` of their dispersion or covariance.
        """
        if self.prior.delta is not None:
            return lower / _HALF_SD
        if self.spec.effects.splits_a_block:
            lower = self.spec.effects.symmetric_factor(np.nan_to_num(lower, posinf=0.0))
        return lower[..., list(self.spec.effects.skew_terms)]

    def decode(self, x: Array) -> tuple[Array, Array]:
        """Turn the sampler's unconstrained parameters ``x`` into the random effects'
        dispersion matrix ``D`` and skewness vector ``Δ``.

        Both are in the standardised data's units, for a subject whose latent mixing
        weight (which makes the tail heavy) has its typical size.
        """
        lower = self._lower(x)
        skew = (self._loading(lower) @ self._ball(x)[0][..., None])[..., 0]
        dispersion = lower @ lower.swapaxes(-1, -2)
        if self.prior.delta is not None:
            dispersion += self_outer(HALF_NORMAL_MEAN * skew)
        return dispersion, skew

    def _factor(self, lower: Array) -> Array:
        """Turn a Cholesky factor into the sampler's unconstrained parameters for it:
        its rows' log lengths, and Fisher's z of the partial correlations.

        This is the inverse of ``_lower``.
        """
        # The length of each row from each column on.
        left = np.sqrt((lower[..., ::-1] ** 2).cumsum(axis=-1)[..., ::-1])
        rows, columns = self.spec.effects.entries
        later = left[..., rows, np.minimum(columns + 1, rows)]
        entries = np.arcsinh(lower[..., rows, columns] / later)
        entries[..., self.diagonal] = np.log(left[..., :1].sum(axis=-1))
        return entries

    def encode(self, dispersion: Array, skew: Array) -> Array:
        """Turn the random effects' dispersion ``D`` and skewness ``Δ`` into the
        sampler's unconstrained parameters, inverting ``decode``.

        They must lie strictly inside the parameter space.
        """
        if self.prior.delta is not None:
            dispersion = dispersion - self_outer(HALF_NORMAL_MEAN * skew)
        lower = self.spec.effects.factor(dispersion)
        z = (np.linalg.pinv(self._loading(lower)) @ skew[..., None])[..., 0]
        length = np.clip(np.linalg.norm(z, axis=-1, keepdims=True), 1e-300, 1 - 1e-15)
        v = z / length * np.arctanh(length)
        return np.concatenate([self._factor(lower), v], axis=-1)

    def _volume(self, x: Array, log_unit: Array) -> tuple[Array, Array]:
        """Return the log Jacobian of the map from the sampler's unconstrained
        parameters ``x`` to the random effects' dispersion ``LL'``, for use in their
        prior density.

        The second value is the log diagonal of the Cholesky factor ``L``. The matrix
        ``LL'`` is first multiplied by ``exp(log_unit)``.
        """
        lengths, _, shrinkage = self._rows(x)
        lengths = lengths + log_unit[..., None] / 2
        logs = lengths + shrinkage.sum(axis=-1)
        total = lengths @ (1 + self._below.sum(axis=1))
        total = total + (shrinkage.cumsum(axis=-1) * self._below).sum(axis=(-2, -1))
        return total + logs @ (1 + self._below.sum(axis=0)), logs

    def log_prior(self, x: Array, log_unit: Array) -> Array:
        """Return the log prior density, up to a constant, of the unconstrained
        parameters ``x`` for the random effects' dispersion and skewness.

        It includes the Jacobian. The dispersion that has the prior is ``exp(log_unit)``
        times the one that ``decode`` gives.
        """
        total, logs = self._volume(x, log_unit)
        lower = self._lower(x) * np.exp(log_unit / 2)[..., None, None]
        of_skewness, inverse, halves = self._skew_part(x, lower, logs)
        for block, law in zip(
            self.spec.effects.block_slices, self.prior.dispersion, strict=True
        ):
            logdet = 2 * halves[..., block].sum(axis=-1)
            total += law.log_density(inverse[..., block, block], logdet)
        return total + of_skewness

    def _skew_part(
        self, x: Array, lower: Array, logs: Array
    ) -> tuple[Array, Array, Array]:
        """Return the log prior of the random effects' skewness Δ, and the terms needed
        to evaluate the prior of their dispersion.

        The first value is the log prior of Δ with its Jacobian. The second is the
        inverse of the matrix that has the dispersion's prior. The third holds terms
        that add up, in each block, to half that matrix's log determinant.

        ``x`` holds the sampler's unconstrained parameters, ``lower`` is the Cholesky
        factor built from them, and ``logs`` is its log diagonal.
        """
        z, radius = self._ball(x)
        root = invert_lower(lower)
        inverse = root.swapaxes(-1, -2) @ root
        log_slack = 2 * log_sech(radius)
        total = log_slack + (z.shape[-1] - 1) * np.log(np.tanh(radius) / radius)
        if self.prior.delta is None:
            return total, inverse, logs
        # D − ΔΔ' = L(I − zz')L'
        along = (z[..., None, :] @ root)[..., 0, :]
        inverse += self_outer(along) / np.exp(log_slack)[..., None, None]
        total += self.prior.delta.log_density((lower @ z[..., None])[..., 0] / _HALF_SD)
        shrunk = logs + log_slack[..., None] / (2 * self.spec.q)
        return total + logs.sum(axis=-1), inverse, shrunk


class SampledSahuEffects(SampledEffects):
    """The samplers' coordinates of effects that each have a skewing variable.

    ``LL'`` is the covariance, and ``tanh vⱼ`` is ``Δⱼ`` over its largest value. Some of
    these points leave ``D − diag(Δ)²`` indefinite. Their prior is NaN.
    """

    def _longest(self, lower: Array) -> Array:
        """Return the largest skewness that each skewed random effect can have, given
        their covariance ``LL'`` with ``L = lower``.

        Column ``j`` of the result, (..., q, s), holds the coefficients of the ``j``-th
        half-normal skewing variable at that limit.
        """
        axes = self.spec.effects.skewed_axes
        lengths = np.linalg.norm(invert_lower(lower) @ axes, axis=-2, keepdims=True)
        return axes / lengths / _HALF_SD

    def decode(self, x: Array) -> tuple[Array, Array]:
        """Turn the sampler's unconstrained parameters ``x`` into the dispersion ``D``
        and skewness ``Δ`` of random effects that are each skewed separately (Sahu's
        family).

        ``x`` gives their covariance, and each ``Δⱼ`` as a fraction of its largest
        value.
        """
        lower = self._lower(x)
        loadings = self._longest(lower) * np.tanh(x[..., None, self.n_factor :])
        root = np.concatenate([lower, HALF_NORMAL_MEAN * loadings], axis=-1)
        return root @ root.swapaxes(-1, -2), loadings.sum(axis=-1)

    def encode(self, dispersion: Array, skew: Array) -> Array:
        """Turn the dispersion ``D`` and skewness ``Δ`` of random effects in Sahu's
        family into the sampler's unconstrained parameters, inverting ``decode``.
        """
        loadings = self.spec.effects.loadings(skew)
        spread = HALF_NORMAL_MEAN**2 * loadings @ loadings.swapaxes(-1, -2)
        lower = self.spec.effects.factor(dispersion - spread)
        return self._coordinates(lower, loadings)

    def _coordinates(self, lower: Array, loadings: Array) -> Array:
        """Return the sampler's unconstrained parameters for a given covariance and
        skewness of the random effects.

        ``lower`` is the covariance's Cholesky factor. ``loadings`` holds the
        coefficients of the half-normal skewing variables in the effects, (..., q, s).
        """
        longest = self._longest(lower)
        shares = (loadings * longest).sum(axis=-2) / (longest**2).sum(axis=-2)
        v = np.arctanh(np.clip(shares, 1e-15 - 1, 1 - 1e-15))
        return np.concatenate([self._factor(lower), v], axis=-1)

    def normal_part(self, x: Array) -> tuple[Array, Array]:
        """Re-express the sampler's unconstrained parameters ``x`` as the random
        effects' normal and half-normal components, so that one can move with the other
        held.

        The first value encodes the normal component's dispersion ``D − diag(Δ)²``, in
        the way that ``x`` encodes the covariance. The second holds the coefficients of
        the half-normal variables, (..., q, s).
        """
        lower = self._lower(x)
        loadings = self._longest(lower) * np.tanh(x[..., None, self.n_factor :])
        return self._factor(_factor_with(lower, loadings, -1)), loadings

    def with_normal_part(self, normal: Array, loadings: Array) -> tuple[Array, Array]:
        """Rebuild the sampler's unconstrained parameters ``x`` from the random effects'
        normal and half-normal components, inverting ``normal_part``.

        ``normal`` encodes the dispersion ``D − diag(Δ)²``, and ``loadings`` holds the
        half-normal variables' coefficients. The second value is this map's log
        Jacobian, with Δ measured in its own units, for the acceptance probability.
        """
        lower = _factor_with(self._lower(normal), loadings, 1)
        unit = np.zeros(())
        x = self._coordinates(lower, loadings)
        stretch = np.log(np.linalg.norm(self._longest(lower), axis=-2))
        stretch += 2 * log_sech(x[..., self.n_factor :])
        volume = self._volume(normal, unit)[0] - self._volume(x, unit)[0]
        return x, volume - stretch.sum(axis=-1)

    def _skew_part(
        self, x: Array, lower: Array, logs: Array
    ) -> tuple[Array, Array, Array]:
        """Return the log prior of the skewness Δ in Sahu's family, and the terms needed
        to evaluate the prior of the dispersion ``D − diag(Δ)²``.

        The three values are the log prior of Δ with its Jacobian, the inverse of that
        matrix, and the log diagonal of its Cholesky factor. ``x`` holds the sampler's
        unconstrained parameters, and ``lower`` is the covariance's Cholesky factor.
        """
        assert self.prior.delta is not None
        longest = self._longest(lower)
        v = x[..., self.n_factor :]
        loadings = longest * np.tanh(v)[..., None, :]
        factor = _factor_with(lower, loadings, -1)
        root = invert_lower(factor)
        stretch = np.log(np.linalg.norm(longest, axis=-2))
        total = (stretch + 2 * log_sech(v)).sum(axis=-1)
        total += self.prior.delta.log_density(loadings.sum(axis=-1))
        halves = np.log(np.diagonal(factor, 0, -2, -1))
        return total, root.swapaxes(-1, -2) @ root, halves


def _factor_with(lower: Array, loadings: Array, sign: int) -> Array:
    """Return the Cholesky factor of ``LL'`` after adding (``sign`` 1) or removing (−1)
    the covariance that half-normal skewing variables contribute.

    ``lower`` is ``L``, and ``loadings`` holds those variables' coefficients. This
    converts between the covariance of skewed effects and that of their normal
    component.
    """
    skewed = _HALF_SD**2 * loadings @ loadings.swapaxes(-1, -2)
    covariance = lower @ lower.swapaxes(-1, -2) + sign * skewed
    return cholesky(covariance[..., None])[..., 0]


def log_sech(x: Array) -> Array:
    """Return the log of the hyperbolic secant, without overflow."""
    return np.log(2) - np.logaddexp(x, -x)


def invert_lower(lower: Array) -> Array:
    """Invert lower triangular matrices, (..., q, q), giving NaN for a singular one."""
    return solve_lower(lower[..., None], np.eye(lower.shape[-1])[..., None])[..., 0]
