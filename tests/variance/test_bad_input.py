"""Each mistake is named."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning
from visits import NEW, trial

import smskew
from smskew import AR, CAR1, DEC, Toeplitz, Unstructured

DATA = trial()


def build(data=DATA, random="0", fixed="t", **options):
    return smskew.mixedlm(
        f"y ~ {fixed} + ({random} | id)", data, **{"time": "t"} | options
    )


@pytest.mark.parametrize(
    ("value", "fault"), [(0, "zero"), (-1, "negative"), (np.inf, "infinite")]
)
def test_a_bad_weight(value, fault):
    data = DATA.assign(w=DATA.w.mask(DATA.index == 5, value))
    with pytest.raises(ValueError, match=f"{fault} in 1 row, at index 5"):
        build(data, weights="w")
    with pytest.raises(ValueError, match=f"{fault} in 1 row, at index 1"):
        build(weights="w").fit().forecast(NEW.assign(w=[1, value, 1, 1]))


def test_a_missing_weight_or_variance_covariate_drops_its_row():
    options = {"weights": "w", "variance": "~ x"}
    data = DATA.assign(w=DATA.w.drop(5), x=DATA.x.drop(2))
    result = build(data, **options).fit()
    assert result.llf == pytest.approx(build(DATA.drop([2, 5]), **options).fit().llf)
    assert list(result.forecast(NEW.assign(w=[1, np.nan, 1, 1])).se.isna()) == [
        0,
        1,
        0,
        0,
    ]
    with pytest.raises(Exception, match="'w'"):
        build(data, missing="raise", **options)


def test_new_rows_need_their_weights():
    result = build(weights=np.array(2 * DATA.w)).fit()
    with pytest.raises(ValueError, match="given weights as an array"):
        result.forecast(NEW)
    assert result.predict(NEW[["t"]]).notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "~ 0 + arm"}, "cannot be identified.*constant"),
        ({"variance": "~ t + I(2 * t)"}, "cannot be identified.*'t'"),
        ({"variance": "~ t", "correlation": Unstructured()}, "gives to the visits"),
        ({"variance": "~ 1 | arm"}, "varIdent"),
        ({"variance": "y ~ arm"}, "no response"),
        ({"variance": "~ offset(x)"}, "weights="),
        ({"weights": "arm"}, "must be numeric"),
        ({"re_family": "skew-normal"}, "no random effect.*error_family"),
        ({"re_family": "t", "error_family": "slash"}, "no random effect"),
        ({"re_family": smskew.DirichletProcess()}, "no random effect"),
        (
            {"error_family": "sahu-skew-normal", "center": False, "weights": "w"},
            "center=True",
        ),
        ({"correlation": Unstructured(), "time": "x"}, "from 2 to 20 visits"),
    ],
)
def test_options(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)


def test_the_structures_arguments():
    for power in (0, 2.5, "2", np.nan):
        with pytest.raises(ValueError, match="above 0 and at most 2"):
            DEC(power)
    for make in (lambda: CAR1(nugget=0.3), lambda: Unstructured("no")):
        with pytest.raises(TypeError, match="True or False"):
            make()
    assert repr(DEC(2, nugget=True)) == "DEC(power=2, nugget=True)"


def test_two_visits_never_seen_together():
    data = DATA[DATA.t != np.where(DATA.id % 2, 2, 6)]
    with pytest.raises(ValueError, match="both t=2 and t=6"):
        build(data, correlation=Unstructured())
    data = DATA[DATA.t.isin([0, 2, 6]) & (DATA.t != np.where(DATA.id % 2, 2, 0))]
    with pytest.raises(ValueError, match="two visits 1 steps of 2 apart"):
        build(data, correlation=Toeplitz())


@pytest.mark.parametrize("how", ["responses", "level"])
def test_a_visit_that_nobody_attended(how):
    rest = DATA[DATA.t != 4]
    data = DATA.assign(y=rest.y, visit=DATA.t)
    if how == "level":
        data = rest.assign(visit=pd.Categorical(rest.t, [0, 2, 4, 6], ordered=True))
    with pytest.warns(UserWarning, match="No subject has a complete row at 'visit=4'"):
        result = build(data, correlation=Unstructured(), time="visit").fit()
    assert result.llf == pytest.approx(
        build(rest, correlation=Unstructured()).fit().llf
    )
    with pytest.raises(ValueError, match="only at the fitted visits"):
        result.forecast(NEW.assign(visit=NEW.t))


def test_more_visits_than_the_subjects_support():
    data = pd.DataFrame(np.ndindex(7, 6), columns=["id", "t"])
    data["y"], data["arm"] = np.random.default_rng(0).normal(size=42), data.id % 2
    with pytest.raises(ValueError, match=r"too few subjects.*6 visits"):
        build(data[data.id < 6], correlation=Unstructured())
    for family in ("normal", "t"):
        model = build(
            data, fixed="arm * C(t)", correlation=Unstructured(), error_family=family
        )
        with pytest.warns(ConvergenceWarning, match="too few subjects"):
            assert not model.fit().converged


def test_a_variance_for_rows_that_are_fitted_exactly():
    data = DATA.assign(alone=DATA.index == 5)
    with pytest.warns(ConvergenceWarning, match="fitted exactly"):
        assert not build(data, fixed="alone", variance="~ alone").fit().converged


def test_a_variance_that_falls_to_zero():
    rng, data = np.random.default_rng(0), trial(100)
    level = rng.normal(size=100)[data.id]
    # Later rows covary with the first by more than its whole variance.
    data["y"] = np.where(data.t, 1.2 * level + 2 * rng.normal(size=len(data)), level)
    with pytest.warns(SpecificationWarning, match="error variance is zero in 100 rows"):
        result = build(data, "1", re_family="normal", variance="~ I(t > 0)").fit()
    assert np.isfinite(result.bse_fe).all()
    assert np.isnan(result.bse["scale"])


@pytest.mark.parametrize("random", ["1", "t"])
def test_effects_that_an_unstructured_covariance_includes(random):
    with pytest.warns(SpecificationWarning, match=r"write \(0 \| id\)"):
        both = build(DATA, random, re_family="normal", correlation=Unstructured()).fit()
    alone = build(correlation=Unstructured()).fit()
    assert both.llf == pytest.approx(alone.llf, abs=1e-5)
    np.testing.assert_allclose(both.bse_fe, alone.bse_fe, rtol=1e-3)
    assert both.bse[2:].isna().all()


def test_visits_as_text_and_as_row_order():
    data = DATA.assign(visit="week " + (2 * DATA.t).astype(str)).sample(
        frac=1, random_state=0
    )
    result = build(data, correlation=Unstructured(), time="visit").fit()
    assert result.llf == pytest.approx(build(correlation=Unstructured()).fit().llf)
    assert list(result.error_cov(0)) == ["week 0", "week 4", "week 8", "week 12"]
    with pytest.raises(ValueError, match="ordered Categorical"):
        result.model.fit_grid("normal", AR(1))
    with pytest.warns(UserWarning, match="Give the visit as time="):
        build(correlation=Unstructured(), time=None)
    with pytest.raises(KeyError, match="id=77"):
        result.error_cov(77)


def test_toeplitz_knows_no_longer_lag():
    result = build(correlation=Toeplitz()).fit()
    with pytest.raises(ValueError, match="so long a lag"):
        result.forecast(NEW.assign(t=8))
    with pytest.raises(ValueError, match="up to lag 3"):
        result.forecast(NEW, NEW[:2].assign(t=[0, 10], y=1.0))


def test_a_nugget_allows_two_rows_at_one_time():
    twice = pd.concat([DATA, DATA[:30].assign(y=lambda rows: rows.y + rows.x)])
    result = build(twice, correlation=CAR1(nugget=True)).fit()
    matrix = result.error_cov(0).to_numpy()
    assert matrix[0, 1] / matrix[0, 0] == pytest.approx(
        1 - result.corr_params["nugget"]
    )
