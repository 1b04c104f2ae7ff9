"""Each ``cov_type`` against its definition, at maxima inside the parameter space."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import polygamma

import oracle
from scenarios import ATTENDED, STEP, Scenario

PANEL = {f"{name}{i}": visits for name, visits in ATTENDED.items() for i in range(25)}

MODELS = {
    "normal": Scenario("normal", "ar1", attended=PANEL),
    "t": Scenario("t", "ar1", attended=PANEL),
    "skew-t": Scenario("skew-t", "car1", shape=(1.5, -0.5), attended=PANEL),
    "skew-intercept": Scenario(
        "skew-slash",
        skew_terms=("Intercept",),
        shape=(1.5, 0),
        center=False,
        attended=PANEL,
    ),
}


def fit(name, cov_type):
    res = MODELS[name].model().fit(cov_type=cov_type)
    assert res.converged
    assert not res.at_boundary
    return res


def assert_covariance(res, expected):
    bse = np.sqrt(np.diag(expected))
    units = np.outer(bse, bse)
    assert_allclose(res.bse, bse, rtol=1e-4)
    assert_allclose(res.cov_params() / units, expected / units, atol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_observed_inverts_the_hessian(name):
    res = fit(name, "observed")
    assert_covariance(res, np.linalg.inv(-res.model.hessian(res.params)))


@pytest.mark.parametrize("name", MODELS)
def test_sandwich_sums_over_subjects(name):
    res = fit(name, "sandwich")
    bread = np.linalg.inv(res.model.hessian(res.params))
    scores = np.asarray(res.model.score_obs(res.params))
    assert len(scores) == len(PANEL)
    assert_covariance(res, bread @ scores.T @ scores @ bread)


def t_information(exog, dispersion, slopes, nu):
    """Expected information of a multivariate t (Lange, Little and Taylor, 1989).

    The parameters are β, those in which the dispersion has the given slopes, and ν.
    """
    n, p = exog.shape
    ratios = np.linalg.solve(dispersion, slopes)
    traces = np.trace(ratios, axis1=1, axis2=2)
    products = np.einsum("aij,bji->ab", ratios, ratios)
    total = nu + n
    shrink = total / (total + 2)

    info = np.zeros((p + len(slopes) + 1,) * 2)
    info[:p, :p] = shrink * exog.T @ np.linalg.solve(dispersion, exog)
    info[p:-1, p:-1] = (shrink * products - np.outer(traces, traces) / (total + 2)) / 2
    info[p:-1, -1] = info[-1, p:-1] = -traces / (total * (total + 2))
    info[-1, -1] = (polygamma(1, nu / 2) - polygamma(1, total / 2)) / 4
    info[-1, -1] -= n * (total + 4) / (2 * nu * total * (total + 2))
    return info


@pytest.mark.parametrize("name", ["normal", "t"])
def test_expected_matches_dense_formulas(name):
    scenario, res = MODELS[name], fit(name, "expected")
    names = ["D.Intercept", "D.Intercept.t", "D.t", "scale", "ar.L1"]
    point, nu = res.params[names].to_numpy(), res.params.get("nu", 1e9)

    def dispersion(values, visits):
        truth = replace(
            scenario.truth,
            dispersion_re=values[[[0, 1], [1, 2]]],
            scale=values[3],
            correlation=oracle.arma(values[4:], step=STEP),
        )
        return truth.dispersion(visits.exog_re, visits.times)

    info = 0
    for _, rows in scenario.data.groupby("id"):
        visits = scenario.visits(rows)
        slopes = [
            (dispersion(point + move, visits) - dispersion(point - move, visits)) / 2e-6
            for move in 1e-6 * np.eye(len(point))
        ]
        info += t_information(visits.exog, dispersion(point, visits), slopes, nu)

    labels = [*res.fe_params.index, *names, "nu"]
    order = [labels.index(label) for label in res.params.index]
    assert_covariance(res, np.linalg.inv(info[np.ix_(order, order)]))
