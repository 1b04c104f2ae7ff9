"""Dirichlet process effects, on data whose clusters or distribution are known."""

import pickle
import runpy
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pairings import SAHU
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smskew
from smskew import DirichletProcess
from smskew.bayes.convergence import diagnose

FORMULA = "y ~ t + (1 | id)"
ATOMS, COUNTS = np.array([-4.0, 0.0, 8.0]), np.array([20, 30, 10])
CLUSTER = np.random.default_rng(0).permutation(np.repeat(range(3), COUNTS))
EFFECTS = ATOMS[CLUSTER]
LABELS = [f"s{j:03}" for j in range(len(CLUSTER))]


def panel(effects, errors, slopes=0.0):
    """Three to six rows for each subject, in no order, about ``10 + t/2``."""
    rng = np.random.default_rng(1)
    who = np.repeat(range(len(effects)), 3 + np.arange(len(effects)) % 4)
    data = pd.DataFrame({"id": [f"s{j:03}" for j in who]})
    data["t"] = data.groupby("id").cumcount() - 1.0
    data["y"] = 10 + effects[who] + (0.5 + slopes + 0 * effects)[who] * data["t"]
    data["y"] += errors.rvs(len(data), random_state=rng)
    return data.sample(frac=1, random_state=rng)


DATA = panel(EFFECTS, stats.norm(0, 0.7))


def sample(data, process, draws=300, formula=FORMULA, **options):
    """The posterior, and all that it warned of."""
    model = smskew.mixedlm(formula, data, re_family=process, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        posterior = model.sample(draws, chains=2, rng=0)
    return posterior, " ".join(str(each.message) for each in caught)


@cache
def clustered(sampler):
    return sample(DATA, DirichletProcess(sampler=sampler))


@pytest.fixture(params=["stick-breaking", "polya-urn"])
def posterior(request):
    return clustered(request.param)[0]


def mean_and_error(draws):
    values = draws.to_numpy(dtype=float).reshape(2, len(draws) // 2, -1)
    size = diagnose(values, list(draws))["ess_bulk"]
    return draws.mean(), draws.std() / np.sqrt(size)


def assert_agree(first, second, together):
    (a, error_a), (b, error_b) = (
        mean_and_error(
            # The base's few atoms leave its dispersion too heavy-tailed for a mean.
            each.draws.assign(
                clusters=each.n_clusters,
                **{"D.Intercept": np.log(each.draws["D.Intercept"])},
            )
        )
        for each in (first, second)
    )
    assert (abs(a - b) < 4 * np.hypot(error_a, error_b)).all()
    gap = (first.coclustering() - second.coclustering()).to_numpy()
    assert np.sqrt((gap**2).mean()) < together


@pytest.mark.thorough
def test_the_two_samplers_agree():
    assert_agree(clustered("stick-breaking")[0], clustered("polya-urn")[0], 0.05)


@pytest.mark.slow
def test_the_two_samplers_agree_on_overlapping_clusters_with_skewed_parts():
    data = panel(EFFECTS / 4, stats.skewnorm(-4))
    first, second = (
        sample(data, DirichletProcess(SAHU, sampler=name), 800, error_family=SAHU)[0]
        for name in ("stick-breaking", "polya-urn")
    )
    assert_agree(first, second, 0.05)


@pytest.mark.thorough
def test_separate_clusters_are_found(posterior):
    together = posterior.coclustering().loc[LABELS, LABELS].to_numpy()
    same = CLUSTER[:, None] == CLUSTER
    assert together[~same].max() < 0.01
    assert together[same].mean() > 0.8
    assert (np.diag(together) == 1).all()
    assert posterior.n_clusters.min() == 3
    assert posterior.n_clusters.index.equals(posterior.draws.index)
    own = posterior.random_effects_frame.loc[LABELS, "Intercept"]
    # A subject's own mean would miss by 0.35.
    assert np.std(own - EFFECTS) < 0.2
    assert abs(np.mean(own + posterior.fe_params["Intercept"] - 10 - EFFECTS)) < 0.2


def test_the_intercept_is_the_population_mean_with_its_uncertainty(posterior):
    error = EFFECTS.std() / np.sqrt(len(EFFECTS))
    assert posterior.params["Intercept"] == pytest.approx(10, abs=0.6 * error)
    assert posterior.bse["Intercept"] == pytest.approx(error, rel=0.25)
    assert posterior.params["t"] == pytest.approx(0.5, abs=4 * posterior.bse["t"])
    assert posterior.cov_re.iloc[0, 0] == pytest.approx(EFFECTS.var(), rel=0.15)
    assert posterior.var_resid == pytest.approx(0.49, rel=0.25)
    line = posterior.params["Intercept"] + posterior.params["t"] * DATA["t"]
    assert_allclose(posterior.predict(), line)


def test_the_concentration_follows_from_the_number_of_clusters(posterior):
    """Given ``K`` clusters, its density is the prior's times ``M^K Γ(M)/Γ(M + N)``."""
    grid = np.linspace(0.005, 30, 3000)
    logs = stats.gamma.logpdf(grid, 2) + special.betaln(grid, len(EFFECTS))
    logs = logs + posterior.n_clusters.to_numpy()[:, None] * np.log(grid)
    excess = posterior.draws[["concentration"]].sub(
        special.softmax(logs, axis=1) @ grid, axis=0
    )
    mean, error = mean_and_error(excess)
    assert (abs(mean) < 4 * error).all()


def test_the_distribution_has_the_true_steps(posterior):
    table = posterior.effect_distribution(values=[-np.inf, -2.0, 4.0, np.inf])
    shares = np.r_[0, COUNTS.cumsum()] / COUNTS.sum()
    assert_allclose(table["cdf"], shares, atol=0.025)
    binomial = 2 * 1.96 * np.sqrt(shares * (1 - shares) / COUNTS.sum())
    assert_allclose(table["upper"] - table["lower"], binomial, atol=0.05)


def test_the_density_keeps_its_modes(posterior):
    density = posterior.effect_distribution()["density"]
    mass = density * np.gradient(density.index)
    assert mass.sum() == pytest.approx(1, abs=0.01)
    # Unsmoothed, the middle mode has the intercept's spread and half of the mass.
    peak = 0.5 * stats.norm.pdf(0, scale=posterior.bse["Intercept"])
    assert density.max() == pytest.approx(peak, rel=0.25)


def test_bad_arguments_are_refused():
    posterior = clustered("stick-breaking")[0]
    for values in ([0.0, np.nan], [[0.0, 1.0]]):
        with pytest.raises(ValueError, match="flat list of numbers"):
            posterior.effect_distribution(values=values)
    with pytest.raises(ValueError, match=r"among the random effects \['Intercept'\]"):
        posterior.effect_distribution("t")


@pytest.mark.parametrize(("kind", "column"), [("hist", "density"), ("cdf", "cdf")])
def test_the_plot_shows_the_estimated_distribution(kind, column):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    posterior = clustered("stick-breaking")[0]
    (panel,) = posterior.plot_effects(kind, fig=figure).axes
    (line,) = (line for line in panel.lines if line.get_label() == "Estimated")
    expected = posterior.effect_distribution()[column].reset_index()
    assert_allclose(line.get_xydata(), expected)


def test_forecasts(posterior):
    known = LABELS[int(np.argmax(CLUSTER == 2))]
    new = pd.DataFrame({"id": [known, "new", "seen"], "t": 2.0})
    history = pd.DataFrame({"id": "seen", "t": [0.0, 1.0], "y": [6.5, 7.0]})
    found = posterior.forecast(new, history, alpha=0.1)
    # Least squares that is told the clusters. The history is shrunk to the first.
    cluster = DATA["id"].map(dict(zip(LABELS, CLUSTER, strict=True)))
    told = smf.ols("y ~ C(cluster) + t", DATA.assign(cluster=cluster)).fit()
    each = told.get_prediction(pd.DataFrame({"cluster": [0, 1, 2], "t": 2.0}))
    mean, sd, shares = each.predicted_mean, each.se_obs, COUNTS / COUNTS.sum()
    whole = np.sqrt(shares @ (sd**2 + (mean - shares @ mean) ** 2))
    assert_allclose(found["mean"][[0, 2]], mean[[2, 0]], atol=0.08)
    assert found["mean"][1] == pytest.approx(shares @ mean, abs=0.3)
    assert_allclose(found["se"], [sd[2], whole, sd[0]], rtol=0.08)
    for end, level in (("lower", 0.05), ("upper", 0.95)):
        below = stats.norm.cdf(found[end].to_numpy()[:, None], mean, sd)
        assert_allclose([below[0, 2], below[1] @ shares, below[2, 0]], level, atol=0.02)
    assert found["mean"][1] == pytest.approx(posterior.predict(new)[1])


def test_simulated_subjects_come_from_the_clusters(posterior):
    def clusters(draws):
        levels = draws.sub(10 + DATA["t"] / 2, axis=0).groupby(DATA["id"]).mean()
        return np.digitize(levels.loc[LABELS], [-2, 4])

    new = clusters(posterior.simulate(200, rng=0))
    for some in (new, new[CLUSTER == 2]):
        shares = np.bincount(some.ravel()) / some.size
        assert_allclose(shares, COUNTS / COUNTS.sum(), atol=0.05)
    same = clusters(posterior.simulate(50, rng=0, conditional=True))
    assert (same == CLUSTER[:, None]).mean() > 0.995
    drawn = posterior.effect_draws(400, rng=0)["Intercept"].groupby("group").mean()
    assert_allclose(drawn, posterior.random_effects_frame["Intercept"], atol=0.15)


def test_criteria_are_marginal_and_near_the_true_mixtures(posterior):
    errors = (DATA["y"] - 10 - DATA["t"] / 2).to_numpy()[:, None] - ATOMS
    logs = pd.DataFrame(stats.norm.logpdf(errors, scale=0.7), DATA["id"])
    truth = special.logsumexp(logs.groupby("id").sum(), 1, COUNTS / COUNTS.sum()).sum()
    criteria = posterior.criteria()
    assert criteria.name == "marginal"
    # Seven parameters are worth a few units either way.
    assert_allclose(criteria[["lpml", "waic", "dic"]] / [1, -2, -2], truth, atol=8)


def test_summary_arviz_and_pickle(posterior):
    summary = posterior.summary()
    assert "can be far too narrow" in " ".join(summary.extra_txt)
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert f"{posterior.n_clusters.mean():.4f}" in text
        assert "concentration" in text
    copy = pickle.loads(pickle.dumps(posterior))
    pd.testing.assert_frame_equal(copy.coclustering(), posterior.coclustering())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ's own notices
        pytest.importorskip("arviz")
        each = posterior.to_arviz().log_likelihood["subject_loglike"]
    cpo = 1 / np.exp(-each).mean(["chain", "draw"]).to_pandas()
    assert_allclose(cpo[LABELS], posterior.cpo[LABELS])


@pytest.mark.thorough
def test_a_truncation_warns_only_if_it_binds():
    assert "truncation" not in clustered("stick-breaking")[1]
    assert "truncation" not in clustered("polya-urn")[1]
    posterior, said = sample(DATA, DirichletProcess("normal", 5, truncation=4), 20)
    assert "truncation at 4 sticks binds" in said
    assert "truncation at 4 sticks binds" in posterior.summary().as_text()
    assert posterior.n_clusters.max() <= 4
    assert "concentration" not in posterior.params


@pytest.mark.slow
def test_a_held_concentration_is_the_limit_of_a_tight_prior():
    held, said = sample(DATA, DirichletProcess(concentration=6))
    prior = stats.gamma(6000, scale=0.001)
    tight, _ = sample(DATA, DirichletProcess(concentration=prior))
    (a, error_a), (b, error_b) = (
        mean_and_error(each.n_clusters.to_frame()) for each in (held, tight)
    )
    assert (abs(a - b) < 4 * np.hypot(error_a, error_b)).all()
    free, error = mean_and_error(clustered("stick-breaking")[0].n_clusters.to_frame())
    assert (a - free > 4 * np.hypot(error_a, error)).all()
    assert tight.params["concentration"] == pytest.approx(6, abs=0.1)
    assert "truncation" not in said


@pytest.mark.slow
def test_a_continuous_law_lies_in_the_band():
    law = stats.gamma(2, loc=-4, scale=2)
    effects = law.ppf((np.arange(200) + 0.5) / 200)
    posterior, _ = sample(panel(effects, stats.norm()), DirichletProcess(SAHU))
    levels = np.linspace(0.1, 0.9, 9)
    table = posterior.effect_distribution(values=law.ppf(levels), alpha=0.01)
    assert ((table["lower"] < levels) & (levels < table["upper"])).all()
    assert_allclose(table["cdf"], levels, atol=0.07)
    assert posterior.bse["Intercept"] == pytest.approx(law.std() / 200**0.5, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("fixed", ["t", "1"])
def test_two_effects(fixed):
    """A slope's mean stays in the effects if no fixed effect can hold it."""
    slopes = np.array([1.0, -1.0, 1.0])[CLUSTER]
    data = panel(EFFECTS, stats.norm(0, 0.7), slopes).eval("t = 100 * t + 50")
    formula = f"y ~ {fixed} + (1 + t | id)"
    posterior, _ = sample(data, DirichletProcess(), formula=formula)
    truth = np.c_[10 + EFFECTS - (0.5 + slopes) / 2, (0.5 + slopes) / 100]
    fe = posterior.fe_params.reindex(["Intercept", "t"], fill_value=0.0)
    found = (posterior.random_effects_frame + fe).loc[LABELS]
    assert (np.abs(found - truth).mean() < [0.25, 0.001]).all()
    assert_allclose(posterior.cov_re, np.cov(truth.T), rtol=0.25, atol=0.003)
    new = pd.DataFrame({"id": "new", "t": [0.0, 400.0]})
    line = truth.mean(axis=0) @ [[1, 1], [0, 400]]
    assert_allclose(posterior.predict(new), line, atol=0.4)
    assert_allclose(posterior.forecast(new)["mean"], posterior.predict(new))
    middle = posterior.effect_distribution("t", 0.005 - fe["t"])
    assert middle["cdf"].item() == pytest.approx(0.5, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("center", [True, False])
def test_sahu_errors(center):
    law = stats.skewnorm(-5, scale=1.5)
    options = {"error_family": SAHU, "center": center}
    posterior, _ = sample(panel(EFFECTS, law), DirichletProcess(SAHU), **options)
    delta, error = -1.5 * 5 / np.sqrt(26), posterior.bse["delta.error"]
    assert posterior.delta_error == pytest.approx(delta, abs=4 * error)
    assert posterior.conf_int().loc["delta.error", 1] < 0
    intercept = 10 + law.mean() * center
    assert posterior.params["Intercept"] == pytest.approx(intercept, abs=0.4)
    new = pd.DataFrame({"id": [LABELS[int(np.argmax(CLUSTER == 1))], "new"], "t": 0.0})
    found = posterior.forecast(new)
    assert_allclose(found["mean"], 10 + law.mean(), atol=0.4)
    assert_allclose(found.iloc[0, 2:], 10 + law.ppf([0.025, 0.975]), atol=0.5)
    assert found["mean"][1] == pytest.approx(posterior.predict(new)[1])
    assert abs(posterior.resid.mean()) < 0.05


@pytest.mark.slow
def test_t_errors_discount_a_noisy_subject():
    noisy = DATA["id"] == LABELS[3]
    data = DATA.assign(y=DATA["y"] + noisy * 8 * (-1) ** DATA["t"])
    posterior, _ = sample(data, DirichletProcess(), error_family="t")
    weights = posterior.subject_weights
    assert weights[LABELS[3]] < 0.05 < weights.drop(LABELS[3]).min()
    assert posterior.scale == pytest.approx(0.49, abs=4 * posterior.bse["scale"])
    new = pd.DataFrame({"id": [LABELS[3], "copy", LABELS[7]], "t": 0.0})
    se = posterior.forecast(new, data[noisy].assign(id="copy"))["se"]
    assert se[1] == pytest.approx(se[0], rel=0.15)
    assert se[0] > 4 * se[2]
    normal, _ = sample(data, DirichletProcess(), 100)
    assert smskew.compare(normal, posterior).index[0].endswith("t errors")


@pytest.mark.slow
def test_serial_correlation_carries_a_residual_into_the_forecast():
    options = {"correlation": smskew.AR(1), "time": "t"}
    truth = {"fe_params": [10, 0.5], "dispersion_re": 1e-8, "scale": 0.49}
    y = smskew.simulate(
        FORMULA, DATA, re_family="normal", corr_params=0.6, rng=0, **truth, **options
    )
    data = DATA.assign(y=y + DATA["id"].map(dict(zip(LABELS, EFFECTS, strict=True))))
    posterior, _ = sample(data, DirichletProcess(), **options)
    rho = posterior.params["ar.L1"]
    assert rho == pytest.approx(0.6, abs=4 * posterior.bse["ar.L1"])
    last = data.sort_values("t").groupby("id").tail(1)
    expected = posterior.fittedvalues + posterior.params["t"] + rho * posterior.resid
    new = last.assign(t=last["t"] + 1)
    for history in (None, data):
        found = posterior.forecast(new, history)
        assert abs(found["mean"] - expected[last.index]).mean() < 0.03
        # A subject whose cluster is in doubt has more than the innovation's spread.
        sd = np.sqrt(posterior.scale * (1 - rho**2))
        assert found["se"].median() == pytest.approx(sd, rel=0.03)


def test_what_needs_a_likelihood_or_a_known_distribution_is_refused():
    process = DirichletProcess()
    model = smskew.mixedlm(FORMULA, DATA, re_family=process)
    values = {"fe_params": [10, 0.5], "dispersion_re": 1.0, "scale": 1.0}
    params = model.make_params(**values)
    with pytest.raises(ValueError, match=r"Use sample\(\), which can"):
        model.fit()
    for method in (model.loglike, model.loglikeobs, model.score, model.at):
        with pytest.raises(ValueError, match=r"no log-likelihood.*sample\(\)"):
            method(params)
    with pytest.raises(ValueError, match="Simulate from the posterior"):
        model.simulate(params)
    with pytest.raises(ValueError, match="Simulate from the posterior"):
        smskew.simulate(FORMULA, DATA, re_family=process, **values)
    with pytest.warns(ConvergenceWarning, match=r"sample\(\)"):
        grid = model.fit_grid(["normal", process])
    assert list(grid.failures) == [process.name]
    normal = smskew.mixedlm(FORMULA, DATA, re_family="normal").fit()
    assert grid.best.llf == pytest.approx(normal.llf)


@pytest.mark.slow
def test_the_process_predicts_the_papers_effects_better_than_the_normal_model(
    monkeypatch,
):
    pytest.importorskip("matplotlib")
    folder = Path(__file__).parents[2] / "examples"
    monkeypatch.syspath_prepend(folder)
    script = runpy.run_path(str(folder / "rikhtehgaran_2013.py"))
    effects = script["draw_effects"](np.random.default_rng(0), 10**6)
    assert effects.mean() == pytest.approx(2.474, abs=0.02)  # As in the paper.
    assert effects.var() == pytest.approx(script["moments"]()["variance"], rel=0.01)
    table = script["study"](replicates=4, draws=300)
    # The distance from the best predictor is steady enough for so few replicates.
    excess = table["excess"]
    assert (excess.filter(like="process") < 0.85 * excess["normal"]).all()
    # The normal model's error is the best linear predictor's, 1/(1/var(b) + 6/16).
    errors = []
    for seed in range(200):
        data, truth = script["draw_data"](np.random.default_rng(seed))
        fit = smskew.mixedlm("y ~ x + (1 | id)", data, re_family="normal").fit()
        errors.append(np.mean((script["predicted_effects"](fit) - truth) ** 2))
    assert np.mean(errors) == pytest.approx(1 / (1 / effects.var() + 6 / 16), rel=0.02)
