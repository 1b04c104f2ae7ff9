import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smskew
from scenarios import FAMILIES, STRUCTURES, Scenario
from smskew.bayes import collapsed

DATA = smskew.datasets.load_sleepstudy()
FORMULA = "Reaction ~ Days + (Days | Subject)"

#: JAGS 4.3.1 under the priors of Lachos, Dey and Cancho (2009): mean and sd of sex,
#: age, scale, D.Intercept, delta.Intercept and the tail's parameters; DIC; LPML.
JAGS = {
    "skew-normal": (
        [
            (-0.049, 0.050),
            (0.0146, 0.0035),
            (0.0435, 0.0024),
            (0.297, 0.052),
            (0.489, 0.067),
        ],
        322.3,
        -163.5,
    ),
    "skew-t": (
        [
            (-0.060, 0.045),
            (0.0144, 0.0033),
            (0.0330, 0.0026),
            (0.213, 0.043),
            (0.402, 0.066),
            (8.46, 1.97),
        ],
        275.7,
        -139.1,
    ),
    "skew-slash": (
        [
            (-0.055, 0.048),
            (0.0146, 0.0033),
            (0.0227, 0.0023),
            (0.145, 0.032),
            (0.330, 0.058),
            (1.99, 0.33),
        ],
        279.6,
        -140.5,
    ),
    "skew-contaminated-normal": (
        [
            (-0.056, 0.047),
            (0.0147, 0.0033),
            (0.0263, 0.0027),
            (0.162, 0.036),
            (0.344, 0.065),
            (0.335, 0.082),
            (0.338, 0.039),
        ],
        273.2,
        -137.6,
    ),
}


def briefly(model, draws=50, **options):
    with pytest.warns(ConvergenceWarning):
        return model.sample(draws, **{"warmup": 10, "chains": 2, "rng": 0} | options)


@pytest.fixture(scope="module")
def model():
    return smskew.mixedlm(
        FORMULA, DATA, re_family="skew-t", correlation=smskew.AR(1), time="Days"
    )


@pytest.fixture(scope="module")
def posterior(model):
    return model.sample(rng=0)


@pytest.fixture(scope="module")
def short(model):
    return briefly(model)


@pytest.mark.thorough
@pytest.mark.parametrize("family", JAGS)
def test_framingham_agrees_with_jags(shared_data, family):
    model = smskew.mixedlm(
        "chol ~ sex + age + t + (1 + t | id)",
        shared_data("framingham"),
        re_family=family,
        center=False,
    )
    found = model.sample(priors=smskew.Priors.lachos(family), rng=0)
    moments, dic, lpml = JAGS[family]
    names = [
        "sex",
        "age",
        "scale",
        "D.Intercept",
        "delta.Intercept",
        *found.tail_params.index,
    ]
    mean, sd = np.array(moments).T
    assert (np.abs(found.params[names] - mean) < 0.25 * sd).all()
    np.testing.assert_allclose(found.bse[names], sd, rtol=0.2)
    np.testing.assert_allclose(found.criteria()[["dic", "lpml"]], [dic, lpml], atol=2)
    assert found.criteria()["l_measure"] == pytest.approx(90.8, abs=1)  # their Table 1
    assert (found.diagnostics.r_hat < 1.01).all()
    assert (found.diagnostics[["ess_bulk", "ess_tail"]] > 400).all(axis=None)


def test_rad_is_that_of_rikhtehgaran_and_kazemi(shared_data):
    data = shared_data("framingham").groupby("id").filter(lambda rows: len(rows) == 6)
    found = briefly(
        smskew.mixedlm("chol ~ sex + age + t + (1 + t | id)", data, re_family="normal"),
        150,
    )
    assert found.criteria()["rad"] == pytest.approx(82.1, abs=0.7)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "scenario",
    [
        *(Scenario(f, s) for f, s in zip(FAMILIES, [*STRUCTURES, "ar1"], strict=True)),
        Scenario("skew-t", effects="blocks", held=("nu",), center=False),
    ],
    ids=lambda s: f"{s.family}, {s.structure}",
)
def test_the_posterior_covers_the_truth(scenario):
    scenario = Scenario(
        **vars(scenario) | {"attended": {i: range(i % 3, 7) for i in range(60)}}
    )
    found = briefly(scenario.model(), 100)
    assert (np.abs(found.params - scenario.params) < 4 * found.bse).all()
    assert np.isfinite(found.criteria()).all()
    assert "Priors" in found.summary().as_text()


def test_the_results_are_summaries_of_the_draws(model, posterior):
    assert posterior.converged
    assert posterior.draws.index.names == ["chain", "draw"]
    assert list(posterior.draws) == model.param_names
    assert posterior.dispersion_re.loc["Intercept", "Days"] == pytest.approx(
        posterior.draws["D.Intercept.Days"].mean()
    )
    assert posterior.tail_params["nu"] == pytest.approx(posterior.draws.nu.mean())
    assert posterior.conf_int(0.1).loc["Days", 0] == np.quantile(
        posterior.draws.Days, 0.05
    )
    text = posterior.summary().as_text()
    assert f"{posterior.params['ar.L1']:.4f}" in text
    assert "gamma(2, loc=2, scale=10)" in text


@pytest.mark.thorough
def test_effects_and_forecasts_average_over_the_draws(model, short):
    each = [model.at(row) for _, row in short.draws.iterrows()]
    new = pd.DataFrame({"Subject": [308, 1], "Days": [12, 3]})
    for name in (
        "random_effects_frame",
        "subject_weights",
        "cov_re",
        "skew_re",
        "fittedvalues",
    ):
        np.testing.assert_allclose(
            getattr(short, name),
            np.mean([getattr(r, name) for r in each], axis=0),
            rtol=1e-6,
            err_msg=name,
        )
    means = np.array([r.random_effects[308] for r in each])
    total = np.mean([r.random_effects_cov[308] for r in each], axis=0) + np.cov(
        means.T, ddof=0
    )
    np.testing.assert_allclose(short.random_effects_cov[308], total, rtol=1e-6)
    ahead = np.array([r.forecast(new)[["mean", "se"]] for r in each])
    found = short.forecast(new)
    np.testing.assert_allclose(found["mean"], ahead[..., 0].mean(axis=0))
    np.testing.assert_allclose(found["mean"], short.predict(new, conditional=True))
    np.testing.assert_allclose(
        found.se**2, (ahead[..., 1] ** 2).mean(axis=0) + ahead[..., 0].var(axis=0)
    )
    np.testing.assert_allclose(
        short.predict(new),
        short.fe_params["Intercept"] + short.fe_params["Days"] * new.Days,
    )


@pytest.mark.thorough
def test_simulations_agree_with_the_averages(short):
    effects = short.effect_draws(1500, rng=0).xs(308, level="group")
    cov = short.random_effects_cov[308]
    assert (
        np.abs(effects.mean()[:2] - short.random_effects[308])
        < 4 * np.sqrt(np.diag(cov) / 1500)
    ).all()
    np.testing.assert_allclose(effects.var()[:2], np.diag(cov), rtol=0.15)
    assert effects.weight.mean() == pytest.approx(short.subject_weights[308], rel=0.05)
    replicates = short.simulate(600, rng=0, conditional=True)
    assert ((replicates.T - DATA.Reaction) ** 2).sum(axis=1).mean() == pytest.approx(
        short.criteria()["l_measure"], rel=0.05
    )
    fresh = short.simulate(600, rng=0)[DATA.Days == 9].to_numpy()
    limits = short.forecast(
        pd.DataFrame({"Subject": [1], "Days": [9]}), alpha=0.2
    ).iloc[0]
    np.testing.assert_allclose(
        [(fresh < limits.lower).mean(), (fresh > limits.upper).mean()], 0.1, atol=0.015
    )


def test_criteria_follow_their_definitions(model, short):
    loglike = np.array([model.loglikeobs(row) for _, row in short.draws.iterrows()])
    deviance, criteria = -2 * loglike.sum(axis=1).mean(), short.criteria()
    np.testing.assert_allclose(short.cpo, stats.hmean(np.exp(loglike)))
    lppd = special.logsumexp(loglike, axis=0, b=1 / len(loglike))
    expected = [
        deviance + 2 * 10,
        deviance + 10 * np.log(180),
        np.log(short.cpo).sum(),
        -2 * (lppd - loglike.var(axis=0, ddof=1)).sum(),
    ]
    np.testing.assert_allclose(criteria[["eaic", "ebic", "lpml", "waic"]], expected)


@pytest.mark.thorough
def test_compare_and_arviz_take_posteriors(posterior):
    normal = smskew.mixedlm(FORMULA, DATA, re_family="normal").sample(rng=0)
    table = smskew.compare(normal, posterior)
    assert list(table.index) == ["skew-t, AR(1)", "normal"]
    with pytest.raises(ValueError, match="different criteria"):
        smskew.compare(normal, normal.model.fit())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ's own notices
        arviz = pytest.importorskip("arviz")
        both = {"heavy": posterior.to_arviz(), "normal": normal.to_arviz()}
        assert list(arviz.compare(both).index) == ["heavy", "normal"]
        loo = arviz.loo(both["heavy"])
        sizes = arviz.ess(both["heavy"])
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        posterior.criteria()["lpml"], abs=1.5
    )
    assert float(sizes["nu"]) == pytest.approx(
        posterior.diagnostics.ess_bulk["nu"], rel=0.01
    )
    assert normal.to_arviz(thin=10).log_likelihood["subject_loglike"].shape == (
        4,
        100,
        18,
    )


def test_default_priors_follow_the_units(short):
    data = DATA.assign(Reaction=DATA.Reaction / 1e6 + 3, Days=DATA.Days * 86400.0)
    other = briefly(
        smskew.mixedlm(
            FORMULA, data, re_family="skew-t", correlation=smskew.AR(1), time="Days"
        )
    )
    np.testing.assert_allclose(other.draws.Days * 86400e6, short.draws.Days, rtol=1e-3)
    np.testing.assert_allclose(other.draws.nu, short.draws.nu, rtol=1e-3)


@pytest.mark.thorough
def test_the_draws_do_not_depend_on_n_jobs(model, short):
    pd.testing.assert_frame_equal(
        briefly(model, n_jobs=2).draws, short.draws, check_exact=True
    )
    pd.testing.assert_frame_equal(
        briefly(model, 10, thin=5).draws.droplevel(1),
        short.draws.iloc[4::5].droplevel(1),
    )
    assert not short.draws.loc[0].equals(short.draws.loc[1])


def test_poor_mixing_gives_one_warning_with_a_remedy(model):
    with pytest.warns(
        ConvergenceWarning, match="for Intercept, Days.*times as many draws"
    ) as caught:
        found = model.sample(20, chains=1, rng=0)
    assert len(caught) == 1
    assert not found.converged
    assert np.isfinite(found.diagnostics).all(axis=None)


@pytest.mark.thorough
def test_an_interrupt_returns_the_draws_so_far(model, posterior, monkeypatch):
    run, calls = collapsed.CollapsedSampler.run, iter(range(4 + 4 + 2))

    def interrupted(self, *arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return run(self, *arguments)

    monkeypatch.setattr(collapsed.CollapsedSampler, "run", interrupted)
    with pytest.warns(ConvergenceWarning, match="interrupted after 250 of 1000"):
        partial = model.sample(rng=0)
    assert partial.interrupted
    assert "interrupted" in partial.summary().as_text()
    pd.testing.assert_frame_equal(partial.draws, posterior.draws.query("draw < 250"))


@pytest.mark.thorough
def test_nothing_is_kept_for_each_subject_and_draw():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(10_000), 2)})
    data["y"] = rng.normal(size=10_000)[data.id] + rng.normal(size=20_000)
    model = smskew.mixedlm("y ~ 1 + (1 | id)", data, re_family="normal")
    tracemalloc.start()
    found = model.sample(300, 10, rng=0)
    assert np.isfinite(found.cpo).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000 * 1200 * 8 / 2


def test_a_pickled_posterior_forecasts(short):
    new = pd.DataFrame({"Subject": [308], "Days": [12]})
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(short)).forecast(new), short.forecast(new)
    )


def test_plots_show_each_chain(short):
    figure_module = pytest.importorskip("matplotlib.figure")
    figure = short.plot_trace(fig=figure_module.Figure())
    assert [ax.get_title() for ax in figure.axes] == list(short.params.index)
    np.testing.assert_array_equal(
        figure.axes[1].lines[1].get_ydata(), short.draws.Days.loc[1]
    )
    ax = figure_module.Figure().subplots()
    assert short.plot_density("Days", ax=ax) is ax.figure
    assert np.trapezoid(*ax.lines[0].get_data()[::-1]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws must be"),
        ({"chains": 1.5}, "chains must be"),
        ({"priors": {"nu": 3}}, "smskew.Priors"),
        ({"priors": lambda: smskew.Priors(scale=stats.gamma)}, "with its arguments"),
        ({"priors": lambda: smskew.Priors(fixed=3)}, r"tuple \(mean, sd\)"),
        ({"priors": lambda: smskew.Priors(fixed=(0, [1, 2, 3]))}, "one value for each"),
        ({"priors": lambda: smskew.Priors(delta=(0, -1))}, "positive sds"),
        ({"priors": lambda: smskew.Priors(dispersion=(1, 1))}, "df above 1"),
        (
            {"priors": lambda: smskew.Priors(tail={"gamma": stats.uniform()})},
            r"are \['nu'\]",
        ),
        (
            {"priors": lambda: smskew.Priors(tail={"nu": stats.uniform()})},
            "no mass between 1",
        ),
    ],
)
def test_bad_arguments_are_refused(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.sample(**{k: v() if callable(v) else v for k, v in options.items()})


@pytest.mark.thorough
def test_priors_that_confine_a_parameter_are_obeyed(model):
    priors = smskew.Priors(
        scale=stats.uniform(100, 100),
        tail={"nu": stats.uniform(20, 5)},
        correlation={"ar.L1": stats.uniform(-0.5, 0.5)},
    )
    draws = briefly(model, priors=priors).draws
    for name, limits in {
        "scale": (100, 200),
        "nu": (20, 25),
        "ar.L1": (-0.5, 0),
    }.items():
        assert draws[name].between(*limits).all()
