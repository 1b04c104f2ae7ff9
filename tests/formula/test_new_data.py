"""New tables are read as the fitted one was."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from smskew.data.formula.groups import match_labels

FORMULA = "y ~ bs(x, df=4) + center(t) + arm + C(sex) + flag + (center(w) | id)"


def test_one_row_out_for_each_row_in(study, build):
    design = build(FORMULA, study, time="t")
    new = study.iloc[[9, 2, 2, 40]].drop(columns=["y", "id", "w"])
    new["arm"] = new.arm.where([True, False, True, True])
    exog, index = design.encoder.fixed(new)
    expected = design.rows.exog[[9, 2, 2, 40]]
    expected[1] = np.nan
    assert_allclose(exog, expected, atol=1e-12)
    assert index.equals(new.index)


@pytest.mark.parametrize(
    "store",
    [
        lambda row: row.iloc[0],
        lambda row: row.iloc[0].to_dict(),
        lambda row: row.astype({"arm": "category", "sex": "category", "t": "category"}),
        lambda row: row.astype({"flag": int, "t": float}),
        lambda row: row.to_records(),
    ],
)
@pytest.mark.parametrize("fitted_as", [object, "category"])
def test_one_row_in_any_form(store, fitted_as, study, build):
    design = build(FORMULA, study.astype({"arm": fitted_as, "sex": fitted_as}))
    row = store(study.iloc[[17]])
    assert_allclose(design.encoder.fixed(row)[0], design.rows.exog[[17]], atol=1e-12)
    assert_allclose(design.encoder.random(row), design.rows.exog_re[[17]])


@pytest.mark.parametrize(
    "term", ["arm", "C(arm)", "arm:sex", "C(arm, Sum)", "arm.str.lower()"]
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_an_unseen_category_is_refused(term, dtype, study, build):
    data = study.astype({"arm": dtype})
    encoder = build(f"y ~ {term} + (1 | id)", data[data.arm != "none"]).encoder
    with pytest.raises(ValueError, match=r"arm.*category 'none'"):
        encoder.fixed(data)


def test_numbers_as_categories_match_by_value(study, build):
    encoder = build("y ~ C(t) + (1 | id)", study).encoder
    exog, _ = encoder.fixed({"t": [2.0, np.nan]})
    assert_array_equal(exog, [[1, 0, 1, 0, 0], [np.nan] * 5])
    with pytest.raises(ValueError, match=r"t\)?' has the category 9"):
        encoder.fixed({"t": [9]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": "3"}, "'t' must be numeric"),
        ({"t": np.inf}, "'t' is infinite"),
        ({"flag": 2}, "'flag' must be True or False"),
        ({"arm": 1.0}, "category 1.0"),
        ({"x": 99.0}, r"bs\(x, df=4\)"),
    ],
)
def test_values_that_the_fit_cannot_code(change, message, study, build):
    with pytest.raises(ValueError, match=message):
        build(FORMULA, study).encoder.fixed(study.assign(**change))


@pytest.mark.parametrize("size", [0, 3])
@pytest.mark.parametrize("name", ["x", "id", "t", "y"])
def test_no_complete_rows(name, size, study, build):
    design = build(FORMULA, study, time="t")
    new = study[:size].assign(**{name: None})
    rows = design.encoder.rows(new, response=True, time=True)
    assert rows.exog.shape == (0, len(design.names.fixed))
    assert rows.exog_re.shape == (0, 2)
    assert len(rows.endog) == len(rows.time) == len(rows.labels) == 0
    assert rows.complete.tolist() == [False] * size


def test_only_what_is_asked_for_is_needed(study, build):
    encoder = build("y ~ x + (1 | id)", study, time="t").encoder
    new = {"x": [1, np.nan, 1], "id": "new"}
    rows = encoder.rows(new, response=False, time=False)
    assert rows.endog is None
    assert (rows.time.tolist(), rows.row_counts.tolist()) == ([0, 2], [3])
    with pytest.raises(ValueError, match="no column 't'"):
        encoder.rows(new, response=False, time=True)


@pytest.mark.parametrize("left", ["", "~", "y ~", "np.log(y) ~"])
def test_a_design_without_a_response(left, study, build):
    design = build(f"{left} x + (1 | id)", study.drop(columns="y"), response=False)
    assert design.rows.endog is None
    assert_allclose(design.rows.exog[:, 1], study.x)
    if left == "y ~":
        rows = design.encoder.rows(study, response=True, time=False)
        assert_array_equal(rows.endog, study.y)
    else:
        with pytest.raises(ValueError, match="without a response"):
            design.encoder.rows(study, response=True, time=False)


@pytest.mark.parametrize(
    ("new", "known", "expected"),
    [
        ([7.0, 7.5, 3.0], [3, 7], [1, -1, 0]),
        (["new", 7], [3, 7], [-1, 1]),
        (["07", "7"], ["7"], [-1, 0]),
        ([("a", 2), ("b", 2)], [("a", 1), ("a", 2)], [1, -1]),
        ([2**60 + 1], [2**60], [-1]),
        ([], [1], []),
    ],
)
def test_labels_are_matched(new, known, expected):
    assert match_labels(pd.Index(new), pd.Index(known)).tolist() == expected


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("7", 7),
        ("007", 7.0),
        (("a", "7"), ("a", 7)),
        ("2020-01-02", pd.Timestamp("2020-01-02")),
        (datetime.date(2020, 1, 2), pd.Timestamp("2020-01-02")),
    ],
)
def test_labels_of_another_type_are_not_new_subjects(one, other):
    for new, known in [(one, other), (other, one)]:
        with pytest.raises(ValueError, match="type that it had in the fitted data"):
            match_labels(pd.Index([new]), pd.Index([known]))
