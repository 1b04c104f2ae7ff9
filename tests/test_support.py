"""The manual's table of what each estimator takes is true, and is complete."""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from pairings import SAHU, Case
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smskew
from smskew.bayes.gibbs import sampler

HEAVY = ["t", "slash", "contaminated-normal"]
KINDS = {
    "normal": ["normal"],
    "skew-normal": ["skew-normal"],
    "Sahu": [SAHU],
    "heavy": HEAVY,
    "skew-heavy": [f"skew-{tail}" for tail in HEAVY],
}
FAMILIES = [name for names in KINDS.values() for name in names]
BY_ROW = ["independent-t"]
PROCESSES = [smskew.DirichletProcess(base) for base in ("normal", SAHU)]
DATA = Case("skew-t", "t", q=3, sizes=(5, 6) * 12).data


def members(cell, effects=""):
    own = str(effects).removeprefix("skew-")
    kinds = KINDS | {
        "Dirichlet process": PROCESSES,
        "independent t": BY_ROW,
        "the same heavy": [own],
        "another heavy": [tail for tail in HEAVY if tail != own],
    }
    return [family for kind in cell.split(", ") for family in kinds[kind]]


def table():
    """Each row's pairings, and the most effects that ``fit`` takes with them."""
    page = (Path(__file__).parents[1] / "docs/which.md").read_text("utf-8")
    section = page.split("## What each estimator takes")[1].split("\n## ")[0]
    for line in re.findall(r"^\| (.*) \|$", section, re.MULTILINE)[1:]:
        effects, errors, fit, sample = line.split(" | ")
        assert sample == "yes"
        pairs = [(a, b) for a in members(effects) for b in members(errors, a)]
        yield pairs, {"yes": 3, "no": 0}.get(fit, fit[-1].isdigit() and int(fit[-1]))


ROWS = list(table())
PAIRS = [pair for pairs, _ in ROWS for pair in pairs]
SOME = [pair for pairs, _ in ROWS for pair in pairs[-1 - (pairs[-1][1] in BY_ROW) :]]


def build(pair, q):
    formula = Case("", "", q).formula
    return smskew.mixedlm(formula, DATA, re_family=pair[0], error_family=pair[1])


def test_every_pairing_is_listed_once():
    every = itertools.product(FAMILIES + PROCESSES, FAMILIES + BY_ROW)
    assert sorted(map(str, PAIRS)) == sorted(map(str, every))


@pytest.mark.thorough
@pytest.mark.parametrize(("pairs", "most"), ROWS, ids=[str(r[0][-1]) for r in ROWS])
def test_fit(pairs, most):
    for pair, q in itertools.product(pairs, range(most + 1, 4)):
        with pytest.raises(ValueError, match=r"Use sample\(\).*nearest model"):
            build(pair, q).fit()
    for pair in pairs[:: max(len(pairs) // 3, 1)] * bool(most):
        assert build(pair, 1 if pair[1] in BY_ROW else most).fit().converged


def check_sample(pair, q, monkeypatch):
    monkeypatch.setattr(sampler, "_STAGES", (10, 10))
    monkeypatch.setattr(sampler, "_SETTLING", 5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        posterior = build(pair, q).sample(30, warmup=10, chains=1, rng=0)
    assert np.isfinite(posterior.draws).all(axis=None)
    assert (posterior.bse > 0).all()
    assert abs(posterior.params["t"] + 0.5) < 1
    assert posterior.draws["scale"].max() < 3 * DATA["y"].var()


@pytest.mark.thorough
@pytest.mark.parametrize("pair", SOME, ids=str)
def test_sample(pair, monkeypatch):
    check_sample(pair, 3 if SAHU in pair else 1, monkeypatch)


@pytest.mark.thorough
def test_a_diverging_path_is_not_taken(monkeypatch):
    """These errors have a sharp edge, where the default prior's density is infinite."""
    check_sample((PROCESSES[0], SAHU), 2, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids=str)
def test_sample_every_pairing(pair, monkeypatch):
    check_sample(pair, 2, monkeypatch)
