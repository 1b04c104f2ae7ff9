"""Turn numbers, dates, durations or ordered levels into times."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smskew.data.formula.columns import Column, as_text, factorize, read_column
from smskew.data.formula.groups import warn_of_spaces
from smskew.numerics.messages import listing
from smskew.storage.record import recorded

#: A number inside a label. A hyphen is its sign only after a space, or at the start.
_NUMBER = re.compile(r"((?:(?<!\S)-)?\d+(?:\.\d+)?)")
_TICKS_PER_DAY = {
    unit: 86_400 * 1000**power for power, unit in enumerate(["s", "ms", "us", "ns"])
}


class Reading(Enum):
    """How a model interprets its time column: as amounts, as labels of visits, or as
    ranks of visits.
    """

    #: Numbers, dates or ordered levels, whose differences mean something.
    AMOUNTS = auto()
    #: Numbers, dates, ordered levels, or text that only names the visits.
    LABELS = auto()
    #: Visits in order, each one step after the last that anyone attended.
    RANKS = auto()


@recorded("clock")
@dataclass(frozen=True)
class Clock:
    """The rule that converts a time column (numbers, dates or visit labels) to numbers,
    kept from the fit so that new data are converted alike.
    """

    name: str
    #: What the column held, in the words of :func:`_describe`.
    held: str
    levels: tuple[Any, ...] = ()
    #: The day from which dates are counted, itself counted from 1970.
    origin: int = 0
    #: The zone whose wall clock is read; None where elapsed time is.
    zone: datetime.tzinfo | None = None

    @classmethod
    def learn(
        cls, name: str, column: Column, reading: Reading = Reading.AMOUNTS
    ) -> Clock:
        """Work out, from the fitted data's time column, the rule that converts its
        values to numbers.

        Dates become days since the earliest one, and visit labels become positions in
        their order. ``reading`` says whether the model needs amounts of time, only
        labels of visits, or their ranks. The column has no missing values.
        """
        values = column.values
        if reading is not Reading.AMOUNTS and column.kind in ("text", "category"):
            warn_of_spaces(name, factorize(values)[1], "visits")
        if reading is Reading.RANKS:
            return cls(name, "ordered levels", _visits_in_order(name, column))
        if column.kind == "category" and values.ordered:
            return cls(name, "ordered levels", tuple(values.categories.tolist()))
        column = _decode(column)
        held = _describe(column)
        if reading is Reading.LABELS and column.kind in ("text", "category"):
            levels = pd.Categorical(values).categories.tolist()
            return cls(name, "labels", tuple(sorted(levels, key=by_its_numbers)))
        if column.kind == "date":
            zone = _wall_clock_zone(column.values)
            days, _ = _days(_without_zone(column.values, zone))
            return cls(name, held, origin=int(days.min()), zone=zone)
        if column.kind in ("number", "bool", "duration", "period"):
            return cls(name, held)
        raise ValueError(
            f"The time {name!r} holds text ({listing(values.unique(), 3)}), which has "
            "no order. Convert it with pd.to_numeric or pd.to_datetime, or make it an "
            "ordered Categorical."
        )

    @property
    def unit(self) -> str:
        """The unit of the numeric times: "days" for dates and durations, "levels" for
        ordered visits, "labels" for unordered ones, or "" for the column's own unit.
        """
        if self.levels:
            return "labels" if self.held == "labels" else "levels"
        return "days" if self.held.startswith(("dates", "durations")) else ""

    @property
    def first_day(self) -> str | None:
        """The date of time zero, or None unless the times are dates."""
        is_date = self.held.startswith("dates")
        return str(np.datetime64(self.origin, "D")) if is_date else None

    def read(self, column: Column) -> NDArray[np.float64]:
        """Convert a time column without missing values to numbers, by the rule used for
        the fitted data.

        Dates become days since the first fitted date, durations days, and visit labels
        their positions in the fitted order. Numbers are kept.
        """
        if self.levels:
            return self._positions(column)
        column = _decode(column)
        if _describe(column) != self.held:
            raise ValueError(
                f"The time {self.name!r} held {self.held} in the fitted data, but "
                f"holds {_describe(column)} here. Convert it to match."
            )
        if column.kind == "period":
            return np.array(column.values.asi8, dtype=float)
        if self.unit != "days":
            return np.array(column.values, dtype=float)
        days, fraction = _days(_without_zone(column.values, self.zone))
        return (days - self.origin) + fraction

    def _positions(self, column: Column) -> NDArray[np.float64]:
        """Convert each row's visit label to its position (0, 1, ...) in the fitted
        order of visits.

        An ordered Categorical may add earlier levels, whose positions are negative, and
        later ones. Any other new level is refused.
        """
        levels = list(self.levels)
        first = 0
        if column.kind == "category" and column.values.ordered:
            # Levels added around the fitted ones are earlier and later visits.
            new_levels = column.values.categories.tolist()
            start = new_levels.index(levels[0]) if levels[0] in new_levels else 0
            if new_levels[start : start + len(levels)] == levels:
                levels = new_levels
                first = -start
        position = {level: i for i, level in enumerate(levels, first)}
        codes, seen = pd.factorize(column.values)
        if unknown := [level for level in seen.tolist() if level not in position]:
            raise ValueError(
                f"The time {self.name!r} has {listing(unknown)}, not among its fitted "
                f"levels {listing(levels)}. For earlier or later times, give an "
                "ordered Categorical whose levels continue the fitted ones."
            )
        return np.array([position[level] for level in seen.tolist()], float)[codes]


def by_its_numbers(label: Any) -> tuple[Any, ...]:
    """Return a key that sorts "Day -7", "Day 2", "Day 2.5" and "Day 10" in order."""
    parts = _NUMBER.split(as_text(label))
    return tuple(float(part) if j % 2 else part for j, part in enumerate(parts))


def is_merely_alphabetical(column: Column, levels: pd.Index) -> bool:
    """Return whether a column's levels are text sorted alphabetically by default,
    rather than in an order that the user chose.

    An order counts as chosen in a Categorical that is ordered, or whose ``levels`` in
    use are not sorted.
    """
    is_chosen = column.kind == "category" and (
        column.values.ordered or not levels.is_monotonic_increasing
    )
    return not is_chosen and isinstance(levels[0], str | bytes)


def _visits_in_order(name: str, column: Column) -> tuple[Any, ...]:
    """Return the distinct visits in order, and refuse text whose order is a guess."""
    index = factorize(column.values)[1]
    levels = index.tolist()
    if not is_merely_alphabetical(column, index):
        return tuple(levels)
    ordered = sorted(levels, key=by_its_numbers)
    differ_by_numbers = len({by_its_numbers(level)[::2] for level in levels}) == 1
    if differ_by_numbers or (column.kind == "category" and ordered == levels):
        return tuple(ordered)
    raise ValueError(
        f"The visits in {name!r} ({listing(levels, 4)}) have no clear order. Give them "
        "one, with pd.Categorical(..., categories=[...], ordered=True)."
    )


def read_time_column(values: Any, name: str) -> Column:
    """Read the user's time column, with its type and missing rows.

    Single-precision values are widened by way of their decimal text, so that 0.1, 0.2
    and 0.3 stay evenly spaced. ``name`` is for the error message.
    """
    if values.ndim != 1:
        raise ValueError(f"The time {name!r} must be one column.")
    column = read_column(values)
    if getattr(values.dtype, "numpy_dtype", values.dtype) != np.float32:
        return column
    # Widened as they are, 0.1, 0.2 and 0.3 in single precision lie on no grid.
    distinct, codes = np.unique(column.values.astype(np.float32), return_inverse=True)
    return read_column(pd.Series(distinct.astype(str).astype(float)[codes]))


def _decode(column: Column) -> Column:
    """Convert a categorical time column to a plain column of its values, which may be
    numbers or dates; return any other column unchanged.
    """
    if column.kind != "category":
        return column
    values = column.values
    return read_column(pd.Series(values.categories.take(values.codes)))


def _describe(column: Column) -> str:
    """Say what a time column holds, such as "numbers" or "dates with a time zone"."""
    if column.kind == "date":
        return "dates" if column.values.tz is None else "dates with a time zone"
    if column.kind == "period":
        return f"periods of frequency {column.values.freqstr}"
    return {"text": "text", "duration": "durations"}.get(column.kind, "numbers")


def _wall_clock_zone(dates: pd.DatetimeIndex) -> datetime.tzinfo | None:
    """Return the time zone in whose local time the dates should be spaced, or None to
    space them by elapsed time.

    Local time is used if the dates have a zone and all share a time of day in it.
    Weekly visits at nine are a week apart even across a change to summer time, whereas
    hourly readings must be spaced by the time that really elapsed.
    """
    if dates.tz is None:
        return None
    _, time_of_day = _days(dates.tz_localize(None).to_numpy())
    return dates.tz if (time_of_day == time_of_day[0]).all() else None


def _without_zone(values: pd.Index, zone: datetime.tzinfo | None) -> NDArray[Any]:
    """Strip the time zone from dates, after converting them to ``zone`` (UTC if None),
    and return a numpy array.

    Durations, and dates without a zone, keep their values.
    """
    if getattr(values, "tz", None) is not None:
        values = values.tz_convert(zone or "UTC").tz_localize(None)
    return np.asarray(values)


def _days(values: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Split dates or durations into whole days and fractions of a day.

    Dates count from 1970. The division is done in integers, so no digits are lost.
    """
    per_day = _TICKS_PER_DAY[np.datetime_data(values.dtype)[0]]
    days, ticks = np.divmod(values.view(np.int64), per_day)
    return days, ticks / per_day
