"""The named algorithms, and stopping a fit."""

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smskew
from scenarios import FAMILIES, Scenario
from smskew.likelihood.objective import Objective
from smskew.numerics import progress

FRAMINGHAM = "chol ~ sex + age + t + (1 + t | id)"
RESTRICTED = {"center": False, "skew_terms": ["Intercept"]}
#: Data, options and log-likelihood, from Lin and Lee (2008), Arellano-Valle,
#: Bolfarine and Lachos (2005), and Lin (2008).
INTERIOR = [
    ("complete", {"re_family": "normal"}, -100.8931),
    ("framingham", {"re_family": "normal"}, -160.9864),
    ("complete", RESTRICTED, -94.1777),
    ("framingham", RESTRICTED, -154.5707),
    ("tumor", {"re_family": "t"}, -30.2635),
    ("tumor", {"re_family": "t", "correlation": smskew.AR(1)}, -18.8916),
    ("tumor", {"re_family": "t", "correlation": smskew.AR(2)}, -14.1132),
    ("tumor", {"re_family": "t", "correlation": smskew.AR(3)}, -13.6854),
]


@pytest.mark.parametrize("method", ["ecme", "hybrid"])
@pytest.mark.parametrize(("name", "options", "llf"), INTERIOR)
def test_the_papers_algorithms_reach_the_papers_optima(
    shared_data, name, options, llf, method
):
    data = shared_data(name.replace("complete", "framingham"))
    if name == "complete":
        data = data[data.groupby("id").id.transform("size") == 6]
    formula = "logvol ~ k + (1 + k || id)" if name == "tumor" else FRAMINGHAM
    result = smskew.mixedlm(formula, data, **options).fit(method=method)
    assert result.converged
    assert result.mle_retvals["method"] == method
    assert result.llf == pytest.approx(llf, abs=1e-3)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("family", FAMILIES)
def test_ecme_never_falls(family, center):
    scenario = Scenario(
        family, "ar1", center=center, attended={i: range(1 + i % 7) for i in range(40)}
    )
    model = smskew.mixedlm(scenario.formula, scenario.data, **scenario.options)
    poor = model.make_params(
        fe_params=[0, 3, -5],
        dispersion_re=np.eye(2) / 10,
        scale=20,
        skew_re=-scenario.skew_re,
        tail_params=scenario.tail_params,
        corr_params=[-0.5],
    )
    with pytest.warns(ConvergenceWarning):
        result = model.fit(poor, method="ecme", maxiter=6)
    path = result.mle_retvals["llf_path"]
    assert path[0] == pytest.approx(model.loglike(poor))
    assert path[-1] == pytest.approx(model.loglike(result.params))
    assert len(path) == 7
    assert (np.diff(path) > 0).all()


def test_the_closed_form_step_alone_never_falls(monkeypatch):
    monkeypatch.setattr(
        "smskew.ml.ecme._newton_step",
        lambda objective, coords, at, part: (at.x[0], at.value[0]),
    )
    scenario = Scenario(
        "skew-t",
        "ar1",
        "no-intercept",
        attended={i: range(1 + i % 7) for i in range(40)},
    )
    model = smskew.mixedlm(
        "y ~ t + (0 + t + x | id)", scenario.data, **scenario.options
    )
    poor = model.make_params(
        fe_params=[0, 3],
        dispersion_re=np.eye(2),
        scale=20,
        skew_re=[4, 1],
        tail_params=3,
        corr_params=0.2,
    )
    with pytest.warns(ConvergenceWarning):
        result = model.fit(poor, method="ecme", maxiter=60)
    assert (np.diff(result.mle_retvals["llf_path"]) > -1e-9).all()
    np.testing.assert_allclose(model.score(result.params)[:2], 0, atol=1e-4)


@pytest.fixture(scope="module")
def model():
    return smskew.mixedlm(
        "distance ~ age + (age | Subject)",
        smskew.datasets.load_orthodont(),
        re_family="skew-t",
    )


@pytest.mark.parametrize(
    "method",
    ["newton", "hybrid", "bfgs", "lbfgs", "cg", "powell", "nm", ["LBFGS", "cg"]],
)
def test_mixedlms_optimisers_reach_the_same_peak(model, method):
    result = model.fit(method=method)
    assert result.converged
    assert result.llf == pytest.approx(model.fit().llf, abs=1e-4)


def test_a_list_moves_on_when_one_method_fails(model):
    assert (
        model.fit(method=["nm", "newton"], maxiter=15).mle_retvals["method"] == "newton"
    )


@pytest.mark.parametrize("method", ["ecme", "lbfgs"])
def test_other_methods_fit_by_reml(method):
    normal = smskew.mixedlm(
        "distance ~ age + (age | Subject)",
        smskew.datasets.load_orthodont(),
        re_family="normal",
    )
    np.testing.assert_allclose(
        normal.fit(reml=True, method=method).params,
        normal.fit(reml=True).params,
        rtol=1e-3,
    )


def test_only_a_long_fit_shows_progress(model, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    model.fit()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    model.fit(progress=False)
    assert capsys.readouterr().err == ""
    model.fit()
    assert "Fitting" in capsys.readouterr().err


def test_an_interrupt_leaves_the_model_usable(model, monkeypatch):
    before, evaluate, calls = model.fit(), Objective.evaluate, iter(range(3))

    def interrupted(self, x):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return evaluate(self, x)

    with monkeypatch.context() as patch:
        patch.setattr(Objective, "evaluate", interrupted)
        with pytest.raises(KeyboardInterrupt):
            model.fit(progress=True)
    assert model.fit().params.equals(before.params)
