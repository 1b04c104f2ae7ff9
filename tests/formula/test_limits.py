"""A model too large to be meant is refused before it takes the memory."""

import subprocess
import sys

import pytest

import smskew

PROGRAM = """
import resource, sys
import numpy as np, pandas as pd, smskew

resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
rng = np.random.default_rng(0)
def table(subjects, rows):
    data = pd.DataFrame(np.ndindex(subjects, rows), columns=["n", "t"])
    return data.assign(id="p" + data.n.astype(str), y=rng.normal(size=len(data)))
small, large = table(30, 5), table(30_000, 3)
for engine in ("patsy", "formulaic"):
    for formula, data in [
        ("y ~ t + (id | t)", small),
        ("y ~ t + (id | t)", table(8, 5)),
        ("y ~ t + (0 + C(n) || t)", table(40, 8)),
        ("y ~ t + (C(t) | id)", table(40, 14)),
        ("y ~ t + (id | t)", large),
        ("y ~ t + id + (1 | n)", large),
        ("y ~ t + C(n // 2) + (1 | id)", large),
        ("y ~ t + n.astype(str) + (1 | id)", large),
        ("y ~ C(a):C(b) + (1 | id)", large.assign(a=large.n % 900, b=large.n % 901)),
    ]:
        try:
            smskew.mixedlm(formula, data, engine=engine)
        except ValueError as error:
            print(error)
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_under_a_cap_on_memory():
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True)
    lines = output.splitlines()
    assert len(lines) == 18
    for own in (lines[:9], lines[9:]):
        assert all("sides of the bar swapped" in line for line in own[:4])
        assert all("the limit is 2,000" in line for line in own[4:])


def test_orders_and_sticks_have_limits():
    with pytest.raises(ValueError, match=r"limit is 30.*step="):
        smskew.AR(365)
    with pytest.raises(ValueError, match="at most 10,000") as caught:
        smskew.DirichletProcess(truncation=10**7)
    sampler = str(caught.value).split('"')[1]
    assert smskew.DirichletProcess(sampler=sampler).sampler == "polya-urn"
