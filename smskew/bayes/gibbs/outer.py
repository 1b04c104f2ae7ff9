"""Factors above the subject or crossed with it, in the Gibbs sampler.

Their effects are further fixed effects, whose prior is ``N(0, ΛΛ')``. So every block
that moves β moves them with it. Λ itself moves with both integrated out, and the
subjects' effects too, which keeps it free where a variance is near zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from smskew.bayes.gibbs.start import rough_point
from smskew.bayes.laws import Gaussian
from smskew.data.panel import Panel
from smskew.families.normal import NormalTail
from smskew.likelihood.closed_form.likelihood import ClosedForm
from smskew.likelihood.factors.design import OuterDesign
from smskew.likelihood.factors.likelihood import WithFactors
from smskew.likelihood.problem import Problem
from smskew.ml.search import Search
from smskew.numerics.arrays import Array
from smskew.numerics.block_diagonal import BlockPattern, RidgeFactor, banded
from smskew.parameters import Point, Specification

#: The most effects, and the most of them times the rows. Their columns are dense here.
MOST_EFFECTS, MOST_CELLS = 500, 5_000_000
#: The entries of Λ have t priors with these degrees of freedom, in scaled units.
PRIOR_DF = 3.0
_WIDTH = 0.5


@dataclass(frozen=True)
class OuterEffects:
    """``x`` holds the outer factors' Λ in scaled units, and not over σ."""

    spec: Specification
    design: OuterDesign
    fixed_prior: Gaussian

    @classmethod
    def of(cls, problem: Problem) -> OuterEffects:
        """With a flat prior on β, until that is known."""
        design, rows = OuterDesign.of(problem.spec, problem.panel), problem.panel.n_rows
        if design.size > MOST_EFFECTS or design.size * rows > MOST_CELLS:
            raise ValueError(
                f"sample() takes at most {MOST_EFFECTS} effects besides the subjects', "
                f"and {MOST_CELLS:,} of them times the rows; this model has "
                f"{design.size:,}, and {rows:,} rows. Use fit(), which takes more."
            )
        p = problem.spec.p
        return cls(problem.spec, design, Gaussian(np.zeros(p), np.zeros((p, p))))

    def widened(self, panel: Panel) -> Panel:
        """With their columns after those of ``X``."""
        chunks = []
        for chunk in panel.chunks:
            dense = (
                self.design.of_chunk(chunk).toarray().reshape(*chunk.observed.shape, -1)
            )
            chunks.append(chunk.with_fixed(dense.swapaxes(1, 2)))
        return Panel(tuple(chunks))

    def start(self, problem: Problem) -> tuple[Point, Array]:
        """A point of the widened model, and ``x``, from the normal model's effects."""
        panel = problem.panel
        spec = self.spec.symmetric().with_shared_tail(NormalTail())
        normal = WithFactors(spec, ClosedForm(spec.without_outer()))
        point = Search(reml=True).run(normal, panel).points(1)[0]
        x = point.error_cov[spec.error_cov.n_own :] * point.sigma
        lone = spec.error_cov.factors.on_diagonal[spec.error_cov.factors.n_inner :]
        x = np.where(lone, np.copysign(np.maximum(np.abs(x), 0.05), x), x)
        effects = normal.levels(panel, point).mean * point.sigma
        moved = [self.design.at_rows(c, effects) for c in panel.chunks]
        offset = (
            spec.scaling.spread * panel.by_row([each[:, None] for each in moved])[:, 0]
        )
        point = rough_point(problem.less(offset))
        coefficients = np.insert(
            point.coefficients, spec.q + spec.p, -effects / point.sigma
        )
        return replace(point, coefficients=coefficients), x

    def _bands(self, x: Array) -> Array:
        return self.design.bands(np.pad(x, (self.spec.error_cov.factors.n_inner, 0)))

    def prior(self, x: Array | None) -> Gaussian:
        """Of β and the effects; without ``x``, flat in the effects."""
        size = self.design.size
        root = np.zeros((size, size))
        if x is not None:
            lower = banded(self._bands(x), np.eye(size)).T
            root = linalg.solve_triangular(lower, np.eye(size), lower=True)
        mean = np.pad(self.fixed_prior.mean, (0, size))
        return Gaussian(mean, linalg.block_diag(self.fixed_prior.root, root))

    @cached_property
    def flat_prior(self) -> Gaussian:
        return self.prior(None)

    @cached_property
    def _whole(self) -> BlockPattern:
        return BlockPattern(np.zeros(self.design.size, dtype=np.intp))

    def renew(
        self, rng: np.random.Generator, precision: Array, pull: Array, x: Array
    ) -> Array:
        """From the quadratic form in β and the effects under ``flat_prior``."""
        p = self.spec.p
        joined = np.c_[precision, pull]
        rest = joined[p:, p:] - joined[p:, :p] @ np.linalg.solve(
            joined[:p, :p], joined[:p, p:]
        )
        square, x = rest[:, :-1].ravel(), x.copy()

        def height(j: int, value: float) -> float:
            x[j] = value
            bands = self._bands(x)
            try:
                factor = RidgeFactor(self._whole, square, bands)
            except np.linalg.LinAlgError:
                return -np.inf
            half = factor.half_solve(banded(bands, rest[:, -1], True)[:, None])
            prior = (PRIOR_DF + 1) * np.log1p(x**2 / PRIOR_DF).sum()
            return float((half**2).sum() - factor.logs.sum() - prior) / 2

        for j in range(len(x)):
            x[j] = _slice_step(rng, lambda value, j=j: height(j, value), x[j])  # type: ignore[misc]
        return x

    def narrowed(self, points: Point, x: Array) -> tuple[Point, Array]:
        """The points and the effects, from draws that hold both as fixed effects."""
        spec, factors = self.spec, self.spec.error_cov.factors
        own = np.arange(spec.q + spec.p, spec.q + spec.p + self.design.size)
        effects = -points.coefficients[..., own] * points.sigma[..., None]
        relative = x * spec.typical_precision(points)[..., None]
        errors, inner = np.split(points.error_cov, [spec.error_cov.n_errors], axis=-1)
        # Λ and −Λ are the same covariance, so take the one with a positive diagonal.
        lower = factors.coordinates(
            factors.values(np.concatenate([inner, relative], -1))
        )
        coefficients = np.delete(points.coefficients, own, axis=-1)
        error_cov = np.concatenate([errors, lower], axis=-1)
        return replace(points, coefficients=coefficients, error_cov=error_cov), effects


def _slice_step(
    rng: np.random.Generator, height: Callable[[float], float], x: float
) -> float:
    """Neal's (2003), by stepping out and shrinking."""
    level = height(x) - rng.standard_exponential()
    low = x - _WIDTH * rng.random()
    high = low + _WIDTH
    if not np.isfinite(level):
        return x
    while height(low) > level:
        low -= _WIDTH
    while height(high) > level:
        high += _WIDTH
    while height(trial := rng.uniform(low, high)) <= level and high - low > 1e-12:
        low, high = (trial, high) if trial < x else (low, trial)
    return trial
