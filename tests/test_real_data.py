"""Data as people hold them give the tidy data's answer, through every result."""

import datetime
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from small_study import ENGINES, FITTED, MODELS, short_chains, study

from smskew import CAR1, SkewMixedLM

FORMULA = "y ~ center(x) + C(arm) + t + (1 + t | id)"
#: A fortnight before the clocks change in Paris.
START = pd.Timestamp("2021-03-14 09:00")
#: After, before, incomplete, between, with a history, and a stranger.
NEW = pd.DataFrame(
    {
        "x": [0.1, 0.2, np.nan, 0.4, 0.5, 0.6],
        "t": [6, -1, 2, 2, 3, 7],
        "arm": list("abcbab"),
        "id": [1, 2, 3, 2, 40, 41],
    }
)
HISTORY = pd.DataFrame(
    {"y": [11, 13, np.nan, 12], "x": 0.5, "t": [0, 1, 2, 4], "arm": "a"}
).assign(id=[40, 40, 40, 2])

both_engines = pytest.mark.parametrize("engine", ENGINES)


def build(data, name="skew-t AR", formula=FORMULA, time="t", **options):
    return SkewMixedLM.from_formula(formula, data, time=time, **MODELS[name], **options)


@cache
def tidy(name, sampled=False):
    model = build(study(), name)
    return short_chains(model) if sampled else model.fit()


def assert_close(actual, expected, rtol=1e-6):
    assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol, 1e-7)


def weekly(t):
    return (START + pd.to_timedelta(7 * t, "D")).dt.tz_localize("Europe/Paris")


def label(number):
    """Numbers, text and tuples, which sort as the numbers did."""
    return number if number < 9 else f"s{number:02}" if number < 20 else ("z", number)


def untidy(table):
    """Nullable types, unused levels, mixed labels, dates, a repeating MultiIndex."""
    index = pd.MultiIndex.from_arrays([table["arm"], table["t"] % 2], names=["a", "b"])
    changed = table.convert_dtypes().assign(
        arm=pd.Categorical(table["arm"], ["0", "a", "b", "c", "d"]),
        id=table["id"].astype(object).map(label),
        when=weekly(table["t"]),
    )
    return changed.set_axis(index)


def untidy_study():
    """Shuffled, with five incomplete rows more; and where its others come from."""
    clean = study()
    data = untidy(pd.concat([clean, clean[:5].assign(t=9)], ignore_index=True))
    for row, name in enumerate(["y", "x", "t", "id", "when"], len(clean)):
        data.iloc[row, data.columns.get_loc(name)] = None
    order = np.random.default_rng(0).permutation(len(data))
    return data.iloc[order], order[order < len(clean)]


def assert_same_rows_and_subjects(result, expected, data, source):
    index, labels = data.dropna().index, [label(i) for i in range(1, 25)]
    for read in (
        lambda r: r.fittedvalues,
        lambda r: r.resid,
        lambda r: r.predict(),
        lambda r: r.simulate(2, rng=1),
    ):
        assert read(result).index.equals(index)
        assert_close(read(result), read(expected).iloc[source])
    assert list(result.random_effects) == list(result.random_effects_cov) == labels
    assert_close(result.random_effects_frame, expected.random_effects_frame)
    new, history = untidy(NEW), untidy(HISTORY)
    for read in (
        lambda r, new, _: r.predict(new),
        lambda r, new, _: r.predict(new, conditional=True),
        lambda r, new, _: r.forecast(new),
        lambda r, new, history: r.forecast(new, history),
    ):
        found = read(result, new, history)
        assert found.index.equals(new.index)
        assert pd.DataFrame(found).isna().any(axis=1).tolist() == NEW.x.isna().tolist()
        assert_close(found, read(expected, NEW, HISTORY))
        assert read(result, new[:0], history).index.equals(new.index[:0])
    assert_close(result.forecast(new[1:2]), expected.forecast(NEW[1:2]))
    assert "Rows dropped (missing): 5 " in " ".join(str(result.summary()).split())
    with pytest.raises(ValueError, match=r"'2' is not among the known ones, but 2 is"):
        result.forecast(new[1:2].assign(id="2"))
    with pytest.raises(ValueError, match=r"has the category 'd'"):
        result.predict(new.assign(arm="d"))


@pytest.mark.thorough
@both_engines
@pytest.mark.parametrize("name", FITTED)
def test_a_fit_to_untidy_data(name, engine):
    data, source = untidy_study()
    before = data.copy(deep=True)
    result, expected = build(data, name, time="when", engine=engine).fit(), tidy(name)
    assert result.converged
    assert_close(result.llf, expected.llf)
    assert_close(result.bse_fe, expected.bse_fe)
    assert_same_rows_and_subjects(result, expected, data, source)
    for kind in ("marginal", "decorrelated"):
        assert result.residuals(kind).index.equals(data.dropna().index)
        assert_close(result.residuals(kind), expected.residuals(kind).iloc[source])
    influence = result.influence()
    assert influence.index.tolist() == list(result.random_effects)
    assert_close(influence["cooks_d"], expected.influence()["cooks_d"], 1e-5)
    if name.startswith("skew"):  # The others simulate their p-values, which is slow.
        distant = expected.outliers(0.3, None).index
        assert len(distant)
        assert result.outliers(0.3, None).index.tolist() == [label(i) for i in distant]
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "engine"),
    [
        ("skew-normal", "patsy"),
        ("skew-t AR", "formulaic"),
        ("t errors", "patsy"),
        ("Sahu errors", "formulaic"),
        ("Dirichlet", "formulaic"),
    ],
)
def test_a_posterior_from_untidy_data(name, engine):
    data, source = untidy_study()
    before = data.copy(deep=True)
    result = short_chains(build(data, name, time="when", engine=engine))
    # Tuning can magnify the rounding in a sum into other, equally valid draws. So
    # the tidy rows come in the same order, and that order is checked on its own.
    clean, labels = study().iloc[source], [label(i) for i in range(1, 25)]
    expected = short_chains(build(clean, name, engine=engine))
    effects = result.random_effects_frame.to_numpy()[clean["id"] - 1]
    own = effects[:, 0] + effects[:, 1] * clean["t"]
    assert_close(result.fittedvalues, result.predict(clean) + own)
    assert_close(result.resid + result.fittedvalues, clean["y"])
    assert_close(result.draws, expected.draws)
    assert_same_rows_and_subjects(result, expected, data, slice(None))
    assert result.cpo.index.tolist() == labels
    assert_close(result.log_cpo, expected.log_cpo)
    effects = result.effect_draws(2, rng=0)
    assert effects.index.get_level_values("group").tolist() == labels * 2
    assert_close(effects, expected.effect_draws(2, rng=0))
    if name == "Dirichlet":
        assert result.coclustering().columns.tolist() == labels
        assert_close(result.coclustering(), expected.coclustering())
    pd.testing.assert_frame_equal(data, before)


def relabelled(make):
    return lambda table: table.assign(id=pd.Series([make(i) for i in table["id"]]))


STORES = {
    "Arrow": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "Polars": pl.from_pandas,
    "dict": lambda table: table.to_dict("list"),
    "levels of the index": lambda table: table.set_index(["id", "t"]),
    "dates": relabelled(lambda i: datetime.date(2000 + i, 1, 1)),
    "zoned": relabelled(lambda i: pd.Timestamp(f"{2000 + i}", tz="Asia/Tokyo")),
    "unused": lambda table: table.assign(id=pd.Categorical(table["id"], range(60))),
}


@both_engines
@pytest.mark.parametrize("store", STORES)
def test_containers_and_labels(store, engine):
    convert, expected = STORES[store], tidy("skew-t AR")
    result = build(convert(study()), engine=engine).fit()
    assert_close(result.params, expected.params)
    found = result.forecast(convert(NEW), convert(HISTORY))
    assert_close(found, expected.forecast(NEW, HISTORY))


def visits(t):
    """Ordered levels that reach only as far as the table does, beyond 0 to 4."""
    levels = range(min(t.min(), 0), max(t.max(), 4) + 1)
    return pd.Categorical([f"v{i}" for i in t], [f"v{i}" for i in levels], ordered=True)


CLOCKS = {
    "seconds since 1970": lambda t: 1_600_000_000 + 86_400 * t,
    "tenths": lambda t: 0.1 * t - 0.5,
    "zoned dates": weekly,
    "durations": lambda t: pd.to_timedelta(t, "D"),
    "ordered levels": visits,
}


@pytest.mark.parametrize("name", ["skew-t AR", "skew-t CAR1"])
@pytest.mark.parametrize("clock", CLOCKS)
def test_times_before_between_and_after(clock, name):
    def timed(table):
        return table.assign(when=CLOCKS[clock](table["t"]))

    result, expected = build(timed(study()), name, time="when").fit(), tidy(name)
    assert abs(expected.corr_params.iloc[0]) > 0.1
    assert_close(result.llf, expected.llf)
    assert_close(result.forecast(timed(NEW)), expected.forecast(NEW))
    found = result.forecast(timed(NEW), timed(HISTORY))
    assert_close(found, expected.forecast(NEW, HISTORY))


def test_a_time_off_the_grid_in_another_zone():
    data = study().assign(when=lambda table: weekly(table["t"]))
    new = NEW[1:2].assign(t=2.5)
    abroad = new.assign(when=weekly(new["t"]).dt.tz_convert("Asia/Tokyo"))
    result = build(data, "skew-t CAR1", time="when").fit()
    assert_close(result.forecast(abroad), tidy("skew-t CAR1").forecast(new))
    with pytest.raises(ValueError, match=r"id=2 cannot be forecast at when=2021-03-31"):
        build(data, time="when").fit().forecast(abroad)


def in_units(table, factor, step, origin):
    return table.assign(y=factor * table.get("y", 0), t=origin + step * table["t"])


@pytest.mark.parametrize("name", FITTED)
@pytest.mark.parametrize(
    "units", [(1e8, 1, 2015), (1e-8, 86_400, 1.6e9)], ids=["years", "seconds"]
)
def test_extreme_units(units, name):
    (factor, step, _), expected = units, tidy(name)
    result = build(in_units(study(), *units), name).fit()
    assert result.converged
    assert result.at_boundary == expected.at_boundary
    assert_close(result.llf + result.nobs * np.log(factor), expected.llf)
    sizes = factor / np.array([1, 1, 1, step])
    assert_close(result.fe_params.iloc[1:] / sizes, expected.fe_params.iloc[1:])
    assert_close(result.bse_fe.iloc[1:] / sizes, expected.bse_fe.iloc[1:])
    assert_close(result.bse["D.t"] / sizes[-1] ** 2, expected.bse["D.t"], 1e-5)
    assert_close(
        result.forecast(in_units(NEW, *units)) / factor, expected.forecast(NEW)
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["Sahu errors", pytest.param("Dirichlet", marks=pytest.mark.slow)]
)
def test_a_posterior_in_extreme_units(name):
    units, expected = (1e-8, 86_400, 1.6e9), tidy(name, True)
    result = short_chains(build(in_units(study(), *units), name))
    assert_close(result.draws["t"] * 86_400e8, expected.draws["t"])
    assert_close(result.forecast(in_units(NEW, *units)) * 1e8, expected.forecast(NEW))


@both_engines
@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("skew-t AR", "scale"),
        ("skew-t AR", "nu"),
        ("skew-t CAR1", "rho"),
        ("Sahu errors", "delta.error"),
    ],
)
def test_a_column_named_like_a_parameter(name, column, engine):
    quoted = column
    if "." in column:
        quoted = f"Q({column!r})" if engine == "patsy" else f"`{column}`"
    formula = f"y ~ center(x) + C(arm) + {quoted} + (1 + t | id)"
    data = study().assign(**{column: lambda table: table["t"]})
    result = build(data, name, formula, engine=engine).fit()
    expected = build(data, name, engine=engine).fit()
    assert result.params.index.is_unique
    for read in ("params", "bse", "scale", "tail_params", "corr_params", "delta_error"):
        assert_close(getattr(result, read), getattr(expected, read))
    assert_close(result.model.loglike(result.params.to_dict()), expected.llf)


@both_engines
def test_statsmodels_chooses_the_engine_and_a_fit_keeps_it(engine, monkeypatch):
    # statsmodels 0.14 has no such option, and the argument stands in for it.
    options = getattr(statsmodels.formula, "options", None)
    if options is not None:
        monkeypatch.setattr(options, "formula_engine", engine)
    data, formula = study(), "y ~ bs(x, df=4) + I((t > 3) | (t < 1)) + (1 | id)"
    result = build(data, formula=formula, engine=None if options else engine).fit()
    assert any("[T.True]" in name for name in result.params.index) == (
        engine == "patsy"
    )
    if options is not None:
        monkeypatch.setattr(options, "formula_engine", ENGINES[engine == "patsy"])
    assert_close(result.predict(data[30:31]), result.predict()[30:31])


@both_engines
@pytest.mark.parametrize(
    "term",
    [
        "pd.cut(x, [-9, -8, 0, 9])",
        "C(pd.cut(x, [-9, 0, 8, 9]), Sum)",
        "pd.Categorical.from_codes(1 + (x > 0), ['none', 'low', 'high'])",
        "np.where(x > 0, 'high', 'low')",
    ],
)
def test_a_computed_category_is_like_a_stored_one(term, engine):
    data = study().assign(high=lambda table: table["x"] > 0)
    result, expected = (
        build(data, "skew-normal", f"y ~ {code} + (1 | id)", engine=engine).fit()
        for code in (term, "high")
    )
    assert_close(result.llf, expected.llf)
    assert_close(result.predict(data[5:6]), expected.predict(data[5:6]))


@both_engines
def test_rows_outside_the_bins_are_missing(engine):
    data, formula = study(), "y ~ t + pd.cut(x, [-1, 0, 9]) + (1 | id)"
    with pytest.raises(
        ValueError, match=r"only one level.*20 rows with missing values"
    ):
        build(data, "skew-normal", formula.replace(" 0,", ""), engine=engine)
    result = build(data, "skew-normal", formula, engine=engine).fit()
    inside = data[data["x"] > -1]
    expected = build(inside, "skew-normal", "y ~ t + I(x > 0) + (1 | id)").fit()
    assert_close(result.params.to_numpy(), expected.params.to_numpy())
    assert result.predict(data).isna().equals(data["x"] <= -1)


@both_engines
@pytest.mark.parametrize("term", ["I(x > x.median())", "pd.qcut(x, 3, labels=False)"])
def test_code_that_looks_at_other_rows_is_pointed_out(term, engine):
    # These first rows are coded alone as they are in the whole table.
    data = study()
    data.loc[:2, "x"] = [-3.0, data["x"][3:].median(), 3.0]
    result = build(data, "skew-normal", f"y ~ {term} + (1 | id)", engine=engine).fit()
    with pytest.warns(UserWarning, match="depends on the other rows"):
        result.predict(data[:10])


def with_cell(name, value):
    data = study().astype({name: object})
    data.loc[7, name] = value
    return data


@pytest.mark.parametrize(
    ("text", "cell", "message"),
    [
        (False, "3", "'id' holds both 3 and '3', which count as two subjects"),
        (True, "3 ", "'id' holds both '3' and '3 ', which count as two subjects"),
        (True, "", "'id' has the blank label ''"),
    ],
)
@pytest.mark.parametrize("group", ["id", "arm:id"])
def test_a_subject_with_two_spellings(group, text, cell, message):
    data = with_cell("id", cell)
    data = data.astype({"id": str}) if text else data
    with pytest.warns(UserWarning, match=message):
        build(data, formula=f"y ~ t + (1 | {group})")


def test_a_new_subject_that_only_spaces_set_apart():
    result = build(study().astype({"id": str})).fit()
    with pytest.warns(
        UserWarning, match="'2 ' is taken to be new, though '2' is known"
    ):
        result.forecast(NEW.assign(id="2 "))


@both_engines
def test_a_category_with_two_spellings(engine):
    data = with_cell("arm", "c ")
    with pytest.warns(UserWarning, match="'arm' holds both 'c' and 'c '"):
        build(data, engine=engine)
    mended = build(data, formula="y ~ arm.str.strip() + (1 | id)", engine=engine)
    assert mended.k_fe == 3


@both_engines
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (with_cell("y", "<0.1"), {"formula": "np.log(y) ~ (1 | id)"}, "such as '<0.1'"),
        (
            with_cell("t", "2"),
            {"formula": "y ~ t + (1 | id)", "time": None},
            "2 and '2'",
        ),
        (study(), {"subset": (study()["x"] > 0).astype(int)}, r"astype\(bool\)"),
        (pd.DataFrame({"y;x;t;arm;id": ["1;2;3;a;4"]}), {}, "with sep=';'"),
        (
            study().assign(Intercept=study()["x"]),
            {"formula": "y ~ Intercept + C(arm) + (1 | id)"},
            "Two effects .*'Intercept'",
        ),
    ],
)
def test_mistakes_are_named_before_any_fitting(data, options, message, engine):
    with pytest.raises(ValueError, match=message):
        build(data, engine=engine, **options)


def test_a_column_that_hides_a_function_from_formulaic():
    data = study().rename(columns={"arm": "center"})
    with pytest.raises(ValueError, match="column 'center' hides the function"):
        build(data, formula="y ~ center + center(x) + (1 | id)", engine="formulaic")


def test_repeated_times_in_a_history_are_named():
    result = SkewMixedLM.from_formula(FORMULA, study(), time="t", correlation=CAR1())
    with pytest.raises(ValueError, match="id=40 has two rows at t=0"):
        result.fit().forecast(NEW, HISTORY.assign(t=0))


def test_dollar_signs_in_plots_stay_text():
    data = study().assign(id=lambda table: [f"$_{i}_$" for i in table["id"]])
    result = build(data, "skew-normal").fit()
    figure = Figure()
    left, right = figure.subplots(1, 2)
    result.plot_trajectories(["$_2_$"], ax=left)
    result.plot_distances(ax=right)
    figure.draw_without_rendering()
    assert [text.get_text() for text in left.get_legend().get_texts()] == [r"\$_2_\$"]


def test_columns_named_like_a_posteriors_own():
    data = study().rename(columns={"t": "weight", "x": "chain"})
    model = SkewMixedLM.from_formula("y ~ chain + weight + (1 + weight | id)", data)
    posterior = short_chains(model)
    assert list(posterior.effect_draws(2, rng=0)) == ["Intercept", "weight", "weight_"]
    exported = posterior.to_arviz().posterior["chain_"]
    assert np.array_equal(np.ravel(exported), posterior.draws["chain"])
