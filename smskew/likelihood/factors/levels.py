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
    """Scaled, and over σ. Without ``nodes`` they are taken to be normal."""

    mode: Mode
    nodes: Nodes | None = None

    @property
    def design(self) -> OuterDesign:
        return self.mode.integrand.design

    @property
    def factor(self) -> GroupingFactor:
        """The only outer factor, where there are nodes."""
        return self.design.factors[-1]

    @cached_property
    def at_nodes(self) -> Array:
        """``c``, (nodes, k)."""
        assert self.nodes is not None
        return banded(
            self.mode.integrand.bands[:, : self.nodes.u.shape[1]], self.nodes.u
        )

    def _averaged(self, values: Array) -> Array:
        assert self.nodes is not None
        firsts = np.flatnonzero(np.diff(self.nodes.level, prepend=-1))
        return np.add.reduceat((values.T * self.nodes.share).T, firsts)

    @cached_property
    def mean(self) -> Array:
        """In the order of the columns of ``W``."""
        if self.nodes is None:
            return banded(self.mode.integrand.bands, self.mode.at.u)
        return self._averaged(self.at_nodes).ravel()

    @cached_property
    def _covariance(self) -> Array:
        if self.nodes is None:
            return self.mode.factor.covariance()
        means = self.mean.reshape(-1, self.at_nodes.shape[1])[self.nodes.level]
        return self._averaged(self_outer(self.at_nodes - means)).ravel()

    def between(self, left: Any, right: Any) -> Array:
        """The covariance of each row of ``left·c`` with that of ``right·c``."""
        return self.design.pattern.between(self._covariance, left, right)

    def by_factor(self) -> list[tuple[Array, Array]]:
        """Each outer factor's means, (levels, k), and covariances, (levels, k, k)."""
        design, found = self.design, []
        for start, end, k in zip(
            design.starts, design.starts[1:], design.widths, strict=False
        ):
            own = np.arange(start, end).reshape(-1, k)
            square = self._covariance[
                design.pattern.places(own[..., None], own[:, None])
            ]
            found.append((self.mean[own], square))
        return found

    def copies(self, chunk: Chunk, who: Indices) -> tuple[Chunk, Indices, Indices]:
        """Some subjects less ``Wc``, at each node of their level or else at the mean.

        With them come each copy's place in ``who``, and its node.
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
        return np.ones(len(node)) if self.nodes is None else self.nodes.share[node]
