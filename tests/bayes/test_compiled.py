"""The cache of compiled code never changes a result, and Ctrl-C never crashes."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import smskew

pytestmark = pytest.mark.thorough
#: It prints an integral that calls a compiled function of another file.
PROGRAM = """
import numpy as np
from smskew.likelihood.integrated.marching import _log_integrals, probit_table
print(_log_integrals(-np.ones((1, 2)), np.ones((1, 2)), 20.0, probit_table())[0])
"""


def run(folder, program=PROGRAM, cache="cache"):
    changes = {"NUMBA_CACHE_DIR": str(folder / cache), "PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", textwrap.dedent(program)]
    return subprocess.check_output(
        command, cwd=folder, env=os.environ | changes, text=True
    )


@pytest.fixture
def folder(tmp_path):
    """A folder with a copy of the package."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(smskew.__file__).parent, tmp_path / "smskew", ignore=ignored)
    return tmp_path


def cached(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*.nb?")}


def test_the_cache_is_used_until_any_file_changes(folder):
    first, files = run(folder), cached(folder)
    assert (run(folder), cached(folder), len(files)) == (first, files, 2)
    path = folder / "smskew/numerics/compiled.py"
    text = path.read_text("utf-8").replace("value - left**2 / 2,", "value - left**2,")
    path.write_text(text, "utf-8")
    assert first != run(folder) == run(folder, cache="fresh")


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_damaged_cache_is_replaced(folder, suffix):
    expected = run(folder)
    (path,) = folder.rglob(f"*{suffix}")
    whole = path.read_bytes()
    middle = len(whole) // 2
    for damaged in b"", whole[:middle] + bytes(40) + whole[middle + 40 :]:
        path.write_bytes(damaged)
        assert run(folder) == expected
        assert path.read_bytes() != damaged


def test_a_full_disk_costs_only_time(folder):
    pytest.importorskip("resource")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))"
    program = PROGRAM.replace("print", f"{limit}\nprint")
    assert run(folder, program) == run(folder, cache="fresh")


def test_compiled_code_draws_from_the_generator_itself():
    from smskew.bayes.gibbs.sticks import draw_sticks, log_weights

    ours, plain = np.random.default_rng(0), np.random.default_rng(0)
    sizes = np.array([3.0, 0, 5, 1])
    np.testing.assert_allclose(
        log_weights(ours, sizes, 0.7), draw_sticks(plain, sizes, 0.7)
    )
    assert ours.random() == plain.random()


@pytest.mark.skipif(sys.platform == "win32", reason="It needs an interval timer.")
def test_an_interrupt_at_any_moment_is_only_an_interrupt():
    program = """
    import signal
    import numpy as np
    from smskew.bayes.gibbs.sticks import log_weights
    rng, sizes = np.random.default_rng(0), np.ones(50)
    log_weights(rng, sizes, 1.0)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    for delay in np.linspace(1e-4, 3e-4, 3000):
        try:
            signal.setitimer(signal.ITIMER_REAL, delay)
            for _ in range(100_000):
                log_weights(rng, sizes, 1.0)
            raise SystemExit("An interrupt was lost.")
        except KeyboardInterrupt:
            pass
    """
    subprocess.check_call([sys.executable, "-c", textwrap.dedent(program)])
