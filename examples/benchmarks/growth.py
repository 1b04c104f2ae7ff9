"""How time and memory grow with the data.

    python examples/benchmarks/growth.py

Each fit runs in a new process. ``process`` is its peak size, data and libraries
included, and ``fit`` is the most that the fit itself allocates. ``gain`` is how
much log-likelihood a further Newton step would add.
"""

import multiprocessing
import resource
import sys
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from common import FORMULA, fit, study, timed

import smskew

STRUCTURES = {
    "independent": None,
    "AR(1)": smskew.AR(1),
    "AR(2)": smskew.AR(2),
    "CAR1": smskew.CAR1(),
    "DEC": smskew.DEC(),
}


def measure(
    family: str,
    structure: str,
    subjects: int,
    rows: int,
    irregular: bool = False,
    p: int = 4,
) -> list[float]:
    data = study(subjects, rows, skewed=family != "normal", irregular=irregular)
    names = [f"x{j}" for j in range(p - 4)]
    if names:
        noise = np.random.default_rng(1).standard_normal((len(data), len(names)))
        data = data.join(pd.DataFrame(noise, data.index, names))
    formula = " + ".join([FORMULA, *names])
    work = partial(
        fit,
        formula,
        data,
        re_family=family,
        correlation=STRUCTURES[structure],
        time="visit",
    )
    seconds, result = timed(work, 3 if len(data) <= 100_000 else 1)
    gain = result.mle_retvals["gain"]
    del result
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    process /= 2**20 if sys.platform == "darwin" else 2**10
    tracemalloc.start()
    work()
    return [seconds, tracemalloc.get_traced_memory()[1] / 2**20, process, gain]


def series(title: str, cases: dict[str, tuple]) -> None:
    print(
        f"\n{title:40}{'seconds':>9}{'ratio':>7}{'fit MB':>8}"
        f"{'ratio':>7}{'process MB':>12}{'gain':>8}"
    )
    last = [np.nan, np.nan]
    for name, case in cases.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, memory, process, gain = pool.apply(measure, case)
        line = (
            "  "
            f"{name:38}{seconds:9.2f}{seconds / last[0]:7.1f}{memory:8.0f}"
            f"{memory / last[1]:7.1f}{process:12.0f}{gain:8.0e}"
        )
        print(line.replace("nan", "   "), flush=True)
        last = [seconds, memory]


def main() -> None:
    for model in [("normal", "independent"), ("skew-t", "AR(1)")]:
        sizes = [10**power for power in range(3, 7)]
        series(
            ", ".join(model),
            {f"{n:,} subjects of 6 rows": (*model, n, 6) for n in sizes},
        )
    for structure in ("independent", "AR(2)", "CAR1"):
        cases = {
            f"100 subjects of {n:,} rows": (
                "skew-t",
                structure,
                100,
                n,
                structure == "CAR1",
            )
            for n in (200, 2000)
        }
        series(f"skew-t, {structure}", cases)
    for structure in ("CAR1", "DEC"):
        series(
            f"skew-t, {structure}, no two patterns alike",
            {
                "10,000 subjects of up to 12 rows": (
                    "skew-t",
                    structure,
                    10_000,
                    12,
                    True,
                )
            },
        )
    for model in [("normal", "independent"), ("skew-t", "AR(1)")]:
        series(
            f"{', '.join(model)}, 100 fixed effects",
            {"10,000 subjects of 6 rows": (*model, 10_000, 6, False, 100)},
        )


if __name__ == "__main__":
    main()
