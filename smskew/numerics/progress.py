"""Long computations: a progress line, and independent tasks on joblib."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

#: Seconds of silence before ``progress=None`` shows anything.
_PATIENCE = 5.0


def _is_watched() -> bool:
    """Return whether standard error is a terminal or a notebook, rather than a log."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # It is closed, or is not a file.
        return False


class Progress:
    """A progress bar on standard error, for use in a ``with`` block.

    ``show`` is True for always and False for never. With None the bar appears after a
    few seconds, and only in a terminal or a notebook.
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
        """Count finished steps, and show the bar with a remark if it is due."""
        if self._bar is None and time.monotonic() >= self._due:
            from tqdm.auto import tqdm  # Slow to import, and most fits never need it.

            self._bar = tqdm(initial=self._count, **self._settings)
        self._count += steps
        if self._bar is not None:
            self._bar.set_postfix_str(remark, refresh=False)
            self._bar.update(steps)


Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def seeds(rng: Any, count: int) -> list[np.random.SeedSequence]:
    """Return ``count`` independent random seeds derived from ``rng``, one for each
    parallel task, so that results do not depend on which worker runs it.
    """
    entropy = np.random.default_rng(rng).integers(2**63, size=4)
    return np.random.SeedSequence(entropy.tolist()).spawn(count)


def run_tasks(
    work: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    label: str,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Outcome]:
    """Run ``work`` on each task in parallel, and return the outcomes in order."""
    from joblib import Parallel, delayed  # Kept out of ``import smskew``.

    outcomes = []
    with Progress(label, progress, total=len(tasks), unit="fit") as bar:
        try:
            parallel = Parallel(n_jobs, return_as="generator")
        except ValueError:  # Some backends return only when every task is done.
            parallel = Parallel(n_jobs)
        for outcome in parallel(map(delayed(work), tasks)):
            outcomes.append(outcome)
            bar.advance()
    return outcomes
