"""Nothing is lost in saving, and a damaged file is refused."""

import os
import pickle
import subprocess
import sys

import pandas as pd
import pytest
import pytz

import smskew
from smskew.storage.format import restore

FIRST = smskew.datasets.load_sleepstudy().Reaction.to_numpy()[:1].tobytes()


@pytest.fixture(scope="module")
def result():
    data = smskew.datasets.load_sleepstudy()
    return smskew.mixedlm("Reaction ~ Days + (1 | Subject)", data).fit()


def test_a_failed_save_leaves_the_earlier_file(result, tmp_path):
    resource = pytest.importorskip("resource")
    path = tmp_path / "fit.pickle"
    result.save(path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))  # As a full disk.
    try:
        with pytest.raises(OSError, match=r"fit\.pickle"):
            result.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_save_keeps_links_and_permissions_and_knows_home(
    result, tmp_path, monkeypatch
):
    monkeypatch.setenv("HOME", str(tmp_path))
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    result.save("~/link")
    assert link.is_symlink()
    assert os.stat(real).st_mode & 0o777 == 0o600
    assert smskew.load("~/real").llf == result.llf


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[: len(content) // 2],
        lambda content: b"",
        lambda content: b"Subject,Days\n1,2\n",
        # One bit of one response, which leaves a valid pickle.
        lambda content: content.replace(FIRST, bytes([FIRST[0] ^ 1]) + FIRST[1:]),
    ],
)
def test_a_damaged_file_is_refused_by_name(result, tmp_path, damage):
    path, content = tmp_path / "broken.pickle", pickle.dumps(result)
    assert damage(content) != content
    path.write_bytes(damage(content))
    with pytest.raises(pickle.UnpicklingError, match=r"broken\.pickle is damaged"):
        smskew.load(path)


def test_a_pytz_zone_of_format_1_opens_without_pytz(monkeypatch):
    payload = pickle.dumps(pytz.timezone("Europe/Paris"))  # As release 0.2 saved it.
    monkeypatch.setitem(sys.modules, "pytz", None)
    assert restore(1, payload).key == "Europe/Paris"


@pytest.mark.thorough
def test_a_pytz_zone_opens_without_pytz(tmp_path):
    data = smskew.datasets.load_sleepstudy()
    days = pd.Timestamp("2024-03-27 09:00") + pd.to_timedelta(data.Days, "D")
    data["date"] = days.dt.tz_localize(pytz.timezone("Europe/Paris"))
    options = {"re_family": "normal", "correlation": smskew.AR(1), "time": "date"}
    result = smskew.mixedlm("Reaction ~ Days + (1 | Subject)", data, **options).fit()
    result.save(path := tmp_path / "fit.pickle")
    assert b"pytz" not in path.read_bytes()
    when = "pd.Timestamp('2024-04-07 09:00', tz='Europe/Paris')"
    new = f"pd.DataFrame({{'Subject': [308], 'Days': 11, 'date': {when}}})"
    # pandas 2 needs pytz itself, so hide it only once pandas is loaded.
    program = (
        f"import sys, pandas as pd, smskew\nnew = {new}\nsys.modules['pytz'] = None\n"
        f"print(smskew.load({str(path)!r}).forecast(new)['mean'][0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert float(printed) == pytest.approx(result.forecast(eval(new))["mean"][0])


@pytest.mark.skipif(not hasattr(os, "chown"), reason="It needs owners and groups.")
@pytest.mark.parametrize("may_change_owner", [True, False])
def test_saving_over_a_file_keeps_who_may_read_it(
    tmp_path, monkeypatch, may_change_owner
):
    others = [4321] if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    path, group = tmp_path / "fit.pickle", min(others, default=os.getegid())
    path.write_bytes(bytes(1_000_000))
    os.chown(path, -1, group)
    path.chmod(0o640)

    def forbidden(*_):
        raise PermissionError

    if not may_change_owner:
        monkeypatch.setattr(os, "chown", forbidden)
    data = smskew.datasets.load_sleepstudy()
    result = smskew.mixedlm("Reaction ~ Days + (1 | Subject)", data).fit()
    result.save(path)
    assert (path.stat().st_gid, path.stat().st_mode & 0o777) == (group, 0o640)
    assert path.stat().st_size < 1_000_000
    assert (smskew.load(path).llf, list(tmp_path.iterdir())) == (result.llf, [path])
