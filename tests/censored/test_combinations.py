"""Censoring in samplers, resampling, tests and plots. tests/pairs/ has the rest."""

import numpy as np
import pytest
from assays import FLAGS, NEW, assay
from numpy.testing import assert_allclose
from pandas.testing import assert_index_equal
from scipy import stats

import smskew
from smskew.data.recensoring import censored_alike
from smskew.inference import likelihood_ratio

pytestmark = pytest.mark.filterwarnings("ignore:.*percentiles share the fault")
SHORT = "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
DATA = assay()
CENSORED = DATA.left | DATA.right | DATA.upper.notna()


def build(random="(1 | id)", data=DATA, **options):
    return smskew.mixedlm(f"y ~ arm + t + {random}", data, time="t", **FLAGS | options)


def test_each_kind_of_censored_row_is_counted_and_imputed_within_its_range():
    result = build(re_family="t", correlation=smskew.AR(1), weights="w").fit()
    text = result.summary().as_text()
    assert f"{DATA.left.sum()} left, {DATA.right.sum()} right, " in text
    assert_index_equal(result.imputed.index, DATA.index[CENSORED])
    beyond = result.imputed - DATA.y[CENSORED]
    assert (np.sign(beyond) == np.where(DATA.left[CENSORED], -1, 1)).all()
    assert_allclose((result.resid + result.fittedvalues)[CENSORED], result.imputed)
    assert list(result.mahalanobis().censored) == list(CENSORED.groupby(DATA.id).sum())


def test_no_censored_row_is_the_ordinary_fit():
    data = DATA.assign(y=DATA.true, left=0, right=False, upper=DATA.true)
    ours = build(data=data, re_family="skew-t").fit()
    plain = build(data=data, re_family="skew-t", **dict.fromkeys(FLAGS)).fit()
    assert ours.llf == plain.llf
    assert ours.bse.equals(plain.bse)
    assert ours.imputed.empty
    assert len(smskew.compare(ours, plain)) == 2


def test_narrow_intervals_are_exact_values():
    data = DATA.assign(y=DATA.true - 1e-4, left=0, right=0, upper=DATA.true + 1e-4)
    ours = build(data=data, re_family="t").fit()
    plain = smskew.mixedlm("true ~ arm + t + (1 | id)", data, re_family="t").fit()
    assert ours.llf == pytest.approx(plain.llf + len(data) * np.log(2e-4), abs=1e-3)
    assert_allclose(ours.params, plain.params, rtol=2e-3)
    assert_allclose(ours.bse, plain.bse, rtol=0.01)


def test_the_other_spellings_and_the_mirror_image():
    expected = build(re_family="normal").fit()
    options = {"re_family": "normal", "left_censored": DATA.left.astype(int)}
    upper = DATA.upper.mask(DATA.right, np.inf)
    by_arrays = smskew.SkewMixedLM(
        DATA.y, expected.model.exog, DATA.id, censored_upper=upper, **options
    )
    raw = DATA.assign(load=10**DATA.y, most=10**DATA.upper).sample(
        frac=1, random_state=0
    )
    formula, options = (
        "log10(load) ~ arm + t + (1 | id)",
        FLAGS | {"re_family": "normal"},
    )
    by_expression = smskew.mixedlm(
        formula, raw, **options | {"censored_upper": "log10(most)"}
    )
    for model in by_arrays, by_expression:
        assert_allclose(model.fit().params, expected.params, rtol=1e-4)
    turned = DATA.assign(
        y=-DATA.upper.fillna(DATA.y), upper=-DATA.y, left=DATA.right, right=DATA.left
    )
    mirror = build(data=turned, re_family="normal").fit()
    assert mirror.llf == pytest.approx(expected.llf, abs=1e-4)
    assert_allclose(mirror.imputed, -expected.imputed, atol=1e-3)


def test_draws_are_censored_alike():
    rng, rows = np.random.default_rng(0), build()._problem.design.rows
    true = rng.uniform(-1, 7, len(DATA))
    new = censored_alike(rows, true, rng)
    lower, upper = new.endog + new.censoring.T
    assert ((lower <= true) & (true <= upper)).all()
    left = np.isinf(lower)
    assert set(new.endog[left]) == {0.3, 0.8}
    assert left[true < 0.3].all()
    assert_allclose(new.endog[left & DATA.left], DATA.y[left & DATA.left])
    assert list(np.isinf(upper)) == list(true > 5)
    assert list(new.censoring[:, 1] == 0.5) == list((true > 3) & (true < 3.5))
    rounded = DATA.assign(
        y=np.floor(DATA.true), upper=np.floor(DATA.true) + 1, left=0, right=0
    )
    new = censored_alike(build(data=rounded)._problem.design.rows, 3 * true, rng)
    assert_allclose(new.endog, np.floor(3 * true))


@pytest.mark.thorough
def test_the_bootstrap_censors_its_draws():
    """With half the rows censored, uncensored draws would give far smaller errors."""
    data = assay(100).assign(right=False, upper=np.nan)
    data = data.assign(left=data.true < data.true.quantile(0.7))
    data["y"] = data.true.clip(data.true.quantile(0.7))
    result = build(data=data, re_family="normal").fit()
    for kind in "parametric", "subject":
        drawn = result.bootstrap(60, kind, rng=0).bse
        assert drawn["t"] == pytest.approx(result.bse["t"], rel=0.25)


@pytest.mark.thorough
def test_likelihood_ratios_profiles_and_validation():
    result, null = build(re_family="t").fit(), build(re_family="normal").fit()
    statistic, pvalue, _ = result.compare_lr_test(null)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)
    assert_allclose(null.profile("t").conf_int(), null.conf_int().loc["t"], atol=0.02)
    held = null.validate_forecasts().forecasts
    left = DATA.left[held.index]
    assert_allclose(
        held.observed[left], np.minimum(held["mean"], DATA.y[held.index])[left]
    )


def test_the_plots_mark_censored_rows():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    result = build(re_family="normal").fit()
    lines = {
        line.get_label(): line for line in result.plot_trajectories(1).axes[0].lines
    }
    assert list(lines["At most"].get_ydata()) == [0.3]
    assert 5 in lines["At least"].get_ydata()
    assert 0.3 not in lines["Observed"].get_ydata()
    marked = result.plot_diagnostics(nsim=99, rng=0).axes[0].lines[1]
    assert_allclose(marked.get_ydata(), result.resid[CENSORED])
    pyplot.close("all")


@pytest.mark.thorough
@pytest.mark.filterwarnings(SHORT)
def test_the_posterior_of_many_subjects_is_about_the_likelihood():
    data = assay(200)
    model = build(data=data, re_family=smskew.StudentT(4), correlation=smskew.AR(1))
    fit, posterior = model.fit(), model.sample(400, chains=2, rng=0)
    own = [*fit.fe_params.index, "ar.L1"]
    assert (abs(posterior.params - fit.params) < 0.5 * fit.bse)[own].all()
    assert_allclose(posterior.bse[own], fit.bse[own], rtol=0.2)
    depths = ((each.imputed - data.y).abs().mean() for each in (posterior, fit))
    assert next(depths) == pytest.approx(next(depths), rel=0.04)
    assert posterior.imputed.corr(fit.imputed) > 0.995
    new = NEW.assign(t=4)
    for history in None, data[data.id < 2]:
        ours, theirs = posterior.forecast(new, history), fit.forecast(new)
        apart = (ours - theirs).abs().div(theirs.se, axis=0)
        # The wholly censored subject's far tail has a Monte Carlo error of 0.4 se.
        assert apart.lower[0] < 1
        assert (apart.to_numpy().ravel()[np.arange(16) != 2] < 0.25).all()
    assert posterior.criteria()["dic"] == pytest.approx(fit.aic, abs=4)


@pytest.mark.parametrize("family", ["t", "slash"])
def test_the_curvature_at_the_normal_limit(family):
    from censoring import FORMULA, study

    data = study(np.random.default_rng([20, 26]), 20, "skew-t", True, 0.3)
    model = smskew.mixedlm(FORMULA, data, left_censored="under", re_family=family)
    point = model.at([4, 0.3, -0.35, 1.6, 0.8, np.inf])._point
    objective, x = model._problem.objective_at(point)
    rise = np.diff(objective.value(x + np.outer([0, 0.01], np.eye(6)[-1])))[0]
    found = objective.evaluate(x[None]).hessian[0, -1, -1]
    assert found == pytest.approx(2 * rise / 0.01**2, rel=0.05)


@pytest.mark.thorough
def test_a_simulated_likelihood_ratio_censors_both_models_alike(monkeypatch):
    seen, true = [], likelihood_ratio.refit

    def refit(problem, fit, rows, **options):
        seen.append(rows.censoring)
        return true(problem, fit, rows, **options)

    monkeypatch.setattr(likelihood_ratio, "refit", refit)
    full, null = build(re_family="t").fit(), build(re_family="normal").fit()
    full.compare_lr_test(null, nboot=2, rng=0)
    assert np.array_equal(seen[0], seen[1])
    assert not np.array_equal(seen[1], seen[3])
