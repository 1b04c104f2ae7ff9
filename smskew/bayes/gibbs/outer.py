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

from smskew.bayes.gibbs.fixed import quadratic
from smskew.bayes.gibbs.start import rough_point
from smskew.bayes.laws import Gaussian
from smskew.data.panel import Panel
from smskew.likelihood.closed_form.likelihood import ClosedForm
from smskew.likelihood.factors.design import OuterDesign
from smskew.likelihood.factors.likelihood import WithFactors
from smskew.likelihood.latent.effects import Marginal
from smskew.likelihood.problem import Problem
from smskew.ml.search import Search
from smskew.numerics.arrays import Array
from smskew.numerics.block_diagonal import BlockPattern, RidgeFactor, banded
from smskew.parameters import Point, Specification

#: The most outer effects that can be sampled, since their columns are dense here.
MOST_EFFECTS = 500
#: The limit on the number of outer effects times the number of rows.
MOST_CELLS = 5_000_000
#: The entries of Λ have t priors with these degrees of freedom, in scaled units.
PRIOR_DF = 3.0
#: The width by which the slice sampler steps out, in scaled units.
_WIDTH = 0.5


@dataclass(frozen=True)
class NoOuterEffects:
    """What stands in for the outer factors' effects in a model that has none."""

    spec: Specification
    fixed_prior: Gaussian

    @staticmethod
    def of(problem: Problem) -> NoOuterEffects:
        """Return the handler of a model's outer effects, with a flat prior on β for
        now.

        A model with too many outer effects is refused.
        """
        p = problem.spec.p
        flat = Gaussian(np.zeros(p), np.zeros((p, p)))
        if not problem.spec.covariance.outer:
            return NoOuterEffects(problem.spec, flat)
        design = OuterDesign.of(problem.spec, problem.panel)
        rows = problem.panel.n_rows
        if design.size > MOST_EFFECTS or design.size * rows > MOST_CELLS:
            raise ValueError(
                f"sample() takes at most {MOST_EFFECTS} effects besides the subjects', "
                f"and {MOST_CELLS:,} of them times the rows; this model has "
                f"{design.size:,}, and {rows:,} rows. Use fit(), which takes more."
            )
        return OuterEffects(problem.spec, flat, design)

    def widened(self, panel: Panel) -> tuple[Specification, Panel]:
        """Return the model and rows with the outer effects' columns after ``X``."""
        return self.spec, panel

    def start(self, problem: Problem) -> tuple[Point, Array]:
        """Return the widened model's starting point, and the factors' coordinates."""
        return rough_point(problem), np.zeros(0)

    def prior(self, x: Array | None) -> Gaussian:
        """Return the normal prior of β and the outer effects together.

        ``x`` holds the factors' coordinates. If it is None, the outer effects' prior is
        flat.
        """
        return self.fixed_prior

    def renew(
        self, rng: np.random.Generator, marginal: Marginal, t: Array, x: Array
    ) -> Array:
        """Draw the factors' coordinates ``x``, with β and all the effects integrated
        out.
        """
        return x

    def narrowed(self, points: Point, x: Array) -> tuple[Point, Array | None]:
        """Return the points and the outer effects, from the widened model's draws."""
        return points, None


@dataclass(frozen=True)
class OuterEffects(NoOuterEffects):
    """The effects of factors above or across the subject, as further fixed effects.

    The coordinates ``x`` hold the root Λ of their covariance, in scaled units and not
    over σ.
    """

    design: OuterDesign

    def widened(self, panel: Panel) -> tuple[Specification, Panel]:
        chunks = []
        for chunk in panel.chunks:
            dense = self.design.of_chunk(chunk).toarray()
            dense = dense.reshape(*chunk.observed.shape, -1)
            chunks.append(chunk.with_fixed(dense.swapaxes(1, 2)))
        return self.spec.widened(self.design.size), Panel(tuple(chunks))

    def start(self, problem: Problem) -> tuple[Point, Array]:
        panel = problem.panel
        spec = self.spec.normal()
        normal = WithFactors(spec, ClosedForm(spec.without_outer()))
        point = Search(reml=True).run(normal, panel).points(1)[0]
        x = self.design.off_zero(
            spec.covariance.of_outer(point.covariance) * point.sigma, 0.05
        )
        effects = normal.levels(panel, point).mean * point.sigma
        moved = [self.design.at_rows(c, effects) for c in panel.chunks]
        offset = (
            spec.scaling.spread * panel.by_row([rows[:, None] for rows in moved])[:, 0]
        )
        point = rough_point(problem.less(offset))
        return point.with_fixed(np.r_[point.fixed, effects]), x

    def prior(self, x: Array | None) -> Gaussian:
        size = self.design.size
        root = np.zeros((size, size))
        if x is not None:
            lower = banded(self.design.bands(x), np.eye(size)).T
            root = linalg.solve_triangular(lower, np.eye(size), lower=True)
        mean = np.pad(self.fixed_prior.mean, (0, size))
        return Gaussian(mean, linalg.block_diag(self.fixed_prior.root, root))

    @cached_property
    def flat_prior(self) -> Gaussian:
        """The prior of β, extended to be flat in the outer effects."""
        return self.prior(None)

    @cached_property
    def _one_block(self) -> BlockPattern:
        """The pattern that puts all the outer effects in one dense block."""
        return BlockPattern(np.zeros(self.design.size, dtype=np.intp))

    def renew(
        self, rng: np.random.Generator, marginal: Marginal, t: Array, x: Array
    ) -> Array:
        p = self.spec.p
        precision, pull, _ = quadratic(marginal, self.flat_prior, t)
        joined = np.c_[precision, pull]
        without_fixed = joined[p:, p:] - joined[p:, :p] @ np.linalg.solve(
            joined[:p, :p], joined[:p, p:]
        )
        square = without_fixed[:, :-1].ravel()
        x = x.copy()

        def height(j: int, value: float) -> float:
            """Set coordinate ``j`` to ``value``, and return the log posterior there."""
            x[j] = value
            bands = self.design.bands(x)
            try:
                factor = RidgeFactor(self._one_block, square, bands)
            except np.linalg.LinAlgError:
                return -np.inf
            half = factor.half_solve(banded(bands, without_fixed[:, -1], True)[:, None])
            prior = (PRIOR_DF + 1) * np.log1p(x**2 / PRIOR_DF).sum()
            return float((half**2).sum() - factor.logs.sum() - prior) / 2

        for j in range(len(x)):
            x[j] = _slice_step(rng, lambda value, j=j: height(j, value), x[j])  # type: ignore[misc]
        return x

    def narrowed(self, points: Point, x: Array) -> tuple[Point, Array]:
        model = self.spec.covariance
        fixed, effects = np.split(points.fixed, [self.spec.p], axis=-1)
        relative = x * self.spec.typical_precision(points)[..., None]
        covariance = np.concatenate([points.covariance, relative], axis=-1)
        # Λ and −Λ are alike, so make each factor's diagonal positive.
        for factor in model.factors:
            part = model.part(factor, covariance)
            part[...] = factor.coordinates(factor.values(part))
        return replace(points.with_fixed(fixed), covariance=covariance), effects


def _slice_step(
    rng: np.random.Generator, height: Callable[[float], float], x: float
) -> float:
    """Return the next value of a slice sampler at ``x`` with log density ``height``.

    It steps out and then shrinks (Neal, 2003).
    """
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
