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
    """A multivariate normal prior, under which ``root·(x − mean)`` is standard."""

    mean: Array
    root: Array

    def log_density(self, x: Array) -> Array:
        """Return the log density of each vector, up to a constant."""
        return -(((x - self.mean) @ self.root.T) ** 2).sum(axis=-1) / 2


@dataclass(frozen=True)
class InverseWishart:
    """An inverse Wishart prior for a dispersion matrix."""

    df: float
    scale: Array

    def log_density(self, inverse: Array, logdet: Array) -> Array:
        """Return a matrix's log prior, from its inverse and its log determinant."""
        trace = (inverse * self.scale).sum(axis=(-2, -1))
        return -((self.df + len(self.scale) + 1) * logdet + trace) / 2


@dataclass(frozen=True)
class HuangWand:
    """The prior of Huang and Wand (2013) for a dispersion matrix.

    Its spreads are half-t(2) of unit scale, and its correlations are uniform. Unlike an
    inverse Wishart, it lets a variance be as small as the data say.
    """

    def log_density(self, inverse: Array, logdet: Array) -> Array:
        """Return a matrix's log prior, from its inverse and its log determinant."""
        q = inverse.shape[-1]
        by_variance = np.log1p(2 * np.diagonal(inverse, axis1=-2, axis2=-1)).sum(
            axis=-1
        )
        return -(1 + q) * logdet - (2 + q) / 2 * by_variance


@dataclass(frozen=True)
class Scalar:
    """A scipy distribution cut to a range, and a map of the line onto that range."""

    law: Any
    lower: float
    upper: float

    @classmethod
    def within(cls, law: Any, parameter: Parameter) -> Scalar:
        """Return the prior ``law``, cut to the range it shares with the parameter."""
        lower, upper = map(float, law.support())
        lower = max(lower, parameter.lower)
        upper = min(upper, parameter.upper)
        if not lower < upper:
            raise ValueError(
                f"The prior for {parameter.name} has no mass between "
                f"{parameter.lower:g} and {parameter.upper:g}, where it must lie."
            )
        return cls(law, lower, upper)

    def value(self, x: Array) -> Array:
        """Return the parameter's value at an unconstrained coordinate."""
        if np.isinf(self.upper):
            return self.lower + np.exp(x)
        return self.lower + (self.upper - self.lower) * special.expit(x)

    def coordinate(self, value: Array) -> Array:
        """Return a value's coordinate, first moving it just inside the range if need
        be.
        """
        if np.isinf(self.upper):
            return np.log(
                np.maximum(value - self.lower, 1e-12 * abs(self.lower) + 1e-300)
            )
        share = (value - self.lower) / (self.upper - self.lower)
        return special.logit(np.clip(share, 1e-12, 1 - 1e-12))

    def inside(self, value: Array) -> Array:
        """Return the nearest value that is well within the range."""
        margin = min(self.upper - self.lower, self.lower or np.inf) / 20
        if np.isinf(margin):
            return value
        return np.clip(
            value, self.lower + margin * (self.lower > 0), self.upper - margin
        )

    def log_density(self, x: Array) -> Array:
        """Return the log prior density of the coordinate ``x``, with its Jacobian."""
        stretch = x if np.isinf(self.upper) else log_logistic(x)
        return self.law.logpdf(self.value(x)) + stretch

    def __str__(self) -> str:
        arguments = [f"{v:g}" for v in self.law.args]
        arguments += [f"{name}={v:g}" for name, v in self.law.kwds.items()]
        cut = (self.lower, self.upper) != tuple(self.law.support())
        limits = f" on ({self.lower:g}, {self.upper:g})" if cut else ""
        return f"{self.law.dist.name}({', '.join(arguments)}){limits}"


def values_at(tail: Tail, laws: Sequence[Scalar], x: Array) -> tuple[Array, Array]:
    """Return all of a tail's parameters, and its log unit, at coordinates ``x``.

    ``x`` and ``laws`` cover only the free parameters. The unit is the typical size of
    the tail's weight.
    """
    free = np.empty_like(x)
    for j, law in enumerate(laws):
        free[..., j] = np.minimum(law.value(x[..., j]), tail.largest)
    values = tail.complete(free)
    return values, tail.log_unit(unpack(values)) + np.zeros(x.shape[:-1])


def log_logistic(x: Array) -> Array:
    """Return the log density of the logit of a uniform variable."""
    return special.log_expit(x) + special.log_expit(-x)
