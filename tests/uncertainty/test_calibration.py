"""Seeded parts of the studies in ``examples/benchmarks``, and the adjusted method."""

import importlib
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pairings import SAHU, Case
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import smskew
from smskew.likelihood.closed_form.starts import SkewedStarts
from smskew.numerics.probit_posterior import beyond_the_mode

study = importlib.import_module("calibration")
Cell = study.Cell

EDGE = Cell(12, "normal", "skew-normal", ratio=10)
SKEWED = Cell(100, "half-normal", "skew-normal", ratio=8)
ARM = "p arm[T.b]"


@cache
def outcomes(cell, replicates, **options):
    return study.run(cell, replicates, **options)


def holds(pvalues, level=0.05, most=0.07):
    """Whether no more are rejected than a size of ``most`` gives 99 times in 100."""
    return (pvalues < level).sum() <= stats.binom.ppf(0.99, len(pvalues), most)


@pytest.mark.thorough
def test_the_default_holds_its_level_where_the_observed_information_does_not():
    default, observed = outcomes(EDGE, 80), outcomes(EDGE, 40, cov_type="observed")
    assert all(holds(p) for _, p in default.filter(regex="^p ").items())
    assert holds(default[ARM], 0.001, 0.005)
    assert not holds(observed[ARM])
    assert not holds(observed[ARM], 0.001, 0.005)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "cell",
    [
        EDGE,
        SKEWED,
        Cell(20, "lognormal", "skew-t", "three arms", ratio=8),
        Cell(12, "half-normal", "skew-normal", "covariate", 2, 10),
        Cell(12, "shared t", "t", ar=0.5),
        Cell(40, "half-normal", "skew-normal", "rare arm", ratio=30),
    ],
    ids=lambda cell: f"{cell.subjects} {cell.effects} {cell.design}",
)
def test_tests_intervals_and_forecasts_hold(cell):
    found = outcomes(cell, 250).dropna(subset=ARM)
    pvalues = found.filter(regex="^p " if cell.is_in_the_family else "^p (?!Intercept)")
    for name, column in pvalues.items():
        assert holds(column), name
        assert holds(column, 0.001, 0.005), name
    for name, column in found.filter(regex="^covers ").items():
        assert not column.mean() < 0.9, name
    assert 0.93 < found["known"].mean() < 0.97
    assert 0.93 < found["new"].mean() < 0.97
    if cell in (EDGE, SKEWED):
        width = found["width"].mean() / found["t width"].mean()
        assert width < (1.35 if cell == EDGE else 0.6)


@pytest.mark.parametrize("reml", [False, True])
def test_with_normal_data_and_family_it_is_the_t_test_of_the_subjects_means(reml):
    data = EDGE.draw(EDGE.rng(0))
    model = smskew.mixedlm("y ~ arm + t + (1 | id)", data, re_family="normal")
    result = model.fit(reml=reml, cov_type="adjusted")
    means = data.groupby("id").y.mean()
    assert result.df_fe["arm[T.b]"] == pytest.approx(10, rel=1e-5)
    wanted = stats.ttest_ind(means[1::2], means[::2]).pvalue
    assert result.pvalues["arm[T.b]"] == pytest.approx(wanted, rel=1e-5)


def test_a_new_subjects_forecast_is_the_prediction_interval_of_a_sample():
    """With errors this small, each subject is one normal observation."""
    cell = Cell(12, "normal", "normal", ratio=1000)
    data = cell.draw(cell.rng(0))
    result = smskew.mixedlm("y ~ 1 + (1 | id)", data, re_family="normal").fit()
    new, means = pd.DataFrame({"id": [-1]}), data.groupby("id").y.mean()
    wide, narrow = (
        result.forecast(new, parameter_uncertainty=u) for u in (True, False)
    )
    wanted = stats.t.interval(0.95, 11, means.mean(), means.std() * np.sqrt(13 / 12))
    assert_allclose(wide[["lower", "upper"]].iloc[0], wanted, rtol=1e-3)
    assert wide["mean"].equals(narrow["mean"])
    assert narrow.se[0] == pytest.approx(means.std(ddof=0), rel=1e-3)


def test_forecasts_widen_with_or_without_the_data():
    data = EDGE.draw(EDGE.rng(1), further=1)
    past, new = data[~data.ahead], data[data.ahead]
    result = EDGE.model(past).fit(cov_type="observed")
    wide, narrow = (
        result.forecast(new),
        result.forecast(new, parameter_uncertainty=False),
    )
    assert ((wide.lower <= narrow.lower) & (wide.se > narrow.se)).all()
    result.remove_data()
    pd.testing.assert_frame_equal(result.forecast(new, history=past), wide)


def test_an_earlier_releases_fit_widens_without_its_rows():
    result = EDGE.model(EDGE.draw(EDGE.rng(1))).fit(cov_type="observed")
    result.remove_data()
    del vars(result)["_adjusted"]  # As release 0.2 saved it.
    new = pd.DataFrame({"id": [-1], "arm": "a", "t": 2.0})
    wide, narrow = (
        result.forecast(new),
        result.forecast(new, parameter_uncertainty=False),
    )
    assert 1.05 < wide.se[0] / narrow.se[0] < 1.5


def test_the_moments_at_an_edge_agree_with_integration():
    arguments, slopes = np.array([0.9, 4.0, 9.0, 20.0]), np.full((1, 4), 15.0)
    mean, root = beyond_the_mode(np.array([[2.0]]), arguments, slopes)
    mills = stats.norm.pdf(arguments) / stats.norm.cdf(arguments)
    x = np.linspace(-1, 6, 70001)
    log_density = special.log_ndtr(arguments + 15 * x[:, None]).sum(axis=1)
    mass = np.exp(log_density - x**2 - 15 * mills.sum() * x)
    mass /= mass.sum()
    at_the_mode = 1 / (2 + 225 * mills @ (arguments + mills))
    variance = mass @ (x - mass @ x) ** 2
    assert abs(mean[0] - mass @ x) < 0.05 * variance**0.5 < 0.1 * mean[0]
    # The tail here is exponential. The curvature misses most of the variance, and the
    # approximation, which is made of normal pieces, still misses a fifth.
    assert at_the_mode < 0.4 * variance
    assert 0.8 * variance < at_the_mode + root[0, 0] ** 2 < variance


def test_the_adjustment_ignores_units_order_and_coding():
    data = EDGE.draw(EDGE.rng(2))
    first = smskew.mixedlm("y ~ arm + t + (1 + t | id)", data).fit()
    other = data.sample(frac=1, random_state=0).assign(y=lambda d: 7 - 1e3 * d.y)
    second = smskew.mixedlm("y ~ C(arm, Sum) + I(t / 9) + (1 + t | id)", other).fit()
    assert_allclose(first.pvalues[1:3], second.pvalues[1:3], rtol=1e-4)


@pytest.mark.parametrize(
    ("effects", "errors", "q"),
    [("normal", SAHU, 1), (SAHU, "normal", 2), ("skew-normal", "skew-normal", 1)],
)
def test_the_penalty_covers_every_kind_of_lambda(effects, errors, q):
    case = Case(
        effects, errors, q, reach=0.99, shape=-30.0, spread=5.0, sizes=(4,) * 80
    )
    model = case.model
    result = model.fit(penalized=True)
    assert result.mle_retvals["penalty"] > 0.5
    assert result.converged
    assert result.cov_type == "adjusted"
    assert np.isfinite([*result.skew_re, result.skew_error, *result.bse_fe]).all()

    def penalized(params):
        at = model.at(params)
        delta, normal = at.delta_re.to_numpy(), at.dispersion_re.to_numpy()
        squares = delta**2 * np.diag(np.linalg.inv(normal - np.diag(delta**2)))
        squares = np.append(squares, at.skew_error**2 * (1 if errors == SAHU else 4))
        return at.llf - 0.87591 * np.log1p(0.85625 * squares).sum()

    top = penalized(result.params)
    assert top == pytest.approx(result.llf - result.mle_retvals["penalty"], abs=1e-4)
    for step in 1e-4 * np.diag(result.params.abs() + 1e-3):
        assert (
            max(penalized(result.params + side * step) for side in (-1, 1)) < top + 1e-6
        )


class TestAtAnEdge:
    """A null data set whose chi-square p-value is under 0.01."""

    @pytest.fixture
    def fits(self):
        for number in range(50):
            data = EDGE.draw(EDGE.rng(number))
            full, null = (
                smskew.mixedlm(f"y ~ {terms} + (1 | id)", data).fit()
                for terms in ("arm + t", "t")
            )
            if stats.chi2.sf(2 * (full.llf - null.llf), 1) < 0.01:
                return full, null
        raise AssertionError

    def test_the_ratio_test_defers_to_the_f_test(self, fits):
        full, null = fits
        test = full.compare_lr_test(null)
        assert test.statistic == pytest.approx(2 * (full.llf - null.llf))
        assert test.pvalue == pytest.approx(full.pvalues["arm[T.b]"])
        assert "F test" in test.reference
        with pytest.warns(ValueWarning, match="12 subjects and an infinite lambda"):
            plain = full.model.fit(cov_type="observed").compare_lr_test(null)
        assert plain.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))

    def test_the_other_intervals_warn(self, fits):
        full = fits[0]
        with pytest.warns(ValueWarning, match="profile's interval is too narrow"):
            full.profile("arm[T.b]")
        with pytest.warns(ValueWarning, match="sandwich standard errors are too small"):
            full.model.fit(cov_type="sandwich")
        replicates = full.bootstrap(3, rng=0)
        with pytest.warns(ValueWarning, match="percentiles"):
            replicates.conf_int()
        assert "percentiles" in repr(replicates)
        assert "overstates" in full.model.fit(cov_type="observed").summary().as_text()


def test_a_large_regular_fit_gives_no_such_warning():
    cell = Cell(300, "skew-normal", "skew-normal")
    model = cell.model(cell.draw(cell.rng(0)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result, observed = model.fit(), model.fit(cov_type="observed")
        model.fit(cov_type="sandwich")
        result.bootstrap(3, rng=0).conf_int()
        result.profile("arm[T.b]")
    assert_allclose(result.bse_fe, observed.bse_fe, rtol=0.04)


def test_serial_correlation_that_replaces_an_effect_has_no_interval():
    """Where the variance is zero, its intervals would cover 62% of the time."""
    cell = Cell(12, "normal", "normal", "three arms", ratio=1, ar=0.5)
    options = {"reml": True, "cov_type": "kenward-roger"}
    fits = [cell.model(cell.draw(cell.rng(j))).fit(**options) for j in range(20)]
    vanished = ["dispersion_re" in fit.at_boundary for fit in fits]
    assert 0 < sum(vanished) < len(fits)
    for fit, blank in zip(fits, vanished, strict=True):
        limits = fit.conf_int().loc[["scale", "ar.L1"]]
        assert (limits.isna() == blank).all(axis=None)
        assert ("taken the place" in " ".join(fit.summary().extra_txt)) == blank


def test_a_steep_peak_does_not_hide_the_edge_from_a_likelihood_ratio(monkeypatch):
    """With the arms, there is a lower peak at λ = 18."""
    cell = Cell(40, "half-normal", "skew-normal", "covariate", ratio=10)
    data = cell.draw(cell.rng(347))
    fewer = smskew.mixedlm(cell.formula.replace("arm + ", ""), data)
    nested = fewer.fit().llf
    assert cell.model(data).fit().llf >= nested
    monkeypatch.setattr(SkewedStarts, "_edge_beside", lambda *_: [])
    assert cell.model(data).fit().llf < nested
