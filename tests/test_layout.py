"""Imports run one way, and the top level is whole."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import smskew

ROOT = Path(smskew.__file__).parent
#: A part imports only from the rows below its own.
LAYERS = [
    "__init__",
    "legacy api",
    "model",
    "results",
    "plots compat",
    "inference diagnostics",
    "uncertainty bayes",
    "ml",
    "prediction",
    "likelihood",
    "parameters",
    "families correlation",
    "data datasets",
    "numerics",
    "storage",
]
DEPTH = {part: depth for depth, row in enumerate(LAYERS) for part in row.split()}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in ROOT.rglob("*.py")
}


def imported(path):
    """Our modules that a file imports, even inside a function."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "smskew":
            base = node.module.split(".")[1:]
            for alias in node.names:
                whole = [*base, alias.name]
                tries = whole, [*whole, "__init__"], base, [*base, "__init__"]
                yield next(name for name in map(".".join, tries) if name in MODULES)


GRAPH = {name: set(imported(path)) for name, path in MODULES.items()}


def test_each_part_imports_only_from_below():
    pairs = {(a.split(".")[0], b.split(".")[0]) for a in GRAPH for b in GRAPH[a]}
    assert not [(a, b) for a, b in pairs if a != b and DEPTH[a] >= DEPTH[b]]


def test_the_top_level_has_no_loose_modules():
    assert {path.stem for path in ROOT.glob("*.py")} == {"__init__", "api", "model"}


def test_one_place_chooses_the_likelihood():
    ways = (
        "likelihood.closed_form.",
        "likelihood.integrated.",
        "likelihood.censored.",
        "likelihood.factors.likelihood",
        "likelihood.factors.objective",
        "likelihood.factors.predictive",
    )
    users = {a for a in GRAPH for b in GRAPH[a] if b.startswith(ways)}
    outside = {name for name in users if not name.startswith(ways)}
    # The Gibbs sampler starts from the nearest closed form.
    assert outside == {"likelihood.problem", "bayes.gibbs.start", "bayes.gibbs.outer"}


def test_no_modules_import_each_other():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(MODULES)


def test_every_public_name_is_found():
    for name in set(smskew.__all__) - {"datasets"}:
        assert getattr(smskew, name).__name__ == name
    with pytest.raises(AttributeError, match="no attribute 'Panel'"):
        smskew.Panel  # noqa: B018


def test_a_fit_imports_no_extra():
    program = (
        "import sys, smskew\n"
        "data = smskew.datasets.load_sleepstudy()\n"
        "smskew.mixedlm('Reaction ~ Days + (1 | Subject)', data).fit().summary()\n"
        "smskew.mixedlm('Reaction ~ Days + (1 | Subject)', data[:60],"
        " re_family='normal', error_family='sahu-skew-normal').fit()\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "smskew.ml" in loaded
    assert not {"matplotlib", "arviz", "arviz_stats", "joblib", "tqdm"} & set(loaded)
    assert "numba" not in loaded


def test_warning_filters_set_after_the_import_hold():
    program = (
        "import warnings, smskew\n"
        "warnings.simplefilter('ignore')\n"
        "data = smskew.datasets.load_sleepstudy()\n"
        "fit = smskew.mixedlm('Reaction ~ Days + (1 | Subject)', data).fit(maxiter=0)\n"
        "print(fit.converged)"
    )
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True
    )
    assert (run.stdout, run.stderr) == ("False\n", "")


def test_z_is_reached_only_through_the_accessor_that_takes_the_parameters():
    readers = {
        name
        for name, path in MODULES.items()
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute) and node.attr == "packed"
    }
    assert {name.split(".")[0] for name in readers} == {"data", "parameters"}
    assert len(readers) == 2
