"""Traces and densities of posterior draws."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from smskew.plots.canvas import axes_for, literal


def plot_trace(draws: pd.DataFrame, ax: Any, fig: Any) -> Any:
    """Plot each parameter's trace of draws in a panel, with a line for each chain."""
    figure, panels = axes_for(ax, fig, draws.shape[1], "one parameter")
    for name, panel in zip(draws.columns, panels, strict=True):
        for chain, values in draws[name].groupby(level="chain"):
            panel.plot(
                values.to_numpy(), linewidth=0.5, alpha=0.7, label=f"chain {chain}"
            )
        panel.set(title=literal(name), xlabel="Draw")
    return figure


def plot_density(draws: pd.DataFrame, limits: pd.DataFrame, ax: Any, fig: Any) -> Any:
    """Plot each parameter's posterior density in a panel, with a curve for each chain.

    ``limits`` holds each parameter's interval from the pooled chains, which is shaded.
    """
    figure, panels = axes_for(ax, fig, draws.shape[1], "one parameter")
    for name, panel in zip(draws.columns, panels, strict=True):
        # Within the draws' own range, so that no curve crosses a parameter's limit.
        low, high = draws[name].quantile([0.001, 0.999])
        grid = np.linspace(low, high, 200)
        for chain, values in draws[name].groupby(level="chain"):
            if np.ptp(values.to_numpy()):
                panel.plot(
                    grid,
                    stats.gaussian_kde(values)(grid),
                    linewidth=1,
                    label=f"chain {chain}",
                )
        panel.axvspan(*limits.loc[name], color="0.92", zorder=0)
        panel.set(title=literal(name), yticks=[], ylim=(0, None))
        panel.locator_params(axis="x", nbins=5)
    return figure
