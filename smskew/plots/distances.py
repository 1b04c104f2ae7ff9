"""Plots of the subjects' Mahalanobis distances and weights."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from smskew.diagnostics.distances import is_simulated, limits
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.parameters import Point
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
    legend_above,
    literal,
    percent,
    shade,
)

#: The most outliers that are labelled unless the user asks for more.
_MOST_NAMED = 10
#: Offsets for a name, in points, in order of preference.
_OFFSETS = [(x, y) for y in (5, -7, 15, -17, 25, 35, 45, 55) for x in (4, -4)]


@dataclass(frozen=True)
class Flagged:
    """The subjects' Mahalanobis distances, with the outliers and those to label."""

    table: pd.DataFrame
    flagged: Array
    named: Array
    alpha: float

    @classmethod
    def of(
        cls, table: pd.DataFrame, outliers: pd.DataFrame, alpha: float, label: int
    ) -> Flagged:
        """Prepare a plot of Mahalanobis distances: mark outliers, and choose whom to
        label.

        ``table`` has a row for each subject, and ``outliers`` has the rows found
        outlying at level ``alpha``. The ``label`` most extreme subjects are labelled,
        or as many as there are outliers, up to ten, if that is more.
        """
        if not (isinstance(label, Integral) and label >= 0):
            raise ValueError(f"label must be a whole number, 0 or more; got {label!r}.")
        order = np.lexsort((-table["distance"], table["pvalue"]))
        count = max(int(label), min(len(outliers), _MOST_NAMED))
        return cls(table, table.index.isin(outliers.index), order[:count], alpha)

    def draw(self, x: Array, y: Array, ax: Axes) -> None:
        """Draw a point for each subject, with outliers in another colour and shape."""
        usual = ~self.flagged
        flagged = self.flagged
        ax.plot(x[usual], y[usual], "o", color=DATA, markersize=4, alpha=0.7, mew=0)
        if flagged.any():
            ax.plot(
                x[flagged],
                y[flagged],
                "D",
                color=ALERT,
                markersize=4.5,
                label=f"Outlier (Holm, {self.alpha:g})",
            )
        ax.margins(x=0.12, y=0.06)
        ax.autoscale_view()

    def name(self, x: Array, y: Array, ax: Axes) -> None:
        """Write the most extreme subjects' labels beside their points in a scatter
        plot.

        ``x`` and ``y`` hold every subject's coordinates. Each label goes in the first
        place clear of other labels and labelled points.
        """
        places = np.column_stack([x, y])[self.named]
        points = ax.transData.transform(places) * 72 / ax.figure.dpi
        taken = np.column_stack([points, np.zeros(len(points))])  # centres and widths
        for label, place, point in zip(
            self.table.index[self.named], places, points, strict=True
        ):
            width = 5.5 * len(str(label))
            for offset in _OFFSETS:
                centre = point + offset + (np.sign(offset[0]) * width / 2, 0)
                across, up = np.abs(taken[:, :2] - centre).T
                if ((across > (width + taken[:, 2]) / 2 + 2) | (up > 9)).all():
                    break
            taken = np.vstack([taken, [*centre, width]])
            ax.annotate(
                literal(label),
                tuple(place),
                offset,
                textcoords="offset points",
                fontsize="small",
                ha="left" if offset[0] > 0 else "right",
                va="center",
            )


def _needs_log(distance: Array) -> bool:
    """Return whether the largest distance is so extreme that a log axis is needed."""
    return bool(distance.max() > 25 * np.median(distance))


def healy(table: pd.DataFrame, alpha: float, ax: Axes | None) -> Figure:
    """Draw Healy's plot, a P-P plot of the subjects' Mahalanobis distances.

    The fitted probabilities of a smaller distance are sorted and drawn against uniform
    quantiles, with a pointwise envelope at level ``1 − alpha``. They follow the
    diagonal if the model holds.
    """
    fig, ax = figure_and_axes(ax)
    places, (lower, middle, upper) = envelope(len(table), alpha)
    shade(ax, middle, lower, upper, f"{percent(alpha)} pointwise envelope")
    ax.plot([0, 1], [0, 1], color=MODEL, linewidth=0.8)
    ax.plot(
        middle,
        np.sort(1 - table["pvalue"].to_numpy())[places],
        ".",
        color=DATA,
        markersize=5,
    )
    ax.set(
        title="Healy's plot",
        xlabel="Uniform quantile",
        ylabel="Fitted probability of a smaller distance",
    )
    legend(ax, "upper left")
    return fig


def distances(
    problem: Problem, point: Point, subjects: Flagged, ax: Axes | None
) -> Figure:
    """Plot each subject's squared Mahalanobis distance, with the limit for an outlier.

    The limit is Bonferroni's, at the parameter estimates in ``point``. The subjects are
    in order of their numbers of rows, so that the limit is a staircase.
    """
    fig, ax = figure_and_axes(ax)
    rows, distance = (subjects.table[name].to_numpy() for name in ("rows", "distance"))
    place = 1 + np.argsort(np.argsort(rows, kind="stable"))
    sizes, counts = np.unique(rows, return_counts=True)
    level = subjects.alpha / len(rows)
    limit = limits(problem, point, sizes, level)
    edges = 0.5 + np.append(0, np.cumsum(counts))
    label = "Bonferroni limit" + (", simulated" if is_simulated(problem.spec) else "")
    ax.stairs(limit, edges, baseline=None, color=GUIDE, label=label)
    if _needs_log(np.append(distance, limit.max())):
        ax.set_yscale("log")
    ax.set(
        title="Distances",
        xlabel="Subject, by number of rows" if len(sizes) > 1 else "Subject",
        ylabel="Squared Mahalanobis distance",
        xticks=[],
    )
    subjects.draw(place, distance, ax)
    legend_above(ax)
    subjects.name(place, distance, ax)
    return fig


def weights(subjects: Flagged, ax: Axes | None) -> Figure:
    """Plot how far a heavy-tailed fit downweights each subject, against its distance.

    The vertical axis is E(u given y), for the latent mixing weight u that makes the
    tail heavy. The horizontal one is the squared Mahalanobis distance over the
    subject's number of rows, on which the weight mostly depends. Outliers are marked.
    """
    fig, ax = figure_and_axes(ax)
    table = subjects.table
    per_row = (table["distance"] / table["rows"]).to_numpy()
    weight = table["weight"].to_numpy()
    if _needs_log(per_row):
        ax.set_xscale("log")
    equal = np.ptp(weight) < 1e-4
    ax.set(
        title="Weights (all equal: the tail is normal)" if equal else "Weights",
        xlabel="Squared Mahalanobis distance per row",
        ylabel="Weight, E(u | y)",
        ylim=(0, 1.12 * weight.max()),
    )
    subjects.draw(per_row, weight, ax)
    subjects.name(per_row, weight, ax)
    if subjects.flagged.any():
        legend(ax)
    return fig
