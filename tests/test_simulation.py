"""Simulated responses against the oracle's own simulator."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pairings import SAHU, Case, label
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal
from scipy import stats

import smskew
from scenarios import FAMILIES, SCENARIOS, Scenario

NSIM = 10_000
#: Two samples of NSIM from one distribution are further apart with chance 1e-6.
KOLMOGOROV_LIMIT = np.sqrt(np.log(2 / 1e-6) / NSIM)


def features(draws, truth, visits):
    """Functions of (nsim, n) responses that each expose one part of the model."""
    resid = draws - truth.location(visits)
    dispersion = truth.dispersion(visits.exog_re, visits.times)
    white = np.linalg.solve(np.linalg.cholesky(dispersion), resid.T).T
    loading = np.linalg.solve(dispersion, visits.exog_re @ truth.delta_re)
    return {
        "level": resid.mean(axis=1),
        "trend": resid[:, -1] - resid[:, 0],
        "skewness": resid @ loading,
        "distance": (white**2).sum(axis=1),
        "serial correlation": (white[:, 1:] * white[:, :-1]).sum(axis=1),
        "one weight per subject": abs(white[:, -1] / white[:, -2]),
    }


def assert_drawn_from(scenario, draws, data):
    rng = np.random.default_rng(1)
    rows = data[data["id"] == "bob"].sort_values("time")
    truth, visits = scenario.truth, scenario.visits(rows)
    got = features(draws.loc[rows.index].to_numpy().T, truth, visits)
    expected = features(truth.draw(visits, NSIM, rng), truth, visits)
    for name in expected:
        test = stats.ks_2samp(got[name], expected[name], method="asymp")
        assert test.statistic < KOLMOGOROV_LIMIT, name


@pytest.mark.parametrize("name", SCENARIOS)
def test_draws_follow_the_model(name):
    scenario = SCENARIOS[name]
    draws = scenario.model().simulate(scenario.params, nsim=NSIM, rng=0)
    assert_index_equal(draws.index, scenario.data.index)
    assert_drawn_from(scenario, draws, scenario.data)


@pytest.mark.parametrize("family", FAMILIES)
def test_subjects_are_independent(family):
    scenario = Scenario(family, "ar1")
    draws = scenario.results().simulate(nsim=NSIM, rng=0)
    levels = draws.groupby(scenario.data["id"]).mean().T
    # A shared T would tie the levels together, and a shared u their sizes.
    for values in (levels, abs(levels - levels.median())):
        ranks = values.rank().corr()
        assert_allclose(ranks, np.eye(len(ranks)), atol=5 / np.sqrt(NSIM))


@pytest.mark.parametrize("form", ["delta_re", "skew_re"])
@pytest.mark.parametrize(
    "name", ["skew-t/ar3", "skew-contaminated-normal/dec", "skew-intercept"]
)
def test_simulate_needs_no_response(name, form):
    scenario = SCENARIOS[name]
    truth, table = scenario.truth, scenario.data.drop(columns="y")
    skewness = {"delta_re": truth.delta_re, "skew_re": scenario.skew_re}
    draws = smskew.simulate(
        scenario.formula,
        table,
        fe_params=truth.fe_params,
        dispersion_re=truth.dispersion_re,
        scale=truth.scale,
        tail_params=list(scenario.tail_params.values()),
        corr_params=list(scenario.corr_params.values()),
        nsim=NSIM,
        rng=0,
        **{form: skewness[form]},
        **scenario.options,
    )
    assert "y" not in table
    assert_drawn_from(scenario, draws, table)


def test_draws_sit_on_the_fitted_rows():
    scenario = Scenario("skew-t", "ar1")
    data = scenario.data.copy()
    data.loc[data.index[[1, 4]], "y"] = np.nan
    res, kept = scenario.results(data), data.dropna().index

    one, several = res.simulate(rng=0), res.simulate(nsim=3, rng=0)

    assert isinstance(one, pd.Series)
    assert_index_equal(one.index, kept)
    assert_index_equal(several.index, kept)
    assert several.shape[1] == 3
    assert res.simulate(nsim=1, rng=0).shape == (len(kept), 1)


def test_seed_fixes_the_draws_and_a_generator_moves_on():
    scenario = Scenario("skew-slash", "car1")
    res, rng = scenario.results(), np.random.default_rng(5)
    assert_series_equal(res.simulate(rng=5), res.simulate(rng=rng))
    assert (res.simulate(rng=5) != res.simulate(rng=rng)).all()
    assert_frame_equal(
        res.simulate(nsim=2, rng=5), res.model.simulate(res.params, nsim=2, rng=5)
    )


@pytest.mark.parametrize(
    "name",
    ["t/arma12", "skew-t/car1", "skew-slash/ar1", "skew-contaminated-normal/dec"],
)
def test_fit_recovers_the_parameters(name):
    scenario = SCENARIOS[name]
    schedule = scenario.table({0: range(8)})
    data = pd.concat([schedule.assign(id=i) for i in range(400)], ignore_index=True)
    placeholder = data.assign(y=np.sin(data.index))
    data["y"] = scenario.model(placeholder).simulate(scenario.params, rng=0)

    res = scenario.model(data).fit()

    # Twice the gain over the truth is χ² where the maximum was found.
    gain = res.llf - res.model.loglike(scenario.params)
    assert res.converged
    assert 0 < 2 * gain < stats.chi2.isf(1e-4, len(res.params))
    assert (abs(res.fe_params - scenario.truth.fe_params) < 4 * res.bse_fe).all()


UNLIKE = [
    Case(SAHU, SAHU, reach=0.99, shape=-5.0),
    Case(SAHU, "normal", center=False, reach=0.99),
    Case("skew-normal", SAHU, center=False, shape=3.0),
    Case("normal", SAHU, spread=0.2),
    Case("normal", "skew-normal", spread=0.2),
    Case("skew-normal", "skew-normal", center=False, shape=3.0),
    Case("skew-contaminated-normal", "normal", direction=(-1.0, 0.2)),
    Case("skew-normal", "contaminated-normal"),
]


def assert_mean(values, expected):
    """To five standard errors, along the last axis."""
    error = values.std(axis=-1) / np.sqrt(values.shape[-1])
    assert (abs(values.mean(axis=-1) - expected) < 5 * error).all()


@pytest.mark.parametrize("case", UNLIKE, ids=label)
def test_unlike_families_have_the_stated_moments(case):
    result, data = case.model.at(case.params), case.data
    y = case.model.simulate(case.params, nsim=4 * NSIM, rng=0).to_numpy()
    z, half, tied = case.z(data), np.sqrt(2 / np.pi), case.errors == "skew-normal"
    # One skewing variable for a subject's errors is spread over its rows.
    others = tied * (data.groupby("id")["t"].transform("size").to_numpy() - 1)
    loading = case.delta_error / np.sqrt(
        1 + others * case.delta_error**2 / result.scale
    )
    mean = 3.0 - 0.5 * data["t"].to_numpy()
    mean += half * (z @ case.delta + loading) * (not case.center)
    centred, between = y - mean[:, None], z @ result.cov_re.to_numpy() @ z.T

    assert_mean(y, mean)
    assert_mean((centred**2).mean(axis=0), np.diag(between).mean() + result.var_resid)
    if not tied:
        own = np.flatnonzero(data["id"] == 2)
        stated = between[np.ix_(own, own)] + result.var_resid * np.eye(len(own))
        assert_mean(centred[own, None] * centred[own], stated)
    if case.parameters["tail_params"]:
        assert np.sign((centred[0] ** 3).mean()) == np.sign(z[0] @ case.delta)
    else:  # Third cumulants add over the independent half-normals.
        parts = z * case.delta if case.effects == SAHU else z @ case.delta[:, None]
        cubes = (parts**3).sum(axis=1) + loading**3
        assert_mean(centred**3, (2 - np.pi / 2) * half**3 * cubes)


def test_two_tails_have_the_moments_of_each_alone():
    case = Case("skew-t", "slash", tail={"nu": 9.0})
    effects, errors = (
        part.model.at(part.params)
        for part in (replace(case, errors="normal"), replace(case, effects="normal"))
    )
    rows = case.data[case.data["id"] == 2]
    y = case.model.simulate(case.params, nsim=4 * NSIM, rng=0).loc[rows.index]
    z, centred = case.z(rows), y.sub(3.0 - 0.5 * rows["t"], axis=0).to_numpy()
    stated = z @ effects.cov_re.to_numpy() @ z.T + errors.var_resid * np.eye(len(z))
    assert_mean(centred, 0.0)
    assert_mean(centred[:, None] * centred, stated)
    assert (centred[0] ** 3).mean() > 0


@pytest.mark.parametrize(("errors", "shared"), [("t", True), ("slash", False)])
def test_only_the_same_tail_shares_a_weight(errors, shared):
    case = Case("t", errors, q=1, spread=1e3, sizes=(1, 2, 5))
    y = case.model.simulate(case.params, nsim=NSIM, rng=0)[case.data["id"] == 2]
    ranks = stats.spearmanr(y.mean().abs(), y.sub(-0.5 * case.data["t"], axis=0).std())
    assert (abs(ranks.statistic) > 5 / np.sqrt(NSIM)) == shared
