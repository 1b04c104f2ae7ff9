"""Satterthwaite's (1946) degrees of freedom.

The variance ``c'Φc`` of a contrast, where ``Φ = (X'V⁻¹X)⁻¹``, is itself an estimate. If
``Φ`` changes by ``A_k`` over one standard error of the covariance parameters, along
each of some independent directions, then

    df = 2(c'Φc)² / Σ (c'A_k·c)².

A joint test takes the df of its principal components, and matches the mean of an F
distribution to theirs (Fai and Cornelius, 1996), as lmerTest does.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smskew.data.panel import Panel
from smskew.families import HALF_NORMAL_MEAN
from smskew.likelihood.problem import Problem
from smskew.likelihood.restricted import fixed_information, information_around
from smskew.ml import Fit
from smskew.ml.information import firm_axes
from smskew.ml.regularized import Peak
from smskew.numerics.arrays import Array
from smskew.parameters import Point, Specification
from smskew.storage.record import recorded


@recorded("satterthwaite")
@dataclass(frozen=True)
class Satterthwaite:
    """Satterthwaite's degrees of freedom, from how uncertain the covariance of β is."""

    #: A square root ``R`` of the model's covariance of β, (p, p), with ``Φ = RR'``.
    root: Array
    #: The whitened change of Φ along each direction, ``R⁻¹A_k·R⁻ᵀ``, (directions, p,
    #: p).
    changes: Array

    @classmethod
    def about(cls, spec: Specification, panel: Panel, peak: Peak) -> Self:
        """Build the object that gives Satterthwaite's degrees of freedom for the fixed
        effects, from the estimates and their uncertainty.

        ``peak`` is a local maximum of the likelihood, with the covariance of the
        estimates there, and ``panel`` the packed data. A skewed or heavy-tailed model
        is treated as the normal model with about the same covariances.
        """
        peak = peak.without(spec.p)  # β, whose coordinates come first, leaves Φ alone.
        points = peak.around
        means = HALF_NORMAL_MEAN * spec.effects.loadings(points.skew)
        centred = points.dispersion - means @ means.swapaxes(1, 2)
        normal = replace(points, dispersion=centred)
        information = information_around(spec, panel, normal)
        information *= (spec.typical_precision(points) ** 2)[:, None, None]
        root = inverse_root(information[0])
        changes = root.T @ peak.changes(information) @ root
        return cls(to_user(spec) @ root, -changes)

    @property
    def covariance(self) -> Array:
        """The model's covariance Φ of the fixed effects, (p, p)."""
        return self.root @ self.root.T

    def df(self, contrasts: Array) -> Array:
        """Return Satterthwaite's degrees of freedom for a t test of each contrast of β.

        ``contrasts`` has a row of weights on the fixed effects for each contrast.
        """
        rows = contrasts @ self.root
        changes = (rows @ self.changes * rows).sum(axis=-1) / (rows**2).sum(axis=-1)
        with np.errstate(divide="ignore"):
            return 2 / (changes**2).sum(axis=0)

    def joint(self, contrasts: Array) -> tuple[float, float]:
        """Return the scale factor, always one, and Satterthwaite's denominator degrees
        of freedom for the joint F test of some contrasts of β.

        ``contrasts`` has a row of weights on the fixed effects for each contrast. The
        method is Fai and Cornelius's, as in lmerTest.
        """
        axes = np.linalg.svd(contrasts @ self.root, full_matrices=False)[0]
        df = self.df(axes.T @ contrasts)
        if df.min() <= 2:  # The F distribution has no mean to match.
            return 1.0, float(df.min())
        with np.errstate(divide="ignore"):
            return 1.0, float(2 + 1 / np.mean(1 / (df - 2)))


def inverse_root(information: Array) -> Array:
    """Return a matrix ``R`` such that ``RR'`` is the inverse of the information."""
    return np.linalg.inv(np.linalg.cholesky(information)).T


def fixed_covariance_root(problem: Problem, point: Point) -> Array:
    """Return a matrix square root of the fixed effects' model-based covariance
    ``(X'V⁻¹X)⁻¹``, (p, p).

    It is at the parameter values ``point``, and in the internal units, in which the
    columns of ``X`` are orthonormal.
    """
    information = fixed_information(problem.spec, problem.panel, point)
    return inverse_root(information) * point.sigma


def to_user(spec: Specification) -> Array:
    """Return the matrix that converts a change of the fixed effects β from the
    internal, standardised units to the data's original units.
    """
    return spec.scaling.spread * spec.scaling.fixed


def satterthwaite(problem: Problem, fit: Fit) -> tuple[Array, Satterthwaite]:
    """Return the model-based covariance of the fixed effects, and an object that gives
    Satterthwaite's degrees of freedom for their t and F tests.

    The degrees of freedom come from the fit's observed information.
    """
    objective, x = problem.objective_at(fit.point, fit.settings.reml)
    root = firm_axes(objective, objective.evaluate(x[None]), [])[0]
    peak = Peak.at(objective.coords, x, root)
    reference = Satterthwaite.about(problem.spec, problem.panel, peak)
    return reference.covariance, reference
