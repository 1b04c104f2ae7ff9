"""Censored rows as laboratories record them, and as a bootstrap must record its own."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smskew
from smskew.data.recensoring import censored_alike

rng = np.random.default_rng(2)
DATA = pd.DataFrame(np.ndindex(40, 5), columns=["id", "t"])
LOG = 3 - 0.4 * DATA.t + rng.normal(0, 0.7, 40)[DATA.id] + rng.normal(0, 0.4, 200)
TRUE, LIMIT = 10**LOG, np.log10(50)
UNDER = TRUE < 50
DATA = DATA.assign(load=TRUE.clip(50), y=LOG.clip(LIMIT), under=UNDER)
#: The log-likelihood with the limit recorded, by direct quadrature.
LLF = -141.8154


def build(response="log10(load)", options=None, **columns):
    options = {"re_family": "normal"} | (options or {"left_censored": "under"})
    return smskew.mixedlm(
        f"{response} ~ t + (1 | id)", DATA.assign(**columns), **options
    )


@pytest.mark.filterwarnings("ignore:.* encountered in log10")
@pytest.mark.parametrize("blank", [np.nan, 0, -1])
@pytest.mark.parametrize(
    "options",
    [
        {"left_censored": "under"},
        {"right_censored": UNDER.to_numpy()},
        {"left_censored": "code == 'BLQ'"},
        {"censored_upper": "log10(top)"},
    ],
)
def test_a_censored_row_without_its_limit_is_refused(blank, options):
    columns = {"code": np.where(UNDER, "BLQ", None), "top": np.where(UNDER, 50, np.nan)}
    with pytest.raises(ValueError, match=r"in 55 rows.*record the limit itself"):
        build(options=options, load=TRUE.mask(UNDER, blank), **columns)


def test_likewise_in_arrays_and_in_a_history():
    result = build().fit()
    with pytest.raises(ValueError, match="record the limit"):
        smskew.SkewMixedLM(
            LOG.mask(UNDER), result.model.exog, DATA.id, left_censored=UNDER
        )
    with pytest.raises(ValueError, match="record the limit"):
        result.forecast(DATA[:1], history=DATA.assign(load=TRUE.mask(UNDER)))


def test_a_row_that_is_lost_for_another_reason_is_dropped():
    gone = (DATA.id == 0) & UNDER
    unseen = (DATA.id == 1) & ~UNDER
    model = build(load=DATA.load.mask(gone | unseen), t=DATA.t.mask(gone))
    assert model.nobs == 200 - gone.sum() - unseen.sum() < 200 - unseen.sum()


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize(
    "flag", ["load <= 50", "I(load <= 50)", "code == 'Y'", "code.notna()"]
)
def test_a_flag_may_be_a_condition(flag, engine):
    options = {"left_censored": flag, "engine": engine}
    result = build(options=options, code=np.where(UNDER, "Y", None)).fit()
    assert (result.llf, result.nobs) == (pytest.approx(LLF, abs=1e-4), 200)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        (np.where(UNDER, 1, np.nan), "left_censored is missing in 145 rows"),
        (UNDER.astype("boolean").where(UNDER), "left_censored is missing in 145 rows"),
        (~UNDER, "left_censored does not flag has the same response.*reversed"),
    ],
)
def test_a_miscoded_flag_is_named(flag, message):
    with pytest.raises(ValueError, match=message):
        build(under=flag)


@pytest.mark.parametrize(
    ("response", "options", "columns", "message"),
    [
        ("log10(low)", {"censored_upper": "top"}, {}, "reaches 50, far beyond"),
        ("y", {"censored_upper": "top"}, {"y": LOG.mask(UNDER, 0)}, "reaches 50"),
        ("y", {"right_censored": "under"}, {}, "holds every exact response"),
        ("y", None, {"y": LOG.mask(UNDER, 50)}, "holds every exact response"),
        ("y", None, {"y": LOG.mask(UNDER, 0)}, "must hold the limit itself"),
        ("y", None, {"y": LOG.mask(UNDER, -99)}, "must hold the limit itself"),
    ],
)
def test_limits_that_do_not_suit_the_responses_warn(
    response, options, columns, message
):
    columns = columns | {"low": TRUE.mask(UNDER, 5), "top": np.where(UNDER, 50, np.nan)}
    with pytest.warns(UserWarning, match=message):
        build(response, options, **columns)


def test_the_summary_repeats_that_warning():
    with pytest.warns(UserWarning, match="the limit itself"):
        result = build("y", y=LOG.mask(UNDER, 0)).fit()
    assert "must hold the limit itself" in " ".join(result.summary().as_text().split())


@pytest.mark.parametrize("family", ["normal", "skew-normal"])
@pytest.mark.parametrize("far", [-99, -9999, -1e6, -1e30])
def test_an_interval_from_far_below_is_left_censoring(far, family):
    expected = build(options={"left_censored": "under", "re_family": family}).fit()
    options = {"censored_upper": "top", "re_family": family}
    top = np.where(UNDER, LIMIT, np.nan)
    result = build("y", options, y=LOG.mask(UNDER, far), top=top).fit()
    assert result.llf == pytest.approx(expected.llf, abs=1e-4)
    assert_allclose(result.bse, expected.bse, rtol=2e-3)
    assert_allclose(result.imputed, expected.imputed, atol=1e-3)


@pytest.mark.parametrize("far", [9999, 1e30])
def test_an_interval_to_far_above_is_right_censoring(far):
    top = np.where(UNDER, far, np.nan)
    result = build("y", {"censored_upper": "top"}, y=-DATA.y, top=top).fit()
    assert result.llf == pytest.approx(LLF, abs=1e-4)
    assert_allclose(result.bse, build().fit().bse, rtol=2e-3)


def ranges(model, draws):
    rows = censored_alike(model._problem.design.rows, draws, np.random.default_rng(0))
    lower, upper = rows.endog + rows.censoring.T
    assert ((lower <= draws + 1e-9) & (draws <= upper + 1e-9)).all()
    return lower, upper


DRAWS = np.random.default_rng(0).normal(2, 2, 200)


def test_a_band_above_the_limit_leaves_the_limit_in_place():
    band = LOG.between(LIMIT, 2.5)
    options = {"left_censored": "under", "censored_upper": "top"}
    model = build(
        "y", options, y=DATA.y.mask(band, LIMIT), top=np.where(band, 2.5, np.nan)
    )
    lower, upper = ranges(model, DRAWS)
    assert list(np.isinf(lower)) == list(DRAWS < LIMIT)
    assert list(np.isclose(upper, 2.5)) == list((DRAWS > LIMIT) & (DRAWS < 2.5))


@pytest.mark.parametrize("sign", [1, -1])
def test_exact_values_at_the_limit_leave_it_in_place(sign):
    flag = "left_censored" if sign > 0 else "right_censored"
    model = build("y", {flag: "under"}, y=sign * LOG.round().clip(2), under=LOG < 1.5)
    lower, upper = ranges(model, sign * DRAWS)
    assert list(np.isinf(upper - lower)) == list(DRAWS < 2)


def test_intervals_from_one_floor_are_limits_of_detection():
    limit = np.where(DATA.id % 2, 1.5, 2.0)
    low = limit > LOG
    model = build(
        "y",
        {"censored_upper": "top"},
        y=LOG.mask(low, -1),
        top=np.where(low, limit, np.nan),
    )
    lower, upper = ranges(model, DRAWS)
    assert (lower < upper)[DRAWS < 1.5].all()
    assert (lower == upper)[DRAWS > 2].all()
    assert list((lower < upper)[low]) == list((limit > DRAWS)[low])


def test_rounded_data_get_no_exact_value():
    floor = np.floor(LOG)
    options = {"left_censored": "under", "censored_upper": "top"}
    model = build(
        "y",
        options,
        y=floor.clip(1),
        under=floor < 1,
        top=(floor + 1).where(floor >= 1),
    )
    lower, upper = ranges(model, DRAWS)
    assert_allclose(upper, np.maximum(np.ceil(DRAWS), 1))
    assert_allclose(lower, np.where(DRAWS < 1, -np.inf, np.floor(DRAWS)))


def test_the_interval_of_an_imputed_row_is_a_truncated_normal():
    options = {"left_censored": "under", "correlation": smskew.CAR1(), "time": "t"}
    model = build(options=options)
    given = {"dispersion_re": 0.4, "scale": 0.2, "corr_params": [0.5]}
    result = model.at(model.make_params(fe_params=[3, -0.4], **given))
    single = DATA[UNDER & (UNDER.groupby(DATA.id).transform("sum") == 1)]
    covariance = 0.4 + 0.2 * 0.5 ** np.abs(np.subtract.outer(range(5), range(5)))
    for row, found in zip(
        single.itertuples(), result.forecast(single).itertuples(), strict=True
    ):
        mean, seen = 3 - 0.4 * np.arange(5), np.arange(5) != row.t
        slopes = np.linalg.solve(
            covariance[np.ix_(seen, seen)], covariance[seen, row.t]
        )
        centre = mean[row.t] + slopes @ (DATA.y[DATA.id == row.id] - mean)[seen]
        sd = np.sqrt(0.6 - slopes @ covariance[seen, row.t])
        law = stats.truncnorm(-np.inf, (LIMIT - centre) / sd, centre, sd)
        assert_allclose([found.lower, found.upper], law.ppf([0.025, 0.975]), atol=3e-3)
    assert len(single) > 3


@pytest.mark.parametrize("family", ["normal", "t"])
def test_allowing_for_the_estimates_keeps_it_under_the_limit(family):
    options = {"left_censored": "under", "correlation": smskew.AR(1), "time": "t"}
    result = build(options=options | {"re_family": family}).fit()
    table = result.forecast(DATA[UNDER][:12])
    assert (table.upper <= LIMIT + 1e-9).all()
    assert (table.upper - table.lower > 2 * table.se).all()


def test_a_grid_keeps_the_cells_that_censoring_allows():
    with pytest.warns(Warning, match="1 of 2"):
        grid = build().fit_grid(["normal"], error_families=[None, "t"])
    assert grid.table.llf["normal"] == pytest.approx(LLF, abs=1e-4)
    assert "Censoring needs" in grid.failures["normal, t errors"]


@pytest.mark.parametrize("noise", [0.05, 1.0])
def test_true_limits_seldom_warn(noise):
    rng, warned = np.random.default_rng(0), 0
    table = pd.DataFrame(np.ndindex(30, 10), columns=["id", "t"])
    for _ in range(100):
        y = rng.normal(size=30)[table.id] + noise * rng.normal(size=300)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            smskew.mixedlm(
                "y ~ t + (1 | id)", table.assign(y=y.clip(-1.3)), left_censored=y < -1.3
            )
        warned += bool(caught)
    assert warned <= 1
