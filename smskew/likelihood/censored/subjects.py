"""A panel's subjects, by whether they have a censored row."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel

#: The most entries of dense matrices in a chunk of censored subjects.
_ENTRIES = 60_000


def alone(chunk: Chunk) -> Panel:
    """A panel of its subjects, numbered afresh."""
    return Panel((replace(chunk, subjects=np.arange(len(chunk.subjects))),))


@dataclass(frozen=True)
class Split:
    """The subjects keep their numbers."""

    exact: Panel
    censored: Panel
    #: The subjects with several censored rows.
    load: int

    @classmethod
    def of(cls, panel: Panel) -> Split:
        if "split" not in panel.memo:
            exact: list[Chunk] = []
            censored: list[Chunk] = []
            for chunk in panel.chunks:
                counts = chunk.censored.sum(axis=0)
                order = np.argsort(counts, kind="stable")
                none, some = np.split(order, [np.count_nonzero(counts == 0)])
                step = max(_ENTRIES // (len(chunk.observed) + 2) ** 2, 1)
                exact += [chunk.take(none)] if len(none) else []
                censored += [
                    chunk.take(some[j : j + step]) for j in range(0, len(some), step)
                ]
            load = sum(int((c.censored.sum(axis=0) > 1).sum()) for c in censored)
            panel.memo["split"] = cls(Panel(tuple(exact)), Panel(tuple(censored)), load)
        return panel.memo["split"]
