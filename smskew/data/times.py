"""Observation times, and the grid that they lie on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from smskew.data.design import Names
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.messages import listing
from smskew.storage.record import recorded

#: How far from a whole number of steps a gap may be, in steps.
_GRID_TOLERANCE = 1e-3
#: Any times written in decimals lie on some fine grid. One with more steps than
#: this in a typical gap is taken to be an accident of rounding.
_MOST_STEPS_IN_A_GAP = 40
#: The days in an average month.
MONTH = 365.2425 / 12
#: The most days by which any run of months differs from as many average ones.
MONTH_SLACK = 3.5
#: The most visits for a covariance over all of them, whose work grows as their
#: sixth power.
MOST_VISITS = 20


@dataclass(frozen=True)
class Times:
    """The time of each row, sorted by subject and then by time."""

    values: Array
    subject: Indices
    labels: pd.Index
    names: Names

    @cached_property
    def later(self) -> Indices:
        """The positions of the rows that follow another row of their subject."""
        return np.flatnonzero(self.subject[1:] == self.subject[:-1]) + 1

    @cached_property
    def gaps(self) -> Array:
        """The time since the subject's previous row, for each row that has one."""
        return np.diff(self.values)[self.later - 1]

    @cached_property
    def sizes(self) -> Indices:
        """The number of rows of each subject."""
        return np.bincount(self.subject, minlength=len(self.labels))

    @cached_property
    def typical_gap(self) -> float:
        """The median time between a subject's successive rows; 1 if there is none."""
        return float(np.median(self.gaps)) if len(self.gaps) else 1.0

    def who(self, subject: int | np.integer) -> str:
        """Return a subject's name for a message, such as "id=17"."""
        return f"{self.names.group}={self.labels[subject]}"

    @cached_property
    def repeated(self) -> Indices:
        """The positions of rows whose time is the previous row's, up to rounding."""
        rounding = 8 * np.finfo(float).eps * np.abs(self.values).max(initial=0)
        return self.later[self.gaps <= rounding]

    def without_repeats(self) -> Times:
        """Return the times without rows that repeat their subject's previous time."""
        values, subject = (
            np.delete(v, self.repeated) for v in (self.values, self.subject)
        )
        return replace(self, values=values, subject=subject)

    def require_distinct(self, structure: str) -> None:
        """Raise ValueError if a subject has two rows at one time.

        ``structure`` names the correlation that needs distinct times, for the message.
        """
        if len(self.repeated):
            row = self.repeated[0]
            raise ValueError(
                f"{structure} needs distinct times within a subject, but "
                f"{self.who(self.subject[row])} has two rows at "
                f"{self.names.when(self.values[row])}. Average or drop the repeats, or "
                "use independent errors."
            )

    def calendar_months(self) -> int:
        """Return the number of calendar months in the dates' common step, or 0 if none.

        The steps count as months if each subject keeps to one day of the month. A day
        that a month lacks falls on its last.
        """
        if self.names.time_origin is None or not len(self.gaps) or self.gaps.min() < 27:
            return 0
        days = np.datetime64(self.names.time_origin) + np.floor(self.values).astype(int)
        months = days.astype("datetime64[M]")
        day = days - months
        last = (days + 1).astype("datetime64[M]") > months
        now = self.later
        before = self.later - 1
        same = (day[now] == day[before]) | (last[now] & (day[now] < day[before]))
        same |= last[before] & (day[before] < day[now])
        steps = (months[now] - months[before]).astype(int)
        return int(np.gcd.reduce(steps)) if same.all() and steps.all() else 0

    def common_step(self, structure: str) -> float:
        """Return the largest step of which every gap between rows is a multiple.

        If there is none, raise a ValueError that names the correlation ``structure``.
        """
        if self.names.time is None or not len(self.gaps):
            return 1.0
        gaps = pd.unique(self.gaps)
        shortest = gaps.min()
        for parts in range(1, _MOST_STEPS_IN_A_GAP + 1):
            if self.typical_gap * parts / shortest > _MOST_STEPS_IN_A_GAP + 0.5:
                break
            counts = np.rint(gaps * parts / shortest)
            step = float(gaps @ counts / (counts @ counts))
            if not off_grid(gaps, step).any():
                return float(f"{step:.12g}")
        raise ValueError(
            f"{structure} needs times on a regular grid, but the gaps in "
            f"'{self.names.time}' (from {shortest:.6g} to {gaps.max():.6g}) have no "
            "common step. Use CAR1(), which takes any times; or give step=; or leave "
            "time= out to use the order of each subject's rows. To count lags in "
            "planned visits, give time= as an ordered Categorical."
        )


@recorded("visits")
@dataclass(frozen=True)
class Visits:
    """The distinct times of the fitted rows."""

    times: Array
    labels: tuple[str, ...]
    #: The name of the time variable.
    name: str

    @classmethod
    def of(cls, times: Times) -> Visits:
        """Return the distinct times, with labels unless they exceed ``MOST_VISITS``."""
        distinct = np.sort(pd.unique(times.values))
        names = times.names
        labels = map(names.label, distinct if len(distinct) <= MOST_VISITS else ())
        return cls(distinct, tuple(labels), names.time or "position")

    def __len__(self) -> int:
        return len(self.times)

    def named(self, place: int) -> str:
        """Return a visit's name for a message, such as "week=4", from its position."""
        return f"{self.name}={self.labels[place]}"

    def places(self, times: Array) -> Indices:
        """Return the position of each time among the visits, and refuse other times."""
        nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)
        if (np.abs(self.times[nearest] - times) > 1e-9 * np.ptp(self.times)).any():
            raise ValueError(
                f"The covariance is known only at the fitted visits ({self.name} = "
                f"{listing(self.labels, MOST_VISITS)}), and some rows are at another "
                "time. For other times, fit AR(1) or CAR1()."
            )
        return nearest


def off_grid(lags: Array, step: float, slack: float = 0.0) -> Array:
    """Mark each lag that is not a whole number of steps, give or take ``slack``."""
    steps = lags / step
    return np.abs(steps - np.rint(steps)) > _GRID_TOLERANCE + slack / step
