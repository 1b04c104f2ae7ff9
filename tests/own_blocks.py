"""Blocks of parameters that the package does not know, written as a user would."""

import numpy as np
from scipy import special

from smskew.parameters import (
    AddedCovariance,
    EffectScale,
    ErrorScale,
    Nesting,
    Parameter,
    Reached,
)


class BrownianMotion(AddedCovariance):
    """A random walk that starts at time zero, with the variance ``drift`` per unit."""

    name = "Brownian motion"
    parameters = (Parameter("drift", lower=0.0),)
    scale_power = 1
    absence = Nesting.BOUNDARY
    default_prior = "half-normal for the walk's last sd, in units of sigma"

    def _adapt(self, rows):
        self.span = rows.time.max()

    def covariates(self, rows):
        return rows.time[:, None]

    def between(self, x, first, second):
        return self.values(x)[..., 0] * np.minimum(first[..., 0], second[..., 0])

    def values(self, x):
        return x**2 / self.span

    def coordinates(self, values):
        return np.sqrt(values * self.span)

    def starts(self):
        return np.array([[1.0]])

    def from_cube(self, unit):
        return special.ndtri((1 + unit) / 2)

    def to_cube(self, x):
        return 2 * special.ndtr(np.abs(x)) - 1

    def settle(self, x, attempt):
        if attempt(0 * x):
            yield Reached(None, "The random walk has no variance.", [0])


class LogLinear:
    """A log scale that is linear in the columns of a formula."""

    absence = Nesting.REGULAR

    def __init__(self, formula):
        self.formula = formula

    @property
    def parameters(self):
        labels = (f"{self.name}.{column}" for column in self.column_names)
        return [Parameter(label, testable=True) for label in labels]


class SpreadOfErrors(LogLinear, ErrorScale):
    name = "error spread"

    def log_scales(self, x, covariates):
        return x @ covariates.T


class SpreadOfFirstEffect(LogLinear, EffectScale):
    name = "effect spread"

    def _adapt(self, rows):
        self.is_first = np.arange(rows.exog_re.shape[1]) == 0

    def log_scales(self, x, covariates):
        return (x @ covariates.T)[..., None] * self.is_first
