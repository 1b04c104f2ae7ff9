"""Starts for a skewed family, made from a symmetric fit."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.likelihood import forms_at
from smskew.numerics.arrays import Array
from smskew.panel import Panel
from smskew.parameters import Point, Specification
from smskew.parameters.effects import block_factor, symmetric_loading

#: The largest √(Δ'D⁻¹Δ) of a start; λ is infinite at 1.
_NEAR_THE_EDGE = 0.998
#: The share of the errors' noise that a start adds to the effects' covariance.
_NOISE = 0.25


@cache
def directions(dimension: int, count: int) -> Array:
    """About ``count`` well-spread unit vectors, in opposite pairs."""
    if dimension == 1:
        half = np.ones((1, 1))
    elif dimension == 2:
        angles = np.arange(count // 2) * 2 * np.pi / count
        half = np.column_stack([np.cos(angles), np.sin(angles)])
    else:  # The axes, then whichever of a fixed cloud is farthest from those taken.
        cloud = np.random.default_rng(0).standard_normal((500 + count, dimension))
        cloud /= np.linalg.norm(cloud, axis=1, keepdims=True)
        half = np.eye(dimension)
        closeness = np.abs(cloud).max(axis=1)
        while 2 * len(half) < count:
            half = np.vstack([half, cloud[closeness.argmin()]])
            closeness = np.maximum(closeness, np.abs(cloud @ half[-1]))
    return np.vstack([half, -half])


class Seed:
    """A fit, with the normal distribution that matches its effects' moments."""

    def __init__(self, spec: Specification, panel: Panel, point: Point) -> None:
        self.spec, self.point = spec, point
        #: 1/√u for a typical subject.
        self.unit = np.exp(-spec.tail.log_unit(unpack(point.tail)) / 2)
        forms = [forms_at(spec, chunk, point) for chunk in panel.chunks]
        self.effects = point.dispersion @ np.concatenate([f.w for f in forms], axis=-1)
        # Skewness can show in a direction where a symmetric fit finds no variance,
        # so add a share of what the errors leave unresolved.
        precision = sum(f.precision.sum(axis=-1) for f in forms) / panel.n_subjects
        values, vectors = np.linalg.eigh(np.linalg.pinv(precision) - point.dispersion)
        unresolved = vectors * np.clip(values, 1e-3, 10) @ vectors.T
        covariance = point.dispersion - _outer(HALF_NORMAL_MEAN * point.skew)
        self.lower = block_factor(
            spec, (covariance + _NOISE * unresolved) * spec.pattern
        )
        if spec.splits_a_block:
            self.lower = symmetric_loading(spec, self.lower)
        self.free = self.lower[:, list(spec.skew_terms)]

    def moment_starts(self, count: int, reach: float) -> Point:
        """Skew it in about ``count`` directions, keeping the mean and covariance.

        A reach of 1 is the edge of the family.
        """
        mean, units = HALF_NORMAL_MEAN, directions(self.free.shape[1], count)
        skew = reach / np.sqrt(1 - mean**2) * units @ self.free.T
        return self._starts(
            mean * skew, skew, mean * self.unit * (skew - self.point.skew)
        )

    def edge_starts(self, count: int) -> Point:
        """Give a symmetric fit a sharp edge, just outside its cloud of effects.

        With infinite λ the effects lie on one side of a plane. Each face of the
        cloud is then a peak of the likelihood, and those nearest its centre are
        the highest.
        """
        cloud = np.linalg.solve(self.lower, self.effects)[list(self.spec.skew_terms)]
        units = directions(len(cloud), 64 * len(cloud))
        depth = -(units @ cloud).min(axis=1)
        order = np.argsort(depth)
        chosen: list[int] = []
        while len(order) and len(chosen) < count:
            chosen.append(order[0])
            order = order[units[order] @ units[order[0]] < 0.97]
        axes, depth = units[chosen] @ self.free.T, np.maximum(depth[chosen, None], 0)
        extra = depth / self.unit
        return self._starts(axes * extra, axes * np.hypot(1, extra), axes * depth)

    def _starts(self, extra: Array, skew: Array, shift: Array) -> Point:
        """Copies with ``extra·extra'`` added to D and the location shifted down."""
        dispersion = (self.lower @ self.lower.T + _outer(extra)) * self.spec.pattern
        # Dropping the entries between blocks can leave Δ too long for D.
        squared = (skew * np.linalg.solve(dispersion, skew[..., None])[..., 0]).sum(
            axis=1
        )
        skew = skew * np.minimum(1, _NEAR_THE_EDGE / np.sqrt(squared))[:, None]
        points = self.point[None][np.zeros(len(skew), dtype=int)]
        points.coefficients[:, : self.spec.q] += shift
        return replace(points, dispersion=dispersion, skew=skew)


def _outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]
