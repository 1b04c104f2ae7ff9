"""Where the search begins."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.likelihood.forms import reduce, solve
from smskew.numerics.arrays import Array, dot
from smskew.panel import Panel
from smskew.parameters import Point, Specification
from smskew.parameters.effects import block_factor, symmetric_loading

#: How far towards the edge of the skew-normal family a start lies, from 0 to 1.
_REACH = 0.9


def symmetric_starts(spec: Specification, panel: Panel) -> Point:
    """A rough fit for each of the correlation's starts, with each of the tail's."""
    correlation = (
        np.zeros((1, 0)) if spec.structure is None else spec.structure.starts()
    )
    rough = _rough_fit(spec, panel, correlation)
    return with_tails(spec, rough, spec.tail.starts())


def with_tails(spec: Specification, points: Point, tails: Array) -> Point:
    """Every point with every tail, each keeping the spread of a typical subject."""
    points = points[np.repeat(np.arange(len(points)), len(tails))]
    tails = np.tile(tails, (len(points) // len(tails), 1))
    change = spec.tail.log_unit(unpack(points.tail)) - spec.tail.log_unit(unpack(tails))
    stretch = np.exp((change + np.zeros(len(tails))) / 2)[:, None]
    return replace(points, coefficients=points.coefficients * stretch, tail=tails)


def _rough_fit(spec: Specification, panel: Panel, correlation: Array) -> Point:
    """A few rounds of reweighted least squares and EM, from a generous ``D``.

    With a heavy tail the weights and a median keep outlying subjects out of it.
    """
    q, batch = spec.q, len(correlation)
    reduced = [reduce(chunk, correlation) for chunk in panel.chunks]
    sizes = np.concatenate([chunk.observed.sum(axis=0) for chunk in panel.chunks])
    bounds = np.cumsum([len(chunk.subjects) for chunk in panel.chunks])[:-1]
    coefficients = np.zeros((batch, q + spec.p + 1))
    coefficients[:, -1] = 1
    dispersion = np.tile(10 * np.eye(q), (batch, 1, 1))
    weights = np.ones((batch, len(sizes)))
    for _ in range(2 if spec.tail.is_normal else 4):
        forms = [solve(part, coefficients, dispersion, None) for part in reduced]
        gram = sum(
            f.weighted_gram(u)
            for f, u in zip(forms, np.split(weights, bounds, -1), strict=True)
        )
        coefficients[:, q:-1] = _least_squares(np.asarray(gram)[:, q:, q:])
        forms = [solve(part, coefficients, dispersion, None) for part in reduced]
        distance, w, precision = (
            np.concatenate([getattr(f, name) for f in forms], axis=-1)
            for name in ("mahalanobis", "w", "precision")
        )
        effects = dispersion @ w
        # The residual sum of squares about each subject's own line, and its freedom.
        residual = np.maximum(distance - dot(w, effects), 1e-12 * distance)
        freedom = np.maximum(
            sizes - np.einsum("bij,bijn->bn", dispersion, precision), 1e-9
        )
        scale = (weights * residual).sum(axis=1) / freedom.sum(axis=1)
        if not spec.tail.is_normal:
            typical = np.median(distance / sizes, axis=1, keepdims=True) + 1e-300
            weights = (4 + sizes) / (4 + distance / typical)
            scale = (weights * residual).sum(axis=1) / freedom.sum(axis=1)
        spread = (weights[:, None] * effects) @ effects.swapaxes(1, 2) / len(sizes)
        doubt = dispersion - dispersion @ precision.mean(axis=-1) @ dispersion
        dispersion = (spread / scale[:, None, None] + doubt / 4) * spec.pattern
    normal = np.tile(spec.tail.values(np.zeros(spec.n_tail)), (batch, 1))
    stretch = np.exp(-(spec.tail.log_unit(unpack(normal)) + np.log(scale)) / 2)
    return Point(
        coefficients * stretch[:, None],
        dispersion,
        np.zeros((batch, q)),
        normal,
        correlation,
    )


def _least_squares(gram: Array) -> Array:
    """−β from the Gram matrix of ``[X y]``, which a sample may leave singular."""
    normal = gram[:, :-1, :-1]
    ridge = (
        1e-14
        * np.trace(normal, axis1=1, axis2=2)[:, None, None]
        * np.eye(normal.shape[1])
    )
    return -np.linalg.solve(normal + ridge, gram[:, :-1, -1:])[..., 0]


@cache
def directions(dimension: int, count: int) -> Array:
    """About ``count`` well-spread unit vectors, in opposite pairs."""
    if dimension == 1:
        half = np.ones((1, 1))
    elif dimension == 2:
        angles = np.arange(count // 2) * 2 * np.pi / count
        half = np.column_stack([np.cos(angles), np.sin(angles)])
    else:  # The axes, then whichever of a fixed cloud is farthest from those taken.
        cloud = np.random.default_rng(0).standard_normal((50 * count, dimension))
        cloud /= np.linalg.norm(cloud, axis=1, keepdims=True)
        half = np.eye(dimension)
        while 2 * len(half) < count:
            half = np.vstack([half, cloud[np.abs(cloud @ half.T).max(axis=1).argmin()]])
    return np.vstack([half, -half])


def skewed_starts(
    spec: Specification, seed: Point, count: int, reach: float = _REACH
) -> Point:
    """Skew one fit in many directions, keeping its effects' mean and covariance."""
    mean = HALF_NORMAL_MEAN
    covariance = (
        seed.dispersion - mean**2 * np.outer(seed.skew, seed.skew)
    ) * spec.pattern
    # Skewness can show in a direction where a symmetric fit finds no variance.
    lower = block_factor(spec, covariance + 0.03 * np.eye(spec.q))
    if spec.splits_a_block:
        lower = symmetric_loading(spec, lower)
    units = directions(len(spec.skew_terms), count)
    skew = reach / np.sqrt(1 - mean**2) * units @ lower[:, list(spec.skew_terms)].T
    dispersion = lower @ lower.T + mean**2 * skew[:, :, None] * skew[:, None, :]
    dispersion = dispersion * spec.pattern
    # Dropping the entries between blocks can leave Δ too long for D.
    length = np.sqrt(
        (skew * np.linalg.solve(dispersion, skew[..., None])[..., 0]).sum(axis=1)
    )
    skew *= np.minimum(1, 0.98 / length)[:, None]
    points = seed[None][np.zeros(len(skew), dtype=int)]
    unit = np.exp(-spec.tail.log_unit(unpack(seed.tail)) / 2)
    points.coefficients[:, : spec.q] += mean * unit * (skew - seed.skew)
    return replace(points, dispersion=dispersion, skew=skew)
