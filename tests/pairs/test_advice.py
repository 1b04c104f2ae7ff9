"""A refusal names a model or an option that is accepted."""

import re
from itertools import product

import pytest
from feature_pairs import FEATURES, build, describe, estimator, study

import smskew
from smskew import ml, uncertainty
from smskew.uncertainty.choice import COV_TYPES

DATA = study(12)
PAIRS = [
    {"family": family, feature: name}
    for family in FEATURES["family"]
    for feature, names in FEATURES.items()
    for name in names
    if name and feature != "family" and name != "Unstructured"
]


def refusal(model, cov_type="auto", reml=False, **options):
    """Return the message with which ``fit`` would refuse, before any search."""
    try:
        problem = build(model, DATA, **options)._problem
        name = uncertainty.chosen(problem, cov_type, reml)
        ml.Settings(reml=reml, cov_type=name).check(problem)
    except ValueError as error:
        return str(error)
    return ""


def recommended(message):
    """Return each change of the options that a message recommends."""
    found = []
    for sentence in re.split(r"(?<=\.) |, or ", message):
        if not re.search(r"nearest|[Uu]se |keep it|Add |Leave out", sentence):
            continue
        change = dict(re.findall(r'(\w+_family|cov_type)="([^"]+)"', sentence))
        change |= {
            k: v == "True" for k, v in re.findall(r"(reml)=(True|False)", sentence)
        }
        left_out = re.findall(r"(\w+) left out|Leave out (\w+)", sentence)
        change |= dict.fromkeys(map("".join, left_out))
        if bare := re.match(r'[Uu]se "([\w-]+)"', sentence):
            change["cov_type"] = bare[1]
        found += [change] if change else []
    return found


def test_the_advice_is_read():
    assert recommended(
        'Leave out correlation=AR(1), or keep it with error_family="t". The nearest '
        'has re_family="t" and error_family left out. Add reml=True, or use "cr2".'
    ) == [
        {"correlation": None},
        {"error_family": "t"},
        {"re_family": "t", "error_family": None},
        {"reml": True},
        {"cov_type": "cr2"},
    ]


@pytest.mark.parametrize("model", PAIRS, ids=describe)
def test_a_family_with_a_feature(model):
    message = refusal(model)
    assert (not message) == (estimator(model) == "fit")
    assert ("Use sample()" in message) == (estimator(model) == "sample")
    if "(1 | id/part)" in message:
        options = FEATURES["family"][model["family"]].options
        smskew.mixedlm("y ~ t + (1 | id/eye)", DATA, **options)
    else:
        assert recommended(message) or not message or "Use sample()" in message
    for change in recommended(message):
        left = refusal(model, **change)
        # A second obstacle to fit() alone leaves a model that can be sampled.
        assert not left or ("Use sample()" in left and "fit()" not in message), change


@pytest.mark.parametrize(
    ("family", "reml"), list(product(["normal", "t", "skew-t"], [False, True]))
)
@pytest.mark.parametrize("cov_type", COV_TYPES)
def test_an_option_of_fit_with_a_feature(family, reml, cov_type):
    for feature in {}, {"outer": "sites"}, {"outer": "raters"}, {"censoring": "limit"}:
        model, options = (
            {"family": family, **feature},
            {"cov_type": cov_type, "reml": reml},
        )
        for change in recommended(message := refusal(model, **options)):
            left = refusal(model, **options | change)
            # An impossible reml=True is a mistake of its own, with its own message.
            assert not left or (reml and "REML" in left and "REML" not in message), (
                message,
                left,
            )
