"""The caller's variables reach a formula, and what it needs survives pickling."""

import copy
import os
import pickle
import subprocess
import sys
import types

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import special

from smskew.data.formula.arrays import from_arrays
from smskew.data.formula.formulas import from_formula
from smskew.data.formula.namespace import caller_namespace

MARKER = "global"


def constructor(eval_env=None):
    return caller_namespace(eval_env, 1)


def test_the_callers_frame_is_found():
    def wrapper(eval_env):
        where = "inner"
        return where, constructor(eval_env)

    where = "outer"
    assert constructor()["where"] == where
    assert constructor()["MARKER"] == "global"
    assert wrapper(0)[1]["where"] == "inner"
    assert wrapper(1)[1]["where"] == "outer"
    assert constructor(-1) == {}
    assert constructor({"a": 1}) == {"a": 1}


def test_a_patsy_environment_serves(study, build):
    environment = patsy.EvalEnvironment([{"k": 2}, {"k": 3, "f": np.sqrt}])
    design = build("y ~ f(k*x) + (1 | id)", study, namespace=constructor(environment))
    assert_allclose(design.rows.exog[:, 1], np.sqrt(2 * study.x))


@pytest.mark.parametrize(
    ("eval_env", "error"), [("up", TypeError), (-2, ValueError), (9999, ValueError)]
)
def test_other_environments_are_refused(eval_env, error):
    with pytest.raises(error, match="eval_env"):
        constructor(eval_env)


def test_columns_come_first_and_constants_are_copied(study, build):
    namespace = {"x": np.zeros(60), "shift": [1.0], "C": 3, "np": np}
    formula = "y ~ C(sex) + np.log(x + shift[0]) + (1 | id)"
    encoder = build(formula, study, namespace=namespace).encoder
    namespace["shift"][0] = 5.0
    assert_allclose(encoder.fixed(study)[0][:, 2], np.log1p(study.x))


def test_the_callers_arrays_lose_the_same_rows(study, build):
    outside = {"v": study.w.to_numpy(), "m": study[["x", "t"]].to_numpy(), "d": study}
    data = study[["y", "id"]].assign(y=study.y.where(study.index != 3))
    formula = "y ~ center(v) + m + I(d.x**2) + (1 | id)"
    exog = build(formula, data, subset=study.t > 0, namespace=outside).rows.exog
    kept = study[study.t > 0].drop(3)
    assert_allclose(
        exog[:, 1:], np.c_[kept.w - kept.w.mean(), kept.x, kept.t, kept.x**2]
    )


LOAD = """
import pickle, sys
with open(sys.argv[1], "rb") as file:
    encoders, data = pickle.load(file)
rows = [encoder.rows(data, response=True, time=True) for encoder in encoders]
with open(sys.argv[1], "wb") as file:
    pickle.dump(rows, file)
"""


@pytest.mark.thorough
def test_encoders_work_in_a_new_process(study, tmp_path):
    data = study.assign(day=pd.to_datetime(study.t, unit="D", utc=True))
    data = data.astype({"arm": "category"})
    namespace = {"sp": special, "root": np.sqrt, "knots": [2.0], "unused": lambda: 0}
    formulas = [
        "y ~ arm*t + (t | site:id)",
        "center(y) ~ bs(x, knots=knots) + C(arm, Sum)*sp.expit(w) + (root(x) || id)",
    ]
    designs = [
        from_formula(formula, data, time="day", engine=engine, namespace=namespace)
        for formula in formulas
        for engine in ("patsy", "formulaic")
    ]
    designs.append(from_arrays(data.y, data[["x", "w"]], data.id, time=data.day))
    path = tmp_path / "encoders.pickle"
    path.write_bytes(pickle.dumps(([d.encoder for d in designs], data[7:9])))
    paths = os.pathsep.join(sys.path)
    env = {**os.environ, "SM_FORMULA_ENGINE": "formulaic", "PYTHONPATH": paths}
    subprocess.run([sys.executable, "-c", LOAD, path], env=env, check=True)
    for design, rows in zip(designs, pickle.loads(path.read_bytes()), strict=True):
        for field in ("endog", "exog", "exog_re", "time"):
            expected = getattr(design.rows, field)[7:9]
            assert_allclose(getattr(rows, field), expected, atol=1e-12)


def test_a_pickle_holds_no_data(study, build):
    formula = "y ~ bs(x, df=4) + center(w) + C(arm) + (0 + cr(t, df=3) | id)"
    small, large = (
        len(pickle.dumps(build(formula, pd.concat([study] * copies)).encoder))
        for copies in (1, 50)
    )
    assert large < small + 100


def test_the_engines_own_functions_may_be_imported(study):
    design = from_formula(
        "y ~ bs(x, df=3) + (1 | id)", study, engine="patsy", namespace=vars(patsy)
    )
    restored = pickle.loads(pickle.dumps(design.encoder))
    assert_allclose(restored.fixed(study)[0], design.rows.exog)


def test_a_lambda_fails_only_on_pickling(study, build):
    design = build("y ~ f(x) + (1 | id)", study, namespace={"f": lambda x: x**2})
    assert_allclose(copy.deepcopy(design.encoder).fixed({"x": 3})[0], [[1, 9]])
    with pytest.raises(pickle.PicklingError, match="uses 'f', which cannot be pickled"):
        pickle.dumps(design.encoder)


def test_a_lost_module_fails_only_on_use(study, build):
    module = types.ModuleType("not_installed")
    module.f = np.sqrt
    design = build("y ~ m.f(x) + (t | id)", study, namespace={"m": module})
    restored = pickle.loads(pickle.dumps(design.encoder))
    assert_allclose(restored.random(study), design.rows.exog_re)
    with pytest.raises(ValueError, match="uses 'm', which cannot be found"):
        restored.fixed(study)
