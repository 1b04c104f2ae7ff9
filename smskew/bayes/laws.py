"""Prior densities, up to constants, for batches of parameters in scaled units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from smskew.families import Tail, unpack
from smskew.numerics.arrays import Array
from smskew.numerics.parameter import Parameter


@dataclass(frozen=True)
class Gaussian:
    """A normal vector with ``root·(x − mean)`` standard."""

    mean: Array
    root: Array

    def log_density(self, x: Array) -> Array:
        return -(((x - self.mean) @ self.root.T) ** 2).sum(axis=-1) / 2


@dataclass(frozen=True)
class InverseWishart:
    """Methods take a matrix's inverse, (..., q, q), and its log determinant."""

    df: float
    scale: Array

    def log_density(self, inverse: Array, logdet: Array) -> Array:
        trace = (inverse * self.scale).sum(axis=(-2, -1))
        return -((self.df + len(self.scale) + 1) * logdet + trace) / 2


@dataclass(frozen=True)
class HuangWand:
    """Half-t(2) spreads of unit scale, and uniform correlations (Huang and Wand, 2013).

    Unlike an inverse Wishart, it lets a variance be as small as the data say.
    """

    def log_density(self, inverse: Array, logdet: Array) -> Array:
        q = inverse.shape[-1]
        own = np.log1p(2 * np.diagonal(inverse, axis1=-2, axis2=-1)).sum(axis=-1)
        return -(1 + q) * logdet - (2 + q) / 2 * own


@dataclass(frozen=True)
class Scalar:
    """A scipy distribution cut to a range, and a map of the line onto that range."""

    law: Any
    lower: float
    upper: float

    @classmethod
    def within(cls, law: Any, parameter: Parameter) -> Scalar:
        """Cut to where both the law and the parameter live."""
        lower, upper = map(float, law.support())
        lower, upper = max(lower, parameter.lower), min(upper, parameter.upper)
        if not lower < upper:
            raise ValueError(
                f"The prior for {parameter.name} has no mass between "
                f"{parameter.lower:g} and {parameter.upper:g}, where it must lie."
            )
        return cls(law, lower, upper)

    def value(self, x: Array) -> Array:
        if np.isinf(self.upper):
            return self.lower + np.exp(x)
        return self.lower + (self.upper - self.lower) * special.expit(x)

    def coordinate(self, value: Array) -> Array:
        """The inverse of ``value``; a value outside the range is moved just inside."""
        if np.isinf(self.upper):
            return np.log(
                np.maximum(value - self.lower, 1e-12 * abs(self.lower) + 1e-300)
            )
        share = (value - self.lower) / (self.upper - self.lower)
        return special.logit(np.clip(share, 1e-12, 1 - 1e-12))

    def inside(self, value: Array) -> Array:
        """The nearest value that is well within the range."""
        margin = min(self.upper - self.lower, self.lower or np.inf) / 20
        if np.isinf(margin):
            return value
        return np.clip(
            value, self.lower + margin * (self.lower > 0), self.upper - margin
        )

    def log_density(self, x: Array) -> Array:
        """Of the coordinate."""
        stretch = x if np.isinf(self.upper) else log_logistic(x)
        return self.law.logpdf(self.value(x)) + stretch

    def __str__(self) -> str:
        given = [f"{v:g}" for v in self.law.args]
        given += [f"{name}={v:g}" for name, v in self.law.kwds.items()]
        cut = (self.lower, self.upper) != tuple(self.law.support())
        limits = f" on ({self.lower:g}, {self.upper:g})" if cut else ""
        return f"{self.law.dist.name}({', '.join(given)}){limits}"


def values_at(tail: Tail, laws: Sequence[Scalar], x: Array) -> tuple[Array, Array]:
    """All a tail's parameters, and its log unit, at the free ones' coordinates."""
    free = np.empty_like(x)
    for j, law in enumerate(laws):
        free[..., j] = np.minimum(law.value(x[..., j]), tail.largest)
    values = tail.complete(free)
    return values, tail.log_unit(unpack(values)) + np.zeros(x.shape[:-1])


def log_logistic(x: Array) -> Array:
    """The log density of the logit of a uniform variable."""
    return special.log_expit(x) + special.log_expit(-x)
