"""Empirical Bayes effects, weights and implied moments, against integration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

from scenarios import FAMILIES, SCENARIOS, SKEWED, Scenario, with_outliers


def assert_effects(scenario, data, rtol=1e-7):
    res = scenario.results(data)
    assert sorted(res.random_effects) == sorted(scenario.attended)
    fitted = pd.Series(np.nan, data.index)
    for label, rows in data.groupby("id"):
        subject, visits = scenario.subject(label, data), scenario.visits(rows)
        effects = subject.effects
        close = {"rtol": rtol, "atol": 1e-7, "err_msg": label}
        assert list(res.random_effects[label].index) == scenario.random
        assert_allclose(res.random_effects[label], effects.mean, **close)
        assert_allclose(res.random_effects_cov[label], effects.cov, **close)
        assert_allclose(res.subject_weights[label], subject.weight, rtol=rtol)
        fitted[rows.index] = (
            visits.exog @ scenario.truth.fe_params + visits.exog_re @ effects.mean
        )
    close = {"check_names": False, "rtol": rtol, "atol": 1e-6}
    assert_series_equal(res.fittedvalues, fitted, **close)
    assert_series_equal(res.resid, data.y - res.fittedvalues, **close)


@pytest.mark.parametrize("name", SCENARIOS)
def test_effects_match_integration(name):
    assert_effects(SCENARIOS[name], SCENARIOS[name].data)


@pytest.mark.parametrize("size", [30, 1e4])
@pytest.mark.parametrize("family", FAMILIES)
def test_effects_of_gross_outliers(family, size):
    scenario = Scenario(family, "ar1")
    assert_effects(scenario, with_outliers(scenario, size), rtol=1e-6)


@pytest.mark.parametrize(("family", "nu"), [("skew-t", 1.7), ("skew-slash", 0.85)])
def test_effects_exist_where_the_population_has_no_variance(family, nu):
    scenario = Scenario(family, tail={"nu": nu})
    assert_effects(scenario, scenario.data, rtol=1e-6)
    res = scenario.results()
    assert res.var_resid == np.inf
    assert (np.diag(res.cov_re) == np.inf).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_population_variances(family):
    scenario = Scenario(family, "ar1")
    res, truth = scenario.results(), scenario.truth
    assert_allclose(res.cov_re, scenario.subject("nobody").effects.cov, rtol=1e-8)
    assert_allclose(res.var_resid, truth.scale * truth.weight.moment(-1), rtol=1e-8)


@pytest.mark.parametrize("family", SKEWED)
def test_centring_only_moves_the_mean_of_the_effects_into_beta(family):
    raw, centred = Scenario(family, center=False), Scenario(family)
    mean = raw.subject("nobody").effects.mean
    params = centred.params
    params[centred.random] += mean

    expected, res = raw.results(), centred.model(raw.data).at(params)

    assert_allclose(res.llf, expected.llf, rtol=1e-10)
    for label, effects in expected.random_effects.items():
        assert_allclose(res.random_effects[label], effects - mean, atol=1e-8)
