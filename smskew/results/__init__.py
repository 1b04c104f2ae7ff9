"""Result classes and summaries: they label and delegate."""

from smskew.results.fitted import SkewMixedLMResults

__all__ = ["SkewMixedLMResults"]
