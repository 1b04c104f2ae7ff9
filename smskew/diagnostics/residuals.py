"""Decorrelated residuals.

With ``κ = E(1/u)`` and ``μ = E(T/√u)`` for each part, the effects have the mean ``μΔ``
and the covariance ``κD − μ²AA'``, where ``A`` holds their skew loadings. Whitened
errors have the mean ``μg`` and the covariance ``κI − μ²gg'`` for their loadings
``g``, of which only the diagonal is left if each row has its own skewing variable.

Decorrelating solves with the Cholesky factor of the responses' covariance in time
order. That is each row less its linear forecast from the earlier ones, which needs only
running sums of small products. The factor ``var_resid/σ²`` stays out, as it may be
infinite.
"""

import numpy as np

from smskew.data.chunk import Chunk
from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import (
    Array,
    cholesky,
    dot,
    outer,
    semidefinite_factor,
    solve_lower,
)
from smskew.parameters import Point, Specification


def whitened_z(chunk: Chunk, point: Point) -> Array:
    """Return the random-effects design ``Z`` premultiplied by the inverse square root
    of the errors' correlation matrix.

    ``chunk`` is a batch of subjects, and ``point`` holds the parameter values. The
    result is (rows, effects, subjects).
    """
    return chunk.factor(point.covariance).whiten(chunk.z(point.covariance))


def error_loadings(spec: Specification, chunk: Chunk, point: Point) -> Array:
    """Return the coefficient of the half-normal skewing variable in each decorrelated
    error, in units of σ.

    ``chunk`` is a batch of subjects, and ``point`` holds the parameter values. The
    result, called ``g``, is (rows, subjects).
    """
    return spec.error_skew.loadings(point.error_skew[None], chunk, point.covariance)


def from_location(
    spec: Specification, chunk: Chunk, point: Point, responses: Array
) -> Array:
    """Return marginal residuals: the responses less the model's location, divided by σ
    and freed of the errors' correlation.

    The location is ``Xβ``, plus any shift that centres the skewed effects and errors.
    The correlation due to the random effects remains.

    ``chunk`` is a batch of subjects, and ``point`` holds the parameter values.
    ``responses`` is (rows, data sets, subjects), in the internal scaled units. The
    result has their shape.
    """
    offset = point.coefficients[:-1] @ chunk.columns(point.covariance)[:, :-1]
    residuals = responses / point.sigma + offset[:, None]
    residuals = chunk.factor(point.covariance).whiten(
        residuals * chunk.observed[:, None]
    )
    shift = error_loadings(spec, chunk, point) * spec.error_centring(point)
    return residuals + shift[:, None]


def error_means(problem: Problem, point: Point) -> Array:
    """Return the part of each fitted row's mean that comes from skewed errors whose
    half-normal skewing variable is shared within a subject.

    It is zero if the errors are centred, symmetric, or skewed independently row by row.
    ``point`` holds the fitted parameter values.
    """
    spec = problem.spec
    parts = []
    if spec.center or not spec.error_skew.by_subject:
        return np.zeros(problem.panel.n_rows)
    for chunk in problem.panel.chunks:
        part = error_loadings(spec, chunk, point)[:, None]
        parts.append(chunk.factor(point.covariance).colour(part))
    unit = HALF_NORMAL_MEAN * point.sigma * spec.scaling.spread
    return unit * problem.panel.by_row(parts)[:, 0]


def _sum_of_earlier(rows: Array) -> Array:
    """Return the sum of the rows before each row, along the first axis."""
    total = np.zeros_like(rows)
    np.cumsum(rows[:-1], axis=0, out=total[1:])
    return total


def innovations(z: Array, residuals: Array) -> Array:
    """Decorrelate each subject's residuals, by taking from each its linear forecast
    from the earlier rows and standardising.

    This solves ``residuals``, (rows, data sets, subjects), with the Cholesky factor of
    their covariance ``I + zz'``. ``z``, (rows, effects, subjects), is the design of
    random effects that have been standardised to unit variance.
    """
    lower = cholesky(_sum_of_earlier(outer(z, z)) + np.eye(z.shape[1])[..., None])
    gain = solve_lower(lower, z[:, :, None])[:, :, 0]
    known = solve_lower(lower, _sum_of_earlier(outer(z, residuals)))
    residuals = residuals - np.einsum("rqn,rqsn->rsn", gain, known)
    return residuals / np.sqrt(1 + dot(gain, gain))[:, None]


def _effect_moments(spec: Specification, point: Point) -> tuple[Array, Array]:
    """Return the random effects' mean, and a square root of their covariance, for
    decorrelating residuals.

    ``point`` holds the fitted parameter values. Both results are in units of σ. The
    mean is zero if the tail is too heavy to have one. The covariance is divided by
    ``E(1/u)``, the factor by which the errors' latent mixing weight ``u`` inflates
    their variance. If either variance is infinite, the two inflation factors are taken
    to be equal.
    """
    values = unpack(point.tail)
    loadings = spec.effects.loadings(point.skew)
    factor = spec.tail.skew_mean(values)
    loadings = loadings * (factor if np.isfinite(factor) else 0.0)
    inflation = spec.tail.prior_moment(-1.0, values)
    covariance = point.dispersion - loadings @ loadings.T / inflation
    of_errors = spec.error_tail.prior_moment(-1.0, spec.error_values(point))
    ratio = float(inflation) / float(of_errors)
    covariance = covariance * (ratio if 0 < ratio < np.inf else 1.0)
    return loadings.sum(axis=1), semidefinite_factor(covariance)


def decorrelate(
    spec: Specification, chunk: Chunk, point: Point, responses: Array
) -> Array:
    """Return marginal residuals made uncorrelated within each subject, by the Cholesky
    factor of the model's covariance of the responses.

    ``chunk`` is a batch of subjects, and ``point`` holds the parameter values.
    ``responses`` is (rows, data sets, subjects), in the internal scaled units. The
    result has their shape.
    """
    mean, root = _effect_moments(spec, point)
    z = whitened_z(chunk, point)
    centred = from_location(spec, chunk, point, responses) - (mean @ z)[:, None]
    z = root.T @ z
    if not spec.error_skew.size:
        return innovations(z, centred)
    means = HALF_NORMAL_MEAN * error_loadings(spec, chunk, point)[:, None]
    estimates = spec.estimates(point)
    spread = np.sqrt(spec.error_variance(estimates) / estimates.scale)
    if spec.error_skew.by_row:
        return innovations(z / spread, centred - means)
    return spread * _less_rank_one(innovations(z, np.hstack([means, centred - means])))


def _less_rank_one(columns: Array) -> Array:
    """Decorrelate residuals whose covariance is ``I − gg'``, by its Cholesky factor.

    That covariance arises when a subject's errors share one skewing variable.
    ``columns`` is (rows, 1 + data sets, subjects): the vector ``g`` first, and then the
    residuals.
    """
    g = columns[:, :1]
    residuals = columns[:, 1:]
    left = 1 - _sum_of_earlier(g * g)
    residuals = residuals + g * _sum_of_earlier(g * residuals) / left
    return residuals / np.sqrt(1 - g * g / left)


def decorrelate_given(
    spec: Specification, chunk: Chunk, point: Point, weight: Array
) -> Array:
    """Return standardised, decorrelated residuals, conditional on each subject's latent
    mixing weight.

    ``weight``, (subjects,), divides the variance of whichever of the random effects and
    the errors has the heavy tail. ``chunk`` is a batch of subjects, and ``point`` holds
    the parameter values. The result is (rows, subjects).
    """
    on_effects, on_errors = (1.0, weight) if spec.tail.is_normal else (weight, 1.0)
    mean = HALF_NORMAL_MEAN * point.skew
    root = semidefinite_factor(point.dispersion - np.outer(mean, mean))
    z = whitened_z(chunk, point) / np.sqrt(on_effects)
    centred = from_location(spec, chunk, point, chunk.response[:, None])
    centred = centred - (mean @ z)[:, None]
    unit = np.sqrt(on_errors)
    return innovations(root.T @ z * unit, centred * unit)[:, 0]


def decorrelated_residuals(problem: Problem, point: Point) -> Array:
    """Return each fitted row's marginal residual, decorrelated within its subject by
    the Cholesky factor of the model's covariance.

    ``point`` holds the fitted parameter values. The rows are in the order of the user's
    data.
    """
    parts = [
        decorrelate(problem.spec, chunk, point, chunk.response[:, None])
        for chunk in problem.panel.chunks
    ]
    return problem.panel.by_row(parts)[:, 0]
