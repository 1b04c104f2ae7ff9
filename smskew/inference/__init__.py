"""Tests, comparisons, profiles and resampling."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    """Import on demand two modules that held classes of results up to release 0.3."""
    if name in ("means", "profile"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
