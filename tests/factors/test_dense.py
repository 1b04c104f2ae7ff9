"""The normal family, against one matrix over all the rows."""

import numpy as np
import pandas as pd
import pytest
from clinics import NEW, study
from numpy.testing import assert_allclose
from scipy import stats

import smskew

DATA, BETA = study(4, 3), np.array([1.0, 0.8])
COV = {
    "site": np.array([[1.5, 0.3], [0.3, 0.4]]),
    "item": np.array([[0.6]]),
    "id:eye": np.array([[0.5]]),
    "id": np.array([[1.2, -0.2], [-0.2, 0.3]]),
}
TERMS = {"site": ["x"], "item": [], "id:eye": [], "id": ["t"]}
#: The other factors, and whether the errors have a covariance.
CASES = [
    (["site"], False),
    (["item", "site"], True),
    (["id:eye"], True),
    (["item", "id:eye", "site"], False),
]
cases = pytest.mark.parametrize(("factors", "serial"), CASES)


def design(name, rows):
    return np.c_[np.ones(len(rows)), rows[TERMS[name]]]


def same(name, first, second):
    columns = name.split(":")
    return (first[columns].to_numpy()[:, None] == second[columns].to_numpy()).all(-1)


def covariance(rows, factors, serial):
    total = 0.7 * np.eye(len(rows))
    if serial:
        sd = (np.exp(0.2 * rows.x) / np.sqrt(rows.w)).to_numpy()
        lags = np.abs(rows.t.to_numpy()[:, None] - rows.t.to_numpy())
        total = 0.7 * np.outer(sd, sd) * 0.4**lags * same("id", rows, rows)
    for name in ["id", *factors]:
        z = design(name, rows)
        total = total + z @ COV[name] @ z.T * same(name, rows, rows)
    return total


def mean(rows):
    return (BETA[0] + BETA[1] * rows.t).to_numpy()


def at(factors, serial):
    random = [f"({' + '.join(['1', *TERMS[n]])} | {n})" for n in ["id", *factors]]
    options, values = {"re_family": "normal", "subject": "id", "time": "t"}, {}
    if serial:
        options |= {"correlation": smskew.AR(1), "weights": "w", "variance": "~ x"}
        values = {"corr_params": 0.4, "variance_params": 0.2}
    model = smskew.mixedlm(f"y ~ t + {' + '.join(random)}", DATA, **options)
    return model.at(
        model.make_params(
            fe_params=BETA,
            scale=0.7,
            dispersion_re=COV["id"],
            factor_cov={name: COV[name] for name in factors},
            **values,
        )
    )


@cases
def test_the_likelihood(factors, serial):
    result, v = at(factors, serial), covariance(DATA, factors, serial)
    llf = stats.multivariate_normal(mean(DATA), v).logpdf(DATA.y)
    assert result.llf == pytest.approx(llf, abs=1e-9)
    model, x = result.model, result.model.exog
    model.reml = True
    llf -= np.linalg.slogdet(x.T @ np.linalg.solve(v, x) / (2 * np.pi))[1] / 2
    assert model.loglike(result.params) == pytest.approx(llf, abs=1e-9)


@cases
def test_the_effects(factors, serial):
    result = at(factors, serial)
    inverse = np.linalg.inv(covariance(DATA, factors, serial))
    fitted = mean(DATA).copy()
    for name in ["id", *factors]:
        levels = DATA.drop_duplicates(name.split(":"))
        levels = levels.sort_values(name.split(":"))
        own = same(name, levels, DATA)
        links = own[:, None] * (COV[name] @ design(name, DATA).T)
        means = links @ inverse @ (DATA.y - mean(DATA)).to_numpy()
        squares = COV[name] - links @ inverse @ links.swapaxes(1, 2)
        fitted += (own.T @ means * design(name, DATA)).sum(axis=1)
        if name == "id":
            assert_allclose(result.random_effects_frame, means, atol=1e-8)
            assert_allclose([*result.random_effects_cov.values()], squares, atol=1e-8)
        else:
            found = result.factors[name]
            assert_allclose(found.cov, COV[name])
            assert_allclose(found.effects, means, atol=1e-8)
            assert_allclose(found.effects_se**2, np.diagonal(squares, 0, 1, 2), 1e-7)
    assert_allclose(result.fittedvalues, fitted, atol=1e-8)


@cases
@pytest.mark.parametrize("with_history", [False, True])
def test_forecasts(factors, serial, with_history):
    known, history = DATA, None
    if with_history:
        later = NEW[2:].assign(t=0, y=[4.0, -1.0])
        history = pd.concat([DATA[DATA.id == 0][:1], later])
        known = pd.concat([DATA[DATA.id != 0], history])
    whole, n = covariance(pd.concat([known, NEW]), factors, serial), len(known)
    slopes = np.linalg.solve(whole[:n, :n], whole[:n, n:])
    centre = mean(NEW) + (known.y - mean(known)).to_numpy() @ slopes
    sd = np.sqrt(np.diag(whole[n:, n:] - whole[n:, :n] @ slopes))
    expected = [centre, sd, *stats.norm(centre, sd).interval(0.95)]
    assert_allclose(at(factors, serial).forecast(NEW, history).T, expected, atol=1e-6)


@cases
def test_draws_and_variance_shares(factors, serial):
    result, v = at(factors, serial), covariance(DATA, factors, serial)
    draws, sd = result.simulate(20_000, rng=0).to_numpy(), np.sqrt(np.diag(v))
    assert_allclose((np.cov(draws) - v) / np.outer(sd, sd), 0, atol=0.04)
    for name in ["id", *factors]:
        own = (design(name, DATA) @ COV[name] * design(name, DATA)).sum()
        assert result.variance_shares[name] == pytest.approx(own / np.trace(v))
    assert result.variance_shares.sum() == pytest.approx(1)
