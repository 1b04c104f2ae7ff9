"""Forecasts against the conditional distribution found by integration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal

from scenarios import FAMILIES, GRID, OPTIONS, SCENARIOS, Scenario, with_outliers

#: Visits before, between and after those attended; "zoe" was never seen.
WANTED = {
    "ann": [-3, -1, 152, 151],
    "bob": [-1, 5, 9, 95],
    "cat": [1, 3],
    "dan": [1, 9, 10, 12],
    "gus": [6, 7, 9],
    "zoe": [0, 4],
}


def assert_forecast(forecast, scenario, new, observed=None, alpha=0.05, rtol=1e-7):
    assert_index_equal(forecast.index, new.index)
    assert list(forecast.columns) == ["mean", "se", "lower", "upper"]
    for label in new["id"].unique():
        mine = (new["id"] == label).to_numpy()
        got = forecast[mine]
        future = scenario.subject(label, observed).future(scenario.visits(new[mine]))
        close = {"rtol": rtol, "err_msg": label}
        assert_allclose(got["mean"], future.mean, atol=1e-7, **close)
        assert_allclose(got["se"], future.sd, **close)
        close["rtol"] = 1e-5
        assert_allclose(future.cdf(got["lower"]), alpha / 2, **close)
        assert_allclose(1 - future.cdf(got["upper"]), alpha / 2, **close)


@pytest.mark.parametrize("name", SCENARIOS)
def test_forecast_matches_integration(name):
    scenario = SCENARIOS[name]
    new = scenario.table(WANTED, seed=1)
    assert_forecast(scenario.results().forecast(new), scenario, new)


@pytest.mark.parametrize("alpha", [1e-4, 0.5])
@pytest.mark.parametrize("family", FAMILIES)
def test_other_levels(family, alpha):
    scenario = Scenario(family, "ar1")
    new = scenario.table({"bob": [8], "zoe": [2]}, seed=1)
    forecast = scenario.results().forecast(new, alpha=alpha)
    assert_forecast(forecast, scenario, new, alpha=alpha)


@pytest.mark.parametrize("size", [30, 1e3])
@pytest.mark.parametrize("family", FAMILIES)
def test_forecast_of_gross_outliers(family, size):
    scenario = Scenario(family, "ar1")
    data, new = with_outliers(scenario, size), scenario.table(WANTED, seed=1)
    forecast = scenario.results(data).forecast(new)
    assert_forecast(forecast, scenario, new, data, rtol=1e-6)


@pytest.mark.parametrize(
    "name", [n for n in GRID if n.startswith("skew-t/") or n.endswith("/ar1")]
)
def test_history_replaces_only_its_own_subjects(name):
    scenario = GRID[name]
    res = scenario.results()
    history = scenario.table({"bob": [2, 3, 6], "zoe": [1, 2, 3], "yan": [0]}, seed=2)
    history = scenario.with_response(history, seed=2)
    new = scenario.table({"bob": [4, 7], "zoe": [0, 4], "gus": [6], "xia": [1]}, seed=1)
    before = res.forecast(new)

    forecast = res.forecast(new, history=history)

    observed = pd.concat([scenario.data[scenario.data["id"] != "bob"], history])
    assert_forecast(forecast, scenario, new, observed)
    assert_frame_equal(res.forecast(new), before)


def test_forecast_keeps_the_fitted_step():
    scenario = Scenario("skew-t", "ar1")
    history = scenario.with_response(scenario.table({"zoe": [0, 3, 6]}))
    new = scenario.table({"zoe": [9]}, seed=1)
    forecast = scenario.results().forecast(new, history=history)
    assert_forecast(forecast, scenario, new, history)


def test_without_times_new_rows_follow_all_of_a_subjects_rows():
    scenario = Scenario("skew-t", "ar3", attended=dict.fromkeys("abcd", range(6)))
    data = scenario.data.sort_values("visit")
    data.loc[(data["id"] == "a") & data.visit.isin([2, 5]), "y"] = np.nan
    history = scenario.with_response(scenario.table({"z": range(4)}, seed=2))
    history = history.sort_values("visit")
    history.loc[history.visit == 3, "y"] = np.nan
    new = scenario.table({"a": [6, 7, 8], "b": [6, 7], "z": [4, 5]}, seed=1)
    new = new.sort_values("visit")

    res = scenario.results(data, time=None)
    forecast = res.forecast(new.drop(columns=["time", "visit"]), history=history)

    assert_forecast(forecast, scenario, new, pd.concat([data, history]))


def test_duplicated_index_is_kept():
    scenario = Scenario("skew-normal", "car1")
    new = scenario.table(WANTED, seed=1)
    new.index = np.arange(len(new)) % 3
    assert_forecast(scenario.results().forecast(new), scenario, new)


@pytest.mark.parametrize("name", OPTIONS)
def test_predict_gives_the_population_or_the_conditional_mean(name):
    scenario = OPTIONS[name]
    res, new = scenario.results(), scenario.table({"bob": [2, 8]}, seed=1)
    visits = scenario.visits(new)
    assert_allclose(res.predict(new), scenario.truth.population_mean(visits))
    assert_allclose(
        res.predict(new, conditional=True), scenario.subject("bob").future(visits).mean
    )


@pytest.mark.thorough
def test_intervals_cover_under_skew_t_with_ar1_errors():
    scenario = Scenario("skew-t", "ar1", shape=(6.0, 1.0))
    schedule = scenario.table({0: range(6)}).sort_values("visit")
    subjects, rng = 8000, np.random.default_rng(0)
    draws = scenario.truth.draw(scenario.visits(schedule), subjects, rng)
    data = schedule.iloc[np.tile(np.arange(6), subjects)].reset_index(drop=True)
    data = data.assign(id=np.repeat(np.arange(subjects), 6), y=draws.ravel())
    last = data[data.visit == 5]
    past = data[(data.visit < 5) & (rng.random(len(data)) > 0.15)]

    res = scenario.model(past[past["id"] < 3000]).fit()

    assert res.converged
    fitted, unseen = last[last["id"] < 3000], last[last["id"] >= 3000]
    # With 3,000 forecasts or more, the standard error of a share of 5% is 0.4%.
    for new, history in [(fitted, None), (unseen, past), (unseen, None)]:
        forecast = res.forecast(new.drop(columns="y"), history=history, alpha=0.1)
        below, above = (new.y < forecast.lower).mean(), (new.y > forecast.upper).mean()
        assert 0.88 <= 1 - below - above <= 0.92
        assert_allclose([below, above], 0.05, atol=0.012)
