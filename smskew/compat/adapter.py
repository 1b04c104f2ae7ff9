"""statsmodels' own classes, alike in 0.14 and 0.15."""

from typing import Any

from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.regression.mixed_linear_model import (
    MixedLMParams,
    MixedLMResults,
    MixedLMResultsWrapper,
)

__all__ = ["Labelled", "MixedLMParams", "is_mixedlm"]


class Labelled(ResultsWrapper):
    """A base class that tells tools such as stargazer that results have labels.

    Those tools then expect ``_results`` too. Nothing is wrapped, so the base's
    forwarding of attributes is undone.
    """

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__


def is_mixedlm(results: Any) -> bool:
    """Return whether this is a fit of statsmodels' ``MixedLM``, wrapped or bare."""
    return isinstance(results, MixedLMResults | MixedLMResultsWrapper)
