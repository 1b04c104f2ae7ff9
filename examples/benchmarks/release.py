"""The slow work, beside an earlier release on the same machine.

    python release.py FOLDER --release TREE [--only NAME ...]

``TREE`` holds that release's ``smskew`` package, as from ``git archive``. Each piece of
work runs in a new process on one thread, under that release and then under this tree.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jags_tax
import numpy as np
import pandas as pd
from common import FORMULA, study, timed
from optima import STRUCTURES

import smskew

SAHU = "sahu-skew-normal"
#: A name, its seconds, and its log-likelihood or NaN.
Figures = Iterator[tuple[str, float, float]]


def _fit(formula: str, data: pd.DataFrame, repeats: int = 1, **options) -> tuple:
    def work():
        return smskew.mixedlm(formula, data, **options).fit(progress=False)

    seconds, result = timed(work, repeats)
    assert result.converged
    return seconds, result.llf


def real_fits(folder: Path) -> Figures:
    for case in json.loads((folder / "optima.json").read_text()):
        formula = f"{case['fixed']} + ({case['random']} | id)"
        options = {"re_family": case["family"], "time": case["time"]}
        options["correlation"] = STRUCTURES[case["correlation"]]
        data = pd.read_csv(folder / f"{case['data']}.csv")
        yield case["name"], *_fit(formula, data, 3, **options)


def resampling(folder: Path, nboot: int = 999) -> Figures:
    data = pd.read_csv(folder / "framingham.csv")
    result = smskew.mixedlm(FORMULA, data, re_family="skew-t", time="t").fit()
    for name, work in {
        "bootstrap": partial(result.bootstrap, nboot, "parametric", rng=0),
        "profile": partial(result.profile, "nu"),
        "validation": partial(result.validate_forecasts, refit=True),
    }.items():
        repeats = 5 if name == "profile" else 1
        yield name, timed(partial(work, progress=False), repeats)[0], np.nan


def large(folder: Path) -> Figures:
    options = {"re_family": "skew-t", "correlation": smskew.AR(1), "time": "visit"}
    yield "skew-t AR(1)", *_fit(FORMULA, study(100_000), 3, **options)


def with_effects(q: int) -> smskew.SkewMixedLM:
    """200 subjects of 15 rows, with this many skewed and correlated effects."""
    rng, names = np.random.default_rng(q), [f"x{j}" for j in range(1, q)]
    data = pd.DataFrame(rng.normal(size=(3000, q - 1)), columns=names)
    data["id"], terms = np.arange(len(data)) // 15, " + ".join(names)
    formula = f"y ~ {terms} + ({terms} | id)"
    truth = {"dispersion_re": 0.3 + 0.7 * np.eye(q), "skew_re": np.r_[3, 1:q] / 2}
    data["y"] = smskew.simulate(
        formula, data, fe_params=np.ones(q), scale=1, rng=rng, **truth
    )
    return smskew.mixedlm(formula, data)


def many_effects(folder: Path) -> Figures:
    for q in 6, 7, 8:
        seconds, result = timed(partial(with_effects(q).fit, progress=False))
        assert result.converged
        yield f"{q} effects", seconds, result.llf


def pairings(folder: Path) -> Figures:
    """The slowest of those in ``pairings.py``."""
    for name, formula, effects, errors in (
        ("framingham", FORMULA, SAHU, SAHU),
        ("framingham", FORMULA, "skew-normal", SAHU),
        ("framingham", FORMULA, "skew-t", "normal"),
        ("tax", jags_tax.FORMULA, "skew-t", "normal"),
        ("tax", jags_tax.FORMULA, "skew-normal", "skew-normal"),
    ):
        options = {"re_family": effects, "error_family": errors}
        data = pd.read_csv(folder / f"{name}.csv")
        yield f"{name}, {effects}, {errors}", *_fit(formula, data, 3, **options)


def _per_draw(model: smskew.SkewMixedLM, priors: smskew.Priors) -> tuple:
    """The seconds for each effective draw of the worst parameter."""
    work = partial(model.sample, priors=priors, rng=0, progress=False)
    if importlib.util.find_spec("smskew.numerics.compiled"):
        work(draws=4, warmup=0, chains=1)  # Compiles, as only the first run ever does.
    seconds, posterior = timed(work, 1)
    draws = posterior.draws
    if hasattr(posterior, "n_clusters"):
        draws = draws.assign(clusters=posterior.n_clusters)
    return seconds / jags_tax.smallest_size(draws, 4), np.nan


def _tax_model(name: str, folder: Path) -> Figures:
    data, (effects, errors) = pd.read_csv(folder / "tax.csv"), jags_tax.FAMILIES[name]
    options = {"re_family": effects, "error_family": errors}
    model = smskew.mixedlm(jags_tax.FORMULA, data, **options)
    yield name, *_per_draw(model, smskew.Priors.rikhtehgaran(effects, errors))


def skew_slash(folder: Path) -> Figures:
    data, family = pd.read_csv(folder / "framingham.csv"), "skew-slash"
    model = smskew.mixedlm(FORMULA, data, re_family=family, center=False)
    yield family, *_per_draw(model, smskew.Priors.lachos(family))


WORK: dict[str, Callable[[Path], Figures]] = {
    each.__name__: each
    for each in (real_fits, resampling, large, many_effects, pairings, skew_slash)
} | {name: partial(_tax_model, name) for name in jags_tax.FAMILIES}


def measured(name: str, folder: Path, tree: Path) -> pd.DataFrame:
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    printed = subprocess.check_output(
        [sys.executable, __file__, folder, "--only", name],
        env=os.environ | threads | {"PYTHONPATH": str(tree)},
    )
    table = pd.DataFrame(json.loads(printed), columns=[name, "seconds", "llf"])
    return table.set_index(name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--release", type=Path, help="if absent, this tree alone")
    parser.add_argument("--only", nargs="+", choices=WORK, default=list(WORK))
    given = parser.parse_args()
    for name in given.only:
        if given.release is None:
            warnings.simplefilter("ignore")
            _fit("chol ~ t + (1 | id)", study(50))  # Loads the modules.
            print(json.dumps(list(WORK[name](given.data))))
            continue
        trees = given.release, Path(__file__).parents[2]
        theirs, ours = (measured(name, given.data, tree) for tree in trees)
        table = pd.DataFrame({"release": theirs.seconds, "ours": ours.seconds})
        table["ratio"], table["llf gain"] = (
            table.release / table.ours,
            ours.llf - theirs.llf,
        )
        print(table.to_string(float_format="{:.4g}".format))
        print(f"geometric mean {np.exp(np.log(table.ratio).mean()):.2f}\n", flush=True)


if __name__ == "__main__":
    main()
