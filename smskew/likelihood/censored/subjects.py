"""A panel's subjects, by whether they have a censored row."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel

#: The most entries of dense matrices in a chunk of censored subjects.
_ENTRIES = 60_000


def alone(chunk: Chunk) -> Panel:
    """Return a batch of subjects as a data set of its own, renumbered from zero."""
    return Panel((replace(chunk, subjects=np.arange(len(chunk.subjects))),))


@dataclass(frozen=True)
class Split:
    """A panel's subjects, divided into those with and without a censored row.

    The subjects keep their numbers.
    """

    exact: Panel
    censored: Panel
    #: The number of subjects with several censored rows.
    load: int

    @classmethod
    def of(cls, panel: Panel) -> Split:
        """Divide the data into the subjects with and without a censored observation.

        The result is computed once, and cached on ``panel``.
        """
        if "split" not in panel.memo:
            exact: list[Chunk] = []
            censored: list[Chunk] = []
            for chunk in panel.chunks:
                counts = chunk.censored.sum(axis=0)
                order = np.argsort(counts, kind="stable")
                uncensored, affected = np.split(order, [np.count_nonzero(counts == 0)])
                step = max(_ENTRIES // (len(chunk.observed) + 2) ** 2, 1)
                exact += [chunk.take(uncensored)] if len(uncensored) else []
                censored += [
                    chunk.take(affected[j : j + step])
                    for j in range(0, len(affected), step)
                ]
            load = sum(int((c.censored.sum(axis=0) > 1).sum()) for c in censored)
            panel.memo["split"] = cls(Panel(tuple(exact)), Panel(tuple(censored)), load)
        return panel.memo["split"]
