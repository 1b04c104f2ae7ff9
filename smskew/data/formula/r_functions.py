"""R's functions, for a formula whose author has not defined their names.

A formula keeps them as it keeps the caller's own, and saved files hold their names.
"""

from functools import reduce
from typing import Any

import numpy as np
import patsy.builtins


def log(x: Any, base: float | None = None) -> Any:
    """numpy's would take a base for the array to write to."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def c(*values: Any) -> list[Any]:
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
    """One of formulaic's transforms, which are R's, in patsy's protocol."""

    name: str

    def __init__(self) -> None:
        self.state: dict[str, Any] = {}

    def transform(self, x: Any, *args: Any, **options: Any) -> Any:
        from formulaic.transforms import TRANSFORMS

        x = np.asarray(x, dtype=float)
        return np.asarray(TRANSFORMS[self.name](x, *args, **options, _state=self.state))

    memorize_chunk = transform

    def memorize_finish(self) -> None:
        """The first call has already learnt all there is."""


class _Poly(_Remembered):
    name = "poly"


class _Scale(_Remembered):
    name = "scale"


def poly(*args: Any, **options: Any) -> Any:
    """Orthogonal polynomials, for patsy."""
    return _Poly().transform(*args, **options)


def scale(*args: Any, **options: Any) -> Any:
    """patsy's own divides by n rather than by n − 1."""
    return _Scale().transform(*args, **options)


vars(poly)["__patsy_stateful_transform__"] = _Poly
vars(scale)["__patsy_stateful_transform__"] = _Scale


def patsy_factor(x: Any, levels: Any = None) -> Any:
    return patsy.builtins.C(x, levels=levels)


def formulaic_factor(x: Any, levels: Any = None) -> Any:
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
#: By engine.
R_FUNCTIONS: dict[str, dict[str, Any]] = {
    "patsy": _SHARED
    | dict.fromkeys(_FACTORS, patsy_factor)
    | {"poly": poly, "scale": scale},
    "formulaic": _SHARED | dict.fromkeys(_FACTORS, formulaic_factor),
}
