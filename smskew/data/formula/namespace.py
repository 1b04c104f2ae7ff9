"""The caller's variables: capturing them, and keeping those that a formula uses."""

from __future__ import annotations

import copy
import importlib
import numbers
import pickle
import sys
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from smskew.storage.record import flatten, rebuild, recorded

_R_FUNCTIONS = "smskew.data.formula.r_functions"
_MUTABLE_DATA = (list, dict, set, np.ndarray, pd.Series, pd.DataFrame)


def caller_namespace(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """Return the variables that a formula may refer to.

    Parameters
    ----------
    eval_env : None, int, mapping or patsy.EvalEnvironment
        As in statsmodels: None for the caller's variables, a number of further
        frames to go up, -1 for no variables, or the variables themselves.
    depth : int
        Where the caller is: 1 is the caller of the function that calls this one.

    Returns
    -------
    mapping
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "with_outer_namespace"):
        return ChainMap(eval_env.namespace)
    extra = 0 if eval_env is None else eval_env
    if not isinstance(extra, numbers.Integral):
        raise TypeError(
            "eval_env must be None, an integer, a dict or a patsy EvalEnvironment, "
            f"not {type(eval_env).__name__}."
        )
    if extra == -1:
        return {}
    if extra < 0:
        raise ValueError(f"eval_env must be -1 or more, not {extra}.")
    try:
        frame = sys._getframe(depth + int(extra) + 1)
    except ValueError:
        raise ValueError(f"eval_env={extra} is deeper than the call stack.") from None
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@recorded("variables")
class KeptVariables:
    """The caller's functions, modules and constants that one formula uses.

    Each is pickled apart and restored only when needed, so that a saved fit still
    opens where one of its functions is not defined.
    """

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._values = {
            name: copy.deepcopy(value) if isinstance(value, _MUTABLE_DATA) else value
            for name, value in variables.items()
        }
        self._stored: dict[str, Any] = {}

    def as_dict(self) -> dict[str, Any]:
        """Return the user's functions, modules and constants that the formula uses, by
        name, unpickling any that came from a saved model.
        """
        for name, stored in self._stored.items():
            if name not in self._values:
                self._values[name] = _restore(name, stored)
        return dict(self._values)

    def __getstate__(self) -> dict[str, Any]:
        stored = {name: _store(name, value) for name, value in self._values.items()}
        return {"_values": {}, "_stored": self._stored | stored}

    _state = __getstate__

    def __deepcopy__(self, memo: dict[int, Any]) -> KeptVariables:
        # Nothing here changes, and a copy should not need what only pickling needs.
        return self


def _store(name: str, value: Any) -> Any:
    """Serialise a function, module or constant that a formula uses, so that it can be
    saved with the model.

    A module becomes its name, one of our versions of R's functions ("R", name), and any
    other value its pickle. ``name`` is for the error message.
    """
    if isinstance(value, ModuleType):
        return value.__name__
    if getattr(value, "__module__", None) == _R_FUNCTIONS:
        return ("R", value.__name__)
    try:
        return pickle.dumps(flatten(value, {}))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise pickle.PicklingError(
            f"The formula uses {name!r}, which cannot be pickled ({error}). Define it "
            "with def at the top level of a module, or compute the column beforehand."
        ) from error


def _restore(name: str, stored: Any) -> Any:
    """Recover a function, module or constant that a saved model's formula uses, or
    raise an error that names it.

    ``stored`` is a module's name, ("R", name) for one of our versions of R's functions,
    or a pickle.
    """
    try:
        if isinstance(stored, str):
            return importlib.import_module(stored)
        if isinstance(stored, tuple):
            return getattr(importlib.import_module(_R_FUNCTIONS), stored[1])
        return rebuild(pickle.loads(stored), {})
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"The formula uses {name!r}, which cannot be found in this process "
            f"({error}). Define or install it as it was when the model was saved."
        ) from error
