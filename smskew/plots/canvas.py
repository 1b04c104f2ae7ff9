"""Figures, axes, legends and bands, with matplotlib imported on first use."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from smskew.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = Any

#: The colour of observed and predicted values.
DATA = "#1f5c99"
#: The colour of fitted curves and reference lines.
MODEL = "#222222"
#: The colour of what should stand out, such as outliers and forecasts.
ALERT = "#c8401e"
#: The colour of bands and limits.
GUIDE = "#8c8c8c"


def _new_figure(size: tuple[float, float] | None = None) -> Figure:
    """Return an empty figure, or say how to install matplotlib if it is missing."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with pip install matplotlib, or in a "
            'clone of smskew with pip install ".[plot]".'
        ) from error
    return pyplot.figure(figsize=size, layout="constrained")


def figure_and_axes(ax: Axes | None = None) -> tuple[Figure, Axes]:
    """Return a figure and axes to draw on: those of ``ax``, or else new ones."""
    if ax is None:
        ax = _new_figure().add_subplot()
    return ax.figure.figure, ax  # The second step leaves a subfigure.


def figure_and_panels(
    fig: Figure | None,
    count: int,
    columns: int = 3,
    size: tuple[float, float] = (4.0, 3.4),
    share: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Return a figure, new if ``fig`` is None, and ``count`` axes in a grid on it.

    ``columns`` is the most panels in a row, ``size`` is one panel's size in inches, and
    ``share`` gives the panels common scales.
    """
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    if fig is None:
        fig = _new_figure((max(size[0] * columns, 5.5), max(size[1] * rows, 4.0)))
    grid = fig.subplots(rows, columns, squeeze=False, sharex=share, sharey=share)
    panels = list(grid.flat)
    for place in range(count, len(panels)):
        panels[place].remove()
        panels[place - columns].tick_params(labelbottom=True)
    return fig, panels[:count]


def axes_for(
    ax: Any, fig: Figure | None, count: int, what: str
) -> tuple[Figure, list[Axes]]:
    """Return a figure and ``count`` axes to draw on, from the user's ``ax`` or ``fig``.

    If both are None, the figure is new. A single ``ax`` for several subplots raises
    ValueError, whose message advises choosing ``what``, such as "one parameter".
    """
    if ax is None:
        return figure_and_panels(fig, count)
    if count > 1:
        raise ValueError(
            f"This plot has {count} panels, and ax holds one. Pass fig instead, or "
            f"choose {what}."
        )
    return figure_and_axes(ax)[0], [ax]


def literal(text: Any) -> str:
    """Return a label with its dollar signs escaped, lest it be read as mathematics."""
    return str(text).replace("$", r"\$")


def remark(ax: Axes, text: str) -> None:
    """Write in the middle of a panel why it has nothing to show."""
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])


def legend(ax: Axes, location: str = "best") -> None:
    """Add a small legend to the axes."""
    ax.legend(loc=location, fontsize="small", framealpha=0.8, edgecolor="0.8")


def legend_above(ax: Axes, columns: int = 2, **options: Any) -> None:
    """Add a small legend in a strip above the data, for a plot with no empty corner."""
    ax.autoscale_view()
    entries = len(options.get("handles") or ax.get_legend_handles_labels()[0])
    lines = math.ceil(entries / columns) + ("title" in options)
    top = (
        (ax.transScale + ax.transLimits).inverted().transform((0, 1.03 + 0.09 * lines))
    )
    ax.set_ylim(top=top[1])
    ax.legend(
        loc="upper center",
        ncols=columns,
        fontsize="small",
        edgecolor="0.8",
        columnspacing=1,
        **options,
    )


def shade(ax: Axes, x: Any, lower: Any, upper: Any, label: str) -> None:
    """Draw a grey band between ``lower`` and ``upper``, behind the data."""
    ax.fill_between(x, lower, upper, color=GUIDE, alpha=0.3, linewidth=0, label=label)


#: A Q-Q plot of a larger sample is thinned to at most this many points.
_MOST_POINTS = 2000


def envelope(count: int, alpha: float) -> tuple[Array, Array]:
    """Return the pointwise envelope for a Q-Q or P-P plot of ``count`` values.

    It is that of uniform order statistics, at level ``1 − alpha``. The results are the
    positions to draw in the sorted sample, (k,), and the lower limit, median and upper
    limit at each, (3, k). A large sample is thinned in its middle, where the points
    would merge anyway.
    """
    places = np.arange(count)
    if count > _MOST_POINTS:
        reach = -special.ndtri(0.5 / count)
        spread = special.ndtr(np.linspace(-reach, reach, _MOST_POINTS))
        places = np.unique((spread * count).astype(int))
    levels = np.array([[alpha / 2], [0.5], [1 - alpha / 2]])
    return places, special.betaincinv(places + 1, count - places, levels)


def percent(alpha: float) -> str:
    """Return the confidence level ``1 − alpha`` as text, such as "95%"."""
    return f"{100 * (1 - alpha):g}%"
