"""Loops that numba compiles on their first use, and then keeps on disk.

Only the samplers import this, so no fit waits for the compiler.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from scipy import special

from smskew.numerics.arrays import Array
from smskew.numerics.code_cache import SealedCache
from smskew.numerics.special import LOG_2PI, mills_ratio

Function = TypeVar("Function", bound=Callable[..., Any])

#: The table of log Φ starts at minus this. An asymptotic series serves below it.
_LEFT = 40
#: The table ends here, where log Φ is within 1e-9 of zero.
_RIGHT = 6
#: The number of the table's knots in each unit of the argument.
_KNOTS = 1024


def compiled(function: Function) -> Function:
    """Decorate a function so that numba compiles it, and caches it on disk, for Python
    to call.

    A division by zero gives no error. In place of a numpy Generator, the function must
    take the generator's addresses from ``stream_of``.
    """
    dispatcher: Any = numba.njit(function, error_model="numpy")
    with suppress(RuntimeError):  # There is no folder to write to.
        dispatcher._cache = SealedCache(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        """Call the compiled function, and raise Ctrl-C as itself if numba wraps it."""
        try:
            return dispatcher(*arguments)
        except SystemError as error:
            # numba raises this if Ctrl-C arrives while it hands back an array.
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            raise (cause or error) from None

    return cast(Function, call)


def inner(function: Function) -> Function:
    """Decorate a function so that numba-compiled code can call it.

    Called from Python, it runs as plain Python.
    """
    return cast(Function, register_jitable(error_model="numpy")(function))


def innermost(function: Function) -> Function:
    """Decorate a function that allocates no array, so that numba-compiled code can call
    it without the cost of reference counting.
    """
    return cast(Function, register_jitable(error_model="numpy", _nrt=False)(function))


@cache
def probit_table() -> Array:
    """Return the table, (knots, 4), from which ``log_probit`` interpolates log Φ.

    The columns are log Φ and its slope, less their leading terms for negative
    arguments, and then the rise of each to the next knot.
    """
    knots = np.arange(-_LEFT, _RIGHT + 2 / _KNOTS, 1 / _KNOTS)
    left = np.minimum(knots, 0)
    values = np.c_[special.log_ndtr(knots) + left**2 / 2, mills_ratio(knots) + left]
    return np.hstack([values[:-1], np.diff(values, axis=0)])


@innermost
def log_probit(table: Array, x: float) -> tuple[float, float]:
    """Return the log normal distribution function ``log Φ(x)`` and its derivative, to
    about 1e-7, by interpolating in the ``table`` from ``probit_table()``.
    """
    if not x > -_LEFT:
        square = x * x
        series = (2.5 / square - 1) / square - np.log(-x) - LOG_2PI / 2
        return series - square / 2, -x - (1 - 2 / square) / x
    place = (x if x < _RIGHT else _RIGHT) + _LEFT
    place *= _KNOTS
    knot = np.uintp(place)
    left = 0.0 if x > 0 else x
    value = table[knot, 0] + (place - knot) * table[knot, 2]
    return value - left**2 / 2, table[knot, 1] + (place - knot) * table[knot, 3] - left
