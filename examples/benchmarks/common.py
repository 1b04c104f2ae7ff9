"""Timing, and the simulated study that the benchmarks share."""

import argparse
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

import smskew

T = TypeVar("T")

FORMULA = "chol ~ sex + age + t + (1 + t | id)"


def data_folder(description: str | None) -> Path:
    """The folder with the papers' data, from the command line or SMSKEW_DATA."""
    parser = argparse.ArgumentParser(description=description)
    default = os.environ.get("SMSKEW_DATA")
    parser.add_argument(
        "data", type=Path, nargs="?" if default else None, default=default
    )
    return parser.parse_args().data


def timed(work: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The median time of a few runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def fit(
    formula: str, data: pd.DataFrame, cov_type: str = "observed", **options: object
) -> smskew.SkewMixedLMResults:
    """From the formula to a result with its standard errors."""
    result = smskew.mixedlm(formula, data, **options).fit(
        cov_type=cov_type, progress=False
    )
    assert result.converged
    assert np.isfinite(result.bse_fe).all()
    return result


def study(
    subjects: int, rows: int = 6, *, skewed: bool = True, irregular: bool = False
) -> pd.DataFrame:
    """Data like Framingham's: skew-t with AR(1) errors, or else plain normal."""
    rng = np.random.default_rng(0)
    visits = np.tile(np.arange(rows, dtype=float), (subjects, 1))
    if irregular:
        visits += rng.uniform(-0.4, 0.4, visits.shape)
    data = pd.DataFrame(
        {
            "id": np.repeat(np.arange(subjects), rows),
            "sex": np.repeat(rng.integers(0, 2, subjects), rows),
            "age": np.repeat(rng.uniform(30, 60, subjects), rows),
            "visit": visits.ravel(),
            "t": visits.ravel() / (rows - 1) - 0.5,
        }
    )
    if irregular:
        data = data[rng.random(len(data)) < 0.8]
    truth = {"re_family": "normal"}
    if skewed:
        truth = {
            "re_family": "skew-t",
            "skew_re": [3, -1],
            "tail_params": 6,
            "correlation": smskew.CAR1(),
            "corr_params": 0.4,
        }
    return data.assign(
        chol=smskew.simulate(
            FORMULA,
            data,
            time="visit",
            fe_params=[1.6, -0.06, 0.018, 0.28],
            dispersion_re=[[0.2, 0.02], [0.02, 0.04]],
            scale=0.04,
            rng=rng,
            **truth,
        )
    )
