"""How often a coefficient misses the difference in means, and whether the fit warns.

    python unequal_spread.py STUDY [--scale 1.0] [--output cells.csv]

shifts    The covariate only shifts the subjects, so a warning is false.
changes   It changes their spread, multiplies their effects, or helps only some.
features  Both, with dropout, censoring, other factors, covariates, or a posterior.

Each row gives percentages of a cell's trials: those with a ``ShapeWarning``; those
whose 95% interval misses the difference in means; those that miss it with no warning
("silent"); and those in which the normal model's interval misses it.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import cycle, product

import pandas as pd
from joblib import Parallel, delayed
from uneven_trials import UnevenTrial

import smskew

FAMILIES = "skew-normal", "t", "skew-t"
LAWS = "half-normal", "gamma", "lognormal"
#: Which effect the covariate acts on, and what kind of covariate it is.
PLACES = list(product(["level", "slope"], ["arm", "observed"]))
CHANGES = [
    ("spread", 1.25),
    ("spread", 1.6),
    ("spread", 2.0),
    ("multiplies", 0.6),
    ("responders", 0.25),
]
#: A setting, and its number of trials.
Cells = Iterator[tuple[UnevenTrial, int]]


def _varied(settings: list[tuple]) -> Iterator[UnevenTrial]:
    """Give each setting a law and a place, so that every pair of choices meets."""
    places = cycle(PLACES)
    for j, (subjects, family, change, size) in enumerate(settings):
        law = LAWS[(j + j // len(LAWS)) % len(LAWS)]
        yield UnevenTrial(subjects, law, family, change, size, *next(places))


def shifts() -> Cells:
    for subjects in 20, 30, 100, 400:
        yield UnevenTrial(subjects, "half-normal", "skew-normal"), 1000
    settings = list(product([20, 30, 100, 400], FAMILIES, ["spread"], [1.0]))
    yield from ((cell, 400) for cell in _varied(settings))
    yield UnevenTrial(400, "gamma", "skew-normal"), 1000
    # This setting warns the most, so its rate is measured more precisely.
    yield UnevenTrial(100, "lognormal", "skew-normal", part="slope"), 1600


def changes() -> Cells:
    for subjects, change in product([30, 100, 400], CHANGES):
        yield UnevenTrial(subjects, "half-normal", "skew-normal", *change), 200
    for subjects, law in product([100, 300], LAWS):
        yield UnevenTrial(subjects, law, "skew-normal", "spread", 1.6), 300
    sizes_and_families = product([30, 100, 400], FAMILIES)
    settings = [(*each, *c) for each, c in product(sizes_and_families, CHANGES)]
    yield from ((cell, 100) for cell in _varied(settings))


def features() -> Cells:
    plain = UnevenTrial(100, "half-normal", "skew-normal")
    for size in 1.0, 1.6:
        for feature in "dropout", "covariates":
            yield replace(plain, size=size, feature=feature), 300
        yield replace(plain, size=size, feature="dropout", subjects=400), 200
        yield replace(plain, size=size, feature="uncentred", part="slope"), 200
        for feature in "censored", "sites", "sampled":
            yield replace(plain, size=size, feature=feature), 150 if size == 1 else 50
    yield replace(plain, feature="censored", subjects=400), 60
    yield replace(plain, feature="sampled", subjects=20), 100


STUDIES = {study.__name__: study for study in (shifts, changes, features)}


def replicate(cell: UnevenTrial, number: int) -> dict[str, bool]:
    """Run one trial."""
    rng = cell.rng(number)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = cell.estimate(cell.draw(rng), rng)
    warned = any(each.category is smskew.ShapeWarning for each in caught)
    truth, normal = cell.difference_in_means, result.compare_normal().loc[cell.term]
    low, high = result.conf_int().loc[cell.term]
    missed = not low <= truth <= high
    return {
        "warned": warned,
        "missed": missed,
        "silent": missed and not warned,
        "normal missed": not normal.normal_lower <= truth <= normal.normal_upper,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--scale", type=float, default=1.0, help="of the trials a cell")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--output", help="a file for the table of cells")
    given, rows = parser.parse_args(), []
    with Parallel(given.jobs) as parallel:
        for cell, count in dict(STUDIES[given.study]()).items():
            trials = max(round(given.scale * count), 1)
            found = parallel(delayed(replicate)(cell, j) for j in range(trials))
            rates = 100 * pd.DataFrame(found).mean()
            rows.append(asdict(cell) | {"trials": trials} | rates.to_dict())
            table = pd.DataFrame(rows).round(2)
            if given.output:  # After each cell, so that a stopped run keeps its work.
                table.to_csv(given.output, index=False)
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()
