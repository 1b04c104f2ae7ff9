"""The modules of earlier releases, under their old names.

The manual showed some of them, and the pickles of formats 0 and 1 name the rest.
"""

from __future__ import annotations

import importlib
import importlib.abc
import importlib.machinery
import sys
from functools import cache, partial
from types import ModuleType
from typing import Any

_FORMULA = (
    "arguments arrays empty_cells encoder formulaic_engine matrix namespace "
    "patsy_engine plain r_functions typical"
)
#: Each old module, and those that now hold its names.
MOVED = {f"formula.{name}": f"data.formula.{name}" for name in _FORMULA.split()} | {
    "bayes.averages": "",
    "component": "numerics.parameter",
    "conditional": "",
    "conditional.effect_draws": "prediction.effect_draws",
    "conditional.effects": "likelihood.interface",
    "correlation.factors": "numerics.factors",
    "correlation.times": "data.times",
    "formula": "numerics.messages",
    "formula.design": "data.design",
    "formula.products": "data.formula.matrix",
    "formula.times": "data.formula.clock",
    "inference.means": "results.marginal_means",
    "inference.profile": "results.profile",
    "inference.walker": "inference.tracer",
    "ml.anchor": "ml.regularized",
    "panel": "",
    "parameters.errors": "",
    "parameters.estimates": "",
    "problem": "likelihood.problem",
    "scaling": "data.scaling",
    "storage.removed": "data.design",
    "variance": "parameters.covariance.variances",
}
_RENAMED = {"Anchor": "Regularized"}
#: Classes that are gone, and that ``upgrade`` reads the fields of or drops.
_GONE = {"Chunk", "Errors", "Estimates", "Panel", "Predictive"}


class StandIn:
    """A holder for the fields of a pickled object whose class no longer exists."""


@cache
def _stand_in(name: str) -> type:
    """Return an empty placeholder class named after a class that smskew no longer has,
    so that old pickles of it can still be loaded.
    """
    return type(name, (StandIn,), {})


def _find(old: str, name: str) -> Any:
    """Look up ``name``, as requested from an earlier release's module ``old``, in the
    module that holds it today.

    A class that has been removed gives an empty placeholder class, so that old pickles
    still load.
    """
    if name in _GONE:
        return _stand_in(name)
    if name.startswith("__") or not MOVED[old]:
        raise AttributeError(f"module 'smskew.{old}' has no attribute {name!r}")
    home = importlib.import_module(f"smskew.{MOVED[old]}")
    return getattr(home, _RENAMED.get(name, name))


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """An import hook that serves the modules of earlier releases under their names."""

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> Any:
        """Tell Python's import system to load an earlier release's smskew module
        through this hook; return None for any other module.
        """
        package, _, old = fullname.partition(".")
        if package != "smskew" or old not in MOVED:
            return None
        return importlib.machinery.ModuleSpec(fullname, self, is_package="." not in old)

    def exec_module(self, module: ModuleType) -> None:
        """Set up a module imported under an earlier release's name, so that it forwards
        each attribute to the module that holds it today.
        """
        vars(module)["__getattr__"] = partial(_find, module.__name__.partition(".")[2])


def install() -> None:
    """Make the modules of earlier releases importable under their old names."""
    sys.meta_path.insert(0, _Finder())
