"""``fit(free=...)``, and MixedLM's fits in comparisons."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from statsmodels.base._penalties import PSD
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

import smskew

SPELLING = {"groups": "id", "re_formula": "~ t + x"}
BLOCKS = linalg.block_diag(np.ones((2, 2)), 1)
APART = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]])


def pattern(matrix, fixed=(1, 1, 1)):
    return MixedLMParams.from_components(
        np.array(fixed, float), np.array(matrix, float)
    )


@pytest.fixture(scope="module")
def model(study):
    return smskew.mixedlm("y ~ t + x", study, re_family="normal", **SPELLING)


@pytest.fixture(scope="module")
def mixedlm(study, quietly):
    def fit(**options):
        return quietly(smf.mixedlm("y ~ t + x", study, **SPELLING).fit, **options)

    return fit


@pytest.mark.parametrize(("matrix", "reml"), [(np.eye(3), True), (BLOCKS, False)])
def test_a_pattern_gives_mixedlms_fit(model, mixedlm, study, matrix, reml):
    names = list(model.param_names)
    ours = model.fit(free=pattern(matrix), reml=reml)
    theirs = mixedlm(free=pattern(matrix), reml=reml)
    assert_allclose([ours.llf, ours.aic], [theirs.llf, theirs.aic], atol=1e-5, rtol=0)
    assert_allclose(ours.cov_re, theirs.cov_re, rtol=1e-3)
    assert_allclose(ours.bse_fe, theirs.bse_fe, rtol=1e-3)
    assert_array_equal(ours.freepat.cov_re, matrix)
    assert_array_equal(ours.bse_re == 0, theirs.bse_re == 0)
    assert ours.model.loglike(ours.params) == ours.llf
    assert (model.param_names, model.reml) == (names, False)
    again = pickle.loads(pickle.dumps(ours))
    assert_allclose(again.predict(study, conditional=True), ours.fittedvalues)


def test_a_pattern_adds_to_the_formulas_zeros_for_any_family(study):
    def fit(random, **options):
        return smskew.mixedlm(f"y ~ t + x + {random}", study).fit(**options)

    both = fit("(1 | id) + (0 + t + x | id)", free=pattern(BLOCKS))
    assert_allclose(both.params, fit("(1 + t + x || id)").params)


@pytest.mark.parametrize(
    ("free", "message"),
    [
        (np.eye(3), "must be a MixedLMParams"),
        (pattern(np.eye(2)), "3 random ones"),
        (pattern(2 * np.eye(3)), "only ones"),
        (pattern(np.eye(3), (1, 0, 1)), "cannot hold a fixed effect"),
        (pattern(np.diag([1, 0, 1])), "cannot hold a variance"),
        (pattern([[1, 1, 0], [1, 1, 1], [0, 1, 1]]), "into blocks"),
        (pattern(APART), r"order \['id', 'x', 't'\]"),
    ],
)
def test_other_patterns_are_refused(model, free, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(free=free)


def test_a_covariance_held_away_from_zero_is_refused(model, mixedlm):
    options = {"free": pattern(np.eye(3)), "start_params": pattern(np.eye(3) + 0.2)}
    with pytest.raises(ValueError, match="only at zero"):
        model.fit(**options)
    with pytest.raises(ValueError, match="away from zero"):
        smskew.compare(mixedlm(**options))


@pytest.mark.parametrize(("matrix", "df"), [(np.eye(3), 3), (APART, 2)])
def test_mixedlm_as_the_restricted_model(model, mixedlm, matrix, df):
    full, null = model.fit(), mixedlm(free=pattern(matrix), reml=False)
    statistic = 2 * (full.llf - null.llf)
    expected = statistic, stats.chi2.sf(statistic, df), df
    assert_allclose(full.compare_lr_test(null), expected, rtol=1e-6)
    table = smskew.compare(full, null._results, names=["full", "null"])
    assert_allclose(table.loc["null", ["aic", "bic"]].tolist(), [null.aic, null.bic])


def test_our_own_restricted_fit_is_not_taken_for_mixedlms(model):
    full, null = model.fit(), model.fit(free=pattern(BLOCKS))
    assert full.freepat is None
    assert full.compare_lr_test(null).df == 2


def test_a_later_fit_of_the_same_mixedlm_does_not_change_the_first(study, quietly):
    theirs = smf.mixedlm("y ~ t", study, groups="id")
    first = quietly(theirs.fit, reml=False)
    quietly(theirs.fit, reml=True)
    ours = smskew.mixedlm("y ~ t", study, groups="id", re_family="normal").fit()
    assert_allclose(smskew.compare(first, ours)["llf"], ours.llf)


def test_mixedlm_fits_that_we_cannot_express(study, quietly):
    def model(**options):
        return smf.mixedlm("y ~ t", study, groups="id", **options)

    components = quietly(model(vc_formula={"x": "0 + x"}).fit)
    assert smskew.compare(components).llf.item() == pytest.approx(components.llf)
    with pytest.raises(ValueError, match="penalized"):
        smskew.compare(quietly(model().fit, cov_pen=PSD(1.0)))
    arrays = MixedLM(study.y.to_numpy(), study[["t"]].to_numpy(), study.id.to_numpy())
    with pytest.raises(ValueError, match="penalized"):
        smskew.compare(quietly(arrays.fit_regularized, maxit=1))
