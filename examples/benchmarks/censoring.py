"""Censored responses and stray rows: speed, the level of intervals, and efficiency.

    python censoring.py speed --uti UTIdata.csv
    python censoring.py level
    python censoring.py strays

``UTIdata`` is that of the R package skewlmm. Run the first on one thread.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import timed
from joblib import Parallel, delayed

import smskew

FORMULA = "y ~ arm + t + (1 | id)"
TRUTH = {"Intercept": 4.0, "arm": 0.5, "t": -0.4, "ar.L1": 0.4, "scale": 0.5}
#: The subjects, and the replicates.
CELLS = (20, 300), (60, 300)


def study(rng, subjects: int, family: str, serial: bool, share: float, visits: int = 5):
    """Falling viral loads, of which about this share lie under one limit."""
    data = pd.DataFrame(
        np.indices((subjects, visits)).reshape(2, -1).T, None, ["id", "t"]
    )
    data["arm"] = data.id % 2
    options = {"re_family": family, "dispersion_re": 2.0, "scale": TRUTH["scale"]}
    options |= (
        {"correlation": smskew.AR(1), "corr_params": TRUTH["ar.L1"]} if serial else {}
    )
    options |= {"skew_re": 3.0, "tail_params": 5.0} if family == "skew-t" else {}
    fixed = [TRUTH[name] for name in ("Intercept", "arm", "t")]
    data["true"] = smskew.simulate(FORMULA, data, fe_params=fixed, rng=rng, **options)
    # The quantiles of the skew-t study, so that the limit does not depend on the data.
    limit = {0.3: 2.57}.get(share) or data.true.quantile(share)
    return data.assign(y=data.true.clip(limit), under=data.true < limit)


def replicate(subjects: int, number: int, substitutes: bool = True) -> dict[str, float]:
    """Fit one study as censored, and with the limit or half of it put in."""
    data = study(
        np.random.default_rng([subjects, number]), subjects, "skew-t", True, 0.3
    )
    options = {"re_family": "skew-t", "correlation": smskew.AR(1)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = smskew.mixedlm(FORMULA, data, left_censored="under", **options).fit(
            progress=False
        )
        found = {"failed": float(not result.converged), "censored": data.under.mean()}
        for name, value in TRUTH.items():
            low, high = result.conf_int().loc[name]
            found[f"{name} missed"] = (
                np.nan if np.isnan(low) else float(not low <= value <= high)
            )
        found["t bias"] = result.params["t"] / TRUTH["t"] - 1
        # The response is a log to base 10.
        for name, less in (
            {"limit": 0, "half": np.log10(2)}.items() if substitutes else ()
        ):
            model = smskew.mixedlm(
                FORMULA, data.assign(y=data.y - less * data.under), **options
            )
            try:
                other = model.fit(progress=False)
            except ValueError:  # The tail has shrunk onto the subjects at the limit.
                continue
            low, high = other.conf_int().loc["t"]
            found[f"{name}: t missed"] = float(not low <= TRUTH["t"] <= high)
            found[f"{name}: t bias"] = other.params["t"] / TRUTH["t"] - 1
    return found


def level(given: argparse.Namespace) -> None:
    for subjects, count in CELLS:
        tasks = (
            delayed(replicate)(subjects, j, j < 100)
            for j in range(given.replicates or count)
        )
        outcomes = pd.DataFrame(Parallel(given.jobs)(tasks))
        print(subjects, (100 * outcomes.mean()).round(1).to_dict())


def slopes(number: int) -> list[float]:
    """Errors in the slope: on clean data, then with 3% of the rows moved by ten sds."""
    rng = np.random.default_rng(number)
    data = pd.DataFrame(np.ndindex(30, 20), columns=["id", "t"])
    data["arm"] = data.id % 2
    clean = 2 * rng.normal(size=30)[data.id] + rng.normal(size=len(data))
    moved = clean + 10 * rng.choice([-1, 0, 1], len(data), p=[0.015, 0.97, 0.015])
    fits = [
        (clean, "normal", None),
        (moved, "normal", None),
        (moved, "t", None),
        (moved, "normal", "independent-t"),
    ]
    models = (
        smskew.mixedlm(
            FORMULA, data.assign(y=y), re_family=effects, error_family=errors
        )
        for y, effects, errors in fits
    )
    return [model.fit(cov_type="observed").params["t"] for model in models]


def strays(given: argparse.Namespace) -> None:
    tasks = (delayed(slopes)(j) for j in range(given.replicates or 300))
    squares = (np.array(Parallel(given.jobs)(tasks)) ** 2).mean(axis=0)
    names = ["normal", "t by subject", "t by row"]
    print(pd.Series(squares[1:] / squares[0], names, name="Over the clean data's MSE"))


def speed(given: argparse.Namespace) -> None:
    def ratio(formula: str, data: pd.DataFrame, repeats: int, **options) -> str:
        def fit(flag):
            model = smskew.mixedlm(formula, data, left_censored=flag, **options)
            return model.fit(progress=False).converged

        (ours, converged), plain = (
            timed(lambda: fit("under"), repeats),
            timed(lambda: fit(None)),
        )
        assert converged
        return f"{ours:.2f} s, {ours / plain[0]:.1f} times"

    families = "normal", "t", "skew-t"
    if given.uti:
        loads = pd.read_csv(given.uti).eval("under = RNAcens == 1")
        formula = "log10(RNA) ~ 0 + factor(Fup) + (1 | Patid)"
        for structure, time in (
            (None, None),
            (smskew.AR(1), None),
            (smskew.DEC(), "Fup"),
        ):
            for family in families:
                options = {"re_family": family, "correlation": structure, "time": time}
                print(
                    "UTIdata",
                    structure,
                    family,
                    ratio(formula, loads, 1 if structure else 3, **options),
                )
    for family in families:
        truth = "normal" if family == "normal" else "skew-t"
        data = study(np.random.default_rng(0), 10_000, truth, False, 0.2, 6)
        print("10,000 subjects", family, ratio(FORMULA, data, 1, re_family=family))


def main() -> None:
    studies = {each.__name__: each for each in (speed, level, strays)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--uti", help="the CSV file of UTIdata")
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    studies[given.study](given)


if __name__ == "__main__":
    main()
