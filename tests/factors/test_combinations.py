"""Further factors in samplers, resampling and tests. tests/pairs/ has the rest."""

import pickle

import numpy as np
import pandas as pd
import pytest
from clinics import NEW, study
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import smskew

pytestmark = pytest.mark.filterwarnings("ignore:.*percentiles share the fault")
SHORT = "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
DATA = study()


def build(random="(1 | site)", data=DATA, **options):
    formula = f"y ~ arm + t + (1 | id) + {random}".rstrip(" +")
    return smskew.mixedlm(formula, data, time="t", subject="id", **options)


@pytest.mark.thorough
@pytest.mark.filterwarnings(SHORT)
def test_the_posterior_of_the_sites_sd_is_its_prior_times_the_likelihood():
    """Sharp priors hold all the other parameters."""
    model, tight = build(re_family=smskew.StudentT(nu=5)), 1e5
    priors = smskew.Priors(
        fixed=([1, 0, 1], [1e-3] * 3),
        dispersion=(tight, [[2 * tight]]),
        scale=stats.invgamma(tight, scale=1.5 * tight),
    )
    posterior = model.sample(500, chains=2, priors=priors, rng=0)
    grid, given = np.linspace(0.3, 7, 68), {"dispersion_re": 2, "scale": 1.5}
    each = [
        model.make_params(fe_params=[1, 0, 1], factor_cov={"site": sd**2}, **given)
        for sd in grid
    ]
    prior = stats.t(3, scale=model._problem.scaling.spread)
    shares = np.exp([model.loglike(p) for p in each] + prior.logpdf(grid) + 350)
    shares /= shares.sum()
    draws = np.sqrt(posterior.draws["D(site).Intercept"])
    assert draws.mean() == pytest.approx(shares @ grid, abs=0.06)
    spread = np.sqrt(shares @ grid**2 - (shares @ grid) ** 2)
    assert draws.std() == pytest.approx(spread, rel=0.15)
    effects = [model.at(p).factors["site"].effects["Intercept"] for p in each]
    found = posterior.factors["site"].effects["Intercept"]
    assert_allclose(found, shares @ np.array(effects), atol=0.1)


@pytest.mark.thorough
@pytest.mark.filterwarnings(SHORT)
def test_laplaces_estimates_are_about_the_posteriors():
    model = build("(1 | item)", study(30, 5, items=20), re_family="skew-t")
    fit, posterior = model.fit(), model.sample(300, chains=2, rng=0)
    own = ["arm[T.b]", "t", "scale", "D(item).Intercept"]
    assert (abs(posterior.draws.median() - fit.params) < 0.5 * fit.bse)[own].all()
    assert_allclose(posterior.bse[own[:3]], fit.bse[own[:3]], rtol=0.2)
    ours, theirs = fit.factors["item"], posterior.factors["item"]
    assert (abs(ours.effects - theirs.effects) < 0.4 * ours.effects_se).all(axis=None)
    ours, theirs = fit.forecast(NEW), posterior.forecast(NEW)
    assert ((ours - theirs).abs().max(axis=1) < 0.25 * theirs.se).all()


@pytest.mark.thorough
def test_the_sites_are_the_independent_units():
    model = build(re_family="normal")
    result = model.fit()
    assert list(result.influence().index) == list(range(8))
    without = build(data=DATA[DATA.site != 3], re_family="normal").fit()
    change = (without.params - result.params)["t"]
    assert result.influence().loc[3, "change.t"] == pytest.approx(change, rel=0.3)
    scores, inverse = model.score_obs(result.params), result.cov_params()
    with pytest.warns(UserWarning, match="8 levels of site"):
        sandwich = model.fit(cov_type="sandwich")
    assert_allclose(
        sandwich.cov_params(),
        inverse @ (scores.T @ scores @ inverse.to_numpy()),
        1e-3,
        1e-6,
    )
    # Resampled subjects would leave the sites' mean, and so the intercept, in place.
    drawn = result.bootstrap(40, "subject", rng=0)
    assert drawn.bse["Intercept"] == pytest.approx(result.bse["Intercept"], rel=0.3)


@pytest.mark.parametrize(
    ("name", "family"), [("site", "t"), ("item", "normal"), ("id:eye", "skew-normal")]
)
def test_a_further_factor_raises_the_maximum_and_is_shown(name, family):
    result = build(f"(1 | {name})", re_family=family).fit()
    assert result.llf > build("", re_family=family).fit().llf - 1e-6
    assert f"Random effects by {name}  " in result.summary().as_text()
    twin = pickle.loads(pickle.dumps(result))
    twin.remove_data()
    assert_frame_equal(twin.factors[name].effects, result.factors[name].effects)


def test_the_test_of_a_variance_component():
    full, null = (build(r, re_family="normal").fit() for r in ("(1 | site)", ""))
    statistic, pvalue, df = full.compare_lr_test(null)
    assert (statistic, df) == (pytest.approx(2 * (full.llf - null.llf)), 1)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)
    with pytest.raises(ValueError, match="see its random effects"):
        build("(1 + x | item)", re_family="normal").fit().compare_lr_test(full)


@pytest.mark.parametrize("family", ["normal", "t"])
def test_a_variance_of_zero_is_an_ordinary_result(family):
    data = DATA.assign(y=DATA.y - DATA.y.groupby(DATA.site).transform("mean"))
    result, plain = (build(r, data, re_family=family).fit() for r in ("(1 | site)", ""))
    assert (result.converged, "site" in result.at_boundary) == (True, True)
    assert result.llf == pytest.approx(plain.llf, abs=1e-6)
    assert_allclose(result.bse_fe, plain.bse_fe, rtol=0.02)
    assert_allclose(result.forecast(NEW), plain.forecast(NEW), atol=0.05)


def test_the_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    sites = build(re_family="normal").fit().factors["site"]
    drawn = sites.plot().axes[0].lines[0].get_xdata()
    assert_allclose(drawn, np.sort(sites.effects["Intercept"]))
    pyplot.close("all")


@pytest.mark.thorough
def test_a_treatment_given_by_site_holds_its_level():
    from sites import replicate

    cell = 10, 6, "shared t", 3.0, "t"
    outcomes = pd.DataFrame(replicate(cell, j) for j in range(2000, 2150))
    assert outcomes["failed"].mean() < 0.01
    assert 0.02 < (outcomes.filter(regex="^p ") < 0.05).mean(axis=None) < 0.075
