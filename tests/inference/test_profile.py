from contextlib import nullcontext

import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import smskew
from extremes import light_tails, no_effects

DATA = smskew.datasets.load_sleepstudy()
FORMULA = "Reaction ~ Days + (Days | Subject)"
DROP = stats.chi2.ppf(0.95, 1) / 2


def test_intervals_match_lme4():
    """From ``confint(method="profile")`` of the ML fit."""
    limits = smskew.mixedlm(FORMULA, DATA, re_family="normal").fit().profile_conf_int()
    np.testing.assert_allclose(
        limits.loc[["Intercept", "Days"]],
        [[237.6807, 265.1295], [7.358653, 13.57592]],
        rtol=2e-4,
    )
    spreads = np.sqrt(limits.loc[["D.Intercept", "D.Days", "scale"]])
    np.testing.assert_allclose(
        spreads,
        [[14.38142, 37.71602], [3.801165, 8.753383], [22.89827, 28.85800]],
        rtol=1e-3,
    )


@pytest.mark.parametrize("family", [smskew.StudentT, smskew.SkewT, smskew.Slash])
def test_the_limits_of_nu_are_where_a_fixed_fit_drops_enough(family):
    result = smskew.mixedlm(FORMULA, DATA, re_family=family()).fit()
    for limit in result.profile("nu").conf_int():
        fixed = smskew.mixedlm(FORMULA, DATA, re_family=family(nu=limit)).fit()
        assert result.llf - fixed.llf == pytest.approx(DROP, abs=5e-3)


def test_a_profile_at_given_values():
    options = {"re_family": "skew-t", "correlation": smskew.AR(1)}
    result = smskew.mixedlm(FORMULA, DATA, **options).fit()
    table = result.profile("nu", values=[3, 30, 4]).table
    np.testing.assert_allclose(table.value, [3, 4, result.params["nu"], 30], rtol=1e-4)
    for value, llf in zip(table.value, table.llf, strict=True):
        fixed = smskew.mixedlm(
            FORMULA, DATA, **options | {"re_family": smskew.SkewT(nu=value)}
        ).fit()
        assert llf == pytest.approx(fixed.llf, abs=1e-4)
    plain = smskew.mixedlm(FORMULA, DATA, re_family="skew-t").fit()
    assert result.profile("ar.L1", [0]).table.llf[0] == pytest.approx(
        plain.llf, abs=1e-4
    )


@pytest.mark.thorough
def test_the_profile_of_skewness_follows_the_highest_peak():
    model = smskew.mixedlm(FORMULA, DATA, re_family="skew-t")
    result = model.fit()
    lower, upper = result.profile("delta.Intercept").conf_int()
    assert lower < result.params["delta.Intercept"] < 0 < upper
    symmetric = smskew.mixedlm(FORMULA, DATA, re_family="t").fit()
    assert (
        symmetric.llf
        <= result.profile("delta.Intercept", [0]).table.llf.iloc[-1]
        < result.llf
    )


def test_nu_at_the_normal_limit_has_a_lower_limit_only():
    data, formula = light_tails(np.random.default_rng(3)), "y ~ t + (t | id)"
    result = smskew.mixedlm(formula, data, re_family="t").fit()
    lower, upper = result.profile("nu").conf_int()
    assert upper == np.inf
    assert result.llf - smskew.mixedlm(
        formula, data, re_family=smskew.StudentT(nu=lower)
    ).fit().llf == pytest.approx(DROP, abs=0.01)


def test_a_zero_variance_has_an_upper_limit_only():
    model = smskew.mixedlm(
        "y ~ t + (1 | id)", no_effects(np.random.default_rng(3)), re_family="normal"
    )
    result = model.fit()
    lower, upper = result.profile("D.Intercept").conf_int()
    rest = optimize.minimize_scalar(
        lambda s: -model.loglike([*result.fe_params, upper, s]), bounds=(0.1, 5)
    )
    assert lower == 0
    assert result.llf + rest.fun == pytest.approx(DROP, abs=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"re_family": "contaminated-normal", "correlation": smskew.CAR1()},
        {"re_family": "skew-normal", "correlation": smskew.AR(2), "center": False},
    ],
)
def test_every_parameter_has_an_interval(options):
    result = smskew.mixedlm("Reaction ~ Days + (1 | Subject)", DATA, **options).fit()
    at_an_edge = "skew_re" in result.at_boundary
    with (
        pytest.warns(ValueWarning, match="too narrow") if at_an_edge else nullcontext()
    ):
        limits = result.profile_conf_int()
    assert (limits[0] <= result.params).all()
    assert (result.params < limits[1]).all()


def test_distant_values_give_no_interval():
    result = smskew.mixedlm(FORMULA, DATA, re_family="t").fit()
    assert np.isnan(result.profile("D.Days", [1, 500]).conf_int()).all()


def test_the_interval_of_rho_follows_the_unit_of_time():
    in_days, in_years = (
        smskew.mixedlm(
            FORMULA,
            DATA.assign(when=DATA.Days / unit),
            re_family="normal",
            correlation=smskew.CAR1(),
            time="when",
        )
        .fit()
        .profile("rho")
        .conf_int()
        for unit in (1, 200)
    )
    np.testing.assert_allclose(np.power(in_years, 1 / 200), in_days, rtol=2e-3)


def test_bad_requests_are_refused():
    result = smskew.mixedlm(FORMULA, DATA, re_family="normal").fit(reml=True)
    for arguments, message in [
        (["nu"], "no free parameter 'nu'"),
        (["Days"], "reml=False"),
        (["scale", [-1]], "between 0 and inf"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.profile(*arguments)


def test_the_plot_marks_the_interval():
    figure_module = pytest.importorskip("matplotlib.figure")
    profile = smskew.mixedlm(FORMULA, DATA, re_family="t").fit().profile("nu")
    ax = figure_module.Figure().subplots()
    assert profile.plot(ax=ax) is ax.figure
    assert [line.get_xdata()[0] for line in ax.lines[-2:]] == list(profile.conf_int())
