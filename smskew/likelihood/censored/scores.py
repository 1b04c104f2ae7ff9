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
from smskew.likelihood.censored.rule import BoxRule
from smskew.numerics.arrays import Array, transposed
from smskew.numerics.stencil import Stencil
from smskew.parameters import Parameterization

#: The steps in a tail's parameters are this many times the usual ones, since the
#: weight's rule loses digits at the normal limit.
WIDER = 10


class Scores:
    """The gradients of censored subjects' log-likelihoods, at ``B`` nearby points."""

    def __init__(self, coords: Parameterization, x: Array) -> None:
        steps = coords.steps(x)
        steps[:, coords.at["tail"]] *= WIDER
        self.coords = coords
        self.stencil = Stencil(x, steps)
        self.around = around = coords.decode(self.stencil.points(cross=False))
        flat = around.dispersion.reshape(*around.sigma.shape, -1)
        natural = np.concatenate([around.coefficients, flat, around.skew], axis=-1)
        self.jacobian = self.stencil.first(natural)

    def of(self, chunk: Chunk, rule: BoxRule, load: int) -> tuple[Array, Array]:
        """Return the log-likelihoods of a batch of N censored subjects, (B, N), and
        their score vectors, (B, N, size), at this object's B sets of parameter values.

        ``rule`` sets the integrals' accuracy, and ``load`` is the number of subjects
        that share its budget of points.
        """
        coords = self.coords
        around = self.around
        conditional = Conditional(coords.spec, chunk, around[:, 0], rule, load)
        natural, by_joint, by_residual, by_weight = _derivatives(conditional)
        scores = natural @ transposed(self.jacobian)
        size = conditional.size
        steps = 2 * self.stencil.steps[..., None]
        for j in np.r_[coords.at["tail"]]:
            up = around.tail[:, 1 + j]
            down = around.tail[:, 1 + coords.size + j]
            change = _with_tail(conditional, up, by_weight) - _with_tail(
                conditional, down, by_weight
            )
            scores[..., j] += change / steps[:, j]
        for j in np.r_[coords.at["covariance"]]:
            # Only the covariance moves here, since ``natural`` has the rest.
            high, low = (
                joint_law(coords.spec, chunk, replace(conditional.points, covariance=x))
                for x in around.covariance[:, [1 + j, 1 + coords.size + j]].swapaxes(
                    0, 1
                )
            )
            change = ((high[2] - low[2])[..., :size, :size] * by_joint).sum(
                axis=(-2, -1)
            )
            change += ((high[1] - low[1]) * by_residual).sum(axis=-1)
            scores[..., j] += change / steps[:, j]
        return conditional.log_density, scores


def _derivatives(conditional: Conditional) -> tuple[Array, ...]:
    """Return four sets of derivatives of each censored subject's log-likelihood, from
    which the chain rule gives its score.

    The first is in the coefficients, the effects' dispersion Γ and their skewness δ.
    The second is in the joint dispersion Ω of the rows and skewing variable, the third
    in the residuals, and the last in the log mixing weight at each quadrature node.
    """
    size = conditional.size
    columns = conditional.columns
    q = conditional.spec.q
    n = columns.shape[-2]
    rows = conditional.chunk.sizes
    precision = np.linalg.inv(conditional.joint[..., :size, :size])
    select = conditional.select[:, :size]
    mean = conditional.mean[..., :size, None]
    first = conditional.expected(0.5, 1)[..., None]
    second = conditional.expected(0, 2)
    pull = precision @ mean
    turn = precision @ select
    moved = turn @ first
    mean_pull = conditional.expected(1, 0)[..., None, None] * pull + moved
    by_joint = pull * transposed(mean_pull) + moved * transposed(pull) - precision
    by_joint = (by_joint + turn @ second @ transposed(turn)) / 2

    by_columns = -(transposed(columns) @ mean_pull[..., :n, :])[..., 0]
    # A censored response is not the recorded one.
    apart = (mean[..., :n, :] - conditional.recorded[..., None]) * mean_pull[..., :n, :]
    apart += (select @ first * pull)[..., :n, :]
    excess = apart.sum(axis=(-2, -1)) + (select @ second * turn)[..., :n, :].sum(
        (-2, -1)
    )
    by_columns[..., -1] += (rows - excess) * conditional.points.sigma[:, None]
    half = transposed(columns[..., :q]) @ by_joint[..., :n, :]
    by_dispersion = (half[..., :n] @ columns[..., :q]).reshape(*half.shape[:2], -1)
    parts = [by_columns, by_dispersion, 2 * half[..., n:].sum(axis=-1)]

    inner = (transposed(select) @ turn)[:, :, None]
    squares = (inner * conditional.at_nodes[2]).sum(axis=(-2, -1))
    squares += np.exp(conditional.nodes[0]) * conditional.m[..., None]
    by_weight = (rows[:, None] + conditional.spec.skewed - squares) / 2
    return np.concatenate(parts, axis=-1), by_joint, -mean_pull[..., :n, 0], by_weight


def _with_tail(conditional: Conditional, tail: Array, by_weight: Array) -> Array:
    """Return the change in each censored subject's log-likelihood when the tail
    parameters (such as ν) move slightly to ``tail``, for a finite-difference score.

    ``by_weight`` is the derivative in the log mixing weight at each quadrature node,
    which spares a new integration as the nodes move.
    """
    log_u, masses = conditional.weight_rule(tail)
    logs = conditional.at_nodes[0] + by_weight * (log_u - conditional.nodes[0])
    return np.logaddexp.reduce(
        logs + masses - conditional.log_density[..., None], axis=-1
    )
