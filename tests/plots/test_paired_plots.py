"""Every plot draws for a fit whose errors have a family of their own."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pairings import SAHU, Case, label


@pytest.mark.parametrize(
    "case",
    [
        Case(SAHU, SAHU, reach=1.0, sizes=(1, 3, 5) * 4),
        Case("skew-normal", "skew-normal", serial=True, sizes=(1, 3, 5) * 4),
        Case("skew-slash", "normal", center=False, sizes=(1, 3, 5) * 4),
    ],
    ids=label,
)
def test_plots_show_the_fit(case):
    res = case.model.at(case.params)
    axes = res.plot_diagnostics(nsim=99, rng=0, fig=Figure()).axes
    assert all(ax.has_data() for ax in axes)
    table = res.mahalanobis()
    assert_allclose(axes[4].lines[-1].get_ydata(), np.sort(1 - table.pvalue))
    assert axes[5].patches[0].get_label() == "Bonferroni limit, simulated"

    points = res.plot_weights(ax=Figure().subplots()).axes[0].lines[0]
    assert_allclose(points.get_ydata(), res.subject_weights)
    for ax in res.plot_effects("hist", fig=Figure()).axes:
        x, density = ax.lines[0].get_data()
        assert_allclose(abs(density[1:] @ np.diff(x)), 1, atol=0.02)
    assert res.plot_effects("scatter", fig=Figure()).axes[0].collections

    new = case.data[case.data["id"] == 2].assign(t=lambda rows: rows["t"] + 3)
    lines = res.plot_trajectories(2, new, fig=Figure()).axes[0].lines
    ahead = next(line for line in lines if line.get_label() == "Forecast")
    assert_allclose(ahead.get_ydata(), res.forecast(new)["mean"])
