"""Data as people hold them give the design of the clean table."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import MissingDataError

FORMULAS = [
    "y ~ x + arm + flag + t + (1 + w | id)",
    "np.log(y) ~ bs(x, df=4) + C(arm)*sex + flag + I(t**2) + (center(w) | id)",
]


@pytest.fixture(params=FORMULAS, ids=["plain", "transforms"])
def formula(request):
    return request.param


@pytest.fixture
def holed(study):
    """The study in nullable types, with a value missing in each column."""
    data = study.convert_dtypes()
    for row, name in enumerate(["y", "x", "w", "t", "arm", "flag", "id"]):
        data.loc[8 * row + 1, name] = pd.NA
    return data


def as_objects(data):
    return data.astype(object).where(data.notna(), None)


def as_arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


def as_arrow_table(data):
    return pytest.importorskip("pyarrow").table(as_lists(data))


def as_arrow_dictionaries(data):
    pa = pytest.importorskip("pyarrow")
    coded = {k: pa.array(as_lists(data)[k]).dictionary_encode() for k in ("id", "sex")}
    return data.assign(
        **{k: pd.arrays.ArrowExtensionArray(v) for k, v in coded.items()}
    )


def as_lists(data):
    return as_objects(data).to_dict("list")


def as_polars(data):
    return pytest.importorskip("polars").DataFrame(as_lists(data))


def as_categories(data):
    arms = pd.CategoricalDtype(["absent", "high", "low", "none"])
    return data.astype({"arm": arms, "id": pd.CategoricalDtype(range(90, 120))})


@pytest.mark.parametrize(
    "store",
    [
        lambda data: data,
        lambda data: data.astype(object),
        lambda data: data.set_axis([0] * len(data)),
        lambda data: data.set_index(["site", "sex"], drop=False),
        lambda data: data.astype({"t": "UInt8"}).set_index("id"),
        as_objects,
        as_lists,
        as_categories,
        as_arrow,
        as_arrow_table,
        as_arrow_dictionaries,
        as_polars,
    ],
)
def test_storage_and_gaps_change_nothing(
    store, formula, holed, study, build, assert_same
):
    complete = holed.notna().all(axis=1).to_numpy()
    data = store(holed)
    design = build(formula, data, time="t")
    assert_same(design, build(formula, study[complete], time="t"))
    assert_array_equal(design.rows.complete, complete)
    assert design.rows.index.equals(getattr(data, "index", study.index))
    again = design.encoder.rows(data, response=True, time=True)
    assert_allclose(again.exog, design.rows.exog, atol=1e-12)


@settings(
    max_examples=5,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.permutations(range(60)))
def test_row_order_is_the_users(formula, study, build, order):
    rows = build(formula, study.iloc[order]).rows
    expected = build(formula, study).rows
    assert_allclose(rows.exog, expected.exog[order], atol=1e-12)
    assert_array_equal(rows.codes, expected.codes[order])
    assert_array_equal(rows.time, study.iloc[order].groupby("id").cumcount())


@pytest.mark.parametrize(
    "label",
    [
        str,
        float,
        lambda i: i * 10**16 + 1,
        lambda i: -i,
        lambda i: pd.Timestamp("2020-01-01") + pd.Timedelta(days=i),
        lambda i: datetime.date(1900 + i, 1, 1),
        lambda i: ("a", i),
        lambda i: i if i % 2 else str(i),
    ],
)
def test_labels_are_kept_as_given(label, study, build):
    labels = [label(i) for i in study.id]
    rows = build("y ~ (1 | id)", study.assign(id=labels)).rows
    found = rows.labels[rows.codes].tolist()
    assert found == labels
    assert [type(value) for value in found] == [type(value) for value in labels]
    backwards = build("y ~ (1 | id)", study.assign(id=labels)[::-1]).rows
    assert backwards.labels.equals(rows.labels)


def test_dropped_rows_leave_gaps_and_can_remove_a_subject(study, build):
    study.loc[[1, 5, 6, 7, 8, 9], "y"] = np.nan
    study.loc[10, "id"] = np.nan
    rows = build("y ~ (1 | id)", study).rows
    assert rows.labels[:2].tolist() == [101, 103]
    assert rows.row_counts[:3].tolist() == [5, 4, 5]
    assert rows.time[:8].tolist() == [0, 2, 3, 4, 0, 1, 2, 3]


def test_a_level_of_dropped_rows_is_dropped(formula, study, build, assert_same):
    data = study.astype({"arm": "category"})
    data.loc[data.arm == "high", "y"] = np.nan
    clean = study[study.arm != "high"]
    assert_same(build(formula, data, time="t"), build(formula, clean, time="t"))


def test_category_codes_keep_their_meaning(study, build):
    data = as_categories(study)
    design = build("y ~ I(arm.cat.codes) + (1 | id)", data)
    assert_array_equal(design.rows.exog[:, 1], data.arm.cat.codes)
    assert_array_equal(design.encoder.fixed({"arm": ["low"]})[0], [[1, 2]])


def test_rows_that_a_transform_leaves_undefined(study, build, assert_same):
    formula = "y ~ center(x) + I(w.where(w > -1)) + (1 | id)"
    design = build(formula, study, time="t")
    assert_same(design, build(formula, study[study.w > -1], time="t"))
    assert_array_equal(np.isnan(design.encoder.fixed(study)[0][:, 0]), study.w <= -1)
    with pytest.raises(ValueError, match=r"w\.where") as caught:
        build(formula, study, missing="raise")
    assert "Intercept" not in str(caught.value)


def test_values_outside_the_bins_are_missing(study, build):
    formula = "y ~ pd.cut(x, [1, 2, 2.5]) + (1 | id)"
    rows = build(formula, study, namespace={"pd": pd}).rows
    assert_array_equal(rows.complete, study.x <= 2.5)
    assert_array_equal(rows.exog[:, 1], study.x[study.x <= 2.5] > 2)


@pytest.mark.parametrize("name", ["y", "x", "w", "t", "id"])
@pytest.mark.parametrize("missing", ["raise", "none"])
def test_missing_values_can_be_refused(name, missing, study, build):
    study[name] = study[name].where(study.index != 3)
    with pytest.raises(MissingDataError, match=rf"'{name}' \(1 row\)") as caught:
        build("y ~ x + (w | id)", study, time="t", missing=missing)
    assert isinstance(caught.value, ValueError)


def test_unused_columns_are_not_read(study, build):
    data = study.assign(x=np.nan, w=np.inf, site=[[]] * 60)
    assert build("y ~ t + (1 | id)", data, missing="raise").rows.complete.all()


def test_narrow_integers_and_decimals_are_numbers(study, build):
    data = study.assign(t=(study.t * 50).astype("uint8"), x=study.x.map(Decimal))
    exog = build("y ~ I(t**2 - 9) + x + (1 | id)", data).rows.exog
    assert_allclose(exog[:, 1:], np.c_[(study.t * 50) ** 2 - 9, study.x])


def test_nothing_is_shared_with_the_users_data(study, build):
    def vandal(values):
        values *= 2
        return values

    data = study.astype({"t": float, "arm": "category"})
    before = data.copy(deep=True)
    formula = "y ~ vandal(x) + arm + (0 + w | id)"
    rows = build(formula, data, time="t", namespace={"vandal": vandal}).rows
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, ["y", "x", "w", "t", "id"]] = 0
    data.index.name = "changed"
    assert_allclose(rows.exog[:, -1], 2 * before.x)
    ours = np.c_[rows.endog, rows.exog_re, rows.time, rows.labels[rows.codes]]
    assert_array_equal(ours, before[["y", "w", "t", "id"]])
    assert rows.index.name is None
