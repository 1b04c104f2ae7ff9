"""The expected information of an elliptical family (Lin, 2008, appendix A).

With ``V_j`` the derivative of ``V`` in a parameter, and constants from the tail,

    I_ββ = Σ c₁ X'V⁻¹X
    I_jk = Σ c₂ tr(V⁻¹V_j V⁻¹V_k)/2 + (c₂ − 1) tr(V⁻¹V_j) tr(V⁻¹V_k)/4
"""

from __future__ import annotations

import numpy as np

from smskew.families import unpack
from smskew.likelihood import dense
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import Stencil
from smskew.panel import Panel
from smskew.parameters import Chart, Specification


def why_no_closed_form(spec: Specification, panel: Panel) -> str:
    """What stands in the way, as the end of a sentence; empty if nothing does."""
    if spec.errors is not None:
        return "needs symmetric errors that share the effects' tail"
    if spec.skewed:
        return "has no closed form for a skewed family"
    values = unpack(spec.tail.severe_starts()[0])
    if not spec.tail.elliptical_information(np.ones(1), values):
        return f"has no closed form for the {spec.tail.name} tail"
    return dense.why_not_dense(panel)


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
    for chunk in dense.pieces(panel, around[0], len(moved)):
        sizes, values = chunk.observed.sum(axis=0), unpack(around.tail[0])
        first, second, cross, own = spec.tail.elliptical_information(sizes, values)
        dispersions = dense.dispersions(chunk, around)
        inverse = np.linalg.inv(dispersions[0])
        changes = inverse @ moving.first(dispersions[None])[0]
        traces = np.trace(changes, axis1=-2, axis2=-1)
        exog = dense.fixed_design(chunk)
        weighted = exog * first[:, None, None]
        fixed = np.tensordot(weighted, inverse @ exog, ([0, 1], [0, 1]))
        total += of_fixed @ fixed @ of_fixed.T + of_tail @ own.sum(axis=-1) @ of_tail.T
        products = np.einsum("jnab,knba->jk", changes * second[:, None, None], changes)
        total[others, others] += products / 2 + traces * (second - 1) @ traces.T / 4
        mixed = traces @ cross.T @ of_tail.T / 2
        total[others] += mixed
        total[:, others] += mixed.T
    return total
