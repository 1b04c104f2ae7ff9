"""The expected information of an elliptical family (Lin, 2008, appendix A).

With ``V_j`` the derivative of ``V`` in a parameter, and constants from the tail,

    I_ββ = Σ c₁ X'V⁻¹X
    I_jk = Σ c₂ tr(V⁻¹V_j V⁻¹V_k)/2 + (c₂ − 1) tr(V⁻¹V_j) tr(V⁻¹V_k)/4
"""

import numpy as np

from smskew.data.panel import Panel
from smskew.families import unpack
from smskew.likelihood import dense
from smskew.numerics.arrays import Array
from smskew.numerics.stencil import Stencil
from smskew.parameters import Parameterization


def expected_information(coords: Parameterization, panel: Panel, x: Array) -> Array:
    """Return the expected Fisher information of a symmetric family, (size, size).

    ``x`` is the parameter vector in the parameterisation ``coords``. Its first ``p``
    entries must move the fixed effects β alone.
    """
    spec = coords.spec
    steps = coords.steps(x[None])
    stencil = Stencil(x[None], steps)
    points = coords.decode(stencil.points(cross=False))
    beta = points.coefficients[..., spec.q : -1] * points.sigma[..., None]
    of_fixed = stencil.first(beta)[0]
    of_tail = stencil.first(points.tail[..., spec.tail.free])[0]

    others = slice(spec.p, None)
    moving = Stencil(x[None, others], steps[:, others])
    moved = np.tile(x, (1 + 2 * moving.size, 1))
    moved[:, others] = moving.points(cross=False)[0]
    around = coords.decode(moved)

    total = np.zeros((coords.size, coords.size))
    for chunk in dense.pieces(panel, around[0], len(moved)):
        sizes = chunk.observed.sum(axis=0)
        values = unpack(around.tail[0])
        first, second, cross, tail_information = spec.tail.elliptical_information(
            sizes, values
        )
        dispersions = dense.dispersions(chunk, around)
        inverse = np.linalg.inv(dispersions[0])
        changes = inverse @ moving.first(dispersions[None])[0]
        traces = np.trace(changes, axis1=-2, axis2=-1)
        exog = np.moveaxis(chunk.exog, -1, 0)
        weighted = exog * first[:, None, None]
        fixed = np.tensordot(weighted, inverse @ exog, ([0, 1], [0, 1]))
        total += (
            of_fixed @ fixed @ of_fixed.T
            + of_tail @ tail_information.sum(axis=-1) @ of_tail.T
        )
        products = np.einsum("jnab,knba->jk", changes * second[:, None, None], changes)
        total[others, others] += products / 2 + traces * (second - 1) @ traces.T / 4
        mixed = traces @ cross.T @ of_tail.T / 2
        total[others] += mixed
        total[:, others] += mixed.T
    return total
