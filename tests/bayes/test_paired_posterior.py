"""Posteriors under unlike families, against importance sampling from the definitions.

Given a draw of the parameters, a subject's effects are drawn from their family and
weighted by the density of its errors. No code of the package takes part.
"""

import pickle
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pairing_oracle import Part
from pairings import SAHU, Case, split
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smskew

pytestmark = pytest.mark.thorough

SIZES = (2, 3, 4, 3) * 10
CASES = {
    "two tails": Case("skew-t", "slash", q=1, serial=True, sizes=SIZES),
    "uncentred Sahu errors": Case("skew-t", SAHU, q=1, center=False, sizes=SIZES),
    "fitted too": Case("skew-normal", "t", q=1, sizes=SIZES),
    "three Sahu effects": Case(SAHU, "normal", q=3, sizes=SIZES),
    "Sahu effects, t errors": Case(SAHU, "t", center=False, sizes=SIZES),
    "both Sahu": Case(SAHU, SAHU, sizes=SIZES),
    "contaminated": Case("skew-slash", "contaminated-normal", sizes=SIZES),
}
NAMES = [
    name if j < 3 else pytest.param(name, marks=pytest.mark.slow)
    for j, name in enumerate(CASES)
]
MARGINAL = {"fitted too", "both Sahu"}
each_pairing = pytest.mark.parametrize("name", NAMES)


def sample(model, draws=300, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.sample(draws, **{"chains": 2, "rng": 0} | options)


def priors_of(case):
    """Tails that have four moments, so that a simulated variance can be checked."""
    laws = {"t": stats.uniform(4.2, 15), "slash": stats.uniform(2.1, 8)}
    tails = {}
    for family, part in ((case.effects, "re"), (case.errors, "error")):
        if law := laws.get(split(family)[1]):
            tails[f"nu.{part}" if f"nu.{part}" in case.params else "nu"] = law
    return smskew.Priors(tail=tails)


@cache
def posterior_of(name):
    return sample(CASES[name].model, priors=priors_of(CASES[name]))


def draw_weights(rng, tail, values, count):
    if tail == "t":
        return rng.gamma(values[0] / 2, 2 / values[0], count)
    if tail == "slash":
        return rng.beta(values[0], 1, count)
    if tail == "contaminated-normal":
        return np.where(rng.random(count) < values[0], values[1], 1.0)
    return np.ones(count)


class Population:
    """Many subjects' effects and weights under one draw of the parameters."""

    def __init__(self, case, params, rng, count=2000):
        self.case, self.params, self.rng = case, params, rng
        terms = ["Intercept", "t", "x"][: case.q]
        (kind, tail), error_tail = split(case.effects), split(case.errors)[1]
        dispersion = np.empty((case.q, case.q))
        for j, k in zip(*np.triu_indices(case.q), strict=True):
            key = ".".join(["D", *dict.fromkeys([terms[j], terms[k]])])
            dispersion[j, k] = dispersion[k, j] = params[key]
        delta = np.array([params.get(f"delta.{term}", 0.0) for term in terms])
        loadings = np.diag(delta) if kind == "sahu" else delta[:, None]
        values = self._tail(case.effects, "re")
        weight = draw_weights(rng, tail, values, count)
        root = np.linalg.cholesky(dispersion - loadings @ loadings.T)
        effects = root @ rng.standard_normal((case.q, count))
        effects += loadings @ abs(rng.standard_normal((loadings.shape[1], count)))
        shift = Part(kind, delta, tail, values).shift(loadings) * case.center
        self.effects = effects / np.sqrt(weight) + shift[:, None]
        if error_tail != tail:
            values = self._tail(case.errors, "error")
            self.spread = draw_weights(rng, error_tail, values, count) ** -0.5
        else:
            self.spread = weight**-0.5
        self.weight = weight if error_tail == "normal" else self.spread**-2
        self.spread = self.spread * np.sqrt(params["scale"])
        own = params.get("delta.error", 0.0)
        self.shape = own / np.sqrt(params["scale"] - own**2)
        self.shift = -np.sqrt(2 / np.pi) * own * case.center

    def _tail(self, family, part):
        names = self.case.values(family)
        return tuple(self.params.get(f"{n}.{part}", self.params.get(n)) for n in names)

    def location(self, rows):
        fixed = self.params["Intercept"] + self.params["t"] * rows[["t"]].to_numpy()
        return fixed + self.case.z(rows) @ self.effects + self.shift

    def correlation(self, rows):
        lags = abs(rows[["t"]].to_numpy() - rows["t"].to_numpy())
        return self.params["rho"] ** lags if self.case.serial else np.eye(len(rows))

    def given(self, rows):
        """The log density of the rows for each member, and their whitened errors."""
        root = np.linalg.cholesky(self.correlation(rows))
        white = np.linalg.inv(root) @ (rows[["y"]].to_numpy() - self.location(rows))
        z = white / self.spread
        logs = special.log_ndtr(self.shape * z) if self.shape else np.log(0.5)
        logs = logs - z**2 / 2 - np.log(self.spread * np.sqrt(np.pi / 2))
        return logs.sum(axis=0) - np.log(np.diag(root)).sum(), white

    def ahead(self, rows, new):
        """A further response of each member, and its importance weight."""
        logs, white = self.given(rows) if len(rows) else (0 * self.spread, None)
        last = np.linalg.cholesky(self.correlation(pd.concat([rows, new])))[-1]
        noise = stats.skewnorm.rvs(self.shape, size=len(logs), random_state=self.rng)
        y = self.location(new)[0] + last[-1] * self.spread * noise
        return y + (last[:-1] @ white if len(rows) else 0), special.softmax(logs)


@cache
def populations_of(name):
    case, rng = CASES[name], np.random.default_rng(1)
    draws = posterior_of(name).draws.iloc[:: 10 if case.q > 1 else 2]
    count = 1500 * case.q**2
    return [Population(case, dict(row), rng, count) for _, row in draws.iterrows()]


def pooled(pairs):
    """Values and weights that are normalised within each draw of the parameters."""
    values, weights = zip(*pairs, strict=True)
    return np.concatenate(values, axis=-1), np.concatenate(weights) / len(weights)


def moments(values, weights):
    mean = values @ weights
    return mean, np.sqrt((values - mean[..., None]) ** 2 @ weights)


@each_pairing
def test_parameters_are_recovered(name):
    case, posterior = CASES[name], posterior_of(name)
    assert list(posterior.params.index) == list(case.params.index)
    # Forty subjects say too little about a tail to overrule its prior.
    known = ~posterior.params.index.str.match("nu|gamma")
    assert (abs(posterior.params - case.params) < 4 * posterior.bse)[known].all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two tails", "uncentred Sahu errors", "fitted too"])
def test_a_large_study_recovers_tails_and_skewness(name):
    case = replace(CASES[name], sizes=(4, 6, 8) * 200, reach=0.97, shape=-4.0)
    case = replace(case, spread=3.0)  # The effects' tail must show above the errors.
    posterior = sample(case.model)
    assert (abs(posterior.params - case.params) < 4 * posterior.bse).all()
    assert posterior.conf_int().loc["delta.Intercept", 0] > 0
    # On the log scale, since the posterior of a tail's ν is far from symmetric.
    logs = np.log(posterior.draws.filter(regex="^(nu|D|scale)"))
    assert (abs(logs.mean() - np.log(case.params[list(logs)])) < 4 * logs.std()).all()
    assert (logs.std() < 0.5).all()


@each_pairing
def test_effects_and_weights(name):
    case, posterior = CASES[name], posterior_of(name)
    drawn, misses, ratios = posterior.effect_draws(600, rng=0), [], []
    for j in range(12):
        rows = case.data[case.data["id"] == j]
        mean, sd = moments(
            *pooled(
                (np.vstack([p.effects, p.weight]), special.softmax(p.given(rows)[0]))
                for p in populations_of(name)
            )
        )
        sd = np.maximum(sd, 1e-6)
        own = drawn.xs(j, level="group")
        found = np.r_[posterior.random_effects[j], posterior.subject_weights[j]]
        misses.append([(found - mean) / sd, (own.mean() - mean) / sd])
        stated = np.sqrt(np.diag(posterior.random_effects_cov[j]))
        ratios.append([stated / sd[:-1], own.std().iloc[:-1] / sd[:-1]])
    # As few as sixty draws of the parameters leave up to 0.13 of a standard deviation.
    assert np.sqrt(np.mean(np.square(misses), axis=0)).max() < 0.3
    assert_allclose(np.mean(ratios, axis=0), 1, atol=0.15)


@each_pairing
@pytest.mark.parametrize("who", ["fitted", "new", "new with rows", "other rows"])
def test_forecasts(name, who):
    case, posterior = CASES[name], posterior_of(name)
    label = 999 if who.startswith("new") else 5
    source = {"fitted": 5, "new": -1}.get(who, 8)
    rows = case.data[case.data["id"] == source].assign(id=label)
    history = rows.assign(y=rows["y"] + 1.0) if who.endswith("rows") else None
    rows = rows if history is None else history
    new = pd.DataFrame({"id": [label], "t": 1.1, "x": 0.5})

    found = posterior.forecast(new, history, alpha=0.2).iloc[0]

    y, weights = pooled(p.ahead(rows, new) for p in populations_of(name))
    mean, sd = moments(y, weights)
    assert found["mean"] == pytest.approx(mean, abs=0.15 * sd)
    assert found["se"] == pytest.approx(sd, rel=0.1)
    below = [weights[y < found[end]].sum() for end in ("lower", "upper")]
    assert_allclose(below, [0.1, 0.9], atol=0.03)
    if who == "new":
        assert posterior.predict(new)[0] == pytest.approx(mean, abs=0.15 * sd)
    if who == "fitted":
        assert posterior.predict(new, conditional=True)[0] == found["mean"]


@each_pairing
def test_simulated_rows_follow_the_forecast(name):
    case, posterior = CASES[name], posterior_of(name)
    rows = case.data.groupby("id").tail(1)
    limits = posterior.forecast(rows.assign(id=-1), alpha=0.2)
    draws = posterior.simulate(300, rng=0).loc[rows.index]
    below = [
        draws.lt(limits[end], axis=0).mean(axis=None) for end in limits.iloc[:, 2:]
    ]
    assert_allclose(below, [0.1, 0.9], atol=0.025)

    same = posterior.simulate(300, rng=0, conditional=True)
    miss = same.mean(axis=1) - posterior.fittedvalues
    assert np.sqrt((miss**2 / same.var(axis=1)).mean()) < 0.12


@each_pairing
def test_summary_and_criteria_name_their_kind(name):
    posterior = posterior_of(name)
    kind = "marginal" if name in MARGINAL else "conditional"
    criteria, summary = posterior.criteria(), posterior.summary()
    assert criteria.name == posterior.criteria_kind == kind
    assert posterior.log_cpo.sum() == pytest.approx(criteria["lpml"])
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert ("WAIC (conditional)" in text) == (kind == "conditional")
        assert f"{criteria['waic']:.2f}" in text
        assert f"{posterior.params['scale']:.4f}" in text
        assert all(label in text for label in posterior.params.index)
    if kind == "conditional":
        with pytest.raises(ValueError, match="no marginal criteria"):
            posterior.criteria(conditional=False)


def mean_deviance(posterior, criteria):
    size = len(posterior.params)
    size += posterior.k_re * posterior.n_groups * (criteria.name == "conditional")
    return criteria["eaic"] - 2 * size


def test_marginal_criteria_come_from_the_likelihood():
    posterior = posterior_of("fitted too")
    each = np.array([posterior.model.loglikeobs(x) for x in posterior.draws.to_numpy()])
    lpml = -(special.logsumexp(-each, axis=0) - np.log(len(each))).sum()
    criteria = posterior.criteria()
    assert criteria["lpml"] == pytest.approx(lpml)
    assert mean_deviance(posterior, criteria) == pytest.approx(-2 * each.sum(1).mean())


def test_conditional_criteria_come_from_the_errors_density():
    name = "uncentred Sahu errors"
    case, posterior, total = CASES[name], posterior_of(name), []
    subjects = [rows for _, rows in case.data.groupby("id")]
    for population in populations_of(name)[::2]:
        logs = np.array([population.given(rows)[0] for rows in subjects])
        total.append(-2 * (special.softmax(logs, axis=1) * logs).sum())
    error = np.std(total) * np.sqrt(2 / len(total))
    found = mean_deviance(posterior, posterior.criteria())
    assert found == pytest.approx(np.mean(total), abs=4 * error)


@pytest.mark.parametrize(
    "pair",
    [
        ("skew-t", "t"),
        pytest.param(("t", "skew-t"), marks=pytest.mark.slow),
        pytest.param(("skew-t", "skew-t"), marks=pytest.mark.slow),
    ],
)
def test_a_shared_weight_is_integrated_out_of_conditional_criteria(pair):
    case = Case(*pair, q=1, center=False, sizes=SIZES[:12])
    posterior = sample(case.model, 10)
    drawn, spec = posterior._subjects.draws, posterior._problem.spec
    found = np.concatenate(list(posterior._subjects.loglike(conditional=True)))
    u, expected = np.geomspace(1e-5, 40, 2000), []
    for j, (_, x) in enumerate(posterior.draws.iterrows()):
        sd, delta = np.sqrt(x["D.Intercept"]), x.get("delta.Intercept", 0.0)
        own = x.get("delta.error", 0.0)
        for label, rows in case.data.groupby("id"):
            (b,) = spec.scaling.effects @ drawn.effects[j, :, label]
            logs = stats.gamma.logpdf(u, x["nu"] / 2, scale=2 / x["nu"]) + np.log(u)
            logs += stats.skewnorm.logpdf(
                b, delta / np.sqrt(sd**2 - delta**2), scale=sd / np.sqrt(u)
            )
            errors = (rows["y"] - x["Intercept"] - x["t"] * rows["t"] - b).to_numpy()
            spread = np.sqrt(x["scale"] / u)
            given = stats.norm.logpdf(errors[:, None], scale=spread).sum(axis=0)
            shape = own / np.sqrt(x["scale"] - own**2)
            given += np.log(2) + special.log_ndtr(shape * errors.sum() / spread)
            expected.append(special.logsumexp(logs + given) - special.logsumexp(logs))
    miss = found.ravel() - expected
    # With two skewed parts the weight is drawn, and the total is what counts.
    drawn_weight = all("skew" in family for family in pair)
    assert np.abs(miss).mean() < (0.03 if drawn_weight else 1e-6)
    assert abs(miss.mean()) < 0.005


def test_compare_does_not_mix_kinds():
    heavy = posterior_of("two tails")
    model = smskew.mixedlm("y ~ t + (1 | id)", CASES["two tails"].data)
    both = {"heavy": heavy, "plain": sample(model, 100)}
    for conditional in (None, False):
        with pytest.raises(ValueError, match=r"\['heavy'\] are conditional"):
            smskew.compare(both, conditional=conditional)
    table = smskew.compare(both, conditional=True)
    assert table.columns.name == "conditional on the effects"
    for name, posterior in both.items():
        assert table.loc[name, "waic"] == posterior.criteria(conditional=True)["waic"]
    assert table.loc["plain", "waic"] < both["plain"].criteria()["waic"]


@each_pairing
def test_arviz_gets_the_densities_behind_the_criteria(name):
    posterior = posterior_of(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ's own notices
        pytest.importorskip("arviz")
        exported, thinned = posterior.to_arviz(), posterior.to_arviz(thin=100)
    key = "subject_loglike" if name in MARGINAL else "conditional_loglike"
    each = exported.log_likelihood[key].to_numpy().reshape(-1, len(SIZES))
    deviance = mean_deviance(posterior, posterior.criteria())
    assert -2 * each.sum(axis=1).mean() == pytest.approx(deviance)
    assert_allclose(np.ravel(exported.posterior["t"]), posterior.draws["t"])
    assert thinned.log_likelihood[key].shape == (2, 3, len(SIZES))


def test_a_pickle_forecasts_the_same():
    posterior, rows = posterior_of("two tails"), CASES["two tails"].data.head(3)
    copy, new = pickle.loads(pickle.dumps(posterior)), rows.assign(t=3.0)
    pd.testing.assert_frame_equal(
        copy.forecast(new, rows), posterior.forecast(new, rows)
    )
    pd.testing.assert_series_equal(copy.criteria(), posterior.criteria())


@pytest.mark.slow
def test_the_draws_do_not_depend_on_n_jobs():
    one = posterior_of("uncentred Sahu errors")
    two = sample(one.model, n_jobs=2, priors=priors_of(CASES["uncentred Sahu errors"]))
    pd.testing.assert_frame_equal(two.draws, one.draws, check_exact=True)
    pd.testing.assert_frame_equal(two.random_effects_frame, one.random_effects_frame)


@pytest.mark.slow
def test_priors_reach_the_part_that_they_name():
    tails = {"nu.re": stats.uniform(30, 1), "nu.error": stats.uniform(3, 1)}
    draws = sample(CASES["two tails"].model, 50, priors=smskew.Priors(tail=tails)).draws
    assert draws["nu.re"].between(30, 31).all()
    assert draws["nu.error"].between(3, 4).all()

    priors = smskew.Priors(delta_error=(0.4, 0.01))
    posterior = sample(CASES["uncentred Sahu errors"].model, priors=priors)
    assert posterior.delta_error == pytest.approx(0.4, abs=0.005)
    assert posterior.bse["delta.error"] == pytest.approx(0.01, rel=0.3)


def test_priors_for_what_the_model_lacks_are_refused():
    model = CASES["two tails"].model
    with pytest.raises(ValueError, match=r"nu\.re"):
        model.sample(priors=smskew.Priors(tail={"nu": stats.uniform(3, 1)}))
    with pytest.raises(ValueError, match="delta_error"):
        model.sample(priors=smskew.Priors(delta_error=(0.0, 1.0)))


@pytest.mark.slow
def test_a_change_of_units_changes_nothing_else():
    name = "uncentred Sahu errors"
    case, first = CASES[name], posterior_of(name)
    data = case.data.assign(y=1e5 * case.data["y"] + 1e7, t=case.data["t"] / 1e3)
    model = smskew.mixedlm(case.formula, data, **case.options)
    second = sample(model, priors=priors_of(case))
    units = pd.Series([1e5, 1e8, 1e10, 1e5, 1e10, 1.0, 1e5], first.params.index)
    back = (second.params - 1e7 * (units.index == "Intercept")) / units
    least = np.minimum(first.diagnostics["ess_bulk"], second.diagnostics["ess_bulk"])
    assert (abs(back - first.params) < 4 * first.bse * np.sqrt(2 / least)).all()
    ahead = (second.forecast(data.head()) - [1e7, 0, 1e7, 1e7]) / 1e5
    assert_allclose(ahead, first.forecast(case.data.head()), atol=0.15)
    dic = second.criteria()["dic"] - 2 * len(data) * np.log(1e5)
    assert dic == pytest.approx(first.criteria()["dic"], abs=10)


@pytest.mark.slow
@pytest.mark.parametrize("center", [True, False])
def test_drawn_effects_give_the_forecasts_of_the_exact_formulas(center, monkeypatch):
    monkeypatch.setattr("smskew.bayes.collapsed.suits", lambda problem: False)
    case = Case("skew-normal", "skew-normal", 1, center, serial=True, sizes=SIZES)
    posterior = sample(case.model)
    new = pd.DataFrame({"id": [5, 6, 998, 999], "t": 1.3})
    history = case.data[case.data["id"] == 2].assign(id=998)
    each = [case.model.at(x) for x in posterior.draws.to_numpy()[::4]]
    tables = np.array([result.forecast(new, history) for result in each])
    sd = np.sqrt(tables[..., 0].var(axis=0) + (tables[..., 1] ** 2).mean(axis=0))
    found = posterior.forecast(new, history)
    assert_allclose((found["mean"] - tables[..., 0].mean(axis=0)) / sd, 0, atol=0.15)
    assert_allclose(found["se"], sd, rtol=0.08)
    effects = np.mean([result.random_effects_frame for result in each], axis=0)
    assert np.abs(posterior.random_effects_frame - effects).mean(axis=None) < 0.08
