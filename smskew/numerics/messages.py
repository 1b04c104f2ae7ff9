"""Checks of arguments, warnings, and the wording that messages share."""

import math
import sys
import warnings
from collections.abc import Iterable
from numbers import Integral
from types import FrameType
from typing import Any

from statsmodels.tools.sm_exceptions import MissingDataError


class MissingValuesError(MissingDataError, ValueError):
    """The data have missing values and ``missing="raise"`` was asked for."""


def listing(values: Iterable[Any], limit: int = 5) -> str:
    """Quote the first ``limit`` values for a message, and count the rest."""
    items = list(values)
    shown = ", ".join(repr(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def number(value: float) -> str:
    """Format a number to four decimals, or four digits if extreme; NaN is blank."""
    if math.isnan(value):
        return ""
    if value == 0 or 1e-3 <= abs(value) < 1e6:
        return f"{value + 0.0:.4f}"
    return f"{value:.3e}"


def count_rows(n: int) -> str:
    """Return "1 row", "2 rows" and so on."""
    return "1 row" if n == 1 else f"{n} rows"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's line, however deep we are."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("smskew."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def check_count(name: str, value: Any, least: int = 1, advice: str = "") -> int:
    """Return ``value`` as an int; raise ValueError unless it is a whole number of at
    least ``least``.

    The message calls the argument ``name``, and ends with ``advice``.
    """
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        problem = f"{name} must be a whole number, {least} or more; got {value!r}."
        raise ValueError(f"{problem} {advice}".rstrip())
    return int(value)
