"""Each kind of degenerate fit is named once, and what can be estimated stays right."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import smskew

FAMILIES = ["normal", "t", "skew-normal", "skew-t"]


def panel(subjects, rows):
    data = pd.DataFrame(np.ndindex(subjects, rows), columns=["id", "t"])
    return data.assign(arm=data.id % 2, t=1.0 * data.t)


def warned(model, category, message, **options):
    with pytest.warns(category, match=message) as caught:
        result = model.fit(**options)
    assert len(caught) == 1
    assert str(caught[0].message) in result.summary().extra_txt
    return result


def before_and_after(seed):
    rng, data = np.random.default_rng(seed), panel(40, 2)
    level = 5 * rng.normal(size=40)[data.id]
    return data.assign(y=50 + 3 * data.t * data.arm + level + 2 * rng.normal(size=80))


def change_scores(data):
    return stats.linregress(np.arange(40) % 2, np.diff(data.y.to_numpy())[::2])


@pytest.mark.parametrize("seed", [8, 9])
@pytest.mark.parametrize("family", FAMILIES)
def test_as_many_effects_as_rows(family, seed):
    data = before_and_after(seed)
    model = smskew.mixedlm("y ~ arm * t + (t | id)", data, re_family=family)
    result = warned(model, SpecificationWarning, "no subject has more rows than its 2")
    assert {"D.t", "scale"} <= set(result.unidentified)
    assert not set(result.unidentified) & set(result.fe_params.index)
    # An edge moves the estimate from that of the change scores, and adds that error.
    plain = change_scores(data)
    wanted = np.hypot(plain.stderr, result.params["arm:t"] - plain.slope)
    assert result.bse["arm:t"] == pytest.approx(wanted, rel=0.1)


@pytest.mark.parametrize("family", FAMILIES)
def test_an_error_variance_that_collapses(family):
    """Uneven times identify it, but here its estimate is zero."""
    rng, data = np.random.default_rng(1), panel(40, 2)
    data["t"] *= rng.uniform(0.5, 1.5, 80)
    effects = rng.normal(size=(40, 2))[data.id]
    data["y"] = 5 * effects[:, 0] + effects[:, 1] * data.t
    model = smskew.mixedlm("y ~ arm * t + (t | id)", data, re_family=family)
    result = warned(model, SpecificationWarning, "error variance has collapsed")
    assert np.isnan(result.bse["scale"])
    wanted = stats.linregress(np.arange(40) % 2, effects[::2, 1]).stderr
    assert result.bse["arm:t"] == pytest.approx(wanted, rel=0.25)


@pytest.mark.parametrize(
    "options",
    [
        {"reml": True},
        {},
        {"reml": True, "cov_type": "kenward-roger"},
        {"cov_type": "cr2"},
    ],
)
@pytest.mark.parametrize("terms", ["C(arm)", "C(id)", "0 + C(id)"])
def test_fixed_effects_that_absorb_the_groups(terms, options):
    rng, data = np.random.default_rng(3), panel(2 if terms == "C(arm)" else 6, 20)
    data["y"] = rng.normal(size=6)[data.id] + 0.1 * data.t + rng.normal(size=len(data))
    model = smskew.mixedlm(f"y ~ {terms} + t + (1 | id)", data, re_family="normal")
    result = warned(
        model, SpecificationWarning, "confounded with the groups", **options
    )
    assert result.pvalues.drop("t").isna().all()
    assert "do not need it" not in result.summary().as_text()
    within = data - data.groupby("id").transform("mean")
    assert result.params["t"] == pytest.approx(
        stats.linregress(within.t, within.y).slope
    )
    if options.get("cov_type") != "cr2":
        wanted = np.sqrt(result.scale / (within.t**2).sum())
        assert result.bse["t"] == pytest.approx(wanted)


def test_fixed_slopes_that_absorb_a_random_slope():
    rng, data = np.random.default_rng(3), panel(8, 6)
    data["y"] = 3 * rng.normal(size=8)[data.id] + rng.normal(size=48)
    model = smskew.mixedlm("y ~ C(id):t + (t || id)", data)
    result = warned(model, SpecificationWarning, "its own 't'")
    assert list(result.bse_fe.dropna().index) == ["Intercept"]


@pytest.mark.parametrize("family", ["skew-t", "skew-slash"])
def test_a_mean_that_does_not_usefully_exist(family):
    rng, data = np.random.default_rng(0), panel(150, 5)
    stretch = np.abs(stats.t.rvs(0.6, size=150, random_state=rng))[data.id] + 0.3
    level = 2 * np.abs(rng.normal(size=150))[data.id]
    data["y"] = 10 + data.t + stretch * (level + 0.5 * rng.normal(size=750))
    model = smskew.mixedlm("y ~ arm + t + (1 | id)", data, re_family=family)
    result = warned(model, SpecificationWarning, "no interval for 'Intercept'.*median")
    assert list(result.conf_int()[:3].isna().all(axis=1)) == [True, False, False]
    drawn = (
        result.simulate(300, rng=0).to_numpy() - result.predict().to_numpy()[:, None]
    )
    shift = result.fe_params_median - result.fe_params
    # A subject's mean is its effect but for a little symmetric noise.
    assert shift["Intercept"] == pytest.approx(
        np.median(drawn.reshape(150, 5, -1).mean(axis=1)), abs=0.1
    )
    assert_allclose(shift[1:], 0, atol=1e-8)
    assert result.marginal_means("arm").table.se.isna().all()
    assert result.marginal_means("arm").contrasts().se.iloc[0] == pytest.approx(
        result.bse["arm"]
    )


@pytest.mark.parametrize("center", [True, False])
def test_the_median_subject_of_skew_normal_effects(center):
    data = smskew.datasets.load_cholesterol()
    result = smskew.mixedlm("chol ~ t + (1 | id)", data, center=center).fit()
    law = stats.skewnorm(
        result.skew_re.iloc[0], scale=result.params["D.Intercept"] ** 0.5
    )
    shift = law.median() - center * law.mean()
    assert_allclose(result.fe_params_median - result.fe_params, [shift, 0], atol=1e-6)


def at_a_floor(levels):
    rng, data = np.random.default_rng(3), panel(40, 5)
    score = (
        6 + 0.8 * data.t + 3 * rng.normal(size=40)[data.id] + 2 * rng.normal(size=200)
    )
    return data.assign(
        y=np.where(data.id < 14, data.id % levels, score.round().clip(0))
    )


@pytest.mark.thorough
@pytest.mark.parametrize("levels", [1, 7])
@pytest.mark.parametrize("family", ["t", "slash", "skew-t"])
def test_subjects_fitted_exactly_are_named(family, levels):
    data, formula = at_a_floor(levels), "y ~ t + (1 | id)"
    with pytest.raises(ValueError, match=r"14 of the 40 subjects exactly \(id = 0, 1,"):
        smskew.mixedlm(formula, data, re_family=family).fit()
    assert (
        smskew.mixedlm(formula, data[data.id >= 14], re_family=family).fit().converged
    )
    assert smskew.mixedlm(formula, data, re_family="skew-normal").fit().converged


@pytest.mark.thorough
def test_the_sampler_and_the_contaminated_normal_name_them_too():
    data, formula = at_a_floor(1), "y ~ t + (1 | id)"
    with pytest.raises(ValueError, match="14 of the 40 subjects exactly"):
        smskew.mixedlm(formula, data, re_family="t").sample(50, chains=1, rng=0)
    model = smskew.mixedlm(formula, data, re_family="contaminated-normal")
    warned(model, ValueWarning, "14 of the 40 subjects exactly")


def precise(noise, seed):
    rng, data = np.random.default_rng(seed), panel(40, 5)
    effects = np.c_[np.abs(rng.normal(size=40)), 0.3 * rng.normal(size=40)][data.id]
    own = effects[:, 0] + effects[:, 1] * data.t
    return data.assign(y=5 + data.t + own + noise * rng.normal(size=200))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The error variance is tiny")
@pytest.mark.parametrize("noise", [1e-5, 1e-6, 1e-8])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_tiny_error_variance_changes_nothing(family, noise):
    tiny, small = (
        smskew.mixedlm("y ~ arm + t + (t | id)", precise(s, 0), re_family=family).fit()
        for s in (noise, 1e-3)
    )
    assert tiny.converged
    assert not tiny.unidentified
    assert_allclose(tiny.fe_params, small.fe_params, atol=5e-3)
    assert_allclose(tiny.bse_fe[:2], small.bse_fe[:2], rtol=0.05)
    one, other = (each.score_test_correlation().zvalues for each in (tiny, small))
    assert_allclose(one, other, atol=0.03)


def test_a_tiny_error_variance_is_named_where_it_limits_the_arithmetic():
    data, formula = precise(1e-7, 0), "y ~ arm + t + (t | id)"
    warned(smskew.mixedlm(formula, data), ValueWarning, "error variance is tiny")
    model = smskew.mixedlm(formula, data, re_family="normal")
    for cov_type in ("expected", "kenward-roger", "cr2"):
        with pytest.raises(ValueError, match=r'too tiny.*"adjusted"'):
            model.fit(reml=True, cov_type=cov_type)
    assert np.isfinite(model.fit(cov_type="adjusted").bse_fe).all()
