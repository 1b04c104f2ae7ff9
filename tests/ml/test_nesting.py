"""A model never ends below one that is nested in it."""

import itertools
import warnings
from functools import cache

import numpy as np
import pytest
from small_study import trial

import smskew
from smskew import AR, ARMA, CAR1, DEC

#: Each choice, with those that it contains directly.
FAMILIES = {
    "normal": [],
    "t": ["normal"],
    "slash": ["normal"],
    "skew-normal": ["normal"],
    "skew-t": ["t", "skew-normal"],
    "skew-slash": ["slash", "skew-normal"],
}
STRUCTURES = {
    "None": [],
    "AR(1)": ["None"],
    "AR(2)": ["AR(1)"],
    "ARMA(1, 1)": ["AR(1)"],
    "CAR1()": ["None"],
    "DEC()": ["CAR1()"],
}
BUILT = {"None": None} | {
    repr(each): each for each in (AR(1), AR(2), ARMA(1, 1), CAR1(), DEC())
}
RANDOM = {"1 |": [], "0 + t |": [], "t ||": ["1 |", "0 + t |"], "t |": ["t ||"]}
FIXED = {"arm + t": [], "arm * t": ["arm + t"]}
CHOICES = FAMILIES, STRUCTURES, RANDOM, FIXED


def assert_above_its_parts(data, models):
    @cache
    def llf(family, structure, random, fixed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return (
                smskew.mixedlm(
                    f"y ~ {fixed} + ({random} id)",
                    data,
                    re_family=family,
                    correlation=BUILT[structure],
                    time="t",
                )
                .fit(cov_type="observed")
                .llf
            )

    for model in models:
        for place, choices in enumerate(CHOICES):
            for part in choices[model[place]]:
                smaller = (*model[:place], part, *model[place + 1 :])
                assert llf(*model) > llf(*smaller) - 1e-4, (model, smaller)


@pytest.mark.parametrize(
    "seed",
    [*range(6), *(pytest.param(j, marks=pytest.mark.thorough) for j in range(6, 40))],
)
def test_random_models_of_random_data(seed):
    rng = np.random.default_rng(seed)
    data = trial(seed, [8, 12, 20, 40][seed % 4])
    if seed % 3 == 0:  # Skewed intercepts, and no slopes.
        data["y"] = 4 * rng.exponential(size=40)[data.id] + rng.normal(size=len(data))
    every = list(itertools.product(*CHOICES))
    assert_above_its_parts(data, [every[j] for j in rng.choice(len(every), 2)])


def test_a_skew_t_reaches_the_skew_normals_peak_of_rank_one():
    assert_above_its_parts(
        trial([29, 12, 2, 0]), [("skew-t", "None", "t |", "arm * t")]
    )
