"""The papers' scripts run in quick mode, and print what they should."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def load(monkeypatch):
    """The names that a script defines."""
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.syspath_prepend(EXAMPLES)
    return lambda script: runpy.run_path(str(EXAMPLES / f"{script}.py"))


@pytest.fixture
def run(load, request, tmp_path, capsys):
    """Run a script on the named data, and return its text and its figures' names."""

    def run(script, *names, options=()):
        folder = tmp_path / "figures"
        argv = ["--quick", "--output", str(folder), *options]
        for name in names:
            path = tmp_path / f"{name}.csv"
            request.getfixturevalue("shared_data")(name).to_csv(path, index=False)
            argv += [f"--{name}", str(path)]
        load(script)["main"](argv)
        text = capsys.readouterr().out
        assert "figures are rough" in text
        drawn = [path for path in folder.iterdir() if path.stat().st_size > 5000]
        return text, {re.split("figures?_|table_", path.stem)[1] for path in drawn}

    return run


def row(text, table, label):
    """The numbers in a row of a table: ours, the paper's, ours, and so on."""
    rest = text[text.index(f"\n{table}") :]
    line = re.search(rf"^ ?{re.escape(label)} +(?=[-\d])(.*)$", rest, re.MULTILINE)
    return np.array(line[1].split(), dtype=float)


@pytest.mark.thorough
def test_lin_lee(run):
    text, figures = run("lin_lee_2008", "framingham")
    assert figures == {"1", "2", "3", "4"}
    llf = row(text, "Tables I and II", "log-likelihood")
    assert_allclose(llf, [-100.8931, -100.89, -94.1777, -94.18], atol=1e-3)
    assert_allclose(row(text, "Tables I and II", "F11")[1:], 2.68, atol=0.005)
    assert_allclose(row(text, "Tables I and II", "sqrt(G12)")[:2], 0.7068, atol=2e-4)


@pytest.mark.thorough
def test_lin_lees_forecasts_gain_from_skewness(load):
    once = load("lin_lee_2008")["forecast_errors"]
    errors = pd.DataFrame(once(np.random.default_rng(j), 150, 2) for j in range(40))
    assert_allclose(errors["skew-normal"].mean(), 1.27, atol=0.05)  # Their Table III.
    gain = errors["normal"] - errors["skew-normal"]
    assert gain.mean() > 3 * gain.sem()


@pytest.mark.thorough
def test_arellano_valle(run):
    text, figures = run("arellano_valle_2005", "framingham")
    assert figures == {"2", "3"}
    llf = row(text, "Table 3", "log-likelihood")
    assert_allclose(llf, [-154.5707, -160.9104, -160.9864], atol=1e-3)
    assert_allclose(row(text, "Table 3", "d11")[:2], 0.56, atol=1e-3)
    assert_allclose(row(text, "Table 1", "skew-normal: location")[:2], 1.5, atol=0.4)


@pytest.mark.thorough
def test_lachos(run):
    text, figures = run("lachos_2009", "framingham")
    assert figures == {"2", "3", "4", "5"}
    dic = row(text, "Table 1", "dic")[::2]
    assert_allclose(dic, [322.3, 275.7, 279.6, 273.2], atol=5)  # From JAGS.
    # The outlier pulls the coefficient of age, 0.0146, further under normal tails.
    normal, heavy = row(text, "Figure 5", "-5")[:2] - 0.0146
    assert normal > 2 * abs(heavy)


@pytest.mark.thorough
def test_rikhtehgaran(run):
    options = ["--draws", "300"]  # The noise of 50 is as large as the process's gain.
    text, figures = run("rikhtehgaran_2013", "tax", "framingham", options=options)
    assert figures == {"1_2", "3", "4"}
    assert_allclose(row(text, "Section 7", "variance"), [20.826, 18.311])
    # The distance from the best possible predictor.
    excess = (
        row(text, "Error of", name)[-1] for name in ("process, Sahu base", "normal")
    )
    assert next(excess) < 0.9 * next(excess)
    assert_allclose(row(text, "Table 2", "lntpinc"), 0.644, atol=0.03)
    assert_allclose(row(text, "Table 3", "RAD"), 82.1, atol=2)


@pytest.mark.thorough
def test_lin(run):
    text, figures = run("lin_2008", "tumor")
    assert figures == {"1", "2", "3"}
    llf = row(text, "Table 1", "log-likelihood")[::2]
    assert_allclose(llf, [-30.2635, -18.8916, -14.1132, -13.6854], atol=1e-3)
    assert_allclose(row(text, "Table 1", "sigma2")[4:6], 0.0407, atol=1e-4)
    ours, paper = row(text, "Table 3: the t model", "-10").reshape(-1, 2).T
    assert_allclose(ours, paper, atol=2e-3)


@pytest.mark.thorough
def test_a_study_runs_without_data_and_follows_its_seed(run):
    def study(seed):
        options = ["--replicates", "2", "--seed", seed]
        text, figures = run("arellano_valle_2005", options=options)
        assert figures == {"2"}
        assert "qrLMM" in text
        return row(text, "Table 1", "normal: w").tolist()

    assert study("1") == study("1") != study("2")


@pytest.mark.parametrize(
    ("script", "option", "source", "column"),
    [
        ("lin_lee_2008", "--framingham", "qrLMM", "chol"),
        ("rikhtehgaran_2013", "--tax", "Frees", "lntax"),
        ("lin_2008", "--tumor", "Demidenko", "logvol"),
    ],
)
def test_a_bad_file_names_the_source(
    load, tmp_path, capsys, script, option, source, column
):
    (tmp_path / "narrow.csv").write_text("id\n1\n")
    for name, cause in (("absent", "Cannot read"), ("narrow", "has no column")):
        with pytest.raises(SystemExit):
            load(script)["main"]([option, str(tmp_path / f"{name}.csv")])
        message = capsys.readouterr().err
        assert all(part in message for part in (cause, source, column))


def test_the_best_prediction_under_normal_effects_is_linear(load):
    grid, means = np.linspace(-20, 20, 801), np.array([-3.0, 0.5, 4.0])
    predict = load("reproduction")["best_prediction"]
    assert_allclose(predict(means, 1, grid, stats.norm(0, 2).pdf(grid)), 0.8 * means)
