"""What the five papers' scripts share: arguments, data files, tables and figures."""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from statsmodels.tools.sm_exceptions import ConvergenceWarning

CHOLESTEROL = "chol ~ sex + age + t + (1 + t | id)"


@dataclass(frozen=True)
class Source:
    """A data set that cannot be shipped, and how to make its file."""

    option: str
    columns: tuple[str, ...]
    recipe: str

    @property
    def advice(self) -> str:
        return (
            f"--{self.option} takes a CSV file with the columns "
            f"{', '.join(self.columns)}.\n{self.recipe}"
        )

    def read(self, path: str) -> pd.DataFrame:
        try:
            data = pd.read_csv(path)
        except (OSError, ValueError) as error:
            message = f"Cannot read {path}: {error}\n{self.advice}"
            raise argparse.ArgumentTypeError(message) from error
        if absent := [name for name in self.columns if name not in data]:
            message = f"{path} has no column {', '.join(absent)}.\n{self.advice}"
            raise argparse.ArgumentTypeError(message)
        return data


FRAMINGHAM = Source(
    "framingham",
    ("id", "chol", "sex", "age", "t"),
    "The public copy is Cholesterol in the R package qrLMM (Zhang and Davidian,\n"
    "2001). Keep sex and age, and set id = newid, chol = cholst/100 and\n"
    "t = (year - 5)/10. That gives 1,044 rows for 200 subjects.",
)


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1; got {text}")
    return int(text)


def parse(argv, description, sources, **sizes) -> argparse.Namespace:
    """Read the command line. Each of `sizes` is ``(full, quick, help)``."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    for source in sources:
        add(f"--{source.option}", type=source.read, metavar="CSV", help="the data")
    add("--output", type=Path, default="figures", help="the folder for the figures")
    add("--quick", action="store_true", help="a short run, with rough figures")
    add("--seed", type=int, default=0, help="for everything random (default 0)")
    add("--jobs", type=int, default=1, help="processes to use; -1 for all")
    for name, (full, quick, text) in sizes.items():
        default = full if full == quick else f"{full}; quick {quick}"
        add(f"--{name}", type=count, help=f"{text} (default {default})")

    arguments = parser.parse_args(argv)
    for name, (full, quick, _) in sizes.items():
        if getattr(arguments, name) is None:
            setattr(arguments, name, quick if arguments.quick else full)
    if arguments.quick:
        print("Quick mode: studies are cut short, so their figures are rough.")
    for source in sources:
        if getattr(arguments, source.option) is None:
            print(f"Leaving out what needs the {source.option} data.\n{source.advice}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments


def replicate(function, replicates, seed, jobs, *arguments) -> list:
    """Call ``function(rng, *arguments)`` repeatedly; `jobs` changes no result."""
    streams = np.random.default_rng(seed).spawn(replicates)
    return Parallel(jobs)(delayed(function)(rng, *arguments) for rng in streams)


def sample(model, draws, **options):
    """Sample without warnings about short chains, which `mixing` reports instead."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.sample(draws, progress=False, **options)


def mixing(posteriors: dict) -> None:
    """Print each posterior's worst R-hat and effective sample size."""
    rows = {
        name: {
            "largest R-hat": each.diagnostics["r_hat"].max(),
            "smallest ESS": each.diagnostics["ess_bulk"].min(),
            "which is for": each.diagnostics["ess_bulk"].idxmin(),
        }
        for name, each in posteriors.items()
    }
    show("Mixing", pd.DataFrame.from_dict(rows, orient="index"), digits=2)


def show(title: str, table: pd.DataFrame, digits: int = 4) -> None:
    text = table.to_string(float_format=f"{{:.{digits}f}}".format, na_rep="")
    print(f"\n{title}\n{text}", flush=True)


def beside(title: str, ours, paper: pd.DataFrame, digits: int = 4) -> None:
    """Print each column of `paper` after ours, for the columns that we have."""
    ours = pd.DataFrame(ours).reindex(paper.index)
    pairs = {
        (name, who): table[name].astype(float)
        for name in paper
        if name in ours
        for who, table in (("ours", ours), ("paper", paper))
    }
    show(title, pd.DataFrame(pairs), digits)


def printed(columns: list, rows: dict) -> pd.DataFrame:
    """A table as a paper prints it, row by row. None is an empty cell."""
    return pd.DataFrame(list(rows.values()), list(rows), columns, dtype=float)


def symmetric_root(matrix) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def best_prediction(means, variance: float, grid, density) -> np.ndarray:
    """E(b | m) for each of `means`, where m ~ N(b, variance) and b has `density`.

    With the true density, no predictor of b has a smaller expected squared error.
    """
    weights = density * np.exp(-((np.c_[means] - grid) ** 2) / (2 * variance))
    return weights @ grid / weights.sum(axis=1)


def panels(rows: int, columns: int, **options):
    size = (3.8 * columns, 3.2 * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)


def save(figure, path: Path) -> None:
    figure.savefig(path, dpi=110)
    plt.close(figure)
    print(f"Drew {path}")
