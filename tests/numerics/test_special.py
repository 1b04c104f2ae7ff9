import mpmath
import numpy as np
import pytest
from scipy import stats

from smskew.numerics import special
from smskew.numerics.quantiles import quantiles


@pytest.fixture(autouse=True)
def _many_digits():
    with mpmath.workdps(40):
        yield


@pytest.mark.parametrize("x", [0.2, 29.0, 31.0, 1e4, 5e7])
@pytest.mark.parametrize("h", [0.5, 3.0, 1000.0])
def test_log_gamma_ratio(x, h):
    x_, h_ = mpmath.mpf(x), mpmath.mpf(h)
    exact = mpmath.loggamma(x_ + h_) - mpmath.loggamma(x_) - h_ * mpmath.log(x_)
    assert special.log_gamma_ratio(np.array(x), h) == pytest.approx(
        float(exact), rel=1e-12, abs=1e-12
    )


@pytest.mark.parametrize(
    ("df", "x"), [(3.0, -2.0), (500.0, -200.0), (2e4, -45.0), (1e8, -60.0)]
)
def test_t_logcdf_where_the_cdf_underflows(df, x):
    df_, x_ = mpmath.mpf(df), mpmath.mpf(x)
    width = (df + x * x) / (df * -x)
    ratio = mpmath.quad(
        lambda s: ((df_ + (x_ - width * s) ** 2) / (df_ + x_**2)) ** (-(df_ + 1) / 2),
        [0, 1, 10, mpmath.inf],
    )
    density = (
        mpmath.loggamma((df_ + 1) / 2)
        - mpmath.loggamma(df_ / 2)
        - mpmath.log(mpmath.pi * df_) / 2
        - (df_ + 1) / 2 * mpmath.log1p(x_**2 / df_)
    )
    exact = float(density + mpmath.log(ratio * width))
    assert special.t_logcdf(np.array([df]), np.array([x]))[0] == pytest.approx(
        exact, rel=1e-11
    )


@pytest.mark.parametrize("s", [0.6, 5.0, 900.0])
@pytest.mark.parametrize("x", [1e-9, 3.0, 899.0, 1e7])
def test_log_truncated_gamma(s, x):
    exact = mpmath.log(s * mpmath.gammainc(s, 0, x)) - s * mpmath.log(x)
    assert special.log_truncated_gamma(np.array(s), np.array(x)) == pytest.approx(
        float(exact), rel=1e-11, abs=1e-11
    )


def test_quantiles_of_heavy_tails_and_sharp_edges():
    laws = [stats.t(0.4), stats.skewnorm(3000, loc=-0.37), stats.norm(2, 0.2)]
    levels = np.array([1e-4, 0.025, 0.5, 0.975])

    def log_density(which, points):
        with np.errstate(over="ignore"):
            return np.array(
                [laws[i].logpdf(row) for i, row in zip(which, points, strict=True)]
            )

    for law, found in zip(laws, quantiles(log_density, len(laws), levels), strict=True):
        np.testing.assert_allclose(law.cdf(found), levels, rtol=1e-6)


def test_a_density_that_loses_mass_gives_no_quantile():
    def half(which, points):
        return stats.norm.logpdf(points) - np.log(2)

    assert np.isnan(quantiles(half, 1, np.array([0.5]))).all()
