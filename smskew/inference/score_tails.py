"""The score test of a normal tail against a t.

For small ``η = 1/ν`` the weight has mean 1 and variance 2η, so the score for η is
``k''(1)/k(1)`` with ``k(u) = u^(n/2) exp(−um/2) Φ(√u·a)``. Without skewness that is
``(m − n)²/4 − n/2``. Less its regression on the score for scale, it has variance
``n(n + 2)/2``: Mardia's test of kurtosis, for subjects of any size.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from smskew.inference.score import (
    ScoreTest,
    efficient,
    without_pinned,
)
from smskew.likelihood import Objective, forms_at
from smskew.ml.simulated import simulated_information
from smskew.numerics.arrays import Array
from smskew.numerics.special import mills_ratio
from smskew.panel import Panel
from smskew.parameters import Point, SearchChart, Specification
from smskew.problem import Problem


def tails_test(problem: Problem, point: Point) -> ScoreTest:
    """At the fit of the normal or skew-normal family."""
    spec, panel = problem.spec, problem.panel
    name = "skew-" * spec.skewed
    if spec.errors is not None:
        raise ValueError(_instead(problem))
    if not spec.tail.is_normal:
        raise ValueError(
            f'The score test for tails starts from the fit of "{name}normal". Call it '
            "there, or use compare_lr_test."
        )
    z = _skewed(spec, panel, point) if spec.skewed else _symmetric(spec, panel, point)
    return ScoreTest(
        f"Score test for heavy tails ({name}normal against {name}t)",
        z,
        1,
        float(special.ndtr(-z)),
        pd.Series({"1/nu": z}),
        one_sided=True,
    )


def _instead(problem: Problem) -> str:
    """Why there is no test where the errors have their own family, and what to do."""
    spec = problem.spec
    null = f're_family="{"skew-" * spec.skewed}normal"'
    remedy = f"Fit {null} with normal errors, and pass that to compare_lr_test."
    if spec.own_tail is None:
        remedy = (
            f"fit() has no heavy-tailed form of this model. Fit {null} with normal and "
            'with error_family="t" errors for compare_lr_test, and rank all three '
            "with smskew.compare."
        )
    return (
        "The score test for tails starts from normal or skew-normal effects with "
        f'normal errors, not "{problem.re_family.name}" effects with '
        f'"{problem.error_family.name}" errors. {remedy}'
    )


def _symmetric(spec: Specification, panel: Panel, point: Point) -> float:
    score = variance = 0.0
    for chunk in panel.chunks:
        n, m = chunk.observed.sum(axis=0), forms_at(spec, chunk, point).mahalanobis
        score += ((m - n) ** 2 / 4 - n / 2 - (m - n)).sum()
        variance += (n * (n + 2) / 2).sum()
    return float(score / np.sqrt(variance))


def _skewed_scores(spec: Specification, panel: Panel, point: Point) -> Array:
    """Each subject's score for η."""
    parts = []
    for chunk in panel.chunks:
        forms, n = forms_at(spec, chunk, point), chunk.sizes
        a = forms.skew_argument
        assert a is not None
        assert forms.loading is not None
        assert forms.overlap is not None
        mills = mills_ratio(a)
        slope = (n - forms.mahalanobis + a * mills) / 2
        bend = -n / 2 - a * mills * (1 + a * (a + mills)) / 4
        # The centring shift, if there is one, grows by three quarters of η.
        of_shift = (
            mills * forms.loading[: spec.q] / np.sqrt(1 - forms.overlap) - forms.w
        )
        parts.append(slope**2 + bend + 0.75 * point.coefficients[: spec.q] @ of_shift)
    return panel.by_subject(parts)


def _skewed(spec: Specification, panel: Panel, point: Point) -> float:
    chart = SearchChart.about(spec, point)
    x = chart.encode(point)

    def scores(data: Panel) -> Array:
        return np.c_[
            _skewed_scores(spec, data, point), Objective(chart, data).scores(x)
        ]

    information = simulated_information(spec, panel, point, scores)
    information = without_pinned(
        information, np.r_[1, chart.sizes(x)], panel.n_subjects
    )
    score, variance = efficient(scores(panel).sum(axis=0), information, np.array([0]))
    return float(score[0] / np.sqrt(variance[0, 0]))
