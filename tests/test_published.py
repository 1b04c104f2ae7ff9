"""Maximum-likelihood fits to the Framingham and tumour data of the papers.

Lin and Lee (2008) use the 133 Framingham subjects with all six visits, and
Arellano-Valle, Bolfarine and Lachos (2005) all 200. Lin (2008) uses the tumours.
The figures come from an independent implementation that reproduces the papers'
tables: with all constants in the log-likelihood, and run to convergence.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oracle
from smskew import AR, SkewMixedLM

CLOSE = {"atol": 1e-3, "rtol": 0}


@pytest.fixture
def framingham(shared_data):
    def fit(subjects, **options):
        data = shared_data("framingham")
        if subjects == 133:
            data = data[data.groupby("id").chol.transform("size") == 6]
        assert data["id"].nunique() == subjects
        formula = "chol ~ sex + age + t + (1 + t | id)"
        res = SkewMixedLM.from_formula(formula, data, center=False, **options).fit()
        assert res.converged
        return res

    return fit


def test_lin_lee_table_1(framingham):
    res = framingham(133, re_family="normal")
    assert_allclose(res.llf, -100.8931, **CLOSE)
    assert_allclose(res.fe_params, [1.5740, -0.0338, 0.0186, 0.2787], **CLOSE)
    assert_allclose(np.sqrt(res.scale), 0.2079, **CLOSE)


def test_lin_lee_table_2(framingham):
    res = framingham(133, re_family="skew-normal", skew_terms=["Intercept"])
    assert_allclose(res.llf, -94.1777, **CLOSE)
    assert_allclose(res.fe_params, [1.2894, -0.0383, 0.0151, 0.2341], **CLOSE)
    assert_allclose(res.skew_re, [4.73, 0], rtol=0.01, atol=1e-8)
    assert not res.at_boundary


def test_arellano_valle_model_3(framingham):
    res = framingham(200, re_family="normal")
    assert_allclose(res.llf, -160.9864, **CLOSE)
    assert_allclose(res.fe_params, [1.5968, -0.0630, 0.0184, 0.2817], **CLOSE)
    assert_allclose(res.scale, 0.0434, **CLOSE)


def test_arellano_valle_model_1(framingham):
    res = framingham(200, re_family="skew-normal", skew_terms=["Intercept"])
    assert_allclose(res.llf, -154.5707, **CLOSE)
    assert_allclose(res.fe_params, [1.3755, -0.0591, 0.0136, 0.2281], **CLOSE)
    root = oracle.symmetric_root(np.asarray(res.dispersion_re))
    assert_allclose(root, [[0.5600, 0.0700], [0.0700, 0.1924]], **CLOSE)
    assert_allclose(res.skew_re, [2.995, 0], rtol=0.01, atol=1e-8)
    assert not res.at_boundary


@pytest.mark.parametrize(
    ("subjects", "llf", "fe_params", "delta_re"),
    [
        (133, -92.2369, [1.2426, -0.0049, 0.0169, 0.3459], [0.4918, -0.0851]),
        (200, -151.9581, [1.3530, -0.0481, 0.0152, 0.3611], [0.4704, -0.1006]),
    ],
)
def test_unrestricted_maximum_is_on_the_boundary(
    framingham, subjects, llf, fe_params, delta_re
):
    """Both papers hold the slope's λ at zero; freeing it gives a higher maximum."""
    res = framingham(subjects, re_family="skew-normal")
    assert_allclose(res.llf, llf, **CLOSE)
    assert_allclose(res.fe_params, fe_params, **CLOSE)
    assert_allclose(res.delta_re, delta_re, **CLOSE)
    assert res.at_boundary
    assert list(res.skew_re) == [np.inf, -np.inf]
    assert np.isfinite(res.bse_fe).all()
    assert_allclose(res.model.loglike(res.params), res.llf, rtol=1e-10)


def test_arellano_valle_model_2_is_not_the_maximum(framingham):
    """The paper prints the stationary point λ = 0, which is Model 3."""
    res = framingham(200, re_family="normal", error_family="skew-normal")
    assert_allclose(res.llf, -160.9104, **CLOSE)
    assert_allclose(res.skew_error, -1.237, rtol=0.02)


def test_skew_normal_effects_and_errors(framingham):
    res = framingham(200, re_family="skew-normal", error_family="skew-normal")
    assert -151.8125 < res.llf < -151.8
    assert_allclose(res.skew_error, -0.76, atol=0.05)
    assert np.isfinite(res.bse_fe).all()


def fit_tumours(data, order, family="t", **options):
    res = SkewMixedLM.from_formula(
        "logvol ~ k + (1 + k || id)",
        data,
        re_family=family,
        correlation=AR(order) if order else None,
    ).fit(**options)
    assert res.converged
    return res


@pytest.mark.parametrize(
    ("llf", "fe_params", "phi", "nu"),
    [
        (-30.2635, [5.1781, 0.1676], [], 9.158),
        (-18.8916, [5.1644, 0.1685], [0.4333], 9.084),
        (-14.1132, [5.1429, 0.1670], [0.4987, 0.2614], 8.602),
        (-13.6854, [5.1407, 0.1662], [0.4984, 0.2392, 0.0812], 8.624),
    ],
    ids=["independent", "ar1", "ar2", "ar3"],
)
def test_lin_table_1(shared_data, llf, fe_params, phi, nu):
    res = fit_tumours(shared_data("tumor"), len(phi))
    assert_allclose(res.llf, llf, **CLOSE)
    assert_allclose(res.fe_params, fe_params, **CLOSE)
    assert_allclose(res.corr_params, phi, **CLOSE)
    assert_allclose(res.tail_params["nu"], nu, rtol=0.01)
    assert_allclose(res.aic, -2 * llf + 2 * (6 + len(phi)), atol=2e-3)


def test_lin_standard_errors_use_expected_information(shared_data):
    res = fit_tumours(shared_data("tumor"), 2, cov_type="expected")
    assert_allclose(res.bse_fe, [0.1290, 0.0068], atol=1e-4)


def test_lin_reports_the_dispersion_of_the_innovations(shared_data):
    res = fit_tumours(shared_data("tumor"), 2)
    phi = res.corr_params.to_numpy()
    autocorrelations = oracle.arma(phi)(np.arange(3))[0, 1:]
    assert_allclose(res.scale, 0.0803, atol=1e-4)
    assert_allclose(res.scale * (1 - phi @ autocorrelations), 0.0407, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "expected"),
    [("normal", [0.0373, 0.1577, 0.0222]), ("t", [0.0360, 0.1561, 0.0219])],
)
def test_one_step_forecast_errors(shared_data, family, expected):
    """The design of Lin's Table 2, whose printed values are a few percent higher."""
    data = shared_data("tumor")
    last = data.groupby("id").tail(1)
    forecasts = [
        fit_tumours(data.drop(row), 2, family).predict(
            last.loc[[row]], conditional=True
        )
        for row in last.index
    ]
    errors = abs(np.concatenate(forecasts) - last.logvol)
    summary = [(errors**2).mean(), errors.mean(), (errors / last.logvol).mean()]
    assert_allclose(summary, expected, atol=1e-4)


def test_lin_table_3_one_gross_outlier(shared_data):
    data = shared_data("tumor")
    data.loc[5, "logvol"] -= 10  # the first mouse's sixth value
    res = fit_tumours(data.drop(data.groupby("id").tail(1).index), 2)
    assert_allclose(res.fe_params, [5.173, 0.167], **CLOSE)
    assert_allclose(res.corr_params, [0.414, 0.298], **CLOSE)
    assert_allclose(res.tail_params["nu"], 2.91, rtol=0.01)
