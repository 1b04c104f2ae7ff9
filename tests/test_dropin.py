"""What scripts do with a MixedLM fit, done with ours."""

import html

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import optimize, stats
from statsmodels.iolib.summary2 import summary_col

import smskew
from smskew import datasets

FORMULA, SPELLING = "Reaction ~ Days", {"groups": "Subject", "re_formula": "~Days"}


@pytest.fixture(scope="module")
def sleep():
    return datasets.load_sleepstudy().sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def theirs(sleep):
    return smf.mixedlm(FORMULA, sleep, **SPELLING).fit(reml=False)


@pytest.fixture(scope="module")
def ours(sleep):
    return smskew.mixedlm(FORMULA, sleep, re_family="normal", **SPELLING).fit()


@pytest.fixture(scope="module")
def skewed():
    data = datasets.load_orthodont()
    return smskew.mixedlm("distance ~ age", data, groups="Subject").fit()


def test_the_steps_of_statsmodels_example_run_with_our_defaults(sleep):
    model = smskew.mixedlm(
        FORMULA, sleep, groups=sleep["Subject"], subset=sleep.Days > 1, missing="none"
    )
    res = model.fit(method=["lbfgs"])
    assert (res.nobs, res.converged) == (144, True)
    assert list(res.summary().tables[1].index) == ["Intercept", "Days"]
    exog = pd.DataFrame({"Intercept": 1.0, "Days": sleep.Days})
    res = smskew.SkewMixedLM(sleep.Reaction, exog, sleep.Subject, exog.Intercept).fit()
    values, heights = res.profile_re(0, "re", dist_low=100, dist_high=100).T
    assert_allclose(values[heights.argmax()], res.cov_re.iloc[0, 0])


def test_attributes(ours, theirs):
    assert_frame_equal(ours.cov_re_unscaled, theirs.cov_re_unscaled, rtol=1e-3)
    packed = ours.params_object.get_packed(use_sqrt=False, has_fe=True)
    assert_allclose(packed, theirs.params, rtol=1e-3)
    assert_allclose(ours.normalized_cov_params * ours.scale, ours.cov_params())
    for name in "k_re2", "k_vc", "vcomp", "freepat", "df_resid":
        assert_array_equal(getattr(ours, name), getattr(theirs, name))
    for name in "k_re2", "k_vc", "n_totobs", "endog_li", "exog_li", "exog_re_li":
        assert_array_equal(getattr(ours.model, name), getattr(theirs.model, name))
    assert_array_equal(ours.model.row_indices[330], theirs.model.row_indices[330])


def test_the_model_predicts_from_fixed_effects_or_a_matrix(ours, theirs, sleep):
    exog = theirs.model.exog
    for params in ours.params, ours.fe_params[::-1], ours.params_object:
        for rows in None, exog, sleep:
            assert_allclose(ours.model.predict(params, rows), exog @ ours.fe_params)
    uncentred = smskew.mixedlm(FORMULA, sleep, center=False, **SPELLING)
    with pytest.raises(ValueError, match="all of params"):
        uncentred.predict(ours.fe_params)


def test_bse_re_of_a_balanced_random_intercept(sleep):
    res = smskew.mixedlm(FORMULA, sleep, groups="Subject", re_family="normal").fit()
    between = res.scale + 10 * res.cov_re.iloc[0, 0]
    variance = 2 / 100 * (between**2 / 18 + res.scale**2 / (18 * 9))
    assert_allclose(res.bse_re, np.sqrt(variance), rtol=1e-5)


def test_bse_re_is_that_of_the_true_covariance(ours, theirs, skewed):
    assert list(ours.bse_re.index) == list(theirs.bse_re.index)
    assert_allclose(ours.bse_re, ours.bse.iloc[2:5])
    skewed = skewed.model.fit(cov_type="observed")
    gradient = np.array([0, 0, 1, -4 / np.pi * skewed.delta_re.iloc[0], 0])
    assert_allclose(skewed.bse_re**2, gradient @ skewed.cov_params() @ gradient, 1e-6)


def test_an_infinite_variance_has_no_error_and_no_profile(sleep):
    res = smskew.mixedlm(
        FORMULA, sleep, re_family=smskew.StudentT(nu=2), **SPELLING
    ).fit()
    assert res.bse_re.isna().all()
    with pytest.raises(ValueError, match="no variance"):
        res.profile_re(0, "re")


def test_profile_re_against_mixedlms_likelihood(ours, theirs):
    found = ours.profile_re(1, "re", num_low=2, dist_low=10, num_high=1, dist_high=30)
    assert_allclose(found[:, 0], ours.cov_re.iloc[1, 1] + np.array([-10, -5, 0, 30]))
    assert_allclose(found[2, 1], theirs.llf)
    y, z = np.array(theirs.model.endog_li), theirs.model.exog_li

    def loss(x):
        d = np.array([[x[0] * 500, x[1] * 50], [x[1] * 50, found[0, 0]]])
        return -sum(
            stats.multivariate_normal.logpdf(
                yi, zi @ ours.fe_params, zi @ d @ zi.T + 600 * x[2] * np.eye(10)
            )
            for yi, zi in zip(y, z, strict=True)
        )

    # The design is balanced, so β stays at its estimate.
    assert_allclose(found[0, 1], -optimize.minimize(loss, [1, 0.2, 1]).fun, atol=1e-5)


def test_profile_re_holds_the_true_variance_of_skewed_effects(skewed):
    value, height = skewed.profile_re("Subject", "re", 0, 0, 1, 2.0)[-1]

    def loss(x):
        dispersion = value + 2 / np.pi * x[2] ** 2
        return -skewed.model.loglike([x[0], x[1], dispersion, x[2], x[3]])

    start = skewed.params.drop("D.Subject").to_numpy()
    best = optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-6)
    assert_allclose(height, -best.fun, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, "vc"), "variance component"),
        ((2, "re"), "re_ix"),
        ((1, "re", 5, 100.0), "dist_low"),
        ((1, "re", 5, 1.0, -1), "num_high"),
    ],
)
def test_profile_re_refuses(ours, arguments, message):
    with pytest.raises(ValueError, match=message):
        ours.profile_re(*arguments)


def test_get_distribution(ours):
    model, beta = ours.model, ours.fe_params.to_numpy()
    plain = model.get_distribution(ours.params, ours.scale, model.exog).rvs(180, rng=1)
    assert_allclose(plain, ours.simulate(rng=1))
    other = model.exog * [1, 2]
    moved = model.get_distribution(ours.params, 4 * ours.scale, other)
    assert_allclose(moved.rvs(rng=1) - other @ beta, 2 * (plain - model.exog @ beta))
    draws = [moved.rvs(180, random_state=np.random.RandomState(0)) for _ in range(2)]
    assert_array_equal(*draws)
    with pytest.raises(ValueError, match="own rows"):
        model.get_distribution(ours.params, None, other[:5])


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize(
    ("terms", "term"),
    [
        ("Time + Diet", "Diet"),
        ("0 + Diet + np.log(Time)", "Diet"),
        ("Time + C(Diet, Sum)", "C(Diet, Sum)"),
        ("Time + C(Diet, Treatment('lupins'))", "C(Diet, Treatment('lupins'))"),
    ],
)
def test_pairwise_differences_under_any_coding(engine, terms, term):
    milk = datasets.load_milk().query("Time < 4").astype({"Diet": object})
    formula = f"protein ~ {terms} + (1 | Cow)"
    res = smskew.mixedlm(formula, milk, re_family="normal", engine=engine).fit()
    table = res.t_test_pairwise(term, method="bonferroni").result_frame
    levels = sorted(set(milk.Diet))
    means = res.predict(pd.DataFrame({"Diet": levels, "Time": 1})).to_numpy()
    assert_allclose(table["coef"], means[[1, 2, 2]] - means[[0, 0, 1]])
    assert table.index[2] == f"{levels[2]}-{levels[1]}"
    assert_allclose(table["pvalue-bonferroni"], np.minimum(3 * table["P>|z|"], 1))
    with pytest.raises(ValueError, match="categorical factor"):
        res.t_test_pairwise(next(n for n in res.fe_params.index if "Time" in n))


def test_terms_and_pairs_have_mixedlms_tests():
    data, formula = datasets.load_orthodont(), "distance ~ C(age) + Sex"
    ours = smskew.mixedlm(formula, data, groups="Subject", re_family="normal").fit()
    theirs = smf.mixedlm(formula, data, groups="Subject").fit(reml=False)
    expected = theirs.wald_test_terms(scalar=True).table.astype(float)
    assert_allclose(ours.wald_test_terms().table, expected, rtol=1e-2, atol=1e-12)
    first = ours.t_test_pairwise("C(age)", factor_labels=list("abcd")).result_frame
    assert_allclose(first.loc["b-a", "std err"], theirs.bse["C(age)[T.10]"], rtol=1e-4)


def test_summary_col(ours, theirs, sleep):
    fits = [smf.ols(FORMULA, sleep).fit(), theirs, ours]
    info = {"N": lambda res: f"{res.nobs:.0f}"}
    table = summary_col(fits, "%.2f", list("abc"), True, info).tables[0]
    assert list(table.loc["Days"]) == ["10.47***"] * 3
    assert list(table.loc["N"]) == ["180"] * 3
    assert list(table.loc["scale"]) == ["", "", f"{ours.scale:.2f}"]


def test_summary_takes_mixedlms_names(ours):
    names = {"yname": "ms", "xname_fe": ["a", "b"], "xname_re": ["c", "d", "e"]}
    tables = ours.summary(title="Sleep", alpha=0.1, **names).tables
    assert tables[0].iloc[0, 1] == "ms"
    assert [*tables[1].index, *tables[3].index] == [*"abcde", "scale"]
    with pytest.raises(ValueError, match="xname_fe"):
        ours.summary(xname_fe=["a"])


@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
@pytest.mark.parametrize("estimator", ["fit", "sample"])
def test_labels_stay_text(sleep, estimator):
    exog = pd.DataFrame({"<b>": 1.0, "a&b": sleep.Days})
    response, groups = sleep.Reaction.rename("x_1"), sleep.Subject.rename("50%")
    model = smskew.SkewMixedLM(
        response, exog, groups, exog[["<b>"]], re_family="normal"
    )
    res = model.fit() if estimator == "fit" else model.sample(20, 5, 2, rng=0)
    summary = res.summary(title="<i>#1")
    page, latex = summary._repr_html_(), summary.as_latex()
    for label in "<b>", "a&b", "x_1", "50%", "<i>#1":
        assert html.escape(label) in page
        assert label not in latex
    assert not any(label in page for label in ("<b>", "a&b", "<i>"))
    for escaped in r"\textless{}b\textgreater{}", r"a\&b", r"x\_1", r"50\%":
        assert escaped in latex
