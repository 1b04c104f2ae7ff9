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
    """Return where each block lies in a vector that holds them all, by its name."""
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
        """The name and range of each of the block's free parameters."""

    @abstractmethod
    def pack(self, estimates: Estimates) -> Array:
        """Return the block's values, (..., size), taken from all the estimates."""

    @abstractmethod
    def unpack(self, values: Array) -> dict[str, Array]:
        """Return the block's values as named entries for ``Estimates.of``."""

    @cached_property
    def size(self) -> int:
        """The number of the block's free parameters."""
        return len(self.parameters)

    @property
    def ranges(self) -> Array:
        """The parameters' lower limits and upper limits, (2, size)."""
        return np.reshape([(p.lower, p.upper) for p in self.parameters], (-1, 2)).T

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
        """Raise ValueError if a user's finite values for the block define no model.

        ``labels`` are the block's parameters, named as in ``params``.
        """
        return

    def step_sizes(self, x: Array) -> Array | float:
        """Return how much each search coordinate must change to matter."""
        return 1.0

    def typical_changes(self, estimates: Estimates, scale: Array) -> Array:
        """Return how much each of the block's values must change to matter.

        ``scale`` is the σ² of a typical row. The result sizes finite differences.
        """
        values = self.pack(estimates)
        (lower, upper) = self.ranges
        return np.minimum(values - lower, upper - values)

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        """Yield each boundary that the search coordinates ``x`` have reached.

        ``attempt`` moves the fit onto a boundary if that costs no likelihood.
        """
        yield from ()

    def _onto(self, edge: Edge | None, attempt: Attempt) -> Iterator[Reached]:
        """Try to move onto an edge, if there is one, and yield it on success."""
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
        return np.sqrt(scale)[..., None] * np.linalg.norm(self.scaling.fixed, axis=1)


class ErrorDispersion(Block):
    """The block of the errors' dispersion σ², which users see as ``scale``."""

    name = "scale"
    parameters = (Parameter("scale", 0.0),)

    def step_sizes(self, x: Array) -> Array:
        return np.abs(x)

    def pack(self, estimates: Estimates) -> Array:
        return estimates.scale[..., None]

    def unpack(self, values: Array) -> dict[str, Array]:
        return {"scale": values[..., 0]}

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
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
        """The tail's parameters, free and held, with the suffix on their names."""
        return [replace(p, name=p.name + self.suffix) for p in self.tail.parameters]

    @property
    def parameters(self) -> list[Parameter]:
        return [self.all_parameters[j] for j in self.tail.free]

    def pack(self, estimates: Estimates) -> Array:
        return getattr(estimates, self.name)[..., self.tail.free]

    def unpack(self, values: Array) -> dict[str, Array]:
        return {self.name: self.tail.complete(values)}

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
        for parameter, value in zip(labels, self.pack(estimates), strict=True):
            self.tail.check(parameter, value)

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        return replace(self, suffix="")._onto(self.tail.edge(x), attempt)
