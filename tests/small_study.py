"""A small unbalanced study, and the models that end-to-end tests put it through."""

import warnings

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smskew import AR, CAR1, DirichletProcess

ENGINES = ["patsy", "formulaic"]
MODELS = {
    "skew-normal": {},
    "skew-t AR": {"re_family": "skew-t", "correlation": AR(1)},
    "skew-t CAR1": {"re_family": "skew-t", "correlation": CAR1()},
    "t errors": {"re_family": "normal", "error_family": "t"},
    "Sahu errors": {"re_family": "normal", "error_family": "sahu-skew-normal"},
    "Dirichlet": {"re_family": DirichletProcess()},
}
FITTED = [name for name in MODELS if name != "Dirichlet"]


def study(seed=7):
    """24 subjects at times 0 to 4. Subject 1 has one row, and subject 2 misses t=2."""
    rng = np.random.default_rng(seed)
    subject, t = np.repeat(np.arange(24), 5), np.tile(np.arange(5), 24)
    level = 2 * np.abs(rng.normal(size=24)) + 0.7 * rng.normal(size=24)
    slope, weight = 0.5 * rng.normal(size=24), rng.gamma(2.5, 1 / 2.5, 24)
    x, errors = rng.normal(size=120), 0.7 * rng.normal(size=(24, 5))
    for visit in range(1, 5):
        errors[:, visit] = 0.7 * errors[:, visit - 1] + 0.7 * errors[:, visit]
    own = (level[subject] + slope[subject] * t + errors.ravel()) / weight[
        subject
    ] ** 0.5
    arm = np.array(["a", "b", "c"])[subject % 3]
    data = pd.DataFrame(
        {"y": 10 + x + 0.5 * t + own, "x": x, "t": t, "arm": arm, "id": subject + 1}
    )
    return data.drop([1, 2, 3, 4, 7, 13, 14, 22, 50]).reset_index(drop=True)


def short_chains(model):
    """Far too few draws to mix, but the same ones for the same problem."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.sample(draws=5, warmup=2, chains=1, rng=0, progress=False)


def trial(seed, subjects=12):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.ndindex(subjects, 5), columns=["id", "t"]).astype(
        {"t": float}
    )
    level = rng.normal(size=subjects)
    slope = 0.25 * (0.3 * level + np.sqrt(0.91) * rng.normal(size=subjects))
    own = level[data.id] + slope[data.id] * data.t
    return data.assign(arm=data.id % 2, y=own + 0.5 * rng.normal(size=len(data)))
