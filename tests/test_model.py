"""The model's arguments, and what must not change a fit."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smskew
from smskew import AR, SkewMixedLM

FORMULA = "Reaction ~ Days + (1 + Days | Subject)"
OPTIONS = {"re_family": "skew-t", "correlation": AR(1)}


@pytest.fixture(scope="module")
def data():
    return smskew.datasets.load_sleepstudy().drop(index=[4, 5, 17, 60, 179])


@pytest.fixture(scope="module")
def result(data):
    return SkewMixedLM.from_formula(FORMULA, data, time="Days", **OPTIONS).fit()


def test_the_three_spellings_agree(data, result):
    design = np.column_stack([np.ones(len(data)), data.Days])
    for model in (
        smskew.mixedlm(
            "Reaction ~ Days",
            data,
            groups="Subject",
            re_formula="1 + Days",
            time="Days",
            **OPTIONS,
        ),
        SkewMixedLM(
            data.Reaction.to_numpy(),
            design,
            data.Subject,
            design,
            time=data.Days,
            **OPTIONS,
        ),
        smskew.mixedlm(FORMULA, data, time="Days", engine="formulaic", **OPTIONS),
    ):
        np.testing.assert_allclose(model.fit().params, result.params, rtol=1e-6)


def test_the_callers_names_reach_the_formula(data):
    def weeks(days):
        return days / 7

    for build in (smskew.mixedlm, SkewMixedLM.from_formula):
        model = build("Reaction ~ weeks(Days) + (1 | Subject)", data)
        np.testing.assert_allclose(model.exog[:, 1], data.Days / 7)


def test_row_order_and_labels_do_not_matter(data, result):
    shuffled = data.sample(frac=1, random_state=0).assign(
        Subject=lambda d: "s" + (1000 - d.Subject.astype(int)).astype(str)
    )
    other = smskew.mixedlm(FORMULA, shuffled, time="Days", **OPTIONS).fit()
    np.testing.assert_allclose(other.params, result.params, rtol=1e-5)
    assert other.resid.index.equals(shuffled.index)
    np.testing.assert_allclose(other.resid, result.resid[shuffled.index], atol=1e-4)


@pytest.mark.parametrize(
    ("unit", "stretch", "origin"), [(1e8, 1, 0), (1e-8, 86400, 1.7e9), (1, 1, 2000)]
)
def test_units_and_origins_do_not_matter(data, result, unit, stretch, origin):
    moved = data.assign(
        Reaction=data.Reaction * unit, Days=data.Days * stretch + origin
    )
    other = smskew.mixedlm(FORMULA, moved, time="Days", **OPTIONS).fit()
    assert other.llf + len(data) * np.log(unit) == pytest.approx(result.llf, abs=1e-6)
    assert other.at_boundary == result.at_boundary
    assert other.tvalues["Days"] == pytest.approx(result.tvalues["Days"], rel=1e-4)
    np.testing.assert_allclose(
        other.fittedvalues / unit, result.fittedvalues, rtol=1e-6
    )
    assert "Converged:" in other.summary().as_text()


def test_a_model_without_fixed_effects(data):
    centred = data.assign(Reaction=data.Reaction - 300)
    result = smskew.mixedlm(
        "Reaction ~ 0 + (1 | Subject)", centred, re_family="t"
    ).fit()
    assert result.converged
    assert list(result.params.index) == ["D.Intercept", "scale", "nu"]
    assert (result.predict(centred) == 0).all()
    assert "Fixed effects" not in result.summary().as_text()


def test_a_reml_fit_leaves_the_model_as_it_was(data):
    model = smskew.mixedlm(FORMULA, data, re_family="normal")
    plain, restricted = model.fit(), model.fit(reml=True)
    assert restricted.model.loglike(restricted.params) == restricted.llf
    assert model.loglike(plain.params) == plain.llf


def test_a_pickled_result_forecasts(data, result):
    new = pd.DataFrame({"Subject": data.Subject.iloc[:2], "Days": [10, 12]})
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(result)).forecast(new), result.forecast(new)
    )


@pytest.mark.parametrize(
    ("options", "fit", "message"),
    [
        ({"re_family": "t"}, {"reml": True}, 'needs re_family="normal".*closed form'),
        ({}, {"reml": True}, 'not "skew-normal"'),
        ({}, {"cov_type": "expected"}, "no closed form for a skewed"),
        (
            {"re_family": "slash"},
            {"cov_type": "expected"},
            "no closed form for the slash",
        ),
        ({}, {"cov_type": "HC0"}, "cov_type must be one of"),
        ({}, {"method": "adam"}, "method must be one of"),
        ({}, {"maxiter": -1}, "maxiter must be"),
        ({}, {"start_params": [1, 2]}, "has 8 parameters"),
        ({}, {"start_params": [1, 2, 1, 5, 1, 0, 0, 1]}, "positive semi-definite"),
        ({}, {"start_params": [1, 2, 1, 0, 1, 2, 0, 1]}, "delta is too large"),
        ({"skew_terms": ["Day"]}, {}, r"'Day', which is not among .*'Days'"),
        ({"skew_terms": []}, {}, "skew_terms is empty"),
        ({"skew_terms": ["Days"], "re_family": "t"}, {}, "needs a skewed"),
        ({"correlation": "ar1"}, {}, r"an object such as AR\(1\)"),
        ({"family": "t"}, {}, "family"),
    ],
)
def test_bad_arguments_are_refused(data, options, fit, message):
    with pytest.raises((ValueError, TypeError), match=message):
        smskew.mixedlm(FORMULA, data, **options).fit(**fit)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_a_term_that_pools_rows_warns_on_new_data(data, engine):
    pooled, stateful = (
        smskew.mixedlm(f"Reaction ~ {term} + (1 | Subject)", data, engine=engine).fit()
        for term in ("I(Days - Days.mean())", "center(Days)")
    )
    np.testing.assert_allclose(stateful.predict(data[:2]), pooled.predict()[:2])
    with pytest.warns(UserWarning, match="depends on the other rows.*center"):
        pooled.predict(data[:2])


def test_an_exact_fit_is_refused(data):
    with pytest.raises(ValueError, match="fit the response exactly"):
        smskew.mixedlm(FORMULA, data.assign(Reaction=3 * data.Days + 1))


def test_the_quickstart_prints_a_fit_a_forecast_and_a_table():
    script = Path(__file__).parents[1] / "examples" / "quickstart.py"
    run = subprocess.run(
        [sys.executable, "-W", "error", script],
        capture_output=True,
        text=True,
        check=True,
    )
    words = " ".join(run.stdout.split())
    assert "Converged: Yes" in words
    assert "Fixed effects Estimate Std.Err. df t P>|t|" in words
    assert "Boundary" not in words
    assert "id arm years bili lower upper 7 placebo 5" in words
    assert "Normal Skew-t years 0 0.87 (0.70, 1.09) 0.95 (0.82, 1.10)" in words
