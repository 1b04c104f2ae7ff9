"""statsmodels' own classes and settings, alike in 0.14 and 0.15."""

from __future__ import annotations

from typing import Any

import statsmodels.formula
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.regression.mixed_linear_model import (
    MixedLMParams,
    MixedLMResults,
    MixedLMResultsWrapper,
)

__all__ = ["Labelled", "MixedLMParams", "formula_option", "is_mixedlm"]


class Labelled(ResultsWrapper):
    """Tells tools such as stargazer that a result has labels, and ``_results``.

    Nothing is wrapped, so the base's forwarding of attributes is undone.
    """

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__


def is_mixedlm(results: Any) -> bool:
    """Whether these are the results of statsmodels' ``MixedLM``, wrapped or bare."""
    return isinstance(results, MixedLMResults | MixedLMResultsWrapper)


def formula_option(name: str, default: str) -> str:
    """A setting for formulas. 0.14 has none, and behaves as 0.15's defaults do."""
    return getattr(getattr(statsmodels.formula, "options", None), name, default)
