"""Simulated trials with known parameters, for the studies of calibration."""

import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

import smskew

#: The fixed terms of each design. Only the intercept and time have an effect.
FIXED = {
    "balanced": "arm * t",
    "three arms": "arm * t",
    "covariate": "arm + x + t",
    "crossover": "arm * dose + t",
    "many terms": "arm + x + z + w + t",
    "two visits": "arm * t",
    "long": "arm * t",
    "rare arm": "arm + t",
}
INTERCEPT, SLOPE = 10.0, 0.5
#: The degrees of freedom of t effects.
NU = 4.0
#: λ/√(1 + λ²) of the skew-normal effects.
_LEANS = {"half-normal": 1.0, "skew-normal": 3 / np.sqrt(10)}


@dataclass(frozen=True)
class Cell:
    """One setting of a study."""

    subjects: int
    #: "normal", "half-normal", "lognormal", "t", "skew-normal" (λ = 3), "uniform",
    #: "bimodal", or "shared t", whose weight scales the errors too.
    effects: str
    family: str
    design: str = "balanced"
    #: The number of random effects: an intercept, and perhaps a slope.
    q: int = 1
    #: The intercepts' standard deviation over the errors'.
    ratio: float = 3.0
    error_family: str | None = None
    #: The errors' AR(1) coefficient, which is then estimated.
    ar: float | None = None

    @property
    def formula(self) -> str:
        return f"y ~ {FIXED[self.design]} + ({'1 + t' if self.q > 1 else '1'} | id)"

    @property
    def cov_re(self) -> np.ndarray:
        slope = 0.2 * self.ratio
        linked = 0.3 * self.ratio * slope
        full = np.array([[self.ratio**2, linked], [linked, slope**2]])
        return full[: self.q, : self.q]

    @property
    def is_in_the_family(self) -> bool:
        """Whether the fitted family holds the true one."""
        skewed = (
            self.effects in ("half-normal", "skew-normal") and "skew" in self.family
        )
        student = self.family in ("t", "skew-t") and self.effects == {
            None: "shared t",
            "normal": "t",
        }.get(self.error_family)
        return self.effects == "normal" or skewed or student

    def truth(self) -> dict[str, float]:
        """The true value of each parameter, sd and correlation that a fit may show."""
        share = (NU - 2) / NU if self.effects in ("t", "shared t") else 1.0
        lean = _LEANS.get(self.effects, 0.0)
        delta = np.linalg.cholesky(self.cov_re)[:, 0] * lean
        delta /= np.sqrt(1 - 2 * lean**2 / np.pi)
        dispersion = share * self.cov_re + 2 / np.pi * np.outer(delta, delta)
        values = {"scale": share if self.effects == "shared t" else 1.0, "sd(error)": 1}
        for j, name in enumerate(["Intercept", "t"][: self.q]):
            values[f"D.{name}"], values[f"delta.{name}"] = dispersion[j, j], delta[j]
            values[f"sd({name})"] = np.sqrt(self.cov_re[j, j])
        if self.family in ("t", "skew-t"):
            values["nu"] = NU if share < 1 else np.inf
        return values | {
            "D.Intercept.t": dispersion[0, -1],
            "corr(Intercept, t)": 0.3,
            "delta.error": 0.0,
            "ar.L1": self.ar,
        }

    def rng(self, replicate: int, seed: int = 0) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(repr(self).encode()), replicate, seed])

    def model(self, data: pd.DataFrame) -> smskew.SkewMixedLM:
        return smskew.mixedlm(
            self.formula,
            data,
            re_family=self.family,
            error_family=self.error_family,
            correlation=None if self.ar is None else smskew.AR(1),
            time="t",
        )

    def draw(self, rng: np.random.Generator, further: int = 0) -> pd.DataFrame:
        """A trial. With ``further`` visits, those rows are marked ``ahead``."""
        m = self.subjects
        visits = {"two visits": 2, "long": 12}.get(self.design, 5)
        n, who = visits + further, np.arange(m)
        subject = pd.DataFrame({"id": who, "arm": np.take(list("abc"), self._arms())})
        subject["x"], subject["z"] = rng.exponential(size=m), rng.normal(size=m)
        subject["w"] = rng.uniform(size=m)
        data = subject.loc[np.repeat(who, n)].reset_index(drop=True)
        data["t"] = np.tile(np.arange(n, dtype=float), m)
        data["dose"] = (data.t + data.id // 2) % 2 + 0.5 * data.z
        data["ahead"] = data.t >= visits
        effects, errors = self._effects_and_errors(rng, n)
        own = effects[data.id, 0] + (self.q > 1) * effects[data.id, -1] * data.t
        data["y"] = INTERCEPT + SLOPE * data.t + own + errors.ravel()
        if self.design in ("covariate", "crossover"):  # A third drop out early.
            last = np.where(who % 3 == 1, rng.integers(0, visits - 1, m), visits)
            data = data[(data.t <= last[data.id]) | data.ahead]
        return data

    def _arms(self) -> np.ndarray:
        who = np.arange(self.subjects)
        if self.design == "three arms":
            return np.take([0, 1, 2, 0, 1, 0], who % 6)
        every = {"covariate": 4, "rare arm": 10}.get(self.design, 2)
        return (who % every == 1).astype(int)

    def _effects_and_errors(
        self, rng: np.random.Generator, n: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """With the covariance ``cov_re`` and a variance of one, whatever their law."""
        m = self.subjects
        standard, errors = rng.normal(size=(m, self.q)), rng.normal(size=(m, n))
        for j in range(1, n * (self.ar is not None)):
            errors[:, j] *= np.sqrt(1 - self.ar**2)
            errors[:, j] += self.ar * errors[:, j - 1]
        first = standard[:, 0]
        if delta := _LEANS.get(self.effects):
            skewed = delta * (np.abs(first) - np.sqrt(2 / np.pi))
            skewed += np.sqrt(1 - delta**2) * rng.normal(size=m)
            standard[:, 0] = skewed / np.sqrt(1 - 2 * delta**2 / np.pi)
        elif self.effects == "lognormal":
            standard[:, 0] = (np.exp(first) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
        elif self.effects == "uniform":
            standard[:, 0] = rng.uniform(-1, 1, m) * np.sqrt(3)
        elif self.effects == "bimodal":
            standard[:, 0] = (first + 4 * (rng.random(m) < 0.25) - 1) / 2
        elif self.effects in ("t", "shared t"):
            stretch = np.sqrt((NU - 2) / rng.chisquare(NU, size=(m, 1)))
            standard *= stretch
            errors *= stretch if self.effects == "shared t" else 1.0
        return standard @ np.linalg.cholesky(self.cov_re).T, errors
