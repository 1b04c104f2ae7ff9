"""What the comparison with the normal model adds to the time of a fit.

    python check_cost.py FOLDER

The folder holds ``optima.json`` and its data sets. Each fit is timed from the formula
to its result, by turns with and without the comparison, and its best time is kept.
"""

import json
import time
import warnings
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pandas as pd
from common import FORMULA, data_folder, study
from optima import STRUCTURES

import smskew
from smskew.results.beside_normal import BesideNormal


def seconds(formula: str, data: pd.DataFrame, repeats: int, **options) -> np.ndarray:
    """Return the time of a fit without the comparison, and with it."""
    skipped = mock.patch.object(BesideNormal, "warn_of_a_difference")
    best = np.full(2, np.inf)
    for _ in range(repeats):
        for j, context in enumerate([skipped, nullcontext()]):
            with context:
                began = time.process_time()
                smskew.mixedlm(formula, data, **options).fit(progress=False)
                best[j] = min(best[j], time.process_time() - began)
    return best


def main() -> None:
    folder, times = data_folder(__doc__), []
    warnings.simplefilter("ignore")
    for case in json.loads((folder / "optima.json").read_text()):
        options = {"re_family": case["family"], "time": case["time"]}
        options["correlation"] = STRUCTURES[case["correlation"]]
        formula = f"{case['fixed']} + ({case['random']} | id)"
        data = pd.read_csv(folder / f"{case['data']}.csv")
        times.append(seconds(formula, data, 5, **options))
    without, with_check = np.transpose(times)
    ratios = with_check / without
    print(
        f"{len(times)} real fits: total {with_check.sum() / without.sum() - 1:.1%}, "
        f"geometric mean {np.exp(np.log(ratios).mean()) - 1:.1%}, "
        f"most {ratios.max() - 1:.1%}"
    )
    data = study(100_000)
    for family, structure in (
        ("skew-t", smskew.AR(1)),
        ("skew-normal", None),
        ("t", None),
    ):
        options = {"re_family": family, "correlation": structure, "time": "visit"}
        without, with_check = seconds(FORMULA, data, 5, **options)
        print(
            f"100,000 subjects, {family}, {structure}: {without:.2f} s, and "
            f"{with_check / without - 1:.1%} more"
        )


if __name__ == "__main__":
    main()
