"""The search where the errors have a family of their own."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pairings import FITTED, SAHU, Case
from small_study import study

import smskew

RECOVERED = [
    *((*pair, 1, 150) for pair in FITTED),
    ("normal", SAHU, 2, 50),
    *(pytest.param(*pair, 2, 400, marks=pytest.mark.slow) for pair in FITTED),
]


@pytest.mark.thorough
@pytest.mark.parametrize(("effects", "errors", "q", "subjects"), RECOVERED)
def test_simulated_parameters_are_recovered(effects, errors, q, subjects):
    sizes = (4, 6) * (subjects // 2)
    # A wide intercept hides a skewing variable that all of a subject's errors share.
    spread = 0.2 if errors == "skew-normal" else 2.0
    case = Case(effects, errors, q, reach=0.95, shape=-3.0, spread=spread, sizes=sizes)
    res = case.model.fit()
    assert res.converged
    ratio, df = 2 * (res.llf - case.model.loglike(case.params)), len(res.params)
    assert 0 < ratio < df + 4 * np.sqrt(2 * df)
    misses = (res.params - case.params).abs() / res.bse
    blank = res.conf_int().isna().any(axis=1)
    assert (misses[~blank] < 4).all()
    # Only the skewness and its dispersion may go without, and the summary must say so.
    assert blank.index[blank].str.match(r"D\.|delta|scale").all()
    assert blank.any() == ("too loose" in " ".join(res.summary().extra_txt))
    # Without intervals, D and Δ are checked by the covariance and by Δ's size.
    truth, lower = case.model.at(case.params), np.tril_indices(q)
    assert (
        np.abs((res.cov_re - truth.cov_re).to_numpy()[lower]) < 4 * res.bse_re
    ).all()
    if "skew" in effects and spread > 1:
        assert 0.5 < res.delta_re.iloc[0] / case.delta[0] < 2
    if q == 1:
        assert (misses < 4).all()


@pytest.mark.thorough
def test_a_climb_does_not_stall_where_a_skewness_crosses_zero():
    model = Case(SAHU, "normal", reach=0.95, sizes=(4, 6) * 150).model
    res = model.fit()
    for side in (-0.3, 0.3):
        start = dict(res.params) | {"delta.t": side}
        assert model.fit(start, method="newton").llf < res.llf + 1e-6
    assert np.isfinite(res.bse).all()


def panel(errors):
    """Normal intercepts, and these errors, (subjects, rows)."""
    data = pd.DataFrame(np.ndindex(errors.shape), columns=["id", "t"])
    effects = 1.5 * np.random.default_rng(1).normal(size=(len(errors), 1))
    return data.assign(y=(effects + errors).ravel() + 0.5 * data["t"])


def fit(data, errors):
    options = {"re_family": "normal", "error_family": errors}
    return smskew.mixedlm("y ~ t + (1 | id)", data, **options).fit()


@pytest.mark.parametrize("outlier", [False, True])
def test_errors_more_skewed_than_the_family(outlier):
    rng = np.random.default_rng(3)
    errors = rng.normal(size=(60, 5)) if outlier else rng.exponential(size=(60, 5))
    errors[3, 2] += 40 * outlier
    res = fit(panel(errors), SAHU)
    assert res.converged
    assert (res.at_boundary, res.skew_error) == (("skew_error",), np.inf)
    assert np.isfinite(res.bse_fe).all()


@pytest.mark.parametrize("errors", ["t", "slash", "contaminated-normal"])
def test_light_errors_reach_the_normal_limit(errors):
    data = panel(np.random.default_rng(0).uniform(-1, 1, (60, 5)))
    res, normal = fit(data, errors), fit(data, "normal")
    assert "nu" in res.at_boundary
    assert_allclose(res.llf, normal.llf, atol=1e-5)
    observed = res.model.fit(cov_type="observed")
    assert_allclose(observed.bse_fe, normal.bse_fe, rtol=1e-3)
    restricted = normal.model.fit(reml=True, cov_type="satterthwaite")
    assert_allclose(res.bse_fe, restricted.bse_fe, rtol=1e-3)
    assert_allclose(res.df_fe, restricted.df_fe, rtol=1e-2)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [0, pytest.param(6, marks=pytest.mark.slow)])
def test_sharp_errors_with_two_effects_keep_the_integral_accurate(seed):
    options = {"re_family": "normal", "error_family": SAHU}
    res = smskew.mixedlm("y ~ x + t + (1 + t | id)", study(seed), **options).fit()
    assert res.converged
    assert "skew_error" in res.at_boundary
    assert res.mle_retvals["quadrature_error"] < 1e-6


@pytest.mark.thorough
def test_a_peak_on_a_cusp_keeps_the_fixed_effects_errors(shared_data):
    """Within a subject these errors are normal, so a slope's error is known."""
    data = shared_data("bodyweight")
    res = smskew.mixedlm("y ~ t + (1 | id)", data, error_family="skew-normal").fit()
    assert res.converged
    assert res.at_boundary == ("skew_re", "skew_error")
    spread = ((data["t"] - data.groupby("id")["t"].transform("mean")) ** 2).sum()
    assert res.bse["t"] == pytest.approx(np.sqrt(res.scale / spread), rel=0.05)
    level = data.groupby("id")["y"].mean()
    assert 0.6 < res.bse["Intercept"] / level.sem() < 1.1


@pytest.mark.thorough
def test_two_sharp_edges_have_a_likelihood_and_are_at_its_peak(shared_data):
    data = shared_data("chickweight")
    model = smskew.mixedlm("y ~ t + (1 | id)", data, error_family=SAHU)
    res = model.fit()
    assert res.converged
    assert res.at_boundary == ("skew_re", "skew_error")
    assert np.isfinite(res.random_effects_frame).all(axis=None)
    for name, step in itertools.product(["Intercept", "t"], [-0.1, -0.02, 0.02, 0.1]):
        moved = dict(res.params) | {name: res.params[name] + step * res.bse[name]}
        assert res.llf - 1 < model.loglike(moved) < res.llf + 1e-3


def test_the_summary_names_a_rival_peak():
    case = Case(SAHU, "normal", reach=0.95, spread=2.0, sizes=(4, 6) * 200)
    res, near_truth = case.model.fit(), case.model.fit(case.params, method="newton")
    assert res.params["delta.t"] * near_truth.params["delta.t"] < 0
    notes = " ".join(res.summary().extra_txt)
    assert f"Another peak is only {res.llf - near_truth.llf:.1f} lower" in notes
    assert "Another peak" not in " ".join(near_truth.summary().extra_txt)
