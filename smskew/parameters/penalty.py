"""Penalties that keep a distribution's shape away from its extremes."""

from __future__ import annotations

from smskew.families import Tail, Values
from smskew.numerics.arrays import Array


class Penalty:
    """That of Azzalini and Arellano-Valle (2013), on λ alone."""

    def of_skewness(self, tail: Tail, values: Values, shape_squared: Array) -> Array:
        """For one skewing variable, whose ``λ'λ`` is given."""
        return tail.skew_penalty(shape_squared, values)

    def of_tail(self, tail: Tail, values: Values) -> Array | float:
        """For a tail's parameters."""
        return 0.0
