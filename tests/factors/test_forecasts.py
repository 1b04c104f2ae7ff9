"""Forecasts with factors above the subject, one row at a time and by the thousand."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import smskew

FORMULA = "y ~ t + (1 | id) + (1 | site)"
DATA = pd.DataFrame(np.ndindex(12, 3), columns=["id", "t"]).eval("site = id % 4")
TRUTH = {
    "fe_params": [5, 0.5],
    "dispersion_re": 4,
    "skew_re": 3,
    "scale": 1,
    "factor_cov": {"site": 3},
}
DATA["y"] = smskew.simulate(FORMULA, DATA, rng=1, **TRUTH)
#: A known subject, a new one at a known site and at a new site, and one who moved.
NEW = pd.DataFrame({"id": [0, 50, 51, 1], "site": [0, 2, 9, 3], "t": 3})


def at_the_truth(data, family):
    model = smskew.mixedlm(FORMULA, data, re_family=family)
    tail = {"tail_params": {"nu": 4}} if family == "skew-t" else {}
    return model.at(model.make_params(**TRUTH, **tail))


@cache
def given(family):
    return at_the_truth(DATA, family)


@pytest.mark.parametrize("family", ["skew-normal", "skew-t"])
def test_a_row_does_not_depend_on_the_others(family):
    alone = pd.concat([given(family).forecast(NEW[j : j + 1]) for j in range(4)])
    assert_allclose(given(family).forecast(NEW), alone, rtol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["skew-normal", "skew-t"])
@pytest.mark.parametrize("row", range(3))
def test_the_limits_are_those_of_the_likelihoods_ratio(family, row):
    new = NEW[row : row + 1]
    found = given(family).forecast(new, alpha=0.02).iloc[0]
    grid = np.linspace(found.lower, found.upper, 25)
    logs = [at_the_truth(pd.concat([DATA, new.assign(y=y)]), family).llf for y in grid]
    inside = integrate.simpson(np.exp(np.array(logs) - given(family).llf), x=grid)
    assert inside == pytest.approx(0.98, abs=5e-4)


@pytest.mark.parametrize("family", ["skew-normal", "skew-t"])
def test_a_history_at_two_sites_is_as_if_fitted(family):
    seen = pd.DataFrame({"id": 99, "site": [0, 0, 1], "t": [0, 1, 2], "y": [5.0, 6, 7]})
    new = pd.DataFrame({"id": [99, 0], "site": [1, 0], "t": 3})
    expected = at_the_truth(pd.concat([DATA, seen]), family).forecast(new)
    assert_allclose(given(family).forecast(new, history=seen), expected, rtol=1e-6)


@pytest.mark.thorough
def test_memory_does_not_grow_with_the_table():
    peaks = []
    for count in 300, 1500:
        new = DATA.sample(count, replace=True, random_state=0).assign(t=3)
        tracemalloc.start()
        given("skew-t").forecast(new)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < min(1.5 * peaks[0], 100e6)
