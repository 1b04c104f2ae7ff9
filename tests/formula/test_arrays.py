"""MixedLM's array spelling."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from statsmodels.regression.mixed_linear_model import MixedLM

from smskew.data.formula.arrays import from_arrays
from smskew.data.formula.formulas import from_formula


@pytest.fixture
def data(study):
    return study.assign(const=1.0).set_axis(range(200, 260))


@pytest.mark.parametrize("store", [lambda values: values, np.asarray])
@pytest.mark.parametrize("columns", [["const", "x"], ["x", "const", "w"], ["x", "w"]])
def test_names_and_values_are_mixedlms(columns, store, data):
    given = [store(v) for v in (data.y, data[columns], data.id, data[["const", "t"]])]
    design, model = from_arrays(*given), MixedLM(*given)
    assert design.names.response == model.endog_names
    assert list(design.names.fixed) == model.exog_names
    assert list(design.names.random) == model.data.exog_re_names
    assert (design.names.blocks, design.names.random_intercept) == ((2,), 0)
    assert_array_equal(design.rows.exog, model.exog)
    assert_array_equal(design.rows.exog_re, model.exog_re)
    assert design.rows.labels.tolist() == list(model.group_labels)


def test_missing_values_are_treated_as_under_a_formula(data):
    data = data.convert_dtypes()
    for row, name in enumerate(["y", "x", "w", "t", "id"]):
        data.loc[200 + 7 * row, name] = pd.NA
    given = data.y, data[["const", "x"]], data.id, data.w
    rows = from_arrays(*given, time=data.t).rows
    expected = from_formula("y ~ x + (0 + w | id)", data, time="t").rows
    for field in ("endog", "exog", "exog_re", "codes", "time", "complete", "index"):
        assert_array_equal(getattr(rows, field), getattr(expected, field))
    with pytest.raises(ValueError, match="missing in 'x'"):
        from_arrays(*given, missing="raise")


def test_defaults_and_lists(data):
    design = from_arrays(list(data.y), [(1, x) for x in data.x], list(data.site))
    assert (design.names.fixed, design.names.random) == (("const", "x1"), ("Group",))
    assert_array_equal(design.rows.exog_re, np.ones((60, 1)))
    for new in (np.ones((3, 2)), {"exog": np.ones((3, 2))}, data[:3]):
        assert_array_equal(design.encoder.random(new), np.ones((3, 1)))


def test_no_fixed_effects(data):
    design = from_arrays(data.y, np.empty((60, 0)), data.id)
    assert design.rows.exog.shape == (60, 0)
    assert design.encoder.fixed(np.empty((4, 0)))[0].shape == (4, 0)


def test_groups_need_not_share_the_index(data):
    rows = from_arrays(data.y, data.x, data.id.reset_index(drop=True)).rows
    assert rows.index.equals(data.index)
    assert_array_equal(rows.labels[rows.codes], data.id)


def test_fixed_goes_by_name_and_else_by_position(data):
    encoder = from_arrays(data.y, data[["x", "w"]], data.id).encoder
    expected = data[["x", "w"]].to_numpy()
    unnamed = pd.DataFrame(expected, index=data.index)
    for new in (data[["w", "t", "x"]], unnamed):
        exog, index = encoder.fixed(new)
        assert_array_equal(exog, expected)
        assert index.equals(data.index)
    for new in (expected, {"exog": expected}, dict(data)):
        assert_array_equal(encoder.fixed(new)[0], expected)
    for new in ([1, 2], pd.Series({"w": 2, "x": 1})):
        assert_array_equal(encoder.fixed(new)[0], [[1, 2]])
    assert np.isnan(encoder.fixed([[1, np.nan]])[0]).all()
    for new in (np.ones((4, 3)), data[["t", "x"]]):
        with pytest.raises(ValueError, match="exog needs the 2 columns 'x', 'w'"):
            encoder.fixed(new)


def test_rows_come_from_a_frame_or_from_arrays(data):
    given = {
        "endog": data.y,
        "exog": data[["const", "x"]],
        "groups": data.id,
        "exog_re": data[["const", "t"]],
        "time": data.t,
    }
    design = from_arrays(**given)
    arrays = {key: np.asarray(values) for key, values in given.items()}
    for new in (data, given, arrays):
        rows = design.encoder.rows(new, response=True, time=True)
        for field in ("endog", "exog", "exog_re", "codes", "time"):
            assert_array_equal(getattr(rows, field), getattr(design.rows, field))
    del arrays["time"]
    with pytest.raises(ValueError, match="entry 'time'"):
        design.encoder.rows(arrays, response=False, time=True)
    with pytest.raises(TypeError, match="whose rows"):
        design.encoder.rows(arrays["exog"], response=False, time=False)


def test_one_name_for_different_values(data):
    design = from_arrays(data.y, data.t, data.id, data.t - 2)
    assert design.names.fixed == design.names.random == ("t",)
    assert_array_equal(design.rows.exog - design.rows.exog_re, 2)
    with pytest.raises(ValueError, match=r"no column 'exog_re\[t\]'"):
        design.encoder.rows(data, response=False, time=False)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda d: {"exog": d[["x", "sex"]]}, ValueError, "'sex' in exog must be num"),
        (lambda d: {"exog": d[["x", "x"]]}, ValueError, "distinct names"),
        (lambda d: {"exog": np.ones((60, 2))}, ValueError, "collinear"),
        (lambda d: {"exog": d.x[::-1]}, ValueError, "indexes of endog and exog"),
        (lambda d: {"exog": np.ones((60, 1, 1))}, ValueError, "3 dimensions"),
        (lambda d: {"exog": None}, TypeError, "exog must be an array"),
        (lambda d: {"endog": d[["y", "w"]]}, ValueError, "one column"),
        (lambda d: {"groups": [1, 2]}, ValueError, "'groups' has 2"),
        (lambda d: {"groups": "id"}, TypeError, "use from_formula"),
    ],
)
def test_mistakes_are_named(change, error, message, data):
    with pytest.raises(error, match=message):
        from_arrays(
            **{"endog": data.y, "exog": data.x, "groups": data.id} | change(data)
        )
