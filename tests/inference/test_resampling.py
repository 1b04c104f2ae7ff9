import joblib
import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smskew
from scenarios import FAMILIES, Scenario
from smskew.prediction.forecast import averaged_forecast

DATA = smskew.datasets.load_sleepstudy()
FORMULA = "Reaction ~ Days + (Days | Subject)"


@pytest.fixture(scope="module")
def normal():
    return smskew.mixedlm(FORMULA, DATA, re_family="normal").fit()


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["parametric", "subject"])
def test_bootstrap_errors_match_theory(normal, kind):
    boot = normal.bootstrap(300, kind, rng=0)
    np.testing.assert_allclose(boot.bse[:2], normal.bse_fe, rtol=0.12)
    np.testing.assert_allclose(
        boot.conf_int(0.2).loc["Days"], normal.conf_int(0.2).loc["Days"], atol=0.4
    )
    assert "300 refits, 0 failed" in str(boot)


def test_bootstrap_forecasts_add_the_estimates_variance(normal):
    new = pd.DataFrame({"Subject": [0, 0], "Days": [30, np.nan]})
    bootstrap = normal.bootstrap(100, rng=0)
    wider = bootstrap.forecast(new)
    boot = bootstrap.params
    z = np.array([1, 30, 30, 900])
    variance = (
        boot[["D.Intercept", "D.Intercept.Days", "D.Intercept.Days", "D.Days"]] @ z
        + boot.scale
    ).mean()
    assert wider.se[0] ** 2 == pytest.approx(
        variance + (boot.Intercept + 30 * boot.Days).var(ddof=0)
    )
    assert wider.upper[0] - wider.lower[0] == pytest.approx(
        3.92 * wider.se[0], rel=0.03
    )
    assert wider.iloc[1].isna().all()


@pytest.mark.parametrize("family", FAMILIES)
def test_averaging_over_one_point_is_the_exact_forecast(family):
    scenario = Scenario(family, "ar1")
    result = scenario.results()
    new = scenario.table({"ann": [6], "cat": [9], "eve": [2], "new": [1]})
    exact = result.forecast(new, alpha=0.1)
    averaged = averaged_forecast(
        result._problem, result._point[None][[0] * 3], new, None, 0.1, 0
    )
    np.testing.assert_allclose(averaged[["mean", "se"]], exact[["mean", "se"]])
    assert (
        (averaged - exact)[["lower", "upper"]].abs().max(axis=1) < 0.08 * exact.se
    ).all()


def test_failed_refits_are_counted_and_reported():
    data = DATA.assign(rare=DATA.Subject == DATA.Subject.iloc[0])
    result = smskew.mixedlm(
        "Reaction ~ Days + rare + (1 | Subject)", data, re_family="normal"
    ).fit()
    with pytest.warns(ConvergenceWarning, match=r"of 30 refits failed.*rare") as caught:
        boot = result.bootstrap(30, "subject", rng=0)
    assert len(caught) == 1
    assert 4 < boot.n_failed < 20
    assert sorted([*boot.params.index, *boot.failures.index]) == list(range(30))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "expected"),
    [("normal", [0.0373, 0.1577, 0.0222]), ("t", [0.0360, 0.1561, 0.0219])],
)
def test_validation_on_the_tumours(shared_data, family, expected):
    model = smskew.mixedlm(
        "logvol ~ k + (1 + k || id)",
        shared_data("tumor"),
        re_family=family,
        correlation=smskew.AR(2),
    )
    found = model.fit().validate_forecasts(refit=True)
    np.testing.assert_allclose([found.msd, found.mad, found.mard], expected, atol=1e-4)


@pytest.mark.parametrize("time", ["Days", None])
def test_validation_forecasts_from_a_fit_without_the_rows(time):
    data = DATA.iloc[:-8].sample(frac=1, random_state=0) if time else DATA.iloc[:-8]
    options = {"re_family": "skew-t", "correlation": smskew.AR(1), "time": time}
    found = (
        smskew.mixedlm(FORMULA, data, **options).fit().validate_forecasts(2, alpha=0.2)
    )
    held = data[data.Days >= 8]
    expected = (
        smskew.mixedlm(FORMULA, data.drop(held.index), **options)
        .fit()
        .forecast(held, alpha=0.2)
    )
    columns = ["mean", "lower", "upper"]
    pd.testing.assert_frame_equal(
        found.forecasts[columns], expected[columns], rtol=1e-5
    )
    assert (
        found.coverage == held.Reaction.between(expected.lower, expected.upper).mean()
    )
    assert found.by_horizon.loc[2, "mad"] == pytest.approx(
        (held.Reaction - expected["mean"])[held.Days == 9].abs().mean(), rel=1e-4
    )
    assert found.n_skipped == 1
    assert "34 held-out rows" in str(found)


def everything(n_jobs):
    """All that refits. The formula's function could not be sent to a worker."""

    def weeks(days):
        return days / 7

    model = smskew.mixedlm(
        "Reaction ~ weeks(Days) + (1 | Subject)", DATA.iloc[:80], re_family="t"
    )
    result, options = model.fit(), {"rng": 5, "n_jobs": n_jobs, "progress": False}
    grid = model.fit_grid(["normal", "t"], **options)
    parts = [
        result.bootstrap(4, **options).params,
        result.bootstrap(4, "subject", **options).params,
        result.compare_lr_test(grid.results["normal"], nboot=4, **options).replicates,
        result.profile_conf_int("nu", **options),
        result.validate_forecasts(refit=True, **options).forecasts["upper"],
        grid.table.llf,
    ]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.fixture(scope="module")
def alone():
    return everything(1)


@pytest.mark.thorough
def test_the_numbers_do_not_depend_on_n_jobs(alone):
    np.testing.assert_array_equal(everything(2), alone)


@pytest.mark.thorough
def test_it_runs_unchanged_on_a_dask_cluster(alone):
    distributed = pytest.importorskip("distributed")
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, **settings
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask", n_jobs=-1),
    ):
        np.testing.assert_array_equal(everything(None), alone)
        assert (
            sum(
                client.run(
                    lambda dask_worker: dask_worker.state.executed_count
                ).values()
            )
            > 5
        )


def test_progress_on_request(normal, capsys):
    normal.bootstrap(3, rng=0, progress=True)
    assert "Bootstrap" in capsys.readouterr().err
