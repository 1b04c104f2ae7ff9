"""Satterthwaite, Kenward-Roger and CR2, against R and against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import smskew

METHODS = {
    "satterthwaite": {"reml": True, "cov_type": "satterthwaite"},
    "satterthwaite_ML": {"cov_type": "satterthwaite"},
    "kenward_roger": {"reml": True, "cov_type": "kenward-roger"},
    "CR2": {"reml": True, "cov_type": "cr2"},
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "name",
    [
        "sleepstudy",
        "Orthodont",
        "Milk",
        "Dyestuff2_boundary",
        "MachinesUnbal",
        "Oats",
        "TVbo_interaction",
    ],
)
def test_the_peers_numbers(peer, name, method):
    entry, data = peer(name)
    model = smskew.mixedlm(entry["r_formula"], data, re_family="normal")
    result, wanted = model.fit(**METHODS[method]), entry[method]
    table = pd.DataFrame(wanted["coefficients"])
    assert_allclose(result.bse_fe, table.se, rtol=1e-5)
    assert_allclose(result.df_fe, table.df, rtol=1e-5)
    assert_allclose(result.pvalues[: result.k_fe], table.p, rtol=1e-3)
    for key, typ in (("type_II", 2), ("type_III", 3), ("type_III_HTZ", 3)):
        for row in wanted.get(key, []):
            found = result.anova(typ).loc[row["term"]]
            expected = [row[k] for k in ("num_df", "den_df", "F", "p")]
            assert_allclose(found, expected, rtol=1e-4)


def serial(trial, **options):
    return smskew.mixedlm(
        "y ~ arm + t + (1 | id)",
        trial,
        re_family="normal",
        correlation=smskew.AR(1),
        time="t",
    ).fit(reml=True, **options)


def test_cr2_with_serial_correlation_is_clubsandwichs(trial, from_r):
    result, wanted = serial(trial, cov_type="cr2"), from_r["serial"]
    assert_allclose(result.bse_fe, wanted["cr2"]["SE"], rtol=1e-4)
    assert_allclose(result.df_fe, wanted["cr2"]["df_Satt"], rtol=1e-4)
    joint = [wanted["joint"][key] for key in ("df_num", "df_denom", "Fstat", "p_val")]
    assert_allclose(result.anova().loc["arm"], np.ravel(joint), rtol=1e-4)


class Dense:
    """REML for ``serial`` with one matrix over all the rows, in (D, σ², φ)."""

    def __init__(self, trial, result):
        self.same = np.equal.outer(trial.id.values, trial.id.values)
        self.lags = np.abs(np.subtract.outer(trial.t.values, trial.t.values))
        self.x, self.y = result.model.exog, result.model.endog
        self.theta = result.params.to_numpy()[-3:]

    def v(self, theta):
        return self.same * (theta[0] + theta[1] * theta[2] ** self.lags)

    def phi(self, theta):
        return linalg.inv(self.x.T @ linalg.solve(self.v(theta), self.x))

    def projection(self, theta):
        w = linalg.inv(self.v(theta))
        return w - w @ self.x @ self.phi(theta) @ self.x.T @ w

    def reml(self, theta):
        logdets = np.linalg.slogdet(self.v(theta))[1] - np.log(
            linalg.det(self.phi(theta))
        )
        return -(logdets + self.y @ self.projection(theta) @ self.y) / 2

    def slopes(self, function, theta):
        steps = 1e-4 * np.eye(3)
        return (
            np.array([function(theta + h) - function(theta - h) for h in steps]) / 2e-4
        )

    def df(self, covariance):
        slopes = self.slopes(lambda theta: np.diag(self.phi(theta)), self.theta)
        doubt = (slopes * (covariance @ slopes)).sum(axis=0)
        return 2 * np.diag(self.phi(self.theta)) ** 2 / doubt


def test_satterthwaite_with_serial_correlation(trial):
    result = serial(trial, cov_type="satterthwaite")
    dense = Dense(trial, result)
    hessian = dense.slopes(lambda theta: dense.slopes(dense.reml, theta), dense.theta)
    assert_allclose(result.bse_fe**2, np.diag(dense.phi(dense.theta)), rtol=1e-6)
    assert_allclose(result.df_fe, dense.df(linalg.inv(-hessian)), rtol=1e-4)


def test_kenward_roger_with_serial_correlation(trial):
    result = serial(trial, cov_type="kenward-roger")
    dense = Dense(trial, result)
    p, phi = dense.projection(dense.theta), dense.phi(dense.theta)
    changes = dense.slopes(dense.v, dense.theta)
    w = linalg.inv(np.einsum("jab,kba->jk", p @ changes, p @ changes) / 2)
    moved = changes @ linalg.solve(dense.v(dense.theta), dense.x) @ phi
    inflated = phi + 2 * np.einsum("jk,jna,knb->ab", w, moved, p @ moved)
    assert_allclose(result.cov_params().iloc[:4, :4], inflated, rtol=1e-5, atol=1e-9)
    assert_allclose(result.df_fe, dense.df(w), rtol=1e-5)


def test_kenward_roger_gives_hotellings_exact_test():
    data = smskew.datasets.load_sleepstudy()
    model = smskew.mixedlm(
        "Reaction ~ Days + (Days | Subject)", data, re_family="normal"
    )
    test = model.fit(reml=True, cov_type="kenward-roger").f_test(
        "Intercept = 240, Days = 9"
    )
    own = np.polyfit(np.arange(10), data.Reaction.to_numpy().reshape(18, 10).T, 1)
    gap = own.mean(axis=1) - [9, 240]
    f = 18 * gap @ linalg.solve(np.cov(own), gap) * 16 / (2 * 17)
    assert (test.fvalue, test.df_denom) == pytest.approx((f, 16), rel=1e-5)
    assert test.pvalue == pytest.approx(stats.f.sf(f, 2, 16), rel=1e-4)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("t", {"cov_type": "satterthwaite"}, 'needs re_family="normal".*"adjusted"'),
        ("skew-normal", {"cov_type": "cr2"}, 'needs re_family="normal"'),
        ("normal", {"cov_type": "kenward-roger"}, "Add reml=True"),
        ("normal", {"cov_type": "kr"}, "must be one of .*kenward-roger"),
    ],
)
def test_refusals(trial, family, options, message):
    with pytest.raises(ValueError, match=message):
        smskew.mixedlm("y ~ t + (1 | id)", trial, re_family=family).fit(**options)


def test_a_normal_summary_says_when_the_degrees_of_freedom_are_few(trial):
    def notes(data, **options):
        model = smskew.mixedlm("y ~ male + t + (1 | id)", data, re_family="normal")
        return " ".join(model.fit(**options).summary().extra_txt)

    few = notes(trial)
    assert "Under 30 degrees of freedom" in few
    assert "'male'" in few
    assert "'t'" not in few
    assert 'fit(reml=True, cov_type="kenward-roger")' in few
    assert "Under 30" not in notes(trial, reml=True, cov_type="kenward-roger")
    assert "Under 30" not in notes(pd.concat([trial, trial.assign(id=-trial.id)]))
