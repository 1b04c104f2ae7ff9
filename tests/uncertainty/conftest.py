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


@pytest.fixture
def peer(shared_data):
    """A model of the peers' ``small_sample`` results, and its data."""

    def load(name):
        entry = shared_data("peers/reference.json")["small_sample"]["models"][name]
        data = shared_data(f"peers/{entry['data']}")
        for column, levels in shared_data("peers/levels.json")[entry["data"]].items():
            data[column] = pd.Categorical(data[column].astype(str), [*map(str, levels)])
        return entry, data

    return load
