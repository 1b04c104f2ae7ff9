"""The labelled vector of free parameters that users see as ``params``."""

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smskew.numerics.arrays import Array
from smskew.numerics.intervals import Scales
from smskew.numerics.parameter import Parameter
from smskew.parameters.blocks import places
from smskew.parameters.coordinates import Parameterization
from smskew.parameters.specification import Specification
from smskew.parameters.values import Estimates, Point


def is_labelled(values: Any) -> bool:
    """Return whether a user's values come with labels rather than by position."""
    return isinstance(values, Mapping) or (
        isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex)
    )


def unused_name(name: str, taken: Container[str]) -> str:
    """Return a name with as many trailing underscores as keep it out of ``taken``.

    A parameter's label thus gives way to a user's column of the same name.
    """
    while name in taken:
        name += "_"
    return name


class Layout(Parameterization):
    """The order and labels of the vector ``params``, in the user's units.

    It holds the blocks' values in their order, but with σ² after the effects, as in
    MixedLM. It is also a parameterization, so the score and Hessian can be had in these
    units.
    """

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec, n_linear=0)
        _, effects, scale = places([spec.p, spec.effects.size, 1])
        self.at = spec.at | {"effects": effects, "scale": scale}
        self.inner = slice(0, self.size)  # The variances set a typical row's σ.
        #: Each block, with its place in ``params``.
        self.blocks = [(block, self.at[block.name]) for block in spec.blocks]
        #: For each of ``params``, its position among the search's coordinates.
        self.coordinate = np.argsort(np.r_[*(at for _, at in self.blocks)])
        self.dispersion = slice(spec.p, spec.p + spec.effects.n_entries)
        self.delta = slice(self.dispersion.stop, effects.stop)
        self.scale = scale.start
        #: Positions of the effects' Δ and then the errors'.
        self.deltas = np.r_[self.delta, self.at["error_skew"]].tolist()
        #: Positions of both tails' parameters.
        self.tails = np.r_[self.at["tail"], self.at["error_tail"]].tolist()
        #: Positions of the errors' correlation and variances.
        self.of_errors = np.r_[self.at["correlation"], self.at["variances"]].tolist()
        in_search_order = [
            parameter for block in spec.blocks for parameter in block.parameters
        ]
        self.parameters: list[Parameter] = []
        self.names: list[str] = []
        for parameter in (in_search_order[j] for j in self.coordinate):
            self.names.append(unused_name(parameter.name, self.names))
            self.parameters.append(replace(parameter, name=self.names[-1]))

    @property
    def is_direct(self) -> bool:
        return not any(np.any(b.scale_power) for b in self.spec.covariance.blocks)

    def scales(self, *, reciprocals: bool) -> Scales:
        """Return the scales on which the parameters' Wald intervals are symmetric.

        With ``reciprocals``, degrees of freedom take the scale 1/ν in place of log ν.
        """
        lower, upper = np.array([(p.lower, p.upper) for p in self.parameters]).T
        inverted = np.array([p.reciprocal and reciprocals for p in self.parameters])
        return Scales(lower, upper, inverted)

    def _joined(self, parts: list[Array]) -> Array:
        """Join one array per group of parameters into a vector like ``params``."""
        return np.concatenate(parts, axis=-1)[..., self.coordinate]

    def pack(self, estimates: Estimates) -> Array:
        """Return the estimates as the vector of free parameters, ``params``."""
        return self._joined([block.pack(estimates) for block in self.spec.blocks])

    def unpack(self, x: Array) -> Estimates:
        """Return the estimates that a vector of free parameters holds."""
        parts = (block.unpack(x[..., at]) for block, at in self.blocks)
        return Estimates.of({k: v for part in parts for k, v in part.items()})

    def params(self, point: Point) -> Array:
        """Convert parameter values in scaled units to the user's vector ``params``."""
        return self.pack(self.spec.estimates(point))

    def reading(self, point: Point) -> Array:
        """Return the user's vector ``params``, with β measured from a rough regression.

        ``point`` holds the parameter values in scaled units. The rough coefficients
        that the scaling takes out are not added back, since they would cost digits in
        finite differences.
        """
        scaling = replace(self.spec.scaling, offset=np.zeros(self.spec.p))
        return self.pack(replace(self.spec, scaling=scaling).estimates(point))

    def decode(self, x: Array) -> Point:
        """Convert a vector in the order and units of ``params`` to the form that the
        likelihood takes, in which the response and the design are standardised.
        """
        return self.spec.point(self.unpack(x))

    def vector(self, params: Any) -> Array:
        """Return a user's parameters as an array in order, matching any labels.

        Tail parameters, such as ν, are capped at the largest values that are allowed.
        """
        if is_labelled(params):
            self._check_labels(list(params.keys()))
            params = [params[name] for name in self.names]
        x = np.array(params, dtype=float)
        if x.shape != (self.size,):
            raise ValueError(
                f"This model has {self.size} parameters, {self.names}; got shape "
                f"{x.shape}."
            )
        for block in self.spec.tails:
            at = self.at[block.name]
            x[at] = np.minimum(x[at], block.tail.largest)
        return x

    def _check_labels(self, labels: list[str]) -> None:
        """Raise ValueError unless a user's labels are exactly this model's names."""
        wrong = {
            "missing": [name for name in self.names if name not in labels],
            "unknown": [name for name in labels if name not in self.names],
        }
        faults = "; ".join(f"{kind}: {names}" for kind, names in wrong.items() if names)
        if faults and self.spec.process:
            raise ValueError(
                "A posterior's params do not fix a model with a Dirichlet process, "
                "whose G is random. Use the posterior's own methods."
            )
        if faults:
            raise ValueError(
                f"The parameters' labels do not fit this model ({faults})."
            )

    def point(self, params: Any) -> Point:
        """Validate a user's ``params``, and convert them to the fit's scaled units."""
        x = self.vector(params)
        for name, value in zip(self.names, x, strict=True):
            if not np.isfinite(value):
                raise ValueError(f"The parameter {name} must be finite; got {value}.")
        estimates = self.unpack(x)
        for block, at in self.blocks:
            block.check(estimates, self.parameters[at])
        return self.spec.point(estimates)

    def sizes(self, x: Array) -> Array:
        estimates = self.unpack(x)
        scale = self.spec.typical_scale(estimates)
        return self._joined(
            [b.typical_changes(estimates, scale) for b, _ in self.blocks]
        )

    def algebra(self, inner: Array) -> tuple[Array, Array, Array]:
        point = self.decode(inner)
        return point.coefficients, point.dispersion, point.skew

    def tail_at(self, x: Array) -> tuple[Array, Array]:
        """Return all the effects' tail parameters (such as ν) from the estimated ``x``.

        Those held fixed are filled in. The second result, the log of the unit in which
        the latent mixing weight is measured, is zero here.
        """
        return self.spec.tail.complete(x), np.zeros(x.shape[:-1])

    def covariance_at(self, x: Array) -> Array:
        """Convert covariance parameters, such as correlations, to unbounded form."""
        return self.spec.covariance.coordinates(x)
