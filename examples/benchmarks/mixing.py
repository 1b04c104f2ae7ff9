"""Why a subject-level coefficient can miss under a Dirichlet process.

    python mixing.py [--replicates 40]

Where the truth is drawn from the prior, an exact posterior covers 95% of the time, so a
shortfall is the sampler's. Where the effects are normal, any further one is the
model's.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import smskew

SUBJECTS, ROWS = 40, 5
BASE, SCALE = stats.invwishart(8, 5 * np.eye(2)), stats.invgamma(6, scale=0.25)
PRIORS = smskew.Priors(fixed=(0, 2), dispersion=(8, 5.0), scale=SCALE)


def clusters(rng: np.random.Generator) -> list[int]:
    """By the Chinese restaurant, under the default prior on the concentration."""
    concentration, labels = rng.gamma(2), [0]
    for count in range(1, SUBJECTS):
        is_new = rng.random() < concentration / (concentration + count)
        labels.append(count if is_new else rng.choice(labels))
    return labels


def replicate(truth: str, number: int) -> dict[str, float]:
    rng = np.random.default_rng(number)
    data = pd.DataFrame(np.ndindex(SUBJECTS, ROWS), columns=["id", "t"])
    data["t"], data["arm"] = data.t / 2 - 1, data.id % 2
    effects = rng.multivariate_normal([0, 0], BASE.rvs(random_state=rng), SUBJECTS)
    effects = effects[clusters(rng)] if truth == "prior" else effects
    (level, arm, slope), own = 2 * rng.normal(size=3), effects[data.id].T
    noise = SCALE.rvs(random_state=rng) ** 0.5 * rng.normal(size=len(data))
    data["y"] = level + own[0] + arm * data.arm + (slope + own[1]) * data.t + noise
    model = smskew.mixedlm(
        "y ~ arm + t + (t | id)", data, re_family=smskew.DirichletProcess()
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = model.sample(150, chains=2, priors=PRIORS, rng=rng)
    low, high = posterior.conf_int().loc["arm"]
    chains_agree = posterior.diagnostics.r_hat["arm"] < 1.05
    return {
        "covers": low < arm < high,
        "chains agree": chains_agree,
        "width": high - low,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    for truth in "prior", "normal":
        tasks = (delayed(replicate)(truth, j) for j in range(given.replicates))
        table = pd.DataFrame(Parallel(given.jobs)(tasks))
        counts = pd.crosstab(table["chains agree"], table.covers)
        print(f"{truth}: median width {table.width.median():.2f}\n{counts}", flush=True)


if __name__ == "__main__":
    main()
