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
    """Where runs of these lengths lie, end to end."""
    ends = np.cumsum([0, *sizes]).tolist()
    return list(map(slice, ends, ends[1:]))


def placed(blocks: Sequence["Block"]) -> dict[str, slice]:
    """Return where each block lies in a vector that holds them all, by its name."""
    names = [block.name for block in blocks]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two blocks are called {repeated[0]!r}. Rename one of them.")
    return dict(zip(names, places(block.size for block in blocks), strict=True))


class Reached(NamedTuple):
    """A boundary on which a block lies."""

    #: What ``at_boundary`` calls it; None for the names of the pinned parameters.
    label: str | None
    note: str
    #: Positions in the block of the parameters that cannot move.
    pinned: Sequence[int] = ()


class Block(ABC):
    """Some free parameters. Their values are the user's, and lie on the last axis."""

    #: What the block is called. No other block of its model has that name.
    name: str

    @property
    @abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """Their names and ranges."""

    @abstractmethod
    def pack(self, estimates: Estimates) -> Array:
        """Their values."""

    @abstractmethod
    def unpack(self, values: Array) -> dict[str, Array]:
        """The inverse of ``pack``, as arguments of ``Estimates.of``."""

    @cached_property
    def size(self) -> int:
        return len(self.parameters)

    @property
    def ranges(self) -> Array:
        """The lower and the upper limits, (2, size)."""
        return np.reshape([(p.lower, p.upper) for p in self.parameters], (-1, 2)).T

    def check(self, estimates: Estimates, labels: Sequence[Parameter]) -> None:
        """Refuse a user's finite values, if they are no model's."""
        return

    def step_sizes(self, x: Array) -> Array | float:
        """Return how much each search coordinate must change to matter."""
        return 1.0

    def typical_changes(self, estimates: Estimates, scale: Array) -> Array:
        """How much each value must change to matter, given a typical row's σ²."""
        values, (lower, upper) = self.pack(estimates), self.ranges
        return np.minimum(values - lower, upper - values)

    def settle(self, x: Array, attempt: Attempt) -> Iterator[Reached]:
        """Move from search coordinates onto each boundary that they have reached."""
        yield from ()

    def _onto(self, edge: Edge | None, attempt: Attempt) -> Iterator[Reached]:
        if edge is not None and attempt(edge.coordinates):
            names = [parameter.name for parameter in self.parameters]
            yield Reached(None, edge.note, [names.index(name) for name in edge.names])


@dataclass(frozen=True)
class FixedEffects(Block):
    """β."""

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


class Scale(Block):
    """σ²."""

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
    #: The field of ``Estimates`` that holds them.
    name: str
    #: Tells their names from those of another tail.
    suffix: str

    @property
    def all_parameters(self) -> list[Parameter]:
        """Those that are held too."""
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
