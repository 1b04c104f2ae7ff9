"""The log-likelihood against integration, and its derivatives against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

import smskew
from scenarios import (
    FAMILIES,
    GRID,
    OPTIONS,
    SCENARIOS,
    STEP,
    Scenario,
    with_outliers,
)

INTERIOR = GRID | OPTIONS


def assert_density(scenario, model, data=None):
    expected = [scenario.subject(i, data).log_density for i in model.group_labels]
    assert_allclose(model.loglikeobs(scenario.params), expected, rtol=1e-8, atol=1e-8)
    assert_allclose(model.loglike(scenario.params), sum(expected), rtol=1e-8)


@pytest.mark.parametrize("name", SCENARIOS)
def test_density_matches_integration(name):
    scenario = SCENARIOS[name]
    model = scenario.model()
    assert list(model.param_names) == list(scenario.params.index)
    assert sorted(model.group_labels) == sorted(scenario.attended)
    assert_density(scenario, model)


@pytest.mark.parametrize("size", [30, 1e4])
@pytest.mark.parametrize("family", FAMILIES)
def test_density_of_gross_outliers(family, size):
    scenario = Scenario(family, "ar1")
    data = with_outliers(scenario, size)
    assert_density(scenario, scenario.model(data), data)


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario("t", tail={"nu": 0.6}),
        Scenario("slash", tail={"nu": 0.3}),
        Scenario("skew-t", tail={"nu": 0.8}, center=False),
        Scenario("skew-slash", tail={"nu": 0.4}, center=False),
        Scenario("skew-t", tail={"nu": 1.3}),
        Scenario("skew-slash", tail={"nu": 0.7}),
    ],
    ids=lambda scenario: f"{scenario.family}-{scenario.tail['nu']}",
)
def test_density_without_a_variance(scenario):
    assert_density(scenario, scenario.model())


@pytest.mark.parametrize("skew", ["", "skew-"])
@pytest.mark.parametrize("tail", ["t", "slash"])
def test_normal_limit(skew, tail):
    normal = Scenario(skew + "normal", "ar1")
    heavy = Scenario(skew + tail, "ar1", tail={"nu": 1e8})
    model = heavy.model(normal.data)
    expected = [normal.subject(i).log_density for i in model.group_labels]
    assert_allclose(model.loglikeobs(heavy.params), expected, atol=1e-6)


@pytest.mark.parametrize("structure", ["ar1", "ar3", "arma12"])
def test_dropped_row_leaves_a_gap_in_row_order(structure):
    scenario = Scenario("skew-t", structure, attended=dict.fromkeys("abcd", range(7)))
    data = scenario.data.sort_values("visit")
    data.loc[(data["id"] == "a") & data.visit.isin([0, 3]), "y"] = np.nan
    data.loc[(data["id"] == "b") & data.visit.isin([1, 2]), "x"] = np.nan
    assert_density(scenario, scenario.model(data, time=None), data)


def test_step_can_be_finer_than_every_gap():
    attended = dict.fromkeys("abcd", (0, 2, 4, 8))
    scenario = Scenario("skew-normal", "ar3", attended=attended)
    assert_density(scenario, scenario.model(correlation=smskew.AR(3, step=STEP)))


def test_step_comes_from_gaps_within_subjects():
    scenario = Scenario("skew-t", "ar1")
    start = scenario.data["id"].map({"ann": 0.37, "bob": np.pi}).fillna(0)
    data = scenario.data.assign(time=(scenario.data.time + start) / 20)
    assert_density(scenario, scenario.model(data))


@pytest.mark.parametrize("name", OPTIONS)
def test_make_params_takes_either_form_of_skewness(name):
    scenario = OPTIONS[name]
    model, truth = scenario.model(), scenario.truth
    common = {
        "fe_params": truth.fe_params,
        "dispersion_re": truth.dispersion_re,
        "scale": truth.scale,
        "tail_params": scenario.tail_params,
        "corr_params": scenario.corr_params,
    }
    for skewness in ({"delta_re": truth.delta_re}, {"skew_re": scenario.skew_re}):
        params = model.make_params(**common, **skewness)
        assert_series_equal(params, scenario.params, check_names=False, rtol=1e-10)


@pytest.mark.parametrize("name", OPTIONS)
def test_results_unpack_the_parameters(name):
    scenario = OPTIONS[name]
    res, truth = scenario.results(), scenario.truth
    assert_allclose(res.dispersion_re, truth.dispersion_re, atol=1e-10)
    assert_allclose(res.delta_re, truth.delta_re, atol=1e-10)
    assert_allclose(res.skew_re, scenario.skew_re, atol=1e-8)
    assert res.tail_params.to_dict() == pytest.approx(scenario.tail_params)
    assert res.corr_params.to_dict() == pytest.approx(scenario.corr_params)


def differences(function, params, step=1e-5):
    """Central differences, with the parameter as the last axis."""
    columns = [
        np.subtract(function(params + move), function(params - move)) / (2 * step)
        for move in step * np.eye(len(params))
    ]
    return np.stack(columns, axis=-1)


@pytest.mark.parametrize("name", INTERIOR)
def test_score_matches_differences(name):
    model, params = INTERIOR[name].model(), INTERIOR[name].params.to_numpy()
    expected = differences(model.loglikeobs, params)
    assert_allclose(model.score_obs(params), expected, rtol=1e-5, atol=1e-6)
    assert_allclose(model.score(params), expected.sum(axis=0), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", INTERIOR)
def test_hessian_matches_differences(name):
    model, params = INTERIOR[name].model(), INTERIOR[name].params.to_numpy()
    hessian = np.asarray(model.hessian(params))
    expected = differences(model.score, params)
    size = np.sqrt(abs(np.diag(expected)) + 1)
    units = np.outer(size, size)
    assert_allclose(hessian / units, expected / units, atol=1e-5)

    # Once more without the score: the curvature along one line.
    direction = np.random.default_rng(0).normal(size=len(params)) / size
    left, middle, right = (
        model.loglike(params + step * direction) for step in (-2e-4, 0, 2e-4)
    )
    curvature = (left - 2 * middle + right) / 2e-4**2
    assert_allclose(direction @ hessian @ direction, curvature, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_score_of_gross_outliers(family):
    scenario = Scenario(family, "ar1")
    model = scenario.model(with_outliers(scenario, 100))
    params = scenario.params.to_numpy()
    expected = differences(model.loglikeobs, params)
    size = abs(expected).max(axis=1, keepdims=True)
    assert_allclose(model.score_obs(params) / size, expected / size, atol=1e-6)
