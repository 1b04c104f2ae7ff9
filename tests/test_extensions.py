"""Programs that extend the package as the manual of release 0.2 showed."""

import numpy as np
import pytest
from extensions import RationalQuadratic, ThreePoint
from scipy import stats

import smskew
from smskew.families import Family

DATA = smskew.datasets.load_sleepstudy()
DAYS = np.arange(10)


def model(**options):
    return smskew.mixedlm("Reaction ~ Days + (1 | Subject)", DATA, **options)


def residuals(params):
    mean = params["Intercept"] + params["Days"] * DAYS
    return DATA["Reaction"].to_numpy().reshape(-1, 10) - mean


def test_a_correlation_structure():
    res = model(re_family="normal", correlation=RationalQuadratic(), time="Days").fit()
    p = res.params
    serial = 1 / (1 + ((DAYS[:, None] - DAYS) / p["range"]) ** 2)
    dense = stats.multivariate_normal(cov=p["D.Intercept"] + p["scale"] * serial)
    assert res.llf == pytest.approx(dense.logpdf(residuals(p)).sum(), rel=1e-10)


def test_a_tail():
    res = model(re_family=Family(ThreePoint(), skewed=True), center=False).fit()
    p, errors = res.params, residuals(res.params)
    v, d = p["D.Intercept"] + p["scale"] * np.eye(10), np.full(10, p["delta.Intercept"])
    a = errors @ np.linalg.solve(v, d) / np.sqrt(1 - d @ np.linalg.solve(v, d))
    parts = [
        2
        * stats.multivariate_normal(cov=v / u).pdf(errors)
        * stats.norm.cdf(u**0.5 * a)
        for u in p["gamma"] ** np.arange(3)
    ]
    assert res.llf == pytest.approx(np.log(np.mean(parts, axis=0)).sum(), rel=1e-10)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("part", ["re_family", "error_family"])
def test_both_serve_the_sampler_and_a_tail_on_one_part(part):
    families = {"re_family": "normal", "error_family": "normal"}
    families[part] = Family(ThreePoint(), skewed=False)
    own = model(correlation=RationalQuadratic(), time="Days", **families)
    res, posterior = own.fit(), own.sample(60, chains=1, rng=0)
    assert abs(posterior.params["Days"] - res.params["Days"]) < res.bse["Days"] / 2
