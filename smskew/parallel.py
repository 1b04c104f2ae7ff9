"""Independent tasks on joblib, whatever its backend."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from smskew.progress import Progress

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def seeds(rng: Any, count: int) -> list[np.random.SeedSequence]:
    """One stream for each task, so that it does not matter who runs which."""
    entropy = np.random.default_rng(rng).integers(2**63, size=4)
    return np.random.SeedSequence(entropy.tolist()).spawn(count)


def run_tasks(
    work: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    label: str,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Outcome]:
    """``work`` of each task, in order."""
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
