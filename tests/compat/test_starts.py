"""MixedLM's estimates as ``start_params``."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.regression.mixed_linear_model import MixedLMParams

import smskew

SPELLING = {"groups": "id", "re_formula": "~ t"}


@pytest.fixture(scope="module")
def theirs(study, quietly):
    return quietly(smf.mixedlm("y ~ t + x", study, **SPELLING).fit, reml=False)


def test_the_start_is_mixedlms_maximum_whatever_the_order_of_terms(study, theirs):
    model = smskew.mixedlm("y ~ x + t", study, re_family="normal", **SPELLING)
    path = model.fit(theirs, method="newton").mle_retvals["llf_path"]
    assert_allclose(path[0], theirs.llf, rtol=0, atol=1e-7)


def test_every_form_of_start(study, theirs):
    model = smskew.mixedlm("y ~ t + x", study, re_family="normal", **SPELLING)
    bare = MixedLMParams.from_components(cov_re=np.eye(2))
    for start in (
        theirs._results,
        theirs.params,
        theirs.params_object,
        bare,
        model.fit(),
    ):
        assert_allclose(model.fit(start, method=["lbfgs"]).llf, theirs.llf, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"re_family": "skew-normal"},
        {"re_family": "skew-t", "correlation": smskew.AR(1)},
        {"re_family": "contaminated-normal"},
        {"re_family": smskew.SkewSlash(nu=3)},
        {"re_family": "normal", "error_family": "t"},
        {"re_family": "normal", "error_family": "skew-normal"},
    ],
    ids=str,
)
def test_a_local_method_does_not_stay_at_no_skewness(study, theirs, options):
    model = smskew.mixedlm("y ~ t + x", study, **SPELLING, **options)
    assert model.fit(theirs, method="newton").llf > model.fit().llf - 1e-4


def test_a_start_from_another_model_is_refused(study, theirs):
    model = smskew.mixedlm("y ~ t + x", study, groups="id")
    for start in theirs, theirs.params, theirs.params_object:
        with pytest.raises(ValueError, match=r"start_params .* 1 random ones"):
            model.fit(start)
