"""The covariance of the estimates.

It is formed in the search's coordinates and carried to the user's by the delta
method. On a boundary the coordinate that leads off it has no first-order effect
on any parameter, so this is the covariance given that the boundary holds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from smskew.correlation import DENSE_LIMIT
from smskew.families import unpack
from smskew.likelihood import Evaluation, Objective
from smskew.ml.newton import local_model
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import Stencil
from smskew.panel import Chunk, Panel
from smskew.parameters import Chart, Estimates, Layout, Point, Specification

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
    if spec.skewed:
        raise ValueError(
            'cov_type="expected" has no closed form for a skewed family. '
            'Use "observed" or "sandwich".'
        )
    spec.tail.elliptical_information(np.ones(1), unpack(spec.tail.severe_starts()[0]))
    longest = max(len(chunk.columns) for chunk in panel.chunks)
    if longest > DENSE_LIMIT:
        raise ValueError(
            f'cov_type="expected" needs dense matrices, for at most {DENSE_LIMIT:,} '
            f'rows per subject, and one subject has {longest:,}. Use "observed".'
        )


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
        at = replace(
            at,
            hessian=-_expected_information(chart, objective.panel, stencil, points)[
                None
            ],
        )
    model = local_model(objective, at)
    scales = model.scales[0]
    # In the search, 1/σ comes before D and Δ; in ``params``, σ² comes after them.
    free = np.delete(np.arange(chart.size), [j + (j < layout.scale) for j in pinned])
    curvature, axes = np.linalg.eigh(
        (-at.hessian[0] * np.outer(scales, scales))[np.ix_(free, free)]
    )
    axes = axes * scales[free, None]
    firm = curvature > 10 * model.flat

    loadings = _jacobian(layout, stencil, points)[:, free] @ axes
    influence = loadings[:, firm] / np.sqrt(curvature[firm])
    if cov_type == "sandwich":
        scores = objective.scores(x)[:, free] @ (
            axes[:, firm] / np.sqrt(curvature[firm])
        )
        scores -= scores.mean(axis=0)  # They sum to zero only under plain ML.
        matrix = influence @ (scores.T @ scores) @ influence.T
    else:
        matrix = influence @ influence.T
    loose = np.linalg.norm(loadings[:, ~firm], axis=1) > 1e-3 * np.linalg.norm(
        loadings, axis=1
    )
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


def _expected_information(
    chart: Chart, panel: Panel, stencil: Stencil, points: Point
) -> Array:
    """For an elliptical family (Lin, 2008, appendix A), in the chart's coordinates."""
    spec, centre = chart.spec, points[0][0]
    sigma = points.sigma[..., None]
    of_fixed = stencil.first(points.coefficients[..., spec.q : -1] * sigma)[0]
    of_tail = stencil.first(points.tail[..., spec.tail.free])[0]
    total = np.zeros((chart.size, chart.size))
    others = slice(spec.p, None)
    moving = Stencil(stencil.centre[:, others], stencil.steps[:, others])
    along = np.r_[
        0, 1 + spec.p : 1 + chart.size, 1 + chart.size + spec.p : 1 + 2 * chart.size
    ]
    for whole in panel.chunks:
        count = len(whole.subjects)
        pieces = min(count, 1 + count * len(along) * len(whole.columns) ** 2 // 2**21)
        for which in np.array_split(np.arange(count), pieces):
            chunk = whole.take(which)
            first, second, cross, own = spec.tail.elliptical_information(
                chunk.observed.sum(axis=0), unpack(centre.tail)
            )
            dispersions = _dispersions(chunk, points[0][along])
            inverse = np.linalg.inv(dispersions[0])
            changes = inverse @ moving.first(dispersions[None])[0]
            traces = np.trace(changes, axis1=-2, axis2=-1)
            exog = np.moveaxis(chunk.columns[:, spec.q : -1], -1, 0)
            fixed = np.tensordot(
                exog * first[:, None, None], inverse @ exog, ([0, 1], [0, 1])
            )
            total += (
                of_fixed @ fixed @ of_fixed.T + of_tail @ own.sum(axis=-1) @ of_tail.T
            )
            total[others, others] += (
                np.einsum("jnab,knba->jk", changes * second[:, None, None], changes) / 2
                + traces * (second - 1) @ traces.T / 4
            )
            mixed = traces @ cross.T @ of_tail.T / 2
            total[others] += mixed
            total[:, others] += mixed.T
    return total


def _dispersions(chunk: Chunk, points: Point) -> Array:
    """Dense ``V`` at ``S`` points, (S, N, n, n), with the identity for padding."""
    eye = np.eye(len(chunk.columns))[..., None]
    root = eye * chunk.observed
    if chunk.structure is not None:
        root = chunk.factor(points.correlation).colour(root)
    root = np.moveaxis(root, -1, -3)
    z = np.moveaxis(chunk.columns[:, : chunk.q], -1, 0)
    relative = z @ points.dispersion[:, None] @ z.swapaxes(1, 2) + root @ root.swapaxes(
        -1, -2
    )
    padding = np.moveaxis(eye * ~chunk.observed, -1, 0)
    return relative * points.sigma[:, None, None, None] ** 2 + padding
