"""Comparisons and predictions where two features meet."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smskew

DATA = smskew.datasets.load_orthodont()
NUMBER = DATA.groupby("Subject", observed=True).ngroup()
DATA = DATA.assign(site=NUMBER // 4, rater=(NUMBER + DATA.age // 2) % 5)


def build(terms, data=DATA, **options):
    return smskew.mixedlm(f"distance ~ {terms}", data, re_family="normal", **options)


@pytest.mark.parametrize("small", ["(1 | Subject)", "(age | Subject)"])
@pytest.mark.parametrize("factor", ["site", "rater"])
def test_a_new_factor_is_on_its_boundary_whatever_else_changes(factor, small):
    full = build(f"age + us(age | Subject) + (1 | {factor})").fit()
    statistic, pvalue, df = full.compare_lr_test(
        build(f"age + {small}", time="age").fit()
    )
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, [df - 1, df]).mean())


def test_reml_fits_are_compared_only_with_the_same_columns():
    data = DATA[NUMBER < 24].assign(first=NUMBER % 2, second=NUMBER // 12)

    def fit(terms, rows=data):
        return build(f"{terms} + (1 | Subject)", rows).fit(reml=True)

    shuffled = fit("first + age", data.sample(frac=1, random_state=0))
    assert np.ptp(smskew.compare(fit("age + first"), shuffled).llf) < 1e-6
    for other in "age + second", "age + I(2 * first)", "age + first + second":
        with pytest.raises(ValueError, match="different fixed effects"):
            smskew.compare(fit(other), shuffled)


@pytest.mark.parametrize(
    "structure", [smskew.AR(1), smskew.Toeplitz(), smskew.Unstructured()]
)
@pytest.mark.filterwarnings("ignore:Without time=")
def test_fitted_rows_are_predicted_as_fitted_without_a_time_column(structure):
    data = DATA[:-1]
    result = build("age + (0 | Subject)", data, correlation=structure).fit()
    assert_allclose(result.predict(data, conditional=True), result.fittedvalues)
    both = result.predict(pd.concat([data, DATA[-1:]]), conditional=True)
    assert_allclose(
        both, [*result.fittedvalues, result.forecast(DATA[-1:])["mean"].item()]
    )


def test_lme4s_standard_errors_with_nested_factors():
    model = build("age + (1 | site/Subject)")
    with pytest.raises(ValueError, match='Use "satterthwaite"'):
        model.fit(reml=True, cov_type="expected")
    result = model.fit(reml=True, cov_type="satterthwaite")
    same = [np.equal.outer(*[each.to_numpy()] * 2) for each in (NUMBER, DATA.site)]
    variances = result.cov_re.iloc[0, 0], result.factors["site"].cov.iloc[0, 0]
    covariance = np.tensordot(variances, same, 1) + result.scale * np.eye(len(DATA))
    information = model.exog.T @ np.linalg.solve(covariance, model.exog)
    assert_allclose(result.bse_fe, np.sqrt(np.diag(np.linalg.inv(information))))
