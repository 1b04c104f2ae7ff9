"""The outer factors' effects given ``y``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smskew.data.chunk import Chunk
from smskew.likelihood.factors.design import OuterDesign
from smskew.likelihood.factors.mode import Mode
from smskew.likelihood.factors.nodes import Nodes
from smskew.numerics.arrays import Array, Indices, self_outer
from smskew.numerics.block_diagonal import banded
from smskew.parameters.covariance.factors import GroupingFactor


@dataclass(frozen=True)
class Levels:
    """The posterior of the random effects of grouping factors above or across the
    subject, such as sites, in scaled units and over σ.

    Without quadrature ``nodes``, it is taken to be normal about the mode.
    """

    mode: Mode
    nodes: Nodes | None = None

    @property
    def design(self) -> OuterDesign:
        """The sparse random-effects design matrix of the grouping factors above or
        across the subject, such as sites.
        """
        return self.mode.integrand.design

    @property
    def factor(self) -> GroupingFactor:
        """The last grouping factor besides the subject, such as site. Where its effects
        are integrated by quadrature, it is the only one.
        """
        return self.design.factors[-1]

    @cached_property
    def at_nodes(self) -> Array:
        """The values of a level's (such as a site's) k random effects at each of its
        quadrature nodes, for all the levels in turn, (nodes, k).
        """
        assert self.nodes is not None
        return banded(
            self.mode.integrand.bands[:, : self.nodes.u.shape[1]], self.nodes.u
        )

    def _averaged(self, values: Array) -> Array:
        """Return the posterior mean for each level (such as a site) of ``values``,
        which are given at the quadrature nodes of its random effects.
        """
        assert self.nodes is not None
        firsts = np.flatnonzero(np.diff(self.nodes.level, prepend=-1))
        return np.add.reduceat((values.T * self.nodes.share).T, firsts)

    @cached_property
    def mean(self) -> Array:
        """The posterior mean of all the random effects of factors such as sites, in the
        order of their design's columns. Without quadrature it is the mode.
        """
        if self.nodes is None:
            return banded(self.mode.integrand.bands, self.mode.at.u)
        return self._averaged(self.at_nodes).ravel()

    @cached_property
    def _covariance(self) -> Array:
        """The posterior covariance of all the random effects of factors such as sites,
        as a flattened block-diagonal matrix.
        """
        if self.nodes is None:
            return self.mode.factor.covariance()
        means = self.mean.reshape(-1, self.at_nodes.shape[1])[self.nodes.level]
        return self._averaged(self_outer(self.at_nodes - means)).ravel()

    def between(self, left: Any, right: Any) -> Array:
        """Return the posterior covariance of each element of ``left·c`` with the same
        element of ``right·c``.

        ``c`` holds the random effects of factors such as sites, and both matrices are
        sparse. This gives what uncertainty in ``c`` adds to predictions' variances.
        """
        return self.design.pattern.between(self._covariance, left, right)

    def by_factor(self) -> list[tuple[Array, Array]]:
        """Return the posterior means, (levels, k), and covariances, (levels, k, k), of
        the k random effects of each grouping factor besides the subject, such as site.
        """
        design = self.design
        moments = []
        for start, end, k in zip(
            design.starts, design.starts[1:], design.widths, strict=False
        ):
            columns = np.arange(start, end).reshape(-1, k)
            square = self._covariance[
                design.pattern.places(columns[..., None], columns[:, None])
            ]
            moments.append((self.mean[columns], square))
        return moments

    def copies(self, chunk: Chunk, who: Indices) -> tuple[Chunk, Indices, Indices]:
        """Return copies of the subjects ``who``, each with one possible value of their
        site's (or other factor's) effects subtracted from the responses.

        Results for the copies can then be averaged over those effects. A subject has a
        copy for each quadrature node, or one at the posterior mean if there are none.
        The other two values are each copy's position in ``who``, and its node.
        """
        sigma = self.mode.integrand.point.sigma
        if self.nodes is None:
            less = self.design.less(chunk.take(who), sigma * self.mean)
            return less, np.arange(len(who)), 0 * who
        owner, node = self.nodes.of_levels(self.factor.levels(chunk)[0, who])
        copies = chunk.take(who[owner])
        moved = (self.factor.design(copies) * self.at_nodes[node].T).sum(axis=1)
        return copies.with_response(copies.response - sigma * moved), owner, node

    def shares(self, node: Indices) -> Array:
        """Return the posterior probability of each given quadrature node of a level's
        (such as a site's) random effects, or ones if no quadrature is used.
        """
        return np.ones(len(node)) if self.nodes is None else self.nodes.share[node]
