"""Small awkward panels under unlike families, for the package and for the oracle."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from pairing_oracle import Part, Subject

import smskew

SAHU = "sahu-skew-normal"
TAILS = {
    "normal": {},
    "t": {"nu": 4.5},
    "slash": {"nu": 2.2},
    "contaminated-normal": {"nu": 0.2, "gamma": 0.15},
}
#: Every pairing that is not one kernel and that ``fit`` takes with two effects.
FITTED = [
    ("normal", "skew-normal"),
    ("skew-normal", "skew-normal"),
    (SAHU, "normal"),
    *((effects, SAHU) for effects in ("normal", "skew-normal", SAHU)),
    *(
        pair
        for tail in list(TAILS)[1:]
        for pair in (
            ("normal", tail),
            ("skew-normal", tail),
            (tail, "normal"),
            (f"skew-{tail}", "normal"),
        )
    ),
]
DISPERSION = np.array([[2.0, 0.3, -0.2], [0.3, 0.5, 0.1], [-0.2, 0.1, 0.8]])
SCALE, RHO = 0.7, 0.6


def split(name):
    """A family's kind of skewness, and its tail."""
    kind = "sahu" if name == SAHU else "azzalini" if "skew" in name else None
    return kind, name.removeprefix("sahu-").removeprefix("skew-")


@dataclass(frozen=True)
class Case:
    """``reach`` is how far the effects' skewness goes to its edge, from 0 to 1."""

    effects: str
    errors: str
    q: int = 2
    center: bool = True
    serial: bool = False
    reach: float = 0.85
    direction: tuple = (1.0, -0.4, 0.3)
    shape: float = -2.0
    tail: dict = field(default_factory=dict)
    spread: float = 1.0
    sizes: tuple = (1, 2, 5, 9)
    #: Added to all rows of the second subject, and to one row of the third.
    shift: float = 0.0

    @property
    def dispersion(self):
        return self.spread**2 * DISPERSION[: self.q, : self.q]

    @cached_property
    def delta(self):
        kind, way = split(self.effects)[0], np.array(self.direction[: self.q])
        loadings = np.diag(way) if kind == "sahu" else way[:, None]
        longest = np.linalg.eigvalsh(
            loadings.T @ np.linalg.solve(self.dispersion, loadings)
        )
        return way * self.reach / np.sqrt(longest[-1]) * (kind is not None)

    @property
    def delta_error(self):
        return np.sqrt(SCALE) * np.sin(np.arctan(self.shape)) * ("skew" in self.errors)

    def values(self, family):
        defaults = TAILS[split(family)[1].removeprefix("independent-")]
        return {name: self.tail.get(name, value) for name, value in defaults.items()}

    @property
    def options(self):
        return {
            "re_family": self.effects,
            "error_family": self.errors,
            "center": self.center,
            "time": "t",
            "correlation": smskew.CAR1() if self.serial else None,
        }

    @property
    def parameters(self):
        tails = [self.values(self.effects), self.values(self.errors)]
        if split(self.effects)[1] == split(self.errors)[1]:
            tails.pop()
        return {
            "fe_params": [3.0, -0.5],
            "dispersion_re": self.dispersion,
            "scale": SCALE,
            "delta_re": self.delta,
            "delta_error": self.delta_error,
            "tail_params": [value for tail in tails for value in tail.values()],
            "corr_params": [RHO] * self.serial,
        }

    @property
    def formula(self):
        return f"y ~ t + ({' + '.join(['1', 't', 'x'][: self.q])} | id)"

    @cached_property
    def data(self):
        rng, n = np.random.default_rng(1), sum(self.sizes)
        data = pd.DataFrame({"id": np.repeat(range(len(self.sizes)), self.sizes)})
        data["t"] = data.groupby("id").cumcount() * 0.5 + rng.uniform(-0.5, -0.1, n)
        data["x"] = rng.normal(size=n)
        data["y"] = smskew.simulate(
            self.formula, data, rng=2, **self.parameters, **self.options
        )
        data.loc[data["id"] == 1, "y"] += self.shift
        data.loc[(data["id"] == 2).idxmax(), "y"] += self.shift
        return data

    @cached_property
    def model(self):
        return smskew.mixedlm(self.formula, self.data, **self.options)

    @cached_property
    def params(self):
        return self.model.make_params(**self.parameters)

    def z(self, rows):
        return np.c_[np.ones(len(rows)), rows["t"], rows["x"]][:, : self.q]

    def links(self, rows, times):
        lags = np.abs(rows["t"].to_numpy()[:, None] - np.asarray(times))
        return RHO**lags if self.serial else 1.0 * (lags == 0)

    def oracle(self, label):
        rows = self.data[self.data["id"] == label]
        parts = (
            Part(
                split(name)[0], delta, split(name)[1], tuple(self.values(name).values())
            )
            for name, delta in (
                (self.effects, self.delta),
                (self.errors, self.delta_error),
            )
        )
        return Subject(
            rows["y"] - 3.0 + 0.5 * rows["t"],
            self.z(rows),
            self.dispersion,
            SCALE,
            *parts,
            self.center,
            self.links(rows, rows["t"]),
        )


def label(case):
    """A test's name: the pairing and what differs from the defaults."""
    usual = vars(Case("", ""))
    return "-".join(
        f"{k}={v}" for k, v in vars(case).items() if k in usual and v != usual[k]
    )
