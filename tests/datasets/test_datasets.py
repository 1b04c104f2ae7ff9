"""The bundled data: intact, as documented, and usable as they come."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from smskew import SkewMixedLM, datasets


@pytest.mark.parametrize(
    ("name", "columns", "rows", "subjects", "total"),
    [
        ("orthodont", ["distance", "age", "Subject", "Sex"], 108, 27, 2594.5),
        ("sleepstudy", ["Reaction", "Days", "Subject"], 180, 18, 53731.4205),
        ("milk", ["protein", "Time", "Cow", "Diet"], 1337, 79, 4575.81),
    ],
)
def test_real_data_match_the_totals_in_r(name, columns, rows, subjects, total):
    data = getattr(datasets, f"load_{name}")()
    response, time, subject = columns[:3]
    assert list(data.columns) == columns
    assert len(data.dropna().drop_duplicates([subject, time])) == len(data) == rows
    assert data[subject].nunique() == subjects
    assert_allclose(data[response].sum(), total, rtol=1e-12)


def test_pbcseq_matches_the_totals_in_r():
    data = datasets.load_pbcseq()
    assert (len(data), data.id.nunique()) == (1945, 312)
    assert_allclose(
        data[["bili", "albumin", "day"]].sum(), [7142.70, 6593.33, 2227689.00]
    )
    patients = data.groupby("id").first()
    assert patients.arm.value_counts().to_dict() == {"drug": 158, "placebo": 154}
    assert_allclose(data.years * 365.25, data.day)


@pytest.mark.parametrize("name", datasets.__all__)
def test_changes_do_not_reach_the_next_call(name):
    load = getattr(datasets, name)
    first = load()
    original = first.copy()
    first.iloc[0, 0] += 1
    assert_frame_equal(load(), original)


def test_cholesterol_design():
    data = datasets.load_cholesterol()
    subjects = data.groupby("id")
    assert list(data.columns) == ["id", "chol", "sex", "age", "year", "t"]
    assert list(subjects.groups) == list(range(1, 201))
    assert (subjects[["sex", "age"]].nunique() == 1).all(axis=None)
    assert (subjects.year.min() == 0).all()
    assert set(subjects.year.diff().dropna()) >= {2, 4}
    assert_allclose(data.t, (data.year - 5) / 10)
    assert data.chol.between(0.5, 8).all()


def test_cholesterol_is_the_same_everywhere():
    data = datasets.load_cholesterol()
    assert len(data) == 1064
    assert_allclose(data.chol.sum(), 2526.8, rtol=1e-12)


def test_cholesterol_gives_back_its_documented_parameters():
    formula, data = "chol ~ sex + age + t + (1 + t | id)", datasets.load_cholesterol()
    res = SkewMixedLM.from_formula(formula, data, re_family="skew-t").fit()
    truth = res.model.make_params(
        fe_params=[1.7, -0.05, 0.015, 0.28],
        dispersion_re=[[0.2, 0.02], [0.02, 0.04]],
        delta_re=[0.4, 0.04],
        scale=0.03,
        tail_params=[6.0],
    )
    assert res.converged
    assert not res.at_boundary
    assert (np.abs(res.params - truth) < 3 * res.bse).all()
