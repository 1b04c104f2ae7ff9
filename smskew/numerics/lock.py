"""One thread at a time reads a table, or writes a summary.

pandas swaps the process's warning filters in and out as it converts types. Two threads
that do so at once can leave the wrong ones behind.
"""

import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LOCK = threading.RLock()


def one_at_a_time(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function so that only one thread at a time runs any so decorated."""

    @functools.wraps(function)
    def locked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        """Call the wrapped function while holding the package's thread lock."""
        with _LOCK:
            return function(*args, **kwargs)

    return locked
