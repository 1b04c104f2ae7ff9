"""All that is unseen in a subject, given its exact rows.

Given the weight ``u``, the residuals ``e``, the skewing variable ``T`` and the effects
``b`` are jointly normal, with a dispersion ``Ω/u``, before ``T`` is cut off at zero. So
given the exact rows, the censored ones and ``T`` are ``mean + Sξ/√u`` for a normal
``ξ`` in a box. ``S`` picks and orders them, and turns a lower limit into an upper one.

With independent errors the rows are independent given ``b``. Then only ``T``, a row for
each effect and ``b`` itself need points of the lattice, however many rows there are.
Those rows take up the step that their limits make in ``b``. That of a long run lies
beyond any one row's, so it takes no row, and more points.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from smskew.data.chunk import Chunk
from smskew.families import unpack
from smskew.likelihood.censored.rule import BoxRule, points_for
from smskew.likelihood.restricted import log_constant
from smskew.numerics.arrays import (
    Array,
    Indices,
    lapack_cholesky,
    self_outer,
    transposed,
)
from smskew.numerics.box import FAR, Box, Truncated, squared_distance
from smskew.numerics.special import LOG_2
from smskew.parameters import Point, Specification

#: The most numbers in one array of lattice points, which bounds memory.
_CELLS = 1 << 17
#: A subject with more censored rows than this, counting ``T``, has a long run.
_LONG = 12


def joint_law(spec: Specification, chunk: Chunk, points: Point) -> tuple[Array, ...]:
    """Return each subject's design, residuals and joint dispersion matrix, from which
    its censored rows' conditional distribution is found.

    For B sets of parameter values and N subjects, they are the columns ``[Z X y]``, (B
    or 1, N, n, k), the residuals of the recorded responses, (B, N, n), and the
    dispersion. That runs over the rows, then any half-normal skewing variable, then the
    random effects.
    """
    columns = chunk.columns(points.covariance)
    columns = np.moveaxis(columns.reshape(-1, *columns.shape[-3:]), -1, 1)
    (batch, count, n, _) = columns.shape
    q = spec.q
    size = n + spec.skewed
    loads = np.zeros((batch, count, size + q, q))
    loads[..., :n, :] = columns[..., :q]
    loads[..., size:, :] = np.eye(q)
    joint = loads @ points.dispersion[:, None] @ transposed(loads)
    joint[..., size:, size:] += 1e-11 * np.eye(q) * (1 + joint[..., size:, size:])
    joint[..., :n, :n] += chunk.dispersions(points.covariance)
    links = loads @ spec.effects.loadings(points.skew)[:, None]
    joint[..., n:size] = links
    joint[..., n:size, :] = transposed(links)
    joint[..., n:size, n:size] = 1
    return columns, (columns @ points.coefficients[:, None, :, None])[..., 0], joint


class Conditional:
    """The distribution of some subjects' censored rows and latent variables, given
    their uncensored rows.

    It is for ``B`` nearby sets of parameter values, and ``N`` subjects. Vectors run
    over the ``n`` rows, then any half-normal skewing variable ``T``, then the effects
    ``b``. ``load`` is the number of subjects that share the budget of integration
    points.
    """

    def __init__(
        self, spec: Specification, chunk: Chunk, points: Point, rule: BoxRule, load: int
    ) -> None:
        self.spec = spec
        self.chunk = chunk
        self.points = points
        self.rule = rule
        self.load = load
        self.columns, self.recorded, joint = joint_law(spec, chunk, points)
        n = len(chunk.observed)
        #: The number of rows, plus one if there is a skewing variable ``T``.
        self.size = n + spec.skewed
        self.joint = joint
        exact = (chunk.observed & ~chunk.censored).T
        root = lapack_cholesky(
            np.where(self_outer(exact), joint[..., :n, :n], np.eye(n))
        )
        both = np.concatenate([joint[..., :n, :], self.recorded[..., None]], axis=-1)
        white = np.linalg.solve(root, both * exact[..., None])
        products = transposed(white) @ white
        self.mean = products[..., :-1, -1]
        self.m = products[..., -1, -1]
        self.n = exact.sum(axis=1)
        self._constant = self.n * log_constant(spec, points.coefficients[:, -1:])
        self._constant -= np.log(np.diagonal(root, 0, -2, -1)).sum(axis=-1)
        self._arrange(joint - products[..., :-1, :-1])

    def _limits(self) -> tuple[Array, Array, Array]:
        """Return the lower and upper limits of integration for each censored residual
        and latent variable, measured from its mean given the uncensored rows.

        A variable with no upper limit is negated, and the third value holds those
        signs.
        """
        assert self.chunk.censoring is not None
        n = len(self.chunk.observed)
        censored = self.chunk.censored.T
        lower, upper = np.full((2, *self.mean.shape), np.inf)
        lower *= -1
        for limit, offset in zip(
            (lower, upper), self.chunk.censoring.T.swapaxes(0, 1), strict=True
        ):
            residual_limit = (
                self.recorded + offset * self.points.coefficients[:, -1, None, None]
            )
            limit[..., :n] = np.where(censored, residual_limit, limit[..., :n])
        lower[..., n : self.size] = 0
        lower = lower - self.mean
        upper = upper - self.mean
        turned = np.isinf(upper[0])
        lower, upper = np.where(turned, -upper, lower), np.where(turned, -lower, upper)
        return np.maximum(lower, -FAR), np.minimum(upper, FAR), 1.0 - 2 * turned

    def _arrange(self, dispersion: Array) -> None:
        """Set up the multivariate normal rectangle probability of each subject's
        censored rows: choose and order its variables, and store their limits and
        dispersion.

        Those least likely to lie within their limits come first, as judged at the first
        set of parameter values. ``dispersion`` is that of all the variables given the
        uncensored rows.
        """
        (lower, upper, signs) = self._limits()
        censored = self.chunk.censored.T
        n = censored.shape[1]
        q = self.spec.q
        s = self.spec.skewed
        spread = np.sqrt(np.abs(np.diagonal(dispersion[0], 0, -2, -1)) + 1e-20)
        chance = Truncated(lower[0] / spread, upper[0] / spread).log_mass.round(6)
        counts = censored.sum(axis=1) + s
        short = (2 * q + s < counts - 1) & (not self.chunk.is_correlated)
        self.is_long = short & (counts > _LONG)
        leading = q * ~self.is_long
        rank = np.where(censored, chance[:, :n], 1).argsort(kind="stable").argsort()
        turn = np.zeros(chance.shape, dtype=int)
        turn[:, :n] = np.where(
            censored, 2 * (short[:, None] & (rank >= leading[:, None])), 3
        )
        turn[:, self.size :] = np.where(short, 1, 3)[:, None]
        #: The number of variables in each subject's box.
        self.sizes = counts + q * short
        #: How many of each subject's variables take points of the lattice.
        self.drawn = np.where(short, leading + q + s, counts - 1)
        order = np.lexsort((chance, turn))[:, : self.sizes.max()]
        used = np.arange(order.shape[1]) < self.sizes[:, None]
        picked = (order[:, None] == np.c_[: turn.shape[1]]) & used[:, None]
        #: The signed selection S of the box's variables, (N, n + s + q, d).
        self.select = picked * signs[..., None]
        self.dispersion = transposed(self.select) @ dispersion @ self.select
        self.dispersion += np.eye(order.shape[1]) * ~used[:, None]
        self.lower, self.upper = (
            np.take_along_axis(limit, order[None], -1) for limit in (lower, upper)
        )
        self.root = lapack_cholesky(self.dispersion)

    @cached_property
    def _distance(self) -> Array:
        """Roughly each subject's squared Mahalanobis distance, with its censored rows
        and skewing variable within their limits, (B, N).

        It places the quadrature nodes for the latent mixing weight.
        """
        if self.spec.tail.n_nodes:
            return self.m
        return self.m + squared_distance(self.lower, self.upper, self.dispersion)

    @property
    def rule_rows(self) -> Array:
        """Each subject's number of uncensored rows, which shapes the quadrature rule
        over its latent mixing weight.
        """
        return self.n

    def weight_rule(self, tail: Array) -> tuple[Array, Array]:
        """Return the quadrature rule over each subject's latent mixing weight u, at the
        tail parameters ``tail``, (B, t).

        The values are ``log u`` at the K nodes and the log quadrature weights, (B, N,
        K).
        """
        return self.spec.tail.weight_rule(
            self.rule_rows, self._distance, unpack(tail[:, None]), self.rule.weights
        )

    @cached_property
    def nodes(self) -> tuple[Array, Array]:
        """The quadrature rule over each subject's latent mixing weight u: ``log u`` at
        the K nodes, and the log quadrature weights, each (B, N, K).
        """
        return self.weight_rule(self.points.tail)

    def box(self, who: Indices) -> Box:
        """Return the multivariate normal rectangles whose probabilities are those of
        the censoring intervals of the subjects ``who``.

        There is one for each of B sets of parameter values, each subject and each of K
        quadrature nodes of the mixing weight, batched as (B, subjects, K).
        """
        used = slice(self.sizes[who].max())
        root = np.exp(self.nodes[0][:, who, :, None] / 2)
        lower, upper = (each[:, who, None, used] for each in (self.lower, self.upper))
        return Box(
            lower * root if (lower > -FAR).any() else None,
            upper * root,
            self.root[:, who, None, used, used],
        )

    def _groups(self) -> Iterator[tuple[Indices, tuple[Array, Array]]]:
        """Yield small groups of subjects whose censoring integrals have the same
        dimension, each with its quasi-Monte Carlo points and their log weights.
        """
        batch, _, nodes = self.nodes[0].shape
        for size, long in sorted(
            {*zip(self.drawn.tolist(), self.is_long, strict=True)}
        ):
            members = np.flatnonzero((self.drawn == size) & (self.is_long == long))
            members = members[np.argsort(self.sizes[members], kind="stable")]
            count = self.rule.count(size, self.load * nodes, bool(long))
            step = max(_CELLS // (batch * nodes * count * self.sizes[members[-1]]), 1)
            for who in np.split(members, range(step, len(members), step)):
                yield who, points_for(self.chunk.subjects[who], nodes, size, count)

    @cached_property
    def at_nodes(self) -> tuple[Array, Array, Array]:
        """Each subject's log-likelihood, ``E(ξ)`` and ``E(ξξ')``, given its latent
        mixing weight u at each quadrature node.

        ``ξ`` is the truncated normal vector of the censored residuals and latent
        variables, less their conditional mean and times √u.
        """
        log_u = self.nodes[0]
        size = self.select.shape[-1]
        logs = (self.n[:, None] * log_u - np.exp(log_u) * self.m[..., None]) / 2
        logs += self._constant[..., None] + LOG_2 * self.spec.skewed
        first, second = (np.zeros((*logs.shape, *[size] * j)) for j in (1, 2))
        for who, points in self._groups():
            chance, mean, square = self.box(who).moments(*points)
            used = slice(mean.shape[-1])
            logs[:, who] += chance
            first[:, who, :, used] = mean
            second[:, who, :, used, used] = square
        return logs, first, second

    @cached_property
    def log_density(self) -> Array:
        """The censored-data log-likelihood of each of N subjects, at each of B sets of
        parameter values, (B, N).
        """
        return np.logaddexp.reduce(self.at_nodes[0] + self.nodes[1], axis=-1)

    @cached_property
    def shares(self) -> Array:
        """The posterior probability of each of the K quadrature nodes of each subject's
        latent mixing weight, (B, N, K).
        """
        return np.exp(self.at_nodes[0] + self.nodes[1] - self.log_density[..., None])

    def expected(self, power: float, order: int) -> Array:
        """Return each subject's posterior mean of ``u^power`` times 1, ``ξ`` or
        ``ξξ'``, for an ``order`` of 0, 1 or 2.

        ``u`` is the latent mixing weight. ``ξ`` is the truncated normal vector of the
        censored residuals and latent variables, less their conditional mean and times
        √u.
        """
        terms = self.shares * np.exp(power * self.nodes[0])
        if not order:
            return terms.sum(axis=-1)
        return np.einsum("bnk,bnk...->bn...", terms, self.at_nodes[order])
