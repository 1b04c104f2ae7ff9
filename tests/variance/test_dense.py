"""Against dense formulas, and against the same model on rescaled rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from visits import NEW, TIMES, trial

import smskew
from smskew import AR, CAR1, DEC, CompoundSymmetry, Toeplitz, Unstructured
from smskew.families import FAMILY_NAMES

DATA, SAHU = trial(16), "sahu-skew-normal"
LAGS = np.abs(TIMES[:, None] - TIMES)
FREE = np.array(
    [[1, 0.5, 0.1, -0.2], [0.5, 1, 0.4, 0.3], [0.1, 0.4, 1, 0.6], [-0.2, 0.3, 0.6, 1]]
)
SDS, LOWER = np.array([1, 1.3, 0.7, 2]), np.tril_indices(4, -1)
#: A structure, its parameters, and its matrix off the diagonal or whole.
STRUCTURES = {
    "unstructured": (
        Unstructured(),
        [*FREE[LOWER], *np.log(SDS[1:])],
        FREE * np.outer(SDS, SDS),
    ),
    "correlation": (Unstructured(variances=False), FREE[LOWER], FREE),
    "toeplitz": (Toeplitz(), [0.5, -0.1, -0.3], linalg.toeplitz([1, 0.5, -0.1, -0.3])),
    "nugget": (CAR1(nugget=True), [0.8, 0.3], np.where(LAGS, 0.7 * 0.8**LAGS, 1)),
    "gaussian": (
        DEC(2, nugget=True),
        [0.9, 0.2],
        np.where(LAGS, 0.8 * 0.9**LAGS**2, 1),
    ),
    "power": (DEC(power=0.5), [0.6], 0.6**LAGS**0.5),
    "free power": (
        DEC(nugget=True),
        [0.6, 0.5, 0.1],
        np.where(LAGS, 0.9 * 0.6**LAGS**0.5, 1),
    ),
    "ar": (AR(1), [-0.4], (-0.4) ** (LAGS // 2)),
    "exchangeable": (CompoundSymmetry(), [0.3], np.where(LAGS, 0.3, 1)),
    "none": (None, [], np.eye(4)),
}
TAILS = {"t": [5.0], "slash": [2.5], "contaminated-normal": [0.2, 0.3], "normal": []}
GAMMA, SCALE, D, DELTA = np.array([0.4, -0.2]), 0.8, 1.5, 1.1


def over_weight(tail, function):
    if tail == "t":
        law = stats.gamma(2.5, scale=0.4)
    elif tail == "slash":
        law = stats.beta(2.5, 1)
    else:
        return (
            function(1.0)
            if tail == "normal"
            else 0.2 * function(0.3) + 0.8 * function(1.0)
        )
    return integrate.quad(
        lambda u: function(u) * law.pdf(u), *law.support(), epsabs=0, epsrel=1e-9
    )[0]


def density(tail, e, dispersion, loading):
    """Of a skew-normal vector over the root of a weight."""
    solved = np.linalg.solve(dispersion, np.c_[e, loading])
    m, a = e @ solved[:, 0], e @ solved[:, 1] / np.sqrt(1 - loading @ solved[:, 1])
    constant = np.linalg.det(2 * np.pi * dispersion) ** -0.5
    return constant * over_weight(
        tail,
        lambda u: (
            2 * u ** (len(e) / 2) * np.exp(-u * m / 2) * stats.norm.cdf(u**0.5 * a)
        ),
    )


def scales(rows):
    return np.exp(np.c_[rows.arm == "b", rows.x] @ GAMMA) / np.sqrt(rows.w.to_numpy())


def errors(name, rows):
    place = np.searchsorted(TIMES, rows.t)
    return (
        SCALE
        * np.outer(scales(rows), scales(rows))
        * STRUCTURES[name][2][np.ix_(place, place)]
    )


def at(name, random, family, error_family=None, center=False, **skewness):
    structure, values, _ = STRUCTURES[name]
    model = smskew.mixedlm(
        f"y ~ t + ({random} | id)",
        DATA,
        re_family=family,
        error_family=error_family,
        correlation=structure,
        time="t",
        weights="w",
        variance="~ arm + x",
        center=center,
    )
    tails = [TAILS[f.split("skew-")[-1]] for f in (family, error_family) if f]
    params = model.make_params(
        fe_params=[1, 0.3],
        scale=SCALE,
        dispersion_re=None if random == "0" else D,
        tail_params=max(tails, key=len),
        corr_params=values,
        variance_params=GAMMA,
        **skewness,
    )
    return model.at(params)


def subject_density(name, family, rows):
    skewed, e = family.startswith("skew"), (rows.y - 1 - 0.3 * rows.t).to_numpy()
    loading = np.full(len(rows), DELTA * skewed)
    return density(family.removeprefix("skew-"), e, D + errors(name, rows), loading)


CASES = [("unstructured", family) for family in FAMILY_NAMES]
CASES += [(name, "skew-t") for name in list(STRUCTURES)[1:]]


@pytest.mark.parametrize(("name", "family"), CASES)
def test_the_density(name, family):
    result = at(name, "1", family, delta_re=DELTA * family.startswith("skew"))
    dense = [subject_density(name, family, DATA[DATA.id == j]) for j in range(5)]
    assert_allclose(result.model.loglikeobs(result.params)[:5], np.log(dense), 1e-7)
    own = DATA[DATA.id == 2]
    found = result.error_cov(2, dispersion=True)
    assert_allclose(found, errors(name, own))
    assert list(found.index) == list(found.columns) == list(own.t)


@pytest.mark.parametrize("family", FAMILY_NAMES)
def test_the_errors_density_without_effects(family):
    skewed = family.startswith("skew")
    result = at("unstructured", "0", None, family, skew_error=-2.0 * skewed)
    dense = []
    for j in range(5):
        rows = DATA[DATA.id == j]
        whole = errors("unstructured", rows)
        sd = np.sqrt(np.diag(whole))
        shape = np.full(len(rows), -2.0 * skewed)
        loading = sd * (linalg.sqrtm(whole / np.outer(sd, sd)) @ shape)
        e = (rows.y - 1 - 0.3 * rows.t).to_numpy()
        loading /= np.sqrt(1 + shape @ shape)
        dense.append(density(family.removeprefix("skew-"), e, whole, loading))
    assert_allclose(result.model.loglikeobs(result.params)[:5], np.log(dense), 1e-7)


def test_rows_skewed_one_by_one_are_a_skew_normal_regression():
    result = at("none", "0", None, SAHU, center=True, skew_error=3.0)

    def law(rows):
        sd = np.sqrt(SCALE) * scales(rows)
        return stats.skewnorm(3, 1 + 0.3 * rows.t - stats.skewnorm(3).mean() * sd, sd)

    assert result.llf == pytest.approx(law(DATA).logpdf(DATA.y).sum())
    expected = [law(NEW).mean(), law(NEW).std(), *law(NEW).ppf([[0.025], [0.975]])]
    assert_allclose(result.forecast(NEW).T, expected, atol=1e-4)
    assert_allclose(result.error_cov(0), np.diag(law(DATA[DATA.id == 0]).var()))


@pytest.mark.parametrize("name", ["unstructured", "toeplitz", "nugget", "none"])
def test_a_forecast_is_the_conditional_density(name):
    family = "skew-contaminated-normal"
    found = at(name, "1", family, delta_re=DELTA).forecast(NEW)
    for j in range(1, len(NEW)):
        row, ours = NEW[j : j + 1], found.iloc[j]
        rows = pd.concat([DATA[DATA.id == row.id.item()], row])
        grid = ours["mean"] + ours.se * np.linspace(-12, 12, 161)
        heights = np.array(
            [subject_density(name, family, rows.fillna(y)) for y in grid]
        )
        heights /= heights.sum()
        assert heights @ grid == pytest.approx(ours["mean"], abs=1e-5)
        assert heights @ (grid - ours["mean"]) ** 2 == pytest.approx(ours.se**2, 1e-4)
        below = integrate.cumulative_simpson(heights, initial=0)
        assert_allclose(
            np.interp(ours.iloc[2:], grid, below), [0.025, 0.975], atol=5e-4
        )


@pytest.mark.parametrize(
    ("random", "family", "error_family", "skewness"),
    [
        ("0", None, "t", {}),
        ("0", None, "skew-t", {"skew_error": 9.0}),
        ("1", "normal", None, {}),
    ],
)
def test_draws_have_the_errors_covariance(random, family, error_family, skewness):
    result = at("unstructured", random, family, error_family, True, **skewness)
    rows = DATA[DATA.id == 2]
    draws = result.simulate(40_000, rng=0).loc[rows.index].to_numpy()
    expected = result.error_cov(2).to_numpy() + D * (random == "1")
    sd = np.sqrt(np.diag(expected))
    assert_allclose(
        np.cov(draws) / np.outer(sd, sd), expected / np.outer(sd, sd), atol=0.05
    )
    assert_allclose((draws.mean(axis=1) - 1 - 0.3 * rows.t) / sd, 0, atol=0.02)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("random", "family", "options"),
    [
        ("0", "t", {"correlation": Unstructured()}),
        (
            "0 + x",
            "skew-t",
            {"correlation": Unstructured(), "variance": "~ arm", "weights": "w"},
        ),
        ("0 + x", "skew-normal", {"correlation": Toeplitz(), "variance": "~ x + C(t)"}),
        ("1", "t", {"variance": "~ C(t)"}),
        ("1", "skew-t", {"correlation": AR(1), "variance": "~ t", "weights": "w"}),
    ],
)
def test_derivatives(random, family, options, reml):
    options = options | {"re_family": "normal" if reml else family, "time": "t"}
    model = smskew.mixedlm(f"y ~ t + ({random} | id)", DATA, **options)
    model.reml = reml
    usual = {"scale": 1.3, "nu": 5, "D": 1.5, "delta": 0.8}
    x = np.array(
        [
            usual.get(n.split(".")[0], 0.1 + 0.01 * j)
            for j, n in enumerate(model.param_names)
        ]
    )
    slope = approx_fprime(x, model.loglike, centered=True)
    assert_allclose(model.score(x), slope, atol=1e-6 * np.abs(slope).max())
    curvature = approx_hess(x, model.loglike, 2e-4)
    assert_allclose(model.hessian(x), curvature, atol=1e-5 * np.abs(curvature).max())
    if not reml:
        assert_allclose(model.score_obs(x).sum(axis=0), model.score(x), atol=1e-7)


@pytest.mark.parametrize(
    ("family", "error_family", "structure"),
    [
        ("normal", None, AR(1)),
        ("skew-t", None, CAR1()),
        ("skew-normal", "t", None),
        ("normal", SAHU, None),
    ],
)
def test_weights_rescale_the_rows(family, error_family, structure):
    """Only the default's subject-level columns could differ, and here they do not."""

    def rescaled(rows):
        root = np.sqrt(1e4 * rows.w)
        return rows.assign(one=root, slope=root * rows.t, y=root * rows.get("y", 0))

    data, options = trial(), {"re_family": family, "error_family": error_family}
    options |= {"correlation": structure, "time": "t"}
    ours = smskew.mixedlm(
        "y ~ t + (1 | id)", data, weights=1e4 * data.w, **options
    ).fit()
    formula = "y ~ 0 + one + slope + (0 + one | id)"
    plain = smskew.mixedlm(formula, rescaled(data), **options).fit()
    assert ours.llf == pytest.approx(
        plain.llf + np.log(1e4 * data.w).sum() / 2, abs=1e-4
    )
    assert_allclose(ours.params, plain.params, rtol=5e-3)
    assert_allclose(ours.bse, plain.bse, rtol=0.02)
    assert_allclose(ours.random_effects_frame, plain.random_effects_frame, atol=5e-3)
    assert_allclose(
        ours.mahalanobis().distance, plain.mahalanobis().distance, rtol=5e-3
    )
    for kind, other in (
        ("pearson", plain.resid / plain.scale**0.5),
        ("decorrelated", plain.residuals("decorrelated")),
    ):
        assert_allclose(ours.residuals(kind), other, atol=5e-3)
    expected = plain.forecast(rescaled(NEW)).div(rescaled(NEW).one, axis=0)
    assert_allclose(ours.forecast(NEW.assign(weights=1e4 * NEW.w)), expected, atol=0.01)


def test_the_origin_and_unit_of_a_variance_covariate_do_not_matter():
    data = trial().assign(day=lambda rows: 2000 + 30 * rows.t)
    near, far = (
        smskew.mixedlm(
            "y ~ t + (1 | id)", data, re_family="t", variance=f"~ {name}"
        ).fit()
        for name in ("t", "day")
    )
    assert far.llf == pytest.approx(near.llf, abs=1e-7)
    assert_allclose(far.bse_fe, near.bse_fe, rtol=1e-4)
    assert_allclose(30 * far.variance_params, near.variance_params, rtol=1e-5)
    assert_allclose(far.error_cov(0), near.error_cov(0), rtol=1e-5)
    assert far.icc == pytest.approx(near.icc, rel=1e-5)
    errors = np.mean(np.hstack([np.diag(near.error_cov(j)) for j in range(40)]))
    assert near.icc == pytest.approx(1 / (1 + errors / near.cov_re.iloc[0, 0]))


def test_the_prior_is_uniform_over_correlation_matrices():
    """Each correlation is then beta(m/2, m/2) on (−1, 1)."""
    bound = at("correlation", "0", "normal").model.correlation
    cube = np.random.default_rng(0).random((5000, 6))
    assert_allclose(bound.to_cube(bound.from_cube(cube)), cube, atol=1e-9)
    for values in bound.values(bound.from_cube(cube)).T:
        assert stats.kstest(values, stats.beta(2, 2, -1, 2).cdf).pvalue > 1e-3
