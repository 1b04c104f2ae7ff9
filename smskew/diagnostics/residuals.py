"""Decorrelated residuals.

With ``κ = E(1/u)`` and ``μ = E(T/√u)``, a subject's responses have the mean
``location + μZΔ`` and the covariance ``κσ²(ZΓ*Z' + C)``, where

    Γ* = (D − μ²ΔΔ'/κ)/σ².

Decorrelating solves with the Cholesky factor of ``σ²(ZΓ*Z' + C)`` in time order. That
is each row less its linear forecast from the earlier ones, which needs only running
sums of q×q products. ``κ`` stays out, as it may be infinite.
"""

from __future__ import annotations

import numpy as np

from smskew.families import unpack
from smskew.numerics.arrays import (
    Array,
    cholesky,
    dot,
    outer,
    semidefinite_factor,
    solve_lower,
)
from smskew.panel import Chunk
from smskew.parameters import Point, Specification
from smskew.problem import Problem


def whiten_errors(chunk: Chunk, point: Point, columns: Array) -> Array:
    """Remove the errors' serial correlation from columns, (n, k, N)."""
    if chunk.structure is None:
        return columns
    return chunk.factor(point.correlation).whiten(columns)


def _mean_and_root(spec: Specification, point: Point) -> tuple[Array, Array]:
    """``μΔ/σ``, or zero if there is no mean, and a root of ``Γ*``."""
    values = unpack(point.tail)
    factor = spec.tail.skew_mean(values)
    mean = point.skew * (factor if np.isfinite(factor) else 0.0)
    inflation = spec.tail.prior_moment(-1.0, values)
    return mean, semidefinite_factor(
        point.dispersion - np.outer(mean, mean) / inflation
    )


def _sum_of_earlier(rows: Array) -> Array:
    total = np.zeros_like(rows)
    np.cumsum(rows[:-1], axis=0, out=total[1:])
    return total


def decorrelate(
    spec: Specification, chunk: Chunk, point: Point, responses: Array
) -> Array:
    """Decorrelated residuals of several sets of scaled responses, (n, sets, N)."""
    mean, root = _mean_and_root(spec, point)
    z = chunk.columns[:, : spec.q]
    offset = point.coefficients[:-1] @ chunk.columns[:, :-1] - mean @ z
    centred = responses * point.coefficients[-1] + offset[:, None]
    z, errors = (whiten_errors(chunk, point, c) for c in (root.T @ z, centred))
    lower = cholesky(_sum_of_earlier(outer(z, z)) + np.eye(spec.q)[..., None])
    gain = solve_lower(lower, z[:, :, None])[:, :, 0]
    known = solve_lower(lower, _sum_of_earlier(outer(z, errors)))
    errors = errors - np.einsum("rqn,rqsn->rsn", gain, known)
    return errors / np.sqrt(1 + dot(gain, gain))[:, None]


def decorrelated_residuals(problem: Problem, point: Point) -> Array:
    """Those of the fitted rows, in the user's order."""
    parts = [
        decorrelate(problem.spec, chunk, point, chunk.columns[:, -1:])
        for chunk in problem.panel.chunks
    ]
    return problem.panel.by_row(parts)[:, 0]
