"""Effects and forecasts under unlike families, against brute-force integration."""

import numpy as np
import pandas as pd
import pytest
from pairings import SAHU, Case, label

CASES = [
    Case("skew-normal", "skew-normal", serial=True),
    Case("normal", "skew-normal", center=False, q=1),
    Case(SAHU, "normal", reach=1.0),
    Case("skew-normal", "t", serial=True, shift=8.0),
    Case("normal", "slash", q=1),
    Case("skew-t", "normal", center=False, shift=8.0),
    Case("skew-slash", "normal", q=1, serial=True),
    Case("skew-contaminated-normal", "normal"),
    Case("skew-normal", SAHU, q=1, center=False, reach=1.0),
    Case("normal", SAHU, q=1, spread=20.0, shape=6.0),
    Case("skew-normal", SAHU, sizes=(1, 4)),
]


@pytest.mark.parametrize("case", CASES, ids=label)
def test_effects(case):
    result = case.model.at(case.params)
    for j in range(len(case.sizes)):
        subject = case.oracle(j)
        mean, covariance = subject.effects_moments()
        np.testing.assert_allclose(result.random_effects[j], mean, atol=1e-6)
        np.testing.assert_allclose(result.random_effects_cov[j], covariance, atol=1e-6)
        assert result.subject_weights[j] == pytest.approx(subject.weight(), abs=1e-6)


@pytest.mark.parametrize("case", CASES, ids=label)
def test_forecasts_of_a_known_and_a_new_subject(case):
    new = pd.DataFrame({"id": [1, 99], "t": [1.7, 0.4], "x": 0.0})
    result = case.model.at(case.params)
    found = result.forecast(new, alpha=0.1)
    for (_, row), (_, ahead), z in zip(
        new.iterrows(), found.iterrows(), case.z(new), strict=True
    ):
        subject, fixed = case.oracle(row["id"]), 3.0 - 0.5 * row["t"]
        rows = case.data[case.data["id"] == row["id"]]
        links = case.links(rows, [row["t"]])[:, 0] if case.serial else None
        mean, sd = subject.forecast_moments(z, links)
        assert (ahead["mean"] - fixed, ahead["se"]) == pytest.approx(
            (mean, sd), abs=1e-5
        )
        for name, level in (("lower", 0.05), ("upper", 0.95)):
            below = subject.forecast_cdf(ahead[name] - fixed, z, links)
            assert below == pytest.approx(level, abs=1e-5)
    assert result.predict(new)[1] == pytest.approx(found["mean"][1])


def test_moments_that_do_not_exist_are_infinite():
    new = pd.DataFrame({"id": [3, 99], "t": 1.7})
    for pair in (("normal", "t"), ("t", "normal")):
        case = Case(*pair, q=1, tail={"nu": 1.5})
        found = case.model.at(case.params).forecast(new)
        assert np.isinf(found["se"]).tolist() == [False, True]
        below = case.oracle(99).forecast_cdf(found["upper"][1] - 3 + 0.5 * 1.7, [1.0])
        assert below == pytest.approx(0.975, abs=1e-5)


def test_an_observed_time_under_serial_correlation_is_known():
    case = Case("skew-normal", "t", serial=True)
    found = case.model.at(case.params).forecast(case.data.tail(2))
    for name in ("mean", "lower", "upper"):
        np.testing.assert_allclose(found[name], case.data["y"].tail(2), atol=1e-5)
