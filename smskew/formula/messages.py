"""The errors, warnings and wording that the formula layer shares."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any

from statsmodels.tools.sm_exceptions import MissingDataError


class MissingValuesError(MissingDataError, ValueError):
    """The data have missing values and ``missing="raise"`` was asked for."""


def listing(values: Iterable[Any], limit: int = 5) -> str:
    """Quote the first few values, and count the rest."""
    items = list(values)
    shown = ", ".join(repr(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def count_rows(n: int) -> str:
    """Return "1 row", "2 rows" and so on."""
    return "1 row" if n == 1 else f"{n} rows"


def warn(message: str) -> None:
    """Issue a warning that points at the user's line, however deep we are."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("smskew."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
