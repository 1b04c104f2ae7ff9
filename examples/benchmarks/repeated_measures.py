"""The mixed model for repeated measures: its speed, and the level of its tests.

    python repeated_measures.py speed --fev fev_data.csv  # beside nlme's gls; needs R
    python repeated_measures.py level

``fev_data`` is that of the R package mmrm. Run the first on one thread.
"""

import argparse
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import smskew
from smskew.results.derived import Spreads

FORMULA = "y ~ base + arm * C(visit)"
GLS = """
d <- na.omit(read.csv("{path}", stringsAsFactors = TRUE))
fit <- function() nlme::gls({formula}, d,
    correlation = nlme::corSymm(form = ~ visit | id),
    weights = nlme::varIdent(form = ~ 1 | visit),
    control = nlme::glsControl(msMaxIter = 500))
times <- sapply(1:{repeats}, function(j) system.time(found <<- fit())[["elapsed"]])
cat(min(times), format(logLik(found), digits = 12))
"""
#: Subjects, visits, the errors' degrees of freedom, and what the dropout depends on.
CELLS = [
    (30, 4, 4, "response"),
    (30, 4, np.inf, "response"),
    (30, 6, 4, "nothing"),
    (100, 4, 4, "response"),
]
REPLICATES = 2000, 2000, 500, 500


def dispersion(visits: int) -> np.ndarray:
    sd, lags = np.linspace(1, 2, visits), np.subtract.outer(*[range(visits)] * 2)
    return np.outer(sd, sd) * (0.3 + 0.7 * 0.6 ** np.abs(lags))


def trial(rng, subjects: int, visits: int, nu: float, cause: str) -> pd.DataFrame:
    """Two arms that do not differ. About 20% have left by the last visit."""
    errors = rng.multivariate_normal(np.zeros(visits), dispersion(visits), subjects)
    if nu < np.inf:
        errors /= np.sqrt(rng.chisquare(nu, (subjects, 1)) / nu)
    hazard = 1 - 0.8 ** (1 / (visits - 1))
    if cause == "response":  # Those who did worse at the last visit leave sooner.
        hazard = hazard * np.where(errors[:, :-1] < 0, 1.7, 0.3)
    stays = np.cumprod(rng.random((subjects, visits - 1)) > hazard, axis=1)
    data = pd.DataFrame(np.ndindex(subjects, visits), columns=["id", "visit"])
    return data.assign(
        visit=data.visit + 1,
        arm=np.where(data.id % 2, "b", "a"),
        base=rng.normal(size=subjects)[data.id],
        y=errors.ravel(),
        seen=np.insert(stays, 0, 1, axis=1).ravel() > 0,
    )


def model(data: pd.DataFrame, family: str, formula: str = FORMULA):
    options = {"correlation": smskew.Unstructured(), "time": "visit"}
    return smskew.mixedlm(f"{formula} + (0 | id)", data, error_family=family, **options)


def replicate(
    cell: tuple, number: int, family: str = "t", **options
) -> dict[str, float]:
    """Fit one simulated trial, and judge its tests, intervals and forecasts."""
    (_, visits, nu, _), rng = cell, np.random.default_rng([number, *cell[:2]])
    data = trial(rng, *cell)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = model(data[data.seen], family).fit(progress=False, **options)
    if not result.converged or result.bse_fe.isna().any():
        return {"failed": 1.0}
    by_visit = result.marginal_means("arm", by="visit").contrasts()["pvalue"]
    pvalues = [*result.pvalues[: result.k_fe], *by_visit, *result.anova()["pvalue"]]
    found = {"failed": 0.0} | {f"p {j}": p for j, p in enumerate(pvalues)}

    whole = dispersion(visits)
    sd = np.sqrt(np.diag(whole))
    rho = (whole / np.outer(sd, sd))[np.tril_indices(visits, -1)]
    limits = np.vstack(
        [
            result.conf_int().filter(regex="^rho", axis=0),
            result.conf_int().filter(regex="^log_sd", axis=0),
            result.conf_int().loc[["scale"]],
            Spreads(result._problem).wald(result._fit, 0.05)[2],
        ]
    )
    truth = np.r_[rho, np.log(sd[1:]), 1.0, sd / np.sqrt(1 - 2 / nu)]
    missed = (truth < limits[:, 0]) | (limits[:, 1] < truth)
    found |= {f"missed {j}": float(each) for j, each in enumerate(missed)}
    if number < 400:  # The last visit of new subjects, with and without the others.
        later = trial(rng, 24, *cell[1:]).assign(id=lambda rows: -1 - rows.id)
        last, history = later[later.visit == visits], later[later.visit < visits]
        for name, known in ("known", history), ("new", None):
            ahead = result.forecast(last, known)
            found[name] = last.y.between(ahead.lower, ahead.upper).mean()
    return found


def summarise(outcomes: pd.DataFrame) -> dict[str, float]:
    """The worst figures, in percent."""
    pvalues = outcomes.filter(regex="^p ").dropna(how="all")
    row = {
        "5%": (pvalues < 0.05).mean().max(),
        "0.1%": (pvalues < 0.001).mean().max(),
        "missed": outcomes.filter(regex="^missed").mean().max(),
        **outcomes.filter(["known", "new", "failed"]).mean(),
    }
    return {name: 100 * value for name, value in row.items()}


def level(given: argparse.Namespace) -> None:
    rows = []
    for cell, count in zip(CELLS, REPLICATES, strict=True):
        tasks = (delayed(replicate)(cell, j) for j in range(given.replicates or count))
        rows.append(summarise(pd.DataFrame(Parallel(given.jobs)(tasks))))
    names = ["subjects", "visits", "df", "dropout by"]
    print(pd.DataFrame(rows, pd.MultiIndex.from_tuples(CELLS, names=names)).round(2))


def timed(data: pd.DataFrame, family: str, formula: str, repeats: int) -> tuple:
    """The least seconds from the formula to the degrees of freedom, and the llf."""
    options = {"reml": True, "cov_type": "satterthwaite"} if family == "normal" else {}
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = model(data, family, formula).fit(progress=False, **options)
        assert result.df_fe.notna().all()
        times.append(time.perf_counter() - start)
    return min(times), result.llf


def gls(data: pd.DataFrame, formula: str, repeats: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        in_r = formula.replace("C(", "factor(")
        script = GLS.format(path=path, formula=in_r, repeats=repeats)
        printed = subprocess.check_output(
            ["Rscript", "-e", script.replace("\n    ", " ")]
        )
    return [float(word) for word in printed.split()]


def speed(given: argparse.Namespace) -> None:
    def simulated(subjects: int) -> pd.DataFrame:
        data = trial(np.random.default_rng(0), subjects, 10, 5, "response")
        return data[data.seen]

    studies = {"1,000 subjects, 10 visits": (simulated(1000), FORMULA, 1)}
    if given.fev:
        names = {"FEV1": "y", "USUBJID": "id", "VISITN": "visit"}
        fev = pd.read_csv(given.fev).rename(columns=names)
        studies["fev_data"] = fev, "y ~ RACE + SEX + ARMCD * AVISIT", 10
    for name, (data, formula, repeats) in studies.items():
        ours, llf = timed(data, "normal", formula, 5 * repeats)
        heavy = timed(data, "t", formula, 5 * repeats)[0]
        theirs, other = gls(data, formula, repeats) if given.gls else (np.nan, np.nan)
        print(
            f"{name}: {ours:.3f} s; gls takes {theirs / ours:.1f} times that, and the "
            f"t fit {heavy / ours:.1f} times; llf less gls's {llf - other:.1e}"
        )
    for family in "normal", "t":
        costs = []
        for data in simulated(3000), simulated(30_000):
            seconds = timed(data, family, FORMULA, 1)[0]
            tracemalloc.start()
            timed(data, family, FORMULA, 1)
            costs.append([seconds, tracemalloc.get_traced_memory()[1]])
            tracemalloc.stop()
        print(
            "{}, ten times the subjects: {:.1f} times the time, and {:.1f} the "
            "memory".format(family, *np.divide(costs[1], costs[0]))
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["speed", "level"])
    parser.add_argument("--fev", help="the CSV file of fev_data")
    parser.add_argument("--no-gls", dest="gls", action="store_false")
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    (speed if given.study == "speed" else level)(given)


if __name__ == "__main__":
    main()
