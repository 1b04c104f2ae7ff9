"""How often the default's tests reject a true null, and its intervals cover the truth.

    python calibration.py main       # 2,000 replicates a cell
    python calibration.py others     # other tails, AR errors and other designs
    python calibration.py pairings   # errors with a family of their own
    python calibration.py penalized  # fit(penalized=True)
    python calibration.py normal     # the normal family, by Kenward and Roger

The main study crosses the number of subjects with the true effects, and fits each as
skew-normal and as t or skew-t. The design, the number of random effects and their size
are spread over those cells so that every two settings meet.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from trials import INTERCEPT, SLOPE, Cell

from smskew.results.derived import Spreads

#: Forecasts are judged on many rows each, so fewer replicates will do.
FORECASTS = 400


def main_cells() -> list[Cell]:
    cells = []
    for i, j, k in itertools.product(range(4), range(4), range(2)):
        effects = [
            "normal",
            "half-normal",
            "lognormal",
            ["t", "shared t"][k * (i + i // 2) % 2],
        ]
        cells.append(
            Cell(
                [12, 20, 40, 100][i],
                effects[j],
                ["skew-normal", ["skew-t", "t"][(i + j) % 2]][k],
                ["balanced", "three arms", "covariate"][(i + j + k) % 3],
                1 + (i + j // 2 + k) % 2,
                [10, 3, 1][(2 * i + j + k) % 3],
            )
        )
    # The fewest subjects at a sharp edge, the widest intervals, and the narrowest.
    return [
        *cells,
        Cell(12, "half-normal", "skew-normal", "covariate", 2, 10),
        Cell(12, "normal", "skew-t", ratio=10),
        Cell(100, "half-normal", "skew-normal", ratio=8),
        Cell(100, "half-normal", "skew-t", ratio=8),
    ]


def other_cells() -> list[Cell]:
    return [
        Cell(12, "normal", "slash", "three arms"),
        Cell(20, "half-normal", "skew-slash", ratio=8),
        Cell(12, "normal", "contaminated-normal", "covariate", ratio=8),
        Cell(20, "shared t", "skew-contaminated-normal", ratio=8),
        Cell(12, "normal", "skew-normal", ar=0.5),
        Cell(20, "shared t", "skew-t", "covariate", ar=0.5),
        Cell(40, "half-normal", "skew-normal", q=2, ar=0.3),
        Cell(100, "half-normal", "skew-normal", "rare arm", ratio=10),
        Cell(40, "half-normal", "skew-normal", "rare arm", ratio=30),
        Cell(40, "t", "t", "rare arm", ratio=10),
        Cell(20, "half-normal", "skew-normal", "many terms", ratio=10),
        Cell(20, "lognormal", "skew-t", "crossover", ratio=5),
        Cell(12, "normal", "skew-t", "two visits"),
        Cell(16, "normal", "skew-normal", "long", ratio=8),
        Cell(60, "bimodal", "skew-normal", ratio=10),
        Cell(60, "uniform", "skew-normal", ratio=10),
        Cell(40, "skew-normal", "skew-normal", ratio=10),
        Cell(200, "skew-normal", "skew-normal", q=2, ratio=5),
    ]


def pairing_cells() -> list[Cell]:
    sahu = "sahu-skew-normal"
    return [
        Cell(20, "t", "t", ratio=8, error_family="normal"),
        Cell(20, "half-normal", "skew-normal", ratio=8, error_family="t"),
        Cell(20, "normal", sahu, q=2, ratio=8),
        Cell(20, "normal", "normal", error_family=sahu),
    ]


def penalized_cells() -> list[Cell]:
    return [
        Cell(12, "normal", "skew-normal", ratio=10),
        Cell(20, "half-normal", "skew-normal", "covariate", ratio=10),
        Cell(40, "half-normal", "skew-normal", "three arms", ratio=8),
    ]


def normal_cells() -> list[Cell]:
    return [
        Cell(12, "normal", "normal", "covariate", 2),
        Cell(12, "normal", "normal", "three arms", ratio=1, ar=0.5),
        Cell(40, "normal", "normal", ratio=10),
    ]


#: Each study's cells, replicates and arguments of ``fit``.
STUDIES = {
    "main": (main_cells, 2000, {}),
    "others": (other_cells, 300, {}),
    "pairings": (pairing_cells, 150, {}),
    "penalized": (penalized_cells, 600, {"penalized": True}),
    "normal": (normal_cells, 1000, {"reml": True, "cov_type": "kenward-roger"}),
}


def true_nulls(result) -> dict[str, float]:
    """P-values for each coefficient, for joint tests, and for a mixed contrast."""
    names = list(result.fe_params.index)
    truth = np.array([{"Intercept": INTERCEPT, "t": SLOPE}.get(n, 0.0) for n in names])
    unit = np.eye(len(names))
    found = dict(zip(names, np.ravel(result.t_test((unit, truth)).pvalue), strict=True))
    arms = np.char.startswith(names, "arm")
    timed = np.char.endswith(names, ":t")
    tests = {"F arm": arms & ~timed, "F arm:t": timed, "F all": truth == 0}
    for name, chosen in tests.items():
        if chosen.sum() > 1:
            found[name] = float(result.f_test(unit[chosen]).pvalue)
    if timed.any():
        found["arm midway"] = float(result.t_test(midway(names)).pvalue)
    return {f"p {name}": value for name, value in found.items()}


def midway(names: list[str], time: float = 2.0) -> np.ndarray:
    """The difference between the first two arms at a time."""
    return np.array([{"arm[T.b]": 1, "arm[T.b]:t": time}.get(n, 0.0) for n in names])


def widths(result, data: pd.DataFrame) -> dict[str, float]:
    """Of our interval for two arms' difference, and a t test's on subjects' means."""
    means = data.groupby(["arm", "id"]).y.mean()
    counts = means.groupby("arm").size()
    df = len(means) - len(counts)
    variance = ((means - means.groupby("arm").transform("mean")) ** 2).sum() / df
    se = np.sqrt(variance * (1 / counts["a"] + 1 / counts["b"]))
    ours = result.t_test(midway(list(result.fe_params.index), data.t.mean())).conf_int()
    return {"width": np.ptp(ours), "t width": 2 * se * stats.t.ppf(0.975, df)}


def intervals(cell: Cell, result) -> dict[str, float]:
    """Whether each printed interval covers; NaN for one that is left blank."""
    spreads, truth = Spreads(result._problem), cell.truth()
    limits = dict(zip(spreads.names, spreads.wald(result._fit, 0.05)[2], strict=True))
    limits |= zip(result.params.index, result.conf_int().to_numpy(), strict=True)
    return {
        f"covers {name}": np.nan if np.isnan(low) else float(low <= truth[name] <= high)
        for name, (low, high) in limits.items()
        if name in truth
    }


def forecasts(result, ahead: pd.DataFrame, others: pd.DataFrame) -> dict[str, float]:
    """The coverage of known subjects' next rows, and of new subjects' rows."""
    others = others[others.t == others.id % 5].assign(id=lambda rows: -1 - rows.id)
    rows = pd.concat([ahead[:24], others[:24]], ignore_index=True)
    found = result.forecast(rows)
    inside = rows.y.between(found.lower, found.upper)
    return {"known": inside[rows.id >= 0].mean(), "new": inside[rows.id < 0].mean()}


def replicate(cell: Cell, number: int, seed: int = 0, **options) -> dict[str, float]:
    """Fit one simulated trial, and judge all that it prints."""
    rng = cell.rng(number, seed)
    data = cell.draw(rng, further=1)
    seen = data[~data.ahead]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = cell.model(seen).fit(progress=False, **options)
    if result.bse_fe.isna().any():
        return {"failed": 1.0}
    found = {"failed": 0.0, "unconverged": float(not result.converged)}
    found |= true_nulls(result)
    if cell.design in ("balanced", "three arms", "two visits", "long", "rare arm"):
        found |= widths(result, seen)
    if cell.is_in_the_family:
        found |= intervals(cell, result)
    if number < FORECASTS:
        found |= forecasts(result, data[data.ahead], cell.draw(rng))
    return found


def summarise(cell: Cell, outcomes: pd.DataFrame) -> dict[str, float]:
    """The cell's worst figures, in percent."""
    pvalues = outcomes.filter(regex="^p ").dropna(how="all")
    intercept = pvalues.pop("p Intercept")
    covers = outcomes.filter(regex="^covers ")
    row = {
        "5%": (pvalues < 0.05).mean().max(),
        "0.1%": (pvalues < 0.001).mean().max(),
        "intercept 5%": (intercept < 0.05).mean(),
        "intercept 0.1%": (intercept < 0.001).mean(),
        "missed": (covers == 0).mean().max(),
        **outcomes.filter(["known", "new", "failed", "unconverged"]).mean(),
    }
    row = {name: 100 * value for name, value in row.items()}
    if "width" in outcomes:
        row["width"] = outcomes["width"].mean() / outcomes["t width"].mean()
    return vars(cell) | {"in family": cell.is_in_the_family} | row


def run(cell: Cell, replicates: int, seed: int = 0, **options) -> pd.DataFrame:
    return pd.DataFrame(replicate(cell, j, seed, **options) for j in range(replicates))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--cov-type")
    parser.add_argument("--save", help="a CSV file for every replicate's outcomes")
    given = parser.parse_args()
    cells, replicates, options = STUDIES[given.study]
    options = options | ({"cov_type": given.cov_type} if given.cov_type else {})
    outcomes = Parallel(given.jobs, verbose=5)(
        delayed(run)(cell, given.replicates or replicates, given.seed, **options)
        for cell in cells()
    )
    if given.save:
        pd.concat(outcomes, keys=range(len(outcomes))).to_csv(given.save)
    table = pd.DataFrame(map(summarise, cells(), outcomes))
    print(table.dropna(axis=1, how="all").round(2).to_string(na_rep=""))


if __name__ == "__main__":
    main()
