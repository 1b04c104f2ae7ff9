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
    """The Gibbs sampler's handler of grouping factors above or across the subject, such
    as sites, for a model that has none.
    """

    spec: Specification
    fixed_prior: Gaussian

    @staticmethod
    def of(problem: Problem) -> NoOuterEffects:
        """Return the object that samples the random effects of grouping factors other
        than the subject, such as sites, or a stand-in that does nothing if there are
        none.

        Its prior on β is flat until the caller replaces it. A model with too many such
        effects raises ValueError.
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
        """Return the model and the data unchanged, since there are no grouping factors
        besides the subject (such as sites) whose columns need appending to ``X``.
        """
        return self.spec, panel

    def start(self, problem: Problem) -> tuple[Point, Array]:
        """Return the Gibbs sampler's starting parameter values, and an empty array for
        the variance parameters of other grouping factors, since this model has none.
        """
        return rough_point(problem), np.zeros(0)

    def prior(self, x: Array | None) -> Gaussian:
        """Return the normal prior of the fixed effects β.

        ``x``, the variance parameters of grouping factors besides the subject, is
        ignored, since this model has none.
        """
        return self.fixed_prior

    def renew(
        self, rng: np.random.Generator, marginal: Marginal, t: Array, x: Array
    ) -> Array:
        """Skip the Gibbs update of the variance parameters ``x`` of grouping factors
        besides the subject, since this model has none, and return ``x`` unchanged.
        """
        return x

    def narrowed(self, points: Point, x: Array) -> tuple[Point, Array | None]:
        """Return the parameter draws ``points`` unchanged, and None for the effects of
        grouping factors besides the subject (such as sites), since this model has none.
        """
        return points, None


@dataclass(frozen=True)
class OuterEffects(NoOuterEffects):
    """The effects of factors above or across the subject, as further fixed effects.

    The coordinates ``x`` hold the root Λ of their covariance, in scaled units and not
    over σ.
    """

    design: OuterDesign

    def widened(self, panel: Panel) -> tuple[Specification, Panel]:
        """Return the model and the data with the design columns of grouping factors
        such as sites appended to ``X``, so that their random effects are sampled along
        with β.
        """
        chunks = []
        for chunk in panel.chunks:
            dense = self.design.of_chunk(chunk).toarray()
            dense = dense.reshape(*chunk.observed.shape, -1)
            chunks.append(chunk.with_fixed(dense.swapaxes(1, 2)))
        return self.spec.widened(self.design.size), Panel(tuple(chunks))

    def start(self, problem: Problem) -> tuple[Point, Array]:
        """Return the Gibbs sampler's starting values for a model with grouping factors
        such as sites, using a normal REML fit for those factors.

        The first value holds the parameters, with the factors' predicted effects
        appended to β. The second holds the entries of their covariance's Cholesky
        factor.
        """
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
        """Return the joint normal prior of β and the random effects of grouping factors
        such as sites.

        ``x`` holds the entries of the Cholesky factor of those effects' covariance. If
        it is None, their prior is flat.
        """
        size = self.design.size
        root = np.zeros((size, size))
        if x is not None:
            lower = banded(self.design.bands(x), np.eye(size)).T
            root = linalg.solve_triangular(lower, np.eye(size), lower=True)
        mean = np.pad(self.fixed_prior.mean, (0, size))
        return Gaussian(mean, linalg.block_diag(self.fixed_prior.root, root))

    @cached_property
    def flat_prior(self) -> Gaussian:
        """The joint prior of β and the effects of grouping factors such as sites, taken
        as flat in those effects so that their own prior can be added later.
        """
        return self.prior(None)

    @cached_property
    def _one_block(self) -> BlockPattern:
        """The sparsity pattern that treats the effects of all grouping factors besides
        the subject as one dense block, for factorising their precision matrix.
        """
        return BlockPattern(np.zeros(self.design.size, dtype=np.intp))

    def renew(
        self, rng: np.random.Generator, marginal: Marginal, t: Array, x: Array
    ) -> Array:
        """Return a new draw, by slice sampling, of the covariance parameters ``x``
        (Cholesky entries) of grouping factors such as sites.

        β and those factors' effects are integrated out, and so is the normal component
        of the subjects' effects, in ``marginal``. Their half-normal skewing variables
        ``t`` are given.
        """
        p = self.spec.p
        precision, pull, _ = quadratic(marginal, self.flat_prior, t)
        joined = np.c_[precision, pull]
        without_fixed = joined[p:, p:] - joined[p:, :p] @ np.linalg.solve(
            joined[:p, :p], joined[:p, p:]
        )
        square = without_fixed[:, :-1].ravel()
        x = x.copy()

        def height(j: int, value: float) -> float:
            """Set covariance parameter ``j`` to ``value``, and return the log posterior
            there, up to a constant, for the slice sampler.
            """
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
        """Separate the effects of grouping factors such as sites from β, to which they
        were appended for sampling, in the parameter draws ``points``.

        Return the draws of the original model's parameters, now including the factors'
        covariance parameters ``x``, and the draws of the factors' effects.
        """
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
