"""A study with three random effects, and MixedLM's fits of it."""

import warnings

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def study():
    rng = np.random.default_rng(3)
    subject = np.repeat(np.arange(40), 8)
    t, x = np.tile(np.linspace(-1, 1, 8), 40), rng.normal(size=320)
    effects = rng.normal(size=(40, 3)) @ [[1, 0.5, 0.3], [0, 1, 0], [0, 0, 1]]
    effects[:, 0] += 2 * rng.exponential(size=40)
    own = np.einsum("nq,nq->n", effects[subject], np.c_[np.ones(320), t, x])
    y = 5 + t + x + subject % 3 + own + 0.7 * rng.normal(size=320)
    arm = np.array(["b", "c", "a"])[subject % 3]
    return pd.DataFrame({"y": y, "t": t, "x": x, "arm": arm, "id": subject})


@pytest.fixture(scope="session")
def quietly():
    """Call MixedLM, which warns when rounding stops it short of its tolerance."""

    def call(function, *args, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return function(*args, **options)

    return call
