"""The normal model's estimates beside another family's, against independent values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from two_arms import two_spreads

import smskew
from smskew.inference import normal_model

SAHU = "sahu-skew-normal"
PLAIN = "y ~ arm + t + (1 | id)"
SERIAL = {"correlation": smskew.AR(1), "time": "t"}
#: A formula, the options that the normal model shares, and the family.
MODELS = {
    "default": (PLAIN, {}, {}),
    "uncentred": (PLAIN, {}, {"center": False}),
    "slopes": ("y ~ arm * t + (t | id)", {}, {"re_family": "skew-t"}),
    "serial": (PLAIN, SERIAL, {"re_family": "skew-slash"}),
    "variances": (PLAIN, {"weights": "w", "variance": "~ arm"}, {}),
    "offset": ("y ~ arm + offset(t) + (1 | id)", {}, {}),
    "no intercept": ("y ~ 0 + arm + t + (1 | id)", {}, {}),
    "inner": (PLAIN + " + (1 | id:eye)", {"subject": "id"}, {}),
    "sites": (PLAIN + " + (1 | site)", {}, {}),
    "sahu": (PLAIN, {}, {"re_family": SAHU, "error_family": SAHU}),
    "t errors": (PLAIN, {}, {"error_family": "t"}),
}
pytestmark = pytest.mark.filterwarnings("ignore:Not identifiable")


@pytest.fixture(scope="module")
def data():
    return two_spreads(2.5)


def by_cr2(formula, data, **options):
    model = smskew.mixedlm(formula, data, re_family="normal", **options)
    return model.fit(reml=True, cov_type="cr2")


def assert_is_the_fit(table, normal, alpha=0.05):
    count = len(table)
    expected = np.c_[normal.fe_params, normal.bse_fe, normal.conf_int(alpha)[:count]]
    columns = ["normal", "normal_se", "normal_lower", "normal_upper"]
    errors = np.abs(table[columns] - expected).div(normal.bse_fe, axis=0)
    assert errors.to_numpy().max() < 2e-3


@pytest.mark.parametrize("name", MODELS)
def test_a_wider_arm_warns_and_shows_the_normal_fit(data, name):
    formula, shared, family = MODELS[name]
    with pytest.warns(smskew.ShapeWarning, match=r"'arm\[") as caught:
        result = smskew.mixedlm(formula, data, **shared, **family).fit()
    table = result.compare_normal(alpha=0.1)
    assert list(table) == [
        *("estimate", "normal", "normal_se", "normal_lower", "normal_upper", "pvalue")
    ]
    pd.testing.assert_series_equal(table.estimate, result.fe_params, check_names=False)
    assert_is_the_fit(table, by_cr2(formula, data, **shared), alpha=0.1)
    assert caught[0].filename == __file__


def test_repeated_measures_are_compared(data):
    formula = "y ~ arm * C(t) + (0 | id)"
    options = {"correlation": smskew.Unstructured(), "time": "t"}
    rows = data[(data.t < 3) & (data.t + data.id % 5 < 6)]
    result = smskew.mixedlm(formula, rows, re_family="t", **options).fit()
    assert_is_the_fit(result.compare_normal(), by_cr2(formula, rows, **options))


def test_crossed_factors_take_satterthwaites_errors_and_say_so(data):
    formula = PLAIN + " + (1 | rater)"
    result = smskew.mixedlm(formula, data).fit()
    normal = smskew.mixedlm(formula, data, re_family="normal")
    table = result.compare_normal()
    assert_is_the_fit(table, normal.fit(reml=True, cov_type="satterthwaite"))
    assert "Satterthwaite" in table.attrs["method"]
    assert "Satterthwaite" in result.summary().as_text()


def test_censored_rows_are_compared_with_a_censored_normal_fit(data):
    rows = data.assign(y=data.y.clip(11.5), under=data.y < 11.5)
    with pytest.warns(smskew.ShapeWarning, match="neither estimate is free"):
        result = smskew.mixedlm(PLAIN, rows, left_censored="under").fit()
    normal = smskew.mixedlm(PLAIN, rows, re_family="normal", left_censored="under")
    assert_is_the_fit(result.compare_normal(), normal.fit(cov_type="adjusted"))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    "family",
    [
        {},
        {"re_family": smskew.DirichletProcess()},
        {"re_family": "skew-t", "error_family": "slash"},
    ],
    ids=["collapsed", "dirichlet", "gibbs"],
)
def test_a_posterior_warns_and_is_compared(data, family):
    with pytest.warns(smskew.ShapeWarning, match="informative prior"):
        posterior = smskew.mixedlm(PLAIN, data, **family).sample(100, chains=2, rng=0)
    assert_is_the_fit(posterior.compare_normal(), by_cr2(PLAIN, data))
    assert list(posterior.summary().tables[-1])[:2] == ["Estimate", "Normal"]


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_a_normal_model_with_no_likelihood_is_sampled(data):
    rows = data.assign(y=data.y.clip(11), under=data.y < 11).query("t < 3")
    formula, options = PLAIN + " + (1 | site)", {"left_censored": "under"}
    model = smskew.mixedlm(formula, rows, **options)
    table = model.sample(100, chains=2, rng=0).compare_normal()
    normal = smskew.mixedlm(formula, rows, re_family="normal", **options)
    expected = normal.sample(200, chains=2, rng=1)
    assert "by sampling" in table.attrs["method"]
    assert (abs(table.normal - expected.fe_params) < 0.4 * expected.bse_fe).all()
    assert_allclose(table.normal_se, expected.bse_fe, rtol=0.3)


def test_the_sandwich_for_large_data_against_a_dense_one(data, monkeypatch):
    monkeypatch.setattr(normal_model, "_MOST_UNITS", 0)
    rows = data[data.t + data.id % 4 < 7].assign(rare=lambda d: 1 * (d.id < 3))
    formula = "y ~ arm + t + rare + (1 | id)"
    table = smskew.mixedlm(formula, rows).fit().compare_normal()
    assert "CR2 would cost too much" in table.attrs["method"]

    normal = by_cr2(formula, rows)
    whitened = []
    for _, subject in rows.reset_index(drop=True).groupby("id"):
        covariance = normal.cov_re.iloc[0, 0] + normal.scale * np.eye(len(subject))
        columns = np.c_[normal.model.exog[subject.index], subject.y]
        whitened.append(np.linalg.solve(np.linalg.cholesky(covariance), columns))
    stacked = np.vstack(whitened)
    bread = np.linalg.inv(stacked[:, :-1].T @ stacked[:, :-1])
    beta = bread @ stacked[:, :-1].T @ stacked[:, -1]
    meat = 0
    for columns in whitened:
        x, residuals = columns[:, :-1], columns[:, -1] - columns[:, :-1] @ beta
        stretch = linalg.sqrtm(np.linalg.inv(np.eye(len(x)) - x @ bread @ x.T))
        meat = meat + np.outer(x.T @ stretch @ residuals, x.T @ stretch @ residuals)
    assert_allclose(table.normal, beta, rtol=1e-5)
    assert_allclose(table.normal_se, np.diag(bread @ meat @ bread) ** 0.5, rtol=1e-4)
    # Three subjects leave about two degrees of freedom, by CR2 and here alike.
    reach = (table.normal_upper - table.normal) / table.normal_se
    assert_allclose(reach, stats.t.ppf(0.975, normal.df_fe), rtol=0.1)


def test_a_very_large_study_takes_its_weights_from_a_sample(monkeypatch):
    monkeypatch.setattr(normal_model, "_ENOUGH", 200)
    rows = two_spreads(1.0, subjects=1000).sample(frac=0.6, random_state=0)
    formula = "y ~ arm * t + (t | id)"
    table = smskew.mixedlm(formula, rows).fit().compare_normal()
    normal = by_cr2(formula, rows)
    assert "subjects suggest" in table.attrs["method"]
    assert (abs(table.normal - normal.fe_params) < 0.15 * normal.bse_fe).all()
    assert_allclose(table.normal_se, normal.bse_fe, rtol=0.02)


@pytest.mark.parametrize("family", ["skew-normal", "t"])
def test_the_rule_does_not_depend_on_coding_units_or_centring(family):
    rows = two_spreads(1.4).assign(g=lambda d: np.array(list("xyz"))[d.id % 3])

    def joint(fixed, rows=rows, **options):
        model = smskew.mixedlm(f"{fixed} + (1 | id)", rows, re_family=family, **options)
        return model.fit().compare_normal().attrs["joint_pvalue"]

    expected = joint("y ~ arm + g + t")
    assert 1e-4 < expected < 0.999
    others = [
        joint("y ~ C(arm, Sum) + C(g, Helmert) + t"),
        joint("y ~ 0 + g + arm + t"),
        joint("I(1e4 * y - 7) ~ arm + g + I(t / 365 + 2000)"),
        joint("y ~ arm + g + t", rows.sample(frac=1, random_state=0)),
        joint("y ~ arm + g + t", center=False),
    ]
    assert_allclose(others, expected, rtol=0.01)


@pytest.mark.parametrize("cov_type", ["observed", "sandwich"])
@pytest.mark.filterwarnings("ignore:.*sandwich")
def test_the_rule_does_not_depend_on_the_cov_type(data, cov_type):
    model = smskew.mixedlm(PLAIN, data)
    pd.testing.assert_frame_equal(
        model.fit(cov_type=cov_type).compare_normal(), model.fit().compare_normal()
    )


@pytest.mark.parametrize(
    ("family", "estimate", "error", "warns"),
    [
        ("skew-normal", 2.381, 0.425, True),
        ("t", 4.498, 0.426, False),
        ("skew-t", 1.587, 0.329, True),
    ],
)
def test_the_ddi_trial(shared_data, family, estimate, error, warns):
    formula, term = "sqrt_cd4 ~ t * drug + prev_oi + (1 + t | id)", "prev_oi[T.noAIDS]"
    result = smskew.mixedlm(formula, shared_data("aids_ddi"), re_family=family).fit()
    table = result.compare_normal()
    found = [*table.loc[term, ["estimate", "normal", "normal_se"]], result.bse[term]]
    assert_allclose(found, [estimate, 4.781, 0.438, error], atol=6e-4)
    assert (table.attrs["joint_pvalue"] < 0.05) == warns
