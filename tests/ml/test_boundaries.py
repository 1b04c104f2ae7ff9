"""Boundaries are ordinary results. Any warning fails a test."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import smskew
from extremes import alternating, light_tails, no_effects, panel, rank_one, wild

SLEEP = "Reaction ~ Days + (Days | Subject)"


CASES = {
    "t at the normal limit": (light_tails, "t |", {"re_family": "t"}, "nu"),
    "slash at the normal limit": (light_tails, "t |", {"re_family": "slash"}, "nu"),
    "skew-t at the normal limit": (light_tails, "t |", {"re_family": "skew-t"}, "nu"),
    "no contamination": (
        light_tails,
        "t |",
        {"re_family": "contaminated-normal"},
        "gamma",
    ),
    "t at its floor": (lambda rng: wild(rng, 4.5), "1 |", {"re_family": "t"}, "nu"),
    "zero variance": (
        no_effects,
        "1 |",
        {"re_family": "normal"},
        "dispersion_re",
    ),
    "zero skewed variance": (
        no_effects,
        "1 |",
        {"center": False},
        "dispersion_re",
    ),
    "one zero block": (no_effects, "t ||", {}, "dispersion_re"),
    "rank one": (rank_one, "t |", {"re_family": "normal"}, "dispersion_re"),
    "rank one, skewed": (rank_one, "t |", {}, "skew_re"),
    "rank one, one lambda": (
        rank_one,
        "t |",
        {"skew_terms": ["Intercept"]},
        "dispersion_re",
    ),
    "no positive correlation": (
        alternating,
        "t |",
        {"re_family": "normal", "correlation": smskew.CAR1()},
        "rho",
    ),
    "no damped correlation": (
        alternating,
        "t |",
        {"re_family": "normal", "correlation": smskew.DEC()},
        "rho",
    ),
}


def assert_usable(result, data, name, time="t"):
    assert result.converged
    assert name in result.at_boundary
    assert not result.unidentified
    assert np.isfinite(result.params).all()
    assert (result.bse_fe > 0).all()
    assert np.isfinite(result.wald_test(f"{time} = 0").pvalue)
    assert np.isfinite(result.random_effects_frame).all(axis=None)
    ahead = result.forecast(data.iloc[:3].assign(**{time: 11}))
    assert np.isfinite(ahead).all(axis=None)
    assert (ahead.lower < ahead.upper).all()
    assert "* Boundary: " in result.summary().as_text()
    assert result.model.loglike(result.params) == pytest.approx(result.llf, abs=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_a_boundary_fit_is_usable(name):
    make, random, options, edge = CASES[name]
    data = make(np.random.default_rng(3))
    assert_usable(
        smskew.mixedlm(f"y ~ t + ({random} id)", data, **options).fit(), data, edge
    )


@pytest.mark.parametrize("family", ["t", "slash", "contaminated-normal"])
def test_the_normal_limit_gives_the_normal_fit(family):
    data = light_tails(np.random.default_rng(3))
    normal, heavy = (
        smskew.mixedlm("y ~ t + (t | id)", data, re_family=f).fit(cov_type="observed")
        for f in ("normal", family)
    )
    assert heavy.llf == pytest.approx(normal.llf, abs=1e-5)
    np.testing.assert_allclose(heavy.bse[normal.bse.index], normal.bse, rtol=1e-4)
    assert heavy.bse[heavy.tail_params.index].isna().all()


@pytest.mark.parametrize("family", ["skew-t", "skew-slash"])
def test_a_centred_fit_at_its_floor_has_forecasts_but_no_means(family):
    data = wild(np.random.default_rng(3))
    with pytest.warns(SpecificationWarning, match="mean does not usefully exist"):
        result = smskew.mixedlm("y ~ t + (t | id)", data, re_family=family).fit()
    assert result.converged
    assert "nu" in result.at_boundary
    assert result.bse_fe.isna().all()
    assert np.isfinite(result.random_effects_frame).all(axis=None)
    assert np.isfinite(result.forecast(data.iloc[:3].assign(t=11))).all(axis=None)
    assert result.model.loglike(result.params) == pytest.approx(result.llf, abs=1e-6)


def test_a_zero_variance_gives_least_squares():
    data = no_effects(np.random.default_rng(3))
    result = smskew.mixedlm("y ~ t + (1 | id)", data, center=False).fit(
        cov_type="observed"
    )
    design = result.model.exog
    np.testing.assert_allclose(
        result.bse_fe**2,
        result.scale * np.diag(np.linalg.inv(design.T @ design)),
        rtol=1e-5,
    )
    assert result.params["D.Intercept"] == result.skew_re["Intercept"] == 0


def test_infinite_skewness_has_the_standard_errors_of_its_face():
    data = smskew.datasets.load_sleepstudy()
    result = smskew.mixedlm(SLEEP, data).fit(cov_type="observed")
    assert_usable(result, data, "skew_re", "Days")
    assert np.isinf(result.skew_re).all()

    def on_the_face(x):
        dispersion = np.outer(x[2:4], x[2:4]) + np.outer(x[4:6], x[4:6])
        params = result.model.make_params(
            fe_params=x[:2], dispersion_re=dispersion, delta_re=x[2:4], scale=x[6]
        )
        return result.model.loglike(params)

    values, vectors = np.linalg.eigh(
        result.dispersion_re - np.outer(result.delta_re, result.delta_re)
    )
    x = np.r_[
        result.fe_params,
        result.delta_re,
        vectors[:, 1] * np.sqrt(values[1]),
        result.scale,
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess3(x, on_the_face, 1e-2))))
    np.testing.assert_allclose(result.bse_fe, errors[:2], rtol=1e-3)


@pytest.mark.parametrize("family", ["skew-normal", "skew-t", "skew-slash"])
@pytest.mark.parametrize("random", ["Days |", "Days ||", "1 |"])
def test_the_penalty_keeps_lambda_finite(family, random):
    model = smskew.mixedlm(
        f"Reaction ~ Days + ({random} Subject)",
        smskew.datasets.load_sleepstudy(),
        re_family=family,
    )
    result = model.fit(penalized=True)
    assert result.converged
    assert np.isfinite(result.skew_re).all()
    assert result.llf == model.loglike(result.params) <= model.fit().llf
    assert np.isfinite(result.bse_fe).all()


def test_the_penalized_fit_maximises_the_penalized_likelihood():
    model = smskew.mixedlm(
        "chol ~ sex + age + t + (1 + t | id)", smskew.datasets.load_cholesterol()
    )
    result = model.fit(penalized=True)

    def penalized(params):
        shape = model.at(params).skew_re
        return model.loglike(params) - 0.875913 * np.log1p(0.85625 * shape @ shape)

    assert "penalized ML" in result.summary().as_text()
    for name in result.params.index:
        step = 1e-4 * result.bse[name] * (result.params.index == name)
        assert (
            abs(penalized(result.params + step) - penalized(result.params - step))
            / 2e-4
            < 1e-3
        )


@pytest.mark.parametrize("family", ["normal", "skew-t"])
def test_compound_symmetry_beside_an_intercept_is_reported(family):
    data = smskew.datasets.load_sleepstudy()
    plain = smskew.mixedlm(
        "Reaction ~ Days + (1 | Subject)", data, re_family="normal"
    ).fit()
    with pytest.warns(SpecificationWarning, match="Not identifiable.*rho") as caught:
        result = smskew.mixedlm(
            "Reaction ~ Days + (1 | Subject)",
            data,
            re_family=family,
            correlation=smskew.CompoundSymmetry(),
        ).fit()
    assert len(caught) == 1
    assert np.isnan(result.bse[["rho", "scale", "D.Intercept"]]).all()
    assert "Not identifiable" in result.summary().as_text()
    assert np.isnan(result.icc)
    assert np.isfinite(result.forecast(data[:1])).all(axis=None)
    if family == "normal":
        assert result.llf == pytest.approx(plain.llf)
        np.testing.assert_allclose(result.bse_fe, plain.bse_fe, rtol=1e-5)


def test_a_skewness_boundary_does_not_hide_compound_symmetry():
    model = smskew.mixedlm(
        SLEEP, smskew.datasets.load_sleepstudy(), correlation=smskew.CompoundSymmetry()
    )
    with pytest.warns(SpecificationWarning, match="rho"):
        assert model.fit().converged


def test_effects_that_fit_exactly_are_no_maximum():
    data = panel(np.random.default_rng(0).normal(size=(20, 2)), np.zeros((20, 5)))
    with pytest.warns(ConvergenceWarning, match="fit the responses exactly"):
        assert (
            not smskew.mixedlm("y ~ t + (t | id)", data, re_family="normal")
            .fit()
            .converged
        )


def test_a_rho_that_underflows_is_not_reported():
    data = smskew.datasets.load_sleepstudy().assign(when=lambda d: d.Days / 2000)
    model = smskew.mixedlm(
        SLEEP, data, re_family="normal", correlation=smskew.CAR1(), time="when"
    )
    with pytest.warns(UserWarning, match=r"too close to 0.*correlation 0\.4"):
        result = model.fit()
    assert np.isnan(result.bse["rho"])
    assert "closer to the gaps" in " ".join(result.summary().as_text().split())


def test_two_rows_cannot_tell_ar1_from_an_intercept():
    data = smskew.datasets.load_sleepstudy().query("Days in (4, 5)")
    with pytest.warns(SpecificationWarning, match="ar.L1"):
        smskew.mixedlm(
            "Reaction ~ Days + (1 | Subject)",
            data,
            re_family="normal",
            correlation=smskew.AR(1),
        ).fit()


def test_stopping_early_warns_once_and_says_so():
    model = smskew.mixedlm(SLEEP, smskew.datasets.load_sleepstudy(), re_family="skew-t")
    with pytest.warns(ConvergenceWarning, match="a larger maxiter") as caught:
        result = model.fit(maxiter=1)
    assert len(caught) == 1
    assert not result.converged
    text = result.summary().as_text()
    assert "did not converge" in text
    assert "P>|z|" not in text


def normal_study(seed, mirrored=False):
    """Of normal intercepts, whose sample skewness is all but zero for some seeds."""
    rng = np.random.default_rng(0).spawn(seed + 1)[seed]
    data = pd.DataFrame(np.ndindex(100, 5), columns=["id", "t"]) - [0, 2]
    data["w"], own = 1.0 * (data["id"] < 50), rng.normal(4, 2, 100)[data["id"]]
    errors = rng.normal(0, 0.5, 500)
    if mirrored:  # Exactly symmetric and short-tailed, so that zero is the maximum.
        half = np.repeat(2 * special.ndtri(np.linspace(0.51, 0.99, 50)), 5)
        half += errors[:250] / 2
        own, errors = np.r_[half, -half], 0
        data["w"] = data["id"] % 2
    data["y"] = 2 * data["t"] + data["w"] + own + errors
    return [
        smskew.mixedlm("y ~ t + w + (1 | id)", data, re_family=family).fit()
        for family in ("skew-normal", "normal")
    ]


@pytest.mark.parametrize("seed", [2, 37, 119])
def test_a_climb_does_not_stall_at_no_skewness(seed):
    skewed, normal = normal_study(seed)
    assert skewed.llf > normal.llf + 1e-6
    assert skewed.skew_re.item() * normal.score_test_skewness().zvalues.item() > 0


def test_a_maximum_at_no_skewness_has_the_normal_models_errors():
    skewed, normal = normal_study(71, mirrored=True)
    assert not skewed.unidentified
    assert np.isnan(skewed.bse["delta.Intercept"])
    observed = skewed.model.fit(cov_type="observed").bse
    assert np.allclose(observed[normal.bse.index], normal.bse, rtol=1e-2)
    restricted = normal.model.fit(reml=True, cov_type="satterthwaite")
    assert np.allclose(skewed.bse_fe, restricted.bse_fe, rtol=1e-3)
    assert "next to no skewness" in skewed.summary().as_text()
