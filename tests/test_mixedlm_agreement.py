"""The normal family against statsmodels' MixedLM."""

import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smskew
from smskew import datasets


def unbalanced_sleep():
    """Shuffled rows with gaps, and one subject reduced to a single row."""
    data = datasets.load_sleepstudy().sample(frac=0.75, random_state=0)
    data["week"] = data.Days / 7
    return data.drop(data.index[data.Subject == 308][1:])


#: Case: data, fixed part, groups, random part.
CASES = {
    "intercept": (datasets.load_orthodont, "distance ~ Sex * age", "Subject", None),
    "slope": (datasets.load_sleepstudy, "Reaction ~ Days", "Subject", "1 + Days"),
    "unbalanced": (unbalanced_sleep, "Reaction ~ week", "Subject", "1 + week"),
    "slope-only": (unbalanced_sleep, "Reaction ~ week", "Subject", "0 + week"),
}


def fit_mixedlm(model, reml):
    # MixedLM warns when rounding stops it short of a tolerance this tight.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.fit(reml=reml, method=["bfgs"], gtol=1e-7)


@pytest.fixture(
    scope="module",
    params=[(case, method) for case in CASES for method in ("ML", "REML")],
    ids="-".join,
)
def fits(request):
    case, method = request.param
    load, formula, groups, re_formula = CASES[case]
    data, reml = load(), method == "REML"
    spelling = {"groups": groups, "re_formula": re_formula}
    ours = smskew.mixedlm(formula, data, re_family="normal", **spelling).fit(reml=reml)
    return ours, fit_mixedlm(smf.mixedlm(formula, data, **spelling), reml), data


def test_estimates(fits):
    ours, theirs, _ = fits
    assert ours.converged
    assert_allclose(ours.llf, theirs.llf, rtol=0, atol=1e-7)
    assert_series_equal(ours.fe_params, theirs.fe_params, rtol=1e-6)
    assert_frame_equal(ours.cov_re, theirs.cov_re, rtol=1e-4)
    assert_frame_equal(ours.dispersion_re, theirs.cov_re, rtol=1e-4)
    assert_allclose([ours.scale, ours.var_resid], theirs.scale, rtol=1e-5)


def test_standard_errors(fits):
    ours, theirs, _ = fits
    assert_series_equal(ours.bse_fe, theirs.bse_fe, rtol=1e-4)
    names = theirs.fe_params.index
    assert_allclose(ours.conf_int().loc[names], theirs.conf_int().loc[names], rtol=1e-4)


def test_effects(fits):
    ours, theirs, _ = fits
    assert set(ours.random_effects) == set(theirs.random_effects)
    close = {"rtol": 1e-4, "atol": 1e-4 * np.sqrt(theirs.scale)}
    covariances = theirs.random_effects_cov
    for label, effects in theirs.random_effects.items():
        assert_series_equal(ours.random_effects[label], effects, **close)
        assert_frame_equal(ours.random_effects_cov[label], covariances[label], **close)


def test_fitted_values_and_predictions(fits):
    ours, theirs, data = fits
    close = {"check_names": False, "atol": 1e-4 * np.sqrt(theirs.scale)}
    assert_series_equal(ours.fittedvalues, theirs.fittedvalues, **close)
    assert_series_equal(ours.resid, theirs.resid, **close)
    assert_series_equal(ours.predict(data[::7]), theirs.predict(data[::7]), **close)


def test_array_spelling_and_information_criteria():
    data = unbalanced_sleep()
    exog = np.column_stack([np.ones(len(data)), data.week])
    arrays = (data.Reaction.to_numpy(), exog, data.Subject.to_numpy(), exog)

    ours = smskew.SkewMixedLM(*arrays, re_family="normal").fit()

    theirs = fit_mixedlm(MixedLM(*arrays), reml=False)
    assert_allclose(ours.fe_params, theirs.fe_params, rtol=1e-6)
    assert_allclose(ours.cov_re, theirs.cov_re, rtol=1e-4)
    assert_allclose(
        [ours.llf, ours.aic, ours.bic], [theirs.llf, theirs.aic, theirs.bic], rtol=1e-9
    )
