"""The numbers that a model is built on, as they leave the formula layer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray


@dataclass(frozen=True)
class Names:
    """What the columns and variables of a design are called."""

    response: str
    fixed: tuple[str, ...]
    random: tuple[str, ...]
    #: Sizes of the diagonal blocks of ``D``, in the order of ``random``.
    blocks: tuple[int, ...]
    #: Position of the random intercept in ``random``, whatever it is called.
    random_intercept: int | None
    #: Each fixed term with the positions of its columns in ``fixed``.
    terms: tuple[tuple[str, tuple[int, ...]], ...]
    group: str
    #: None where time is the order of a subject's rows.
    time: str | None
    #: "days" for dates and durations, "levels" for an ordered categorical, else "".
    time_unit: str
    #: Where times are dates, the ISO date of time 0: the first fitted day.
    time_origin: str | None = None
    #: Where time is an ordered categorical, the level at each of 0, 1, 2, ...
    time_levels: tuple[str, ...] = ()

    def when(self, value: float) -> str:
        """A time as messages name it."""
        shown = f"{value:.10g}" + " days" * (self.time_unit == "days")
        if 0 <= value < len(self.time_levels):
            shown = self.time_levels[int(value)]
        elif self.time_levels:
            shown = f"a level {'before' if value < 0 else 'after'} the fitted ones"
        elif self.time_origin is not None:
            moment = pd.Timestamp(self.time_origin) + pd.Timedelta(days=value)
            shown = str(moment.round("s")).removesuffix(" 00:00:00")
        return f"{self.time or 'position'}={shown}"


@dataclass(frozen=True)
class Rows:
    """The complete rows of a table, in the user's order.

    Of the table's ``len(index)`` rows, ``n`` are complete. Subjects are those
    with a complete row.
    """

    #: (n,), or None where the response was not asked for.
    endog: NDArray[np.float64] | None
    exog: NDArray[np.float64]  # (n, p)
    exog_re: NDArray[np.float64]  # (n, q)
    #: (n,) position of each row's subject in ``labels``.
    codes: NDArray[np.intp]
    #: The user's own group labels, sorted where they can be.
    labels: pd.Index
    #: (n,) time, or the row's position among all rows of its subject, from 0.
    time: NDArray[np.float64]
    #: (len(labels),) rows of each subject in the table, incomplete ones included.
    row_counts: NDArray[np.intp]
    #: The index of the whole table.
    index: pd.Index
    #: (len(index),) True for the complete rows.
    complete: NDArray[np.bool_]
    #: (n,) the known part of the mean, if the formula has one.
    offset: NDArray[np.float64] | None = None

    def linear(self, fixed: NDArray[np.float64]) -> NDArray[np.float64]:
        """``Xβ``, with any offset."""
        mean = self.exog @ fixed
        return mean if self.offset is None else mean + self.offset

    @property
    def sizes(self) -> NDArray[np.intp]:
        """The complete rows of each subject."""
        return np.bincount(self.codes)

    @property
    def n_dropped(self) -> int:
        """The rows of the table that are incomplete."""
        return len(self.index) - len(self.codes)


class Encoder(Protocol):
    """Turns further tables into matrices as the fitted one was. Can be pickled."""

    def fixed(self, data: Any) -> tuple[NDArray[np.float64], pd.Index]:
        """Return ``X`` for every row (NaN where incomplete) and the index."""

    def linear(self, data: Any, fixed: Any) -> tuple[NDArray[np.float64], pd.Index]:
        """The same for ``Xβ``, with any offset."""

    def random(self, data: Any) -> NDArray[np.float64]:
        """Return ``Z`` for every row (NaN where incomplete)."""

    def rows(self, data: Any, *, response: bool, time: bool) -> Rows:
        """Return the complete rows; ``time=False`` needs no time column."""


@dataclass(frozen=True)
class Design:
    """A table's rows, their names, and the means to read more like them."""

    rows: Rows
    names: Names
    encoder: Encoder
    #: The whole formula as the user wrote it and its fixed part; None for arrays.
    formula: str | None
    fixed_formula: str | None
