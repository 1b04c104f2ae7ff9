"""Simulated trials in which a covariate may do more than shift the subjects."""

import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

import smskew

VISITS = 5
#: The sd of the effect that the covariate acts on. The errors' is one.
SPREADS = {"level": 3.0, "slope": 1.0}
#: In units of that sd: the shift of every subject, and the gain of a responder.
SHIFT, RESPONSE = 0.5, 10 / 3
#: The mean of each positive law of the effects, once its sd is one.
_MEANS = {
    "half-normal": np.sqrt(2 / (np.pi - 2)),
    "gamma": np.sqrt(2),
    "lognormal": 1 / np.sqrt(np.exp(0.64) - 1),
}


@dataclass(frozen=True)
class UnevenTrial:
    """One setting of the study of unequal spread."""

    subjects: int
    #: "half-normal", "gamma" (shape 2) or "lognormal" (log sd 0.8).
    effects: str
    family: str
    #: What the covariate does as it goes from 0 to 1, besides any shift. "spread"
    #: multiplies the effects' sd by ``size`` and keeps their mean, "multiplies" scales
    #: both, and "responders" helps a share ``size`` of the subjects.
    change: str = "spread"
    size: float = 1.0
    #: The effect that it acts on: "level" or "slope".
    part: str = "level"
    #: "arm" has two equal groups, and "observed" is uniform between 0 and 1.
    covariate: str = "arm"
    #: A further trait of the data or of the fit; see ``with_feature`` and ``estimate``.
    feature: str = ""

    @property
    def formula(self) -> str:
        further = {
            "sites": " + (1 | site)",
            "covariates": " + z1 + z2 + z3",
        }.get(self.feature, "")
        if self.part == "level":
            return f"y ~ x + t + (1 | id){further}"
        return f"y ~ x * t + (1 + t | id){further}"

    @property
    def term(self) -> str:
        """The coefficient that stands for the covariate's effect."""
        return "x" if self.part == "level" else "x:t"

    @property
    def is_a_shift(self) -> bool:
        return self.change == "spread" and self.size == 1

    @property
    def difference_in_means(self) -> float:
        """The true value of ``term``."""
        in_spreads = {
            "spread": SHIFT,
            "multiplies": (self.size - 1) * _MEANS[self.effects],
            "responders": self.size * RESPONSE,
        }
        return SPREADS[self.part] * in_spreads[self.change]

    def rng(self, replicate: int, seed: int = 0) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(repr(self).encode()), replicate, seed])

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        count = self.subjects
        x = np.arange(count) % 2 if self.covariate == "arm" else rng.random(count)
        effect = SPREADS[self.part] * self._changed(self._positive_effects(rng), x, rng)
        data = pd.DataFrame(np.ndindex(count, VISITS), columns=["id", "t"])
        if self.part == "level":
            subjects_part = effect[data.id]
        else:
            subjects_part = 2 * rng.normal(size=count)[data.id]
            subjects_part = subjects_part + effect[data.id] * data.t
        errors = rng.normal(size=len(data))
        data = data.assign(x=x[data.id], y=10 + 0.5 * data.t + subjects_part + errors)
        return self.with_feature(data, rng)

    def with_feature(
        self, data: pd.DataFrame, rng: np.random.Generator
    ) -> pd.DataFrame:
        """Give a complete, plain trial whatever its ``feature`` needs."""
        if self.feature == "dropout":  # Half of those with a high value leave after it.
            leaves = (data.y > data.y.quantile(0.7)) & (rng.random(len(data)) < 0.5)
            return data[leaves.groupby(data.id).cumsum() == leaves]
        if self.feature == "censored":
            limit = data.y.quantile(0.25)
            return data.assign(y=data.y.clip(limit), under=data.y < limit)
        if self.feature == "sites":
            site = data.id // 2 % 10
            return data.assign(y=data.y + rng.normal(size=10)[site], site=site)
        if self.feature == "covariates":
            values = rng.normal(size=(3, self.subjects))[:, data.id]
            return data.assign(z1=values[0], z2=values[1], z3=values[2])
        return data

    def estimate(self, data: pd.DataFrame, rng: np.random.Generator):
        """Return the fit, or for the feature "sampled" the posterior."""
        model = smskew.mixedlm(
            self.formula,
            data,
            re_family=self.family,
            center=self.feature != "uncentred",
            left_censored="under" if self.feature == "censored" else None,
        )
        if self.feature == "sampled":
            return model.sample(250, chains=2, rng=rng, progress=False)
        return model.fit(progress=False)

    def _positive_effects(self, rng: np.random.Generator) -> np.ndarray:
        """Draw each subject's effect, with an sd of one and a lower edge at zero."""
        normal = rng.normal(size=self.subjects)
        with_mean_one = {
            "half-normal": np.abs(normal) * np.sqrt(np.pi / 2),
            "gamma": rng.gamma(2, 0.5, self.subjects),
            "lognormal": np.exp(0.8 * normal - 0.32),
        }
        return _MEANS[self.effects] * with_mean_one[self.effects]

    def _changed(
        self, effects: np.ndarray, x: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Let the covariate act on the effects, so that their mean is linear in it."""
        if self.change == "responders":
            return effects + RESPONSE * (rng.random(len(x)) < self.size * x)
        factor = 1 + (self.size - 1) * x
        if self.change == "multiplies":
            return effects * factor
        return (effects - _MEANS[self.effects]) * factor + SHIFT * x
