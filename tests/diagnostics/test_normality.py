"""Normal scores are independent standard normal, and the tests on them are right."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from scenarios import ATTENDED, SCENARIOS, Scenario
from smskew.diagnostics.effect_law import EffectLaw
from smskew.diagnostics.normal_scores import _skewed_score, normal_scores
from smskew.diagnostics.normality import mardia, shapiro
from smskew.families.student import StudentTail


def many_subjects(scenario, copies):
    """Copies of the scenario's subjects, with responses drawn by the oracle."""
    rng, parts = np.random.default_rng(1), []
    for label, rows in scenario.data.groupby("id"):
        y = scenario.truth.draw(scenario.visits(rows), copies, rng)
        ids = np.repeat([f"{label}{i}" for i in range(copies)], len(rows))
        parts.append(
            rows.iloc[np.tile(np.arange(len(rows)), copies)].assign(id=ids, y=y.ravel())
        )
    return pd.concat(parts, ignore_index=True)


def scores_of(res):
    return normal_scores(res._problem, res._point)


@pytest.mark.parametrize(
    "name",
    [
        "normal/ar3",
        "t/compound",
        "skew-normal/infinite-shape",
        "skew-t/three",
        pytest.param("skew-slash/car1", marks=pytest.mark.slow),
        "skew-contaminated-normal/uncentred",
        "skew-t/intercept",
        "singular",
        "skew-singular",
    ],
)
def test_scores_and_pvalues_have_their_reference_laws(name):
    scenario = SCENARIOS[name]
    res = scenario.results(many_subjects(scenario, 400))
    scores, rank = scores_of(res), np.linalg.matrix_rank(scenario.truth.dispersion_re)
    sizes = np.array([len(visits) for visits in ATTENDED.values()])
    effects = scores.effects[~np.isnan(scores.effects[:, 0])]
    assert effects.shape == (400 * (sizes >= rank).sum(), rank)
    assert len(scores.residuals) == 400 * np.maximum(sizes - rank, 0).sum()
    for sample in (*effects.T, scores.residuals):
        assert stats.kstest(sample, "norm").pvalue > 1e-3
    assert stats.kstest((effects**2).sum(axis=1), stats.chi2(rank).cdf).pvalue > 1e-3
    assert stats.kstest(res.mahalanobis().pvalue, "uniform").pvalue > 1e-3
    assert res.normality_tests().pvalue.min() > 1e-3


def test_normal_effects_are_standardised_predictions():
    scenario = Scenario("normal", "ar1")
    res = scenario.results()
    found = pd.DataFrame(scores_of(res).effects, res.random_effects_frame.index)
    assert found.loc["cat"].isna().all()
    for label in found.index.drop("cat"):
        effects = scenario.subject(label).effects
        root = np.linalg.cholesky(scenario.truth.dispersion_re - effects.cov)
        assert_allclose(
            found.loc[label], np.linalg.solve(root, effects.mean), atol=1e-6
        )


@pytest.mark.parametrize("slant", [0.3, 5.0, 300.0])
def test_skewed_score_against_the_skew_t_density(slant):
    def density(s):
        return (
            2 * stats.t.pdf(s, 3) * stats.t.cdf(slant * s * np.sqrt(4 / (3 + s * s)), 4)
        )

    t, zero = np.array([-2.0, -0.01, 0.002, 1.0, 40.0]), np.zeros(5)
    tails = [
        integrate.quad(density, *sorted([v, np.sign(v) * np.inf]), epsabs=0)[0]
        for v in t
    ]
    found = _skewed_score(StudentTail(), np.array([3.0]), zero, zero, t, slant + zero)
    assert_allclose(found, np.sign(t) * stats.norm.isf(tails), atol=1e-5)


def test_the_wrong_part_is_the_one_rejected():
    skewed = Scenario("skew-normal", shape=(20.0, 0.0))
    table = (
        replace(skewed, family="normal")
        .results(many_subjects(skewed, 60))
        .normality_tests()
    )
    assert table.pvalue["effects", "Mardia skewness"] < 1e-4
    assert table.pvalue["residuals"].min() > 0.01
    table = (
        Scenario("normal").results(many_subjects(Scenario("t"), 60)).normality_tests()
    )
    assert table.pvalue["residuals", "Mardia kurtosis"] < 1e-4


def test_without_effects_only_the_residuals_are_tested():
    table = Scenario("t", dispersion=np.zeros((2, 2))).results().normality_tests()
    assert table.pvalue["effects"].isna().all()
    assert (table.nobs["residuals"] == 31).all()


def test_mardia_against_its_definition_and_scipy():
    sample = np.random.default_rng(0).gamma(3, size=(40, 2))
    centred = sample - sample.mean(axis=0)
    products = centred @ np.linalg.solve(np.cov(sample.T, ddof=0), centred.T)
    mean = 2 * 4 * (41 * 3 - 6) / (41 * 43)
    assert_allclose(mardia(sample)[0][:2], [4 * np.mean(products**3) / mean, 4])
    variance = 24 * 40 * 38 * 37 / (41**2 * 43 * 45)
    excess = stats.kurtosis(sample[:, 0]) + 6 / 41
    assert_allclose(mardia(sample[:, :1])[1][0], excess / np.sqrt(variance))


def test_shapiro_keeps_to_the_sizes_it_knows():
    assert shapiro(np.random.default_rng(0).normal(size=6000))[3] == 5000
    assert np.isnan(shapiro(np.arange(3.0))[2])


@pytest.mark.parametrize(
    "name", ["skew-t/three", "skew-t/infinite-shape", "skew-t/uncentred"]
)
@pytest.mark.parametrize("which", [[1], [0, 1]])
def test_effect_density_has_the_true_mean(name, which):
    scenario = SCENARIOS[name]
    res, truth = scenario.results(), scenario.truth
    law = EffectLaw.of(res._problem.spec, res._point, which)
    angles = np.linspace(-6, 6, 400)
    white = np.stack(np.meshgrid(*[np.sinh(angles)] * len(which)), -1).reshape(
        -1, len(which)
    )
    mass = np.exp(law.log_density(white)) * (np.hypot(1, white) * 12 / 399).prod(axis=1)
    assert_allclose(mass.sum(), 1, atol=1e-4)
    assert_allclose(
        mass @ law.effects(white), (truth.shift + truth.skew_mean)[which], atol=1e-3
    )
    assert_allclose(law.root @ law.root.T, truth.dispersion_re[np.ix_(which, which)])
