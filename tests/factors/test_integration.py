"""Subjects that are not normal, against integration by brute force."""

import numpy as np
import pytest
from clinics import NEW, study
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import smskew
from smskew.families import FAMILY_NAMES

TAILS = {"t": [4.0], "slash": [2.0], "contaminated-normal": [0.2, 0.2], "normal": []}
DATA, D, SITE = study(4, 3), 6.0, 2.0


def weight_rule(tail):
    """Nodes and masses of the weight."""
    if tail in ("normal", "contaminated-normal"):
        return np.array([[1.0, 0.2], [1, 0] if tail == "normal" else [0.8, 0.2]])
    nodes, masses = special.roots_legendre(60)
    root, masses = (1 + nodes) / 2, masses / 2
    if tail == "slash":
        return root**2, masses * 4 * root**3
    return 16 * root**2, masses * 32 * root * stats.gamma.pdf(
        16 * root**2, 2, scale=0.5
    )


def subject_density(tail, e, scale, delta):
    """For residuals on the last axis."""
    (u, masses), n = weight_rule(tail), e.shape[-1]
    v = D + scale * np.eye(n)
    inverse = np.linalg.inv(v)
    m = (e @ inverse * e).sum(axis=-1)[..., None]
    a = delta * (e @ inverse).sum(axis=-1) / np.sqrt(1 - delta**2 * inverse.sum())
    each = 2 * u ** (n / 2) * np.exp(-u * m / 2) * special.ndtr(u**0.5 * a[..., None])
    return each @ masses / np.sqrt(np.linalg.det(2 * np.pi * v))


def joint(tail, rows, moved, scale, delta):
    """The rows' density given what is added to each, (..., rows)."""
    e = (rows.y + 1 - rows.t).to_numpy() - moved
    parts = [e[..., rows.id == j] for j in rows.id.unique()]
    return np.prod([subject_density(tail, each, scale, delta) for each in parts], 0)


def at(random, family, scale, delta, factor_cov, data=DATA):
    formula = f"y ~ t + (1 | id) + {random}"
    model = smskew.mixedlm(formula, data, re_family=family, center=False)
    return model.at(
        model.make_params(
            fe_params=[-1, 1],
            scale=scale,
            dispersion_re=D,
            delta_re=delta,
            tail_params=TAILS[family.removeprefix("skew-")],
            factor_cov=factor_cov,
        )
    )


GRID = np.linspace(-12, 12, 1201)
MASSES = stats.norm(0, SITE**0.5).pdf(GRID) * (GRID[1] - GRID[0])
NESTED = [(family, 1.5, 2.0 * ("skew" in family)) for family in FAMILY_NAMES]
#: λ is infinite, and the errors are too small to blur the edge.
SHARP = [(family, 0.02, D**0.5) for family in ("skew-normal", "skew-t")]


@pytest.mark.parametrize(("family", "scale", "delta"), NESTED + SHARP)
def test_three_subjects_a_site(family, scale, delta):
    data, tail = DATA, family.removeprefix("skew-")
    if scale < 1:  # Errors of about that size.
        means = (DATA.y - DATA.t).groupby(DATA.id).transform("mean")
        data = DATA.assign(y=DATA.t + means + 0.15 * DATA.x)
    result = at("(1 | site)", family, scale, delta, {"site": SITE}, data)
    heights = MASSES * [
        joint(tail, rows, GRID[:, None], scale, delta)
        for _, rows in data.groupby("site")
    ]
    totals = heights.sum(axis=1)
    assert_allclose(result.model.loglikeobs(result.params), np.log(totals), atol=1e-5)
    means, found = heights @ GRID / totals, result.factors["site"]
    assert_allclose(found.effects["Intercept"], means, atol=1e-4)
    sd = np.sqrt(heights @ GRID**2 / totals - means**2)
    assert_allclose(found.effects_se["Intercept"], sd, atol=1e-4)


def test_many_subjects_a_site():
    data = study(2, 60)
    result = at("(1 | site)", "skew-t", 1.5, 2.0, {"site": SITE}, data)
    each = (joint("t", data[data.site == j], GRID[::2, None], 1.5, 2.0) for j in (0, 1))
    llf = sum(np.log(heights @ MASSES[::2] * 2) for heights in each)
    assert result.llf == pytest.approx(llf, abs=1e-5)
    # The search takes a shorter rule.
    objective, x = result._problem.objective_at(result._point)
    assert objective.value(x[None])[0] == pytest.approx(llf, abs=1e-4)


def test_two_effects_a_site():
    cov, z = np.array([[SITE, 0.3], [0.3, 0.5]]), np.linspace(-7, 7, 141)
    family, masses = "skew-contaminated-normal", stats.norm.pdf(z) * (z[1] - z[0])
    result = at("(1 + x | site)", family, 1.5, 2.3, {"site": cov})
    effects = np.stack(np.meshgrid(z, z), -1) @ np.linalg.cholesky(cov).T
    llf = 0.0
    for _, rows in DATA.groupby("site"):
        moved = effects @ [1 + 0 * rows.x, rows.x]
        llf += np.log(masses @ joint(family[5:], rows, moved, 1.5, 2.3) @ masses)
    assert result.llf == pytest.approx(llf, abs=1e-4)


@pytest.mark.parametrize("row", range(len(NEW)))
def test_a_forecast_is_the_conditional_density(row):
    family, new = "skew-contaminated-normal", NEW[row : row + 1]
    ours = at("(1 | site)", family, 1.5, 2.2, {"site": SITE}).forecast(new).iloc[0]
    rows = DATA[DATA.site == new.site.item()]
    rows = rows.reindex([*rows.index, -1]).fillna(new.assign(y=0.0).iloc[0])
    grid = ours["mean"] + ours.se * np.linspace(-12, 12, 601)
    moved = GRID[::10, None] - grid[:, None, None] * (rows.index == -1)
    heights = joint(family[5:], rows, moved, 1.5, 2.2) @ MASSES[::10]
    heights /= heights.sum()
    assert heights @ grid == pytest.approx(ours["mean"], abs=1e-4)
    assert heights @ (grid - ours["mean"]) ** 2 == pytest.approx(ours.se**2, 1e-4)
    below = np.interp(ours.iloc[2:], grid, heights.cumsum() - heights / 2)
    assert_allclose(below, [0.025, 0.975], atol=1e-3)


@pytest.mark.parametrize(
    ("family", "delta"), [("t", 0.0), ("skew-normal", 2.3), ("skew-t", 2.3)]
)
def test_crossed_factors_and_the_estimate_of_their_error(family, delta):
    data, z = study(4, 3, items=2), np.linspace(-6, 6, 61)
    result = at("(1 | item)", family, 1.5, delta, {"item": 1.0}, data)
    moved, masses = np.stack(np.meshgrid(z, z), -1), stats.norm.pdf(z) * (z[1] - z[0])
    heights = joint(
        family.removeprefix("skew-"), data, moved[..., data.item], 1.5, delta
    )
    error = np.log(masses @ heights @ masses) - result.llf
    assert abs(error) < 0.03
    problem = result._problem
    mode = problem.likelihood.levels(problem.panel, result._point).mode
    assert mode.sampled_error(2000).sum() == pytest.approx(error, abs=0.005)


def differentiated(random, family, **options):
    """A model, a point whose gradient has been checked, and the Hessian there."""
    options = options | {"re_family": family, "subject": "id"}
    model = smskew.mixedlm(f"y ~ t + (1 | id) + {random}", DATA, **options)
    usual = {"scale": 1.3, "nu": 5, "D": 1.5, "delta": 0.8, "t": 1, "Intercept": 1}
    names = [name.split(".") for name in model.param_names]
    x = np.array([usual.get(n[0], 0.6 if len(n) == 2 else 0.1) for n in names])
    slope = approx_fprime(x, model.loglike, centered=True)
    assert_allclose(model.score(x), slope, atol=1e-5 * np.abs(slope).max())
    assert_allclose(model.score_obs(x).sum(axis=0), slope, atol=1e-3)
    near, far = (approx_hess(x, model.loglike, h) for h in (4e-3, 8e-3))
    return model.hessian(x), (4 * near - far) / 3


@pytest.mark.parametrize(
    ("random", "family", "options"),
    [
        ("(1 + x | site)", "normal", {"correlation": smskew.AR(1)}),
        ("(1 | site)", "skew-t", {"variance": "~ x"}),
        ("(1 + x || site)", "t", {}),
        ("(1 | id:eye)", "skew-t", {"correlation": smskew.AR(1)}),
        ("(1 | item)", "skew-t", {}),
    ],
)
def test_derivatives(random, family, options):
    ours, curvature = differentiated(random, family, **options)
    assert_allclose(ours, curvature, atol=1e-4 * np.abs(curvature).max())
