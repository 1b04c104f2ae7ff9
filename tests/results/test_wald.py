import numpy as np
import pytest
import statsmodels.formula
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

import smskew

FORMULA = "chol ~ sex + age + t + (1 + t | id)"


@pytest.fixture(scope="module")
def data():
    return smskew.datasets.load_cholesterol()


@pytest.fixture(scope="module")
def result(data):
    return smskew.mixedlm(
        FORMULA, data, re_family="skew-t", correlation=smskew.AR(1), time="year"
    ).fit(cov_type="observed")


@pytest.fixture(scope="module")
def default(result):
    return result.model.fit()


def test_the_default_changes_only_the_uncertainty(result, default):
    assert (default.cov_type, default.use_t, result.use_t) == ("adjusted", True, False)
    assert default.llf == result.llf
    assert default.params.equals(result.params)
    assert np.isinf(result.df_fe).all()
    assert list(default.df_fe.index) == list(default.fe_params.index)


def test_every_test_follows_the_degrees_of_freedom(default):
    df, t, names = default.df_fe, default.tvalues[:4], ["sex", "age"]
    pvalues, reach = 2 * stats.t.sf(abs(t), df), stats.t.isf(0.05, df) * default.bse_fe
    np.testing.assert_allclose(default.pvalues[:4], pvalues)
    np.testing.assert_allclose(default.conf_int(0.1)[1][:4], default.fe_params + reach)
    each = default.t_test(np.eye(4))
    np.testing.assert_allclose(each.pvalue, pvalues)
    np.testing.assert_allclose(each.conf_int(0.1), default.conf_int(0.1)[:4])
    assert "P>|t|" in str(each)
    one = default.f_test("sex = 0")
    assert (one.fvalue, one.df_denom) == pytest.approx((t["sex"] ** 2, df["sex"]))
    joint, wald = default.f_test("sex, age"), default.wald_test("sex, age")
    values, covariance = default.params[names], default.cov_params(column=names)
    assert wald.statistic == pytest.approx(values @ np.linalg.solve(covariance, values))
    assert wald.pvalue == pytest.approx(joint.pvalue)
    plain = default.wald_test("sex, age", use_f=False)
    assert plain.pvalue == pytest.approx(stats.chi2.sf(wald.statistic, 2))


def test_the_classes_extend_statsmodels(result):
    assert isinstance(result.model, LikelihoodModel)
    assert isinstance(result, LikelihoodModelResults)
    assert result.model.loglike(result.params) == result.llf


def test_intervals_are_symmetric_on_an_unrestricted_scale(result):
    z, limits = stats.norm.ppf(0.95), result.conf_int(0.1)
    for name, forward, slope in [
        ("age", lambda v: v, lambda v: 1),
        ("scale", np.log, lambda v: 1 / v),
        ("D.t", np.log, lambda v: 1 / v),
        ("nu", lambda v: np.log(v - 1), lambda v: 1 / (v - 1)),
        ("ar.L1", np.arctanh, lambda v: 1 / (1 - v * v)),
    ]:
        value = result.params[name]
        expected = forward(value) + np.array([-z, z]) * result.bse[name] * slope(value)
        np.testing.assert_allclose(forward(limits.loc[name]), expected, err_msg=name)


def test_every_label_works_in_a_constraint(result):
    for name, value in result.params.items():
        test = result.t_test(f"{name} = 1")
        assert test.tvalue[0] == pytest.approx((value - 1) / result.bse[name])


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_joint_tests_follow_their_definition(result, engine, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    names = ["sex", "ar.L1"]
    distance = result.params[names] - [0, 0.1]
    statistic = distance @ np.linalg.solve(
        result.cov_params().loc[names, names], distance
    )
    wald, f = (
        result.wald_test("sex = 0, ar.L1 = 0.1"),
        result.f_test("sex = 0, ar.L1 = 0.1"),
    )
    assert wald.statistic == pytest.approx(statistic)
    assert wald.pvalue == pytest.approx(stats.chi2.sf(statistic, 2))
    assert f.fvalue == pytest.approx(statistic / 2)
    assert f.pvalue == pytest.approx(stats.f.sf(statistic / 2, 2, result.nobs - 4))
    assert "chi2" in str(wald)


def test_a_matrix_over_the_fixed_effects_is_enough(result):
    np.testing.assert_allclose(result.t_test(np.eye(4)).pvalue, result.pvalues[:4])


def test_a_joint_test_ignores_units(data):
    plain, seconds = (
        smskew.mixedlm(FORMULA, data.assign(t=data.t * unit), re_family="normal")
        .fit()
        .wald_test("sex = 0, t = 0")
        for unit in (1, 3e9)
    )
    assert seconds.statistic == pytest.approx(plain.statistic, rel=1e-6)


def test_only_valid_p_values_are_given(result):
    assert set(result.pvalues.dropna().index) <= {
        "Intercept",
        "sex",
        "age",
        "t",
        "D.Intercept.t",
        "ar.L1",
    }
    assert result.pvalues["ar.L1"] == pytest.approx(
        2 * stats.norm.sf(abs(result.tvalues["ar.L1"]))
    )


def test_parameters_can_be_picked_by_label(result):
    assert result.cov_params(column="t") == pytest.approx(result.bse["t"] ** 2)
    assert result.conf_int(cols=["nu", "t"]).equals(result.conf_int().loc[["nu", "t"]])


def test_an_unknown_name_lists_the_known_ones(result):
    with pytest.raises(ValueError, match=r"The parameters are .*'ar\.L1'"):
        result.t_test("phi = 0")


def test_our_labels_give_way_to_the_users(data):
    data = data.rename(columns={"sex": "nu", "age": "scale"})
    result = smskew.mixedlm("chol ~ nu + scale + (1 | id)", data, re_family="t").fit()
    assert list(result.params.index) == [
        "Intercept",
        "nu",
        "scale",
        "D.Intercept",
        "scale_",
        "nu_",
    ]
    assert result.params["nu_"] == result.tail_params["nu"]
