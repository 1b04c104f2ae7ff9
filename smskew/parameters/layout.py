"""The labelled vector of free parameters that users see as ``params``."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smskew.component import Parameter
from smskew.families import HALF_NORMAL_MEAN, unpack
from smskew.numerics.arrays import Array
from smskew.numerics.intervals import Scales
from smskew.numerics.stencil import STEP
from smskew.parameters.chart import Chart
from smskew.parameters.estimates import Estimates, symmetric_root
from smskew.parameters.specification import Point, Specification


def is_labelled(values: Any) -> bool:
    """Whether a user's values come with labels rather than by position."""
    return isinstance(values, Mapping) or (
        isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex)
    )


class Layout(Chart):
    """β, ``D``, ``Δ``, σ², the tail, the errors' own parameters, and the correlation.

    It is also a chart, so that the score and Hessian can be had in these units.
    """

    def __init__(
        self, spec: Specification, fixed: Sequence[str], random: Sequence[str]
    ) -> None:
        super().__init__(spec, n_linear=0)
        self.random = tuple(random)
        self.fixed = slice(0, spec.p)
        self.dispersion = slice(spec.p, spec.p + len(spec.entries[0]))
        self.delta = slice(self.dispersion.stop, self.tail.start - 1)
        self.scale = self.tail.start - 1
        self.parameters = _distinct(
            [Parameter(n, testable=True) for n in fixed], self._others()
        )
        self.names = [parameter.name for parameter in self.parameters]

    def _others(self) -> list[Parameter]:
        spec = self.spec
        effects = ["".join(name.split()) for name in self.random]
        others = [
            Parameter(f"D.{effects[i]}", 0.0)
            if i == j
            else Parameter(f"D.{effects[j]}.{effects[i]}", testable=True)
            for i, j in zip(*spec.entries, strict=True)
        ]
        others += [Parameter(f"delta.{effects[j]}") for j in spec.skew_terms]
        others.append(Parameter("scale", 0.0))
        tails = zip(spec.tail_parameters, spec.held_tails, strict=True)
        free = [parameter for parameter, held in tails if held is None]
        skew = [Parameter("delta.error")] * spec.skewed_errors
        others += free[: spec.n_tail] + skew + free[spec.n_tail :]
        return others + (
            [] if spec.structure is None else list(spec.structure.parameters)
        )

    @property
    def deltas(self) -> list[int]:
        """Positions of the effects' Δ and the errors'."""
        own = [self.errors.start] * self.spec.skewed_errors
        return [*range(self.delta.start, self.delta.stop), *own]

    @property
    def tails(self) -> list[int]:
        """Positions of both parts' free tail parameters."""
        places = range(self.tail.start, self.errors.stop)
        return [j for j in places if j not in self.deltas]

    @property
    def ranges(self) -> Array:
        """The lower and the upper limits, (2, size)."""
        return np.array([(p.lower, p.upper) for p in self.parameters]).T

    def scales(self, *, reciprocals: bool) -> Scales:
        """Those of the Wald intervals; ``reciprocals`` takes 1/ν for log ν."""
        inverted = np.array([p.reciprocal and reciprocals for p in self.parameters])
        return Scales(self.ranges[0], self.ranges[1], inverted)

    def reading(self, point: Point) -> Array:
        """``params`` less β's constant part, which would blur small differences."""
        scaling = replace(self.spec.scaling, offset=np.zeros(self.spec.p))
        return self.pack(Estimates.at(replace(self.spec, scaling=scaling), point))

    def pack(self, estimates: Estimates) -> Array:
        """The vector of free parameters."""
        rows, columns = self.spec.entries
        parts = [
            estimates.fixed,
            estimates.dispersion[..., rows, columns],
            estimates.delta[..., list(self.spec.skew_terms)],
            estimates.scale[..., None],
            estimates.tail[..., self.spec.tail.free],
            estimates.correlation,
        ]
        if self.spec.errors is not None and estimates.errors is not None:
            parts.insert(-1, estimates.errors[..., self.spec.errors.free])
        return np.concatenate(parts, axis=-1)

    def unpack(self, x: Array) -> Estimates:
        """The inverse of ``pack``."""
        spec, terms = self.spec, list(self.spec.skew_terms)
        rows, columns = spec.entries
        dispersion = np.zeros((*x.shape[:-1], spec.q, spec.q))
        dispersion[..., rows, columns] = dispersion[..., columns, rows] = x[
            ..., self.dispersion
        ]
        delta = np.zeros(dispersion.shape[:-1])
        if spec.splits_a_block:  # The other entries follow from λ = 0 there.
            loading = symmetric_root(dispersion)[..., terms]
            weights = np.linalg.pinv(loading[..., terms, :]) @ x[..., self.delta, None]
            delta = (loading @ weights)[..., 0]
        delta[..., terms] = x[..., self.delta]
        tail = spec.tail.complete(x[..., self.tail])
        return Estimates(
            x[..., self.fixed],
            dispersion,
            delta,
            x[..., self.scale],
            tail,
            x[..., self.correlation],
            None if spec.errors is None else spec.errors.complete(x[..., self.errors]),
        )

    def decode(self, x: Array) -> Point:
        if self.spec.errors is None:
            return super().decode(x)
        return self.unpack(x).point(self.spec)

    def vector(self, params: Any) -> Array:
        """A user's parameters in order: by label if they have labels."""
        if is_labelled(params):
            given = list(params.keys())
            wrong = {
                "missing": [name for name in self.names if name not in given],
                "unknown": [name for name in given if name not in self.names],
            }
            if any(wrong.values()) and self.spec.process is not None:
                raise ValueError(
                    "A posterior's params do not fix a model with a Dirichlet process, "
                    "whose G is random. Use the posterior's own methods."
                )
            if any(wrong.values()):
                found = "; ".join(
                    f"{kind}: {names}" for kind, names in wrong.items() if names
                )
                raise ValueError(
                    f"The parameters' labels do not fit this model ({found})."
                )
            params = [params[name] for name in self.names]
        x = np.array(params, dtype=float)
        if x.shape != (self.size,):
            raise ValueError(
                f"This model has {self.size} parameters, {self.names}; got shape "
                f"{x.shape}."
            )
        x[self.tail] = np.minimum(x[self.tail], self.spec.tail.largest)
        own = self.tails[self.spec.n_tail :]
        x[own] = np.minimum(x[own], self.spec.error_tail.largest)
        return x

    def point(self, params: Any) -> Point:
        """A user's parameters, checked and scaled."""
        x, spec = self.vector(params), self.spec
        for name, value in zip(self.names, x, strict=True):
            if not np.isfinite(value):
                raise ValueError(f"The parameter {name} must be finite; got {value}.")
        if x[self.scale] <= 0:
            raise ValueError(f"scale must be positive; got {x[self.scale]:g}.")
        tails = [spec.tail] * spec.n_tail + [spec.error_tail] * spec.n_errors
        for tail, place in zip(tails, self.tails, strict=False):
            tail.check(self.parameters[place], x[place])
        if spec.skewed_errors and x[self.errors.start] ** 2 > x[self.scale] * 1.000001:
            raise ValueError(
                "delta.error is too large: its square cannot exceed scale, the total "
                "dispersion of an error."
            )
        point = self.unpack(x).point(spec)
        if np.isnan(point.correlation).any():
            values = dict(
                zip(
                    self.names[self.correlation],
                    x[self.correlation].tolist(),
                    strict=True,
                )
            )
            raise ValueError(
                f"{values} is not a valid, stationary {spec.structure!r} correlation."
            )
        rounding = 1e-6 * np.abs(point.dispersion).max()
        if np.linalg.eigvalsh(point.dispersion)[0] < -rounding:
            raise ValueError(
                "The dispersion D of the random effects must be positive semi-definite."
            )
        loadings = spec.loadings(point.skew)
        if np.linalg.eigvalsh(point.dispersion - loadings @ loadings.T)[0] < -rounding:
            part = "diag(delta)^2" if spec.coordinatewise else "delta delta'"
            raise ValueError(
                f"delta is too large for D: D - {part} must be positive semi-definite."
            )
        return point

    def steps(self, x: Array) -> Array:
        spec, estimates = self.spec, self.unpack(x)
        sigma = np.sqrt(estimates.scale)[..., None]
        floor = 1e-3 * sigma**2 * (spec.scaling.random**2).sum(axis=1)
        spread = np.sqrt(np.diagonal(estimates.dispersion, axis1=-2, axis2=-1) + floor)
        lower, upper = self.ranges
        sizes = np.minimum(x - lower, upper - x)
        sizes[..., self.fixed] = sigma * np.linalg.norm(spec.scaling.fixed, axis=1)
        sizes[..., self.dispersion] = (
            spread[..., spec.entries[0]] * spread[..., spec.entries[1]]
        )
        sizes[..., self.delta] = spread[..., list(spec.skew_terms)]
        if spec.skewed_errors:
            sizes[..., self.errors.start] = sigma[..., 0]
        return STEP * sizes

    def algebra(self, inner: Array) -> tuple[Array, Array, Array]:
        point = self.unpack(inner).point(replace(self.spec, structure=None))
        return point.coefficients, point.dispersion, point.skew

    def tail_at(self, x: Array) -> tuple[Array, Array]:
        return self.spec.tail.complete(x), np.zeros(x.shape[:-1])

    def correlation_at(self, x: Array) -> Array:
        return x if self.spec.structure is None else self.spec.structure.coordinates(x)

    def effect_mean(self, estimates: Estimates) -> Array:
        """E(b), (..., q); NaN if the tail is too heavy for it to exist."""
        if self.spec.center or not estimates.delta.any():
            return np.zeros_like(estimates.delta)
        mean = self.spec.tail.skew_mean(unpack(estimates.tail))
        return np.where(np.isfinite(mean), mean, np.nan)[..., None] * estimates.delta

    def error_mean(self, estimates: Estimates) -> Array:
        """The mean of a further row's error, which one skewing variable leaves at 0."""
        shifted = self.spec.skewed_rows and not self.spec.center
        return HALF_NORMAL_MEAN * estimates.delta_error * shifted


def unused_name(name: str, taken: Container[str]) -> str:
    """Our labels give way, by a trailing underscore, to a column of the same name."""
    while name in taken:
        name += "_"
    return name


def _distinct(fixed: list[Parameter], others: list[Parameter]) -> tuple[Parameter, ...]:
    taken = {parameter.name for parameter in fixed}
    for parameter in others:
        fixed.append(replace(parameter, name=unused_name(parameter.name, taken)))
        taken.add(fixed[-1].name)
    return tuple(fixed)
