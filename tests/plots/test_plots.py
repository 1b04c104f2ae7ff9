"""The plots show the numbers that the results report, in the user's units."""

import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.path import Path
from numpy.testing import assert_allclose
from scipy import stats

from scenarios import SCENARIOS, Scenario, with_outliers
from smskew.plots.canvas import envelope

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label)


@pytest.mark.thorough
def test_matplotlib_is_optional(monkeypatch):
    code = "import sys, smskew; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        Scenario("t").results().plot_healy()


def test_trajectories_show_data_fits_and_forecasts():
    scenario = Scenario("skew-t", "ar1")
    res, new = scenario.results(), scenario.table({"ann": [6, 7], "zoe": [1]})
    ann, zoe = res.plot_trajectories(["ann", "zoe"], new).axes
    rows = scenario.data.query("id == 'ann'").sort_values("time")
    ahead = new.join(res.forecast(new)).sort_values("time")
    assert_allclose(line(ann, "Observed").get_xydata(), rows[["time", "y"]])
    assert_allclose(
        line(ann, "Subject's fit").get_ydata(), res.fittedvalues[rows.index]
    )
    assert_allclose(line(zoe, "Forecast").get_xydata(), ahead[["time", "mean"]][:1])
    band = np.unique(ann.collections[0].get_paths()[0].vertices[:, 1])
    assert_allclose(band, np.unique(ahead[["lower", "upper"]][1:]))
    by_column = res.plot_trajectories("ann", x="t").axes[0]
    assert_allclose(line(by_column, "Observed").get_xdata(), rows.t)


def test_new_rows_follow_the_old_without_a_time():
    scenario = Scenario("t", "ar1")
    ax = (
        scenario.results(time=None)
        .plot_trajectories(new=scenario.table({"bob": [8, 9]}))
        .axes[0]
    )
    assert list(line(ax, "Forecast").get_xdata()) == [6, 7]


def test_times_keep_their_units():
    scenario = Scenario("normal")
    data = scenario.data
    dates = pd.Timestamp("2020-03-01") + pd.to_timedelta(31 * data.visit, "D")
    ax = scenario.results(data.assign(time=dates)).plot_trajectories("eve").axes[0]
    assert list(line(ax, "Observed").get_xdata()) == sorted(dates[data["id"] == "eve"])
    levels = pd.Categorical.from_codes(data.visit, list("abcdefghijkl"), ordered=True)
    for time, tick in ((levels, "b"), (dates.dt.to_period("M"), "2020-04")):
        ax = scenario.results(data.assign(time=time)).plot_trajectories("eve").axes[0]
        assert (
            ax.xaxis.get_major_formatter()(line(ax, "Observed").get_xdata()[0]) == tick
        )


@pytest.mark.parametrize("name", ["skew-t/ar1", "skew-normal/infinite-shape"])
def test_contours_hold_their_share_of_the_effects(name):
    scenario, rng = SCENARIOS[name], np.random.default_rng(0)
    truth, size = scenario.truth, 10_000
    draws = np.abs(rng.normal(size=(size, 1))) * truth.delta_re
    draws += rng.multivariate_normal([0, 0], truth.normal_part, size, method="eigh")
    draws = truth.shift + draws / np.sqrt(truth.weight.draw((size, 1), rng))
    ax = scenario.results().plot_effects("scatter").axes[0]
    paths = [path for each in ax.collections for path in each.get_paths()]
    shares = [Path(path.vertices).contains_points(draws).mean() for path in paths]
    assert_allclose(shares, [0.95, 0.8, 0.5], atol=0.02)


def test_histogram_carries_the_fitted_density():
    ax = Scenario("t").results().plot_effects(terms="t").axes[0]
    x, y = line(ax, "Fitted density").get_data()
    assert_allclose(y, stats.t.pdf(x, 4.5, scale=np.sqrt(0.9)))


def test_singular_effects_lie_on_a_line():
    res = SCENARIOS["singular"].results()
    x, y = line(
        res.plot_effects("scatter").axes[0], "Fitted support (D is singular)"
    ).get_data()
    assert_allclose(y, x / 4)
    assert "singular" in res.plot_effects("qq").axes[1].texts[0].get_text()


@pytest.mark.parametrize("method", ["plot_distances", "plot_weights"])
def test_outliers_are_named_on_the_given_axes(method):
    scenario = Scenario("contaminated-normal")
    res = scenario.results(with_outliers(scenario, 40))
    fig, ax = pyplot.subplots()
    assert getattr(res, method)(label=0, ax=ax) is fig
    assert {text.get_text() for text in ax.texts} == {"ann", "bob", "cat", "dan"}


def test_envelope_covers_uniform_order_statistics():
    places, (lower, _, upper) = envelope(20, 0.1)
    ordered = np.sort(np.random.default_rng(0).random((4000, 20)))[:, places]
    assert_allclose(
        ((lower < ordered) & (ordered < upper)).mean(axis=0), 0.9, atol=0.02
    )
    assert list(envelope(10**6, 0.1)[0][[0, -1]]) == [0, 10**6 - 1]


@pytest.mark.parametrize(
    "scenario",
    [SCENARIOS["skew-slash/dec"], Scenario("t", dispersion=np.zeros((2, 2)))],
    ids=["skew-slash", "no-effects"],
)
def test_overview_renders(scenario):
    res = scenario.results()
    fig = res.plot_diagnostics(nsim=99, rng=0)
    fig.canvas.draw()
    acf = res.residual_acf(nsim=99, rng=0).acf.dropna()
    assert_allclose(fig.axes[3].collections[-1].get_offsets()[:, 1], acf)
    assert_allclose(
        fig.axes[4].lines[-1].get_ydata(), np.sort(1 - res.mahalanobis().pvalue)
    )


def test_bad_arguments_say_what_to_do():
    res = Scenario("t").results()
    for call, message in [
        (lambda: res.plot_effects("box"), "kind must be"),
        (lambda: res.plot_effects(terms="age"), "among the random effects"),
        (lambda: res.plot_effects("scatter", "t"), "two random effects"),
        (lambda: res.plot_effects(ax=pyplot.gca()), "Pass fig"),
        (lambda: res.plot_trajectories("nobody"), "no rows with id='nobody'"),
        (lambda: res.plot_trajectories(x="age"), "x must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
