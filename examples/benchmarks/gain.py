"""How much a skew-normal model narrows a treatment's interval, and how often it misses.

    python gain.py [--replicates 500] [--figure gain.png]

Each trial has two equal arms and five visits, and the subjects' sd is three times the
errors'. The default fit is set beside a normal one, by REML with Satterthwaite's
degrees of freedom. The figure needs matplotlib.
"""

import argparse
import warnings
from itertools import product

import pandas as pd
from joblib import Parallel, delayed
from trials import Cell

import smskew

SUBJECTS = 25, 50, 100, 200
#: The true laws of the subjects' levels, and their colours.
EFFECTS = {"normal": "0.45", "half-normal": "#1f5fa0", "lognormal": "#c8401e"}


def replicate(cell: Cell, number: int) -> dict[str, float]:
    data = cell.draw(cell.rng(number))
    normal = smskew.mixedlm(cell.formula, data, re_family="normal")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = {
            "ours": cell.model(data).fit(),
            "normal": normal.fit(reml=True, cov_type="satterthwaite"),
        }
    found = {}
    for name, fit in fits.items():
        low, high = fit.conf_int().loc["arm[T.b]"]
        found |= {f"{name} width": high - low, f"{name} missed": not low <= 0 <= high}
    return found


def draw(table: pd.DataFrame, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    width, missed = figure.subplots(1, 2)
    for effects, colour in EFFECTS.items():
        own = table.loc[effects]
        width.plot(100 * own["ours width"] / own["normal width"], "o-", color=colour)
        missed.plot(100 * own["ours missed"], "o-", color=colour, label=effects)
    width.set(title="Width of the treatment's 95% interval", ylim=(0, 115))
    width.set_ylabel("% of the normal model's")
    missed.set(title="Intervals that miss the truth", ylabel="%", ylim=(0, 11.5))
    missed.legend(title="True random effects", ncols=3, loc="upper center")
    for axes, level in (width, 100), (missed, 5):
        axes.axhline(level, color="black", linewidth=0.8, linestyle=":")
        axes.set(xscale="log", xlabel="Subjects")
        axes.set_xticks(SUBJECTS, map(str, SUBJECTS))
        axes.minorticks_off()
    figure.savefig(path, dpi=85)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--figure", default="gain.png")
    given, means = parser.parse_args(), {}
    for effects, subjects in product(EFFECTS, SUBJECTS):
        cell = Cell(subjects, effects, "skew-normal")
        tasks = (delayed(replicate)(cell, j) for j in range(given.replicates))
        means[effects, subjects] = pd.DataFrame(Parallel(given.jobs)(tasks)).mean()
    table = pd.DataFrame(means).T
    print(table.round(3).to_string())
    draw(table, given.figure)


if __name__ == "__main__":
    main()
