"""The expected information of an elliptical family (Lin, 2008, appendix A).

With ``V_j`` the derivative of ``V`` in a parameter, and constants from the tail,

    I_ββ = Σ c₁ X'V⁻¹X
    I_jk = Σ c₂ tr(V⁻¹V_j V⁻¹V_k)/2 + (c₂ − 1) tr(V⁻¹V_j) tr(V⁻¹V_k)/4
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from smskew.correlation import DENSE_LIMIT
from smskew.families import unpack
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import Stencil
from smskew.panel import Chunk, Panel
from smskew.parameters import Chart, Point, Specification


def why_no_closed_form(spec: Specification, panel: Panel) -> str:
    """What stands in the way, as the end of a sentence; empty if nothing does."""
    if spec.skewed:
        return "has no closed form for a skewed family"
    values = unpack(spec.tail.severe_starts()[0])
    if not spec.tail.elliptical_information(np.ones(1), values):
        return f"has no closed form for the {spec.tail.name} tail"
    if max(len(chunk.columns) for chunk in panel.chunks) > DENSE_LIMIT:
        return f"needs dense matrices, for at most {DENSE_LIMIT:,} rows per subject"
    return ""


def expected_information(chart: Chart, panel: Panel, x: Array) -> Array:
    """In the coordinates of a chart whose first ``p`` move β alone."""
    spec, steps = chart.spec, chart.steps(x[None])
    stencil = Stencil(x[None], steps)
    points = chart.decode(stencil.points(cross=False))
    beta = points.coefficients[..., spec.q : -1] * points.sigma[..., None]
    of_fixed = stencil.first(beta)[0]
    of_tail = stencil.first(points.tail[..., spec.tail.free])[0]

    others = slice(spec.p, None)
    moving = Stencil(x[None, others], steps[:, others])
    moved = np.tile(x, (1 + 2 * moving.size, 1))
    moved[:, others] = moving.points(cross=False)[0]
    around = chart.decode(moved)

    total = np.zeros((chart.size, chart.size))
    for chunk in _pieces(panel, len(moved)):
        sizes, values = chunk.observed.sum(axis=0), unpack(around.tail[0])
        first, second, cross, own = spec.tail.elliptical_information(sizes, values)
        dispersions = _dispersions(chunk, around)
        inverse = np.linalg.inv(dispersions[0])
        changes = inverse @ moving.first(dispersions[None])[0]
        traces = np.trace(changes, axis1=-2, axis2=-1)
        exog = np.moveaxis(chunk.columns[:, spec.q : -1], -1, 0)
        weighted = exog * first[:, None, None]
        fixed = np.tensordot(weighted, inverse @ exog, ([0, 1], [0, 1]))
        total += of_fixed @ fixed @ of_fixed.T + of_tail @ own.sum(axis=-1) @ of_tail.T
        products = np.einsum("jnab,knba->jk", changes * second[:, None, None], changes)
        total[others, others] += products / 2 + traces * (second - 1) @ traces.T / 4
        mixed = traces @ cross.T @ of_tail.T / 2
        total[others] += mixed
        total[:, others] += mixed.T
    return total


def _pieces(panel: Panel, copies: int) -> Iterator[Chunk]:
    """Chunks small enough to hold this many dense matrices for each subject."""
    for chunk in panel.chunks:
        count = len(chunk.subjects)
        pieces = min(count, 1 + count * copies * len(chunk.columns) ** 2 // 2**21)
        yield from map(chunk.take, np.array_split(np.arange(count), pieces))


def _dispersions(chunk: Chunk, points: Point) -> Array:
    """Dense ``V`` at ``S`` points, (S, N, n, n), with the identity for padding."""
    eye = np.eye(len(chunk.columns))[..., None]
    root = eye * chunk.observed
    if chunk.structure is not None:
        root = chunk.factor(points.correlation).colour(root)
    root = np.moveaxis(root, -1, -3)
    z = np.moveaxis(chunk.columns[:, : chunk.q], -1, 0)
    effects = z @ points.dispersion[:, None] @ z.swapaxes(1, 2)
    relative = effects + root @ root.swapaxes(-1, -2)
    padding = np.moveaxis(eye * ~chunk.observed, -1, 0)
    return relative * points.sigma[:, None, None, None] ** 2 + padding
