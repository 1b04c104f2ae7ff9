import numpy as np
import pandas as pd
import pytest

import smskew
from smskew import AR, ARMA, CAR1, DEC, CompoundSymmetry, SkewMixedLM
from smskew.correlation import DENSE_LIMIT


def build(times, correlation, subjects=3):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "id": np.repeat(np.arange(subjects), len(times)),
            "when": list(times) * subjects,
        }
    )
    data["y"] = rng.normal(size=len(data))
    return SkewMixedLM.from_formula(
        "y ~ 1 + (1 | id)",
        data,
        re_family="normal",
        correlation=correlation,
        time="when",
    )


@pytest.mark.parametrize(
    ("times", "step"),
    [
        ([0, 2, 4, 10], 2),
        ([-0.5, -0.3, -0.1, 0.5], 0.2),
        ([0, 4, 10, 20], 2),
        (2000 + np.array([0, 1, 2, 7]) / 12, 1 / 12),
        (pd.to_datetime(["2020-03-01", "2020-03-08", "2020-03-29"]), 7),
    ],
)
def test_the_step_is_the_common_divisor_of_the_gaps(times, step):
    assert build(times, AR(1)).correlation.step == pytest.approx(step, rel=1e-9)


def test_a_step_can_be_a_duration():
    dates = pd.to_datetime(["2020-03-01", "2020-03-15", "2020-03-29"])
    assert build(dates, AR(1, step=pd.Timedelta(weeks=1))).correlation.step == 7
    with pytest.raises(ValueError, match="not a column of dates"):
        build([0, 14, 28], AR(1, step=pd.Timedelta(weeks=1)))


def test_a_structure_can_serve_two_models():
    structure = AR(1)
    assert [build([0, k, 2 * k], structure).correlation.step for k in (2, 5)] == [2, 5]


@pytest.mark.parametrize(
    ("times", "structure", "message"),
    [
        ([-1, -0.7479, -0.463, -0.1643], AR(1), r"no common step.*CAR1\(\)"),
        ([0, 1, 2.5], AR(1, step=1), "id=0 has rows at when=1 and when=2.5"),
        (
            [0, 4, 4],
            AR(2),
            r"AR\(2\) needs distinct times.*id=0 has two rows at when=4",
        ),
        ([0, 0.1 + 0.2, 0.3], CAR1(), "distinct times"),
        (
            pd.to_datetime(["2020-03-01", "2020-03-08", "2020-03-08"]),
            DEC(),
            "when=2020-03-08",
        ),
        (
            range(DENSE_LIMIT + 1),
            DEC(),
            "id=0, which has 1,001 rows; the limit is 1,000",
        ),
        (range(DENSE_LIMIT + 1), ARMA(1, 1), "the limit is 1,000"),
        ([*range(DENSE_LIMIT), 2000], AR(2), "the limit is 1,000"),
    ],
)
def test_unusable_times_are_refused(times, structure, message):
    with pytest.raises(ValueError, match=message):
        build(times, structure)


@pytest.mark.parametrize(
    ("times", "structure"),
    [
        (range(3000), AR(2)),
        ([*range(3000), 4000], AR(1)),
        (np.sqrt(np.arange(3000)), CAR1()),
    ],
)
def test_recursive_structures_take_long_series(times, structure):
    result = build(times, structure).fit()
    assert result.converged
    assert result.scale == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "make", [lambda: AR(0), lambda: AR(1.5), lambda: ARMA(0, 0), lambda: AR(1, step=-1)]
)
def test_bad_orders_and_steps_are_refused(make):
    with pytest.raises(ValueError, match="must be"):
        make()


@pytest.mark.parametrize(
    ("structure", "values"),
    [
        (AR(1), [1.0]),
        (AR(2), [0.7, 0.5]),
        (ARMA(0, 1), [1.5]),
        (CAR1(), [-0.2]),
        (DEC(), [0.5, 2.5]),
        (CompoundSymmetry(), [-0.6]),
    ],
)
def test_values_that_are_no_correlation_are_refused(structure, values):
    with pytest.raises(ValueError, match="not a valid"):
        build([0, 1, 2], structure).make_params(
            fe_params=[0], dispersion_re=1, scale=1, corr_params=values
        )


def test_a_forecast_off_the_grid_points_to_car1():
    model = build([0, 2, 4], AR(1))
    result = model.at(
        model.make_params(fe_params=[0], dispersion_re=1, scale=1, corr_params=[0.5])
    )
    with pytest.raises(ValueError, match=r"id=1 cannot be forecast at when=5.*CAR1"):
        result.forecast(pd.DataFrame({"id": [1], "when": [5]}))


@pytest.mark.parametrize("structure", [CAR1(), DEC()])
@pytest.mark.parametrize("unit", [1e-6, 86400.0])
@pytest.mark.filterwarnings("ignore:rho, the correlation over one unit")
def test_the_unit_of_time_does_not_change_the_fit(structure, unit):
    data = smskew.datasets.load_sleepstudy()
    plain, rescaled = (
        SkewMixedLM.from_formula(
            "Reaction ~ Days + (1 | Subject)",
            data.assign(when=data.Days * k),
            re_family="t",
            correlation=structure,
            time="when",
        ).fit()
        for k in (1, unit)
    )
    assert rescaled.llf == pytest.approx(plain.llf, abs=1e-6)
    np.testing.assert_allclose(rescaled.bse_fe, plain.bse_fe, rtol=1e-4)
