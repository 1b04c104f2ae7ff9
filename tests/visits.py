"""A small trial with weights, missed visits and dropout."""

import numpy as np
import pandas as pd

TIMES = np.array([0, 2, 4, 6])
NEW = pd.DataFrame(
    {
        "id": [1, 1, 2, 999],
        "t": [4, 6, 2, 4],
        "arm": list("bbab"),
        "w": [1, 0.2, 3, 0.5],
        "x": [0.3, -1, 0.5, 1],
    }
)


def trial(subjects=40, seed=0):
    """Subject 1 drops out after two visits, and subject 2 misses the second."""
    rng = np.random.default_rng(seed)
    ids, visit = np.divmod(np.arange(4 * subjects), 4)
    data = pd.DataFrame(
        {"id": ids, "t": TIMES[visit], "arm": np.where(ids % 2, "b", "a")}
    )
    data["w"], data["x"] = rng.uniform(0.5, 3, len(ids)), rng.normal(size=len(ids))
    errors = rng.normal(size=len(ids)) * (1 + 0.1 * data.t) / np.sqrt(data.w)
    errors += 1.5 * rng.exponential(size=subjects)[ids]
    data["y"] = 0.3 * data.t + errors / np.sqrt(rng.gamma(3, 1 / 3, subjects))[ids]
    kept = (rng.random(len(ids)) > 0.1) | (ids < 3) | (visit == 0)
    return data[kept].drop([6, 7, 9])
