"""Means and tests do not depend on how a model is written."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, special, stats

import smskew
from smskew.numerics.multiplicity import largest_t, tukey

rng = np.random.default_rng(0)
DATA = pd.DataFrame(np.ndindex(48, 4), columns=["id", "t"])
DATA = DATA.assign(
    arm=np.where(DATA.id % 2, "drug", "placebo"),
    age=rng.uniform(35, 85, 48)[DATA.id],
    site="s" + (DATA.id // 8).astype(str),
    week=np.array([2, 4, 8, 12])[DATA.t],
)
DATA["old"] = DATA.age > 65
DATA["y"] = (
    DATA.id % 2 * (4 * DATA.old + DATA.t)
    + rng.normal(size=48)[DATA.id]
    + rng.normal(size=192)
)
ENGINES = pytest.mark.parametrize("engine", ["patsy", "formulaic"])


def fit(fixed, data=DATA, **options):
    model = smskew.mixedlm(
        f"y ~ {fixed} + (1 | id)", data, re_family="normal", **options
    )
    return model.fit(reml=True, cov_type="satterthwaite")


@ENGINES
@pytest.mark.parametrize("typ", [2, 3])
@pytest.mark.parametrize(
    "fixed", ["arm", "arm * C(t)", "arm * age + site", "age + arm + C(t)"]
)
def test_anova_is_the_same_without_an_intercept(fixed, typ, engine):
    data = DATA[7:]
    with_it, without = (
        fit(f, data, engine=engine).anova(typ) for f in (fixed, f"0 + {fixed}")
    )
    assert_frame_equal(with_it, without, rtol=1e-5, check_like=True)


def test_the_test_of_sex_is_that_of_emmeans():
    data = smskew.datasets.load_orthodont()
    model = smskew.mixedlm(
        "distance ~ 0 + Sex * C(age) + (1 | Subject)", data, re_family="normal"
    )
    row = model.fit(reml=True, cov_type="satterthwaite").anova().loc["Sex"]
    assert_allclose(row, [1, 25, 9.292, 0.00538], rtol=1e-3)


@ENGINES
@pytest.mark.parametrize("beside", ["", " + age"])
@pytest.mark.parametrize(
    "band",
    [
        "C(age > 65)",
        "I(age > 65)",
        "np.where(age > 65, 1, 0)",
        "C(pd.cut(age, [0, 65, 99]), Sum)",
    ],
)
def test_a_band_in_the_formula_counts_as_a_column_does(band, beside, engine):
    ours = fit(f"arm * {band}{beside}", engine=engine, eval_env={"pd": pd, "np": np})
    expected = fit(f"arm * old{beside}")
    for by, theirs in (None, None), (band, "old"):
        assert_allclose(
            ours.marginal_means("arm", by=by).table,
            expected.marginal_means("arm", by=theirs).table,
            rtol=1e-5,
        )
    assert_allclose(
        ours.marginal_means("arm", at={"age": 70}).table,
        expected.marginal_means(
            "arm", at={"old": True} | {"age": 70} if beside else {"old": True}
        ).table,
        rtol=1e-5,
    )


def test_a_band_of_a_factor():
    ours, expected = (
        fit("arm * C(site > 's0')"),
        fit("arm * big", DATA.assign(big=DATA.site > "s0")),
    )
    assert_allclose(
        ours.marginal_means("arm").table, expected.marginal_means("arm").table
    )
    nested = fit("C(t) + I((t > 0) * (arm == 'drug'))")
    assert_allclose(
        nested.marginal_means("arm").contrasts().estimate,
        0.75 * nested.fe_params.iloc[-1],
    )


@pytest.mark.parametrize("sites", ["site * C(t)", "region/site"])
def test_a_contrast_is_given_where_the_empty_cells_cancel(sites):
    data = DATA[(DATA.site != "s1") | (DATA.t < 3)].assign(
        region=lambda d: d.site > "s2"
    )
    with pytest.warns(UserWarning, match="No row has"):
        result = fit(f"arm * C(t) + {sites}", data)
    means = result.marginal_means("arm", by="t")
    expected = result.t_test("-arm[T.placebo] - arm[T.placebo]:C(t)[T.3]")
    found = means.contrasts().iloc[-1]
    assert means.table["mean"].iloc[-2:].isna().all()
    assert_allclose(
        [found.estimate, found.se], [expected.effect[0], expected.sd.item()]
    )


def test_but_not_where_they_remain():
    with pytest.warns(UserWarning, match="No row has"):
        result = fit("arm + site * C(t)", DATA[(DATA.site != "s1") | (DATA.t < 3)])
    found = result.marginal_means("t").contrasts("reference").estimate
    assert list(found.isna()) == [False, False, True]


@pytest.mark.parametrize(
    ("labels", "time"),
    [
        (["Week 2", "Week 4", "Week 8", "Week 12"], None),
        (["Day -7", "Day 0.5", "Day 2", "Day 10"], None),
        ([b"V1", b"V2", b"V10", b"V11"], None),
        (["Screening", "Day 1", "Week 2", "Month 3"], "week"),
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_text_visits_come_in_order(labels, time, dtype):
    data = DATA.assign(visit=pd.Series(labels)[DATA.t].astype(dtype).array)
    means = fit("arm * visit", data, time=time).marginal_means("arm", by="visit")
    assert list(means.table.index.unique(0)) == labels
    assert_allclose(
        means.table, fit("arm * C(t)").marginal_means("arm", by="t").table, rtol=1e-5
    )


def test_arms_and_an_order_that_was_given_are_left_alone():
    order = ["W12", "W8", "W4", "W2"]
    data = DATA.assign(
        dose=np.where(DATA.id % 2, "5 mg", "10 mg"),
        visit=pd.Categorical("W" + DATA.week.astype(str), order),
    )
    table = fit("dose * visit", data).marginal_means("dose", by="visit").table
    assert [list(table.index.unique(j)) for j in (0, 1)] == [order, ["10 mg", "5 mg"]]


def test_contrasts_of_ones_own():
    result = fit("C(t)")
    means = result.marginal_means("t")
    found = means.contrasts({"late": [-1, 0, 0.5, 0.5], "first": [-1, 1, 0, 0]})
    expected = result.t_test("0.5 * C(t)[T.2] + 0.5 * C(t)[T.3], C(t)[T.1]")
    assert list(found.index) == ["late", "first"]
    assert_allclose(
        found[["estimate", "se", "pvalue"]].T,
        [expected.effect, expected.sd, expected.pvalue],
    )
    for kind in {"short": [-1, 1]}, {"text": list("abcd")}, {}, [-1, 1, 0, 0]:
        with pytest.raises(ValueError, match="weight"):
            means.contrasts(kind)


def dunnett(limit, count):
    """Return the chance by integration over the shared control, with a known sd."""

    def density(z):
        outside = special.ndtr(z - limit * 2**0.5) + special.ndtr(-z - limit * 2**0.5)
        return stats.norm.pdf(z) * -np.expm1(count * np.log1p(-min(outside, 1 - 1e-16)))

    return integrate.quad(density, -15, 15, epsabs=0, points=[-limit, limit])[0]


@pytest.mark.parametrize("count", [3, 20, 50])
@pytest.mark.parametrize("limit", [3.0, 4.0, 6.0, 9.0])
def test_dunnetts_far_tail(count, limit):
    covariance, alpha = 0.5 + 0.5 * np.eye(count), dunnett(limit, count)
    pvalue, critical = largest_t(
        np.array([limit]), np.array([np.inf]), covariance, alpha
    )
    assert pvalue[0] == pytest.approx(alpha, rel=0.03, abs=0)
    assert critical[0] == pytest.approx(limit, abs=0.01)


def test_the_same_with_few_degrees_of_freedom():
    law = stats.chi(10, scale=10**-0.5)
    grid = np.linspace(0.01, 2.2, 120)
    expected = integrate.trapezoid(
        [dunnett(8 * s, 20) * law.pdf(s) for s in grid], grid
    )
    found = largest_t(np.array([8.0]), np.array([10.0]), 0.5 + 0.5 * np.eye(20), 0.05)[
        0
    ]
    assert found[0] == pytest.approx(expected, rel=0.03)


def test_tukeys_far_tail_is_about_bonferronis():
    found = tukey(np.full(15, 10.0), np.full(15, np.inf), 6, 0.05)[0][0]
    assert found == pytest.approx(15 * 2 * special.ndtr(-10), rel=0.01, abs=0)
