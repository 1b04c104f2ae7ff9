"""The likelihood where the errors have a skewness or a tail of their own."""

from smskew.likelihood.paired.density import (
    CHECK,
    FINE,
    SHARPEST,
    Method,
    integral,
    subject_density,
    subject_scores,
    why_no_likelihood,
)
from smskew.likelihood.paired.propagation import Propagation
from smskew.likelihood.paired.subjects import Integral, Subjects, Want

__all__ = [
    "CHECK",
    "FINE",
    "SHARPEST",
    "Integral",
    "Method",
    "Propagation",
    "Subjects",
    "Want",
    "integral",
    "subject_density",
    "subject_scores",
    "why_no_likelihood",
]
