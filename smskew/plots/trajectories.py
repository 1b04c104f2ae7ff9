"""Subjects' data over time, with their fits and forecasts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.design import Rows, take_rows
from smskew.data.formula.groups import match_labels
from smskew.likelihood.problem import Problem
from smskew.ml.regularized import Regularized
from smskew.numerics.arrays import Array
from smskew.parameters import Point
from smskew.plots.abscissa import Abscissa
from smskew.plots.canvas import (
    ALERT,
    DATA,
    GUIDE,
    Axes,
    Figure,
    figure_and_axes,
    figure_and_panels,
    legend_above,
    literal,
    percent,
)
from smskew.prediction.new_rows import NewRows
from smskew.uncertainty.forecast import forecast_table


@dataclass(frozen=True)
class Curves:
    """The fitted rows and any new ones, ready to be drawn for any subject."""

    problem: Problem
    point: Point
    abscissa: Abscissa
    #: For each fitted row: x, the data, the subject's fit and the population's.
    past: pd.DataFrame
    new: Rows | None
    #: Widens the forecasts for the uncertainty of the estimates.
    regularized: Regularized | None = None

    @classmethod
    def of(
        cls, problem: Problem, point: Point, fitted: pd.Series, new: Any, x: str | None
    ) -> Curves:
        """Gather the data, fitted values and population means for a plot of
        trajectories.

        ``problem`` is the model with its data, and ``point`` its parameter estimates.
        ``fitted`` holds the subjects' fitted values, ``new`` is any table of rows to
        forecast, and ``x`` names the column on the horizontal axis.
        """
        design = problem.design
        abscissa = Abscissa.of(design, x)
        rows = design.rows
        estimates = problem.spec.estimates(point)
        mean = rows.linear(estimates.fixed) + problem.spec.error_mean(estimates)
        mean += rows.exog_re @ problem.spec.effect_mean(estimates)
        past = pd.DataFrame(
            {
                "x": abscissa.values(rows),
                "y": rows.endog,
                "fit": fitted.to_numpy(),
                "mean": mean,
            }
        )
        past[["below", "above"]] = 0.0 if rows.censoring is None else rows.censoring
        if new is not None:
            timed = abscissa.column is None or problem.spec.covariance.uses_time
            new = design.encoder.rows(new, response=False, time=timed)
        return cls(problem, point, abscissa, past, new)

    def choose(self, subjects: Any, most: int) -> list[Any]:
        """Return the labels of the subjects to plot, checking that each has rows.

        If ``subjects`` is None, up to ``most`` are picked, evenly spread in order of
        their mean response.
        """
        rows = self.problem.design.rows
        if subjects is None:
            labels = rows.labels if self.new is None else self.new.labels
            means = np.bincount(rows.codes, self.past["y"]) / rows.sizes
            level = np.append(means, np.inf)[match_labels(labels, rows.labels)]
            picks = np.linspace(0, len(labels) - 1, min(most, len(labels)))
            subjects = labels[
                np.argsort(level, kind="stable")[np.rint(picks).astype(int)]
            ]
        single = isinstance(subjects, tuple) and subjects in rows.labels
        many = pd.api.types.is_list_like(subjects) and not single
        chosen = list(subjects) if many else [subjects]
        if not chosen:
            raise ValueError("There are no subjects to plot.")
        for label in chosen:
            if not any(
                _of_subject(source, label).any()
                for source in (rows, self.new)
                if source
            ):
                group = self.problem.design.names.group
                raise ValueError(f"There are no rows with {group}={label!r}.")
        return chosen

    def observed(self, label: Any) -> pd.DataFrame:
        """Return one subject's responses, fitted values and population means, to plot.

        The rows are sorted along the horizontal axis, which is usually time.
        """
        return self.past[_of_subject(self.problem.design.rows, label)].sort_values("x")

    def ahead(self, label: Any, alpha: float) -> pd.DataFrame | None:
        """Return one subject's forecasts and intervals, or None if it has no new rows.

        The forecasts are sorted along the horizontal axis.
        """
        if self.new is None or not (mask := _of_subject(self.new, label)).any():
            return None
        rows = take_rows(self.new, np.flatnonzero(mask))
        source = self.problem.design.rows, self.problem.panel
        new = NewRows(self.problem, rows, [source])
        columns = forecast_table(new, self.point, self.regularized, alpha)
        columns["x"] = self.abscissa.values(rows)
        return pd.DataFrame(columns).sort_values("x")


def _of_subject(rows: Rows, label: Any) -> Array:
    """Return a mask of the rows that belong to the subject with this label."""
    wanted = pd.Index([label], tupleize_cols=False)
    return rows.codes == match_labels(wanted, rows.labels)[0]


def plot(
    curves: Curves, subjects: Any, alpha: float, ax: Axes | None, fig: Figure | None
) -> Figure:
    """Plot some subjects' responses, fitted curves and forecasts over time.

    ``curves`` holds those for every subject, and ``subjects`` has the labels to show,
    or is None for a spread of them. All share ``ax`` if it is given, and otherwise each
    has a subplot. The forecast bands have level ``1 − alpha``. Returns the figure.
    """
    if ax is None:
        return _panels(curves, curves.choose(subjects, 12), alpha, fig)
    names = curves.problem.design.names
    handles = []
    for number, label in enumerate(curves.choose(subjects, 6)):
        colour = f"C{number % 10}"
        _draw(curves, label, alpha, ax, colour, colour)
        handles += ax.plot(
            [], [], "o-", color=colour, markersize=3.5, label=literal(label)
        )
    ax.set(xlabel=literal(curves.abscissa.label), ylabel=literal(names.response))
    curves.abscissa.format(ax)
    if len(handles) <= 10:  # Beyond that the colours repeat.
        legend_above(ax, 3, handles=handles, title=literal(names.group))
    return figure_and_axes(ax)[0]


def _panels(
    curves: Curves, labels: list[Any], alpha: float, fig: Figure | None
) -> Figure:
    """Draw each subject's trajectory and population mean in a panel of its own."""
    names = curves.problem.design.names
    entries: dict[str, Any] = {}
    fig, axes = figure_and_panels(fig, len(labels), 4, (2.7, 2.3), share=True)
    for label, ax in zip(labels, axes, strict=True):
        past = curves.observed(label)
        _draw(curves, label, alpha, ax, DATA, ALERT)
        if past["mean"].notna().any():
            ax.plot(
                past["x"],
                past["mean"],
                "--",
                color=GUIDE,
                zorder=1,
                label="Population mean",
            )
        ax.set_title(literal(f"{names.group} = {label}"), fontsize="medium")
        curves.abscissa.format(ax)
        handles, texts = ax.get_legend_handles_labels()
        entries.update(zip(texts, handles, strict=True))
    fig.supxlabel(literal(curves.abscissa.label), fontsize="medium")
    fig.supylabel(literal(names.response), fontsize="medium")
    fig.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=5 if len(axes) > 2 else 3,
        frameon=False,
        fontsize="small",
    )
    return fig


def _draw(
    curves: Curves,
    label: Any,
    alpha: float,
    ax: Axes,
    colour: str,
    forecast_colour: str,
) -> None:
    """Draw one subject's responses, fitted curve and any forecasts on the axes.

    ``label`` identifies the subject. The forecasts have a band at level ``1 − alpha``.
    """
    past = curves.observed(label)
    ahead = curves.ahead(label, alpha)
    if len(past):
        exact = past.query("below == above")
        ax.plot(
            exact["x"], exact["y"], "o", color=colour, markersize=3.5, label="Observed"
        )
        _draw_censored(past, ax, colour)
        ax.plot(
            past["x"],
            past["fit"],
            "-" if len(past) > 1 else "_",
            color=colour,
            label="Subject's fit",
        )
    if ahead is None:
        return
    band = {
        "color": forecast_colour,
        "alpha": 0.2,
        "label": f"{percent(alpha)} forecast interval",
    }
    ax.plot(
        ahead["x"],
        ahead["mean"],
        "x-",
        color=forecast_colour,
        markersize=4,
        linewidth=1,
        label="Forecast",
    )
    if ahead["x"].nunique() > 1:
        ax.fill_between(ahead["x"], ahead["lower"], ahead["upper"], linewidth=0, **band)
    else:
        ax.vlines(ahead["x"], ahead["lower"], ahead["upper"], linewidth=6, **band)


def _draw_censored(past: pd.DataFrame, ax: Axes, colour: str) -> None:
    """Mark one subject's censored rows on its trajectory.

    A limit is a triangle that points towards the true value, and an interval is a bar.
    """
    for end, marker, label in ("below", "v", "At most"), ("above", "^", "At least"):
        if len(rows := past[np.isinf(past[end])]):
            ax.plot(rows["x"], rows["y"], marker, color=colour, mfc="none", label=label)
    if len(rows := past[past["above"].between(0, np.inf, "neither")]):
        ax.vlines(
            rows["x"], rows["y"], rows["y"] + rows["above"], colour, label="Between"
        )
