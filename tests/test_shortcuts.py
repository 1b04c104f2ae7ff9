"""Each quick way gives what the long way does."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import release
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import smskew
from smskew.data.chunk import Chunk
from smskew.data.clusters import take_units
from smskew.inference.bootstrap import simulated_rows
from smskew.inference.refit import refit
from smskew.likelihood import tuning
from smskew.likelihood.integrated import density
from smskew.ml import regularized
from smskew.ml.search import Search
from smskew.numerics.compiled import log_probit, probit_table
from smskew.parameters import SearchCoordinates


def study(subjects, random="t", shape=(6, 1)):
    data = pd.DataFrame(np.ndindex(subjects, 5), columns=["id", "t"])
    data["x"] = np.random.default_rng(0).normal(size=len(data))
    truth = {"fe_params": [1, 0.5, 0], "dispersion_re": [[3, 0.1], [0.1, 0.2]]}
    truth |= {"re_family": "skew-t", "skew_re": shape, "tail_params": 6, "scale": 1}
    data["y"] = smskew.simulate("y ~ t + x + (t | id)", data, rng=0, **truth)
    return f"y ~ t + x + ({random} | id)", data


def evaluated(model, reml=False, penalty=None):
    coords = SearchCoordinates(model._problem.spec, None, penalty)
    coords.origin += 0.3
    x = np.random.default_rng(1).uniform(0.2, 0.6, (3, coords.size))
    problem = model._problem
    return problem.likelihood.objective(coords, problem.panel, reml).evaluate(x)


def assert_same(ours, theirs):
    assert_allclose(ours.value, theirs.value, rtol=1e-12)
    for name in "gradient", "hessian":
        expected = getattr(theirs, name)
        assert_allclose(getattr(ours, name), expected, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("t + x", {"re_family": "skew-t"}),
        ("t", {"re_family": "skew-contaminated-normal"}),
        ("t", {"re_family": "skew-slash", "center": False}),
        ("t + x |", {"re_family": "skew-normal"}),
        ("t |", {"re_family": "t", "correlation": smskew.AR(1)}),
    ],
)
@pytest.mark.parametrize("penalty", [None, regularized._ShapePenalty(2)])
def test_the_exact_derivatives_of_the_coordinates(
    random, options, penalty, monkeypatch
):
    formula, data = study(12, random)
    model = smskew.mixedlm(formula.replace("| |", "||"), data, **options)
    ours = evaluated(model, penalty=penalty)
    monkeypatch.setattr(SearchCoordinates, "is_polynomial", False)
    monkeypatch.setattr(SearchCoordinates, "is_angular", False)
    assert_same(ours, evaluated(model, penalty=penalty))


@pytest.mark.parametrize("structure", [None, smskew.AR(2), smskew.DEC()], ids=str)
def test_balanced_subjects_share_their_algebra(structure, monkeypatch):
    def build():
        return smskew.mixedlm(*study(30), re_family="skew-t", correlation=structure)

    assert build()._problem.panel.chunks[0].is_balanced
    ours = evaluated(build(), reml=True)
    monkeypatch.setattr(Chunk, "is_balanced", False)
    assert_same(ours, evaluated(build(), reml=True))


def test_one_subject_at_other_times_is_not_balanced():
    formula, data = study(30, "1")
    data.loc[data.index[-1], "t"] = 7
    model = smskew.mixedlm(formula, data, correlation=smskew.AR(1), time="t")
    assert not model._problem.panel.chunks[0].is_balanced


def assert_same_maxima(result, resamples):
    problem, fit = result._problem, result._fit
    assert fit.is_unrivalled
    for rows in resamples:
        whole = refit(problem, fit, rows, alike=False)
        assert refit(problem, fit, rows).llf > whole.llf - 1e-5


@pytest.mark.parametrize("random", ["1", "t"])
def test_a_refit_from_nearby_starts(random, monkeypatch):
    result = smskew.mixedlm(*study(150, random), re_family="skew-t").fit()
    rows = [simulated_rows(result._problem, result._point, j) for j in range(4)]
    assert_same_maxima(result, rows)
    monkeypatch.setattr(Search, "run", None)
    assert refit(result._problem, result._fit, rows[0]).converged


def test_a_refit_searches_again_where_the_skewness_has_gone():
    result = smskew.mixedlm(*study(150)).fit()
    rows, other = result._problem.design.rows, study(150, shape=(-1, 3))[1]
    assert_same_maxima(result, [replace(rows, endog=other.y.to_numpy())])


def test_resamples_whose_skewness_turns(shared_data):
    """The old estimates alone lead to a lower peak in both."""
    formula = "chol ~ sex + age + t + (t | id)"
    result = smskew.mixedlm(
        formula, shared_data("framingham"), re_family="skew-t"
    ).fit()
    rows, draws = result._problem.design.rows, map(np.random.default_rng, (22, 264))
    chosen = (rng.integers(200, size=200) for rng in draws)
    assert_same_maxima(result, [take_units(rows, np.arange(200), c) for c in chosen])


def test_the_last_step_on_large_data(monkeypatch):
    model = smskew.mixedlm(*study(2500), re_family="skew-t")
    ours = model.fit()
    monkeypatch.setattr(regularized, "_MANY", np.inf)
    assert_allclose(ours.bse, model.fit().bse, rtol=2e-3)


def test_the_table_of_the_normal_distribution_function():
    x = np.random.default_rng(0).uniform(-40, 9, 10_000)
    tabled = np.vectorize(lambda x: log_probit(probit_table(), x))
    x = np.r_[x, -45.0, -300.0, -1e3]
    logs, slopes = tabled(x)
    assert_allclose(logs, special.log_ndtr(x), atol=2e-7, rtol=0)
    ratios = np.exp(stats.norm.logpdf(x) - special.log_ndtr(x))
    assert_allclose(slopes, ratios, atol=2e-7, rtol=0)


def test_the_short_rule_of_the_skew_slash():
    ranges = [[1, 0, -6], [18, 30, 6]], [[1, 0, -9], [38, 110, 16]]
    rng = np.random.default_rng(0)
    n, m, a = np.vstack([rng.uniform(*ends, (600, 3)) for ends in ranges]).T

    def integrand(root):
        own = root ** (n + 3) * np.exp(-(root**2) * m / 2) * special.ndtr(root * a)
        return 8 * own / np.exp(found)

    found = smskew.Slash().tail.log_kernel(n, m, a, [np.array(2.0)])
    assert_allclose(integrate.quad_vec(integrand, 0, 1)[0], 1, rtol=2e-8)


@pytest.mark.thorough
def test_skewed_effects_with_almost_no_variance_mix():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(480, 2)), columns=["u", "v"])
    data["id"] = data.index // 8
    data["y"] = 2 * rng.exponential(size=60)[data.id] + rng.normal(size=480)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = smskew.mixedlm("y ~ u + v + (u + v | id)", data).sample(
            300, chains=2, rng=0
        )
    assert posterior.diagnostics.ess_bulk.min() > 40  # The collapsed sampler gives 5.


@pytest.mark.thorough
@pytest.mark.parametrize("q", [7, 8])
def test_a_race_of_the_starts_loses_no_maximum(q, monkeypatch):
    """With seven effects, the winner is far behind after two steps."""
    model = release.with_effects(q)
    ours = model.fit(cov_type="observed")
    monkeypatch.setattr(tuning, "MANY_EFFECTS", np.inf)
    whole = model.fit(cov_type="observed")
    assert len(ours.mle_retvals["peaks"]) < len(whole.mle_retvals["peaks"])
    assert_allclose(ours.llf, whole.llf, atol=1e-6, rtol=0)


@pytest.mark.thorough
@pytest.mark.parametrize("effects", [0.0, 3.0, 1e4])
@pytest.mark.parametrize("errors", [-4.0, 0.5, 80.0])
def test_the_samplers_march_over_one_effect(effects, errors):
    formula, data = study(30, "1")
    data.loc[data.id == 3, "y"] += 25
    model = smskew.mixedlm(formula, data[:-2], error_family="sahu-skew-normal")
    given = {"fe_params": [1, 0.5, 0], "dispersion_re": [[3.0]], "scale": 2.0}
    params = model.make_params(skew_re=[effects], skew_error=errors, **given)
    problem = model._problem
    integrator = problem.likelihood.integrator
    at = problem.panel, problem.layout.point(params)[None]
    marched = density.subject_density(integrator.for_sampling(), *at)
    assert_allclose(
        marched, density.subject_density(integrator, *at), atol=1e-4, rtol=1e-5
    )
