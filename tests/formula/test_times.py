"""Times of every kind become the numbers that they stand for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from smskew.data.formula.formulas import from_formula

VISITS = ["screening", "baseline", "skipped", "week 2", "week 4", "end"]


def fit(study, when):
    return from_formula("y ~ (1 | id)", study.assign(when=when), time="when")


def read(design, when):
    return design.encoder.rows({"id": 1, "when": when}, response=False, time=True).time


def weekly(study, start="2021-03-14 09:00"):
    return pd.Timestamp(start) + pd.to_timedelta(7 * study.t, unit="D")


@pytest.mark.parametrize(
    "store",
    [
        lambda dates: dates,
        lambda dates: dates.astype("datetime64[s]"),
        lambda dates: dates.dt.date,
        lambda dates: dates.astype("category"),
        lambda dates: dates.dt.tz_localize("Europe/London"),
        lambda dates: dates - dates.min(),
        lambda dates: (dates - dates.min()).astype(object),
    ],
)
def test_dates_and_durations_are_days(store, study):
    when = store(weekly(study))
    design = fit(study, when)
    assert design.names.time_unit == "days"
    assert_array_equal(design.rows.time - design.rows.time[0], 7 * study.t)
    assert_array_equal(read(design, when[3:5]), design.rows.time[3:5])


@pytest.mark.parametrize("kind", ["timestamp[us]", "date32"])
def test_arrow_dates(kind, study):
    pytest.importorskip("pyarrow")
    when = weekly(study, "2021-03-14").astype(f"{kind}[pyarrow]")
    assert_array_equal(fit(study, when).rows.time, 7 * study.t)


def test_polars_times(study):
    pl = pytest.importorskip("polars")
    dates = pl.Series(weekly(study, "2021-03-14").to_numpy())
    visits = pl.Series([VISITS[t] for t in study.t], dtype=pl.Enum(VISITS))
    zoned = dates.dt.replace_time_zone("Europe/London")
    for when, step in [(dates.dt.date(), 7), (zoned, 7), (visits, 1)]:
        rows = from_formula("y ~ (1 | id)", study, time=when).rows
        assert_array_equal(rows.time, step * study.t)


def test_dates_count_from_the_first_fitted_day(study):
    design = fit(study, weekly(study))
    assert design.names.time_origin == "2021-03-14"
    assert read(design, pd.to_datetime(["2021-03-12 12:00"])).tolist() == [-1.5]


def test_milliseconds_keep_their_digits(study):
    when = pd.Timestamp("2024-05-01") + pd.to_timedelta(study.t, unit="ms")
    assert_allclose(fit(study, when).rows.time * 86_400_000, study.t, rtol=1e-14)


def test_hours_are_elapsed_time_across_a_change_of_clocks(study):
    start = pd.Timestamp("2021-03-27 23:00", tz="Europe/London")
    time = fit(study, start + pd.to_timedelta(study.t, unit="h")).rows.time
    assert_allclose((time - time[0]) * 24, study.t, atol=1e-12)


def test_months_are_evenly_spaced(study):
    time = fit(study, [pd.Period("2020-11", "M") + t for t in study.t]).rows.time
    assert_array_equal(time - time[0], study.t)


def test_single_precision_stays_on_its_grid(study):
    assert_array_equal(fit(study, np.float32(study.t / 10)).rows.time, study.t / 10)


def test_ordered_levels_count_unused_ones(study):
    codes = np.array([0, 1, 3, 4, 5])[study.t]
    design = fit(study, pd.Categorical.from_codes(codes, VISITS, ordered=True))
    assert (design.names.time_unit, design.names.time_levels) == ("levels", (*VISITS,))
    assert_array_equal(design.rows.time, codes)
    assert read(design, ["end", "skipped"]).tolist() == [5, 2]
    later = pd.Categorical(["later"], [*VISITS, "later"], ordered=True)
    assert read(design, later).tolist() == [6]
    with pytest.raises(ValueError, match="'when' has 'later', not among"):
        read(design, ["later"])


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_is_refused(dtype, study):
    with pytest.raises(ValueError, match=r"'when' holds text.*ordered Categorical"):
        fit(study, study.arm.astype(dtype))


@pytest.mark.parametrize(
    "when", [[3.0], ["2021-03-14"], pd.to_datetime(["2021-03-14"], utc=True)]
)
def test_new_times_must_be_of_the_fitted_kind(when, study):
    with pytest.raises(ValueError, match="'when' held dates in the fitted data"):
        read(fit(study, weekly(study)), when)
