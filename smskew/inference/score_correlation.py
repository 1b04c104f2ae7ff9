"""The score test for serial correlation, or for more of it than was fitted."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd
from scipy import special

from smskew.correlation import AR, ARMA, Whitening
from smskew.correlation.arma import MOST_LAGS
from smskew.correlation.filtered import Filtered
from smskew.inference.score import (
    ScoreTest,
    chi_square,
    efficient,
    without_pinned,
)
from smskew.likelihood import Objective
from smskew.likelihood.dense import is_invertible
from smskew.ml.expected import expected_information, why_no_closed_form
from smskew.ml.simulated import simulated_information
from smskew.panel import Panel, sort_rows
from smskew.parameters import Point, SearchChart
from smskew.problem import Problem

#: Past this many rows per subject, simulation is cheaper than the dense closed form.
_LONG = 200


def correlation_test(problem: Problem, point: Point, order: int | None) -> ScoreTest:
    """Against an autoregression of the given order; by default, one lag more."""
    if problem.spec.skewed_rows:
        raise ValueError(
            '"sahu-skew-normal" errors are independent, so no correlated alternative '
            'contains them. Fit error_family="skew-normal" with and without '
            "correlation=AR(1) and use compare_lr_test, or rank the fits with "
            "smskew.compare. residual_acf() shows what this fit leaves."
        )
    null = problem.spec.structure
    fitted = null.p if isinstance(null, ARMA) else 0
    if order is None:
        # A decay in continuous time has already absorbed most of the first lag.
        decays = null is not None and null.uses_time and not isinstance(null, ARMA)
        order = fitted + 1 + decays
    if not isinstance(order, Integral) or not fitted < order <= MOST_LAGS:
        raise ValueError(
            "order is the autoregressive order of the alternative, so it must be a "
            f"whole number above {fitted}, and at most {MOST_LAGS}; got {order!r}."
        )
    structure, panel, words = _alternative(problem, order)
    # The new partial autocorrelations are zero, and follow any fitted ones.
    added = len(structure.parameters) - len(point.correlation)
    first = fitted if isinstance(structure, ARMA) else 0
    place = fitted if isinstance(structure, ARMA) else len(point.correlation)
    extended = np.insert(point.correlation, place, np.zeros(added))
    point = replace(point, correlation=extended)
    spec = replace(problem.spec, structure=structure)
    chart = SearchChart.about(spec, point)
    x = chart.encode(point)
    tested = chart.correlation.start + place + np.arange(added)

    long = panel.n_rows > _LONG * panel.n_subjects
    if why_no_closed_form(spec, panel) or long or not is_invertible(panel, point):
        information = simulated_information(
            spec, panel, point, lambda data: Objective(chart, data).scores(x)
        )
    else:
        information = expected_information(chart, panel, x)
    total = Objective(chart, panel).scores(x).sum(axis=0)
    information = without_pinned(information, chart.sizes(x), panel.n_subjects)
    score, own = efficient(total, information, tested)
    if np.linalg.eigvalsh(own)[0] < 1e-7 * panel.n_subjects:
        raise ValueError(
            f"These data cannot tell {words} from the fitted model: subjects have too "
            "few rows, or the random effects already imply that correlation."
        )
    statistic, df, zvalues = chi_square(score, own)
    return ScoreTest(
        f"Score test for serial correlation ({null or 'none'} against {words})",
        statistic,
        df,
        float(special.chdtrc(df, statistic)),
        pd.Series(zvalues, index=[f"lag {j + 1}" for j in range(first, first + added)]),
    )


def _alternative(problem: Problem, order: int) -> tuple[Whitening, Panel, str]:
    """An autoregression in time where the times allow one, or else in row order."""
    rows, null, scaling = (
        problem.design.rows,
        problem.spec.structure,
        problem.spec.scaling,
    )
    ordering, times = sort_rows(rows, problem.design.names)
    if null is None or isinstance(null, ARMA):
        step, q = (
            (None, 0) if null is None else (None if null.months else null.step, null.q)
        )
        with suppress(ValueError):  # No grid, repeated times, or too long a series.
            richer = (ARMA(order, q, step) if q else AR(order, step)).bind(times)
            # Only rows one step apart carry a score, so the grid must be the visits'.
            if times.typical_gap < 1.25 * (richer.step or 1.0):
                panel = Panel.build(rows, ordering, times, scaling, richer)
                return richer, panel, repr(richer)
    # A fitted autoregression has absorbed most of the first lag, so add another.
    lags = order - max(null.p - 1, 0) if isinstance(null, ARMA) else order
    filtered = Filtered(null, lags)
    words = f"AR({lags}) in row order" + " in what it leaves" * (null is not None)
    return filtered, Panel.build(rows, ordering, times, scaling, filtered), words
