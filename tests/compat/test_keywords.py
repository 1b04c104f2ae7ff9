"""No keyword is ignored, and the manual lists whatever of MixedLM's we lack."""

import inspect
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf

import smskew
from smskew import SkewMixedLM
from smskew.compat.keywords import FIT_OPTIONS, MODEL_OPTIONS, WALD_OPTIONS

PAGE = (Path(__file__).parents[2] / "docs" / "mixedlm.md").read_text("utf-8")


def listed(name):
    return f"`{name}`" in PAGE or f"`{name}=" in PAGE


@pytest.fixture(params=["mixedlm", "from_formula", "arrays"])
def build(request, study):
    def build(**options):
        if request.param == "arrays":
            return SkewMixedLM(study.y, study[["t"]], study.id, **options)
        make = getattr(smskew, request.param, SkewMixedLM.from_formula)
        return make("y ~ t", study, groups="id", **options)

    return build


def test_a_models_keywords(build):
    lacking = {
        "use_sparse": True,
        "use_sqrt": False,
        "drop_cols": ["t"],
    }
    for name, value in lacking.items():
        with pytest.raises(TypeError, match=f"does not support {name}: "):
            build(**{name: value})
    with pytest.raises(TypeError, match=r"'family'. Did you mean 're_family'\?"):
        build(family="t")
    with pytest.raises(TypeError, match=r"'reml'. Give it to fit\(\)"):
        build(reml=True)
    build(use_sparse=False, use_sqrt=True, missing="none")


def test_an_estimators_keywords(study):
    model = smskew.mixedlm("y ~ t + (1 | id)", study, re_family="normal")
    lacking = {"niter_sa": 5, "do_cg": False, "full_output": True, "disp": 1}
    for name, value in (lacking | {"gtol": 0.0, "cov_pen": object()}).items():
        with pytest.raises(TypeError, match=f"does not support {name}: "):
            model.fit(**{name: value})
    with pytest.raises(TypeError, match="Did you mean 'maxiter'"):
        model.fit(max_iter=5)
    with pytest.raises(TypeError, match="Did you mean 'draws'"):
        model.sample(ndraws=5)
    with pytest.raises(TypeError, match="It takes start_params, reml"):
        model.fit(zzz=5)
    with pytest.raises(NotImplementedError, match="fit_regularized"):
        model.fit_regularized(alpha=1.0)
    res = model.fit(niter_sa=0, do_cg=True, fe_pen=None, full_output=False, disp=0)
    with pytest.raises(TypeError, match="does not support invcov"):
        res.f_test("t = 0", invcov=np.eye(1))
    with pytest.raises(ValueError, match="use_t"):
        res.t_test("t = 0", True)
    with pytest.warns(UserWarning, match="use_t has no effect"):
        res.use_t = True
    with pytest.raises(TypeError, match="yname by keyword"):
        res.summary("Weight")


def test_every_public_name_and_argument_is_ours_or_listed(study, quietly):
    theirs = quietly(smf.mixedlm("y ~ t", study, groups="id").fit)
    ours = smskew.mixedlm("y ~ t", study, groups="id", re_family="normal").fit()
    lacking = {*MODEL_OPTIONS, *FIT_OPTIONS, *WALD_OPTIONS}
    for reference, own in (theirs._results, ours), (theirs.model, ours.model):
        public = {name for name in dir(reference) if not name.startswith("_")}
        lacking |= {name for name in public if not hasattr(own, name)}
        for name in (public - lacking - {"fit_regularized"}) | {"__init__"}:
            if inspect.ismethod(getattr(own, name)) and (own, name) != (
                ours,
                "__init__",
            ):
                wanted, taken = (
                    inspect.signature(getattr(each, name)).parameters
                    for each in (reference, own)
                )
                lacking |= set(wanted) - set(taken) - {"args", "kwargs", "fit_kwargs"}
    assert not [name for name in lacking if not listed(name)]
