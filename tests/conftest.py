"""Fixtures for the whole suite."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

# The matrices are small, so parallel workers gain nothing from BLAS threads.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared_data():
    """Load a data set that cannot be shipped, from the folder named by SMSKEW_DATA.

    ``shared_data("tumor")`` reads ``tumor.csv`` as a new DataFrame, and a name
    that ends in ``.json`` is parsed as such. Without the variable the test skips.
    """
    folder = os.environ.get("SMSKEW_DATA")
    if not folder:
        pytest.skip("set SMSKEW_DATA to the folder that holds the papers' data sets")

    def load(name):
        if name.endswith(".json"):
            return json.loads(Path(folder, name).read_text(encoding="utf-8"))
        return pd.read_csv(Path(folder, f"{name}.csv"))

    return load


@pytest.fixture
def peer_data(shared_data):
    """Load a data set of R's, with its factors' levels in R's order."""

    def load(name):
        data = shared_data(f"peers/{name}")
        for column, levels in shared_data("peers/levels.json").get(name, {}).items():
            data[column] = pd.Categorical(data[column].astype(str), [*map(str, levels)])
        return data

    return load


@pytest.fixture
def peer(shared_data, peer_data):
    """Load a model of the peers' results, and its data."""

    def load(name, section="small_sample"):
        entry = shared_data("peers/reference.json")[section]["models"][name]
        entry["r_formula"] = entry["r_formula"].replace("yield", 'Q("yield")')
        return entry, peer_data(entry["data"])

    return load
