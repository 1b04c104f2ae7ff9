"""The bivariate normal distribution function against high-precision integration."""

import mpmath
import numpy as np
import pytest
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

from smskew.numerics.orthant import BULK, log_ndtr2, log_orthant

POINTS = [
    (0.3, -1.2, 0.5),
    (0.0, 0.0, -0.7),
    (0.0, -2.0, 0.3),
    (-3.6, 1.0, 0.2),  # Just inside the bulk, and just outside it.
    (-3.8, 1.0, 0.2),
    (-6.0, -5.0, 0.9),
    (-6.0, -5.0, -0.9),
    (-40.0, -38.0, 0.6),
    (-40.0, 3.0, -0.5),
    (-40.0, 45.0, -0.99),
    (-300.0, -300.0, 0.1),
    (-1e3, -2.0, -0.3),
    (8.0, -8.0, -0.999),
    (-9.0, -9.0, 1 - 1e-9),
    (1.0, -1.001, -1 + 1e-9),
    (1e-3, -1e-3, -1 + 1e-12),
]


def exact(h, k, rho):
    """``log ∫ φ(x) Φ((k − ρx)/√(1 − ρ²)) dx`` up to ``h``, on panels about the peak."""
    with mpmath.workdps(30):
        h, k, rho = map(mpmath.mpf, (h, k, rho))
        root = mpmath.sqrt(1 - rho**2)

        def height(x):
            return mpmath.npdf(x) * mpmath.ncdf((k - rho * x) / root)

        # The mass is at the limit, at the step of Φ, or where the exponents balance.
        marks = [min(mark, h) for mark in (h, k / rho, rho * k, 0)]
        steps = [0] + [sign * 30.0**j for j in range(-5, 2) for sign in (-1, 1)]
        edges = sorted({min(mark + step, h) for mark in marks for step in steps})
        top = max(map(height, edges))
        area = mpmath.quad(
            lambda x: height(x) / top, edges, method="gauss-legendre", maxdegree=5
        )
        return float(mpmath.log(area * top))


@pytest.mark.parametrize(("h", "k", "rho"), POINTS)
def test_log_agrees_with_mpmath_far_into_the_tail(h, k, rho):
    found = log_ndtr2(np.array([h, k]), np.array([k, h]), np.array(rho))
    expected = exact(min(h, k), max(h, k), rho)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-9)


def test_closed_forms():
    h, k = np.meshgrid(*[[-200.0, -30.0, -5.0, -0.5, 0.0, 2.0, 40.0]] * 2)
    both = special.log_ndtr(h) + special.log_ndtr(k)
    np.testing.assert_allclose(log_ndtr2(h, k, 0 * h), both, rtol=1e-12, atol=1e-9)
    rho = np.array([-1 + 1e-10, -0.999, -0.3, 0.8, 1 - 1e-10])
    sheppard = np.log(np.arccos(-rho) / (2 * np.pi))
    np.testing.assert_allclose(log_ndtr2(0 * rho, 0 * rho, rho), sheppard, atol=1e-9)


def test_the_two_formulas_agree_in_the_bulk():
    rng = np.random.default_rng(0)
    (h, k), rho = rng.normal(0, 2, (2, 500)), np.tanh(rng.normal(0, 2, 500))
    owen, plackett = log_ndtr2(h, k, rho), log_ndtr2(h, k, rho, bulk=2.0)
    assert (owen > np.log(BULK)).sum() > 300
    np.testing.assert_allclose(plackett, owen, rtol=0, atol=1e-9)


@pytest.mark.parametrize("mean", [(0.5, -1.0), (-30.0, -12.0), (-25.0, 4.0), (-20.0,)])
def test_derivatives_in_the_mean(mean):
    mean = np.array(mean)
    covariance = np.array([[2.0, -0.6], [-0.6, 0.5]])[: len(mean), : len(mean), None]

    def part(j):
        return lambda x: log_orthant(x[:, None], covariance, 2)[j][..., 0]

    for j in (0, 1):
        expected = approx_fprime(mean, part(j), 1e-3, centered=True)
        np.testing.assert_allclose(
            part(j + 1)(mean).ravel(), expected.ravel(), rtol=1e-5, atol=1e-6
        )
