"""A small study with sites above its subjects, items across them and eyes within."""

import numpy as np
import pandas as pd

#: Known subjects, one with a new item and eye; a new one at a known site; a new site.
NEW = pd.DataFrame(
    {
        "id": [0, 1, 998, 999],
        "t": [4, 5, 1, 1],
        "arm": list("abaa"),
        "w": [1.5, 1, 0.5, 2],
        "x": [0.3, -1, 0.5, 1],
        "site": [0, 0, 1, 77],
        "item": [1, 50, 2, 51],
        "eye": [0, 5, 0, 0],
    }
)


def study(sites=8, each=5, seed=0, items=7):
    rng, count = np.random.default_rng(seed), sites * each
    data = pd.DataFrame(np.ndindex(count, 4), columns=["id", "t"])
    data = data.assign(
        arm=np.where(data.id % 2, "b", "a"),
        w=rng.uniform(0.5, 3, len(data)),
        x=rng.normal(size=len(data)),
        site=data.id // each,
        item=(data.id + 3 * data.t) % items,
        eye=data.t % 2,
    )
    own = 1.5 * rng.exponential(size=count)[data.id] + rng.normal(size=len(data))
    own += 0.7 * rng.normal(size=2 * count)[2 * data.id + data.eye]
    data["y"] = data.t + own / np.sqrt(rng.gamma(3, 1 / 3, count))[data.id]
    data["y"] += 1.5 * rng.normal(size=sites)[data.site]
    data["y"] += rng.normal(size=items)[data.item]
    return data.drop([3, 6, 7, 9, 30, 31])
