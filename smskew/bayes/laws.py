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
    """The prior of one parameter: a scipy distribution truncated to a range, with a map
    from the real line onto that range for the sampler to use.
    """

    law: Any
    lower: float
    upper: float

    @classmethod
    def within(cls, law: Any, parameter: Parameter) -> Scalar:
        """Truncate the scipy distribution ``law`` to the parameter's allowed range, for
        use as its prior; raise ValueError if it has no mass there.
        """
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
        """Map the sampler's unconstrained number ``x`` to a parameter value in the
        prior's range, by an exponential or, if the range is bounded, a logistic
        function.
        """
        if np.isinf(self.upper):
            return self.lower + np.exp(x)
        return self.lower + (self.upper - self.lower) * special.expit(x)

    def coordinate(self, value: Array) -> Array:
        """Map a parameter value to the sampler's unconstrained scale, by a log or a
        logit.

        A value on or beyond the limits of the prior's range is first moved just inside.
        """
        if np.isinf(self.upper):
            return np.log(
                np.maximum(value - self.lower, 1e-12 * abs(self.lower) + 1e-300)
            )
        share = (value - self.lower) / (self.upper - self.lower)
        return special.logit(np.clip(share, 1e-12, 1 - 1e-12))

    def inside(self, value: Array) -> Array:
        """Clip a parameter value so that it lies well within the prior's range, to
        start a chain from.
        """
        margin = min(self.upper - self.lower, self.lower or np.inf) / 20
        if np.isinf(margin):
            return value
        return np.clip(
            value, self.lower + margin * (self.lower > 0), self.upper - margin
        )

    def log_density(self, x: Array) -> Array:
        """Return the log prior density of the parameter on the sampler's unconstrained
        (log or logit) scale ``x``, including the Jacobian.
        """
        stretch = x if np.isinf(self.upper) else log_logistic(x)
        return self.law.logpdf(self.value(x)) + stretch

    def __str__(self) -> str:
        arguments = [f"{v:g}" for v in self.law.args]
        arguments += [f"{name}={v:g}" for name, v in self.law.kwds.items()]
        cut = (self.lower, self.upper) != tuple(self.law.support())
        limits = f" on ({self.lower:g}, {self.upper:g})" if cut else ""
        return f"{self.law.dist.name}({', '.join(arguments)}){limits}"


def values_at(tail: Tail, laws: Sequence[Scalar], x: Array) -> tuple[Array, Array]:
    """Turn the sampler's unconstrained numbers ``x`` into the parameters of a heavy-
    tailed family, such as the t's degrees of freedom.

    ``x`` and the priors ``laws`` cover only the free parameters. The first value holds
    all the parameters, fixed ones too. The second is the log of the typical size of the
    latent mixing weight that makes the tail heavy.
    """
    free = np.empty_like(x)
    for j, law in enumerate(laws):
        free[..., j] = np.minimum(law.value(x[..., j]), tail.largest)
    values = tail.complete(free)
    return values, tail.log_unit(unpack(values)) + np.zeros(x.shape[:-1])


def log_logistic(x: Array) -> Array:
    """Return the log density of the logit of a uniform variable."""
    return special.log_expit(x) + special.log_expit(-x)
