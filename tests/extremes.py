"""Data whose fits end on a boundary."""

import numpy as np
import pandas as pd


def panel(effects, errors):
    """``y = 1 + 2t`` plus intercepts and slopes, (N, 2), and errors, (N, 5)."""
    t = np.arange(5.0) - 2
    y = 1 + 2 * t + effects[:, :1] + effects[:, 1:] * t + errors
    return pd.DataFrame(
        {"id": np.repeat(np.arange(len(y)), 5), "t": np.tile(t, len(y)), "y": y.ravel()}
    )


def light_tails(rng):
    errors = rng.normal(size=(60, 5))
    return panel(
        rng.uniform(-2, 2, (60, 2)), errors / errors.std(axis=1, keepdims=True)
    )


def no_effects(rng):
    errors = rng.normal(size=(60, 5))
    return panel(np.zeros((60, 2)), errors - 0.7 * errors.mean(axis=1, keepdims=True))


def rank_one(rng):
    errors, t = rng.normal(size=(60, 5)), np.arange(5.0) - 2
    errors -= 0.8 * (np.outer(errors @ t / 10, t) + errors.mean(axis=1, keepdims=True))
    return panel(rng.normal(size=(60, 1)) * [2, 1], errors)


def wild(rng, spread=2.0):
    scale = np.exp(spread * rng.normal(size=(80, 1)))
    return panel(
        rng.exponential(size=(80, 2)) * scale, rng.normal(size=(80, 5)) * scale
    )


def alternating(rng):
    return panel(rng.normal(size=(60, 2)), np.diff(rng.normal(size=(60, 6))))
