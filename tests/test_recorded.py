"""Results stay what they were, unless a change is meant to move them."""

import json
import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from recorded import cases

pytestmark = pytest.mark.thorough
RECORD = json.loads(cases.RECORD.read_text())


def assert_fit_is_on_record(name, case):
    found, old = cases.readings(cases.estimated(case), case[1]), RECORD["fits"][name]
    assert found["llf"] == pytest.approx(old["llf"], abs=1e-5)
    errors = np.array(old["bse"])
    known = np.isfinite(errors)
    moves = np.abs(np.subtract(found["params"], old["params"]))
    assert (moves[known] < 0.01 * errors[known]).all()
    assert_allclose(found["bse"], errors, rtol=0.01)
    for part in ("effects", "forecast"):
        size = np.abs(old[part])[np.isfinite(old[part])].max()
        assert_allclose(found[part], old[part], atol=1e-3 * size + 1e-8)


def test_real_fits(shared_data):
    for name, case in cases.real_fits(os.environ["SMSKEW_DATA"]).items():
        assert_fit_is_on_record(name, case)


@pytest.mark.parametrize("name", cases.UNLIKE_FITS)
def test_unlike_pairings(name):
    assert_fit_is_on_record(name, cases.UNLIKE_FITS[name])
