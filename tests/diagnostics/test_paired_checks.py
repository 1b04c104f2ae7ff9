"""Diagnostics of unlike families of effects and errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pairings import SAHU, SCALE, Case, label, split
from scipy import integrate, linalg, special, stats

import smskew
from smskew.diagnostics.distances import limits
from smskew.diagnostics.effect_law import EffectLaw
from smskew.diagnostics.normal_scores import normal_scores

MEAN = np.sqrt(2 / np.pi)
KINDS = [
    ("normal", "skew-normal"),
    ("skew-normal", "skew-normal"),
    (SAHU, "normal"),
    (SAHU, SAHU),
    ("skew-normal", "t"),
    ("skew-t", "normal"),
]
SMALL = [
    Case(*pair, center=center, serial=not center and pair[1] != SAHU)
    for pair in KINDS
    for center in (True, False)
]


def weight_moments(case, family):
    """E(T/√u) and E(1/u), for a normal or a t tail."""
    if not (nu := case.values(family).get("nu")):
        return MEAN, 1.0
    ratio = special.gamma((nu - 1) / 2) / special.gamma(nu / 2)
    return np.sqrt(nu / np.pi) * ratio, nu / (nu - 2)


def dense(case, rows):
    """The mean of uncentred deviations, their covariance, and their dispersion."""
    z, links, n = case.z(rows), case.links(rows, rows["t"]), len(rows)
    effects = z @ (np.diag(case.delta) if case.effects == SAHU else case.delta[:, None])
    errors = case.delta_error * np.eye(n)
    if split(case.errors)[0] == "azzalini":
        shape = np.full((n, 1), case.shape)
        errors = linalg.sqrtm(SCALE * links) @ shape / np.sqrt(1 + n * case.shape**2)
    mean, covariance, dispersion = 0, 0, 0
    for family, loadings, spread in (
        (case.effects, effects, z @ case.dispersion @ z.T),
        (case.errors, errors, SCALE * links),
    ):
        first, second = weight_moments(case, family)
        mean = mean + first * loadings.sum(axis=1)
        covariance = covariance + second * spread - first**2 * loadings @ loadings.T
        dispersion = dispersion + spread
    return mean, covariance, dispersion


@pytest.mark.parametrize("case", SMALL, ids=label)
def test_residuals_and_distances_against_dense_matrices(case):
    res = case.model.at(case.params)
    marginal, white = res.residuals("marginal"), res.residuals("decorrelated")
    table = res.mahalanobis()
    for subject, rows in case.data.groupby("id"):
        mean, covariance, dispersion = dense(case, rows)
        e = rows["y"].to_numpy() - 3 + 0.5 * rows["t"].to_numpy() + case.center * mean
        assert_allclose(marginal[rows.index], e - mean, atol=1e-9)
        lower = np.linalg.cholesky(covariance * SCALE / res.var_resid)
        assert_allclose(white[rows.index], np.linalg.solve(lower, e - mean), atol=1e-8)
        assert_allclose(table.distance[subject], e @ np.linalg.solve(dispersion, e))
    assert_allclose(table.weight, res.subject_weights)


@pytest.mark.thorough
@pytest.mark.parametrize("pair", KINDS, ids="-".join)
def test_pvalues_and_scores_have_their_laws_under_the_model(pair):
    case = Case(*pair, serial=pair[1] != SAHU, reach=0.99, sizes=(1, 3, 4) * 120)
    res = case.model.at(case.params)
    assert stats.kstest(res.mahalanobis().pvalue, "uniform").pvalue > 0.005
    scores = normal_scores(res._problem, res._point)
    effects = scores.effects[~np.isnan(scores.effects[:, 0])]
    assert (len(effects), len(scores.residuals)) == (240, 360)
    for sample in (*effects.T, scores.residuals):
        assert stats.kstest(sample, "norm").pvalue > 0.002
    untested = res.normality_tests().pvalue.isna()
    assert list(untested["effects"]) == [True, True, False, False]
    assert list(untested["residuals"]) == [case.errors == SAHU] * 3


@pytest.mark.parametrize(
    ("truth", "sample"), [(("normal", "t"), "residuals"), (("t", "normal"), "effects")]
)
def test_scores_show_a_tail_on_the_wrong_part(truth, sample):
    case = Case(*truth, q=1, tail={"nu": 2.5}, sizes=(6,) * 300)
    options = case.options | {"re_family": truth[1], "error_family": truth[0]}
    wrong = smskew.mixedlm(case.formula, case.data, **options).fit()
    assert wrong.normality_tests().pvalue[sample].min() < 1e-3
    assert case.model.fit().normality_tests().pvalue[sample].min() > 0.01


def test_simulated_tail_against_quadrature():
    """With one row, the distance is χ²₁ times (D + σ²/u)/(D + σ²)."""
    case = Case("normal", "t", q=1, sizes=(1,) * 40 + (2,), shift=14.0)

    def beyond(m):
        def given(u):
            stretch = (2 + SCALE / u) / (2 + SCALE)
            return special.chdtrc(1, m / stretch) * stats.gamma.pdf(
                u, 2.25, 0, 1 / 2.25
            )

        return integrate.quad(given, 0, 30, points=[0.01, 0.1, 1])[0]

    res = case.model.at(case.params)
    table = res.mahalanobis()[:40].nlargest(8, "distance")
    exact = np.array([beyond(m) for m in table.distance])
    assert exact[0] < 1e-4
    error = np.maximum(0.1 * exact, np.sqrt(exact / 100_000))
    assert (np.abs(table.pvalue - exact) < 3 * error).all()
    assert set(res.outliers().index) == {1, 2}
    limit = limits(res._problem, res._point, [1], 0.01)[0]
    assert_allclose(beyond(limit), 0.01, rtol=0.2)


def test_a_gross_outlier_is_listed_at_a_small_alpha():
    case = Case(SAHU, "normal", sizes=(2,) * 20, shift=60.0)
    assert set(case.model.at(case.params).outliers(alpha=5e-4).index) == {1, 2}


@pytest.mark.parametrize("reach", [0.8, 1.0])
def test_density_of_sahu_effects(reach):
    case = Case(SAHU, "normal", reach=reach, direction=(1.0, -0.5))
    res = case.model.at(case.params)
    law = EffectLaw.of(res._problem.spec, res._point, [0, 1])
    side = np.linspace(-6, 6, 301)
    white = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    mass = np.exp(law.log_density(white)) * (side[1] - side[0]) ** 2
    b, third = law.effects(white), MEAN * (4 / np.pi - 1) * case.delta**3
    covariance = case.dispersion - np.diag(MEAN * case.delta) ** 2
    assert_allclose(mass.sum(), 1, atol=1e-3)
    assert_allclose(mass * b.T @ b, covariance, atol=3e-3)
    assert_allclose(mass @ b**3, third, atol=5e-3)
    drawn = law.effects(law.draw(200_000, np.random.default_rng(0)))
    assert_allclose(np.cov(drawn.T), covariance, atol=0.02)
    assert_allclose((drawn**3).mean(axis=0), third, atol=0.04)
    alone = EffectLaw.of(res._problem.spec, res._point, [1])
    spread, delta = np.sqrt(case.dispersion[1, 1]), case.delta[1]
    margin = stats.skewnorm(
        delta / np.sqrt(spread**2 - delta**2), -MEAN * delta, spread
    )
    assert_allclose(
        np.exp(alone.log_density(side[:, None])) / abs(alone.root[0, 0]),
        margin.pdf(alone.effects(side[:, None])[:, 0]),
        atol=1e-9,
    )


def test_shares_of_variance_use_each_part_s_own_tail():
    case = Case("normal", "t", q=1)
    assert_allclose(case.model.at(case.params).icc, 2 / (2 + SCALE * 4.5 / 2.5))
    case = Case("t", "normal", q=1, tail={"nu": 1.5})
    res = case.model.at(case.params)
    with pytest.warns(RuntimeWarning, match="no variance"):
        assert np.isnan(res.rsquared_marginal)
    assert np.isfinite(res.residuals("decorrelated")).all()


def panel(effects, errors, correlation=None, seed=0, **truth):
    """A model that omits any correlation, for a regular panel."""
    case = Case(effects, errors, q=1, sizes=(6,) * 100, **truth)
    data = case.data.assign(t=case.data.groupby("id").cumcount())
    parameters = case.parameters | {"corr_params": [0.6] * bool(correlation)}
    options = case.options | {"correlation": correlation}
    data["y"] = smskew.simulate(case.formula, data, rng=seed, **parameters, **options)
    return data, lambda rows: smskew.mixedlm(case.formula, rows, **case.options)


@pytest.mark.thorough
@pytest.mark.parametrize("pair", [("normal", "t"), ("skew-t", "normal")], ids="-".join)
def test_autocorrelation_shows_only_what_is_there(pair):
    for correlation in (None, smskew.AR(1)):
        data, model = panel(*pair, correlation)
        lag = model(data).fit().residual_acf(1, 0.02, nsim=99, rng=0).iloc[0]
        assert lag.lower < 0 < lag.upper < 0.15
        assert (lag.lower < lag.acf < lag.upper) == (correlation is None)


@pytest.mark.parametrize("errors", ["t", SAHU])
def test_influence_against_refits(errors):
    data, model = panel("normal", errors)
    res = model(data).fit()
    table = res.influence()
    subject = table.cooks_d.idxmax()
    moved = model(data[data["id"] != subject]).fit().params - res.params
    change = table.loc[subject].to_numpy()[2:]  # One step falls short for ν.
    assert np.abs(moved / res.bse).max() > 0.2
    assert_allclose(change / res.bse, moved / res.bse, rtol=0.35, atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("pair", [*KINDS[:1], *KINDS[3:]], ids="-".join)
def test_level_of_the_autocorrelation_band(pair):
    outside = []
    for seed in range(60):
        data, model = panel(*pair, seed=seed)
        table = model(data).fit().residual_acf(3, nsim=99, rng=seed + 1000)
        outside.append(~table.acf.between(table.lower, table.upper))
    print(pair, np.mean(outside))
    assert 0.01 < np.mean(outside) < 0.11
