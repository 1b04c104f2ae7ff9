"""A move that weighs many candidates for some of the coordinates in one batch.

The state and the candidates are all drawn about one hidden centre, by a step that
leaves a reference t distribution as it is. None of them is then special, so one can be
chosen in proportion to the posterior over the reference (Tjelmeland, 2004). At a right
angle the candidates are independent draws, and at a small one they are neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smskew.numerics.arrays import Array, Indices

_DF = 6.0


@dataclass(frozen=True)
class Move:
    """For the coordinates at ``places``, with a reference of this mean and root."""

    places: Indices
    mean: Array
    root: Array
    candidates: int
    angle: float = 0.5

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.root)

    def propose(self, rng: np.random.Generator, x: Array) -> tuple[Array, Array]:
        """``x`` and then the candidates, and what to add to their log posteriors.

        The largest sum is the choice.
        """
        size, standard = len(self.places), self._inverse @ (x[self.places] - self.mean)
        spread = np.sqrt((_DF + standard @ standard) / rng.chisquare(_DF + size))
        noise = spread * rng.standard_normal((self.candidates + 1, size))
        angle = min(self.angle * np.exp(rng.uniform(-0.7, 0.7)), np.pi / 2)
        centre = np.cos(angle) * standard + np.sin(angle) * noise[0]
        cloud = np.cos(angle) * centre + np.sin(angle) * noise
        cloud[0] = standard
        points = np.tile(x, (len(cloud), 1))
        points[1:, self.places] = self.mean + cloud[1:] @ self.root.T
        rarity = (_DF + size) / 2 * np.log1p((cloud**2).sum(axis=1) / _DF)
        return points, rarity + rng.gumbel(size=len(cloud))

    def adapted(self, moved: bool) -> Move:
        """With the angle nudged towards moving three times in four."""
        angle = self.angle * np.exp(0.2 * (moved - 0.75))
        return replace(self, angle=float(np.clip(angle, 1e-4, np.pi)))

    def fitted(self, draws: Array) -> Move:
        """With a reference like these draws of ``x``, and a little like the old one."""
        own, size = draws[:, self.places], len(self.places)
        trust, centred = len(own) / (len(own) + 2 * size), own - own.mean(axis=0)
        covariance = centred.T @ centred / len(own)
        old = (min(self.angle, 0.3) * self.root) @ (min(self.angle, 0.3) * self.root).T
        spread = trust * covariance + (1 - trust) * (np.diag(np.diag(covariance)) + old)
        return replace(self, mean=own.mean(axis=0), root=np.linalg.cholesky(spread))
