"""The manual's table of what combines with what is true."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smskew

SAHU = "sahu-skew-normal"
#: For each row of the table, its effects and errors, and the same with no effect.
FAMILIES = {
    "Shared tails": (("skew-t", None), ("t", None)),
    "A tail on one part, or unlike tails": (("normal", "t"),) * 2,
    "Skewed errors, by subject": (("normal", "skew-normal"),) * 2,
    "Sahu errors": (("normal", SAHU),) * 2,
    "Independent t errors": (("normal", "independent-t"),) * 2,
    "Sahu effects": ((SAHU, "normal"),) * 2,
    "Dirichlet process": ((smskew.DirichletProcess(), None),) * 2,
}
#: For each column, the random terms and further options.
FEATURES = [
    ("(t | id)", {"correlation": smskew.AR(1)}),
    ("(0 | id)", {}),
    ("(t | id) + (1 | id:eye)", {"subject": "id"}),
    ("(t | id) + (1 | site)", {}),
    ("(t | id)", {"left_censored": "under"}),
]


def cells():
    page = (Path(__file__).parents[1] / "docs/which.md").read_text("utf-8")
    section = page.split("## What combines with what")[1].split("\n## ")[0]
    for line in re.findall(r"^\| (.*) \|$", section, re.MULTILINE)[1:]:
        family, *said = line.split(" | ")
        for column, text in enumerate(said):
            yield family, column, re.split("[,;]", text)[0]


def study():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(np.ndindex(16, 6), columns=["id", "t"])
    data["site"], data["eye"] = data.id // 4, data.t % 2
    own = (
        rng.exponential(size=(2, 16))[:, data.id] + rng.normal(size=(2, 16))[:, data.id]
    )
    y = own[0] + own[1] * data.t / 3 + rng.standard_t(6, len(data))
    return data.assign(y=y.clip(-1), under=y < -1)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(("family", "column", "said"), list(cells()))
def test_a_cell(family, column, said):
    (random, options), pairs = FEATURES[column], FAMILIES[family]
    effects, errors = pairs[random == "(0 | id)"]
    options = options | {"re_family": effects, "error_family": errors}
    if errors in ("independent-t", SAHU):  # Two take seconds.
        random = random.replace("(t |", "(1 |")
    if said == "no":
        with pytest.raises(ValueError):  # noqa: PT011 (each has its own reason)
            smskew.mixedlm(f"y ~ t + {random}", study(), **options)
        return
    model = smskew.mixedlm(f"y ~ t + {random}", study(), **options)
    if said == "both":
        assert np.isfinite(model.fit(cov_type="observed").llf)
    else:
        with pytest.raises(ValueError, match=r"sample\(\)"):
            model.fit()
    assert np.isfinite(model.sample(8, 4, chains=1, rng=0).fe_params).all()
