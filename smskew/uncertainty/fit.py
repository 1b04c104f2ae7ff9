"""A fit with the uncertainty that was asked for."""

from __future__ import annotations

from dataclasses import replace

from smskew import ml
from smskew.parameters import Point
from smskew.problem import Problem
from smskew.uncertainty.choice import LARGE_SAMPLE, small_sample
from smskew.uncertainty.doubts import of_sandwich


def fit(problem: Problem, settings: ml.Settings, start: Point | None = None) -> ml.Fit:
    """The maximum, with the covariance that the settings' ``cov_type`` names."""
    found = ml.fit(problem, settings, start)
    if settings.cov_type == "sandwich":
        return replace(found, doubt=found.doubt or of_sandwich(problem, found))
    return found if settings.cov_type in LARGE_SAMPLE else small_sample(problem, found)
