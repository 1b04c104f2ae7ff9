"""Small awkward panels, each described twice: to the package and to the oracle."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

import oracle
import smskew

#: Name: the class that holds tail parameters fixed, and the values to use.
FAMILIES = {
    "normal": (smskew.Normal, {}),
    "t": (smskew.StudentT, {"nu": 4.5}),
    "slash": (smskew.Slash, {"nu": 2.2}),
    "contaminated-normal": (smskew.ContaminatedNormal, {"nu": 0.2, "gamma": 0.15}),
    "skew-normal": (smskew.SkewNormal, {}),
    "skew-t": (smskew.SkewT, {"nu": 4.5}),
    "skew-slash": (smskew.SkewSlash, {"nu": 2.2}),
    "skew-contaminated-normal": (
        smskew.SkewContaminatedNormal,
        {"nu": 0.2, "gamma": 0.15},
    ),
}
SKEWED = [name for name in FAMILIES if name.startswith("skew-")]

STEP = 2.0  # the time between scheduled visits

#: Name: the package's structure, the oracle's matrix, and the parameters.
STRUCTURES = {
    "independent": (None, oracle.independent, {}),
    "ar1": (smskew.AR(1), oracle.arma([0.6], step=STEP), {"ar.L1": 0.6}),
    "ar3": (
        smskew.AR(3),
        oracle.arma([-0.4, 0.3, 0.2], step=STEP),
        {"ar.L1": -0.4, "ar.L2": 0.3, "ar.L3": 0.2},
    ),
    "arma12": (
        smskew.ARMA(1, 2),
        oracle.arma([0.5], [0.4, -0.2], step=STEP),
        {"ar.L1": 0.5, "ma.L1": 0.4, "ma.L2": -0.2},
    ),
    "car1": (smskew.CAR1(), oracle.car1(0.75), {"rho": 0.75}),
    "dec": (smskew.DEC(), oracle.dec(0.7, 0.6), {"rho": 0.7, "power": 0.6}),
    "compound": (
        smskew.CompoundSymmetry(),
        oracle.compound_symmetry(0.35),
        {"rho": 0.35},
    ),
}

#: Name: the random terms, and the columns in each block of D.
EFFECTS = {
    "intercept": ("(1 | id)", [["Intercept"]]),
    "slope": ("(1 + t | id)", [["Intercept", "t"]]),
    "no-intercept": ("(0 + t + x | id)", [["t", "x"]]),
    "three": ("(1 + t + x | id)", [["Intercept", "t", "x"]]),
    "diagonal": ("(1 + t || id)", [["Intercept"], ["t"]]),
    "blocks": ("(1 + t | id) + (0 + x | id)", [["Intercept", "t"], ["x"]]),
}

#: The visits that each subject attended: full series, gaps, late entry, one row.
ATTENDED = {
    "ann": [0, 1, 2, 3, 4, 5],
    "bob": [0, 1, 3, 4, 7],
    "cat": [2],
    "dan": [0, 2, 3, 4, 5, 6, 7, 8, 11],
    "eve": [1, 5],
    "fay": [3, 4],
    "gus": [0, 1, 2, 3, 4, 5],
}

FIXED = {"Intercept": 10.0, "x": -0.7, "t": 2.0}
DISPERSION = np.array([[2.0, 0.5, -0.2], [0.5, 0.9, 0.1], [-0.2, 0.1, 0.4]])


@dataclass(frozen=True)
class Scenario:
    """A model, its parameters, and data that the oracle draws from it."""

    family: str
    structure: str = "independent"
    effects: str | None = None
    center: bool = True
    skew_terms: tuple | None = None
    shape: tuple = (3.0, -1.5, 1.0)  # λ, as far as it is needed
    dispersion: np.ndarray = field(default_factory=DISPERSION.copy)
    tail: dict = field(default_factory=dict)  # overrides the values in FAMILIES
    held: tuple = ()  # the tail parameters that the family object fixes
    attended: dict = field(default_factory=ATTENDED.copy)

    # The oracle's side

    @property
    def _effects(self):
        # Compound symmetry cannot be told from a random intercept.
        default = "no-intercept" if self.structure == "compound" else "slope"
        return EFFECTS[self.effects or default]

    @property
    def random(self):
        return [name for block in self._effects[1] for name in block]

    @property
    def skewed(self):
        if self.family not in SKEWED:
            return []
        return list(self.skew_terms or self.random)

    @property
    def skew_re(self):
        return np.isin(self.random, self.skewed) * self.shape[: len(self.random)]

    @property
    def tail_params(self):
        return FAMILIES[self.family][1] | self.tail

    @property
    def corr_params(self):
        return STRUCTURES[self.structure][2]

    @property
    def _same_block(self):
        block = [i for i, names in enumerate(self._effects[1]) for _ in names]
        return np.equal.outer(block, block)

    @cached_property
    def truth(self):
        q = len(self.random)
        dispersion = self.dispersion[:q, :q] * self._same_block
        return oracle.Truth(
            fe_params=np.array(list(FIXED.values())),
            dispersion_re=dispersion,
            delta_re=oracle.delta_from_shape(dispersion, self.skew_re),
            scale=0.3,
            weight=oracle.Weight(self.family.removeprefix("skew-"), **self.tail_params),
            correlation=STRUCTURES[self.structure][1],
            center=self.center,
        )

    def visits(self, rows):
        def matrix(names):
            ones = np.ones(len(rows))
            return np.column_stack([rows.get(name, ones) for name in names])

        return oracle.Visits(matrix(FIXED), matrix(self.random), rows.time.to_numpy())

    def subject(self, label, data=None):
        """Condition on a subject's rows in data, by default the scenario's own."""
        data = self.data if data is None else data
        rows = data[data["id"] == label].dropna()
        return oracle.Subject(self.truth, self.visits(rows), rows.y.to_numpy())

    # Data

    def table(self, attended, seed=0):
        """Return rows for the given visits, shuffled and with an arbitrary index."""
        rng = np.random.default_rng(seed)
        pairs = [(label, k) for label, visits in attended.items() for k in visits]
        rows = pd.DataFrame(pairs, columns=["id", "visit"])
        rows["time"] = 1 + STEP * rows.visit
        if self.structure in ("car1", "dec"):
            rows["time"] += rng.uniform(-0.7, 0.7, len(rows))
        rows["t"] = (rows.time - 4) / 10
        rows["x"] = rng.normal(0.5, 1, len(rows))
        rows.index = 100 + 3 * rng.permutation(len(rows))
        return rows.iloc[rng.permutation(len(rows))]

    def with_response(self, table, seed=0):
        rng = np.random.default_rng(seed)
        draws = [
            pd.Series(self.truth.draw(self.visits(rows), 1, rng)[0], rows.index)
            for _, rows in table.groupby("id")
        ]
        return table.assign(y=pd.concat(draws))

    @cached_property
    def data(self):
        return self.with_response(self.table(self.attended))

    # The package's side

    @property
    def formula(self):
        return f"y ~ x + t + {self._effects[0]}"

    @property
    def options(self):
        family = self.family
        if self.held:
            values = {name: self.tail_params[name] for name in self.held}
            family = FAMILIES[family][0](**values)
        return {
            "re_family": family,
            "correlation": STRUCTURES[self.structure][0],
            "time": "time",
            "center": self.center,
            "skew_terms": self.skew_terms and list(self.skew_terms),
        }

    @property
    def params(self):
        """The free parameters, under the names and in the order that are promised."""
        truth, names, values = self.truth, self.random, dict(FIXED)
        for i, j in np.argwhere(np.tril(self._same_block)):
            label = names[i] if i == j else f"{names[j]}.{names[i]}"
            values[f"D.{label}"] = truth.dispersion_re[i, j]
        for name in self.skewed:
            values[f"delta.{name}"] = truth.delta_re[names.index(name)]
        values["scale"] = truth.scale
        values |= {k: v for k, v in self.tail_params.items() if k not in self.held}
        return pd.Series(values | self.corr_params)

    def model(self, data=None, **options):
        data = self.data if data is None else data
        return smskew.SkewMixedLM.from_formula(
            self.formula, data, **(self.options | options)
        )

    def results(self, data=None, **options):
        return self.model(data, **options).at(self.params)


#: Every family with every structure.
GRID = {
    f"{family}/{structure}": Scenario(family, structure)
    for family in FAMILIES
    for structure in STRUCTURES
}

#: The options, at parameters inside their range.
OPTIONS = {
    **{f"{name}/uncentred": Scenario(name, "ar1", center=False) for name in SKEWED},
    **{
        f"skew-t/{effects}": Scenario("skew-t", "ar1", effects)
        for effects in ("intercept", "three", "diagonal", "blocks")
    },
    "normal/blocks": Scenario("normal", effects="blocks"),
    "skew-intercept": Scenario("skew-normal", skew_terms=("Intercept",), center=False),
    "skew-slope": Scenario("skew-t", "car1", skew_terms=("t",)),
    "skew-two-of-three": Scenario(
        "skew-slash", effects="three", skew_terms=("Intercept", "x")
    ),
    "skew-one-block": Scenario("skew-t", effects="blocks", skew_terms=("t",)),
    "held-t": Scenario("t", held=("nu",)),
    "held-skew-t": Scenario("skew-t", "ar1", held=("nu",)),
    "held-skew-slash": Scenario("skew-slash", held=("nu",)),
    "held-gamma": Scenario("skew-contaminated-normal", held=("gamma",)),
    "held-both": Scenario("contaminated-normal", held=("nu", "gamma")),
}

#: Parameters on or near the edge of their range.
EDGES = {
    **{
        f"{name}/infinite-shape": Scenario(name, "ar1", shape=(2e12, -1e12))
        for name in SKEWED
    },
    "zero-shape": Scenario("skew-t", shape=(0.0, 0.0)),
    "singular": Scenario("t", dispersion=np.array([[4.0, 1.0], [1.0, 0.25]])),
    "skew-singular": Scenario("skew-t", dispersion=np.diag([2.0, 0.0]), shape=(3, 0)),
    "light-t": Scenario("skew-t", tail={"nu": 3000.0}),
    "light-slash": Scenario("skew-slash", tail={"nu": 400.0}),
    "heavy-t": Scenario("skew-t", tail={"nu": 3.0}),
    "heavy-slash": Scenario("skew-slash", tail={"nu": 1.5}),
    "long-series": Scenario(
        "skew-slash", "ar3", attended={"ann": range(150), "bob": range(0, 90, 2)}
    ),
}

SCENARIOS = GRID | OPTIONS | EDGES


def with_outliers(scenario, size):
    """Move one whole subject up, two down, and a single row of a fourth up."""
    data = scenario.data.copy()
    data.loc[data["id"] == "ann", "y"] += size
    data.loc[data["id"] == "bob", "y"] -= size
    data.loc[data["id"] == "cat", "y"] -= size
    data.loc[(data["id"] == "dan") & (data.visit == 4), "y"] += size
    return data
