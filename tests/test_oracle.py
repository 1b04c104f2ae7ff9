"""The oracle itself, against closed forms and its own simulator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import oracle

TIMES = np.array([0.0, 1.0, 3.0])
DESIGN = np.column_stack([np.ones(3), TIMES])
VISITS = oracle.Visits(DESIGN, DESIGN, TIMES)
DISPERSION = np.array([[2.0, 0.3], [0.3, 0.5]])


def rows(selection):
    return oracle.Visits(DESIGN[selection], DESIGN[selection], TIMES[selection])


def truth(delta, weight, center=False):
    beta = np.array([1.0, 0.5])
    return oracle.Truth(
        beta, DISPERSION, np.array(delta), 0.4, weight, oracle.car1(0.5), center
    )


@pytest.mark.parametrize("outlier", [0, 1e4])
def test_symmetric_t_is_scipys(outlier):
    model = truth([0.0, 0.0], oracle.Weight("t", 3.5))
    endog = np.array([0.3, 2.5 + outlier, 1.0])
    mean = DESIGN @ model.fe_params
    shape = DESIGN @ DISPERSION @ DESIGN.T + 0.4 * 0.5 ** abs(TIMES[:, None] - TIMES)
    distance = (endog - mean) @ np.linalg.solve(shape, endog - mean)

    subject = oracle.Subject(model, VISITS, endog)

    expected = stats.multivariate_t(mean, shape, df=3.5).logpdf(endog)
    assert_allclose(subject.log_density, expected, rtol=1e-11)
    assert_allclose(subject.weight, (3.5 + 3) / (3.5 + distance), rtol=1e-10)


@pytest.mark.parametrize("value", [-300.0, -1.0, 2.0, 300.0])
def test_one_skew_normal_response_is_scipys(value):
    model = truth([1.2, 0.0], oracle.Weight("normal"))
    expected = stats.skewnorm(1.2 / np.sqrt(2.4 - 1.2**2), 1.0, np.sqrt(2.4))

    subject = oracle.Subject(model, rows([0]), np.array([value]))
    marginal = oracle.Subject(model, rows([]), np.empty(0)).future(rows([0]))

    assert_allclose(subject.log_density, expected.logpdf(value), rtol=1e-11)
    assert_allclose(marginal.cdf(value), expected.cdf(value), atol=1e-11)
    assert_allclose(marginal.sd, expected.std(), rtol=1e-11)


@pytest.mark.parametrize(
    "weight",
    [
        oracle.Weight("normal"),
        oracle.Weight("t", 5.0),
        oracle.Weight("slash", 2.5),
        oracle.Weight("contaminated-normal", 0.2, 0.1),
    ],
    ids=lambda weight: weight.tail,
)
def test_conditional_distribution_matches_simulation(weight):
    model = truth([1.2, -0.1], weight, center=True)
    draws = model.draw(VISITS, 400_000, np.random.default_rng(0))
    near = draws[abs(draws[:, 0] - 0.2) < 0.05, 2]

    future = oracle.Subject(model, rows([0]), np.array([0.2])).future(rows([2]))

    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    reached = [future.cdf(value)[0] for value in np.quantile(near, levels)]
    assert_allclose(reached, levels, atol=0.015)
    assert_allclose(draws.mean(axis=0), DESIGN @ model.fe_params, atol=0.02)
