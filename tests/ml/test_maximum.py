"""The default fit reaches the highest known peak."""

import numpy as np
import pandas as pd
import pytest

import smskew
from scenarios import Scenario
from smskew.likelihood import tuning

STRUCTURES = {
    None: None,
    "ar1": smskew.AR(1),
    "ar2": smskew.AR(2),
    "car1": smskew.CAR1(),
    "dec": smskew.DEC(),
}


@pytest.mark.parametrize("number", range(43))
def test_best_known_optima(shared_data, number):
    case = shared_data("optima.json")[number]
    result = smskew.mixedlm(
        f"{case['fixed']} + ({case['random']} | id)",
        shared_data(case["data"]),
        re_family=case["family"],
        correlation=STRUCTURES[case["correlation"]],
        time=case["time"],
    ).fit()
    assert result.llf > case["llf"] - 0.01
    assert result.converged
    assert not result.unidentified
    assert np.isfinite(result.bse_fe).all()
    np.testing.assert_allclose(
        result.fe_params[list(case["fe_params"])],
        list(case["fe_params"].values()),
        rtol=2e-3,
        atol=1e-4,
    )
    if result.delta_re.any():
        assert ("skew_re" in result.at_boundary) == case["skew_at_boundary"]


@pytest.mark.parametrize("family", ["skew-normal", "skew-t", "contaminated-normal"])
@pytest.mark.parametrize("random", ["1 |", "age |", "age ||", "age + I(age ** 2) |"])
def test_no_random_start_does_better(family, random):
    data = smskew.datasets.load_orthodont()
    model = smskew.mixedlm(
        f"distance ~ age + Sex + ({random} Subject)", data, re_family=family
    )
    result, rng = model.fit(), np.random.default_rng(0)
    for _ in range(6):
        start = model.make_params(
            fe_params=result.fe_params + result.bse_fe * rng.normal(size=3),
            dispersion_re=np.diag(
                [4, 0.03, 1e-4][: model.k_re] * rng.uniform(0.2, 3, model.k_re)
            ),
            scale=rng.uniform(0.5, 4),
            skew_re=rng.normal(0, 3, model.k_re) * family.startswith("skew"),
            tail_params=rng.uniform(2, 20)
            if family == "skew-t"
            else rng.uniform(0.05, 0.9, len(result.tail_params)),
        )
        assert model.fit(start, method="newton").llf < result.llf + 1e-3


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("truth", "family"),
    [("skew-t", "skew-t"), ("normal", "skew-normal"), ("t", "contaminated-normal")],
)
def test_searching_through_samples_finds_the_same_peak(truth, family, monkeypatch):
    scenario = Scenario(
        truth, "ar1", attended={i: range(1 + i % 6) for i in range(900)}
    )
    model = smskew.mixedlm(
        scenario.formula, scenario.data, **scenario.options | {"re_family": family}
    )
    direct = model.fit()
    monkeypatch.setattr(tuning, "SAMPLE", 150)
    assert model.fit().llf == pytest.approx(direct.llf, abs=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("structure", ["ar3", "car1"])
def test_holding_the_correlation_finds_the_same_peak(structure, monkeypatch):
    scenario = Scenario("skew-t", structure, attended={i: range(45) for i in range(12)})
    model = smskew.mixedlm(scenario.formula, scenario.data, **scenario.options)
    assert model._problem.likelihood.starts(model._problem.panel, None).whitens_first
    held = model.fit()
    monkeypatch.setattr(tuning, "LONG_SERIES", np.inf)
    monkeypatch.setattr(tuning, "LARGE_DESIGN", np.inf)
    assert model.fit().llf == pytest.approx(held.llf, abs=1e-4)


def test_a_contaminated_fit_does_not_rest_in_the_normal_corner():
    data, formula = (
        smskew.datasets.load_milk(),
        "protein ~ Time + I(Time ** 2) + Diet + (Time | Cow)",
    )
    free, held = (
        smskew.mixedlm(
            formula, data, re_family=smskew.ContaminatedNormal(*values)
        ).fit()
        for values in [(), (0.12, 0.72)]
    )
    assert free.llf >= held.llf
    assert not free.at_boundary


@pytest.mark.parametrize(("seed", "shape"), [(0, [0, 0]), (5, [0, 1.5]), (8, [0, 1.5])])
def test_weak_skewness_in_large_data_is_found(seed, shape, monkeypatch):
    data = pd.DataFrame({"id": np.repeat(range(6000), 4), "t": np.tile(range(4), 6000)})
    truth = {"fe_params": [0, 1], "dispersion_re": [[1, 0.1], [0.1, 0.2]], "scale": 0.5}
    data["y"] = smskew.simulate(
        "~ t + (t | id)", data, skew_re=shape, rng=seed, **truth
    )
    model = smskew.mixedlm("y ~ t + (t | id)", data)
    sampled = model.fit()
    monkeypatch.setattr(tuning, "SAMPLE", 6000)
    assert sampled.llf > model.fit().llf - 0.01


@pytest.mark.thorough
def test_a_mixture_does_not_lean_on_one_lucky_subject():
    """Such near-spikes made nominal 95% intervals cover half the time."""
    data = pd.DataFrame({"id": np.repeat(range(20), 3), "t": np.tile(range(3), 20)})
    truth = {"fe_params": [10, 0.5], "dispersion_re": 1, "scale": 1}
    draws = smskew.simulate(
        "~ t + (1 | id)", data, re_family="normal", nsim=30, rng=0, **truth
    )
    covered = 0
    for j in draws:
        model = smskew.mixedlm(
            "y ~ t + (1 | id)", data.assign(y=draws[j]), re_family="contaminated-normal"
        )
        lower, upper = model.fit().conf_int().loc["t"]
        covered += lower < 0.5 < upper
    assert covered >= 24


def test_a_spike_is_not_reported_as_the_maximum():
    """A mixture's likelihood is infinite where it fits one-row subjects exactly."""
    scenario = Scenario(
        "normal",
        effects="intercept",
        attended={i: range(1 + 4 * (i % 2)) for i in range(16)},
    )
    for seed in range(8):
        data = scenario.with_response(scenario.table(scenario.attended), seed)
        result = smskew.mixedlm(
            scenario.formula, data, re_family="contaminated-normal"
        ).fit()
        assert result.converged
        assert result.scale > 1e-6


@pytest.mark.parametrize("size", [1e2, 1e4, 1e7])
@pytest.mark.parametrize("family", ["t", "skew-t", "skew-slash", "contaminated-normal"])
def test_a_gross_outlier_leaves_a_heavy_tailed_fit_standing(family, size):
    data = smskew.datasets.load_cholesterol()
    formula = "chol ~ sex + age + t + (1 + t | id)"
    clean = smskew.mixedlm(formula, data, re_family=family).fit()
    data.loc[data.index[7], "chol"] *= size
    result = smskew.mixedlm(formula, data, re_family=family).fit()
    assert result.converged
    assert result.subject_weights.idxmin() == data.id.iloc[7]
    slopes = ["sex", "age"]
    assert (abs(result.params - clean.params) < 1.5 * result.bse)[slopes].all()


def test_the_search_is_deterministic():
    model = smskew.mixedlm(
        "Reaction ~ Days + (Days | Subject)",
        smskew.datasets.load_sleepstudy(),
        re_family="skew-t",
    )
    assert model.fit().params.equals(model.fit().params)
