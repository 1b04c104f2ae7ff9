import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import smskew
from smskew import AR, CAR1, DEC

DATA = smskew.datasets.load_sleepstudy()


def fit(
    family="normal", fixed="Days", random="Days |", data=DATA, reml=False, **options
):
    formula = f"Reaction ~ {fixed} + ({random} Subject)"
    return smskew.mixedlm(formula, data, re_family=family, time="Days", **options).fit(
        reml=reml
    )


def half(df):
    return lambda x: (
        (stats.chi2.sf(x, df) + (stats.chi2.sf(x, df - 1) if df > 1 else 0)) / 2
    )


@pytest.mark.parametrize(
    ("larger", "smaller", "df", "tail"),
    [
        ({}, {"fixed": "1"}, 1, stats.chi2(1).sf),
        ({}, {"random": "Days ||"}, 1, stats.chi2(1).sf),
        ({}, {"random": "1 |"}, 2, half(2)),
        ({"reml": True}, {"random": "1 |", "reml": True}, 2, half(2)),
        ({"family": "t"}, {}, 1, half(1)),
        ({"family": "t"}, {"family": smskew.StudentT(nu=20)}, 1, stats.chi2(1).sf),
        ({"family": "skew-t"}, {"family": "t"}, 2, stats.chi2(2).sf),
        (
            {"family": "skew-normal", "random": "1 |"},
            {"random": "1 |"},
            1,
            stats.chi2(1).sf,
        ),
        ({"correlation": AR(2)}, {}, 2, stats.chi2(2).sf),
        ({"correlation": CAR1()}, {}, 1, half(1)),
        ({"correlation": DEC()}, {"correlation": CAR1()}, 1, stats.chi2(1).sf),
    ],
)
def test_reference_distributions(larger, smaller, df, tail):
    big, small = fit(**larger), fit(**smaller)
    statistic, pvalue, found = big.compare_lr_test(small)
    assert statistic == pytest.approx(2 * (big.llf - small.llf))
    assert (pvalue, found) == (pytest.approx(tail(statistic)), df)


def test_two_skew_directions_need_more_than_chi_square():
    """The statistic tends to the largest square of a random cubic on a circle."""
    data = smskew.datasets.load_cholesterol().query("id < 60")
    normal, skewed = (
        smskew.mixedlm("chol ~ age + t + (1 + t | id)", data, re_family=family).fit()
        for family in ("normal", "skew-normal")
    )
    test = skewed.compare_lr_test(normal)
    angle = np.linspace(0, np.pi, 60)
    cubics = np.array(
        [
            np.sqrt(k) * np.cos(angle) ** j * np.sin(angle) ** (3 - j)
            for j, k in enumerate([1, 3, 3, 1])
        ]
    )
    largest = ((np.random.default_rng(0).normal(size=(100_000, 4)) @ cubics) ** 2).max(
        axis=1
    )
    multiple = test.pvalue / stats.chi2.sf(test.statistic, 2)
    assert (largest > 7).mean() == pytest.approx(
        multiple * stats.chi2.sf(7, 2), rel=0.05
    )


def test_an_unidentified_null_warns():
    with pytest.warns(ValueWarning, match="nboot"):
        assert "rough" in fit("contaminated-normal").compare_lr_test(fit()).reference


def test_the_bootstrap_agrees_with_theory_on_a_boundary():
    test = fit("t", random="1 |").compare_lr_test(fit(random="1 |"), nboot=39, rng=0)
    assert test.pvalue == 1 / 40
    assert 0.35 < (test.replicates < 1e-5).mean() < 0.85
    assert test.n_failed == 0


@pytest.mark.parametrize(
    ("larger", "smaller", "message"),
    [
        ({}, {"random": "1 |", "data": DATA.iloc[1:]}, r"different rows \(180 and 179"),
        (
            {"data": DATA.iloc[:-1]},
            {"random": "1 |", "data": DATA.iloc[1:]},
            "different rows",
        ),
        (
            {"reml": True},
            {"fixed": "1", "reml": True},
            "REML fits with different fixed",
        ),
        ({"reml": True}, {"random": "1 |"}, "REML fit cannot be compared with an ML"),
        ({"random": "1 |"}, {}, "on the larger fit"),
        (
            {"family": "skew-t", "skew_terms": ["Intercept"]},
            {"family": "skew-normal", "skew_terms": ["Days"]},
            "see its skewness",
        ),
        (
            {"family": "skew-t", "fixed": "1", "center": False},
            {"family": "skew-normal", "fixed": "1"},
            "see its skewness",
        ),
        ({"family": "skew-t"}, {"family": "slash"}, "see its tail"),
        ({"family": "skew-t"}, {"correlation": AR(1)}, "see its correlation"),
        ({"family": "skew-t"}, {"fixed": "I(Days ** 2)"}, "see its fixed effects"),
        ({"family": "skew-t", "random": "Days ||"}, {}, "see its random effects"),
    ],
)
def test_improper_comparisons_are_refused(larger, smaller, message):
    with pytest.raises(ValueError, match=message):
        fit(**larger).compare_lr_test(fit(**smaller))


def test_correlations_in_different_times_are_not_nested():
    data = DATA.assign(other=3 * DATA.Days % 10)
    other = smskew.mixedlm(
        "Reaction ~ Days + (Days | Subject)",
        data,
        re_family="normal",
        correlation=AR(1),
        time="other",
    )
    with pytest.raises(ValueError, match="see its times"):
        fit(correlation=AR(2)).compare_lr_test(other.fit())


def test_compare_ranks_fits_and_takes_mixedlms():
    theirs = smf.mixedlm(
        "Reaction ~ Days", DATA, groups="Subject", re_formula="Days"
    ).fit(reml=False)
    heavy, serial = fit("t"), fit("t", correlation=AR(1))
    table = smskew.compare(theirs, serial, heavy)
    assert list(table.index) == ["t, AR(1)", "t", "normal"]
    np.testing.assert_allclose(
        table.loc["normal", ["llf", "aic", "bic"]].astype(float),
        [theirs.llf, theirs.aic, theirs.bic],
    )
    assert table.loc["t", "hqic"] == pytest.approx(heavy.hqic)
    assert table.loc["t", "d_aic"] == pytest.approx(heavy.aic - serial.aic)
    assert heavy.compare_lr_test(theirs) == pytest.approx(
        heavy.compare_lr_test(fit()), rel=1e-3
    )
    assert list(smskew.compare({"a": heavy, "b": serial}, sort_by="llf").index) == [
        "b",
        "a",
    ]
    with pytest.raises(ValueError, match="different rows"):
        smskew.compare([heavy, fit(data=DATA.iloc[1:])])


def test_a_grid_holds_the_separate_fits():
    grid = fit().model.fit_grid(
        ["normal", smskew.SkewT(nu=5)], [None, AR(1)], sort_by="bic"
    )
    assert grid.table.bic.is_monotonic_increasing
    assert len(grid.results) == 4
    assert grid.best.bic == pytest.approx(grid.table.bic.min())
    alone = fit(smskew.SkewT(nu=5), correlation=AR(1))
    np.testing.assert_allclose(
        grid.results["SkewT(nu=5), AR(1)"].predict(DATA, conditional=False),
        alone.predict(DATA),
    )


def test_wald_test_terms():
    result = smskew.mixedlm(
        "protein ~ Time * Diet + (1 | Cow)", smskew.datasets.load_milk(), re_family="t"
    ).fit()
    tests = result.wald_test_terms(
        skip_single=True,
        combine_terms=["Diet"],
        extra_constraints=[("slope", "Time = 0")],
    )
    assert list(tests.table.index) == ["Diet", "Time:Diet", "Diet", "slope"]
    assert list(tests.table.df_constraint) == [2, 2, 4, 1]
    names = [name for name in result.params.index if name.startswith("Time:")]
    values, cov = result.params[names], result.cov_params().loc[names, names]
    assert tests.table.statistic["Time:Diet"] == pytest.approx(
        values @ np.linalg.solve(cov, values)
    )
    assert "P>chi2" in str(tests)
