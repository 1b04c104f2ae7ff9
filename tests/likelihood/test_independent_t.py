"""Errors with a weight for each row, against integration by brute force."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime

import smskew

ROWS, NU, SCALE = "independent-t", 3.0, 0.25
COV, STRAY = np.array([[9.0, 0.5], [0.5, 0.3]]), [3, 50, 121]
NEW = pd.DataFrame({"id": [0, 1, 99], "t": [6, 7, 1], "w": 2.0, "site": 0})


def study(subjects=30, stray=STRAY, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.ndindex(subjects, 6), columns=["id", "t"])
    data["y"] = 0.5 * data.t + 3 * rng.exponential(size=subjects)[data.id]
    data["y"] += 0.5 * rng.normal(size=len(data)) + 5 * data.index.isin(stray)
    return data.assign(w=rng.uniform(0.5, 2, len(data)), site=data.id // 5)


DATA = study(6, [3]).drop([13, 14, 15, 16, 17, 20])
DATA.loc[6:8, "y"] += 8  # Half of its rows against the other half: two peaks.
DATA.loc[24:29, "y"] -= 7  # Beyond the effects' edge.


def at(q, lean):
    random, cov = ["1", "t"][q - 1], COV[:q, :q]
    model = smskew.mixedlm(
        f"y ~ t + ({random} | id)",
        DATA,
        re_family="skew-normal" if lean else "normal",
        error_family=ROWS,
        weights="w",
        center=False,
    )
    delta = lean * np.linalg.cholesky(cov)[:, 0]
    given = {"scale": SCALE, "dispersion_re": cov, "delta_re": delta, "tail_params": NU}
    return model.at(model.make_params(fe_params=[0, 0.5], **given))


def posterior(rows, q, lean):
    """The likelihood, effects on a grid, their shares, and the rows' errors there."""
    nodes, weights = special.roots_legendre(8)
    starts = np.arange(-7, 7, 0.1 * q)[:, None]
    z = (starts + 0.05 * q * (1 + nodes)).ravel()
    masses = np.tile(0.05 * q * weights, len(starts)) * stats.norm.pdf(z)
    first = masses * 2 * special.ndtr(lean * z / np.sqrt(max(1 - lean**2, 1e-20)))
    x = np.stack(np.meshgrid(*[z] * q, indexing="ij"), -1).reshape(-1, q)
    b, sd = x @ np.linalg.cholesky(COV[:q, :q]).T, np.sqrt(SCALE / rows.w.to_numpy())
    errors = (
        (rows.y - 0.5 * rows.t).to_numpy() - b @ np.array([1 + 0 * rows.t, rows.t])[:q]
    ) / sd
    heights = (stats.t.pdf(errors, NU) / sd).prod(axis=1)
    heights *= np.outer(first, masses if q > 1 else 1).ravel()
    return heights.sum(), b, heights / heights.sum(), errors


@pytest.mark.parametrize(("q", "lean"), [(1, 0), (1, 0.9), (1, 1), (2, 0), (2, 1)])
def test_the_likelihood_effects_weights_and_forecasts(q, lean):
    result = at(q, lean)
    densities, ahead = result.model.loglikeobs(result.params), result.forecast(NEW)
    for j, rows in DATA.groupby("id"):
        total, b, shares, errors = posterior(rows, q, lean)
        assert densities[j] == pytest.approx(np.log(total), abs=1e-5)
        assert_allclose(result.random_effects[j], shares @ b, atol=1e-4)
        weights = shares @ ((NU + 1) / (NU + errors**2))
        assert_allclose(result.row_weights[rows.index], weights, atol=1e-4)
        if j < 2:
            centre, sd = 0.5 * NEW.t[j] + b @ [1, NEW.t[j]][:q], np.sqrt(SCALE / 2)
            below = [
                shares @ stats.t.cdf(end, NU, centre, sd) for end in ahead.iloc[j, 2:]
            ]
            assert_allclose(below, [0.025, 0.975], atol=1e-4)
            variance = shares @ (centre - shares @ centre) ** 2 + 3 * sd**2
            assert_allclose(ahead.iloc[j, :2], [shares @ centre, variance**0.5], 1e-3)


@pytest.mark.parametrize("q", [1, 2])
def test_the_gradient(q):
    result = at(q, 0.9)
    model, x = result.model, result.params.to_numpy()
    slope = approx_fprime(x, model.loglike, centered=True)
    assert_allclose(model.score_obs(x).sum(axis=0), slope, atol=1e-3)


def test_without_effects_it_is_a_t_regression():
    data = study().assign(
        y=lambda rows: rows.y - rows.y.groupby(rows.id).transform("median")
    )
    result = smskew.mixedlm("y ~ t + (0 | id)", data, error_family=ROWS).fit()

    def loss(x):
        return -stats.t.logpdf(data.y, x[3], x[0] + x[1] * data.t, x[2] ** 0.5).sum()

    best = optimize.minimize(loss, [-1, 0.5, 0.2, 4], method="Nelder-Mead", tol=1e-8)
    assert_allclose(result.params, best.x, rtol=1e-3)
    assert list(result.outliers().index.sort_values()) == STRAY


def test_draws_have_a_weight_for_each_row():
    model = smskew.mixedlm("y ~ 1 + (0 | id)", study(), error_family=ROWS)
    params = model.make_params(fe_params=0, scale=1, tail_params=NU)
    draws = model.simulate(params, 4000, rng=0).to_numpy()
    assert stats.kstest(draws[0], stats.t(NU).cdf).pvalue > 0.01
    assert abs(stats.spearmanr(abs(draws[0]), abs(draws[1])).statistic) < 0.05


@pytest.mark.parametrize(
    ("random", "family"),
    [
        ("1", "normal"),
        pytest.param("1", "skew-normal", marks=pytest.mark.thorough),
        pytest.param("t", "normal", marks=pytest.mark.thorough),
    ],
)
def test_a_fit_names_the_stray_rows(random, family):
    options = {"re_family": family, "error_family": ROWS}
    result = smskew.mixedlm(f"y ~ t + ({random} | id)", study(), **options).fit()
    assert result.converged
    assert sorted(result.row_weights.nsmallest(3).index) == STRAY
    assert sorted(result.outliers().index) == STRAY
    assert sorted(result.outliers().group) == [0, 8, 20]
    assert "each row has a weight of its own" in result.summary().as_text()
    assert result.mahalanobis().pvalue.between(0, 1).all()
    assert result.residual_acf(nsim=99, rng=0).acf.abs().lt(1).all()
    twin = pickle.loads(pickle.dumps(result))
    assert twin.forecast(NEW).equals(result.forecast(NEW))
    normal = smskew.mixedlm(f"y ~ t + ({random} | id)", study(), re_family=family).fit()
    statistic, pvalue, _ = result.compare_lr_test(normal)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)


def test_under_normal_errors_the_rows_p_values_are_uniform():
    options = {"re_family": "normal", "error_family": smskew.IndependentT(nu=1e6)}
    result = smskew.mixedlm("y ~ t + (1 | id)", study(300, []), **options).fit()
    pvalues = result.outliers(1 - 1e-12, None).pvalue
    assert len(pvalues) == 1800
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.thorough
@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
@pytest.mark.parametrize(
    ("random", "family"),
    [
        ("(1 | id)", "skew-t"),
        ("(1 | id)", smskew.DirichletProcess()),
        ("(t | id) + (1 | site)", "normal"),
    ],
)
def test_a_posterior_names_them_too(random, family):
    model = smskew.mixedlm(
        f"y ~ t + {random}", study(), re_family=family, error_family=ROWS
    )
    posterior = model.sample(50, 10, chains=2, rng=0)
    assert sorted(posterior.row_weights.nsmallest(3).index) == STRAY
    assert posterior.params["t"] == pytest.approx(0.5, abs=0.08)
    assert posterior.criteria().notna().all()
    assert posterior.forecast(NEW).notna().all(axis=None)


def test_what_cannot_be_had_is_refused_by_name():
    def build(random="(1 | id)", **options):
        return smskew.mixedlm(
            f"y ~ t + {random}", study(), **{"error_family": ROWS} | options
        )

    for call, message in [
        (lambda: build(re_family=ROWS), "errors only"),
        (lambda: build(correlation=smskew.AR(1)), 'no correlation.*error_family="t"'),
        (lambda: build("(1 | site/id)", subject="site"), "no factor inside"),
        (build("(t + w | id)").fit, r"at most two random effects.*sample\(\)"),
        (build(re_family="skew-t").fit, r'sample\(\).*re_family="skew-normal"'),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
