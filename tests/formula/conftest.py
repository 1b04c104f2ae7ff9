"""A small study, and the means to compare designs made from it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from numpy.testing import assert_allclose, assert_array_equal

from smskew.data.formula.formulas import from_formula


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request):
    return request.param


@pytest.fixture
def build(engine):
    """``from_formula`` under each engine, with numpy in reach of the formula."""

    def build(formula, data, **options):
        options.setdefault("namespace", {"np": np})
        return from_formula(formula, data, engine=engine, **options)

    return build


@pytest.fixture
def set_engine(monkeypatch):
    """Set statsmodels' engine. Returns False where statsmodels has no such choice."""

    def set_engine(name):
        options = getattr(statsmodels.formula, "options", None)
        if options is not None:
            monkeypatch.setattr(options, "formula_engine", name)
        return options is not None or name == "patsy"

    return set_engine


@pytest.fixture
def study():
    """Twelve subjects in three sites, each seen five times."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(12), 5)
    return pd.DataFrame(
        {
            "y": rng.normal(10, 1, 60),
            "x": rng.uniform(1, 3, 60),
            "w": rng.normal(size=60),
            "t": np.tile(np.arange(5), 12),
            "sex": np.array(["m", "f"])[subject % 2],
            "arm": rng.permutation(np.tile(["low", "high", "none"], 20)),
            "flag": rng.random(60) < 0.5,
            "site": np.array(["north", "east", "west"])[subject // 4],
            "id": subject + 101,
        }
    )


@pytest.fixture
def assert_same():
    """Assert that two designs hold the same names and numbers."""

    def assert_same(design, expected):
        assert design.names.fixed == expected.names.fixed
        assert design.names.random == expected.names.random
        ours, theirs = design.rows, expected.rows
        for field in ("endog", "exog", "exog_re", "time"):
            assert_allclose(getattr(ours, field), getattr(theirs, field), atol=1e-12)
        assert_array_equal(ours.codes, theirs.codes)
        assert ours.labels.tolist() == theirs.labels.tolist()

    return assert_same
