"""A censored subject's effects, true responses and further rows, given its data.

Each is normal given ``x = (e, T)`` and the weight, with a mean that is linear in ``x``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from smskew.data.chunk import Chunk
from smskew.families import unpack
from smskew.likelihood.censored.conditional import Conditional
from smskew.likelihood.censored.rule import FINE, BoxRule, points_for
from smskew.likelihood.interface import Ahead
from smskew.numerics.arrays import Array, Indices, self_outer, transposed
from smskew.numerics.draws import categorical
from smskew.numerics.quantiles import normal_mixture_quantiles
from smskew.parameters import Point, Specification

#: The rule for posterior moments, with more nodes for the weight than a fit takes.
_RULE = replace(FINE, weights=12)
#: The lattice points at each node of the weight, from which a draw is taken.
_FOR_A_DRAW = 61
#: The lattice points in a forecast's mixture: first for a normal tail, and then for
#: each node of any other tail.
_FOR_QUANTILES = (4093, 509)
#: The most numbers in one array of a mixture's points, which bounds memory.
_CELLS = 1 << 20


class Posterior(Conditional):
    """The posterior of the censored responses and latent variables, at one set of
    parameter values, for subjects who all have a censored row.

    Its vector ``x`` holds a subject's residuals, then any half-normal skewing variable.
    """

    def __init__(
        self, spec: Specification, chunk: Chunk, point: Point, rule: BoxRule = _RULE
    ) -> None:
        super().__init__(spec, chunk, point[None], rule, len(chunk.subjects))

    def _lacks(self, power: float, rows: Array) -> Array:
        """Return whether the posterior mean of ``u^power`` is infinite, for the latent
        mixing weight u of subjects with ``rows`` uncensored observations each.
        """
        values = unpack(self.points.tail[0])
        return np.isinf(
            self.spec.tail.log_kernel(rows + 2 * power, 0.0 * rows, None, values)
        )

    @cached_property
    def rule_rows(self) -> Array:
        """The number of rows that shapes the quadrature rule over each subject's latent
        mixing weight: its uncensored rows, less up to two.

        With fewer rows the rule reaches the small weights that dominate the variances.
        """
        return self.n - 2.0 + self._lacks(-1, self.n) + self._lacks(-0.5, self.n)

    def lacks(self, power: float) -> Array:
        """Return whether each subject's posterior mean of ``u^power`` is infinite,
        where u is the latent mixing weight.

        Posterior means need the power −1/2, and variances −1. A row censored between
        two finite limits counts as observed.
        """
        assert self.chunk.censoring is not None
        bounded = np.isfinite(self.chunk.censoring).all(axis=1) & self.chunk.observed
        return self._lacks(power, bounded.sum(axis=0))

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The posterior mean and covariance of each subject's true residuals, censored
        ones included, followed by any half-normal skewing variable.
        """
        select = self.select[:, : self.size]
        shift = self.expected(-0.5, 1)[0]
        spread = (
            select @ (self.expected(-1, 2)[0] - self_outer(shift)) @ transposed(select)
        )
        return self.mean[0, :, : self.size] + (select @ shift[..., None])[
            ..., 0
        ], spread

    @cached_property
    def regression(self) -> tuple[Array, Array]:
        """The linear regression of each subject's random effects on its n true
        residuals and any half-normal skewing variable.

        The values are the slopes, (N, q, n + s), and the residual dispersion matrix.
        """
        joint = self.joint[0]
        of_x = slice(self.size)
        links = joint[:, of_x, self.size :]
        slopes = transposed(np.linalg.solve(joint[:, of_x, of_x], links))
        return slopes, self.points.dispersion - slopes @ links

    def of(
        self, slopes: Array, left: Array, who: Indices | slice
    ) -> tuple[Array, Array]:
        """Return the posterior mean and covariance of ``slopes·x`` plus normal noise,
        such as a censored subject's random effects or a new observation.

        ``x`` holds the true residuals and any skewing variable of the subjects ``who``.
        The noise has the covariance ``left``/u, for the latent mixing weight u. A mean
        that does not exist is NaN, and such a covariance is inf.
        """
        mean, spread = (each[who] for each in self._moments)
        square = slopes @ spread @ transposed(slopes)
        square += left * self.expected(-1, 0)[0, who, None, None]
        mean = (slopes @ mean[..., None])[..., 0]
        return (
            np.where(self.lacks(-0.5)[who, None], np.nan, mean),
            np.where(self.lacks(-1)[who, None, None], np.inf, square),
        )

    def effects(self) -> Sequence[Array]:
        """Return the censored subjects' posterior mean and covariance of the random
        effects, and ``E(u)`` and ``E(1/u)`` for the latent mixing weight u.

        The effects are scaled, over σ and uncentred, and the subjects are the last
        axis.
        """
        mean, square = self.of(*self.regression, slice(None))
        inflation = np.where(self.lacks(-1), np.inf, self.expected(-1, 0)[0])
        return mean.T, square.T, self.expected(1, 0)[0], inflation

    def responses(self, x: Array | None = None) -> Array:
        """Return the scaled responses, (n, N), with the censored ones filled in.

        They are taken from the residuals in ``x``, or else from their posterior mean.
        """
        if x is None:
            x = np.where(self.lacks(-0.5)[:, None], np.nan, self._moments[0])
        moved = (
            x[:, : len(self.chunk.observed)] - self.recorded[0]
        ).T * self.points.sigma
        return self.chunk.response + np.where(self.chunk.censored, moved, 0)

    def mixture(
        self, who: Indices, count: int, keys: Indices
    ) -> tuple[Array, Array, Array]:
        """Return a weighted quasi-Monte Carlo sample from the posterior of the true
        residuals and any skewing variable, for the censored subjects ``who``.

        The values are the sample, (subjects, n + s, points), each point's log mixing
        weight, and its log probability. Each quadrature node of that weight has
        ``count`` points, and ``keys`` choose the lattice's random shifts.
        """
        box = self.box(who)
        log_u = self.nodes[0][0, who, :, None]
        size = box.upper.shape[-1]
        logs, z, _ = box.at(*points_for(keys, log_u.shape[1], size, count))
        logs = logs[0] - np.logaddexp.reduce(logs[0], axis=-1, keepdims=True)
        logs += np.log(self.shares[0, who, :, None])
        moves = self.select[who, None, : self.size, :size] @ (box.root @ z)[0]
        moves = (moves * np.exp(-log_u / 2)[..., None]).swapaxes(1, 2)
        x = self.mean[0, who, : self.size, None] + moves.reshape(*moves.shape[:2], -1)
        return x, np.repeat(log_u[..., 0], count, axis=1), logs.reshape(len(who), -1)

    def runs(self, who: Indices, count: int) -> Iterator[Indices]:
        """Split the subjects ``who`` into batches, to bound memory, and yield each
        batch's positions in ``who``.

        ``count`` is the number of sample points for each subject and quadrature node.
        """
        step = max(_CELLS // (count * self.shares.shape[-1] * self.joint.shape[-1]), 1)
        yield from np.split(np.arange(len(who)), range(step, len(who), step))

    def draw(self, rng: np.random.Generator) -> Array:
        """Return the responses in scaled units, (n, N), with the censored ones imputed
        by a draw from their posterior.

        Subjects are taken in the order of their residuals, so labels have no effect.
        """
        x = np.empty_like(self.mean[0, :, : self.size])
        order = np.argsort((self.recorded[0] ** 2).sum(axis=1), kind="stable")
        for run in self.runs(order, _FOR_A_DRAW):
            who = order[run]
            keys = rng.integers(1 << 20, size=len(who))
            candidates, _, logs = self.mixture(who, _FOR_A_DRAW, keys)
            x[who] = candidates[np.arange(len(who)), :, categorical(rng, logs.T)]
        return self.responses(x)


class CensoredPredictive:
    """The distribution of new rows of subjects who have censored rows.

    It leaves out what the recorded residuals carry over through serial correlation.
    """

    def __init__(self, spec: Specification, new: Ahead, point: Point) -> None:
        subjects, self.who = np.unique(new.who, return_inverse=True)
        with np.errstate(all="ignore"):
            self.posterior = posterior = Posterior(
                spec, new.chunk.take(subjects), point
            )
        z = new.z.T[:, None]
        n = len(new.chunk.observed)
        slopes, left = (each[self.who] for each in posterior.regression)
        self.slopes = z @ slopes
        self.origin = np.zeros(len(z))
        self.left = np.maximum((z @ left @ transposed(z))[:, 0, 0] + new.noise, 0)
        if new.carry is not None:
            self.slopes[:, 0, :n] += new.carry.T
            self.origin -= (new.carry.T * posterior.recorded[0, self.who]).sum(axis=1)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The new observations' predictive means, before the offset ``origin`` for
        serial correlation is added, (rows, 1), and their variances, (rows, 1, 1).
        """
        with np.errstate(all="ignore"):
            return self.posterior.of(self.slopes, self.left[:, None, None], self.who)

    def mean(self) -> Array:
        """Return the forecast mean of each new row, (rows,)."""
        return self.origin + self._moments[0][:, 0]

    def variance(self) -> Array:
        """Return the forecast variance of each new row, (rows,); inf if none."""
        return np.maximum(self._moments[1][:, 0, 0], 0)

    def _mixtures(self, count: int) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the predictive distributions of a few new observations at a time, each
        approximated by a mixture of normals.

        Each item has means, standard deviations and probabilities, all (components,
        rows). There are ``count`` components for each quadrature node of the mixing
        weight.
        """
        for rows in self.posterior.runs(self.who, count):
            with np.errstate(all="ignore"):
                x, log_u, logs = self.posterior.mixture(self.who[rows], count, 0 * rows)
            means = (self.slopes[rows] @ x)[:, 0].T + self.origin[rows]
            yield means, np.sqrt(self.left[rows] * np.exp(-log_u.T)), np.exp(logs.T)

    def quantiles(self, probabilities: Array) -> Array:
        """Return each new row's forecast quantiles, (rows, probabilities)."""
        count = _FOR_QUANTILES[not self.posterior.spec.tail.is_normal]
        batches = [
            [normal_mixture_quantiles(means, spreads, p, shares) for p in probabilities]
            for means, spreads, shares in self._mixtures(count)
        ]
        return np.concatenate(batches, axis=1).T

    def normals(self, count: int, rng: np.random.Generator) -> Array:
        """Return the means and sds, (2, count, rows), of equally likely normal
        distributions whose mixture approximates each new row's forecast.
        """
        parts = []
        for means, spreads, shares in self._mixtures(_FOR_A_DRAW):
            marks = rng.random((count, 1, shares.shape[1]))
            chosen = (shares.cumsum(axis=0)[:-1] < marks).sum(axis=1)
            parts.append([np.take_along_axis(a, chosen, 0) for a in (means, spreads)])
        return np.concatenate(parts, axis=-1)
