"""``anova`` and ``marginal_means``, against lmerTest and emmeans."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from small_study import ENGINES, short_chains

import smskew

FORMULAS = {
    "factors": "arm * site * phase",
    "covariates": "arm * site * t + np.log(age) + male",
    "spline": "arm * bs(t, df=3) + site",
    "nested": "site + site:arm + t",
}
ASKED = {
    "factors": {"by": "phase"},
    "covariates": {},
    "spline": {"by": "t", "at": {"t": [1, 3.5]}},
}
LIMITS = ["SE", "df", "lower.CL", "upper.CL"]


def fit(terms, data, cov_type="satterthwaite", **options):
    model = smskew.mixedlm(
        f"y ~ {terms} + (1 | id)", data, re_family="normal", **options
    )
    return model.fit(reml=True, cov_type=cov_type)


def in_our_names(table):
    names = [n.replace("log(", "np.log(").replace(" = ", "=") for n in table["name"]]
    return pd.DataFrame(table).set_axis(names)[["NumDF", "DenDF", "F value", "Pr(>F)"]]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("cov_type", ["satterthwaite", "kenward-roger"])
@pytest.mark.parametrize("name", FORMULAS)
def test_anova_is_lmertests(trial, from_r, name, cov_type, engine):
    result = fit(FORMULAS[name], trial, cov_type, engine=engine)
    for typ, table in from_r["anova"][name][cov_type].items():
        wanted, found = in_our_names(table), result.anova(int(typ))
        assert set(found.index) == set(wanted.index)
        if name == "nested":  # lmerTest tests site in the reference arm alone.
            wanted = wanted.drop("site")
        assert_allclose(found.loc[wanted.index], wanted, rtol=1e-3, err_msg=typ)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_factor_is_tested_over_all_the_levels_nested_in_it(trial, engine):
    nested = fit(FORMULAS["nested"], trial, engine=engine)
    crossed = fit("site * arm + t", trial)
    assert_allclose(
        nested.anova(3).loc["site"], crossed.anova(3).loc["site"], rtol=1e-5
    )
    # Type 2 weights the arms by their rows, as SAS does.
    x = pd.DataFrame(nested.model.exog, columns=nested.fe_params.index)
    before = x[["Intercept", "t"]].to_numpy()
    left = x["site[T.b]"] - before @ np.linalg.lstsq(before, x["site[T.b]"])[0]
    wanted = nested.f_test((left @ x).to_numpy()).fvalue
    assert nested.anova(2).F["site"] == pytest.approx(wanted)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("typ", [2, 3])
@pytest.mark.parametrize("coding", ["Sum", "Helmert", "Poly", "Treatment('high')"])
def test_anova_ignores_the_coding(trial, coding, typ, engine):
    plain = fit("arm * site * t", trial, engine=engine)
    coded = fit(f"C(arm, {coding}) * C(site, Sum) * t", trial, engine=engine)
    assert_allclose(coded.anova(typ), plain.anova(typ), rtol=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ASKED)
def test_means_and_contrasts_are_emmeanss(trial, from_r, name, engine):
    means = fit(FORMULAS[name], trial, engine=engine).marginal_means(
        "arm", **ASKED[name]
    )
    wanted = {key: pd.DataFrame(table) for key, table in from_r["means"][name].items()}
    assert list(means.table.index.get_level_values("arm")) == list(wanted["means"].arm)
    assert_allclose(means.table, wanted["means"][["emmean", *LIMITS]], rtol=1e-4)
    columns = ["estimate", "SE", "df", "p.value", "lower.CL", "upper.CL"]
    for adjust in ("tukey", "holm", "sidak"):
        found = means.contrasts("pairwise", None if adjust == "tukey" else adjust)
        assert list(found.index.get_level_values(-1)) == list(wanted[adjust].contrast)
        assert_allclose(found, wanted[adjust][columns], rtol=1e-3, atol=1e-5)
    # R rounds these degrees of freedom down to a whole number.
    found, dunnett = means.contrasts("reference"), wanted["dunnett"]
    assert_allclose(found.iloc[:, :3], dunnett[columns[:3]], rtol=1e-4)
    assert_allclose(found.pvalue, dunnett["p.value"], atol=2e-3)
    assert_allclose(
        found.upper - found.lower, dunnett[LIMITS[3]] - dunnett[LIMITS[2]], rtol=6e-3
    )


@pytest.mark.parametrize("method", ["satterthwaite", "kenward-roger"])
@pytest.mark.parametrize("name", ["Orthodont", "Milk"])
def test_the_peers_means(peer, name, method):
    entry, data = peer(name)
    model = smskew.mixedlm(entry["r_formula"], data, re_family="normal")
    ((factor, wanted),) = entry["emmeans"].items()
    means = model.fit(reml=True, cov_type=method).marginal_means(factor[1:])
    table, pairs = map(pd.DataFrame, wanted[method.replace("-", "_")].values())
    assert_allclose(
        means.table, table[["emmean", "se", "df", "lower", "upper"]], rtol=1e-5
    )
    columns = ["estimate", "se", "df", "p", "lower", "upper"]
    assert_allclose(means.contrasts(), pairs[columns], rtol=1e-3)


def test_dunnetts_test_of_subjects_means_is_scipys():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(22), 3)})
    data["arm"] = np.take(list("abcdb"), data.id % 5)
    data["y"] = (
        3 * rng.normal(size=22)[data.id] + rng.normal(size=66) + 4 * (data.arm == "c")
    )
    found = fit("arm", data).marginal_means("arm").contrasts("reference")
    control, *arms = (rows.groupby("id").y.mean() for _, rows in data.groupby("arm"))
    wanted = stats.dunnett(*arms, control=control, random_state=0)
    assert_allclose(found.pvalue, wanted.pvalue, atol=1e-3)
    assert_allclose(found.upper, wanted.confidence_interval().high, rtol=3e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_an_empty_cell_is_marked(trial, from_r, engine):
    data, wanted = trial.query("arm != 'high' or site != 'b'"), from_r["empty"]
    with pytest.warns(UserWarning, match="No row has 'arm=high, site=b'") as caught:
        result = fit("arm * site + t", data, engine=engine)
    assert len(caught) == 1
    assert result.llf == pytest.approx(wanted["llf"], abs=1e-5)
    means = result.marginal_means("arm")
    table = pd.DataFrame(wanted["means"])[["emmean", *LIMITS]].astype(float)
    assert_allclose(means.table, table, rtol=1e-4)
    assert "cannot estimate" in repr(means)
    assert list(means.contrasts().pvalue.isna()) == [False, True, True]
    table = in_our_names(wanted["anova"])
    assert_allclose(result.anova(2).loc[table.index], table, rtol=1e-3)
    assert list(result.anova(3).F.isna()) == [True, True, False, False]
    texts = [
        text.get_text() for text in means.plot(Figure().add_subplot()).axes[0].texts
    ]
    assert texts == ["not estimable"]


@pytest.mark.parametrize("family", ["skew-normal", "skew-t", "slash"])
@pytest.mark.parametrize("center", [True, False])
def test_any_familys_means_are_its_averaged_predictions(trial, family, center):
    formula = "y ~ arm * C(t) + site + np.log(age) + (1 | id)"
    result = smskew.mixedlm(formula, trial, re_family=family, center=center).fit()
    means = result.marginal_means("arm", by="t")
    grid = pd.MultiIndex.from_product(
        [range(5), trial.arm.cat.categories, ["a", "b"]], names=["t", "arm", "site"]
    ).to_frame(index=False)
    predicted = result.predict(grid.assign(age=trial.age.mean())).to_numpy()
    assert_allclose(means.table["mean"], predicted.reshape(-1, 2).mean(axis=1))
    first = means.contrasts("reference", "none").loc[(0, "low - placebo")]
    name = "arm[T.low]"
    assert first.se == pytest.approx(result.bse[name])
    assert first.pvalue == pytest.approx(result.pvalues[name])
    last = result.wald_test_terms().table.loc["arm:C(t)"]
    assert result.anova().loc["arm:C(t)", "pvalue"] == pytest.approx(last.pvalue)


def test_centring_does_not_change_the_means(trial):
    centred, plain = (
        smskew.mixedlm("y ~ arm + t + (1 | id)", trial, center=center).fit()
        for center in (True, False)
    )
    one, other = (each.marginal_means("arm").table for each in (centred, plain))
    assert_allclose(one["mean"], other["mean"], rtol=1e-6)
    assert_allclose(one.se, other.se, rtol=0.06)  # The shapes' df count for one only.


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("cov_type", ["adjusted", "kenward-roger", "cr2"])
def test_the_tables_survive_saving_without_the_data(trial, cov_type, engine):
    result, file = fit(FORMULAS["spline"], trial, cov_type, engine=engine), io.BytesIO()
    result.save(file, remove_data=True)
    opened = smskew.load(io.BytesIO(file.getvalue()))
    for typ in (2, 3):
        pd.testing.assert_frame_equal(opened.anova(typ), result.anova(typ))
    one, other = (each.marginal_means("arm") for each in (opened, result))
    pd.testing.assert_frame_equal(
        one.contrasts("reference"), other.contrasts("reference")
    )


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["skew-normal", smskew.DirichletProcess()])
def test_a_posteriors_means_are_those_of_its_draws(trial, family):
    posterior = short_chains(
        smskew.mixedlm("y ~ arm + t + (1 | id)", trial, re_family=family)
    )
    draws, means = posterior.draws, posterior.marginal_means("arm")
    low = draws["Intercept"] + draws["arm[T.low]"] + trial.t.mean() * draws["t"]
    wanted = [low.mean(), low.std(), np.inf, *low.quantile([0.025, 0.975])]
    assert_allclose(means.table.loc["low"], wanted)
    assert_allclose(means.contrasts("reference").estimate, draws.mean().iloc[1:3])


def test_the_plot_draws_the_table(trial):
    means = fit("arm * phase", trial).marginal_means("arm", by="phase")
    ax = means.plot(Figure().add_subplot()).axes[0]
    assert [tick.get_text() for tick in ax.get_xticklabels()] == [
        "early",
        "mid",
        "late",
    ]
    for line, bars, arm in zip(
        ax.lines, ax.collections, ["placebo", "low", "high"], strict=True
    ):
        own = means.table.xs(arm, level="arm")
        assert_allclose(line.get_ydata(), own["mean"])
        assert_allclose(np.array(bars.get_segments())[..., 1], own[["lower", "upper"]])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.anova(1), "2 or 3"),
        (lambda r: r.marginal_means("dose"), "'dose'.*'arm', 't'"),
        (lambda r: r.marginal_means("arm", by="arm"), "none twice"),
        (lambda r: r.marginal_means("arm", at={"age": 3}), "does not depend"),
        (lambda r: r.marginal_means("arm", at={"arm": ["mid"]}), "'mid'"),
        (lambda r: r.marginal_means("t").contrasts(), "only one mean.*at="),
        (lambda r: r.marginal_means("arm").contrasts("reference", "tukey"), "dunnett"),
        (lambda r: r.marginal_means("arm").contrasts("reference", reference=1), "low"),
    ],
)
def test_mistakes_are_named(trial, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fit("arm + t", trial))


@pytest.mark.parametrize("shift", [0, 7])
def test_a_variance_that_the_regularized_fit_puts_at_zero(shift):
    """On the log scale, its error would be rounding. On its own it is the distance."""
    rng = np.random.default_rng(20)
    data = pd.DataFrame(np.ndindex(15, 4), columns=["id", "t"])
    data["y"] = shift + rng.normal(size=60)
    data["y"] += rng.choice([0.3, 1]) * rng.exponential(size=15)[data.id]
    data["y"] += 0.2 * rng.normal(size=15)[data.id] * data.t
    result = smskew.mixedlm("y ~ t + (1 | id)", data, re_family="skew-t").fit()
    assert result.params["D.Intercept"] > 0.05
    distance = result.params["D.Intercept"] * np.sqrt(14**2 / (14**2 + 30))
    assert_allclose(result.bse["D.Intercept"], distance, rtol=1e-3)
    assert result.conf_int().loc["D.Intercept"].isna().all()
