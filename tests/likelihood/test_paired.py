"""The likelihood under unlike families, against brute-force integration."""

from dataclasses import replace

import numpy as np
import pytest
from pairings import FITTED, SAHU, Case, label
from statsmodels.tools.numdiff import approx_fprime

ORDINARY = [
    Case(*pair, q=1 + j % 2, center=j % 3 > 0, serial=pair[1] != SAHU and j % 4 < 2)
    for j, pair in enumerate(FITTED)
] + [
    Case("skew-normal", SAHU),
    Case("normal", SAHU, q=1),
    Case(SAHU, "normal"),
    Case(SAHU, "skew-normal", q=1),
    Case("skew-normal", "skew-normal", q=3),
    Case("skew-t", "normal", q=3),
]
HARD = [
    *(Case(e, SAHU, q, reach=1.0) for e in ("skew-normal", SAHU) for q in (1, 2)),
    Case(SAHU, SAHU, reach=1.0, direction=(1.0, 0.4)),
    Case(SAHU, SAHU, reach=0.9999, shape=8.0),
    Case(SAHU, "normal", reach=1.0),
    Case(SAHU, "normal", reach=1.0, direction=(1.0, 0.4), shift=-25.0),
    Case("normal", SAHU, shape=30.0),
    Case("skew-normal", SAHU, q=1, shape=1e3, reach=1.0),
    Case("skew-normal", SAHU, q=1, shape=np.inf),
    Case("normal", SAHU, shape=np.inf),
    Case("skew-normal", SAHU, shape=4.0, shift=-25.0),
    Case(SAHU, SAHU, shape=-1.0, shift=-12.0, reach=0.99),
    Case("skew-normal", SAHU, spread=30.0),
    Case("normal", SAHU, sizes=(1, 60, 3), shape=3.0),
    Case("skew-normal", "skew-normal", shape=5.0, reach=1.0, shift=-30.0),
    Case("skew-normal", "skew-normal", shape=np.inf),
    *(
        Case(
            *pair,
            reach=1.0,
            tail={"nu": nu},
            shift=shift,
            center=False,
            sizes=(1, 2, 40),
        )
        for tail in ("t", "slash")
        for pair in (("skew-normal", tail), (f"skew-{tail}", "normal"))
        for nu, shift in ((0.7, 300.0), (200.0, -30.0))
    ),
]


@pytest.mark.parametrize("case", ORDINARY + HARD, ids=label)
def test_each_subject_agrees_with_brute_force(case):
    expected = [case.oracle(j).loglike() for j in range(len(case.sizes))]
    found = case.model.loglikeobs(case.params)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)
    assert case.model.loglike(case.params) == pytest.approx(found.sum(), abs=1e-10)


@pytest.mark.parametrize("case", ORDINARY, ids=label)
def test_scores_are_the_derivatives(case):
    x = case.params.to_numpy()
    expected = approx_fprime(x, case.model.loglikeobs, 1e-4, centered=True)
    np.testing.assert_allclose(case.model.score_obs(x), expected, rtol=1e-4, atol=2e-4)


@pytest.mark.parametrize("pair", [(SAHU, SAHU), ("skew-normal", "t")])
def test_hessian_is_the_derivative_of_the_score(pair):
    case = Case(*pair, q=1)
    x = case.params.to_numpy()
    expected = approx_fprime(
        x, lambda v: case.model.score_obs(v).sum(0), 1e-4, centered=True
    )
    np.testing.assert_allclose(case.model.hessian(x), expected, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("pair", [("skew-normal", "t"), ("skew-slash", "normal")])
def test_the_normal_limit_is_the_skew_normal(pair):
    case = Case(*pair, tail={"nu": 1e8})
    plain = replace(case, effects="skew-normal", errors="normal")
    vars(plain)["data"] = case.data
    expected = plain.model.loglikeobs(plain.params)
    np.testing.assert_allclose(case.model.loglikeobs(case.params), expected, atol=1e-6)
