"""How often the score and likelihood-ratio tests reject at the 5% level.

    python examples/benchmarks/size_and_power.py [--replicates 1000] [--only TEXT]

Each data set has 150 subjects and six scheduled visits, a tenth of them missed. A
row's truth is the fitted model for its size, and has the stated departure for its
power.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import smskew
from smskew import AR, CAR1

FORMULA = "y ~ x + t + (1 + t | id)"
SKEW = {"skew_re": [3.0, 0.0]}
TAILS = {"t": [5.0], "slash": [2.0], "contaminated-normal": [0.2, 0.2], "normal": []}


@dataclass(frozen=True)
class Case:
    name: str
    test: Callable
    null: dict
    departure: dict = field(default_factory=dict)


def truth(family: str = "normal", **more: object) -> dict:
    skew = SKEW if family.startswith("skew-") else {}
    return {
        "re_family": family,
        "tail_params": TAILS[family.removeprefix("skew-")],
        **skew,
        **more,
    }


def serial(structure: object, *values: float) -> dict:
    return {"correlation": structure, "corr_params": values}


def fit(
    data: pd.DataFrame, model: dict, formula: str = FORMULA
) -> smskew.SkewMixedLMResults:
    options = {key: model[key] for key in ("re_family", "correlation") if key in model}
    return smskew.mixedlm(formula, data, time="visit", **options).fit(progress=False)


def score(method: str, *arguments: int) -> Callable:
    return lambda data, null: getattr(fit(data, null), method)(*arguments).pvalue


def ratio(larger: dict, smaller: str = FORMULA) -> Callable:
    return lambda data, null: (
        fit(data, null | larger).compare_lr_test(fit(data, null, smaller)).pvalue
    )


SKEWNESS, HEAVY = score("score_test_skewness"), score("score_test_tails")
SERIAL, SECOND = score("score_test_correlation"), score("score_test_correlation", 2)
CASES = [
    *(
        Case(f"skewness: {tail}", SKEWNESS, truth(tail), truth(f"skew-{tail}"))
        for tail in TAILS
    ),
    Case(
        "skewness: t, AR(1)",
        SKEWNESS,
        truth("t", **serial(AR(1), 0.4)),
        truth("skew-t"),
    ),
    Case("tails: normal", HEAVY, truth(), truth("t", tail_params=[20])),
    Case(
        "tails: normal, AR(1)",
        HEAVY,
        truth(**serial(AR(1), 0.4)),
        truth("t", tail_params=[20]),
    ),
    Case(
        "tails: skew-normal",
        HEAVY,
        truth("skew-normal"),
        truth("skew-t", tail_params=[20]),
    ),
    *(
        Case(f"AR(1): {family}", SERIAL, truth(family), serial(AR(1), 0.2))
        for family in (*TAILS, "skew-normal", "skew-t")
    ),
    Case("AR(2): normal", SECOND, truth(), serial(AR(2), 0.1, 0.2)),
    *(
        Case(
            f"AR(2): {family}, AR(1)",
            SERIAL,
            truth(family, **serial(AR(1), 0.4)),
            serial(AR(2), 0.4, 0.25),
        )
        for family in ("normal", "t")
    ),
    Case(
        "more: normal, CAR1",
        SERIAL,
        truth(**serial(CAR1(), 0.4)),
        serial(AR(2), 0.4, 0.25),
    ),
    Case("LR t: normal", ratio(truth("t")), truth(), truth("t", tail_params=[20])),
    Case("LR CAR1: normal", ratio(serial(CAR1())), truth(), serial(AR(1), 0.2)),
    Case(
        "LR skew-normal: normal",
        ratio(truth("skew-normal")),
        truth(),
        truth("skew-normal"),
    ),
    Case("LR skew-t: t", ratio(truth("skew-t")), truth("t"), truth("skew-t")),
    Case(
        "LR slope: normal",
        ratio({}, "y ~ x + t + (1 | id)"),
        truth(dispersion_re=[[1, 0], [0, 0]]),
        {"dispersion_re": [[1, 0], [0, 0.1]]},
    ),
]


def pvalue(case: Case, departure: dict, seed: int) -> float:
    """NaN if the fit or the test refuses."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"id": np.repeat(np.arange(150), 6), "visit": np.tile(np.arange(6), 150)}
    )
    data = data.assign(t=data.visit / 5 - 0.5, x=rng.normal(size=150)[data.id])
    data = data[rng.random(len(data)) > 0.1]
    parameters = {
        "fe_params": [1, 0.5, 1],
        "dispersion_re": [[1, 0.1], [0.1, 0.3]],
        "scale": 0.2,
    }
    response = smskew.simulate(
        FORMULA, data, time="visit", rng=rng, **parameters | case.null | departure
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return case.test(data.assign(y=response), case.null)
        except ValueError:
            return np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--only", default="")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    print(f"{'test: fitted model':34}{'size %':>8}{'power %':>9}{'refused':>9}")
    for case in (case for case in CASES if arguments.only in case.name):
        runs = ({}, arguments.replicates), (case.departure, arguments.replicates // 5)
        size, power = (
            np.array(
                Parallel(arguments.jobs)(
                    delayed(pvalue)(case, departure, seed) for seed in range(count)
                )
            )
            for departure, count in runs
        )
        rates = [100 * np.mean(p[~np.isnan(p)] < 0.05) for p in (size, power)]
        refused = np.isnan(size).sum() + np.isnan(power).sum()
        print(f"{case.name:34}{rates[0]:8.1f}{rates[1]:9.1f}{refused:9}", flush=True)


if __name__ == "__main__":
    main()
