"""The expected information, where it has no closed form."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smskew.numerics.arrays import Array
from smskew.panel import Panel
from smskew.parameters import Point, Specification
from smskew.simulation import draw_chunk

#: Where the information has no closed form: the subjects simulated to estimate
#: it, unless they would have more rows than this.
_SUBJECTS, _ROWS = 20_000, 1_000_000


def simulated_information(
    spec: Specification, panel: Panel, point: Point, scores: Callable[[Panel], Array]
) -> Array:
    """The variance of the total score over copies of the data drawn at ``point``.

    The seed is fixed, so a test gives the same answer each time.
    """
    rng, total = np.random.default_rng(0), np.zeros(())
    copies = int(np.ceil(min(_SUBJECTS / panel.n_subjects, _ROWS / panel.n_rows)))
    for chunk in panel.chunks:
        count = len(chunk.subjects)
        at_once = max(min(2048 // count, 2**18 // chunk.cells), 1)
        for done in range(0, copies, at_once):
            these = min(at_once, copies - done)
            draws = draw_chunk(spec, chunk, point, these, rng)
            each = scores(Panel((chunk.with_responses(draws),)))
            total = total + each.T @ each
    return total / copies
