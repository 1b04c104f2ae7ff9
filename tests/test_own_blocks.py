"""A block of parameters that is defined outside the package works with every tool.

Each is checked against a dense formula, or against the same model spelt without it.
"""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from feature_pairs import FEATURES, study
from numpy.testing import assert_allclose
from own_blocks import BrownianMotion, SpreadOfErrors, SpreadOfFirstEffect
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smskew

TIMES = np.arange(6.0)
WALK = np.minimum(TIMES[:, None], TIMES)


def walks(subjects=60, drift=0.8, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.ndindex(subjects, 6), columns=["id", "t"])
    walk = rng.multivariate_normal(0 * TIMES, drift * WALK, subjects, method="eigh")
    effects = rng.exponential(1.5, subjects)[data.id]
    noise = walk.ravel() + rng.normal(size=len(data))
    return data.assign(y=2 + 0.5 * data.t + effects + noise)


def walk_model(data, family="normal", blocks=None):
    blocks = [BrownianMotion()] if blocks is None else blocks
    return smskew.mixedlm(
        "y ~ t + (1 | id)", data, re_family=family, time="t", blocks=blocks
    )


def dense_covariance(params, times=TIMES):
    walk = np.minimum(times[:, None], times)
    errors = params["scale"] * np.eye(len(times))
    return params["D.Intercept"] + params["drift"] * walk + errors


def dense_loglike(params, data):
    residuals = (data.y - params["Intercept"] - params["t"] * data.t).to_numpy()
    law = stats.multivariate_normal(cov=dense_covariance(params))
    return law.logpdf(residuals.reshape(-1, 6)).sum()


@pytest.fixture(scope="module")
def data():
    return walks()


@pytest.fixture(scope="module")
def result(data):
    return walk_model(data).fit()


def test_the_fit_is_the_maximum_of_the_dense_likelihood(result, data):
    names = result.params.index

    def loss(values):
        return -dense_loglike(pd.Series(values, names), data)

    bounds = [(None, None)] * 2 + [(0.01, None)] * 3
    best = optimize.minimize(loss, [2, 0.5, 1, 1, 1], bounds=bounds, tol=1e-13)
    assert result.llf == pytest.approx(-loss(result.params), abs=1e-8)
    assert result.llf > -best.fun - 1e-7
    assert_allclose(result.params, best.x, rtol=1e-3)


def test_the_standard_errors_invert_the_dense_information(result, data):
    from statsmodels.tools.numdiff import approx_hess

    def loglike(values):
        return dense_loglike(pd.Series(values, result.params.index), data)

    hessian = approx_hess(result.params.to_numpy(), loglike)
    assert_allclose(result.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3)
    assert_allclose(result.model.hessian(result.params), hessian, rtol=2e-3, atol=1e-2)


def test_the_summary_has_a_line_and_a_table(result):
    text = result.summary().as_text()
    assert "With Brownian motion." in text
    row = next(line for line in text.splitlines() if line.startswith("drift"))
    assert f"{result.params['drift']:.4f}" in row
    assert f"{result.bse['drift']:.4f}" in row


def test_the_likelihood_ratio_is_referred_to_a_boundary():
    data = walks(drift=0.4)
    full, null = walk_model(data).fit(), walk_model(data, blocks=[]).fit()
    statistic, pvalue, df = full.compare_lr_test(null)
    assert df == 1
    assert 0.5 < statistic < 20
    assert statistic == pytest.approx(2 * (full.llf - null.llf))
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)
    with pytest.raises(ValueError, match="see its Brownian motion"):
        null.compare_lr_test(full)
    assert list(smskew.compare(full, null).index) == [
        "normal, Brownian motion",
        "normal",
    ]


def test_a_boundary_is_reported():
    data = walks(drift=0.0)
    # Errors that shrink with time, which no random walk explains.
    data["y"] += np.random.default_rng(1).normal(size=len(data)) * (5 - data.t) / 2
    result = walk_model(data).fit()
    assert result.params["drift"] == 0
    assert list(result.at_boundary) == ["drift"]
    assert "The random walk has no variance." in result.summary().as_text()


def test_forecasts_and_effects_are_those_of_the_dense_normal(result, data):
    params = result.params
    residuals = (data.y - params["Intercept"] - params["t"] * data.t).to_numpy()[:6]
    joint = dense_covariance(params, np.r_[TIMES, 8])
    slopes = np.linalg.solve(joint[:6, :6], joint[:6, 6])
    line = params["Intercept"] + 8 * params["t"]
    table = result.model.at(params).forecast(pd.DataFrame({"id": [0, 99], "t": 8}))
    assert_allclose(table["mean"], [line + slopes @ residuals, line])
    assert_allclose(table.se**2, [joint[6, 6] - slopes @ joint[:6, 6], joint[6, 6]])
    effect = params["D.Intercept"] * np.linalg.solve(joint[:6, :6], residuals).sum()
    assert result.random_effects[0].item() == pytest.approx(effect)
    assert_allclose(result.error_cov(0), joint[:6, :6] - params["D.Intercept"])
    assert_allclose(result.predict(data[:6], conditional=True), result.fittedvalues[:6])
    assert result.icc == pytest.approx(
        params["D.Intercept"] / np.diag(joint)[:6].mean()
    )


def test_without_a_time_column_new_rows_follow_their_subjects(result, data):
    untimed = smskew.mixedlm(
        "y ~ t + (1 | id)", data, re_family="normal", blocks=[BrownianMotion()]
    )
    new = pd.DataFrame({"id": [0, 0, 99], "t": [6, 7, 0]})
    tables = (m.at(result.params).forecast(new) for m in (untimed, result.model))
    assert_allclose(*tables)


def test_simulated_responses_have_the_dense_covariance(result):
    draws = result.simulate(500, rng=0).to_numpy().reshape(60, 6, -1)
    covariance = np.cov(np.moveaxis(draws, 1, 0).reshape(6, -1))
    assert_allclose(covariance, dense_covariance(result.params), rtol=0.05)


def test_it_survives_saving(result):
    file = io.BytesIO()
    result.save(file)
    file.seek(0)
    twin = smskew.load(file)
    new = pd.DataFrame({"id": [0], "t": [8]})
    assert twin.summary().as_text() == result.summary().as_text()
    assert_allclose(twin.forecast(new), result.forecast(new))


@pytest.mark.thorough
def test_the_posterior_is_that_of_importance_sampling(data):
    """The prior of the drift is the block's, and the other priors are nearly flat."""
    priors = smskew.Priors(
        fixed=(0, 1000), dispersion=(4, 6.0), scale=stats.invgamma(2, scale=2)
    )
    posterior = walk_model(data).sample(priors=priors, rng=0)
    rng, centre = np.random.default_rng(0), posterior.draws.mean()
    proposal = stats.multivariate_t(centre, 1.5 * posterior.draws.cov(), 6, seed=rng)
    points = pd.DataFrame(proposal.rvs(6000), columns=centre.index)
    points = points[(points.iloc[:, 2:] > 0).all(axis=1)]
    root = np.sqrt(5 * points.drift / points.scale)
    logs = (
        points.apply(dense_loglike, axis=1, data=data)
        + stats.invgamma(2, scale=3).logpdf(points["D.Intercept"])
        + stats.invgamma(2, scale=2).logpdf(points.scale)
        + stats.halfnorm.logpdf(root)
        + np.log(root / points.drift)
        - proposal.logpdf(points)
    )
    weights = np.exp(logs - logs.max())
    expected = weights @ points / weights.sum()
    assert (abs(posterior.params - expected) < 0.1 * posterior.draws.std()).all()
    text = posterior.summary().as_text()
    assert "half-normal for the walk's last sd" in text
    ahead = posterior.forecast(pd.DataFrame({"id": [0], "t": [8]}))
    plug_in = posterior.model.at(posterior.params).forecast(ahead.assign(id=0, t=8))
    assert_allclose(ahead, plug_in, rtol=0.05)


STUDY = study(24).drop(4)
NEW = study(24).loc[[4, 9, 38, 64]].assign(id=[0, 1, 7, 99])
#: Models that between them use every likelihood.
MODELS = {
    "normal": ("", {"re_family": "normal"}),
    "skew-t, AR(1)": ("", {"re_family": "skew-t", "correlation": smskew.AR(1)}),
    "by visit": ("", {"re_family": "t", "variance": "~ C(t)"}),
    "eyes": (" + (1 | id:eye)", {"re_family": "skew-normal"}),
    "sites": (" + (1 | site)", {"re_family": "skew-normal"}),
    "raters": (" + (1 | rater)", {"re_family": "normal"}),
    "censored": ("", {"re_family": "skew-normal", "left_censored": "under"}),
} | {
    name: ("", FEATURES["family"][name].options)
    for name in ("t errors", "skewed errors", "Sahu errors", "independent t")
}


def spelt(random, name, table=STUDY, **more):
    term, options = MODELS[name]
    response = "limited" if name == "censored" else "y"
    formula = f"{response} ~ t + ({random} | id){term}"
    return smskew.mixedlm(formula, table, time="t", subject="id", **options | more)


def assert_same_answers(ours, theirs, new, effects=1.0):
    def close(first, second):
        assert_allclose(first, second, rtol=2e-3, atol=2e-3)

    close(ours.llf, theirs.llf)
    close(ours.forecast(new), theirs.forecast(new))
    close(ours.random_effects_frame, theirs.random_effects_frame * effects)
    close(ours.fittedvalues, theirs.fittedvalues)
    close(ours.residuals("decorrelated"), theirs.residuals("decorrelated"))
    close(ours.variance_shares, theirs.variance_shares)
    spreads = [each.simulate(2000, rng=0).std(axis=1) for each in (ours, theirs)]
    assert np.median(abs(spreads[0] / spreads[1] - 1)) < 0.05


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_a_scale_of_the_errors_is_a_variance_formula(name):
    ours = spelt("1", name, blocks=[SpreadOfErrors("~ dose")]).fit()
    variance = MODELS[name][1].get("variance", "~ 1") + " + dose"
    theirs = spelt("1", name, variance=variance).fit()
    assert_allclose(ours.params, theirs.params, rtol=5e-3, atol=5e-3)
    assert_allclose(ours.bse_fe, theirs.bse_fe, rtol=1e-2)
    assert_same_answers(ours, theirs, NEW)


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_a_scale_of_the_effects_is_a_column_of_z(name):
    """At the estimate they are one model, and no other scale fits better."""
    ours = spelt("1", name, blocks=[SpreadOfFirstEffect("~ dose")]).fit()
    slope = ours.params["effect spread.dose"]
    others = ours.params.drop("effect spread.dose").to_numpy()

    def with_column(table, slope):
        return table.assign(z=np.exp(slope * table.dose))

    def model(slope):
        return spelt("0 + z", name, with_column(STUDY, slope))

    scales = with_column(STUDY, slope).groupby("id").z.first().to_numpy()[:, None]
    given = ours.model.at(ours.params), model(slope).at(others)
    assert_same_answers(*given, with_column(NEW, slope), scales)
    assert ours.converged
    assert ours.llf == pytest.approx(model(slope).fit().llf, abs=2e-3)
    for step in (-0.05, 0.05):
        assert model(slope + step).loglike(others) < ours.llf


def test_a_scale_acts_on_the_users_effect_and_not_the_orthogonalised_one():
    blocks = [SpreadOfFirstEffect("~ dose")]
    ours = spelt("1 + t", "skew-t, AR(1)", blocks=blocks)
    table = STUDY.assign(z=np.exp(0.4 * STUDY.dose))
    theirs = spelt("0 + z + t", "skew-t, AR(1)", table)
    params = theirs.make_params(
        fe_params=[0, 0.5],
        dispersion_re=[[2, 0.3], [0.3, 0.4]],
        scale=1.5,
        delta_re=[1, 0.2],
        tail_params=[5],
        corr_params=[0.3],
    )
    assert ours.loglike(np.r_[params, 0.4]) == pytest.approx(theirs.loglike(params))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["skew-t, AR(1)", "sites", "censored"])
def test_both_samplers_find_a_scale_of_the_effects(name):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.ndindex(120, 5), columns=["id", "t"])
    table["dose"] = table.id % 4 - 1.5
    effects = np.exp(0.5 * table.dose) * rng.exponential(2, 120)[table.id]
    y = effects - 2 * np.exp(0.5 * table.dose) + rng.normal(size=len(table))
    table = table.assign(y=y, under=y < -2, limited=y.clip(-2), site=table.id // 20)
    model = spelt("1", name, table, blocks=[SpreadOfFirstEffect("~ dose")])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        posterior = model.sample(250, chains=2, rng=0)
    fit, label = model.fit(), "effect spread.dose"
    assert abs(posterior.params[label] - fit.params[label]) < 0.6 * fit.bse[label]
    assert abs(fit.params[label] - 0.5) < 3 * fit.bse[label]
    assert_allclose(posterior.random_effects_frame, fit.random_effects_frame, atol=0.4)
    means = (each.forecast(NEW.assign(t=5))["mean"] for each in (posterior, fit))
    assert_allclose(*means, atol=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": [SpreadOfFirstEffect("~ t")]}, "constant within a subject"),
        ({"blocks": [SpreadOfErrors("~ abs(y)")]}, "cannot depend on the response"),
        ({"blocks": [BrownianMotion(), BrownianMotion()]}, "Two blocks are called"),
        (
            {"blocks": [BrownianMotion()], "error_family": "skew-normal"},
            "Skewed errors take no Brownian motion",
        ),
        (
            {"blocks": [SpreadOfFirstEffect("~ dose")], "center": False},
            "Use center=True",
        ),
        (
            {
                "blocks": [SpreadOfFirstEffect("~ dose")],
                "re_family": smskew.DirichletProcess(),
            },
            "A Dirichlet process takes no effect spread",
        ),
    ],
)
def test_what_a_block_cannot_take_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        smskew.mixedlm("y ~ t + (1 | id)", STUDY, time="t", **options)


def test_other_mistakes_are_named(result):
    with pytest.raises(TypeError, match="blocks must be a list"):
        smskew.mixedlm("y ~ t + (1 | id)", STUDY, blocks=BrownianMotion())
    with pytest.raises(ValueError, match="use from_formula"):
        smskew.SkewMixedLM(
            STUDY.y, STUDY[["t"]], STUDY.id, blocks=[SpreadOfErrors("~ t")]
        )
    with pytest.raises(ValueError, match="no values for the Brownian motion"):
        result.model.make_params(fe_params=[0, 0], dispersion_re=[[1.0]], scale=1.0)
    with pytest.raises(ValueError, match="outside the range of the Brownian motion"):
        result.model.loglike([0, 0, 1, 1, -1])
