"""Checks of the numbers that users pass."""

from __future__ import annotations

from numbers import Integral
from typing import Any


def check_count(name: str, value: Any, least: int = 1, advice: str = "") -> int:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        problem = f"{name} must be a whole number, {least} or more; got {value!r}."
        raise ValueError(f"{problem} {advice}".rstrip())
    return int(value)
