"""A small study whose responses fall under, over and between limits."""

import numpy as np
import pandas as pd

FLAGS = {"left_censored": "left", "right_censored": "right", "censored_upper": "upper"}
NEW = pd.DataFrame(
    {"id": [0, 1, 2, 999], "t": [5, 5, 6, 1], "arm": list("abaa"), "w": 2.0, "site": 1}
)


def assay(subjects=30, visits=4, seed=0):
    """Subject 0 is wholly under its limits, and subject 2 is exact."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(np.ndindex(subjects, visits), columns=["id", "t"])
    data["arm"], data["site"] = np.where(data.id % 2, "b", "a"), data.id // 5
    data["w"] = rng.uniform(0.5, 2, len(data))
    noise = 1.5 * rng.exponential(size=subjects)[data.id] + rng.normal(size=len(data))
    true = 0.3 * data.t + noise / np.sqrt(rng.gamma(3, 1 / 3, subjects))[data.id]
    true[data.id == 0], true[data.id == 2] = -1.0, 1.5 + 0.4 * data.w
    true[visits : visits + 3] = [-1.0, 3.2, 9.0]
    floor = np.where(data.t % 2, 0.8, 0.3)
    data["left"], data["right"] = true < floor, true > 5
    between = true.between(3, 3.5)
    data["y"] = true.clip(floor, 5).mask(between, 3.0)
    return data.assign(upper=np.where(between, 3.5, np.nan), true=true).drop([15, 18])
