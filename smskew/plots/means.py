"""Marginal means with their intervals."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smskew.plots.canvas import figure_and_axes, legend_above, literal, percent


def plot_means(
    table: pd.DataFrame, what: str, alpha: float, ax: Any, about_zero: bool = False
) -> Any:
    """Plot a table of marginal means or contrasts with their intervals.

    The first variable of the index runs along the axis, and the others tell the series
    apart. ``what`` labels the vertical axis, and ``about_zero`` adds a line at zero.
    Returns the figure.
    """
    figure, ax = figure_and_axes(ax)
    along, *others = table.index.names
    levels = table.index.unique(0)
    numeric = len(levels) > 2 and all(isinstance(level, Real) for level in levels)
    places = np.array(levels, dtype=float) if numeric else np.arange(len(levels))
    count = len(table) // len(levels)
    gap = np.diff(np.sort(places)).min(initial=np.ptp(places) or 1)
    for number in range(count):
        series = table.iloc[number::count]
        means = series.iloc[:, 0].to_numpy()
        offset = gap * min(0.1, 0.5 / count) * (number - (count - 1) / 2)
        label = ", ".join(map(literal, series.index[0][1:])) if others else None
        (line,) = ax.plot(places + offset, means, "o-" if others else "o", label=label)
        ax.vlines(places + offset, series["lower"], series["upper"], line.get_color())
        for place in (places + offset)[np.isnan(means)]:
            ax.text(
                place,
                0.03,
                "not estimable",
                color=line.get_color(),
                fontsize="small",
                rotation=90,
                ha="center",
                transform=ax.get_xaxis_transform(),
            )
    if about_zero:
        ax.axhline(0, color="grey", linewidth=0.8, zorder=0)
    if not numeric:
        ax.set_xticks(places, map(literal, levels))
    ax.set(
        xlim=(places.min() - gap / 2, places.max() + gap / 2),
        xlabel=literal(along),
        ylabel=literal(f"{what}, with {percent(alpha)} interval"),
    )
    if others:
        legend_above(ax, 4, title=literal(", ".join(others)))
    return figure
