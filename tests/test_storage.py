"""Saving and opening, now and from every earlier format."""

import copy
import io
import json
import pickle
import subprocess
import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal
from saved.make import NEW, data, readings

import smskew
from smskew.storage import FORMAT
from smskew.storage.format import restore

SAVED = Path(__file__).parent / "saved"
FILES = sorted(SAVED.glob("format*/*.pickle"))
NEWEST = SAVED / f"format{FORMAT}"
pytestmark = pytest.mark.filterwarnings("ignore:.*percentiles share the fault")
RESULTS = ["fit", "posterior", "formulaic", "sahu", "dirichlet"]


def opened(name):
    return smskew.load(NEWEST / f"{name}.pickle")


def again(value):
    return pickle.loads(pickle.dumps(value))


def test_every_format_has_every_kind():
    kinds = "model fit posterior bootstrap profile grid validation formulaic"
    for version, name in product(range(FORMAT + 1), kinds.split()):
        assert SAVED / f"format{version}" / f"{name}.pickle" in FILES


def plain_load(path):
    return pickle.loads(path.read_bytes())


#: The Sahu model takes ten seconds to fit again.
BY_COST = [
    pytest.param(path, marks=[pytest.mark.thorough] * (path.stem == "sahu"))
    for path in FILES
]


@pytest.mark.parametrize("path", BY_COST, ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_stored_examples_open_whole(path):
    expected = json.loads((path.parent / "numbers.json").read_text())[path.stem]
    if "forecast" in expected:  # An observed row's error of zero may be stored as 1e-6.
        expected["forecast"] = [v * (abs(v) > 1e-5) for v in expected["forecast"]]
    saved = smskew.load(path)
    for each in (saved, plain_load(path), again(saved)):
        for name, values in readings(each).items():
            assert_allclose(values, expected[name], rtol=1e-6, atol=1e-9, err_msg=name)
    if hasattr(saved, "summary"):
        assert "C(arm)[T.b]" in saved.summary().as_text()
    if hasattr(saved, "summary") and saved.model.endog is not None:
        if path.stem != "unstructured":  # It needs more subjects.
            assert_index_equal(saved.resid.index, data().index)
        assert len(saved.marginal_means("arm", at={"Days": 3}).table) == 2
    if hasattr(saved, "summary") and hasattr(saved, "llf") and "bare" not in path.stem:
        assert saved.model.loglike(saved.params) == pytest.approx(saved.llf, abs=1e-6)
        assert saved.model.fit(reml=saved.reml).llf > saved.llf - 1e-4


def named(payload):
    """Every class and function that a pickle names."""
    seen = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            seen.add(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(payload)).load()
    return seen


@pytest.mark.thorough
@pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_the_format_is_a_plain_record(path):
    saved = smskew.load(path)
    readings(saved)  # So that the caches are full.
    entry, (version, payload) = saved.__reduce_ex__(4)
    assert (entry, version) == (restore, FORMAT)
    own = {"extensions.RationalQuadratic", "extensions.ThreePoint"}
    others = {name for name in named(payload) if not name.startswith("numpy")}
    assert others == (own if path.stem == "own" else set())
    for library in ("smskew", "pandas", "scipy", "statsmodels", "patsy", "formulaic"):
        assert f"{library}.".encode() not in payload


@pytest.mark.thorough
@pytest.mark.parametrize("version", range(FORMAT + 1), ids="format{}".format)
def test_plain_pickle_opens_a_file_in_a_new_process(version):
    program = (
        "import pickle, sys\nfor name in sys.argv[1:]: pickle.load(open(name, 'rb'))"
    )
    paths = [p for p in FILES if p.parent.name[6] == str(version) and p.stem != "own"]
    for order in (paths, paths[::-1]):
        subprocess.check_call([sys.executable, "-c", program, *order])


@pytest.mark.thorough
def test_the_released_paths_still_import():
    from smskew.inference.means import MarginalMeans
    from smskew.inference.profile import Profile

    assert isinstance(opened("profile"), Profile)
    assert isinstance(opened("means"), MarginalMeans)
    program = "import smskew; smskew.inference.profile.Profile; smskew.component.Edge"
    subprocess.check_call([sys.executable, "-c", program])


class Mine(smskew.SkewMixedLM):
    pass


def test_a_subclass_and_odd_attributes_survive():
    model = Mine.from_formula("Reaction ~ Days + (1 | id)", data())
    model.notes = {"@": pd.NA, (1, 2): [model], "when": np.array([DAYS[0]], object)}
    twin = again(model)
    assert type(twin) is Mine
    assert twin.notes[1, 2] == [twin]
    assert (twin.notes["@"] is pd.NA, twin.notes["when"][0]) == (True, DAYS[0])


def test_a_later_format_is_refused_by_name():
    with pytest.raises(pickle.UnpicklingError, match="Upgrade smskew"):
        restore(FORMAT + 1, b"")


DAYS = pd.date_range("2020-03-27", periods=4)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 10, 2, name="row"),
        pd.Index(["b", "a", None, "a"]),
        pd.Index(["b", 1, (2, 3), 4.5], dtype=object),
        pd.Index(list("abcd"), dtype=object),
        pd.Index([3, None, 1, 2], dtype="Int64"),
        pd.Index(list("abcd"), dtype="string[pyarrow]"),
        pd.Index([1.5, 2, 3, None], dtype="double[pyarrow]"),
        pd.CategoricalIndex(list("abab"), list("bza"), ordered=True),
        pd.CategoricalIndex(pd.cut([1, 2, 3, 4], 2)),
        DAYS,
        DAYS.tz_localize("Europe/Paris"),
        DAYS.tz_localize("UTC"),
        DAYS.tz_localize("Europe/Paris").astype(object),
        DAYS - DAYS[0],
        (DAYS - DAYS[0]).astype(object),
        DAYS.to_period("M"),
        pd.MultiIndex.from_arrays([list("aabb"), DAYS], names=["id", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_come_back_as_they_were(index):
    holder = opened("score")
    vars(holder)["table"] = pd.DataFrame(
        {"x": index.to_flat_index().array, "y": 1.0}, index
    )
    assert_frame_equal(again(holder).table, holder.table, check_index_type=True)


@pytest.mark.parametrize("name", RESULTS)
def test_remove_data(name, tmp_path):
    whole, rows = opened(name), data()
    whole.note = "mine"
    whole.save(tmp_path / "bare", remove_data=True)
    bare = type(whole).load(tmp_path / "bare")
    assert bare.note == "mine"
    assert bare.model.endog is None
    content = (tmp_path / "bare").read_bytes()
    assert not any(value.tobytes() in content for value in rows["Reaction"].to_numpy())
    assert rows["Reaction"].to_numpy()[0].tobytes() in pickle.dumps(whole)

    assert bare.summary().as_text() == whole.summary().as_text()
    assert_series_equal(bare.predict(NEW), whole.predict(NEW))
    assert_frame_equal(bare.random_effects_frame, whole.random_effects_frame)
    assert_frame_equal(bare.forecast(NEW, rows), whole.forecast(NEW, rows))
    assert_frame_equal(bare.forecast(NEW[2:]), whole.forecast(NEW[2:]))
    for needs_rows in (
        lambda: bare.forecast(NEW),  # A known subject must not pass for a new one.
        lambda: bare.resid,
        bare.predict,
        bare.simulate,
        bare.model.fit,
    ):
        with pytest.raises(ValueError, match="remove_data"):
            needs_rows()


def test_remove_data_spares_the_model_and_its_other_fits():
    result = opened("fit")
    model, other = result.model, result.model.fit()
    result.remove_data()
    result.remove_data()
    assert len(other.resid) == len(model.endog) == result.nobs
    assert result.aic == pytest.approx(other.aic, abs=1e-4)
    assert_allclose(result.t_test("ar.L1").sd, other.bse["ar.L1"], rtol=1e-3)


@pytest.mark.thorough
def test_a_formula_predicts_in_a_new_process(tmp_path):
    expected = []
    for name in ("fit", "formulaic"):
        result = opened(name)
        expected.append(result.predict(NEW).tolist())
        result.remove_data()
        result.save(tmp_path / name)
    program = (
        "import pickle\n"
        f"new = {NEW.to_dict('list')}\n"
        "fits = [pickle.load(open(name, 'rb')) for name in ('fit', 'formulaic')]\n"
        "print([fit.predict(new).tolist() for fit in fits])"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)
    assert_allclose(json.loads(printed), expected)


def test_a_failed_save_leaves_the_old_file(tmp_path):
    names = {"twice": lambda x: 2 * x}
    model = smskew.mixedlm("Reaction ~ twice(Days) + (1 | id)", data(), eval_env=names)
    result, path = model.fit(), tmp_path / "fit"
    path.write_text("earlier")
    with pytest.raises(pickle.PicklingError, match="'twice'"):
        result.save(path)
    assert path.read_text() == "earlier"
    assert_series_equal(copy.deepcopy(result).predict(NEW), result.predict(NEW))


def test_other_results_and_options_survive():
    model = smskew.mixedlm("Reaction ~ Days + (1 | id)", data(), re_family="normal")
    restricted = again(model.fit(reml=True))
    assert restricted.model.loglike(restricted.params) == pytest.approx(restricted.llf)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        grid = model.fit_grid(["normal", "t"])
    assert_frame_equal(again(grid).table, grid.table)
    assert again(grid).best.llf == grid.best.llf
    profile = grid.best.profile("Days")
    assert again(profile).conf_int() == profile.conf_int()
    arrays = smskew.SkewMixedLM(model.endog, model.exog, model.groups).fit()
    assert_allclose(again(arrays).predict(np.eye(2)), arrays.fe_params)
