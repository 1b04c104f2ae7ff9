"""R's functions, for a formula whose author has not defined their names.

A formula keeps them as it keeps the caller's own, and saved files hold their names.
"""

from functools import reduce
from typing import Any

import numpy as np
import patsy.builtins


def log(x: Any, base: float | None = None) -> Any:
    """Return the logarithm of ``x``, natural unless a base is given, as in R.

    numpy's ``log`` would take the base for an array to write to.
    """
    return np.log(x) if base is None else np.log(x) / np.log(base)


def c(*values: Any) -> list[Any]:
    """Return the values as a list, like R's ``c``."""
    return list(values)


def pmax(*values: Any) -> Any:
    """Return the largest of the values in each row."""
    return reduce(np.maximum, values)


def pmin(*values: Any) -> Any:
    """Return the smallest of the values in each row."""
    return reduce(np.minimum, values)


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Return ``yes`` in the rows where the test holds, and ``no`` in the others."""
    return np.where(test, yes, no)


class _Remembered:
    """An adapter from one of formulaic's transforms, which are R's, to patsy."""

    name: str

    def __init__(self) -> None:
        self.state: dict[str, Any] = {}

    def transform(self, x: Any, *args: Any, **options: Any) -> Any:
        """Apply R's ``poly`` or ``scale`` to ``x``, as formulaic implements it.

        The first call learns the parameters, such as the mean and standard deviation,
        and later calls reuse them.
        """
        from formulaic.transforms import TRANSFORMS

        x = np.asarray(x, dtype=float)
        return np.asarray(TRANSFORMS[self.name](x, *args, **options, _state=self.state))

    memorize_chunk = transform

    def memorize_finish(self) -> None:
        """Do nothing: patsy calls this once a transform has seen all the fitted data,
        but this one has already learnt its parameters.
        """


class _Poly(_Remembered):
    """R's ``poly`` as a stateful transform for patsy."""

    name = "poly"


class _Scale(_Remembered):
    """R's ``scale`` as a stateful transform for patsy."""

    name = "scale"


def poly(*args: Any, **options: Any) -> Any:
    """Return orthogonal polynomials of a variable, like R's ``poly``, under patsy."""
    return _Poly().transform(*args, **options)


def scale(*args: Any, **options: Any) -> Any:
    """Centre a variable and divide it by its standard deviation, like R's ``scale``.

    The variance has the divisor n − 1, whereas patsy's own ``scale`` has n.
    """
    return _Scale().transform(*args, **options)


vars(poly)["__patsy_stateful_transform__"] = _Poly
vars(scale)["__patsy_stateful_transform__"] = _Scale


def patsy_factor(x: Any, levels: Any = None) -> Any:
    """Mark ``x`` as categorical, like R's ``factor``, under patsy."""
    return patsy.builtins.C(x, levels=levels)


def formulaic_factor(x: Any, levels: Any = None) -> Any:
    """Mark ``x`` as categorical, like R's ``factor``, under formulaic."""
    from smskew.data.formula.formulaic_engine import categorical

    return categorical(x, levels=levels)


_SHARED = {
    "log": log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "c": c,
    "pmax": pmax,
    "pmin": pmin,
    "ifelse": ifelse,
    "TRUE": True,
    "FALSE": False,
}
_FACTORS = "factor", "as_factor"
#: The R functions and constants that a formula may use, by engine and then by name.
R_FUNCTIONS: dict[str, dict[str, Any]] = {
    "patsy": _SHARED
    | dict.fromkeys(_FACTORS, patsy_factor)
    | {"poly": poly, "scale": scale},
    "formulaic": _SHARED | dict.fromkeys(_FACTORS, formulaic_factor),
}
