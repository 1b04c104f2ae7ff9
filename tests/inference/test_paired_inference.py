"""Tests, profiles and resampling where the errors have a family of their own."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pairings import SAHU, Case
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smskew

CASE = Case("skew-normal", "t", sizes=(4,) * 60, tail={"nu": 6.0})
SN, ONE, TWO = "skew-normal", "1", "1 + t"


@cache
def fit(effects, errors, random=ONE, **options):
    options |= {"re_family": effects, "error_family": errors}
    return smskew.mixedlm(f"y ~ t + ({random} | id)", CASE.data, **options).fit()


@pytest.mark.parametrize("pair", [("normal", "t"), ("normal", SAHU), (SAHU, "normal")])
def test_score_tests_of_shape_name_the_alternative(pair):
    for test in (fit(*pair).score_test_skewness, fit(*pair).score_test_tails):
        with pytest.raises(ValueError, match=r"re_family=.*compare_lr_test"):
            test()
    if pair[1] == SAHU:
        with pytest.raises(ValueError, match="compare_lr_test"):
            fit(*pair).score_test_correlation()


@pytest.mark.parametrize("pair", [("normal", "t"), ("t", "normal"), (SN, SN)])
def test_correlation_score_is_close_to_the_likelihood_ratio(pair):
    case = Case(*pair, q=1, sizes=(5,) * 400)
    options = case.options | {"time": None, "correlation": smskew.AR(1)}
    truth = case.parameters | {"corr_params": [0.12]}
    y = smskew.simulate(case.formula, case.data, rng=0, **truth, **options)
    full, null = (
        smskew.mixedlm(case.formula, case.data.assign(y=y), **each).fit()
        for each in (options, options | {"correlation": None})
    )
    ratio = full.compare_lr_test(null).statistic
    assert ratio > 5
    assert_allclose(null.score_test_correlation().statistic, ratio, rtol=0.2)


@pytest.mark.parametrize(
    ("full", "null", "reference"),
    [
        (("normal", "t"), ("normal", None), "an equal mixture of chi2(0) and chi2(1)"),
        (("t", "normal"), ("normal", None), "an equal mixture of chi2(0) and chi2(1)"),
        ((SN, "t"), ("normal", "t"), "chi2(1)"),
        (("normal", SAHU), ("normal", None), "chi2(1)"),
        ((SN, SN), (SN, None), "chi2(1)"),
        ((SN, SN), ("normal", None), "chi2(2); conservative"),
        ((SN, SAHU), (SAHU, None), "chi2(1)"),
        ((SAHU, SAHU), (SN, None), "chi2(1)"),
        ((SAHU, None, TWO), ("normal", None, TWO), "chi2(2)"),
    ],
)
def test_reference_distributions(full, null, reference):
    test = fit(*full).compare_lr_test(fit(*null))
    assert test.reference == reference
    statistic = 2 * (fit(*full).llf - fit(*null).llf)
    share = 0.5 if "mixture" in reference else 1.0
    expected = share * stats.chi2.sf(statistic, test.df) if statistic > 1e-5 else 1.0
    assert_allclose(test.pvalue, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("full", "null", "part"),
    [
        (("skew-t", None), ("normal", "t"), "tail"),
        (("skew-t", None), ("t", "normal"), "tail"),
        ((SN, "t"), ("t", None), "tail"),
        ((SN, "t"), ("t", "normal"), "tail"),
        (("skew-t", "normal"), ("normal", "t"), "tail"),
        ((SN, SAHU), ("normal", SN), "errors' skewness"),
        ((SN, "t"), ("normal", SAHU), "errors' skewness"),
        ((SN, SN, TWO), (SAHU, None, TWO), "its skewness"),
    ],
)
def test_models_that_are_not_nested(full, null, part):
    with pytest.raises(ValueError, match=part):
        fit(*full).compare_lr_test(fit(*null))


def test_one_skewed_effect_is_sahu_s_only_if_it_skews_no_other():
    full = fit(SAHU, None, TWO)
    assert full.compare_lr_test(fit(SAHU, None, TWO, skew_terms="Intercept")).df == 1
    with pytest.raises(ValueError, match="its skewness"):
        full.compare_lr_test(fit(SN, None, TWO, skew_terms="Intercept"))


def test_profile_of_the_errors_nu_against_fits_that_hold_it():
    res = fit("normal", "t")
    limits = res.profile("nu").conf_int()
    for nu in limits:
        drop = res.llf - fit("normal", smskew.StudentT(nu)).llf
        assert_allclose(2 * drop, stats.chi2.isf(0.05, 1), atol=0.02)


@pytest.mark.parametrize("errors", [SN, SAHU])
def test_profile_of_the_errors_delta(errors):
    res = Case("normal", errors, q=1, sizes=(1, 4) * 25, spread=0.3).model.fit()
    value = 0.6 * res.delta_error
    table = res.profile("delta.error", [value, 0.0]).table

    def loss(x):
        held = [*x[:2], x[2] ** 2, value**2 + x[3] ** 2, value]
        return -res.model.loglike(held)

    best = optimize.minimize(loss, [*res.fe_params, 0.4, 0.6])
    arrays = res.model.endog, res.model.exog, res.model.groups
    plain = smskew.SkewMixedLM(*arrays, re_family="normal")
    for at, llf in ((value, -best.fun), (0.0, plain.fit().llf)):
        assert_allclose(table.llf[np.isclose(table.value, at)], [llf], atol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["parametric", "subject"])
def test_the_bootstrap_keeps_the_errors_skewness(kind):
    case = Case("normal", "skew-normal", q=1, spread=0.2, sizes=(4,) * 200)
    res = case.model.fit(cov_type="observed")
    boot = res.bootstrap(100, kind, rng=0)
    assert_allclose(boot.bse[:2], res.bse[:2], rtol=0.2)  # Three Monte Carlo errors.
    # Replicates with symmetric errors would take either sign equally often.
    assert (boot.params["delta.error"] < 0).mean() > 0.5 + 4 * 0.05


def test_validation():
    rows = CASE.data.groupby("id").tail(1)
    model = smskew.mixedlm(
        "y ~ t + (1 | id)", CASE.data.drop(rows.index), error_family=SAHU
    )
    columns = ["mean", "lower", "upper"]
    found = fit(SN, SAHU).validate_forecasts().forecasts[columns]
    assert_allclose(found, model.fit().forecast(rows)[columns], atol=2e-3)


def test_grid_of_error_families():
    model = fit("normal", "t").model
    with pytest.warns(ConvergenceWarning, match="5 of 12"):
        grid = model.fit_grid(
            ["normal", "t"], [None, smskew.AR(1)], error_families=[None, "slash", SAHU]
        )
    reasons = list(grid.failures.values())
    assert sum("take no correlation" in why for why in reasons) == 2
    assert sum("Use sample()" in why for why in reasons) == 3
    for pair in (("normal", "slash"), ("normal", SAHU), ("t", None)):
        assert np.isclose(grid.table.llf, fit(*pair).llf, rtol=0, atol=1e-6).any()


def test_grid_keeps_the_model_s_own_errors():
    grid = fit("normal", "t").model.fit_grid(["normal", SN])
    expected = [fit(effects, "t").llf for effects in ("normal", SN)]
    assert_allclose([res.llf for res in grid.results.values()], expected)
