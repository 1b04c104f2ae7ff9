"""The residual autocorrelation by brute force, and its bands by simulation."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smskew
from scenarios import STEP, Scenario


def test_matches_a_loop_over_pairs():
    scenario = Scenario("t", "ar1")
    res = scenario.results()
    data = scenario.data.assign(e=res.residuals("decorrelated"))
    data["e"] *= np.sqrt(data["id"].map(res.subject_weights))
    products = pd.DataFrame(
        (abs(a.visit - b.visit), a.e * b.e)
        for _, rows in data.groupby("id")
        for a, b in combinations(rows.itertuples(), 2)
    ).groupby(0)[1]
    table = res.residual_acf(12, nsim=99, rng=0)
    assert_allclose(
        table.acf, products.mean().reindex(table.index) / (data.e**2).mean()
    )
    assert_allclose(table.pairs, products.size().reindex(table.index, fill_value=0))
    assert_allclose(table.time, STEP * table.index)
    assert table.equals(res.residual_acf(12, nsim=99, rng=0))


@pytest.mark.parametrize("structure", ["car1", "compound"])
def test_irregular_times_and_any_structure(structure):
    table = Scenario("skew-slash", structure).results().residual_acf(3, nsim=99, rng=0)
    assert (table.lower < 0).all()
    assert (table.upper > 0).all()


def outside(family, truth, fitted, replicates):
    """Whether each replicate's fit leaves the band, (replicates, 3 lags)."""
    rng = np.random.default_rng(0)
    attended = {i: np.flatnonzero(rng.random(7) < 0.85) for i in range(60)}
    scenario, rows = Scenario(family, truth, attended=attended), []
    for y in scenario.results().simulate(replicates, rng).T.to_numpy():
        res = scenario.model(scenario.data.assign(y=y), correlation=fitted).fit()
        table = res.residual_acf(3, nsim=199, rng=rng)
        rows.append((table.acf < table.lower) | (table.acf > table.upper))
    return np.array(rows)


@pytest.mark.thorough
def test_bands_cover_after_a_fit():
    assert 0.015 < outside("normal", "independent", None, 50).mean() < 0.1


def test_a_neglected_ar1_is_detected():
    assert outside("t", "ar1", None, 10)[:, 0].sum() >= 9


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "skew-t"])
@pytest.mark.parametrize(
    ("truth", "fitted"), [("independent", None), ("ar1", smskew.AR(1))]
)
def test_coverage_study(family, truth, fitted):
    rates = outside(family, truth, fitted, 200).mean(axis=0)
    print(family, truth, rates)
    assert 0.025 < rates.mean() < 0.075


@pytest.mark.parametrize(
    "arguments",
    [{"max_lag": 0}, {"nsim": 10}, {"alpha": 0}, {"alpha": 1e-4, "nsim": 999}],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        Scenario("t").results().residual_acf(**arguments)
