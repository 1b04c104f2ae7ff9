"""Linear mixed models with skewed or heavy-tailed effects and serial correlation."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

# statsmodels sets warning filters when imported, which must not follow the user's own.
import statsmodels.regression.mixed_linear_model

from smskew.legacy import paths

if TYPE_CHECKING:
    from smskew import datasets
    from smskew.api import compare, mixedlm, simulate
    from smskew.bayes import Priors
    from smskew.correlation import (
        AR,
        ARMA,
        CAR1,
        DEC,
        CompoundSymmetry,
        Toeplitz,
        Unstructured,
    )
    from smskew.families import (
        ContaminatedNormal,
        DirichletProcess,
        IndependentT,
        Normal,
        SahuSkewNormal,
        SkewContaminatedNormal,
        SkewNormal,
        SkewSlash,
        SkewT,
        Slash,
        StudentT,
    )
    from smskew.model import SkewMixedLM
    from smskew.results import (
        DirichletPosterior,
        ShapeWarning,
        SkewMixedLMPosterior,
        SkewMixedLMResults,
    )
    from smskew.storage import load

paths.install()

__version__ = "0.5.0"

__all__ = [
    "AR",
    "ARMA",
    "CAR1",
    "DEC",
    "CompoundSymmetry",
    "ContaminatedNormal",
    "DirichletPosterior",
    "DirichletProcess",
    "IndependentT",
    "Normal",
    "Priors",
    "SahuSkewNormal",
    "ShapeWarning",
    "SkewContaminatedNormal",
    "SkewMixedLM",
    "SkewMixedLMPosterior",
    "SkewMixedLMResults",
    "SkewNormal",
    "SkewSlash",
    "SkewT",
    "Slash",
    "StudentT",
    "Toeplitz",
    "Unstructured",
    "compare",
    "datasets",
    "load",
    "mixedlm",
    "simulate",
]

#: The submodules that define the public names, the quickest to import first.
_HOMES = ("storage", "families", "correlation", "bayes", "results", "model", "api")


def __getattr__(name: str) -> Any:
    """Import a public name, or a submodule, when it is first used."""
    if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    for home in _HOMES if name in __all__ else ():
        value = getattr(importlib.import_module(f"{__name__}.{home}"), name, None)
        if callable(value):  # A part may have a submodule of the same name.
            return globals().setdefault(name, value)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
