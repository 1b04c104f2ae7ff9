"""Against integration by brute force, and the peers' fits of viral loads."""

import numpy as np
import pandas as pd
import pytest
from assays import FLAGS, NEW, assay
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

import smskew
from smskew.families import FAMILY_NAMES

DATA = assay(8)
TAILS = {"t": [4.0], "slash": [2.0], "contaminated-normal": [0.2, 0.2], "normal": []}
BETA, SCALE, D, RHO = np.array([0.2, 0.3]), 0.8, 4.0, 0.6


@pytest.mark.parametrize("name", ["normal", "t_nu_10", "t_nu_9", "t_nu_4", "t_nu_free"])
def test_viral_loads(shared_data, name):
    theirs = shared_data("peers/reference.json")["censored"]["fits"]["left_only"][name]
    data, nu = shared_data("peers/UTIdata"), None if "free" in name else theirs["nu"]
    ours = smskew.mixedlm(
        "log10(RNA) ~ 0 + factor(Fup) + (1 | Patid)",
        data,
        re_family="normal" if name == "normal" else smskew.StudentT(nu),
        left_censored=data.RNAcens == 1,
    ).fit(cov_type="observed")
    assert ours.llf == pytest.approx(theirs["llf"], abs=1e-4)
    keys = ["dispersion_re", "scale", *["nu"] * ("free" in name)]
    assert_allclose(ours.params, theirs["coef"] + [theirs[k] for k in keys], atol=1e-3)
    assert_allclose(ours.bse, theirs["se"] + [theirs[f"{k}_se"] for k in keys], 0.01)
    if each := theirs.get("llf_by_subject"):
        expected = pd.Series(each)[ours.model.group_labels]
        assert_allclose(ours.model.loglikeobs(ours.params), expected, atol=1e-4)


def legendre(low, high, count):
    nodes, masses = special.roots_legendre(count)
    return low + (high - low) * (1 + nodes) / 2, masses * (high - low) / 2


def weight_rule(tail, count):
    if tail in ("normal", "contaminated-normal"):
        return [(1.0, 1.0)] if tail == "normal" else [(1.0, 0.8), (0.2, 0.2)]
    root, masses = legendre(0, 1 if tail == "slash" else 3.2, count)
    law = stats.beta(2, 1) if tail == "slash" else stats.gamma(2, scale=0.5)
    return list(zip(root**2, 2 * root * masses * law.pdf(root**2), strict=True))


def effect_rule(delta, count=60):
    """For a weight of one."""
    b, masses = np.hstack([legendre(a, a + 14, count) for a in (-14, 0)])
    slant = delta / np.sqrt(max(D - delta**2, 1e-20))
    return b, masses * stats.skewnorm(slant, scale=D**0.5).pdf(b)


def ends(rows):
    lower = rows.y.mask(rows.left, -np.inf)
    return lower, rows.upper.fillna(rows.y).mask(rows.right, np.inf)


def given_effects(rows, b, u, rho):
    """The rows' likelihood by the recursion of an autoregression, for each ``b``."""
    sd, earlier = (SCALE / u) ** 0.5, None
    for t, low, high in zip(rows.t, *ends(rows), strict=True):
        mean = BETA[0] + BETA[1] * t + b[:, None]
        low, high = (low - mean) / sd, (high - mean) / sd
        if (low == high).all():
            e, masses = low, 1 / sd
        else:
            start = np.maximum(low, np.minimum(high, 0) - 7)
            e, masses = legendre(start, np.minimum(high, np.maximum(low, 0) + 7), 30)
        if earlier is None:
            heights = stats.norm.pdf(e)
        else:
            link = rho ** (t - earlier[0])
            z = (e[..., None] - link * earlier[1][:, None]) / np.sqrt(1 - link**2)
            steps = np.exp(-z * z / 2) / np.sqrt(2 * np.pi * (1 - link**2))
            heights = (steps @ earlier[2][..., None])[..., 0]
        earlier = t, e, heights * masses
    return earlier[2].sum(axis=1)


def brute(rows, family, delta, rho, weights=24):
    """The likelihood, and the means of b, b² and u."""
    (b, masses), total = effect_rule(delta), 0.0
    for u, mass in weight_rule(family.removeprefix("skew-"), weights):
        own = b / u**0.5
        heights = mass * masses * given_effects(rows, own, u, rho)
        total += np.array([own**0, own, own**2, u + 0 * own]) @ heights
    return total[0], *total[1:] / total[0]


def at(family, delta, rho, data=DATA):
    model = smskew.mixedlm(
        "y ~ t + (1 | id)",
        data,
        re_family=family,
        correlation=smskew.AR(1) if rho else None,
        time="t",
        center=False,
        **FLAGS,
    )
    return model.at(
        model.make_params(
            fe_params=BETA,
            scale=SCALE,
            dispersion_re=D,
            delta_re=delta,
            tail_params=TAILS[family.removeprefix("skew-")],
            corr_params=[rho] if rho else None,
        )
    )


CASES = [(name, 1.8 * ("skew" in name)) for name in FAMILY_NAMES] + [("skew-t", 2.0)]


@pytest.mark.parametrize("rho", [0, RHO])
@pytest.mark.parametrize(("family", "delta"), CASES)
def test_the_likelihood_and_the_effects(family, delta, rho):
    result = at(family, delta, rho)
    each = [brute(rows, family, delta, rho) for _, rows in DATA.groupby("id")]
    total, mean, square, weight = np.transpose(each)
    assert_allclose(result.model.loglikeobs(result.params), np.log(total), atol=1e-4)
    assert_allclose(result.random_effects_frame["Intercept"], mean, atol=2e-3)
    assert_allclose(result.subject_weights, weight, atol=1e-3)
    variances = np.ravel([*result.random_effects_cov.values()])
    assert_allclose(variances, square - mean**2, rtol=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize(("rho", "visits"), [(0, 40), (RHO, 8)])
def test_a_long_run_under_the_limit(rho, visits):
    data = assay(6, visits)
    result, family = at("skew-t", 1.8, rho, data), "skew-t"
    expected = np.log(brute(data[data.id == 0], family, 1.8, rho, 60)[0])
    found = result.model.loglikeobs(result.params)[0]
    assert found == pytest.approx(expected, abs=1e-4)


def test_two_effects_and_weights():
    data, cov = assay(6, 8), np.array([[D, -0.3], [-0.3, 0.2]])
    options = {"re_family": "normal", "weights": "w", **FLAGS}
    model = smskew.mixedlm("y ~ t + (t | id)", data, **options)
    params = model.make_params(fe_params=BETA, scale=SCALE, dispersion_re=cov)
    z = np.linspace(-7, 7, 281)
    b = np.stack(np.meshgrid(z, z), -1) @ np.linalg.cholesky(cov).T + BETA
    masses, expected = stats.norm.pdf(z) * (z[1] - z[0]), []
    for _, rows in data.groupby("id"):
        law = stats.norm(b @ [1 + 0 * rows.t, rows.t], np.sqrt(SCALE / rows.w))
        low, high = map(np.asarray, ends(rows))
        each = np.where(low == high, law.pdf(low), law.cdf(high) - law.cdf(low))
        expected.append(np.log(masses @ each.prod(axis=-1) @ masses))
    assert_allclose(model.loglikeobs(params), expected, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("rho", [0, RHO])
def test_forecasts_and_imputed_values_are_conditional(rho):
    family, delta = "skew-contaminated-normal", 1.8
    result = at(family, delta, rho)

    def law(rows, place, grid):
        exact = rows.assign(y=rows.y.astype(float))
        exact.loc[place, ["left", "right", "upper"]] = False, False, np.nan
        each = (exact.assign(y=exact.y.mask(exact.index == place, y)) for y in grid)
        return np.array([brute(own, family, delta, rho)[0] for own in each])

    found = result.forecast(NEW)
    for j in 0, 1:
        rows = pd.concat([DATA[DATA.id == j], NEW[j : j + 1].set_axis([-1])])
        rows[["left", "right"]] = rows[["left", "right"]].eq(True)
        ours = found.iloc[j]
        grid, masses = legendre(*ours["mean"] + np.array([-9, 9]) * ours.se, 50)
        shares = masses * law(rows, -1, grid) / brute(rows[:-1], family, delta, rho)[0]
        assert shares @ grid == pytest.approx(ours["mean"], abs=2e-3)
        assert shares @ (grid - ours["mean"]) ** 2 == pytest.approx(ours.se**2, 5e-3)
        rows.loc[-1, ["y", "upper"]] = ours.lower, ours.upper
        inside = (
            brute(rows, family, delta, rho)[0] / brute(rows[:-1], family, delta, rho)[0]
        )
        assert inside == pytest.approx(0.95, abs=2e-3)
    for place in 1, 4, 5, 6:
        low, high = np.clip([end[place] for end in ends(DATA)], -16, 20)
        grid, masses = legendre(low, high, 30)
        heights = masses * law(DATA[DATA.id == DATA.id[place]], place, grid)
        assert result.imputed[place] == pytest.approx(
            heights @ grid / heights.sum(), abs=2e-3
        )


def test_history_is_censored_too():
    own = DATA[DATA.id < 2]
    expected = at("skew-t", 1.8, RHO).forecast(NEW[:2])
    exact = DATA.assign(left=False, right=False, upper=np.nan)
    for data in DATA, exact:
        result = at("skew-t", 1.8, RHO, data)
        found = result.forecast(NEW[:2].assign(id=[50, 51]), own.assign(id=own.id + 50))
        assert_allclose(found, expected, atol=5e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("random", "family", "options"),
    [
        ("(t | id)", "skew-t", {"variance": "~ t"}),
        ("(1 | id)", "slash", {"correlation": smskew.AR(1), "weights": "w"}),
        ("(1 | id)", "skew-contaminated-normal", {}),
        ("(0 | id)", "t", {"correlation": smskew.Unstructured()}),
        ("(1 | id/w)", "normal", {"subject": "id"}),
    ],
)
def test_derivatives(random, family, options):
    data = DATA.assign(w=1 + DATA.t % 2)
    model = smskew.mixedlm(
        f"y ~ t + {random}", data, re_family=family, time="t", **options, **FLAGS
    )
    usual = {"scale": 1.3, "D": 1.5, "delta": 0.5, "Intercept": 1, "gamma": 0.4}
    usual |= {"nu": 0.3 if "contaminated" in family else 4, "D.Intercept.t": 0.1}
    x = np.array(
        [usual.get(n, usual.get(n.split(".")[0], 0.2)) for n in model.param_names]
    )
    slope = approx_fprime(x, model.loglike, centered=True)
    assert_allclose(model.score(x), slope, atol=1e-3 * np.abs(slope).max())
    assert_allclose(model.score_obs(x).sum(axis=0), model.score(x), atol=1e-6)
    curvature = approx_fprime(x, model.score, 1e-4, centered=True)
    assert_allclose(model.hessian(x), curvature, atol=2e-3 * np.abs(curvature).max())
