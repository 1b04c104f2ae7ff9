"""A fit does not depend on the order of the rows, their labels or their units."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from small_study import ENGINES, MODELS, study

from smskew import SkewMixedLM

QUICK = settings(
    max_examples=4,
    phases=[Phase.generate],
    derandomize=True,
    deadline=None,
    database=None,
)
DATA = study()

pytestmark = pytest.mark.parametrize("name", ["skew-normal", "skew-t AR", "t errors"])

LABELS = st.sampled_from(
    [
        st.integers(-(2**63), 2**63 - 1),
        st.floats(allow_nan=False, allow_infinity=False),
        st.text("abé0.|$", min_size=1),
        st.dates(),
        st.tuples(st.sampled_from("ab"), st.integers(0, 99)),
        st.integers() | st.text("abc", min_size=1),
    ]
).flatmap(lambda kind: st.lists(kind, min_size=24, max_size=24, unique=True))
SIZES = st.floats(-8, 8).map(lambda power: 10**power)
FACTORS = st.builds(float.__mul__, st.sampled_from([1.0, -1.0]), SIZES)
ORIGINS = st.integers(-10_000, 10_000)


def fit(data, name, engine="patsy"):
    formula = "y ~ I(x) + arm + t + (1 + t | id)"
    return SkewMixedLM.from_formula(
        formula, data, time="t", engine=engine, **MODELS[name]
    ).fit()


@cache
def reference(name):
    return fit(DATA, name)


@pytest.mark.thorough
@QUICK
@given(order=st.permutations(range(len(DATA))), engine=st.sampled_from(ENGINES))
def test_row_order(name, order, engine):
    result, expected = fit(DATA.iloc[order], name, engine), reference(name)
    assert_allclose(result.llf, expected.llf, rtol=1e-10)
    assert_allclose(result.params, expected.params, rtol=1e-5)
    assert result.fittedvalues.index.tolist() == order
    assert_allclose(result.fittedvalues, expected.fittedvalues[order], rtol=1e-6)


@QUICK
@given(labels=LABELS, engine=st.sampled_from(ENGINES))
def test_labels(name, labels, engine):
    data = DATA.assign(id=pd.Series([labels[i - 1] for i in DATA["id"]]))
    result, expected = fit(data, name, engine), reference(name)
    assert_allclose(result.llf, expected.llf, rtol=1e-10)
    effects = [result.random_effects[label] for label in labels]
    assert_allclose(effects, expected.random_effects_frame, atol=1e-6)


@QUICK
@given(
    factors=st.tuples(FACTORS, FACTORS, SIZES),
    origins=st.tuples(ORIGINS, ORIGINS, ORIGINS),
    engine=st.sampled_from(ENGINES),
)
def test_units(name, factors, origins, engine):
    data = DATA.assign(
        **{
            column: factor * (DATA[column] + origin)
            for column, factor, origin in zip("yxt", factors, origins, strict=True)
        }
    )
    result, expected, (y, x, t) = fit(data, name, engine), reference(name), factors
    assert result.converged
    assert_allclose(result.llf + len(data) * np.log(abs(y)), expected.llf, rtol=1e-9)
    slopes, sizes = ["I(x)", "t"], y / np.array([x, t])
    assert_allclose(result.params[slopes] / sizes, expected.params[slopes], rtol=1e-5)
    assert_allclose(result.bse[slopes] / abs(sizes), expected.bse[slopes], rtol=1e-5)
    assert_allclose(result.resid / y, expected.resid, atol=1e-5)
