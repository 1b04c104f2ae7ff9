"""Loops that numba compiles on their first use, and then keeps on disk.

Only the samplers import this, so no fit waits for the compiler. What is kept is
renewed when the function's own file changes. After editing a compiled function that
another file calls, delete the ``__pycache__`` folders.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from scipy import special

from smskew.numerics.arrays import Array
from smskew.numerics.special import LOG_2PI, mills_ratio

Function = TypeVar("Function", bound=Callable[..., Any])

#: The ends of a table of log Φ, and its knots in each unit.
_LEFT, _RIGHT, _KNOTS = 40, 6, 1024


def compiled(function: Function) -> Function:
    """As in numpy, a division by zero gives no error."""
    try:
        return cast(Function, numba.njit(function, cache=True, error_model="numpy"))
    except RuntimeError:  # There is no folder to write to.
        return cast(Function, numba.njit(function, error_model="numpy"))


def inner(function: Function) -> Function:
    """For compiled code to call. It compiles sooner, and from Python it is Python."""
    return cast(Function, register_jitable(error_model="numpy")(function))


def innermost(function: Function) -> Function:
    """The same for one that makes no array, and so need not count references."""
    return cast(Function, register_jitable(error_model="numpy", _nrt=False)(function))


@cache
def probit_table() -> Array:
    """At each knot: log Φ and its slope, less their leading terms on the left.

    Then come their rises to the next knot.
    """
    knots = np.arange(-_LEFT, _RIGHT + 2 / _KNOTS, 1 / _KNOTS)
    left = np.minimum(knots, 0)
    values = np.c_[special.log_ndtr(knots) + left**2 / 2, mills_ratio(knots) + left]
    return np.hstack([values[:-1], np.diff(values, axis=0)])


@innermost
def log_probit(table: Array, x: float) -> tuple[float, float]:
    """``log Φ`` and its slope, to about 1e-7."""
    if not x > -_LEFT:
        square = x * x
        series = (2.5 / square - 1) / square - np.log(-x) - LOG_2PI / 2
        return series - square / 2, -x - (1 - 2 / square) / x
    place = (x if x < _RIGHT else _RIGHT) + _LEFT
    place *= _KNOTS
    knot, left = np.uintp(place), 0.0 if x > 0 else x
    value = table[knot, 0] + (place - knot) * table[knot, 2]
    return value - left**2 / 2, table[knot, 1] + (place - knot) * table[knot, 3] - left
