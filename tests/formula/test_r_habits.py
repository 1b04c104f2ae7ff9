"""A formula means what it would in R, or an error says what to write."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import smskew


def columns(design):
    return design.rows.exog[:, 1:].T


@pytest.mark.parametrize(
    ("code", "meant"),
    [
        ("I(t^2)", lambda d: d.t**2),
        ("I(2*t^2 + x^-1)", lambda d: 2 * d.t**2 + 1 / d.x),
        ("np.log(1 + (t - 1)^2)", lambda d: np.log(1 + (d.t - 1) ** 2)),
        ("I(flag ^ (t > 1))", lambda d: d.flag != (d.t > 1)),
        ("I(flag * t^2)", lambda d: d.flag * d.t**2),
        ("I(id ** 12)", lambda d: d.id.astype(float) ** 12),
        ("np.log(id ** 12)", lambda d: 12 * np.log(d.id)),
        ("center(big * big)", lambda d: d.big**2.0 - (d.big**2.0).mean()),
        ("big:I(big)", lambda d: d.big**2.0),
        ("I(id ** -1)", lambda d: 1 / d.id),
        ("np.take([3.0, 1, 4], t * t % 3)", lambda d: np.where(d.t % 3, 1.0, 3.0)),
        ("log(x)", lambda d: np.log(d.x)),
        ("log(x, 2)", lambda d: np.log2(d.x)),
        ("sqrt(exp(x))", lambda d: np.exp(d.x / 2)),
        ("scale(x)", lambda d: (d.x - d.x.mean()) / d.x.std(ddof=1)),
        ("scale(x, scale=FALSE)", lambda d: d.x - d.x.mean()),
    ],
)
@pytest.mark.parametrize("where", ["fixed", "random", "response"])
def test_code_has_rs_meaning(build, study, code, meant, where):
    study["big"] = study.id * 10**8
    if where == "response" and ":" in code:
        code = "I(big * big)"
    formula = {
        "fixed": f"y ~ {code} + (1 | id)",
        "random": f"y ~ 1 + (1 + {code} | id)",
        "response": f"I(1.0 * {code}) ~ 1 + (1 | id)",
    }[where]
    design = build(formula, study)
    for rows in (
        design.rows,
        design.encoder.rows(study[:7], response=True, time=False),
    ):
        found = {"fixed": rows.exog, "random": rows.exog_re}.get(where)
        found = rows.endog if found is None else found[:, 1]
        assert_allclose(found, np.asarray(meant(study), float)[: len(found)], atol=1e-9)


@pytest.mark.parametrize("left", ["y^2", "y**2", "y*y", "(y/1)^2"])
def test_the_response_is_arithmetic(build, study, left):
    assert_allclose(build(f"{left} ~ t + (1 | id)", study).rows.endog, study.y**2)


@pytest.mark.parametrize(
    "code", ["factor(t)", "as.factor(t)", "factor(t, levels=c(0, 1, 2, 3, 4))"]
)
def test_factor(build, study, code):
    design = build(f"y ~ {code} + (1 | factor(id))", study)
    assert_allclose(columns(design), np.arange(1, 5)[:, None] == study.t.to_numpy())
    with pytest.raises(ValueError, match="7"):
        design.encoder.fixed(study.assign(t=7))


def test_poly_is_rs(build, study):
    """R's ``poly(0:4, 2)``, and its prediction at 6."""
    design = build("y ~ poly(t, 2) + (1 | id)", study)
    first = [[-0.6324555, -0.3162278, 0], [0.5345225, -0.2672612, -0.5345225]]
    assert_allclose(columns(design)[:, :3] * np.sqrt(12), first, atol=1e-7)
    beyond = design.encoder.fixed({"t": [6]})[0][0, 1:] * np.sqrt(12)
    assert_allclose(beyond, [1.264911, 3.741657], rtol=1e-6)
    raw = build("y ~ poly(t, degree=2, raw=TRUE) + (1 | id)", study)
    assert_allclose(columns(raw), [study.t, study.t**2])


def test_the_users_own_names_come_first(build, study):
    own = {"log": np.log10, "offset": np.negative, "scale": 3.0}
    design = build("y ~ log(x) + offset(w) + scale(t) + (1 | id)", study, namespace=own)
    scaled = (study.t - 2) / study.t.std()
    assert_allclose(columns(design), [np.log10(study.x), -study.w, scaled], atol=1e-12)


def test_crossing_is_still_crossing(build, study):
    crossed = build("y ~ (t + x + w)^2 + (1 | id)", study)
    spelt = build("y ~ t + x + w + t:x + t:w + x:w + (1 | id)", study)
    assert set(crossed.names.fixed) == set(spelt.names.fixed)


@pytest.mark.parametrize(
    ("formula", "wrong", "meant"),
    [
        ("y ~ t + t^2 + (1 | id)", "t^2", lambda d: d.t**2),
        ("y ~ t**2 + (1 | id)", "t**2", lambda d: d.t**2),
        ("y ~ (t - 1)^2 + (1 | id)", "(t - 1)^2", lambda d: (d.t - 1) ** 2),
        ("y ~ log(x)^2 + (1 | id)", "log(x)^2", lambda d: np.log(d.x) ** 2),
        ("y ~ t/7 + (1 | id)", "t/7", lambda d: d.t / 7),
        ("y ~ 2*t + (1 | id)", "2*t", lambda d: 2 * d.t),
        ("y ~ 1 + (t^2 | id)", "t^2", lambda d: d.t**2),
        ("y ~ 2nd + (1 | id)", "2nd", lambda d: d.x),
        ("y - x ~ 1 + (1 | id)", "y - x", lambda d: d.y - d.x),
        ("(y - x) ~ 1 + (1 | id)", "(y - x)", lambda d: d.y - d.x),
    ],
)
def test_following_the_hint_gives_what_was_meant(build, study, formula, wrong, meant):
    study["2nd"] = study.x
    with pytest.raises(ValueError, match=r"write (it as )?[IQ]\(") as caught:
        build(formula, study)
    hint = re.search(r"write (?:it as )?(.*)\.$", str(caught.value))[1]
    rows = build(formula.replace(wrong, hint), study).rows
    found = rows.exog[:, -1], rows.exog_re[:, -1], rows.endog
    assert any(np.allclose(each, meant(study)) for each in found)


def test_following_the_hint_for_several_group_columns(build, study):
    with pytest.raises(ValueError, match="groups takes one column") as caught:
        build("y ~ t", study, groups=["site", "id"])
    term = re.search(r"\+ \(.*\)", str(caught.value))[0]
    assert len(build(f"y ~ t {term}", study).rows.labels) == 12


def test_taking_away_an_absent_term_warns(build, study):
    with pytest.warns(UserWarning, match=r"does nothing.*I\(x - w\)"):
        build("y ~ x - w + (1 | id)", study)
    assert build("y ~ x * w - w + (1 | id)", study).names.fixed == (
        "Intercept",
        "x",
        "x:w",
    )


class TestOffset:
    SERIAL = {"correlation": smskew.AR(1), "time": "t"}  # noqa: RUF012

    @pytest.fixture
    def fits(self, study, engine):
        study["y"] += (
            np.repeat(np.random.default_rng(1).normal(size=12), 5) + 2 * study.x
        )
        return [
            smskew.mixedlm(
                f"{terms} + (1 | id)", study, engine=engine, **self.SERIAL
            ).fit()
            for terms in (
                "y ~ offset(2 * x) + sex + t + offset(log(x))",
                "I(y - 2 * x - log(x)) ~ sex + t",
            )
        ]

    def test_it_is_taken_from_the_response_and_added_back(self, fits, study):
        ours, plain = fits
        known = 2 * study.x + np.log(study.x)
        assert ours.llf == pytest.approx(plain.llf)
        assert_allclose(ours.bse, plain.bse, rtol=1e-5)
        assert_allclose(ours.resid, plain.resid, atol=1e-6)
        for read in (
            lambda r: r.fittedvalues,
            lambda r: r.predict(),
            lambda r: r.predict(study),
            lambda r: r.predict(study, conditional=True),
            lambda r: r.model.predict(r.fe_params, study),
            lambda r: r.simulate(rng=0),
            lambda r: r.forecast(study.assign(t=9)).upper,
            lambda r: r.forecast(study.assign(t=9), history=study[:7])["mean"],
            lambda r: r.model.get_distribution(r.params, scale=2.0).rvs(rng=0),
        ):
            assert_allclose(read(ours), read(plain) + known, rtol=1e-5)
        one, other = (each.marginal_means("sex").table for each in fits)
        typical = 2 * study.x.mean() + np.log(study.x.mean())
        assert_allclose(one - other, [[typical, 0, 0, typical, typical]] * 2, atol=1e-3)
        one, other = (each.bootstrap(2, "subject", rng=0).params for each in fits)
        assert_allclose(one, other, rtol=1e-4, atol=1e-5)

    def test_a_missing_offset_loses_the_row_and_a_bare_design_is_refused(
        self, fits, study
    ):
        assert fits[0].predict(study[:2].assign(x=[1, np.nan])).isna().tolist() == [
            False,
            True,
        ]
        with pytest.raises(ValueError, match="offset"):
            fits[0].predict(fits[0].model.exog, transform=False)

    def test_it_is_a_coefficient_held_at_one(self, study):
        free, held, other = (
            smskew.mixedlm(f"y ~ {terms} + (1 | id)", study, re_family="normal").fit()
            for terms in ("t + x", "t + offset(x)", "t + offset(w)")
        )
        assert free.compare_lr_test(held).df == 1
        with pytest.raises(ValueError, match="see its offset"):
            free.compare_lr_test(other)

    @pytest.mark.parametrize(
        "terms", ["t - offset(x) + (1", "t:offset(x) + (1", "t + (offset(x)"]
    )
    def test_elsewhere_it_is_refused(self, build, study, terms):
        with pytest.raises(ValueError, match="a fixed term of its own"):
            build(f"y ~ {terms} | id)", study)


def fill(values):
    return values.where(values > 0, 9.0)


def whole(values):
    return values.astype(int)


@pytest.mark.parametrize(
    ("terms", "kept"),
    [
        ("x.fillna(0) + x.isna()", 60),
        ("np.where(np.isnan(x), 0, x)", 60),
        ("center(np.nan_to_num(x))", 60),
        ("C(arm.fillna('unknown'))", 60),
        ("count.fillna(0)", 60),
        ("I(1.0 * flag.fillna(False))", 60),
        ("fill(x)", 60),
        ("x.fillna(w)", 57),
        ("center(x.fillna(0) * w)", 54),
        ("x.fillna(0):w + x", 51),
        ("I(x > 2)", 54),
        ("center(x)", 54),
        ("whole(x)", 54),
    ],
)
@pytest.mark.parametrize("where", ["{} + (1 | id)", "1 + (1 + {} | id)"])
def test_a_row_is_missing_only_if_a_term_is(build, study, terms, kept, where):
    study = study.assign(
        count=study.t.astype("Int64"), flag=study.flag.astype("boolean")
    )
    study.loc[:5, ["x", "arm", "count", "flag"]] = None
    study.loc[3:8, "w"] = None
    own = {"np": np, "fill": fill, "whole": whole}
    design = build(f"y ~ {where.format(terms)}", study, namespace=own)
    assert len(design.rows.codes) == kept
    again = design.encoder.rows(study, response=False, time=False)
    assert_allclose(again.exog, design.rows.exog, atol=1e-12)
    assert_allclose(again.exog_re, design.rows.exog_re, atol=1e-12)
    alone = design.encoder.rows(study[:1], response=False, time=False)
    assert_allclose(
        alone.exog, design.rows.exog[: design.rows.complete[0] + 0], atol=1e-12
    )


def test_a_response_that_is_filled_in(build, study):
    study.loc[:5, "y"] = None
    rows = build("y.fillna(0) ~ t + (1 | id)", study).rows
    assert_allclose(rows.endog, study.y.fillna(0))


@pytest.mark.parametrize("terms", ["t * sex + (1", "0 + C(sex) + (1", "t + (sex"])
def test_a_factor_left_with_one_level_is_named(build, study, terms):
    study.loc[study.sex == "f", "x"] = np.nan
    with pytest.raises(
        ValueError, match=r"sex.* has only one level \('m'\).*missing 'x'"
    ):
        build(f"y ~ x + {terms} | id)", study)


def test_a_truth_value_that_never_varies_is_no_empty_cell(build, study):
    with pytest.raises(ValueError, match=r"collinear.*x > 9|x > 9.*only one level"):
        build("y ~ sex * C(x > 9) + (1 | id)", study)


@pytest.mark.parametrize(
    "terms",
    ["sex * site", "0 + sex:site", "C(sex, Sum) * C(site, Helmert)", "sex * site * t"],
)
@pytest.mark.parametrize("cell", [("f", "east"), ("m", "west")])
def test_an_empty_cell_fits_the_others(study, engine, terms, cell):
    study["y"] += np.repeat(np.random.default_rng(1).normal(size=12), 5)
    empty = (study.sex == cell[0]) & (study.site == cell[1])
    data = study[~empty].assign(cell=study.sex + study.site)
    with pytest.warns(
        UserWarning, match=f"No row has .*={cell[0]}, .*={cell[1]}'"
    ) as caught:
        model = smskew.mixedlm(
            f"y ~ {terms} + (1 | id)", data, re_family="normal", engine=engine
        )
    assert len(caught) == 1
    cells = "cell * t" if terms.endswith("* t") else "cell"
    result = model.fit()
    plain = smskew.mixedlm(f"y ~ {cells} + (1 | id)", data, re_family="normal").fit()
    assert result.llf == pytest.approx(plain.llf)
    assert_allclose(result.predict(study)[~empty], plain.predict(), rtol=1e-6)
    assert result.predict(study)[empty].isna().all()
    assert result.forecast(study)[empty].isna().all(axis=None)
    if (terms, cell) == ("sex * site", ("f", "east")):  # The reference cell.
        assert np.isnan(result.pvalues["Intercept"])


def test_collinear_covariates_stay_an_error_beside_an_empty_cell(build, study):
    data = study.query("sex != 'f' or site != 'east'")
    with (
        pytest.warns(UserWarning, match="No row"),
        pytest.raises(ValueError, match="collinear"),
    ):
        build("y ~ sex * site + x + I(2 * x) + (1 | id)", data)


@pytest.mark.parametrize("name", ["site", "arm"])
@pytest.mark.parametrize("ordered", [False, True])
def test_a_categorical_is_the_same_factor_in_any_table(build, study, name, ordered):
    pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    study["site"] = pd.Categorical(study.id % 3, [2, 0, 1], ordered)
    study["arm"] = pd.Categorical(study.arm, ["none", "low", "high"], ordered)
    table = pa.Table.from_pandas(study)
    levels = list(map(str, study[name].cat.categories))
    enum = pl.Series(name, study[name].astype(str).tolist(), pl.Enum(levels))
    wanted = build(f"y ~ {name} + (1 | id)", study)
    for data in (
        table,
        pa.concat_tables([table[:20], table[20:]]),
        table.to_pandas(types_mapper=pd.ArrowDtype),
        pl.DataFrame({"y": study.y.to_numpy(), "id": study.id.to_numpy(), name: enum}),
    ):
        found = build(f"y ~ {name} + (1 | id)", data)
        assert found.names.fixed == wanted.names.fixed
        assert_allclose(found.rows.exog, wanted.rows.exog)


def test_an_arrow_mask_is_a_subset(build, study):
    pa = pytest.importorskip("pyarrow")
    mask = [None, *(study.t > 1)[1:]]
    for subset in (pa.array(mask), pa.chunked_array([mask[:9], mask[9:]])):
        rows = build(
            "y ~ t + (1 | id)", pa.Table.from_pandas(study), subset=subset
        ).rows
        assert_allclose(rows.endog, study.y[study.t > 1])
