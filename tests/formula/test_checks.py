"""Data that cannot be fitted get an error that names the cause."""

import numpy as np
import pandas as pd
import pytest

from smskew.data.formula.formulas import from_formula
from smskew.data.formula.rank import find_dependence


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ Sex + (1 | id)", "no column 'Sex'. Did you mean 'sex'"),
        ("y ~ center(flags) + (1 | id)", "no column 'flags'. Did you mean 'flag'"),
        ("y ~ x + (1 | ID)", "no column 'ID'. Did you mean 'id'"),
        ("y ~ type + np.log(x) + (1 | id)", "no column 'type'"),
        ("y ~ nothing(x) + (1 | id)", "nothing"),
        ("y ~ np.log(sex) + (1 | id)", "'sex' holds text"),
        ("y ~ x w + (1 | id)", "x w"),
        ("y ~ x * + (1 | id)", "cannot read"),
        ("y ~ I(x.shift()) + (1 | id)", "depends on other rows"),
        ("y ~ C(arm, Treatment('other')) + (1 | id)", "other"),
        ("y ~ C(arm, levels=['low', 'high']) + (1 | id)", "category 'none'"),
        ("y ~ x", "no random term"),
        ("y ~ x (1 | id)", "no random term"),
        ("x + (1 | id)", "needs a response"),
        ("y ~ x + (0 | id) + (0 + x | id)", "no effects"),
        ("C(arm) ~ x + (1 | id)", "one column of numbers"),
        ("y ~ x + I(2*x + 1) + w + (1 | id)", "combination of 'Intercept', 'x'\\."),
        ("y ~ site + C(id) + (1 | id)", "fixed effects are collinear"),
        ("y ~ I(0*x) + (1 | id)", "is zero"),
        ("y ~ (1 | id) + (t | id)", r"random effects are collinear.*'0 \+'"),
        ("y ~ (t | id) + (0 + t | id)", "'t' is a linear combination of 't'"),
        ("y ~ C(x) + w + (1 | id)", "only 60 complete rows"),
        ("y ~ I(1 / t) + (1 | id)", r"'I\(1 / t\)' is infinite in 12 rows"),
    ],
)
def test_mistakes_in_the_formula(formula, message, study, build):
    with pytest.raises(ValueError, match=message):
        build(formula, study)


def spoiled(name, value):
    def change(data):
        values = data[name].astype(object if isinstance(value, str) else float)
        return data.assign(**{name: values.where(data.index != 4, value)})

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (spoiled("y", "<0.1"), "response 'y'.*'<0.1'"),
        (spoiled("y", "1,5"), "response 'y'.*'1,5'"),
        (lambda d: d.astype({"y": str}), "response 'y'.*pd.to_numeric"),
        (lambda d: d.astype({"y": "category"}), "response 'y'.*categories"),
        (spoiled("y", np.inf), "'y' is infinite in 1 row, at index 4"),
        (spoiled("x", -np.inf), "'x' is infinite"),
        (spoiled("t", np.inf), "'t' is infinite"),
        (lambda d: d.assign(x=np.nan), "All values of 'x' are missing"),
        (lambda d: d.assign(id=None), "All values of 'id' are missing"),
        (lambda d: d.assign(x=d.x[:9], y=d.y[9:]), "No row is complete.*'x'.*'y'"),
        (lambda d: d[:0], "no rows"),
        (lambda d: d.assign(y=3), "'y' is constant"),
        (lambda d: d.assign(id="a"), r"'id' has only one group \('a'\)"),
        (lambda d: d.assign(id=range(60)), "group in 'id' has only one row"),
        (lambda d: d.assign(w=pd.to_datetime(d.t)), "'w' holds dates"),
        (lambda d: d.assign(w=[[1]] * 60), "'w' must hold one"),
        (lambda d: d.rename(columns={"sex": "x"}), "Several columns are called 'x'"),
        (lambda d: {**d, "x": [1.0]}, "same number of rows.*'x' has 1"),
    ],
)
def test_mistakes_in_the_data(change, message, study, build):
    with pytest.raises(ValueError, match=message):
        build("y ~ center(x) + w + (1 | id)", change(study), time="t")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"formula": None}, TypeError, "formula must be a string"),
        ({"formula": "y ~ (1 | id)"}, ValueError, "not both"),
        ({"data": [1, 2]}, TypeError, "DataFrame or a dict"),
        ({"groups": 3}, TypeError, "groups must be a column name"),
        ({"groups": [1, 2]}, ValueError, "groups has 2 entries"),
        ({"groups": np.ones((60, 2))}, ValueError, "one column"),
        ({"re_formula": "(t | id)"}, ValueError, "no bar"),
        ({"re_formula": 1}, TypeError, "re_formula must be a string"),
        ({"missing": "omit"}, ValueError, "'drop', 'raise' or 'none'"),
        ({"engine": "R"}, ValueError, "'patsy' or 'formulaic'"),
        ({"subset": "x > 1"}, TypeError, "boolean mask"),
        ({"subset": [True, False]}, ValueError, "subset does not match"),
    ],
)
def test_mistakes_in_the_arguments(options, error, message, study):
    with pytest.raises(error, match=message):
        from_formula(**{"formula": "y ~ x", "data": study, "groups": "id", **options})


def test_a_name_that_needs_quoting_is_shown_quoted(study):
    data = study.rename(columns={"x": "blood.pressure"})
    with pytest.raises(ValueError, match=r"Q\('blood.pressure'\)"):
        from_formula("y ~ blood.pressure + (1 | id)", data, engine="patsy")


def test_a_column_may_not_pass_for_the_intercept(study, build):
    with pytest.raises(ValueError, match="Two effects are called 'Intercept'"):
        build("y ~ Intercept + (1 | id)", study.assign(Intercept=study.x))


def test_numeric_text_gets_a_warning_unless_it_is_meant(study, build):
    data = study.assign(x=[f"{i % 20},5" for i in range(60)])
    with pytest.warns(UserWarning, match="'x' looks numeric.*20 categories"):
        warned = build("y ~ x + (1 | id)", data)
    meant = build("y ~ C(x) + (1 | id)", data)
    assert np.array_equal(warned.rows.exog, meant.rows.exog)


@pytest.mark.parametrize("n", [50, 30_000])
class TestCollinearity:
    @pytest.fixture
    def columns(self, n):
        rng = np.random.default_rng(1)
        return np.ones(n), rng.normal(size=n), rng.normal(size=n), np.arange(n) % 10

    def test_units_and_origin_are_not_collinearity(self, columns):
        one, x, w, k = columns
        year = 2010.0 + k
        for matrix in (
            np.c_[one, year, year**2, year**3],
            np.c_[one, 1.7e9 + k, 1e-200 * x, 1e200 * w],
            np.c_[k < 5, k >= 5, 1.7e9 + x],
            np.c_[one, x, np.arange(len(x)) == 1],
        ):
            assert find_dependence(matrix) is None

    def test_dependence_is_found_through_rounding(self, columns):
        one, x, w, k = columns
        assert find_dependence(np.c_[one, x, w, 1e-8 * (x / 3 - w)]) == (3, [1, 2])
        assert find_dependence(np.c_[one, x, w, x + 1.7e9]) == (3, [0, 1])
        assert find_dependence(np.c_[one, x + 1.7e9, w, x]) == (3, [0, 1])
        assert find_dependence(np.c_[k < 5, x, k >= 5, 0.1 * one]) == (3, [0, 2])
        assert find_dependence(np.c_[one, (x + 0.3) - x, w]) == (1, [0])
        assert find_dependence(np.c_[0 * x, x]) == (0, [])
