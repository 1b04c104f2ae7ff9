"""A profile log-likelihood with its interval."""

from typing import Any

import numpy as np
from scipy import special

from smskew.numerics.arrays import Array
from smskew.plots.canvas import figure_and_axes, literal, percent

#: On a log axis, values past this are as good as infinite.
_FAR = 1000.0


def plot_profile(
    name: str,
    curve: tuple[Array, Array],
    peak: tuple[float, float],
    limits: tuple[float, float],
    alpha: float,
    logarithmic: bool,
    ax: Any,
) -> Any:
    """Plot one parameter's profile log-likelihood, with its confidence limits.

    ``curve`` holds the parameter's values and the log-likelihood at each, and ``peak``
    holds the estimate and the maximum. Returns the figure.
    """
    figure, ax = figure_and_axes(ax)
    values, heights = curve
    shown = values <= (max(_FAR, 10 * values[0]) if logarithmic else np.inf)
    ax.plot(values[shown], heights[shown], color="C0")
    if peak[0] <= values[shown].max():
        ax.plot(*peak, "o", color="C0")
    label = f"{percent(alpha)} interval: {limits[0]:.4g} to {limits[1]:.4g}"
    level = peak[1] - special.ndtri(alpha / 2) ** 2 / 2
    ax.axhline(level, color="0.4", linestyle="--", linewidth=1, label=label)
    for limit in filter(np.isfinite, limits):
        ax.axvline(limit, color="0.7", linewidth=1)
    if logarithmic:
        ax.set_xscale("log")
        low = values[0]
        high = values[shown].max()
        marks = [1, 2, 5] if high > 4 * low else np.arange(1, 10)
        ticks = np.outer(10.0 ** np.arange(-1, 9), marks).ravel()
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        if len(ticks) > 1:
            ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            ax.minorticks_off()
    ax.set(xlabel=literal(name), ylabel="Profile log-likelihood")
    ax.legend(loc="lower center")
    return figure
