"""marginaleffects against the delta method by hand."""

from importlib.metadata import version

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smskew

me = pytest.importorskip("marginaleffects")


def assert_matches(found, estimate, gradient, covariance, df):
    error = np.sqrt(np.diag(np.atleast_2d(gradient @ covariance @ gradient.T)))
    assert_allclose(found["estimate"], estimate, rtol=1e-6)
    assert_allclose(found["std_error"], error, rtol=1e-5)
    assert_allclose(found["conf_high"], estimate + stats.t.isf(0.025, df) * error, 1e-5)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:`cat.get_categories:DeprecationWarning")
def test_predictions_slopes_and_comparisons(study):
    data = study.rename(columns={"x": "the dose"})
    data.loc[3, "the dose"] = np.nan
    formula = "y ~ arm + center(t) + t:Q('the dose') + (1 | id)"
    res = smskew.mixedlm(formula, data, re_family="skew-t", engine="patsy").fit()
    model, beta = res.to_marginaleffects(data), res.fe_params.to_numpy()
    covariance, exog = res.cov_params().to_numpy()[:5, :5], res.model.exog
    assert_matches(
        me.predictions(model), exog @ beta, exog, covariance, res.df_fe.min()
    )
    slope = np.array([0, 0, 0, 1, data["the dose"].mean()])
    found = me.avg_slopes(model, variables="t", eps_vcov=1.0)
    assert_matches(found, slope @ beta, slope, covariance, res.df_fe.min())
    found = me.avg_comparisons(model, variables={"t": 2})
    assert_matches(found, 2 * slope @ beta, 2 * slope, covariance, res.df_fe.min())
    # marginaleffects 0.6 contrasts factors only under Polars 1, which CI also runs.
    if version("polars").startswith("1."):
        arms, found = np.eye(5)[1:3], me.avg_comparisons(model, variables="arm")
        assert_matches(found, arms @ beta, arms, covariance, res.df_fe.min())
    with pytest.raises(ValueError, match="sandwich"):
        me.predictions(model, vcov="HC3")


def test_an_uncentred_fit_includes_the_mean_of_its_effects(study):
    res = smskew.mixedlm("y ~ x + (1 + t | id)", study, center=False).fit()
    gradient = 0 * res.params
    gradient["delta.t"] = np.sqrt(2 / np.pi)
    found = me.avg_slopes(res.to_marginaleffects(study), variables="t", eps_vcov=1.0)
    assert_matches(
        found, gradient @ res.params, gradient, res.cov_params(), res.df_fe.min()
    )
    assert_allclose(
        me.predictions(res.to_marginaleffects(study))["estimate"], res.predict()
    )


def test_numbers_that_the_model_takes_as_categories_are_contrasted(study):
    data = study.assign(site=study.id % 2 * 5)
    res = smskew.mixedlm("y ~ C(site) + (1 | id)", data, re_family="normal").fit()
    found = me.avg_slopes(res.to_marginaleffects(data))
    assert_matches(
        found,
        res.params.iloc[1],
        np.eye(4)[1],
        res.cov_params().to_numpy(),
        res.df_fe.min(),
    )


def test_arrays_are_refused(study):
    res = smskew.SkewMixedLM(study.y, study[["t"]], study.id, re_family="normal").fit()
    with pytest.raises(ValueError, match="from a formula"):
        res.to_marginaleffects(study)


def test_columns_that_the_model_never_uses_do_not_matter(study):
    data = study.rename(columns={"id": "group"}).assign(
        note=[1, "a"] * (len(study) // 2)
    )
    res = smskew.mixedlm("y ~ t + offset(2 * x) + (1 | group)", data).fit()
    model = res.to_marginaleffects(data)
    found = me.avg_comparisons(model, variables=["t", "x"]).sort("term")
    assert_allclose(found["estimate"], [res.params["t"], 2])
    assert_allclose(me.predictions(model)["estimate"], res.predict())


def test_a_quoted_factor_is_a_factor(study):
    data = study.assign(**{"study week": study.t // 2})
    res = smskew.mixedlm("y ~ C(Q('study week')) + (1 | id)", data).fit()
    found = me.avg_comparisons(res.to_marginaleffects(data))
    assert_allclose(found["estimate"], res.fe_params[1:])
