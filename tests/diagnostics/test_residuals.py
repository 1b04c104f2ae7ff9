"""Residuals and shares of variance against dense formulas and lme4."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import smskew
from scenarios import SCENARIOS, Scenario

CASES = [
    "normal/independent",
    "t/arma12",
    "skew-t/ar3",
    "skew-slash/car1",
    "skew-normal/compound",
    "skew-contaminated-normal/uncentred",
    "skew-t/infinite-shape",
    "singular",
    "skew-t/three",
]


def covariance(truth, visits):
    d, mean = visits.exog_re @ truth.delta_re, visits.exog_re @ truth.skew_mean
    dispersion = truth.dispersion(visits.exog_re, visits.times) + np.outer(d, d)
    return dispersion * truth.weight.moment(-1) - np.outer(mean, mean)


@pytest.mark.parametrize("name", CASES)
def test_residuals_match_dense_algebra(name):
    scenario = SCENARIOS[name]
    truth, res = scenario.truth, scenario.results()
    marginal, white = res.residuals("marginal"), res.residuals("decorrelated")
    assert white.index.equals(scenario.data.index)
    assert res.residuals().equals(res.resid)
    for _, rows in scenario.data.sort_values("time").groupby("id"):
        visits = scenario.visits(rows)
        e = rows.y - truth.population_mean(visits)
        root = np.linalg.cholesky(covariance(truth, visits) / truth.weight.moment(-1))
        expected, found = np.linalg.solve(root, e), white[rows.index]
        assert_allclose(marginal[rows.index], e, atol=1e-7)
        assert_allclose(found @ found, expected @ expected, rtol=1e-6)
        if scenario.structure != "compound":  # That has a symmetric root.
            assert_allclose(found, expected, atol=1e-6)


def test_without_moments_the_squares_add_up_to_the_distance():
    scenario = Scenario("skew-t", "ar1", center=False, tail={"nu": 0.8})
    res = scenario.results()
    squares = (res.residuals("decorrelated") ** 2).groupby(scenario.data["id"]).sum()
    assert_allclose(squares, res.mahalanobis().distance)
    with pytest.warns(RuntimeWarning, match="no variance"):
        assert np.isnan(
            [res.icc, res.rsquared_marginal, res.rsquared_conditional]
        ).all()
    with pytest.raises(ValueError, match="kind must be"):
        res.residuals("deviance")


@pytest.mark.parametrize("name", ["skew-t/ar1", "skew-slash/uncentred"])
def test_shares_use_true_variances(name):
    scenario = SCENARIOS[name]
    truth, res, visits = (
        scenario.truth,
        scenario.results(),
        scenario.visits(scenario.data),
    )
    about_mean = np.diag(covariance(truth, visits)).mean()
    fixed, error = (
        truth.population_mean(visits).var(ddof=1),
        truth.scale * truth.weight.moment(-1),
    )
    assert_allclose(res.icc, 1 - error / about_mean, rtol=1e-6)
    assert_allclose(res.rsquared_marginal, fixed / (fixed + about_mean), rtol=1e-6)
    assert_allclose(
        res.rsquared_conditional, 1 - error / (fixed + about_mean), rtol=1e-6
    )


def test_shares_match_lme4():
    """The references are from lmer's REML estimates for the same model."""
    data = smskew.datasets.load_sleepstudy()
    model = smskew.SkewMixedLM.from_formula(
        "Reaction ~ Days + (Days | Subject)", data, re_family="normal"
    )
    res = model.fit(reml=True)
    assert_allclose(
        [res.icc, res.rsquared_marginal, res.rsquared_conditional],
        [0.72166, 0.27865, 0.79922],
        atol=2e-5,
    )
