"""Dates a month, a quarter or a year apart lie on a grid of their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import smskew
from smskew import AR, ARMA, CAR1


def visits(months, first="2021-01-01", zone=None):
    """Ten visits for each of 20 subjects, of which the last two lie ahead."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.ndindex(20, 10), columns=["id", "k"])
    errors = lfilter([1], [1, 0.5], rng.normal(size=(20, 10)), axis=1)
    data["y"] = errors.ravel() + rng.normal(size=20)[data.id]
    if first == "month end":
        days = [
            pd.Timestamp("2020-01-31") + pd.offsets.MonthEnd(months * k) for k in data.k
        ]
    else:  # Each subject may have a day of the month of its own.
        own = pd.to_timedelta(data.id * (first == "staggered"), "D")
        starts = pd.Timestamp("2020-01-20" if first == "staggered" else first) + own
        days = [
            s + pd.DateOffset(months=months * k)
            for s, k in zip(starts, data.k, strict=True)
        ]
    data["date"] = pd.DatetimeIndex(days).tz_localize(zone)
    data = data.drop([3, 14, 15, 41])
    return data[data.k < 8], data[data.k >= 8]


def fit(data, structure, time):
    options = {"re_family": "normal", "correlation": structure, "time": time}
    return smskew.mixedlm("y ~ k + (1 | id)", data, **options).fit()


@pytest.mark.parametrize(
    ("months", "first", "zone", "structure", "unit"),
    [
        (1, "2021-01-01", None, AR(1), "1 month"),
        (1, "month end", None, AR(2), "1 month"),
        (1, "staggered", None, AR(1), "1 month"),
        (1, "2021-01-30 09:00", "Europe/Paris", ARMA(0, 1), "1 month"),
        (2, "2021-01-15", None, AR(1), "2 months"),
        (3, "month end", None, AR(1), "1 quarter"),
        (12, "2016-02-29", None, AR(1), "1 year"),
    ],
)
def test_they_give_the_fit_of_the_visits_numbers(months, first, zone, structure, unit):
    past, ahead = visits(months, first, zone)
    dated, counted = (fit(past, structure, time) for time in ("date", "k"))
    assert_allclose(dated.params, counted.params, rtol=1e-6)
    assert_allclose(dated.forecast(ahead), counted.forecast(ahead), rtol=1e-6)
    one, other = (each.score_test_correlation().statistic for each in (dated, counted))
    assert one == pytest.approx(other, rel=1e-4)
    assert f"in date, step {unit}." in " ".join(dated.summary().as_text().split())
    with pytest.raises(ValueError, match="off the grid"):
        dated.forecast(ahead.assign(date=ahead.date + pd.Timedelta(days=14)))


def test_continuous_time_and_four_weeks_stay_in_days():
    past = visits(1)[0]
    past = past.assign(
        day=(past.date - past.date.min()).dt.days, y=past.y.rolling(2, 1).mean()
    )
    assert fit(past, CAR1(), "date").llf == pytest.approx(fit(past, CAR1(), "day").llf)
    past["date"] = past.date.min() + pd.to_timedelta(28 * past.k, "D")
    assert "(days), step 28" in fit(past, AR(1), "date").summary().as_text()


@pytest.mark.parametrize("time", ["date", "day"])
def test_visits_a_little_early_or_late_point_to_continuous_time(time):
    past = visits(1)[0]
    past = past.assign(
        day=14 * past.k + np.random.default_rng(0).integers(-2, 3, len(past))
    )
    past["date"] = past.date.min() + pd.to_timedelta(past.day, "D")
    with pytest.warns(UserWarning, match=r"far finer.*CAR1\(\)"):
        result = fit(past, AR(1), time)
    assert "far finer than any gap" in " ".join(result.summary().as_text().split())
    assert fit(past, CAR1(), time).converged


@pytest.mark.parametrize("time", ["k", "date", None])
@pytest.mark.parametrize("structure", [AR(1), smskew.DEC()])
def test_a_prediction_at_a_fitted_row_is_its_fitted_value(structure, time):
    past, ahead = visits(1)
    past = past.assign(y=past.y.rolling(3, 1).mean())
    result = fit(past, structure, time)
    some = past.iloc[::-3] if time is None else past.iloc[::-3].drop(columns="y")
    assert_allclose(
        result.predict(some, conditional=True), result.fittedvalues[some.index]
    )
    assert_allclose(
        result.predict(ahead, conditional=True), result.forecast(ahead)["mean"]
    )
    if time is not None:
        mixed = result.predict(pd.concat([ahead, past]), conditional=True)
        assert_allclose(
            mixed, np.r_[result.forecast(ahead)["mean"], result.fittedvalues]
        )


def test_without_times_a_later_row_that_repeats_a_response_is_still_forecast():
    past, ahead = visits(1)
    result = fit(past, AR(1), None)
    repeated = ahead.assign(y=ahead.id.map(past.groupby("id").y.first()))
    assert_allclose(
        result.predict(repeated, conditional=True), result.forecast(ahead)["mean"]
    )
