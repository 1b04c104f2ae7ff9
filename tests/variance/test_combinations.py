"""The errors' covariance in samplers, tests and plots. tests/pairs/ has the rest."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from visits import NEW, trial

import smskew
from smskew import AR, CAR1, DEC, CompoundSymmetry, Toeplitz, Unstructured

pytestmark = pytest.mark.filterwarnings("ignore:.*percentiles share the fault")
DATA, SAHU = trial(), "sahu-skew-normal"
BY_ROW = {"weights": "w", "variance": "~ arm"}


def build(random="0", data=DATA, **options):
    return smskew.mixedlm(f"y ~ arm * t + ({random} | id)", data, time="t", **options)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("0", {"correlation": Unstructured(), "error_family": "t"}),
        ("0", {"correlation": Toeplitz(), "variance": "~ t"}),
        ("0", {"error_family": SAHU, **BY_ROW}),
        ("1", {"re_family": "skew-t", **BY_ROW}),
        ("1", {"re_family": "normal", "error_family": "t", **BY_ROW}),
    ],
)
def test_the_posterior_of_many_subjects_is_about_the_likelihood(random, options):
    model = build(random, trial(300), **options)
    fit, posterior = model.fit(), model.sample(500, chains=2, rng=0)
    own = fit.params.index[fit.params.index.str.match("rho|log_sd|t$")]
    # The uniform prior pulls correlations of 0.65 in by a third of a standard error.
    assert (abs(posterior.params - fit.params) < 0.5 * fit.bse)[own].all()
    assert_allclose(posterior.bse[own], fit.bse[own], rtol=0.15)
    assert_allclose(posterior.error_cov(2), fit.error_cov(2), rtol=0.1, atol=0.1)
    ours, theirs = posterior.forecast(NEW), fit.forecast(NEW)
    assert ((ours - theirs).abs().max(axis=1) < 0.15 * theirs.se).all()


def test_no_effect_and_no_correlation_is_least_squares():
    ours = build(weights="w").fit(reml=True, cov_type="satterthwaite")
    theirs = sm.WLS.from_formula("y ~ arm * t", DATA, weights=DATA.w).fit()
    assert_allclose(ours.fe_params, theirs.params)
    assert_allclose(ours.pvalues[:4], theirs.pvalues, rtol=1e-5)
    assert ours.scale == pytest.approx(theirs.scale)
    assert ours.icc == 0


def test_the_other_spellings():
    options = {"correlation": Unstructured(), "error_family": "t"}
    expected = build(**options, **BY_ROW).fit()
    by_keyword = smskew.mixedlm(
        "y ~ arm * t", DATA, "0", groups="id", time="t", **options, **BY_ROW
    )
    by_effects = build(correlation=Unstructured(), re_family="t", **BY_ROW)
    by_arrays = smskew.SkewMixedLM(
        DATA.y,
        expected.model.exog,
        DATA.id,
        np.empty((len(DATA), 0)),
        time=DATA.t,
        weights=DATA.w,
        variance=1.0 * (DATA.arm == "b"),
        **options,
    )
    for model in by_keyword, by_effects, by_arrays:
        assert_allclose(model.fit().params, expected.params, rtol=1e-6)
    assert list(expected.variance_params.index) == ["arm[T.b]"]
    assert len(expected.corr_params) == 9


def test_likelihood_ratios():
    def fit(random="0", **options):
        return build(random, **{"re_family": "normal"} | options).fit()

    free, lags = fit(correlation=Unstructured()), fit(correlation=Toeplitz())
    serial, plain = fit(correlation=CAR1()), fit()
    for larger, smaller, df, share in [
        (free, lags, 6, 1),
        (free, fit(correlation=AR(1), variance="~ t"), 7, 1),
        (free, fit("t"), 6, 1),
        (lags, fit(correlation=CompoundSymmetry()), 2, 1),
        (fit(variance="~ arm + np.log(w)"), fit(weights="w"), 2, 1),
        (fit(correlation=CAR1(nugget=True)), serial, 1, 0.5),
        (fit(correlation=DEC(1)), plain, 1, 0.5),
        (fit("1"), plain, 1, 0.5),
        (fit(error_family="t"), plain, 1, 0.5),
        (fit(error_family="skew-t"), fit(error_family="t"), 1, 1),
    ]:
        statistic, pvalue, found = larger.compare_lr_test(smaller)
        assert (statistic, found) == (pytest.approx(2 * (larger.llf - smaller.llf)), df)
        assert pvalue == pytest.approx(share * stats.chi2.sf(statistic, df))
    for smaller in fit(weights="w"), fit(variance="~ arm"):
        with pytest.raises(ValueError, match="see its variances"):
            free.compare_lr_test(smaller)
    assert list(smskew.compare(free, plain).index) == [
        "normal errors, Unstructured()",
        "normal errors",
    ]


def test_a_grid_without_effects_is_of_the_errors():
    grid = build().fit_grid(["normal", "t"], [Toeplitz(), Unstructured()])
    assert grid.table.llf["t errors, Toeplitz()"] == pytest.approx(
        build(error_family="t", correlation=Toeplitz()).fit().llf
    )


@pytest.mark.thorough
def test_score_tests_hold_their_level_under_unequal_variances():
    data, rejected = trial(100), []
    truth = build("1", data, re_family="normal", weights="w", variance="~ t")
    params = truth.make_params(
        fe_params=[0] * 4, scale=1, dispersion_re=1, variance_params=0.25
    )
    for _, y in truth.simulate(params, 300, rng=0).items():
        fit = build(
            "1", data.assign(y=y), re_family="normal", weights="w", variance="~ t"
        ).fit()
        tests = (
            fit.score_test_tails(),
            fit.score_test_correlation(),
            fit.score_test_skewness(),
        )
        rejected.append([test.pvalue < 0.05 for test in tests])
    assert (np.abs(np.mean(rejected, axis=0) - 0.05) < 0.04).all()


def test_what_cannot_be_had_is_refused_by_name():
    result = build(correlation=Unstructured()).fit()
    for call, message in [
        (result.score_test_correlation, "every lag its own"),
        (result.score_test_skewness, "skewed error_family"),
        (result.validate_forecasts, "do not determine"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_summary_and_the_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    result = build(correlation=Unstructured(), variance="~ arm").fit()
    rows = [line.split() for line in result.summary().as_text().splitlines()]
    matrix = result.error_cov(0)
    sd = np.sqrt(np.diag(matrix))
    assert ["sd(error,", "4)", f"{sd[2]:.4f}"] in [row[:3] for row in rows]
    assert [
        "4",
        *(f"{v:.3f}" for v in (matrix / np.outer(sd, sd)).iloc[2, :2]),
        "1",
    ] in rows
    means = result.marginal_means("arm", by="t", at={"t": [0, 2, 6]})
    drawn = means.plot_contrasts("reference").axes[0].lines[0].get_ydata()
    assert_allclose(drawn, means.contrasts("reference").estimate)
    assert (
        result.plot_diagnostics(nsim=99, rng=0).axes[0].get_ylabel()
        == "Pearson residual"
    )
    with pytest.raises(ValueError, match="no random effect"):
        result.plot_effects()
    pyplot.close("all")


@pytest.mark.thorough
def test_a_t_trial_of_30_subjects_holds_its_level():
    from repeated_measures import CELLS, replicate

    outcomes = pd.DataFrame(replicate(CELLS[0], j) for j in range(400, 550))
    assert outcomes["failed"].mean() < 0.01
    assert 0.03 < (outcomes.filter(regex="^p ") < 0.05).mean(axis=None) < 0.065


@pytest.mark.thorough
@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
def test_the_gibbs_sampler_takes_sahu_errors_with_a_variance_formula(monkeypatch):
    monkeypatch.setattr("smskew.bayes.collapsed.suits", lambda problem: False)
    options = {"re_family": "normal", "error_family": SAHU, **BY_ROW}
    given = {"dispersion_re": 1, "scale": 2, "skew_error": 2, "variance_params": 0.5}
    data = trial(200)
    data["y"] = smskew.simulate(
        "y ~ (1 | id)", data, fe_params=[0], rng=0, **given, **options
    )
    model = build("1", data, **options)
    fit, posterior = model.fit(), model.sample(300, chains=2, rng=0)
    assert (abs(posterior.params - fit.params) < 0.6 * posterior.bse).all()
    assert_allclose(posterior.bse_fe, fit.bse_fe, rtol=0.2)
