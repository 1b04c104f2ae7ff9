"""Calibration of what a default fit offers besides its own tests.

For the treatment's effect: the likelihood-ratio test as it is printed, and the
chi-square test and the sandwich where they give no warning. A profile's interval, and
its warning, are those of that chi-square test. With ``--sample``, the coverage of a
posterior's intervals for the parameters that a fit leaves blank.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from trials import Cell

import smskew
from smskew.results.derived import Spreads
from smskew.uncertainty.doubts import overconfident

ARM = "arm[T.b]"
TESTED = [
    Cell(20, "normal", "skew-normal", "covariate", ratio=10),
    Cell(40, "half-normal", "skew-normal", "covariate", ratio=10),
    Cell(70, "normal", "skew-normal", "covariate", ratio=3),
]
SAMPLED = [
    Cell(12, "half-normal", "skew-normal", ratio=3),
    Cell(20, "skew-normal", "skew-normal", ratio=3),
    Cell(12, "shared t", "t", ratio=3),
]


def tests(cell: Cell, number: int) -> dict[str, float]:
    data = cell.draw(cell.rng(number))
    model, fewer = cell.model(data), cell.formula.replace("arm + ", "")
    result = model.fit()
    ratio = result.compare_lr_test(smskew.mixedlm(fewer, data).fit(cov_type="observed"))
    plain = float(stats.chi2.sf(ratio.statistic, 1) < 0.05)
    warned = overconfident(result._problem, result._fit, result.fe_params.index == ARM)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sandwich = float(model.fit(cov_type="sandwich").pvalues[ARM] < 0.05)
    return {
        "ratio test": ratio.pvalue < 0.05,
        "chi-square": plain,
        "warned": bool(warned),
        "if not": np.nan if warned else plain,
        "sandwich": sandwich,
        "sandwich warned": bool(caught),
        "sandwich if not": np.nan if caught else sandwich,
    }


def posterior(cell: Cell, number: int) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = cell.model(cell.draw(cell.rng(number)))
        drawn = model.sample(draws=400, chains=1, rng=number, progress=False)
    spreads, truth = Spreads(drawn._problem), cell.truth()
    sds = pd.DataFrame(spreads.at(drawn._population), columns=spreads.names)
    ends = sds.quantile([0.025, 0.975], interpolation="nearest")  # Some are infinite.
    limits = pd.concat([drawn.conf_int(), ends.T.set_axis([0, 1], axis=1)])
    return {
        k: low <= truth[k] <= high for k, (low, high) in limits.iterrows() if k in truth
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sample", action="store_true")
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    cells, work, count = (
        (SAMPLED, posterior, 100) if given.sample else (TESTED, tests, 400)
    )
    for cell in cells:
        numbers = range(given.replicates or count)
        outcomes = Parallel(given.jobs)(delayed(work)(cell, j) for j in numbers)
        print(cell, (100 * pd.DataFrame(outcomes).mean()).round(1).to_dict(), sep="\n")


if __name__ == "__main__":
    main()
