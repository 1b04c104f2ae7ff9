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
from smskew.parameters import Estimates, Layout, Point, Specification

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
    if reason := why_no_closed_form(spec, panel):
        raise ValueError(f'cov_type="expected" {reason}. Use "observed" or "sandwich".')


def covariance(
    objective: Objective,
    at: Evaluation,
    layout: Layout,
    pinned: list[int],
    cov_type: str,
) -> Covariance:
    """The covariance at one evaluated point."""
    chart, x = objective.chart, at.x[0]
    stencil = Stencil(at.x, chart.steps(at.x))
    points = chart.decode(stencil.points(cross=False))
    if cov_type == "expected":
        at = replace(at, hessian=-expected_information(chart, objective.panel, x)[None])
    model = local_model(objective, at)
    scales = model.scales[0]
    # In the search, 1/σ comes before D and Δ; in ``params``, σ² comes after them.
    free = np.delete(np.arange(chart.size), [j + (j < layout.scale) for j in pinned])
    scaled = -at.hessian[0] * np.outer(scales, scales)
    curvature, axes = np.linalg.eigh(scaled[np.ix_(free, free)])
    axes = axes * scales[free, None]
    firm = curvature > 10 * model.flat

    loadings = _jacobian(layout, stencil, points)[:, free] @ axes
    root = axes[:, firm] / np.sqrt(curvature[firm])
    influence = loadings[:, firm] / np.sqrt(curvature[firm])
    matrix = influence @ influence.T
    if cov_type == "sandwich":
        scores = objective.scores(x)[:, free] @ root
        scores -= scores.mean(axis=0)  # They sum to zero only under plain ML.
        matrix = influence @ (scores.T @ scores) @ influence.T
    lengths = np.linalg.norm(loadings, axis=1)
    loose = np.linalg.norm(loadings[:, ~firm], axis=1) > 1e-3 * lengths
    loose[pinned] = False
    unidentified = np.flatnonzero(loose).tolist()
    matrix[pinned + unidentified] = matrix[:, pinned + unidentified] = np.nan
    return Covariance((matrix + matrix.T) / 2, unidentified)


def _jacobian(layout: Layout, stencil: Stencil, points: Point) -> Array:
    """The derivative of ``params`` in the search's coordinates."""
    spec = layout.spec
    # A large constant in β would cost the differences their digits.
    spec = replace(spec, scaling=replace(spec.scaling, offset=np.zeros(spec.p)))
    return stencil.first(layout.pack(Estimates.at(spec, points)))[0].T
