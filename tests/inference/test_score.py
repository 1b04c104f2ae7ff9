import numpy as np
import pytest
from scipy import stats

import smskew
from scenarios import STRUCTURES, Scenario
from smskew.inference import score_tails

FRAMINGHAM = "chol ~ sex + age + t + (1 + t | id)"
SUBJECTS = {i: [k for k in range(6) if (i + k) % 7] for i in range(150)}


def fitted(scenario, seed=0, **options):
    data = scenario.with_response(scenario.table(scenario.attended), seed)
    return smskew.mixedlm(scenario.formula, data, **scenario.options | options).fit()


@pytest.mark.parametrize(("visits", "expected"), [(6, 11.309), (1, 14.910)])
def test_third_order_statistic_on_framingham(shared_data, visits, expected):
    data = shared_data("framingham")
    data = data[data.groupby("id").id.transform("size") >= visits]
    test = (
        smskew.mixedlm(FRAMINGHAM, data, re_family="normal").fit().score_test_skewness()
    )
    assert (test.statistic, test.df) == (pytest.approx(expected, abs=1e-3), 2)
    assert test.pvalue == pytest.approx(stats.chi2.sf(expected, 2), rel=1e-3)
    assert test.zvalues["Intercept"] > 3
    assert not test.reliable
    assert "Unreliable" in str(test)


def by_simulation(model, params, tested, copies=150):
    """The efficient score statistic, with the information from simulated scores."""
    rows = model._problem.design.rows
    draws = model.simulate(params, nsim=copies, rng=1).to_numpy()
    many = smskew.SkewMixedLM(
        draws.T.ravel(),
        np.tile(rows.exog, (copies, 1)),
        (rows.codes + model.n_groups * np.arange(copies)[:, None]).ravel(),
        np.tile(rows.exog_re, (copies, 1)),
        time=np.tile(rows.time, copies),
        re_family=model.re_family,
        correlation=model.correlation,
    )
    scores = many.score_obs(params.to_numpy())
    score = model.score(params)
    assert np.abs(np.delete(score, tested)).max() < 1e-2
    return score @ np.linalg.solve(scores.T @ scores / copies, score)


@pytest.mark.parametrize("effects", ["slope", "no-intercept"])
@pytest.mark.parametrize("tail", ["t", "slash", "contaminated-normal"])
def test_heavy_tailed_skewness_test_is_the_efficient_score(tail, effects):
    scenario = Scenario(f"skew-{tail}", effects=effects, attended=SUBJECTS)
    formula = scenario.formula.replace("y ~ x + t", "y ~ t")  # X need not span Z.
    data = scenario.data.assign(y=scenario.data.y + 0.7 * scenario.data.x)
    null = smskew.mixedlm(formula, data, re_family=tail).fit()
    full = smskew.mixedlm(formula, data, re_family=f"skew-{tail}")
    params = null.params.reindex(full.param_names, fill_value=0.0)
    expected = by_simulation(full, params, np.flatnonzero(params == 0))
    assert null.score_test_skewness().statistic == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("family", ["normal", "t", "skew-t"])
@pytest.mark.parametrize(("null", "order"), [(None, 1), (None, 2), (smskew.AR(1), 2)])
def test_correlation_test_is_the_efficient_score(family, null, order):
    scenario = Scenario(family, "ar1", "intercept", attended=SUBJECTS, shape=(1.5,))
    result = fitted(scenario, correlation=null)
    full = smskew.mixedlm(
        scenario.formula,
        scenario.data,
        **scenario.options | {"correlation": smskew.AR(order)},
    )
    params = result.params.reindex(full.param_names, fill_value=0.0)
    test = result.score_test_correlation(order)
    assert test.df == (params == 0).sum()
    assert test.statistic == pytest.approx(
        by_simulation(full, params, np.flatnonzero(params == 0)), rel=0.08
    )


def test_tails_test_is_mardias_for_balanced_data():
    result = fitted(
        Scenario("t", attended=dict.fromkeys(range(60), range(5))), re_family="normal"
    )
    rows = result._problem.design.rows
    distances = []
    for code in range(60):
        z, x, y = (
            part[rows.codes == code] for part in (rows.exog_re, rows.exog, rows.endog)
        )
        e = y - x @ result.fe_params
        distances.append(
            e
            @ np.linalg.solve(
                z @ result.cov_re.to_numpy() @ z.T + result.scale * np.eye(5), e
            )
        )
    mardia = (np.mean(np.square(distances)) - 35) / np.sqrt(8 * 35 / 60)
    test = result.score_test_tails()
    assert test.statistic == pytest.approx(mardia, rel=1e-6)
    assert test.pvalue == pytest.approx(stats.norm.sf(mardia))


@pytest.mark.parametrize("center", [True, False])
def test_skewed_tail_score_is_the_derivative_in_one_over_nu(center):
    scenario = Scenario("skew-normal", "ar1", center=center, attended=SUBJECTS)
    result = fitted(scenario)
    heavy = smskew.mixedlm(
        scenario.formula, scenario.data, **scenario.options | {"re_family": "skew-t"}
    )
    rise = heavy.loglikeobs(
        np.insert(result.params.to_numpy(), -1, 1e6)
    ) - result.model.loglikeobs(result.params)
    problem = result._problem
    np.testing.assert_allclose(
        score_tails._skewed_scores(problem.spec, problem.panel, result._point),
        1e6 * rise,
        rtol=1e-3,
        atol=1e-3,
    )


@pytest.mark.thorough
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("family", ["normal", "slash", "skew-normal"])
def test_every_structure_can_be_the_null(family, structure):
    scenario = Scenario(
        family, structure, attended=dict.fromkeys(range(80), (0, 1, 2, 3, 4, 5, 7))
    )
    result = fitted(scenario)
    tests = [result.score_test_correlation()]
    tests += [] if family == "slash" else [result.score_test_tails()]
    tests += [] if family == "skew-normal" else [result.score_test_skewness()]
    for test in tests:
        assert test.pvalue > 0.001
        assert f"{test.statistic:.3f}" in str(test)


def test_lags_count_rows_when_time_has_no_grid():
    scenario = Scenario("t", "car1", attended=dict.fromkeys(range(80), range(8)))
    data = scenario.data.sort_values("time")
    irregular, by_row = (
        scenario.model(data, correlation=None, time=time)
        .fit()
        .score_test_correlation(2)
        for time in ("time", None)
    )
    assert "row order" in irregular.title
    assert irregular.statistic == pytest.approx(by_row.statistic, rel=1e-6)


def test_jittered_visits_keep_the_power_of_regular_ones():
    data = smskew.datasets.load_sleepstudy()
    data["when"] = 7 * data.Days + np.random.default_rng(0).integers(-3, 4, len(data))
    regular, jittered = (
        smskew.mixedlm(
            "Reaction ~ Days + (Days | Subject)", data, re_family="normal", time=time
        )
        .fit()
        .score_test_correlation()
        for time in ("Days", "when")
    )
    assert jittered.statistic == pytest.approx(regular.statistic)


def test_a_fit_at_the_normal_limit_takes_the_normal_test():
    scenario = Scenario("skew-normal", attended=SUBJECTS)
    normal, limit = (
        fitted(scenario, re_family=f) for f in ("normal", smskew.StudentT(nu=np.inf))
    )
    assert limit.score_test_skewness().statistic == pytest.approx(
        normal.score_test_skewness().statistic, rel=1e-4
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("normal", "skewness"),
        ("t", "skewness"),
        ("normal", "tails"),
        ("t", "correlation"),
    ],
)
def test_size_and_power(family, method):
    """Within three standard errors of 5%; the full study is among the benchmarks."""
    scenario = Scenario(family, attended=SUBJECTS)
    model = smskew.mixedlm(scenario.formula, scenario.data, **scenario.options)
    draws = model.simulate(model.fit().params, nsim=200, rng=0)
    pvalues = [
        getattr(
            smskew.mixedlm(
                scenario.formula, scenario.data.assign(y=draws[j]), **scenario.options
            ).fit(),
            f"score_test_{method}",
        )().pvalue
        for j in draws
    ]
    assert 0.004 < np.mean(np.array(pvalues) < 0.05) < 0.096
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001
    departure = {
        "skewness": Scenario(f"skew-{family}", attended=SUBJECTS, shape=(8, 0)),
        "tails": Scenario("t", attended=SUBJECTS),
        "correlation": Scenario(family, "ar1", attended=SUBJECTS),
    }
    result = fitted(departure[method], re_family=family, correlation=None)
    assert getattr(result, f"score_test_{method}")().pvalue < 0.05


def test_the_wrong_fit_is_refused_with_the_right_one():
    data, formula = smskew.datasets.load_sleepstudy(), "Reaction ~ Days + (1 | Subject)"
    result = smskew.mixedlm(
        formula, data, re_family="skew-t", correlation=smskew.AR(2)
    ).fit()
    with pytest.raises(ValueError, match='Fit re_family="t"'):
        result.score_test_skewness()
    with pytest.raises(ValueError, match='fit of "skew-normal"'):
        result.score_test_tails()
    with pytest.raises(ValueError, match="above 2"):
        result.score_test_correlation(2)
    with pytest.raises(ValueError, match="given, not fitted"):
        result.model.at(result.params).score_test_correlation()
    with pytest.raises(ValueError, match="too few rows"):
        smskew.mixedlm(
            formula, data.query("Days in (4, 5)"), re_family="normal"
        ).fit().score_test_correlation()
