"""Trial tables as they are stored, whose mistakes would silently change the answer."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import smskew

rng = np.random.default_rng(0)
DATA = pd.DataFrame(np.ndindex(60, 5), columns=["id", "visit"])
VALUES = 50 + rng.normal(0, [3, 1, 1, 1, 1], (60, 5)).cumsum(axis=1)
DATA = DATA.assign(
    y=VALUES.ravel(),
    base=VALUES[DATA.id, 0],
    chg=(VALUES - VALUES[:, :1]).ravel(),
    arm=np.where(DATA.id % 2, "drug", "placebo"),
    name=np.array(["Screening", "W2", "W4", "W8", "W12"])[DATA.visit],
    day=DATA.visit * (30 + rng.random(300)),
)


@pytest.mark.parametrize(
    ("fixed", "options", "message"),
    [
        ("chg ~ arm", {"time": "visit"}, "At visit=0, the response is 0 in all 60"),
        ("chg ~ base + arm * name", {}, "At name=Screening, the response is 0"),
        ("I(100 * y / base) ~ day", {}, "At day=0.0, the response is 100"),
        (
            "y ~ base + arm * C(visit)",
            {},
            "At visit=0, the response is given by 'base'",
        ),
    ],
)
def test_baseline_rows_are_named(fixed, options, message):
    formula, shuffled = f"{fixed} + (1 | id)", DATA.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match=f"{message}.*drop them"):
        result = smskew.mixedlm(formula, shuffled, re_family="normal", **options).fit()
    assert "baseline rows" in " ".join(result.summary().as_text().split())
    assert smskew.mixedlm(formula, DATA[DATA.visit > 0], **options).nobs == 240


def test_they_are_found_among_many_rows():
    many = pd.concat([DATA.assign(id=DATA.id + 60 * j) for j in range(20)])
    with pytest.warns(UserWarning, match="in all 1200 rows"):
        smskew.mixedlm("chg ~ visit + (1 | id)", many)
    many.iloc[-5, many.columns.get_loc("chg")] = 1.0
    assert smskew.mixedlm("chg ~ visit + (1 | id)", many).nobs == 6000


@pytest.mark.thorough
def test_the_failure_that_they_cause_gives_no_other_advice():
    with pytest.warns(UserWarning, match="baseline rows"):
        model = smskew.mixedlm("chg ~ base + C(visit) + us(visit | id)", DATA)
    with pytest.warns(ConvergenceWarning, match="At visit=0") as caught:
        model.fit(reml=True)
    assert "AR(1)" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"variance": "~ y"}),
        ("log(y)", {"variance": "~ arm + I((y - 50)**2)"}),
        ("I(y - base)", {"variance": "~ I(y > 50)"}),
        ("y", {"variance": "~ copy"}),
        ("y", {"weights": 1 / DATA.y**2}),
    ],
)
def test_the_response_may_not_set_its_own_variance(response, options):
    data = DATA.assign(copy=np.log(DATA.y))
    with pytest.raises(ValueError, match="variance cannot depend on the response"):
        smskew.mixedlm(f"{response} ~ arm + (1 | id)", data, **options)


def test_a_baseline_may():
    later = DATA[DATA.visit > 0]
    models = (
        smskew.mixedlm(f"{response} ~ arm + (1 | id)", later, variance="~ base")
        for response in ("I(y - base)", "chg")
    )
    assert next(models).fit().llf == pytest.approx(next(models).fit().llf)


@pytest.mark.parametrize(
    ("formula", "blank"),
    [
        ("arm + visit + (1 | site/id)", ["Intercept", "arm[T.placebo]"]),
        (
            "arm * visit + (1 | id) + (0 + visit | site)",
            ["visit", "arm[T.placebo]:visit"],
        ),
        ("arm + late + (1 | id) + (1 | late)", ["Intercept", "late[T.True]"]),
    ],
)
@pytest.mark.parametrize("options", [{}, {"reml": True, "cov_type": "satterthwaite"}])
def test_an_effect_that_is_confounded_with_any_factor_has_no_test(
    formula, blank, options
):
    data = DATA.assign(site=DATA.id % 2, late=DATA.visit > 2)
    model = smskew.mixedlm(f"y ~ {formula}", data, re_family="normal")
    with pytest.warns(SpecificationWarning, match="confounded with the groups"):
        result = model.fit(**options)
    assert list(result.bse_fe.index[result.bse_fe.isna()]) == blank
    assert result.pvalues[blank].isna().all()


@pytest.mark.thorough
def test_a_posterior_says_so_too():
    model = smskew.mixedlm("y ~ arm + (1 | site/id)", DATA.assign(site=DATA.id % 2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        with pytest.raises(SpecificationWarning, match="rest on the priors"):
            model.sample(4, 0, chains=1, rng=0)


@pytest.mark.parametrize("column", ["arm", "id", "site"])
@pytest.mark.parametrize(
    ("stray", "message"), [(b"", "blank"), (b" ", "blank"), (b"1 ", "two")]
)
def test_bytes_are_checked_as_text_is(column, stray, message):
    data = DATA.assign(arm=DATA.id % 2, site=DATA.id // 10)
    data[column] = [stray if j < 5 else b"%d" % v for j, v in enumerate(data[column])]
    with pytest.warns(UserWarning, match=f"'{column}'.*{message}"):
        smskew.mixedlm("y ~ arm + (1 | id) + (1 | site)", data)


def test_weights_tell_the_variances_apart_with_one_row_a_group():
    """The figures are those of nlme's lme with varFixed."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"g": range(200), "n": rng.integers(1, 30, 200), "x": rng.normal(size=200)}
    )
    data["y"] = (
        data.x + rng.normal(0, 0.3, 200) + rng.normal(size=200) / np.sqrt(data.n)
    )
    model = smskew.mixedlm("y ~ x + (1 | g)", data, re_family="normal", weights="n")
    result = model.fit(reml=True, cov_type="expected")
    assert result.llf == pytest.approx(-116.387, abs=1e-3)
    found = result.params["x"], result.bse["x"], result.cov_re.iloc[0, 0], result.scale
    assert_allclose(found, [0.9977, 0.0276, 0.1016, 0.7739], atol=1e-4)
    with pytest.raises(ValueError, match="cannot be told from errors"):
        smskew.mixedlm("y ~ x + (1 | g)", data.assign(n=4), weights="n")


@pytest.mark.parametrize("family", ["normal", "t"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_variance_by_calendar_year_is_reported_at_a_year_of_the_data(family, sign):
    data = DATA.assign(
        year=2022 + sign * (DATA.visit - 2), centred=sign * (DATA.visit - 2)
    )
    ours, expected = (
        smskew.mixedlm("y ~ visit + (1 | id)", data, re_family=family, variance=v).fit()
        for v in ("~ year", "~ centred")
    )
    assert_allclose(ours.params, expected.params, rtol=1e-5)
    assert_allclose(ours.bse, expected.bse, rtol=1e-3)
    assert ours.icc == pytest.approx(expected.icc)
    assert ours.model.loglike(ours.params) == pytest.approx(expected.llf)
    assert "a row with year = 2022." in " ".join(ours.summary().as_text().split())


@pytest.mark.parametrize("structure", [smskew.CAR1(), smskew.DEC(power=1)])
def test_a_correlation_that_dies_out_within_days_has_a_note(structure):
    rng = np.random.default_rng(0)
    data = DATA.assign(year=np.array([0, 1, 365, 730, 1095])[DATA.visit] / 365)
    errors = rng.normal(size=(60, 5))
    errors[:, 1] += 0.5 * errors[:, 0]
    data["y"] = rng.normal(size=60)[data.id] + errors.ravel()
    options = {"re_family": "normal", "correlation": structure, "time": "year"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = smskew.mixedlm("y ~ 1 + (1 | id)", data, **options).fit()
    assert np.isnan(result.bse["rho"])
    assert "rho" in result.at_boundary or "smaller units" in str(caught[0].message)


def test_a_blank_visit_is_pointed_out():
    data = DATA.assign(name=DATA.name.replace("W12", "").map(str.encode))
    with pytest.warns(
        UserWarning, match="blank label b'', which counts as one of the visits"
    ):
        smskew.mixedlm("y ~ arm + us(name | id)", data)
