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
    """The posterior of the outer factors' effects, scaled and over σ.

    Without ``nodes``, it is taken to be normal about the mode.
    """

    mode: Mode
    nodes: Nodes | None = None

    @property
    def design(self) -> OuterDesign:
        """The sparse design of the outer factors."""
        return self.mode.integrand.design

    @property
    def factor(self) -> GroupingFactor:
        """The only outer factor, where there are nodes."""
        return self.design.factors[-1]

    @cached_property
    def at_nodes(self) -> Array:
        """The outer effects of a level at each quadrature node, (nodes, k)."""
        assert self.nodes is not None
        return banded(
            self.mode.integrand.bands[:, : self.nodes.u.shape[1]], self.nodes.u
        )

    def _averaged(self, values: Array) -> Array:
        """Return each level's posterior mean of values that are given at the nodes."""
        assert self.nodes is not None
        firsts = np.flatnonzero(np.diff(self.nodes.level, prepend=-1))
        return np.add.reduceat((values.T * self.nodes.share).T, firsts)

    @cached_property
    def mean(self) -> Array:
        """The outer effects' posterior mean, in the order of the design's columns."""
        if self.nodes is None:
            return banded(self.mode.integrand.bands, self.mode.at.u)
        return self._averaged(self.at_nodes).ravel()

    @cached_property
    def _covariance(self) -> Array:
        """The outer effects' posterior covariance, as a flat block matrix."""
        if self.nodes is None:
            return self.mode.factor.covariance()
        means = self.mean.reshape(-1, self.at_nodes.shape[1])[self.nodes.level]
        return self._averaged(self_outer(self.at_nodes - means)).ravel()

    def between(self, left: Any, right: Any) -> Array:
        """Return the posterior covariance of each row of ``left·c`` and ``right·c``.

        ``c`` holds the outer effects, and both matrices are sparse.
        """
        return self.design.pattern.between(self._covariance, left, right)

    def by_factor(self) -> list[tuple[Array, Array]]:
        """Return each factor's means, (levels, k), and covariances, (levels, k, k)."""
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
        """Return copies of some subjects, with the outer effects subtracted.

        A subject has a copy for each node of its level, or one at the mean if there are
        no nodes. The other two values are each copy's position in ``who``, and its
        node.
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
        """Return the posterior probability of each given node, or 1 without nodes."""
        return np.ones(len(node)) if self.nodes is None else self.nodes.share[node]
