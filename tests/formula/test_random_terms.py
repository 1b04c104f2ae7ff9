"""Random terms as lme4 reads them, and as MixedLM spells them."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

from smskew.data.formula.formulas import from_formula


@pytest.mark.parametrize(
    ("terms", "names", "blocks"),
    [
        ("(1 | id)", "Intercept", (1,)),
        ("(t | id)", "Intercept t", (2,)),
        ("(0 + t | id)", "t", (1,)),
        ("(t - 1 | id)", "t", (1,)),
        ("(1 + t || id)", "Intercept t", (1, 1)),
        ("(t*x || id)", "Intercept t x t:x", (1, 1, 1, 1)),
        ("(0 + t + x | id) + (1 | id)", "t x Intercept", (2, 1)),
        ("(arm | id)", "Intercept arm[T.low] arm[T.none]", (3,)),
        ("(arm || id)", "Intercept arm[T.low] arm[T.none]", (1, 2)),
        ("(0 + arm + t || id)", "arm[high] arm[low] arm[none] t", (3, 1)),
        ("(np.log(x) || id) + (0 + t | id)", "Intercept np.log(x) t", (1, 1, 1)),
    ],
)
def test_columns_and_blocks(terms, names, blocks, study, build):
    known = {"Intercept": np.ones(60), "t:x": study.t * study.x, **study}
    known["np.log(x)"] = np.log(study.x)
    for level in ("high", "low", "none"):
        known[f"arm[{level}]"] = known[f"arm[T.{level}]"] = study.arm == level
    names = names.split()
    design = build(f"y ~ x + {terms}", study)
    assert (list(design.names.random), design.names.blocks) == (names, blocks)
    intercept = names.index("Intercept") if "Intercept" in names else None
    assert design.names.random_intercept == intercept
    assert_allclose(design.rows.exog_re, np.column_stack([known[n] for n in names]))
    assert_allclose(design.encoder.random(study), design.rows.exog_re)


def test_groups_may_be_a_combination(study, build):
    data = study.assign(id=study.id % 4)
    data.loc[7, "site"] = None
    design = build("y ~ (1 | site:id) + (0 + t | id:site)", data)
    pairs = list(data.dropna()[["site", "id"]].itertuples(index=False, name=None))
    assert design.names.group == "site:id"
    assert design.rows.labels.tolist() == sorted(set(pairs))
    assert design.rows.labels[design.rows.codes].tolist() == pairs


@pytest.mark.parametrize("re_formula", [None, "1", "~t", "0 + t", "1 + t + sex"])
@pytest.mark.parametrize("by_name", [True, False])
def test_keywords_give_what_mixedlm_gives(re_formula, by_name, study, build):
    options = {"groups": "id" if by_name else study.id, "re_formula": re_formula}
    design = build("y ~ x + arm", study, **options)
    model = smf.mixedlm("y ~ x + arm", study, **options)
    assert list(design.names.fixed) == model.exog_names
    assert list(design.names.random) == model.data.exog_re_names
    assert design.rows.labels.tolist() == list(model.group_labels)
    assert_allclose(design.rows.exog, model.exog)
    assert_allclose(design.rows.exog_re, model.exog_re)


def test_arrays_are_subset_with_the_data(study, build, assert_same):
    keep = study.x > 1.5
    expected = build("y ~ center(x)", study[keep], groups=study.id[keep], time="t")
    for subset in (keep, keep.to_numpy(), study.index[keep], list(keep)):
        arrays = {"groups": study.id.to_numpy(), "time": list(study.t)}
        design = build("y ~ center(x)", study, subset=subset, **arrays)
        assert_same(design, expected)
        assert design.rows.index.equals(study.index[keep])


def test_a_series_lends_its_name_to_new_tables(study, build):
    data = study.drop(columns="id")
    design = build("y ~ x", data, groups=study.id, time=study.t)
    again = design.encoder.rows(study, response=False, time=True)
    assert (design.names.group, design.names.time) == ("id", "t")
    assert_array_equal(again.codes, design.rows.codes)


@pytest.mark.parametrize(("column", "stand_in"), [("t", "time"), ("time", "time_")])
def test_a_changed_series_is_not_taken_for_its_column(column, stand_in, study, build):
    data = study.rename(columns={"t": column})
    design = build(f"y ~ {column} + (1 | id)", data, time=data[column] / 12)
    assert_allclose(design.rows.time, study.t / 12)
    assert_allclose(design.rows.exog[:, 1], study.t)
    with pytest.raises(ValueError, match=f"time as an array.*column '{stand_in}'"):
        design.encoder.rows(data, response=False, time=True)


def test_a_series_of_another_type_leaves_its_column_alone(study, build):
    design = build("y ~ id", study, groups=study.id.astype("category"))
    assert (design.names.fixed, design.names.group) == (("Intercept", "id"), "id")


def test_an_unnamed_array_is_asked_for_by_name(study, build):
    encoder = build("y ~ x", study, groups=study.id.to_numpy()).encoder
    with pytest.raises(ValueError, match=r"groups as an array.*column 'groups'"):
        encoder.rows(study, response=False, time=False)
    rows = encoder.rows(study.assign(groups=7), response=False, time=False)
    assert rows.labels.tolist() == [7]


def test_a_series_in_another_order_is_pointed_out(study):
    with pytest.warns(UserWarning, match="by position") as caught:
        rows = from_formula("y ~ x", study, groups=study.id[::-1]).rows
    assert caught[0].filename == __file__
    assert_array_equal(rows.labels[rows.codes], study.id[::-1])
