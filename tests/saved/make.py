"""Write the stored examples of the installed release's format.

    python tests/saved/make.py format1

Run it once for each new format. The older files are never rewritten: they stand for
what users hold, and the numbers beside them are what that release gave.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import smskew

NEW = pd.DataFrame(
    {"id": ["s308", "s330", "new"], "Days": [6, 2, 3], "arm": list("aba")}
)


def data():
    rows = smskew.datasets.load_sleepstudy().query("Days < 7 and Subject < 350")
    rows = rows.assign(
        id="s" + rows["Subject"].astype(str),
        arm=np.where(rows["Subject"] % 2, "b", "a"),
    )
    return rows[rows["Days"] + rows["Subject"] % 3 < 8].set_index(["Subject"])


def readings(saved):
    """The numbers that an opened object must give again."""
    found = {"params": saved.params, "bse": saved.bse, "limits": saved.conf_int()}
    if hasattr(saved, "fittedvalues"):
        found |= {
            "fitted": saved.fittedvalues,
            "effects": saved.random_effects_frame,
            "predict": saved.predict(NEW),
        }
    plug_in = {"parameter_uncertainty": False} if hasattr(saved, "llf") else {}
    found["forecast"] = saved.forecast(NEW, **plug_in)[["mean", "se"]]
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def examples():
    formula, rows = "Reaction ~ bs(Days, df=3) + C(arm) + (1 | id)", data()
    serial = {"re_family": "skew-t", "correlation": smskew.AR(1), "time": "Days"}
    model = smskew.mixedlm(formula, rows, engine="patsy", **serial)
    priors = smskew.Priors(tail={"nu": stats.expon(loc=3, scale=10)})
    fit = model.fit()
    yield "fit", fit
    yield "posterior", model.sample(20, chains=2, priors=priors, rng=0)
    yield "bootstrap", fit.bootstrap(4, rng=0)
    options = {"re_family": "slash", "correlation": smskew.DEC(), "time": "Days"}
    yield (
        "formulaic",
        smskew.mixedlm(formula, rows, engine="formulaic", **options).fit(),
    )
    if hasattr(smskew, "DirichletProcess"):
        sahu = "sahu-skew-normal"
        yield "sahu", smskew.mixedlm(formula, rows, error_family=sahu).fit()
        process = smskew.DirichletProcess(sahu)
        model = smskew.mixedlm(formula, rows, re_family=process, error_family="t")
        yield "dirichlet", model.sample(10, chains=2, rng=0)


def main():
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir()
    warnings.simplefilter("ignore")
    numbers = {}
    for name, saved in examples():
        numbers[name] = readings(saved)  # First, so that the caches are full.
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(saved, protocol=4))
    (folder / "numbers.json").write_text(json.dumps(numbers) + "\n")


if __name__ == "__main__":
    main()
