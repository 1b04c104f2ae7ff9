"""Plots of the predicted random effects against their fitted distribution."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from smskew.diagnostics.effect_law import EffectLaw
from smskew.diagnostics.normal_scores import NormalScores, normal_scores
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.parameters import Point
from smskew.plots import residuals
from smskew.plots.canvas import (
    DATA,
    MODEL,
    Axes,
    Figure,
    axes_for,
    legend,
    legend_above,
    literal,
    percent,
    remark,
    shade,
)

#: The share of the distribution inside each contour, outermost first, and its style.
_SHARES = {0.95: ":", 0.8: "--", 0.5: "-"}
#: The number of draws from which a distribution's range and contours are found.
_DRAWS = 40_000


def plot(
    problem: Problem,
    point: Point,
    predicted: Array,
    kind: str,
    terms: Sequence[str] | str | None,
    ax: Axes | None,
    fig: Figure | None,
) -> Figure:
    """Plot the predicted random effects against their fitted distribution.

    ``kind`` is "hist" or "qq", with a subplot for each of the effects in ``terms``, or
    "scatter", with one for each pair. ``point`` holds the parameter estimates, and
    ``predicted`` has a row of effects for each subject. Returns the figure.
    """
    if kind not in ("hist", "qq", "scatter"):
        raise ValueError(f'kind must be "hist", "qq" or "scatter"; got {kind!r}.')
    names = problem.design.names.random
    if not names:
        raise ValueError("There is no random effect to plot. Use plot_diagnostics().")
    chosen = _positions(terms, names)
    groups = [list(g) for g in combinations(chosen, 2 if kind == "scatter" else 1)]
    if not groups:
        raise ValueError('kind="scatter" needs two random effects. Use "hist" or "qq".')
    fig, axes = axes_for(ax, fig, len(groups), "fewer effects with terms=")
    predicted = predicted / problem.effect_scales(point)  # As the law describes them.
    scores = normal_scores(problem, point) if kind == "qq" else None
    for group, panel in zip(groups, axes, strict=True):
        if scores is not None:
            quantiles(scores, names[group[0]], 0.05, panel)
            continue
        draw = _histogram if kind == "hist" else _scatter
        draw(EffectLaw.of(problem.spec, point, group), predicted[:, group], panel)
        labels = [f"Random effect: {literal(names[j])}" for j in group] + ["Density"]
        panel.set(xlabel=labels[0], ylabel=labels[1])
    return fig


def _positions(terms: Sequence[str] | str | None, names: tuple[str, ...]) -> list[int]:
    """Return the positions among ``names`` of the effects asked for; None means all."""
    wanted = (
        names if terms is None else [terms] if isinstance(terms, str) else list(terms)
    )
    if not wanted or any(name not in names for name in wanted):
        raise ValueError(
            f"terms must be among the random effects {list(names)}; got {terms!r}."
        )
    return [names.index(name) for name in wanted]


def quantiles(scores: NormalScores, name: str, alpha: float, ax: Axes) -> None:
    """Draw the normal Q-Q plot of the named random effect, with its envelope.

    ``scores`` holds the subjects' predicted effects, each adjusted for the effects
    listed before it and transformed to be standard normal if the model holds.
    """
    title = f"Random effect: {literal(name)}"
    if name not in scores.names:
        ax.set_title(title)
        remark(ax, "No variation of its own:\nD is singular")
        return
    place = scores.names.index(name)
    if place:
        title += f", given {literal(', '.join(scores.names[:place]))}"
    values = scores.effects[:, place]
    residuals.quantiles(values[~np.isnan(values)], title, alpha, ax)


def _span(law: EffectLaw, predicted: Array) -> Array:
    """Return the grid on which to draw a one-dimensional distribution of random
    effects.

    It covers the bulk of the fitted distribution ``law``, and all the ``predicted``
    effects. It is (800, 1), in that distribution's standardised units.
    """
    white = (predicted - law.location) @ np.linalg.pinv(law.root).T
    bulk = np.quantile(law.draw(_DRAWS, np.random.default_rng(0)), [0.005, 0.5, 0.995])
    # A very heavy tail would otherwise squeeze the data into a sliver.
    ends = np.append(np.clip(bulk, white.min() - 3, white.max() + 3), white)
    return np.linspace(ends.min() - 0.2, ends.max() + 0.2, 800)[:, None]


def _histogram(law: EffectLaw, predicted: Array, ax: Axes) -> None:
    """Draw a histogram of one random effect's predictions, with its fitted density.

    ``law`` is the effect's fitted distribution.
    """
    if not law.rank:
        remark(ax, "The fitted variance is zero")
        return
    bins = int(np.clip(2 * np.sqrt(len(predicted)) - 2, 5, 60))
    ax.hist(
        predicted[:, 0],
        bins,
        density=True,
        color=DATA,
        alpha=0.55,
        edgecolor="white",
        linewidth=0.5,
        label="Predicted (shrunk)",
    )
    white = _span(law, predicted)
    density = np.exp(law.log_density(white)) / abs(law.root[0, 0])
    ax.plot(law.effects(white)[:, 0], density, color=MODEL, label="Fitted density")
    ax.margins(y=0.2)
    legend(ax)


def _scatter(law: EffectLaw, predicted: Array, ax: Axes) -> None:
    """Draw a scatter plot of two random effects' predictions, with density contours.

    ``law`` is the pair's fitted distribution. If it is singular, the line on which it
    lies is drawn instead of contours.
    """
    if not law.rank:
        remark(ax, "The fitted variances are zero")
        return
    ax.use_sticky_edges = False
    ax.plot(
        *predicted.T,
        "o",
        color=DATA,
        markersize=4,
        alpha=0.7,
        mew=0,
        label="Predicted (shrunk)",
    )
    if law.rank == 1:
        line = law.effects(_span(law, predicted)[[0, -1]])
        ax.plot(
            *line.T, color=MODEL, linewidth=0.8, label="Fitted support (D is singular)"
        )
    else:
        _contours(law, ax)
    legend_above(ax)


def _contours(law: EffectLaw, ax: Axes) -> None:
    """Draw contours around 50%, 80% and 95% of two random effects' fitted density.

    ``law`` is their fitted distribution. The grid is finest where extreme skewness
    makes the density drop abruptly.
    """
    draws = law.draw(_DRAWS, np.random.default_rng(0))
    heights = law.log_density(draws)
    levels = np.quantile(heights, [1 - share for share in _SHARES])
    inside = draws[heights >= levels[0]]
    side = (
        np.sinh(np.linspace(-1, 1, 241) * np.arcsinh(1.2 * np.abs(inside).max() / 0.05))
        * 0.05
    )
    white = np.stack(np.meshgrid(side, side), axis=-1)
    height = np.maximum(law.log_density(white), levels[0] - 20)
    ax.update_datalim(law.effects(1.03 * inside))
    ax.autoscale_view()
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    x, y = np.moveaxis(law.effects(white), -1, 0)
    ax.contour(
        x,
        y,
        height,
        levels,
        colors=MODEL,
        linewidths=1,
        linestyles=list(_SHARES.values()),
    )
    for share, style in reversed(_SHARES.items()):
        ax.plot(
            [], [], style, color=MODEL, linewidth=1, label=f"Fitted {share:.0%} region"
        )
    ax.set(**limits)


def plot_process(
    tables: list[pd.DataFrame],
    predicted: pd.DataFrame,
    kind: str,
    alpha: float,
    ax: Axes | None,
    fig: Figure | None,
) -> Figure:
    """Plot the effects' density or distribution function under a Dirichlet process.

    Each table holds one effect's estimated curve, and its index is named after that
    effect. It gets a panel, beside the ``predicted`` effects. Returns the figure.
    """
    if kind not in ("hist", "cdf"):
        raise ValueError(f'kind must be "hist" or "cdf"; got {kind!r}.')
    fig, axes = axes_for(ax, fig, len(tables), "fewer effects with terms=")
    for table, panel in zip(tables, axes, strict=True):
        values = predicted[table.index.name]
        label = "Predicted (shrunk)"
        if kind == "hist":
            bins = int(np.clip(2 * np.sqrt(len(values)), 5, 60))
            panel.hist(values, bins, density=True, color=DATA, alpha=0.55, label=label)
        else:
            band = f"{percent(alpha)} pointwise band"
            shade(panel, table.index, table["lower"], table["upper"], band)
            steps = np.arange(1, len(values) + 1) / len(values)
            panel.step(np.sort(values), steps, where="post", color=DATA, label=label)
        curve = table["density" if kind == "hist" else "cdf"]
        panel.plot(table.index, curve, color=MODEL, label="Estimated")
        panel.set(
            xlabel=f"Random effect: {literal(table.index.name)}",
            ylabel="Density" if kind == "hist" else "Distribution function",
        )
        legend(panel)
    return fig
