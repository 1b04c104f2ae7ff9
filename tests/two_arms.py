"""A trial of skewed subjects, whose spread may differ between the arms."""

import numpy as np
import pandas as pd


def two_spreads(ratio, subjects=60):
    """Return rows in which arm b's half-normal effects are ``ratio`` times arm a's."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame(np.ndindex(subjects, 6), columns=["id", "t"])
    effects = 3 * np.abs(rng.normal(size=subjects))[data.id] * ratio ** (data.id % 2)
    sites = 0.5 * rng.normal(size=subjects)[data.id // 6]
    return data.assign(
        y=10 + 0.3 * data.t + effects + sites + rng.normal(size=len(data)),
        arm=np.where(data.id % 2, "b", "a"),
        site=data.id // 6,
        eye=data.t % 2,
        rater=rng.integers(5, size=len(data)),
        w=1 + data.t % 3,
    )
