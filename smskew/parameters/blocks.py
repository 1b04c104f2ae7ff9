"""Blocks of parameters, and the order in which a vector holds them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smskew.data.scaling import Scaling
from smskew.families import Tail
from smskew.numerics.arrays import Array
from smskew.numerics.parameter import Edge, Parameter
from smskew.parameters.values import Estimates

#: Moves a block to these coordinates if that costs no likelihood, and says if it did.
Attempt = Callable[[Array], bool]


def places(sizes: Iterable[int]) -> list[slice]:
    """Return the slices of consecutive runs of the given lengths."""
    ends = np.cumsum([0, *sizes]).tolist()
    return list(map(slice, ends, ends[1:]))


def placed(blocks: Sequence["Block"]) -> dict[str, slice]:
    """Return the slice that each group of parameters takes in their joint vector.

    The groups lie end to end, in order, and the result is keyed by their names. A
    repeated name raises ValueError.
    """
    names = [block.name for block in blocks]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two blocks are called {repeated[0]!r}. Rename one of them.")
    return dict(zip(names, places(block.size for block in blocks), strict=True))


class Reached(NamedTuple):
    """A boundary of its parameter space on which a block's estimate lies."""

    #: What ``at_boundary`` calls it; None for the names of the pinned parameters.
    label: str | None
    note: str
    #: Positions in the block of the parameters that cannot move.
    pinned: Sequence[int] = ()


class Block(ABC):
    """A group of free parameters, with their values in the user's units.

    The values lie on the last axis of their arrays.
    """

    #: What the block is called. No other block of its model has that name.
    name: str

    @property
    @abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """The name and allowed range of each estimated parameter in this group."""

    @abstractmethod
    def pack(self, estimates: Estimates) -> Array:
        """Extract this group's estimated parameters from all the model's estimates.

        The result is a vector, (..., size), in the user's units and the order of
        ``params``.
        """

    @abstractmethod
    def unpack(self, values: Array) -> dict[str, Array]:
        """Turn this group's vector of parameters into named arrays, undoing ``pack``.

        ``Estimates.of`` assembles the model's estimates from every group's arrays.
        """

    @cached_property
    def size(self) -> int:
        """The number of estimated parameters in this group."""
        return len(self.parameters)

    @property
    def ranges(self) -> Array:
        """The parameters' lower limits and upper limits, (2, size)."""
        return np.reshape([(p.lower, p.upper) for p in self.parameters], (-1, 2)).T

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
        """Raise ValueError if values that a user gave for these parameters are invalid.

        The values, in ``estimates``, are known to be finite. ``labels`` are this
        group's parameters, named as in ``params``, for the message.
        """
        return

    def step_sizes(self, x: Array) -> Array | float:
        """Return a typical scale for each of this group's unconstrained parameters.

        ``x`` holds their values, as the optimiser sees them. The steps of finite
        differences are proportional to these scales.
        """
        return 1.0

    def typical_changes(self, estimates: Estimates, scale: Array) -> Array:
        """Return a typical scale for each of this group's parameters, in user units.

        The steps of finite differences in ``params`` are proportional to these scales.
        ``scale`` is the error σ² of a typical row. The default is each estimate's
        distance from the nearer end of its range.
        """
        values = self.pack(estimates)
        (lower, upper) = self.ranges
        return np.minimum(values - lower, upper - values)

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        """Move estimates that are near a boundary of the parameter space onto it.

        ``x`` holds this group's unconstrained parameters at the maximum.
        ``attempt(new_x)`` moves the fit there if the log-likelihood does not fall, and
        returns whether it did. A record of each boundary reached is yielded, with a
        note for the summary.
        """
        yield from ()

    def _onto(self, edge: Edge | None, attempt: Attempt) -> Iterator[Reached]:
        """Try to move the estimates onto a nearby boundary of the parameter space.

        ``edge`` describes the boundary, or is None if none is near. ``attempt`` makes
        the move if the log-likelihood does not fall. If so, this yields a record with
        the summary's note and the positions of the parameters that are pinned there.
        """
        if edge is not None and attempt(edge.coordinates):
            names = [parameter.name for parameter in self.parameters]
            yield Reached(None, edge.note, [names.index(name) for name in edge.names])


@dataclass(frozen=True)
class FixedEffects(Block):
    """The block of the fixed effects β."""

    names: tuple[str, ...]
    scaling: Scaling

    name = "fixed"

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter(name, testable=True) for name in self.names]

    def pack(self, estimates: Estimates) -> Array:
        return estimates.fixed

    def unpack(self, values: Array) -> dict[str, Array]:
        return {"fixed": values}

    def typical_changes(self, estimates: Estimates, scale: Array) -> Array:
        """Return a typical scale for each fixed effect, to size finite differences.

        It is the least-squares standard error from one average row of variance
        ``scale``.
        """
        return np.sqrt(scale)[..., None] * np.linalg.norm(self.scaling.fixed, axis=1)


class ErrorDispersion(Block):
    """The block of the errors' dispersion σ², which users see as ``scale``."""

    name = "scale"
    parameters = (Parameter("scale", 0.0),)

    def step_sizes(self, x: Array) -> Array:
        """Return ``|x|``, so that finite-difference steps in x = 1/σ are relative."""
        return np.abs(x)

    def pack(self, estimates: Estimates) -> Array:
        return estimates.scale[..., None]

    def unpack(self, values: Array) -> dict[str, Array]:
        return {"scale": values[..., 0]}

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
        """Raise ValueError unless the errors' σ² that a user gave is positive."""
        if estimates.scale <= 0:
            raise ValueError(f"scale must be positive; got {estimates.scale:g}.")


@dataclass(frozen=True)
class TailBlock(Block):
    """The free parameters of a tail."""

    tail: Tail
    #: The field of ``Estimates`` that holds the parameters.
    name: str
    #: Added to the parameters' names, to tell them from another tail's.
    suffix: str

    @property
    def all_parameters(self) -> list[Parameter]:
        """The tail's parameters (such as ν), whether estimated or held fixed.

        Their names end in the suffix, if any, that tells the effects' from the errors'.
        """
        return [replace(p, name=p.name + self.suffix) for p in self.tail.parameters]

    @property
    def parameters(self) -> list[Parameter]:
        return [self.all_parameters[j] for j in self.tail.free]

    def pack(self, estimates: Estimates) -> Array:
        return getattr(estimates, self.name)[..., self.tail.free]

    def unpack(self, values: Array) -> dict[str, Array]:
        """Return all the tail's parameters (such as ν) from the estimated ``values``.

        Those that are held fixed are filled in. The one key is the field of
        ``Estimates``.
        """
        return {self.name: self.tail.complete(values)}

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
        for parameter, value in zip(labels, self.pack(estimates), strict=True):
            self.tail.check(parameter, value)

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        return replace(self, suffix="")._onto(self.tail.edge(x), attempt)
