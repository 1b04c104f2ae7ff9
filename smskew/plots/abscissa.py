"""The horizontal axis of a trajectory, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smskew.data.design import Design, Rows
from smskew.data.formula.groups import match_labels
from smskew.numerics.arrays import Array
from smskew.plots.canvas import Axes, literal


@dataclass(frozen=True)
class Abscissa:
    """The variable on the horizontal axis of a plot of trajectories.

    ``column`` names a column of the design. None means the time, or else the order of a
    subject's rows.
    """

    design: Design
    column: str | None

    @classmethod
    def of(cls, design: Design, x: str | None) -> Abscissa:
        """Choose the variable on the horizontal axis of a plot of subjects'
        trajectories.

        It is the column of the fixed or random design named ``x``, or the time if ``x``
        is None. An unknown name raises ValueError.
        """
        names = design.names
        if x is None or x == names.time:
            return cls(design, None)
        known = list(dict.fromkeys(names.fixed + names.random))
        if x not in known:
            raise ValueError(
                f"x must be the model's time or one of its columns {known}; got {x!r}."
            )
        return cls(design, x)

    @property
    def label(self) -> str:
        """The text that labels the horizontal axis."""
        names = self.design.names
        if self.column is not None or names.time is None:
            return self.column or "Row within subject"
        in_days = names.time_unit == "days" and names.time_origin is None
        return f"{names.time} (days)" if in_days else names.time

    def values(self, rows: Rows) -> Array:
        """Return each row's position on the horizontal axis.

        The rows may be the fitted ones or new ones. Without a time column, a subject's
        new rows are numbered on from its fitted ones.
        """
        names = self.design.names
        fitted = self.design.rows
        if self.column is not None:
            if self.column in names.fixed:
                return rows.exog[:, names.fixed.index(self.column)]
            return rows.exog_re[:, names.random.index(self.column)]
        if names.time_origin is not None:
            elapsed = np.rint(rows.time * 86_400e6).astype("timedelta64[us]")
            return np.datetime64(names.time_origin) + elapsed
        if names.time is not None:
            return rows.time
        if rows is fitted:
            return rows.time + 1
        subject = match_labels(rows.labels, fitted.labels)[rows.codes]
        return rows.time + 1 + np.where(subject >= 0, fitted.row_counts[subject], 0)

    def format(self, ax: Axes) -> None:
        """Set the axis's ticks to read as the user's dates, periods or visits do."""
        from matplotlib import dates, ticker

        names = self.design.names
        if self.column is not None:
            return
        if names.time_origin is not None:
            locator = dates.AutoDateLocator(minticks=2, maxticks=6)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif names.time is None or names.time_levels or self._frequency:
            ax.xaxis.set_major_locator(
                ticker.MaxNLocator(3 if self._frequency else 6, integer=True)
            )
            ax.xaxis.set_major_formatter(lambda value, _: self._tick(round(value)))

    @property
    def _frequency(self) -> str:
        """The pandas frequency of the time column, such as "M", if it holds Periods.

        It is used to label the ticks, and is "" for any other type of time.
        """
        clock = getattr(self.design.encoder, "clock", None)
        return "" if clock is None else clock.held.partition("periods of frequency ")[2]

    def _tick(self, value: int) -> str:
        """Return the label of a tick: a visit's name, a period or a row number."""
        levels = self.design.names.time_levels
        if levels:
            later = f"+{value - len(levels) + 1}" if value > 0 else ""
            return literal(levels[value]) if 0 <= value < len(levels) else later
        return str(
            pd.Period(ordinal=value, freq=self._frequency) if self._frequency else value
        )
