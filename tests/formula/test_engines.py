"""Fixed designs are those of statsmodels and of the engines themselves."""

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from smskew.data.formula.formulas import from_formula
from smskew.data.formula.inputs import Inputs
from smskew.data.formula.plain import PlainCoding, plain_terms
from smskew.data.formula.table import Table
from smskew.data.formula.terms import Engine, Terms


@pytest.fixture
def reference(engine, set_engine):
    """The engine's own matrix, and whether its order is that of statsmodels."""

    def reference(text, data):
        if engine == "patsy":
            data = data.astype({"sex": object, "arm": object})
            return patsy.dmatrix(text, data, return_type="dataframe"), True
        if not set_engine(engine):
            return formulaic.model_matrix(text, data), False
        return smf.ols(f"y ~ {text}", data).data.orig_exog, True

    return reference


def assert_matches(names, matrix, expected, ordered):
    assert sorted(names) == sorted(expected.columns)
    assert not ordered or list(names) == list(expected.columns)
    assert_allclose(matrix, expected[list(names)].to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "x + sex + t",
        "x*t + flag",
        "0 + x + arm + sex",
        "x:arm + w",
        "x*arm*sex",
        "x + sex:arm",
        "(x + w + sex)**2 - x:w",
        "sex/x",
        "C(t) + np.log(x)",
        "C(arm, Sum) + C(sex, Treatment('m')):x",
        "C(arm, levels=['none', 'low', 'high']) + C(t, Poly)",
        "center(x) + standardize(w) + I(center(x)**2)",
        "bs(x, df=4):sex + cr(w, df=3) - 1",
        "I(x > 2) + I((w > 0) | flag)",
        "np.where(arm == 'low', x, 0) + Q('w')",
    ],
)
def test_matrix_is_the_engines(text, study, build, reference):
    design = build(f"y ~ {text} + (1 | id)", study)
    assert_matches(design.names.fixed, design.rows.exog, *reference(text, study))
    for row in (0, 31):
        again, _ = design.encoder.fixed(study.iloc[[row]])
        assert_allclose(again[0], design.rows.exog[row], atol=1e-12)


NAMES = st.sampled_from(["x", "w", "t", "sex", "arm", "flag", "dose"])
PRODUCTS = st.lists(NAMES, min_size=1, max_size=2, unique=True).map(":".join)
SUMMANDS = PRODUCTS | st.tuples(PRODUCTS, NAMES).map("*".join) | st.sampled_from("01")


@settings(
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(SUMMANDS, min_size=1, max_size=3), st.sampled_from(["", " - 1"]))
def test_direct_route_is_the_engines(study, engine, reference, summands, end):
    text = " + ".join(["x", *summands]) + end
    data = study.assign(dose=pd.Categorical(study.t % 3 * 5, [10, 0, 5]))
    table = Table(data)
    terms = Terms(text, Engine.choose(engine), table, {})
    columns = Inputs.read(table, terms.variables).complete_columns()
    coding, matrix = terms.learn(columns, len(data))
    assert_matches(coding.header.names, matrix, *reference(text, data))


def test_common_formulas_take_the_direct_route(study, build):
    encoder = build("y ~ sex*t + x + flag + (1 + t | id)", study).encoder
    assert isinstance(encoder.fixed_part.coding, PlainCoding)
    assert plain_terms("a*b - 1") == [("a",), ("b",), ("a", "b")]


@pytest.mark.parametrize("text", ["x*arm + sex", "C(arm)*x + bs(w, df=3)"])
def test_terms_are_patsys(text, study, build):
    data = study.astype({"sex": object, "arm": object})
    slices = patsy.dmatrix(text, data).design_info.term_name_slices
    expected = [(name, tuple(range(s.start, s.stop))) for name, s in slices.items()]
    assert list(build(f"y ~ {text} + (1 | id)", study).names.terms) == expected


def test_engine_follows_statsmodels(study, engine, set_engine):
    in_use = engine if set_engine(engine) else "patsy"
    names = from_formula("y ~ flag + (1 | id)", study).names.fixed
    assert names[1] == {"patsy": "flag[T.True]", "formulaic": "flag"}[in_use]


@pytest.mark.parametrize("ordering", ["degree", "sort", "none"])
def test_order_follows_statsmodels(ordering, study, set_engine, monkeypatch):
    formula = "y ~ x:w + x + sex"
    if set_engine("formulaic"):
        monkeypatch.setattr(statsmodels.formula.options, "ordering", ordering)
    names = from_formula(f"{formula} + (1 | id)", study).names.fixed
    assert list(names) == smf.ols(formula, study).exog_names


def test_no_fixed_effects(study, build):
    design = build("y ~ 0 + (1 | id)", study)
    assert design.rows.exog.shape == (60, 0)
    assert design.encoder.fixed(study[:3])[0].shape == (3, 0)


@pytest.mark.parametrize(
    ("response", "compute"),
    [("np.log(y)", lambda d: np.log(d.y)), ("flag", lambda d: d.flag * 1.0)],
)
def test_response(response, compute, study, build):
    design = build(f"{response} ~ x + (1 | id)", study)
    assert design.names.response == response
    assert design.fixed_formula == f"{response} ~ x"
    assert_allclose(design.rows.endog, compute(study))


def test_awkward_names(study, build, engine):
    renamed = {
        "y": "y (mg|dl)",
        "x": "âge",
        "t": "week.no",
        "id": "my id",
        "w": "scale",
    }
    formula = "[y (mg|dl)] ~ âge + scale + center([week.no]) + ([week.no] | [my id])"
    left, right = ("Q('", "')") if engine == "patsy" else "``"
    design = build(
        formula.replace("[", left).replace("]", right), study.rename(columns=renamed)
    )
    plain = build("y ~ x + w + center(t) + (t | id)", study)
    for field in ("endog", "exog", "exog_re", "codes"):
        assert_allclose(getattr(design.rows, field), getattr(plain.rows, field))
    assert design.names.group == "my id"
