"""Recognising a maximum on the boundary, and putting it exactly there.

A boundary counts as reached when moving onto it costs no log-likelihood.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from smskew.likelihood.objective import Objective
from smskew.numerics.arrays import Array
from smskew.parameters import Layout


@dataclass
class Boundary:
    """The optimiser's parameters, and the boundaries on which they lie."""

    x: Array
    #: What ``at_boundary`` lists, each with its note for the summary.
    notes: dict[str, str] = field(default_factory=dict)
    #: Positions in ``params`` of the parameters that cannot move.
    pinned: list[int] = field(default_factory=list)


def find_boundary(
    objective: Objective, layout: Layout, x: Array, value: float
) -> Boundary:
    """Move estimates onto each boundary of the parameter space that costs no
    likelihood.

    An example is a variance of zero. ``x`` holds the optimiser's unconstrained
    parameters, and ``value`` the log-likelihood there. Returns the moved parameters,
    with a note for each boundary and the positions of the parameters that it holds
    fixed.
    """
    boundary = Boundary(x)
    coords = objective.search_coords
    floor = value - 1e-6 - 1e-12 * objective.panel.n_rows

    def attempt(at: slice, coordinates: Array) -> bool:
        """Try moving the parameters ``x[at]`` to a boundary, at ``coordinates``.

        Keep the move and return True if the log-likelihood holds, within rounding.
        """
        x = boundary.x.copy()
        x[at] = coordinates
        if objective.value(x[None])[0] < floor:
            return False
        boundary.x = x
        return True

    for block, at in coords.blocks:
        for reached in block.settle(boundary.x[at], partial(attempt, at)):
            places = np.r_[layout.at[block.name]][list(reached.pinned)].tolist()
            boundary.pinned += places
            labels = (
                [reached.label] if reached.label else [layout.names[j] for j in places]
            )
            for label in labels:
                boundary.notes[label] = (
                    f"{boundary.notes.get(label, '')} {reached.note}".strip()
                )
    return boundary
