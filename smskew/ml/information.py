"""The covariance of the estimates.

It is formed in the search's coordinates and carried to the user's by the delta
method. On a boundary the coordinate that leads off it has no first-order effect
on any parameter, so this is the covariance given that the boundary holds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from smskew.likelihood import Evaluation, Objective
from smskew.ml.expected import expected_information, why_no_closed_form
from smskew.ml.newton import local_model
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import Stencil
from smskew.panel import Panel
from smskew.parameters import Layout, Specification

COV_TYPES = ("observed", "sandwich", "expected")


@dataclass(frozen=True)
class Covariance:
    """The covariance of ``params``; NaN for pinned and unidentified parameters."""

    matrix: Array
    #: Positions of the parameters along which the likelihood is flat.
    unidentified: list[int]


def check_cov_type(cov_type: str, spec: Specification, panel: Panel) -> None:
    """Refuse, before any fitting, a covariance that cannot be had."""
    if cov_type not in COV_TYPES:
        raise ValueError(f"cov_type must be one of {COV_TYPES}; got {cov_type!r}.")
    if cov_type != "expected":
        return
    paired = "needs symmetric errors that share the effects' tail" * bool(spec.errors)
    if reason := paired or why_no_closed_form(spec, panel):
        raise ValueError(f'cov_type="expected" {reason}. Use "observed" or "sandwich".')


@dataclass(frozen=True)
class Curvature:
    """The inverse information, over the directions that are free and identified."""

    #: ``RR'`` is that inverse in the search's coordinates, (size, directions).
    root: Array
    #: How ``params`` move along each column of the root.
    loadings: Array
    #: Positions of the parameters that move along a flat direction.
    unidentified: list[int]

    @classmethod
    def of(
        cls, objective: Objective, at: Evaluation, layout: Layout, pinned: list[int]
    ) -> Curvature:
        """At one evaluated point, with some of ``params`` held on their boundaries."""
        chart, model = objective.chart, local_model(objective, at)
        # In the search, 1/σ comes before D and Δ; in ``params``, σ² comes after them.
        held = [j + (j < layout.scale) for j in pinned]
        basis = np.delete(np.diag(model.scales[0]), held, axis=1)
        values, vectors = np.linalg.eigh(-basis.T @ at.hessian[0] @ basis)
        axes, firm = basis @ vectors, values > 10 * model.flat
        stencil = Stencil(at.x, chart.steps(at.x))
        around = layout.reading(chart.decode(stencil.points(cross=False)))
        loadings = stencil.first(around)[0].T @ axes
        lengths = np.linalg.norm(loadings, axis=1)
        loose = np.linalg.norm(loadings[:, ~firm], axis=1) > 1e-3 * lengths
        loose[pinned] = False
        spread = values[firm] ** -0.5
        unidentified = np.flatnonzero(loose).tolist()
        return cls(axes[:, firm] * spread, loadings[:, firm] * spread, unidentified)


def covariance(
    objective: Objective,
    at: Evaluation,
    layout: Layout,
    pinned: list[int],
    cov_type: str,
) -> Covariance:
    """The covariance at one evaluated point."""
    if cov_type == "expected":
        information = expected_information(objective.chart, objective.panel, at.x[0])
        at = replace(at, hessian=-information[None])
    curvature = Curvature.of(objective, at, layout, pinned)
    root = curvature.loadings
    if cov_type == "sandwich":
        scores = objective.scores(at.x[0]) @ curvature.root
        # The scores sum to zero only under plain maximum likelihood.
        root = root @ (scores - scores.mean(axis=0)).T
    matrix, unknown = root @ root.T, pinned + curvature.unidentified
    matrix[unknown] = matrix[:, unknown] = np.nan
    return Covariance(matrix, curvature.unidentified)
