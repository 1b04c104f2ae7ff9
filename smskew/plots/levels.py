"""The effects of a grouping factor's levels."""

import numpy as np
import pandas as pd
from scipy import special

from smskew.numerics.intervals import check_alpha
from smskew.plots.canvas import DATA, MODEL, Axes, Figure, axes_for, literal, percent

#: A factor with more levels than this is drawn without their labels.
_LABELLED = 40


def plot_levels(
    name: str,
    effects: pd.DataFrame,
    errors: pd.DataFrame,
    alpha: float,
    ax: Axes | None,
    fig: Figure | None,
) -> Figure:
    """Draw a caterpillar plot of each random effect of the named grouping factor.

    ``errors`` holds the effects' standard errors. The levels are sorted by the first
    effect. Returns the figure.
    """
    check_alpha(alpha)
    fig, axes = axes_for(ax, fig, effects.shape[1], "a factor with one effect")
    order = np.argsort(effects.iloc[:, 0].to_numpy())
    places = np.arange(len(effects))
    few = len(effects) <= _LABELLED
    labels = effects.index.to_flat_index()[order]
    for term, panel in zip(effects, axes, strict=True):
        mean = effects[term].to_numpy()[order]
        reach = special.ndtri(1 - alpha / 2) * errors[term].to_numpy()[order]
        panel.hlines(places, mean - reach, mean + reach, DATA, alpha=1 if few else 0.3)
        panel.plot(mean, places, "o", color=DATA, markersize=4 if few else 1.5)
        panel.axvline(0, color=MODEL, linewidth=0.8)
        panel.set_yticks(places if few else [], map(literal, labels if few else []))
        label = f"Effect: {literal(term)}, with {percent(alpha)} interval"
        panel.set(xlabel=label, ylabel=literal(name))
    return fig
