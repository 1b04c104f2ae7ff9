"""What stands in for the rows after ``remove_data``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn

import pandas as pd

from smskew.numerics.arrays import Indices

REMOVED = (
    "This needs the fitted rows, which remove_data() discarded. The estimates, the "
    "summary, predict(new) and forecast(new, history=...) still work."
)


class _Removed:
    def __getattr__(self, name: str) -> NoReturn:
        # Python and pickle probe for private names, and must simply not find them.
        raise (AttributeError if name.startswith("_") else ValueError)(REMOVED)


@dataclass(frozen=True)
class RemovedRows(_Removed):
    """The subjects and their numbers of rows."""

    labels: pd.Index
    sizes: Indices
    n_dropped: int


@dataclass(frozen=True)
class RemovedPanel(_Removed):
    """The size of the panel."""

    n_rows: int
    n_subjects: int
