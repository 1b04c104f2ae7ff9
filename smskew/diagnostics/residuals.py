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
    """Return the effects' design Z, whitened by the errors' correlation, (n, q, N)."""
    return chunk.factor(point.covariance).whiten(chunk.z(point.covariance))


def error_loadings(spec: Specification, chunk: Chunk, point: Point) -> Array:
    """Return ``g``, the skew loadings of the whitened errors over σ, (n, N)."""
    return spec.error_skew.loadings(point.error_skew[None], chunk, point.covariance)


def from_location(
    spec: Specification, chunk: Chunk, point: Point, responses: Array
) -> Array:
    """Return scaled responses less their location, divided by σ and whitened.

    The responses and the result are both (n, sets, N). Whitening removes the
    correlation of the errors, but not that due to the random effects.
    """
    offset = point.coefficients[:-1] @ chunk.columns(point.covariance)[:, :-1]
    residuals = responses / point.sigma + offset[:, None]
    residuals = chunk.factor(point.covariance).whiten(
        residuals * chunk.observed[:, None]
    )
    shift = error_loadings(spec, chunk, point) * spec.error_centring(point)
    return residuals + shift[:, None]


def error_means(problem: Problem, point: Point) -> Array:
    """Return the mean of each fitted row's error, beyond that of a further row.

    It is zero unless the errors are uncentred and share a skewing variable within each
    subject.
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
    """Return each residual less its forecast from the earlier rows, standardised.

    This solves ``residuals``, (n, sets, N), with the Cholesky factor of their
    covariance ``I + zz'``, where ``z`` is (n, q, N).
    """
    lower = cholesky(_sum_of_earlier(outer(z, z)) + np.eye(z.shape[1])[..., None])
    gain = solve_lower(lower, z[:, :, None])[:, :, 0]
    known = solve_lower(lower, _sum_of_earlier(outer(z, residuals)))
    residuals = residuals - np.einsum("rqn,rqsn->rsn", gain, known)
    return residuals / np.sqrt(1 + dot(gain, gain))[:, None]


def _effect_moments(spec: Specification, point: Point) -> tuple[Array, Array]:
    """Return the random effects' mean, and a square root of their covariance.

    The mean is zero if the tail leaves none. The covariance is divided by the errors'
    ``κ = E(1/u)``. Where the two parts' variances have no ratio, their dispersions
    stand in.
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
    """Return the decorrelated residuals of sets of scaled responses, (n, sets, N)."""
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

    The first of the ``columns``, (n, 1 + sets, N), is ``g``, and the others are the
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
    """Return standardised, decorrelated residuals given each subject's weight, (n, N).

    ``weight``, (N,), is the mixing weight of whichever of the effects and the errors
    has the heavy tail.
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
    """Return the decorrelated residual of each fitted row, in the user's order."""
    parts = [
        decorrelate(problem.spec, chunk, point, chunk.response[:, None])
        for chunk in problem.panel.chunks
    ]
    return problem.panel.by_row(parts)[:, 0]
