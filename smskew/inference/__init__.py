"""Tests, comparisons, profiles and resampling."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    """Releases up to 0.3 had two classes of results in these modules."""
    if name in ("means", "profile"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
