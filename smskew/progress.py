"""A progress line that only a long computation shows."""

from __future__ import annotations

import sys
import time
from typing import Any

#: Seconds of silence before ``progress=None`` shows anything.
_PATIENCE = 5.0


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, rather than a log."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # It is closed, or is not a file.
        return False


class Progress:
    """Counts steps on standard error. Use it in a ``with`` block.

    ``show`` is True for always, False for never, and None for once it has been long,
    if someone is there to see it.
    """

    def __init__(
        self,
        label: str,
        show: bool | None,
        total: int | None = None,
        unit: str = "step",
    ) -> None:
        self._settings = {"desc": label, "total": total, "unit": unit, "leave": False}
        if sys.stderr is None or (show is None and not _is_watched()):
            show = False
        self._due = time.monotonic() + (
            _PATIENCE if show is None else 0.0 if show else float("inf")
        )
        self._count = 0
        self._bar: Any = None

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1, remark: str = "") -> None:
        """Record finished steps."""
        if self._bar is None and time.monotonic() >= self._due:
            from tqdm.auto import tqdm  # Slow to import, and most fits never need it.

            self._bar = tqdm(initial=self._count, **self._settings)
        self._count += steps
        if self._bar is not None:
            self._bar.set_postfix_str(remark, refresh=False)
            self._bar.update(steps)
