"""Censored subjects' gradients, as those of their complete data on average.

With ``x = (e, T)`` and ``P = Ω⁻¹``, a complete subject has the derivatives ``−uPx`` in
``x`` and ``(uPxx'P − P)/2`` in Ω. The tail's are those of the weight's rule.
"""

from dataclasses import replace

import numpy as np

from smskew.data.chunk import Chunk
from smskew.likelihood.censored.conditional import (
    Conditional,
    joint_law,
)
from smskew.likelihood.censored.rule import Rule
from smskew.numerics.arrays import Array, transposed
from smskew.numerics.stencil import Stencil
from smskew.parameters import Parameterization

#: A tail's steps are this much wider, since its rule loses digits at the normal limit.
WIDER = 10


class Scores:
    """At ``B`` points that lie close together."""

    def __init__(self, coords: Parameterization, x: Array) -> None:
        steps = coords.steps(x)
        steps[:, coords.at["tail"]] *= WIDER
        self.coords, self.stencil = coords, Stencil(x, steps)
        self.around = around = coords.decode(self.stencil.points(cross=False))
        flat = around.dispersion.reshape(*around.sigma.shape, -1)
        natural = np.concatenate([around.coefficients, flat, around.skew], axis=-1)
        self.jacobian = self.stencil.first(natural)

    def of(self, chunk: Chunk, rule: Rule, load: int) -> tuple[Array, Array]:
        """The log densities, (B, N), and their gradients, (B, N, size)."""
        coords, around = self.coords, self.around
        given = Conditional(coords.spec, chunk, around[:, 0], rule, load)
        natural, by_joint, by_residual, by_weight = _derivatives(given)
        scores = natural @ transposed(self.jacobian)
        size, steps = given.size, 2 * self.stencil.steps[..., None]
        for j in np.r_[coords.at["tail"]]:
            up, down = around.tail[:, 1 + j], around.tail[:, 1 + coords.size + j]
            change = _with_tail(given, up, by_weight) - _with_tail(
                given, down, by_weight
            )
            scores[..., j] += change / steps[:, j]
        for j in np.r_[coords.at["covariance"]]:
            # Only the covariance moves here, since ``natural`` has the rest.
            high, low = (
                joint_law(coords.spec, chunk, replace(given.points, covariance=x))
                for x in around.covariance[:, [1 + j, 1 + coords.size + j]].swapaxes(
                    0, 1
                )
            )
            change = ((high[2] - low[2])[..., :size, :size] * by_joint).sum(
                axis=(-2, -1)
            )
            change += ((high[1] - low[1]) * by_residual).sum(axis=-1)
            scores[..., j] += change / steps[:, j]
        return given.log_density, scores


def _derivatives(given: Conditional) -> tuple[Array, ...]:
    """In the coefficients, Γ and δ; in Ω; in ``e``; and at each node in ``log u``."""
    size, columns, q = given.size, given.columns, given.spec.q
    n, rows = columns.shape[-2], given.chunk.sizes
    precision = np.linalg.inv(given.joint[..., :size, :size])
    select, mean = given.select[:, :size], given.mean[..., :size, None]
    first, second = given.expected(0.5, 1)[..., None], given.expected(0, 2)
    pull, turn = precision @ mean, precision @ select
    moved = turn @ first
    whole = given.expected(1, 0)[..., None, None] * pull + moved
    by_joint = pull * transposed(whole) + moved * transposed(pull) - precision
    by_joint = (by_joint + turn @ second @ transposed(turn)) / 2

    by_columns = -(transposed(columns) @ whole[..., :n, :])[..., 0]
    # A censored response is not the recorded one.
    apart = (mean[..., :n, :] - given.recorded[..., None]) * whole[..., :n, :]
    apart += (select @ first * pull)[..., :n, :]
    excess = apart.sum(axis=(-2, -1)) + (select @ second * turn)[..., :n, :].sum(
        (-2, -1)
    )
    by_columns[..., -1] += (rows - excess) * given.points.sigma[:, None]
    half = transposed(columns[..., :q]) @ by_joint[..., :n, :]
    by_dispersion = (half[..., :n] @ columns[..., :q]).reshape(*half.shape[:2], -1)
    parts = [by_columns, by_dispersion, 2 * half[..., n:].sum(axis=-1)]

    inner = (transposed(select) @ turn)[:, :, None]
    squares = (inner * given.at_nodes[2]).sum(axis=(-2, -1))
    squares += np.exp(given.nodes[0]) * given.m[..., None]
    by_weight = (rows[:, None] + given.spec.skewed - squares) / 2
    return np.concatenate(parts, axis=-1), by_joint, -whole[..., :n, 0], by_weight


def _with_tail(given: Conditional, tail: Array, by_weight: Array) -> Array:
    """The log densities under a tail that is close to their own."""
    log_u, masses = given.weight_rule(tail)
    logs = given.at_nodes[0] + by_weight * (log_u - given.nodes[0])
    return np.logaddexp.reduce(logs + masses - given.log_density[..., None], axis=-1)
