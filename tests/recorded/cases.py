"""Fits and posteriors whose results are on record, through public names alone.

    python tests/recorded/cases.py

writes ``results.json``. Do that only for a change that is meant to move them.
"""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import smskew

RECORD = Path(__file__).with_name("results.json")
SAHU = "sahu-skew-normal"
STRUCTURES = {
    None: None,
    "ar1": smskew.AR(1),
    "ar2": smskew.AR(2),
    "car1": smskew.CAR1(),
    "dec": smskew.DEC(),
}
#: The effects, the errors, the random term, and any other options.
UNLIKE = [
    ("normal", "t", "1 + t | id", {}),
    ("skew-normal", "slash", "1 | id", {"correlation": smskew.AR(1)}),
    ("skew-t", "normal", "1 + t | id", {"center": False}),
    ("contaminated-normal", "normal", "1 | id", {}),
    ("skew-normal", "contaminated-normal", "1 | id", {}),
    ("normal", "skew-normal", "1 | id", {"correlation": smskew.CAR1()}),
    ("skew-normal", "skew-normal", "1 + t || id", {}),
    (SAHU, "normal", "1 + t | id", {}),
    ("normal", SAHU, "1 | id", {"center": False}),
    ("skew-normal", SAHU, "1 | id", {}),
    ("normal", SAHU, "1 + t | id", {}),
]
SAMPLED = [
    ("normal", None, "1 + t | id", {"correlation": smskew.DEC()}),
    ("skew-t", None, "1 + t | id", {"correlation": smskew.AR(1)}),
    ("skew-slash", None, "1 + t || id", {"center": False}),
    ("skew-contaminated-normal", None, "1 | id", {}),
    ("skew-normal", "t", "1 | id", {}),
    ("normal", SAHU, "1 | id", {}),
    ("skew-t", "skew-t", "1 + t | id", {"correlation": smskew.AR(1)}),
    ("t", "skew-slash", "1 | id", {"center": False}),
    (SAHU, SAHU, "1 + t | id", {}),
    (smskew.DirichletProcess(), "t", "1 + t | id", {}),
    (smskew.DirichletProcess(SAHU, sampler="polya-urn"), SAHU, "1 | id", {}),
]


def _on_cholesterol(rows, subjects):
    data = smskew.datasets.load_cholesterol().query(f"id <= {subjects}")
    for effects, errors, term, more in rows:
        name = f"{getattr(effects, 'name', effects)}, {errors} errors, ({term})"
        options = {"re_family": effects, "error_family": errors, "time": "t"} | more
        yield name, (f"chol ~ sex + t + ({term})", data, options)


UNLIKE_FITS = dict(_on_cholesterol(UNLIKE, 60))
POSTERIORS = dict(_on_cholesterol(SAMPLED, 30))


def real_fits(folder):
    """The models of ``optima.json``, by name."""
    return {
        case["name"]: (
            f"{case['fixed']} + ({case['random']} | id)",
            pd.read_csv(Path(folder, f"{case['data']}.csv")),
            {
                "re_family": case["family"],
                "correlation": STRUCTURES[case["correlation"]],
                "time": case["time"],
            },
        )
        for case in json.loads(Path(folder, "optima.json").read_text())
    }


def new_rows(data):
    """A later visit of the first subject, and the same row for a new one."""
    own = data[data["id"] == data["id"].iloc[0]]
    row = own.iloc[[-1]].copy()
    for time in {"t", "k"} & set(data):
        row[time] += own[time].diff().iloc[-1]
    stranger = "new" if isinstance(row["id"].iloc[0], str) else -1
    return pd.concat([row, row.assign(id=stranger)], ignore_index=True)


def estimated(case, sampled=False):
    formula, data, options = case
    model = smskew.mixedlm(formula, data, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.sample(40, 10, chains=2, rng=0) if sampled else model.fit()


def readings(result, data):
    found = {
        "llf": getattr(result, "llf", np.nan),
        "params": result.params,
        "bse": result.bse,
        "effects": result.random_effects_frame.iloc[:3],
        "forecast": result.forecast(new_rows(data)),
    }
    return {
        name: [float(f"{value:.10g}") for value in np.ravel(values)]
        for name, values in found.items()
    }


def main():
    fits = real_fits(os.environ["SMSKEW_DATA"]) | UNLIKE_FITS
    record = {
        kind: {
            name: readings(estimated(case, kind == "posteriors"), case[1])
            for name, case in cases.items()
        }
        for kind, cases in (("fits", fits), ("posteriors", POSTERIORS))
    }
    RECORD.write_text(json.dumps(record) + "\n")


if __name__ == "__main__":
    main()
