"""How well a Dirichlet process predicts random effects that are far from normal.

    python examples/benchmarks/dirichlet_study.py [--replicates 20] [--jobs 1]

This repeats the simulation in section 7 of Rikhtehgaran and Kazemi (2013), who drew one
data set: 300 subjects with six rows each, and effects from an equal mixture of five
skew-normals. The error is that of the intercept plus a subject's predicted effect.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smskew
from smskew import DirichletProcess

SUBJECTS, ROWS = 300, 6
#: Each component is ``location + delta·|N(0, 1)| + N(0, variance)``.
LOCATION = np.array([-4.0, -3.0, -1.0, 2.0, 6.0])
VARIANCE = np.array([0.25, 0.25, 0.25, 0.38, 0.38])
DELTA = np.array([2.5, 2.5, 2.5, 4.5, 3.5])
FAMILIES = {
    "normal": "normal",
    "process, normal base": DirichletProcess("normal"),
    "process, Sahu base": DirichletProcess("sahu-skew-normal"),
}


def draw_effects(rng: np.random.Generator, count: int) -> np.ndarray:
    j = rng.integers(len(LOCATION), size=count)
    skewing, noise = rng.standard_normal((2, count))
    return LOCATION[j] + DELTA[j] * np.abs(skewing) + np.sqrt(VARIANCE[j]) * noise


def squared_errors(seed: int, draws: int) -> dict[str, float]:
    """Each model's mean squared error on one data set."""
    rng = np.random.default_rng(seed)
    effects, subject = draw_effects(rng, SUBJECTS), np.repeat(range(SUBJECTS), ROWS)
    x = rng.normal(0, 3, len(subject))
    y = 1.5 * x + effects[subject] + rng.normal(0, 4, len(subject))
    data, errors = pd.DataFrame({"id": subject, "x": x, "y": y}), {}
    for name, family in FAMILIES.items():
        model = smskew.mixedlm("y ~ x + (1 | id)", data, re_family=family)
        with warnings.catch_warnings():
            # The effects settle long before the base's parameters do.
            warnings.simplefilter("ignore", ConvergenceWarning)
            posterior = model.sample(draws, chains=1, rng=rng, progress=False)
        own = posterior.random_effects_frame["Intercept"].to_numpy()
        errors[name] = np.mean((posterior.fe_params["Intercept"] + own - effects) ** 2)
    return errors


def study(replicates: int, draws: int = 600, jobs: int = 1) -> pd.DataFrame:
    """The mean squared errors, and their paired differences from the normal model's."""
    errors = pd.DataFrame(
        Parallel(jobs)(delayed(squared_errors)(j, draws) for j in range(replicates))
    )
    change = errors.sub(errors["normal"], axis=0)
    return pd.DataFrame(
        {
            "mse": errors.mean(),
            "difference": change.mean(),
            "se": change.sem(),
            "wins": (change < 0).sum(),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--draws", type=int, default=600)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    table = study(arguments.replicates, arguments.draws, arguments.jobs)
    print(table.to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main()
