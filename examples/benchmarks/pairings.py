"""Time of ``fit()`` where the effects and the errors have unlike families.

    python examples/benchmarks/pairings.py FOLDER

Times are in seconds, for Framingham (two random effects) and the tax data (one).
"""

from functools import partial

import pandas as pd
from common import FORMULA, data_folder, fit, timed
from jags_tax import FORMULA as TAX
from jags_tax import SAHU

TAILS = ["t", "slash", "contaminated-normal"]
PAIRINGS = [
    *((effects, tail) for tail in TAILS for effects in ("normal", "skew-normal")),
    *((skew + tail, "normal") for tail in TAILS for skew in ("", "skew-")),
    ("normal", "skew-normal"),
    ("skew-normal", "skew-normal"),
    (SAHU, "normal"),
    *((effects, SAHU) for effects in ("normal", "skew-normal", SAHU)),
]


def main() -> None:
    folder = data_folder(__doc__)
    print(f"{'effects':26}{'errors':21}Framingham        llf       tax        llf")
    for effects, errors in PAIRINGS:
        print(f"{effects:26}{errors:21}", end="")
        for name, formula in (("framingham", FORMULA), ("tax", TAX)):
            data = pd.read_csv(folder / f"{name}.csv")
            work = partial(fit, formula, data, re_family=effects, error_family=errors)
            seconds, result = timed(work)
            print(f"{seconds:10.2f}{result.llf:11.3f}", end="")
        print(flush=True)


if __name__ == "__main__":
    main()
