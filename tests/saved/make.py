"""Write the stored examples of the installed release's format.

    PYTHONPATH=tests python tests/saved/make.py format3

It adds the files that a folder lacks, and never rewrites one: they stand for what users
hold, and the numbers beside them are what that release gave.
"""

import json
import pickle
import sys
import warnings
from inspect import signature
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
from extensions import RationalQuadratic, ThreePoint
from scipy import stats

import smskew
from smskew.families import Family

NEW = pd.DataFrame(
    {"id": ["s308", "s330", "new"], "Days": [6, 2, 3], "arm": list("aba"), "w": 2.0}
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
    found = READERS.get(type(saved).__name__, _of_estimates)(saved)
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def _of_estimates(saved):
    found = {"params": saved.params, "bse": saved.bse, "limits": saved.conf_int()}
    has_rows = not hasattr(saved, "model") or saved.model.endog is not None
    if hasattr(saved, "model"):
        found |= {"effects": saved.random_effects_frame, "predict": saved.predict(NEW)}
        found |= {"fitted": saved.fittedvalues} if has_rows else {}
    if has_rows and hasattr(saved, "imputed") and len(saved.imputed):
        found["imputed"] = saved.imputed
    if vars(saved).get("_normal_comparison"):  # Earlier formats did not keep it.
        found["normal"] = saved.compare_normal()
    for name, factor in getattr(saved, "factors", {}).items():
        found[name] = factor.effects
    widens = "parameter_uncertainty" in signature(saved.forecast).parameters
    plug_in = {"parameter_uncertainty": False} if widens else {}
    history = None if has_rows else data()
    found["forecast"] = saved.forecast(NEW, history, **plug_in)[["mean", "se"]]
    return found


READERS = {
    "SkewMixedLM": lambda model: {"llf": model.fit().llf, "exog": model.exog},
    "Profile": lambda each: {"limits": each.conf_int(), "table": each.table},
    "Grid": lambda grid: {"aic": grid.table["aic"], **_of_estimates(grid.best)},
    "Validation": lambda each: {"horizons": each.by_horizon},
    "MarginalMeans": lambda each: {"means": each.table, "pairs": each.contrasts()},
    "ResponseDistribution": lambda each: {"draw": each.rvs(rng=0)},
    "ScoreTest": lambda test: {"pvalue": test.pvalue, "z": test.zvalues},
}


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


def other_examples():
    formula, rows = "Reaction ~ center(Days) + C(arm) + (1 | id)", data()
    model = smskew.mixedlm(formula, rows, re_family=smskew.StudentT(nu=5), time="Days")
    fit = model.fit()
    yield "model", model
    yield "arrays", smskew.SkewMixedLM(model.endog, model.exog, rows["id"].to_numpy())
    yield "profile", fit.profile("scale")
    yield "grid", model.fit_grid(["normal", "t"], [smskew.CAR1(), smskew.ARMA(1, 1)])
    yield "validation", fit.validate_forecasts()
    yield "score", fit.score_test_skewness()
    if not hasattr(smskew, "DirichletProcess"):
        return
    yield "distribution", model.get_distribution(fit.params)
    own = {"re_family": Family(ThreePoint(), True), "correlation": RationalQuadratic()}
    yield "own", smskew.mixedlm(formula, rows, time="Days", **own).fit()
    serial = {"correlation": smskew.CAR1(), "time": "Days"}
    bare = smskew.mixedlm(formula, rows, error_family="skew-normal", **serial).fit()
    bare.remove_data()
    yield "bare", bare
    bare = model.sample(10, chains=2, rng=0)
    bare.remove_data()
    yield "bare_posterior", bare
    if not hasattr(fit, "marginal_means"):
        return
    yield "means", fit.marginal_means("arm")
    formula = "Reaction ~ poly(Days, 2) + sqrt(Days) + C(arm) + offset(Days) + (1 | id)"
    for name, engine in (("kenward-roger", "patsy"), ("cr2", "formulaic")):
        model = smskew.mixedlm(formula, rows, re_family="normal", engine=engine)
        yield name, model.fit(reml=True, cov_type=name)
    if not hasattr(smskew, "Unstructured"):
        return
    formula, weights = "Reaction ~ Days + C(arm) + ({} | id)", 1 + rows["Days"] % 2
    for name, random, structure, options in (
        ("visits", 0, smskew.Toeplitz(), {"error_family": "t"}),
        ("nugget", 1, smskew.DEC(2, nugget=True), {"variance": "~ arm"}),
    ):
        options |= {"correlation": structure, "time": "Days", "weights": "w"}
        table = rows.assign(w=weights)
        yield name, smskew.mixedlm(formula.format(random), table, **options).fit()
    options = {"correlation": smskew.Unstructured(), "time": "Days"}
    every = smskew.datasets.load_sleepstudy().query("Days in (2, 3, 6)")
    every = every.assign(id="s" + every["Subject"].astype(str))
    every["arm"] = np.where(every["Subject"] % 2, "b", "a")
    yield "unstructured", smskew.mixedlm(formula.format(0), every, **options).fit()
    formula = "Reaction ~ Days + C(arm) + (1 | id) + (1 | {})"
    rows = rows.assign(w=rows.index % 4)
    yield "sites", smskew.mixedlm(formula.format("w"), rows, re_family="t").fit()
    model = smskew.mixedlm(formula.format("Days"), rows, re_family="normal")
    yield "crossed", model.fit(reml=True, cov_type="kenward-roger")
    yield "crossed_posterior", model.sample(10, chains=2, rng=0)
    formula = "Reaction ~ Days + C(arm) + (1 | id)"
    yield "by_row", smskew.mixedlm(formula, rows, error_family="independent-t").fit()
    rows = rows.assign(under=rows.Reaction < 240, Reaction=rows.Reaction.clip(240))
    model = smskew.mixedlm(formula, rows, re_family="t", left_censored="under")
    yield "censored", model.fit()
    yield "censored_posterior", model.sample(10, chains=2, rng=0)


def main():
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    record = folder / "numbers.json"
    numbers = json.loads(record.read_text()) if record.exists() else {}
    for name, saved in chain(examples(), other_examples()):
        if name not in numbers:
            numbers[name] = readings(saved)  # First, so that the caches are full.
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(saved, protocol=4))
    record.write_text(json.dumps(numbers) + "\n")


if __name__ == "__main__":
    main()
