"""The score test of a normal tail against a t.

For small ``η = 1/ν`` the weight has mean 1 and variance 2η, so the score for η is
``k''(1)/k(1)`` with ``k(u) = u^(n/2) exp(−um/2) Φ(√u·a)``. Without skewness that is
``(m − n)²/4 − n/2``. Less its regression on the score for scale, it has variance
``n(n + 2)/2``: Mardia's test of kurtosis, for subjects of any size.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from smskew.data.panel import Panel
from smskew.inference.score import (
    ScoreTest,
    efficient,
    require_independent_subjects,
    without_pinned,
)
from smskew.likelihood.draws import simulated_information
from smskew.likelihood.forms import forms_at
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.numerics.special import mills_ratio
from smskew.parameters import Point, Specification


def tails_test(problem: Problem, point: Point) -> ScoreTest:
    """Return the one-sided score test for t tails, at a normal or skew-normal fit.

    ``point`` holds the fitted parameter values.
    """
    require_independent_subjects(problem)
    spec = problem.spec
    name, statistic = ("skew-", _skewed) if spec.skewed else ("", _symmetric)
    if not problem.likelihood.is_skew_elliptical:
        raise ValueError(_instead(problem, f're_family="{name}normal"'))
    if not spec.tail.is_normal:
        raise ValueError(
            f'The score test for tails starts from the fit of "{name}normal". Call it '
            "there, or use compare_lr_test."
        )
    z = statistic(problem, point)
    return ScoreTest(
        f"Score test for heavy tails ({name}normal against {name}t)",
        z,
        1,
        float(special.ndtr(-z)),
        pd.Series({"1/nu": z}),
        one_sided=True,
    )


def _instead(problem: Problem, null: str) -> str:
    """Return the error message for random-effect and error distributions that have no
    score test for heavy tails, with advice on what to fit.

    ``null`` is the text of the argument to recommend, such as ``re_family="normal"``.
    """
    remedy = f"Fit {null} with normal errors, and pass that to compare_lr_test."
    if problem.spec.shared:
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


def _symmetric(problem: Problem, point: Point) -> float:
    """Return the score test's z statistic for t tails against normal ones, at the
    normal model's estimates ``point``.
    """
    score = variance = 0.0
    for chunk in problem.panel.chunks:
        n = chunk.observed.sum(axis=0)
        m = forms_at(problem.spec, chunk, point).mahalanobis
        score += ((m - n) ** 2 / 4 - n / 2 - (m - n)).sum()
        variance += (n * (n + 2) / 2).sum()
    return float(score / np.sqrt(variance))


def _skewed_scores(spec: Specification, panel: Panel, point: Point) -> Array:
    """Return each subject's derivative of the skew-t log-likelihood in ``1/ν`` at zero,
    for the score test of heavy tails.

    ν is the degrees of freedom. ``point`` holds the skew-normal fit's parameter values,
    and ``panel`` the packed data.
    """
    parts = []
    for chunk in panel.chunks:
        forms = forms_at(spec, chunk, point)
        n = chunk.sizes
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
        parts.append(slope**2 + bend + 0.75 * point.centring @ of_shift)
    return panel.by_subject(parts)


def _skewed(problem: Problem, point: Point) -> float:
    """Return the score test's z statistic for skew-t against skew-normal, at the skew-
    normal model's estimates ``point``.

    The Fisher information is found by simulation.
    """
    panel = problem.panel
    objective, x = problem.objective_at(point)
    tail_scores = partial(_skewed_scores, problem.spec, point=point)
    information = simulated_information(objective, x, tail_scores)
    sizes = objective.coords.sizes(x)
    information = without_pinned(information, np.r_[1, sizes], panel.n_subjects)
    total = np.c_[tail_scores(panel), objective.scores(x)].sum(axis=0)
    score, variance = efficient(total, information, np.array([0]))
    return float(score[0] / np.sqrt(variance[0, 0]))
