"""The posteriors of Rikhtehgaran and Kazemi (2013) for the tax data."""

import warnings

import pytest
from pairings import SAHU
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smskew
from smskew import DirichletProcess

FORMULA = (
    "lntax ~ lntpinc + margtax + married + head + age65 + employ + prep + depend"
    " + (1 | id)"
)
#: From JAGS 4.3.1: the mean and sd of lntpinc and of delta.error, and the mean of the
#: paper's σ²_ε.
M2 = (0.413, 0.042), (-0.750, 0.056), 0.090
M3 = (0.695, 0.049), None, 0.300
M4 = (0.617, 0.050), (-0.897, 0.044), 0.032
SLOW = pytest.mark.slow


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("effects", "errors", "jags", "within"),
    [
        pytest.param(SAHU, SAHU, M2, 0.3, marks=SLOW),
        (DirichletProcess(), "normal", M3, 0.3),
        pytest.param(
            DirichletProcess(sampler="polya-urn"), "normal", M3, 0.3, marks=SLOW
        ),
        # JAGS mixed poorly here, so its own error is about a third of an sd.
        pytest.param(DirichletProcess(SAHU), SAHU, M4, 0.7, marks=SLOW),
        pytest.param(
            DirichletProcess(SAHU, sampler="polya-urn"), SAHU, M4, 0.7, marks=SLOW
        ),
    ],
    ids=["M2", "M3", "M3 by the urn", "M4", "M4 by the urn"],
)
def test_agreement_with_jags(shared_data, effects, errors, jags, within):
    data, priors = shared_data("tax"), smskew.Priors.rikhtehgaran(effects, errors)
    model = smskew.mixedlm(FORMULA, data, re_family=effects, error_family=errors)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        count = 600 if errors == SAHU else 150
        draws = model.sample(count, chains=2, priors=priors, rng=0).draws
    for name, reference in zip(["lntpinc", "delta.error"], jags, strict=False):
        if reference:
            mean, sd = reference
            assert abs(draws[name].mean() - mean) < within * sd
            assert draws[name].std() == pytest.approx(sd, rel=0.2)
    normal = draws["scale"] - draws.get("delta.error", 0) ** 2
    assert abs(normal.mean() - jags[2]) < within * normal.std()
