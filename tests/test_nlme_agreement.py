"""The normal family against fits by R's nlme, stored by reference/nlme.R."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from smskew import AR, ARMA, CAR1, DEC, CompoundSymmetry, SkewMixedLM, datasets

STORED = Path(__file__).parent / "reference" / "nlme.json"
FITS = json.loads(STORED.read_text(encoding="utf-8"))["fits"]

SLEEP = "Reaction ~ Days + (1 + Days || Subject)"
MILK = "protein ~ Diet + Time + (1 | Cow)"
TEETH = "distance ~ Sex + age + (1 + age | Subject)"
BLOCKS = "Reaction ~ Days + (Days | Subject) + (0 + I((Days - 4.5) ** 2) | Subject)"

#: Case: formula, correlation, time.
MODELS = {
    "independent": (TEETH, None, None),
    "diagonal": (SLEEP, None, None),
    "blocks": (BLOCKS, None, None),
    "ar1": (SLEEP, AR(1), "Days"),
    "ar1-gaps": (SLEEP, AR(1), "Days"),
    "ar1-step": ("distance ~ Sex + age + (1 | Subject)", AR(1), "age"),
    "ar1-negative": (TEETH, AR(1), None),
    "ar2": (SLEEP, AR(2), "Days"),
    "ar2-gaps": (SLEEP, AR(2), "Days"),
    "arma11": (SLEEP, ARMA(1, 1), "Days"),
    "arma11-gaps": (SLEEP, ARMA(1, 1), "Days"),
    "ma2": (MILK, ARMA(0, 2), "Time"),
    "ma2-gaps": (MILK, ARMA(0, 2), "Time"),
    "car1": (SLEEP, CAR1(), "Days"),
    "compound-symmetry": (
        "Reaction ~ Days + (0 + Days | Subject)",
        CompoundSymmetry(),
        None,
    ),
}


def load_data(stored):
    """Derive the variant of a data set as nlme.R does."""
    data = getattr(datasets, f"load_{stored['data']}")()
    row = np.arange(1, len(data) + 1)
    if stored["variant"] == "irregular":
        data["Days"] = data.Days + row**2 % 11 / 15
    return data if stored["variant"] == "complete" else data[row % 7 != 3]


def build(stored, formula, correlation, time):
    return SkewMixedLM.from_formula(
        formula,
        load_data(stored),
        re_family="normal",
        correlation=correlation,
        time=time,
    )


@pytest.mark.parametrize("method", ["ML", "REML"])
@pytest.mark.parametrize("case", FITS)
def test_fit_matches_nlme(case, method):
    stored = FITS[case][method]
    # nlme's covariance of the fixed effects is (X'V⁻¹X)⁻¹, the expected one.
    res = build(stored, *MODELS[case]).fit(reml=method == "REML", cov_type="expected")

    assert res.converged
    assert not res.at_boundary
    assert res.nobs == stored["nobs"]
    assert_allclose(res.llf, stored["llf"], rtol=0, atol=1e-6)
    assert_allclose(res.fe_params, stored["fe_params"], rtol=1e-5)
    assert_allclose(res.bse_fe, stored["bse_fe"], rtol=1e-4)
    assert_allclose(res.scale, stored["scale"], rtol=1e-4)
    assert_allclose(res.corr_params, stored["corr_params"], rtol=0, atol=1e-4)

    sd = np.sqrt(np.diag(stored["dispersion_re"]))
    units = np.outer(sd, sd)
    assert_allclose(res.cov_re / units, stored["dispersion_re"] / units, atol=2e-4)
    effects = {str(label): values for label, values in res.random_effects.items()}
    for label, expected in stored["random_effects"].items():
        assert_allclose(effects[label] / sd, expected / sd, atol=2e-4)


def test_dec_of_power_one_is_nlmes_car1():
    stored = FITS["car1"]["ML"]
    model = build(stored, SLEEP, DEC(), "Days")
    params = model.make_params(
        fe_params=stored["fe_params"],
        dispersion_re=stored["dispersion_re"],
        scale=stored["scale"],
        corr_params=[*stored["corr_params"], 1.0],
    )
    assert_allclose(model.loglike(params), stored["llf"], rtol=0, atol=1e-6)
    assert model.fit().llf > stored["llf"]
