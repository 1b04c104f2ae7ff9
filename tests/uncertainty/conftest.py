import json
from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture(scope="session")
def from_r():
    """What ``tests/reference/tables.R`` wrote."""
    path = Path(__file__).parents[1] / "reference" / "tables.json"
    return json.loads(path.read_text(encoding="utf-8"))


@pytest.fixture
def trial(from_r):
    """Its unbalanced trial of 24 subjects."""
    data = pd.DataFrame(from_r["data"]).drop(columns="_row", errors="ignore")
    return data.assign(
        arm=pd.Categorical(data.arm, ["placebo", "low", "high"]),
        phase=pd.Categorical(data.phase, ["early", "mid", "late"]),
    )
