"""Framingham beside mixedlm-rs, and 100,000 subjects beside it and lme4.

    python examples/benchmarks/peers.py FOLDER

It needs R with lme4, and the PyPI package mixedlm-rs. Each gap is in the
log-likelihood, from lme4's normal fit of the same data.
"""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import mixedlm_rs
import pandas as pd
from common import FORMULA, data_folder, fit, study, timed

import smskew

LME4 = f"""
suppressMessages(library(lme4))
data <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time({{fit <- lmer({FORMULA}, data, REML = FALSE); vcov(fit)}})
cat(seconds[["elapsed"]], sprintf("%.6f", logLik(fit)))
"""


def lme4(data: pd.DataFrame) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "fit.R"), Path(folder, "data.csv")
        script.write_text(LME4)
        data.to_csv(table, index=False)
        run = subprocess.run(
            ["Rscript", script, table], capture_output=True, text=True, check=True
        )
    seconds, llf = map(float, run.stdout.split())
    return seconds, llf


def rust(data: pd.DataFrame) -> object:
    model = mixedlm_rs.mixedlm(
        "chol ~ sex + age + t", data, groups=data.id, re_formula="~t"
    )
    result = model.fit(reml=False)
    assert len(result.bse)
    return result


def main() -> None:
    data = pd.read_csv(data_folder(__doc__) / "framingham.csv")
    theirs, other = timed(partial(rust, data), 51)
    seconds, result = timed(partial(fit, FORMULA, data, re_family="normal"), 51)
    print(
        f"Framingham: mixedlm-rs takes {theirs / seconds:.2f} times as long, and the "
        f"llf gap is {result.llf - other.llf:.4f}"
    )
    for skewed in (False, True):
        data = study(100_000, skewed=skewed)
        unit, llf = lme4(data)
        print(
            f"\n{'skew-t AR(1)' if skewed else 'normal'} data{'':14}seconds  times "
            "lme4  llf gap"
        )
        print(f"{'lme4, normal':24}{unit:9.2f}{1:12.1f}{0:11.4f}")
        ours = partial(fit, FORMULA, data)
        for name, work in {
            "mixedlm-rs, normal": partial(rust, data),
            "smskew, normal": partial(ours, re_family="normal"),
            "smskew, skew-t AR(1)": partial(
                ours, re_family="skew-t", correlation=smskew.AR(1), time="visit"
            ),
        }.items():
            seconds, result = timed(work, 1 if "skew-t" in name else 5)
            print(
                f"{name:24}{seconds:9.2f}{unit / seconds:12.1f}"
                f"{result.llf - llf:11.4f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
