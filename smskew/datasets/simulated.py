"""A simulated cholesterol study, whose true parameters are known."""

import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_SEED = 1
_SUBJECTS = 200
_YEARS = (0, 2, 4, 6, 8, 10)
_MISSED = 0.15  # the chance of missing each visit after the first

_FE_PARAMS = (1.7, -0.05, 0.015, 0.28)
_DISPERSION_RE = ((0.2, 0.02), (0.02, 0.04))
_DELTA_RE = (0.4, 0.04)
_SCALE = 0.03
_NU = 6.0


def load_cholesterol() -> pd.DataFrame:
    """Load a SIMULATED study of cholesterol in 200 subjects over ten years.

    No row describes a real person. The design imitates the sample from the
    Framingham study that Zhang and Davidian (2001) analysed: a visit every two
    years, some of them missed.

    Returns
    -------
    DataFrame
        One row per visit attended, the same on every call, with the columns

        - ``id``: the subject, 1 to 200;
        - ``chol``: cholesterol in mg/dL, divided by 100;
        - ``sex``: 0 for female, 1 for male;
        - ``age``: in years at the first visit;
        - ``year``: 0, 2, ..., 10;
        - ``t``: ``(year - 5) / 10``.

    Notes
    -----
    The responses follow ``chol ~ sex + age + t + (1 + t | id)`` with centred
    skew-t effects and serially uncorrelated t errors, rounded to two decimals.
    Each visit after the first is missed at random with probability 0.15.

    =================  ============================
    ``fe_params``      1.7, -0.05, 0.015, 0.28
    ``dispersion_re``  [[0.2, 0.02], [0.02, 0.04]]
    ``delta_re``       0.4, 0.04
    ``scale``          0.03
    ``nu``             6
    =================  ============================

    The data are part of smskew and share its BSD licence.
    """
    # Unlike Generator, RandomState promises the same stream in every NumPy version.
    rng = np.random.RandomState(_SEED)
    sex = rng.randint(0, 2, _SUBJECTS, dtype=np.int64)
    age = rng.randint(30, 61, _SUBJECTS, dtype=np.int64)
    spread = rng.gamma(_NU / 2, 2 / _NU, _SUBJECTS) ** -0.5
    effects = _skew_t_effects(spread, rng)

    attended = rng.uniform(size=(_SUBJECTS, len(_YEARS))) >= _MISSED
    attended[:, 0] = True
    subject, visit = np.nonzero(attended)
    year = np.array(_YEARS)[visit]
    t = (year - 5) / 10

    exog = np.column_stack([np.ones_like(t), sex[subject], age[subject], t])
    errors = spread[subject] * rng.normal(0, math.sqrt(_SCALE), len(t))
    chol = exog @ _FE_PARAMS + effects[subject, 0] + effects[subject, 1] * t + errors
    return pd.DataFrame(
        {
            "id": subject + 1,
            "chol": chol.round(2),
            "sex": sex[subject],
            "age": age[subject],
            "year": year,
            "t": t,
        }
    )


def _skew_t_effects(
    spread: NDArray[np.float64], rng: np.random.RandomState
) -> NDArray[np.float64]:
    """Draw skew-t random intercepts and slopes of mean zero, (subjects, 2).

    ``spread`` is ``1/√u`` for each subject, where ``u`` is its weight.
    """
    delta = np.array(_DELTA_RE)
    root = np.linalg.cholesky(np.array(_DISPERSION_RE) - np.outer(delta, delta))
    half_normal = np.abs(rng.standard_normal((len(spread), 1)))
    normal = rng.standard_normal((len(spread), 2)) @ root.T
    mean = math.sqrt(_NU / math.pi) * math.gamma((_NU - 1) / 2) / math.gamma(_NU / 2)
    return spread[:, None] * (half_normal * delta + normal) - mean * delta
