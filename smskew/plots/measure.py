"""The distribution of the effects under a Dirichlet process."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from smskew.plots.canvas import DATA, MODEL, axes_for, legend, literal, shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot(
    tables: list[pd.DataFrame],
    predicted: pd.DataFrame,
    kind: str,
    alpha: float,
    ax: Axes | None,
    fig: Figure | None,
) -> Figure:
    """A panel for each table, whose index is named after its effect."""
    if kind not in ("hist", "cdf"):
        raise ValueError(f'kind must be "hist" or "cdf"; got {kind!r}.')
    fig, axes = axes_for(ax, fig, len(tables), "fewer effects with terms=")
    for table, panel in zip(tables, axes, strict=True):
        own, label = predicted[table.index.name], "Predicted (shrunk)"
        if kind == "hist":
            bins = int(np.clip(2 * np.sqrt(len(own)), 5, 60))
            panel.hist(own, bins, density=True, color=DATA, alpha=0.55, label=label)
        else:
            band = f"{100 * (1 - alpha):g}% pointwise band"
            shade(panel, table.index, table["lower"], table["upper"], band)
            steps = np.arange(1, len(own) + 1) / len(own)
            panel.step(np.sort(own), steps, where="post", color=DATA, label=label)
        curve = table["density" if kind == "hist" else "cdf"]
        panel.plot(table.index, curve, color=MODEL, label="Estimated")
        panel.set(
            xlabel=f"Random effect: {literal(table.index.name)}",
            ylabel="Density" if kind == "hist" else "Distribution function",
        )
        legend(panel)
    return fig
