"""Plots of residuals."""

import numpy as np
import pandas as pd
from scipy import special

from smskew.data.design import Names
from smskew.numerics.arrays import Array
from smskew.plots.canvas import (
    ALERT,
    DATA,
    GUIDE,
    MODEL,
    Axes,
    Figure,
    envelope,
    figure_and_axes,
    legend,
    literal,
    percent,
    remark,
    shade,
)


def against(
    values: pd.Series | Array, label: str, resid: pd.Series, censored: Array, ax: Axes
) -> None:
    """Draw a scatter plot of residuals against fitted values or times.

    ``values`` go on the horizontal axis, and ``label`` names them. The name of the
    Series ``resid``, such as "pearson", labels the vertical axis. Rows in the mask
    ``censored`` get another marker.
    """
    opacity = float(np.clip(15 / np.sqrt(len(resid)), 0.1, 0.8))
    ax.plot(
        np.asarray(values)[~censored],
        resid.to_numpy()[~censored],
        ".",
        color=DATA,
        alpha=opacity,
        mew=0,
        rasterized=len(resid) > 5000,
    )
    if censored.any():
        x = np.asarray(values)[censored]
        y = resid.to_numpy()[censored]
        ax.plot(x, y, "o", color=ALERT, mfc="none", ms=4, label="Censored, imputed")
        legend(ax)
    ax.axhline(0, color=MODEL, linewidth=0.8)
    ax.set(
        title="Residuals",
        xlabel=literal(label),
        ylabel=f"{str(resid.name).capitalize()} residual",
    )


def quantiles(scores: Array, title: str, alpha: float, ax: Axes) -> None:
    """Draw a Q-Q plot, with its envelope, of scores that should be standard normal."""
    ax.set_title(title)
    if not len(scores):
        remark(ax, "Too few rows per subject")
        return
    places, limits = envelope(len(scores), alpha)
    lower, middle, upper = special.ndtri(limits)
    shade(ax, middle, lower, upper, f"{percent(alpha)} pointwise envelope")
    ax.plot(middle, middle, color=MODEL, linewidth=0.8)
    ax.plot(middle, np.sort(scores)[places], ".", color=DATA, markersize=5)
    ax.set(xlabel="Normal quantile", ylabel="Normal score under the fitted family")
    legend(ax, "upper left")


def autocorrelation(
    table: pd.DataFrame, names: Names, alpha: float, ax: Axes | None
) -> Figure:
    """Plot the residuals' autocorrelation at each lag as a stem, over its band."""
    fig, ax = figure_and_axes(ax)
    step = table["time"].iloc[0]
    shown = table.dropna()
    outside = (shown["acf"] < shown["lower"]) | (shown["acf"] > shown["upper"])
    colours = np.where(outside, ALERT, DATA).tolist()
    ax.use_sticky_edges = False
    ax.bar(
        shown.index,
        shown["upper"] - shown["lower"],
        0.8,
        shown["lower"],
        color=GUIDE,
        alpha=0.3,
        label=f"{percent(alpha)} pointwise band",
    )
    ax.axhline(0, color=MODEL, linewidth=0.8)
    ax.vlines(shown.index, 0, shown["acf"], colors=colours)
    ax.scatter(shown.index, shown["acf"], s=22, c=colours, zorder=3)
    unit = f"{step:.3g} {'days' if names.time_unit == 'days' else f'in {names.time}'}"
    ax.set(
        title="Residual autocorrelation",
        xlabel="Lag, in rows"
        if names.time is None
        else f"Lag, in steps of {literal(unit)}",
        ylabel="Autocorrelation",
        xticks=table.index[:: 1 + len(table) // 16],
    )
    # The wide band of a lag with few pairs may run off the plot.
    firm = shown[shown["pairs"] >= shown["pairs"].max() / 10]
    reach = np.r_[0, shown["acf"], firm["lower"], firm["upper"]]
    if margin := 0.2 * np.ptp(reach):
        ax.set_ylim(reach.min() - margin, reach.max() + margin)
    legend(ax)
    return fig
