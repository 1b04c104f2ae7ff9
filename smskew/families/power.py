"""What the t and slash tails share: one parameter ν, normal as it grows.

The search coordinate ``x`` sets ``1/ν`` in proportion to ``|sin x|`` to some power.
The normal limit and the floor of ν are then ordinary stationary points.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from smskew.families.tail import Tail
from smskew.numerics.arrays import Array
from smskew.numerics.parameter import Edge, Parameter

#: The ν that stands for the normal limit. A finite number keeps ``params`` usable
#: in contrasts, where zero times infinity would spoil every other entry.
NORMAL_LIMIT = 1e8


def log_spacing(shape: Array) -> Array:
    """Return the node spacing in ``log u`` at which the trapezoid rule integrates a
    gamma density of this shape to 1e-9.

    The rule's relative error is ``2|Γ(shape + 2πi/step)|/Γ(shape)``, whatever the rate.
    """
    return 2 * np.pi / (1 + np.sqrt(196 + 46 * shape))


@dataclass(frozen=True)
class PowerTail(Tail):
    """The base of the t and slash tails, which have one parameter ν.

    The response's moments exist below the order ``ν · moments_per_nu``.
    """

    fixed: tuple[float | None, ...] = (None,)

    largest = NORMAL_LIMIT
    moments_per_nu: ClassVar[float]
    #: The power of |sin x| that makes the log-likelihood quadratic in x at 0.
    sine_power: ClassVar[int]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The name and range of ν, whose lower limit is raised if a mean must exist."""
        lower = 1 / self.moments_per_nu if self.needs_mean else 0.0
        return (Parameter("nu", lower, reciprocal=True),)

    @property
    def floor(self) -> float:
        """The smallest tail parameter ν that the optimiser may try, since towards zero
        the likelihood can be unbounded.
        """
        return (1.01 if self.needs_mean else 0.25) / self.moments_per_nu

    @property
    def _span(self) -> float:
        """The width of the range of 1/ν, from the normal limit to the least ν."""
        return 1 / self.floor - 1 / NORMAL_LIMIT

    @property
    def _stretch(self) -> float:
        """The constant ``c`` in the map ``1/ν ∝ |sin(x/c)|^k`` from the optimiser's
        unconstrained parameter ``x`` to the tail parameter ν.

        It makes ``1/ν ≈ |x|^k`` for small ``x``, whatever the least ν allowed.
        """
        return float(self._span ** (1 / self.sine_power))

    def _value(self, position: int, coordinate: Array) -> Array:
        """Return the tail parameter ν from the optimiser's unconstrained parameter.

        ``1/ν`` follows a power of its sine, between the normal limit and the least ν.
        """
        share = np.abs(np.sin(coordinate / self._stretch)) ** self.sine_power
        return 1 / (1 / NORMAL_LIMIT + self._span * share)

    def _coordinate(self, position: int, value: Array) -> Array:
        """Return the optimiser's unconstrained parameter for a tail parameter ν, which
        is first clipped to its allowed range.
        """
        share = np.clip((1 / value - 1 / NORMAL_LIMIT) / self._span, 0, 1)
        return self._stretch * np.arcsin(share ** (1 / self.sine_power))

    def has_weight_score(self, values: Array) -> bool:
        """Return whether the likelihood's derivative in ν can be had by quadrature of
        the score of the latent mixing weight.

        The class must define ``weight_score``, and ν must be estimated and below 100.
        """
        defines_score = "weight_score" in vars(
            type(self)
        )  # A subclass may have another law.
        return bool(defines_score and self.free and (values < 100).all())

    def _starts(self, distances: Array) -> list[tuple[float, ...]]:
        """Return two starting values of ν: a moderate tail, and a heavy one."""
        return [(order / self.moments_per_nu,) for order in (6.0, 2.0)]

    def default_priors(self, estimate: Array) -> list[Any]:
        """Return the default prior of ν, a shifted gamma, given its ML estimate."""
        # Above where the variance exists, unless the data come close to that.
        lower = 2 / self.moments_per_nu
        if estimate[0] < 1.6 * lower:
            lower = self.parameters[0].lower
        return [stats.gamma(2, loc=lower, scale=10 / self.moments_per_nu)]

    def edge(self, coordinates: Array) -> Edge | None:
        """Return the boundary that the estimate of ν is near, or None.

        It is the normal limit or the least ν allowed, with a note for the summary.
        ``coordinates`` holds ν on the optimiser's unconstrained scale.
        """
        if not self.free:
            return None
        (nu,) = self.values(coordinates)
        if nu > 200:
            note = (
                f"nu is at the normal limit (shown as {NORMAL_LIMIT:.0e}): the data "
                "give no sign of heavy tails, and a normal tail fits as well."
            )
            return Edge(np.zeros(1), ("nu",), note)
        if nu < 1.001 * self.floor:
            note = (
                f"nu is at its floor of {self.floor:g}: the data ask for heavier tails "
                "still."
            )
            if self.needs_mean:
                note += (
                    " A mean barely exists there, so centred fixed effects that share "
                    "a column with a random effect say little; use center=False."
                )
            return Edge(np.full(1, self._stretch * np.pi / 2), ("nu",), note)
        return None
