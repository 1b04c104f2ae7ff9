"""The score test for serial correlation, or for more of it than was fitted."""

from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import cast

import numpy as np

from smskew.correlation import AR, ARMA, Correlation
from smskew.correlation.arma import MOST_LAGS
from smskew.correlation.filtered import Filtered
from smskew.data.panel import Panel, sort_rows
from smskew.inference.score import (
    ScoreTest,
    chi_square_test,
    efficient,
    require_independent_subjects,
    without_pinned,
)
from smskew.likelihood.dense import is_invertible
from smskew.likelihood.draws import simulated_information
from smskew.likelihood.problem import Problem
from smskew.parameters import Point, SearchCoordinates
from smskew.parameters.covariance.serial import SerialCorrelation

#: Past this many rows per subject, simulation is cheaper than the dense closed form.
_LONG = 200


def correlation_test(problem: Problem, point: Point, order: int | None) -> ScoreTest:
    """Return the score test of a fit against errors with more serial correlation.

    The alternative is an autoregression of the given ``order``. By default it has one
    lag more than was fitted. ``point`` holds the fitted parameter values.
    """
    require_independent_subjects(problem)
    if problem.spec.has_errors_by_row:
        errors = problem.error_family
        raise ValueError(
            f'"{errors.name}" errors are independent, so no correlated alternative '
            "contains them. Fit "
            f'error_family="{"skew-normal" if errors.skewed else "t"}" '
            "with and without correlation=AR(1) and use compare_lr_test, or rank the "
            "fits with smskew.compare. residual_acf() shows what this fit leaves."
        )
    null = problem.structure
    if null is not None and null.by_visit:
        raise ValueError(
            f"{null!r} already gives every lag its own correlation. Call this test on "
            "a fit with a simpler structure, or pass that fit to compare_lr_test."
        )
    structure, place, first, words = _alternative(problem, order)
    added = len(structure.parameters) - problem.spec.covariance.serial.size
    point = replace(point, covariance=np.insert(point.covariance, place, [0.0] * added))
    serial = SerialCorrelation(structure)
    richer = replace(problem.spec.covariance, serial=serial, visits=None)
    spec = replace(problem.spec, covariance=richer)
    rows = problem.design.rows
    panel = Panel.build(
        rows, *sort_rows(rows, problem.design.names), spec.scaling, richer
    )
    likelihood = problem.likelihood.of(spec)
    coords = SearchCoordinates(spec, point)
    objective = likelihood.objective(coords, panel)
    x = coords.encode(point)
    tested = coords.at["covariance"].start + place + np.arange(added)

    dense = panel.n_rows <= _LONG * panel.n_subjects and is_invertible(panel, point)
    if dense and not likelihood.why_no_expected_information(panel):
        information = objective.expected_information(x)
    else:
        information = simulated_information(objective, x)
    total = objective.scores(x).sum(axis=0)
    information = without_pinned(information, coords.sizes(x), panel.n_subjects)
    score, score_variance = efficient(total, information, tested)
    if np.linalg.eigvalsh(score_variance)[0] < 1e-7 * panel.n_subjects:
        raise ValueError(
            f"These data cannot tell {words} from the fitted model: subjects have too "
            "few rows, or the random effects already imply that correlation."
        )
    title = f"Score test for serial correlation ({null or 'none'} against {words})"
    labels = [f"lag {j + 1}" for j in range(first, first + added)]
    return chi_square_test(title, score, score_variance, labels)


def _alternative(
    problem: Problem, order: int | None
) -> tuple[Correlation, int, int, str]:
    """Return the richer correlation structure that is the alternative in the score test
    for serial correlation.

    It is an autoregression of the given ``order``: in time where the times allow one,
    or else in row order. The values returned are the structure, the position of the
    added parameters among the covariance parameters, the number of lags before the
    added ones, and its name in words.
    """
    null = problem.structure
    if null is None or isinstance(null, ARMA):
        fitted, q = (null.p, null.q) if null else (0, 0)
        order = _checked_order(order, fitted, default=fitted + 1)
        step = None if null is None or null.months else null.step
        times = sort_rows(problem.design.rows, problem.design.names)[1]
        with suppress(ValueError):  # No grid, repeated times, or too long a series.
            richer = (ARMA(order, q, step) if q else AR(order, step)).bind(times)
            # Only rows one step apart carry a score, so the grid must be the visits'.
            if times.typical_gap < 1.25 * (richer.step or 1.0):
                richer.check(times)
                return richer, fitted, fitted, repr(richer)
        # A fitted autoregression has absorbed most of the first lag, so add another.
        lags = order - max(fitted - 1, 0)
    else:
        # A decay in continuous time has already absorbed most of the first lag.
        lags = _checked_order(order, 0, default=1 + null.uses_time)
    filtered = cast(Correlation, Filtered(null, lags))  # It only needs to whiten.
    words = f"AR({lags}) in row order" + (" in what it leaves" if null else "")
    return filtered, problem.spec.covariance.serial.size, 0, words


def _checked_order(order: int | None, fitted: int, default: int) -> int:
    """Return the autoregressive order of the score test's alternative, which is
    ``default`` if ``order`` is None.

    An order that is too large, or not above the ``fitted`` one, is an error.
    """
    order = default if order is None else order
    if not isinstance(order, Integral) or not fitted < order <= MOST_LAGS:
        raise ValueError(
            "order is the autoregressive order of the alternative, so it must be a "
            f"whole number above {fitted}, and at most {MOST_LAGS}; got {order!r}."
        )
    return order
