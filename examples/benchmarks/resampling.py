"""200 bootstrap refits of the Framingham skew-t model, in yardsticks.

    python examples/benchmarks/resampling.py FOLDER

One fit of that model by the R package skewlmm takes 37 yardsticks.
"""

from functools import partial

import pandas as pd
from common import FORMULA, data_folder, fit, timed, yardstick


def main() -> None:
    folder = data_folder(__doc__)
    unit, _ = yardstick(folder)
    result = fit(FORMULA, pd.read_csv(folder / "framingham.csv"), re_family="skew-t")
    for kind in ("parametric", "subject"):
        seconds, boot = timed(
            partial(result.bootstrap, 200, kind, rng=0, progress=False), 1
        )
        print(
            f"{kind:12}{seconds:6.1f} s, {seconds / unit:.1f} yardsticks, "
            f"{boot.n_failed} failed"
        )
    seconds, _ = timed(partial(result.profile, "nu", progress=False), 1)
    print(f"profile of nu{seconds:5.1f} s, {seconds / unit:.1f} yardsticks")


if __name__ == "__main__":
    main()
