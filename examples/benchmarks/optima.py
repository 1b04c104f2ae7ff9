"""Time and height of ``fit()`` on real data, beside the R package skewlmm.

    python examples/benchmarks/optima.py FOLDER

The folder holds ``optima.json`` and its data sets. skewlmm's recorded times are
scaled to this machine by the time of MixedLM's fit of Framingham.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import data_folder, fit, timed

import smskew

#: MixedLM's fit of Framingham on the machine where skewlmm was timed, in seconds.
RECORDED_MIXEDLM = 0.654
STRUCTURES = {
    None: None,
    "ar1": smskew.AR(1),
    "ar2": smskew.AR(2),
    "car1": smskew.CAR1(),
    "dec": smskew.DEC(),
}


def by_mixedlm(folder: Path) -> tuple[float, float]:
    """Its time and log-likelihood on Framingham."""
    data = pd.read_csv(folder / "framingham.csv")

    def work() -> float:
        model = smf.mixedlm("chol ~ sex + age + t", data, groups="id", re_formula="t")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return model.fit(reml=False).llf

    return timed(work)


def main() -> None:
    folder = data_folder(__doc__)
    unit, mixedlm_llf = by_mixedlm(folder)
    print(
        f"{'':38}{'ms':>7}{'llf gap':>10}{'skewlmm s':>11}{'llf gap':>10}{'ratio':>8}"
    )
    rows = {}
    for case in json.loads((folder / "optima.json").read_text()):
        seconds, result = timed(
            partial(
                fit,
                f"{case['fixed']} + ({case['random']} | id)",
                pd.read_csv(folder / f"{case['data']}.csv"),
                re_family=case["family"],
                correlation=STRUCTURES[case["correlation"]],
                time=case["time"],
                cov_type="auto",
            )
        )
        theirs = case["skewlmm_seconds"] * unit / RECORDED_MIXEDLM
        gap, their_gap = (
            result.llf - case["llf"],
            (case["skewlmm_llf"] or np.nan) - case["llf"],
        )
        rows[case["name"]] = seconds, gap, theirs / seconds, result.llf
        print(
            f"{case['name']:38}{1e3 * seconds:7.0f}{gap:10.4f}"
            f"{theirs:11.1f}{their_gap:10.4f}{theirs / seconds:8.0f}"
        )
    seconds, gaps, ratios, _ = np.array(list(rows.values())).T
    print(f"\nwithin 0.01 of the best known: {(gaps > -0.01).sum()} of {len(gaps)}")
    print(
        f"median {1e3 * np.median(seconds):.0f} ms, slowest {1e3 * seconds.max():.0f} "
        "ms"
    )
    print(
        f"times faster: geometric mean {np.exp(np.log(ratios).mean()):.0f}, least "
        f"{ratios.min():.0f}"
    )
    seconds, *_, llf = rows["framingham-normal"]
    print(
        f"normal Framingham: {unit / seconds:.0f} times MixedLM, llf gap "
        f"{llf - mixedlm_llf:.4f}"
    )


if __name__ == "__main__":
    main()
