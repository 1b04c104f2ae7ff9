"""Models in which every two features meet, and the data that they are fitted to.

A new feature is one line of ``FEATURES``. If it cannot go with another, say so in
``estimator`` too.
"""

from dataclasses import dataclass, field
from itertools import combinations, product

import numpy as np
import pandas as pd
from own_blocks import BrownianMotion, SpreadOfFirstEffect

import smskew

SAHU = "sahu-skew-normal"


@dataclass(frozen=True)
class Choice:
    """What a feature adds to the formula, and to the arguments of ``mixedlm``."""

    term: str = ""
    options: dict = field(default_factory=dict)
    response: str = ""


def option(**options):
    return Choice(options=options)


FEATURES = {
    "family": {
        "normal": option(re_family="normal"),
        "t": option(re_family="t"),
        "contaminated": option(re_family="contaminated-normal"),
        "skew-normal": option(re_family="skew-normal"),
        "skew-t": option(re_family="skew-t"),
        "skew-slash": option(re_family="skew-slash"),
        "t errors": option(re_family="normal", error_family="t"),
        "unlike tails": option(re_family="t", error_family="slash"),
        "skewed errors": option(re_family="normal", error_family="skew-normal"),
        "Sahu errors": option(re_family="normal", error_family=SAHU),
        "independent t": option(re_family="normal", error_family="independent-t"),
        "Sahu effects": option(re_family=SAHU),
        "Dirichlet": option(re_family=smskew.DirichletProcess()),
    },
    "effects": {
        "intercept": Choice("(1 | id)"),
        "slope": Choice("(1 + t | id)"),
        "no effect": Choice("(0 | id)"),
    },
    "correlation": {
        "": Choice(),
        "AR": option(correlation=smskew.AR(1)),
        "CAR1": option(correlation=smskew.CAR1()),
        "Toeplitz": option(correlation=smskew.Toeplitz()),
        "Unstructured": option(correlation=smskew.Unstructured()),
    },
    "weights": {"": Choice(), "weights": option(weights="w")},
    "variance": {
        "": Choice(),
        "variance by arm": option(variance="~ arm"),
        "variance by year": option(variance="~ year"),
    },
    "inner": {"": Choice(), "eyes": Choice("(1 | id:eye)")},
    "outer": {
        "": Choice(),
        "sites": Choice("(1 | site)"),
        "raters": Choice("(1 | rater)"),
    },
    "censoring": {
        "": Choice(),
        "limit": Choice(options={"left_censored": "under"}, response="limited"),
        "interval": Choice(options={"censored_upper": "top"}, response="banded"),
    },
    "block": {
        "": Choice(),
        "random walk": option(blocks=[BrownianMotion()]),
        "scaled effects": option(blocks=[SpreadOfFirstEffect("~ dose")]),
    },
    "offset": {"": Choice(), "offset": Choice("offset(known)")},
    "missing": {"": Choice(), "missing rows": Choice("patchy")},
}
SHARED = {"normal", "t", "contaminated", "skew-normal", "skew-t", "skew-slash"}
BY_ROW = {"Sahu errors", "independent t"}
NEED_EFFECTS = {
    "skew-normal",
    "skew-t",
    "skew-slash",
    "unlike tails",
    "Sahu effects",
    "Dirichlet",
}


def estimator(model):
    """Return "fit" or "sample" for some features, or None if they do not combine."""
    family, serial = model.get("family", "normal"), model.get("correlation")
    is_walk = model.get("block") == "random walk"
    is_scaled = model.get("block") == "scaled effects"
    refused = (
        (family in BY_ROW and serial)
        or (family in NEED_EFFECTS and model.get("effects") == "no effect")
        or (family in {*BY_ROW, "skewed errors"} and (model.get("inner") or is_walk))
        or (
            is_scaled and (family == "Dirichlet" or model.get("effects") == "no effect")
        )
        or (family not in SHARED and model.get("censoring"))
    )
    if refused:
        return None
    has_integral = family not in SHARED or model.get("censoring")
    if model.get("effects") == "no effect" and family == "t errors":
        has_integral = model.get("censoring")
    only_sampled = family in ("unlike tails", "Dirichlet")
    return "sample" if only_sampled or (has_integral and model.get("outer")) else "fit"


def is_sensible(model):
    """Return whether the features combine, and none only repeats another."""
    has_effects = model.get("effects", "no effect") != "no effect"
    repeats = model.get("correlation") in ("Toeplitz", "Unstructured") and (
        has_effects or model.get("family") in NEED_EFFECTS or model.get("block")
    )
    twice = (
        model.get("correlation") == "Unstructured"
        and model.get("variance") == "variance by year"
    )
    return bool(estimator(model)) and not (repeats or twice)


def pairs_in(model):
    return set(combinations(model.items(), 2))


def sensible_pairs():
    every = (
        pair
        for first, second in combinations(FEATURES, 2)
        for pair in product(
            *([(f, name) for name in FEATURES[f]] for f in (first, second))
        )
    )
    return [pair for pair in every if is_sensible(dict(pair))]


def covering_models(seed=0):
    """Draw models until every pair of features has met, in a fit if it can."""
    rng, models = np.random.default_rng(seed), []
    for kind in "fit", "sample":
        waiting = [pair for pair in sensible_pairs() if estimator(dict(pair)) == kind]
        while waiting:
            unmet = set(waiting)
            tries = (_completed(dict(waiting[0]), kind, rng) for _ in range(30))
            models.append(max(tries, key=lambda model: len(pairs_in(model) & unmet)))
            waiting = [pair for pair in waiting if pair not in pairs_in(models[-1])]
    return models


def _completed(model, kind, rng):
    for feature, choices in FEATURES.items():
        names = [model[feature]] if feature in model else rng.permutation(list(choices))
        tries = (model | {feature: str(name)} for name in names)
        model = next(m for m in tries if is_sensible(m) and estimator(m) == kind)
    return {feature: model[feature] for feature in FEATURES}


def describe(model):
    return ", ".join(filter(None, model.values()))


def build(model, data, arm="arm", **changes):
    """Build the model of the features named. ``arm`` is that factor's spelling."""
    model = {"effects": "intercept"} | model
    chosen = [FEATURES[feature][name] for feature, name in model.items()]
    response = "".join(choice.response for choice in chosen) or "y"
    terms = " + ".join([f"{arm} * t", *(c.term for c in chosen if c.term)])
    options = {k: v for choice in chosen for k, v in choice.options.items()} | changes
    return smskew.mixedlm(
        f"{response} ~ {terms}", data, time="t", subject="id", **options
    )


def study(subjects=36):
    """Return a trial in which every feature has something to find."""
    rng = np.random.default_rng(4)
    data = pd.DataFrame(np.ndindex(subjects, 5), columns=["id", "t"])
    count = len(data)
    data = data.assign(
        arm=np.array(list("abc"))[data.id % 3],
        site=data.id // 6,
        rater=rng.integers(6, size=count),
        eye=rng.permuted(np.tile([0, 0, 1, 1, 1], (subjects, 1)), axis=1).ravel(),
        w=rng.integers(1, 4, count),
        year=data.t,
        dose=data.id % 4 - 1.5,
        known=rng.normal(0, 0.2, count),
        patchy=np.where(rng.random(count) < 0.1, np.nan, rng.normal(size=count)),
    )
    errors = rng.normal(size=(subjects, 5))
    for t in range(1, 5):
        errors[:, t] = 0.5 * errors[:, t - 1] + 0.87 * errors[:, t]
    own = (
        (rng.exponential(1.3, subjects) + rng.normal(size=subjects))[data.id]
        + rng.normal(0, 0.4, subjects)[data.id] * data.t
        + rng.normal(0, 0.7, (subjects, 2))[data.id, data.eye]
        + errors.ravel() * np.exp(0.1 * data.t) / np.sqrt(data.w)
    )
    weights = rng.gamma(3, 1 / 3, subjects)[data.id]
    shared = rng.normal(0, 1.2, 6)[data.site] + rng.normal(0, 0.7, 6)[data.rater]
    y = 0.5 * data.t + data.known + shared + own / np.sqrt(weights)
    limit, in_band = y.quantile(0.12), y.between(*y.quantile([0.4, 0.55]))
    return data.assign(
        y=y,
        under=y < limit,
        limited=y.clip(limit),
        banded=y.mask(in_band, y[in_band].min()),
        top=np.where(in_band, y[in_band].max(), np.nan),
    )
