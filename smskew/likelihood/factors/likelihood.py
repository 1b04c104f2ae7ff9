"""The likelihood of any family, with outer factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.families import Family
from smskew.families.normal import NormalTail
from smskew.likelihood import tuning
from smskew.likelihood.closed_form.cases import MixtureOfCases
from smskew.likelihood.closed_form.effects import ClosedFormPredictive
from smskew.likelihood.factors.levels import Levels
from smskew.likelihood.factors.mode import Integrand
from smskew.likelihood.factors.nodes import Nodes
from smskew.likelihood.factors.objective import (
    LaplaceObjective,
    NormalObjective,
    QuadratureObjective,
)
from smskew.likelihood.interface import (
    Ahead,
    Cost,
    Effects,
    Likelihood,
    Predictive,
    Searcher,
    Starts,
)
from smskew.likelihood.objective import Objective
from smskew.likelihood.skew_starts import SymmetricFit
from smskew.likelihood.starts import rough_fits, with_best_fit
from smskew.numerics.arrays import Array, outer
from smskew.parameters import Parameterization, Point, Specification


@dataclass(frozen=True)
class WithFactors(Likelihood):
    """Its independent units are the clusters of subjects that share levels."""

    #: The subjects' likelihood given the outer effects.
    given: Likelihood

    cost = Cost.INTEGRAL

    def of(self, spec: Specification) -> Self:
        return replace(self, spec=spec, given=self.given.of(spec.without_outer()))

    @property
    def obstacle(self) -> str:
        if self.given.obstacle or self.given.is_skew_elliptical:
            return self.given.obstacle
        if self.given.is_censored:
            return "it takes no censored rows with a factor above or across the subject"
        return "with further factors, it needs errors that share the effects' tail"

    def nearest(self, errors: Family) -> str:
        spec = self.spec
        if self.given.is_censored:
            return self.given.nearest(errors)
        if spec.process is not None:
            return 're_family="skew-t" and error_family left out'
        tail = (errors.tail if spec.tail.is_normal else spec.tail).with_errors()
        if not spec.q:
            return f'error_family="{tail.name}"'
        return f're_family="{Family(tail, spec.skewed).name}" and error_family left out'

    def why_no_expected_information(self, panel: Panel) -> str:
        return "is for independent subjects"

    @property
    def by_quadrature(self) -> bool:
        factors = self.spec.error_cov.factors
        last = factors.each[-1]
        few = len(factors.outer) == 1 and last.names.holds_subjects and last.width <= 2
        return few and not self.spec.is_normal

    @property
    def is_exact(self) -> bool:
        return self.spec.is_normal or self.by_quadrature

    def levels(self, panel: Panel, point: Point) -> Levels:
        """The outer effects given ``y``."""
        if self.obstacle:
            raise ValueError(
                f"This model has no log-likelihood: {self.obstacle}. Use sample()."
            )
        with np.errstate(all="ignore"):
            mode = Integrand(self.spec, panel, point).mode()
            is_nested = self.by_quadrature and self._keep_to_one_level(panel)
            return Levels(mode, Nodes.about(mode) if is_nested else None)

    def _keep_to_one_level(self, panel: Panel) -> bool:
        """Return whether no subject changes level, as one in ``history`` may."""
        at = self.spec.error_cov.factors.packed_at[-1].start
        return all(
            (chunk.levels[:, at] == chunk.levels[0, at])[chunk.observed].all()
            for chunk in panel.chunks
            if chunk.levels is not None
        )

    def log_density(self, panel: Panel, points: Point) -> Array:
        found = (self.levels(panel, points[j]) for j in range(len(points)))
        return np.array([(each.nodes or each.mode).log_density for each in found])

    def _objective(
        self, coords: Parameterization, panel: Panel, reml: bool
    ) -> Objective:
        if self.spec.is_normal:
            return NormalObjective(coords, panel, reml)
        return (QuadratureObjective if self.by_quadrature else LaplaceObjective)(
            coords, panel, reml
        )

    def starts(self, panel: Panel, search: Searcher) -> Starts:
        return FactorStarts(self, panel, search)

    def at_the_mean(self, panel: Panel, point: Point) -> tuple[Panel, Point]:
        levels = self.levels(panel, point)
        design, effects = levels.mode.integrand.design, levels.mean * point.sigma
        chunks = [design.less(chunk, effects) for chunk in panel.chunks]
        return Panel(tuple(chunks)), self.spec.own_point(point)

    def effects(self, panel: Panel, point: Point) -> Effects:
        levels, parts = self.levels(panel, point), []
        for chunk in panel.chunks:
            count = len(chunk.subjects)
            runs = np.array_split(np.arange(count), 1 + count // 512)
            found = [self._averaged(levels, chunk, who, point) for who in runs]
            parts.append([np.concatenate(p, axis=-1) for p in zip(*found, strict=True)])
        effects = self._in_user_units(panel, point, parts)
        if levels.nodes is not None:
            return effects
        # The effects' mean moves with c, as it does exactly under the normal family.
        rows, q = levels.mode.integrand.given.carried(), self.spec.q
        more = np.reshape(
            [levels.between(a, b) for a in rows for b in rows], (q, q, panel.n_subjects)
        )
        units = self.spec.scaling.effects * point.sigma
        more = units @ np.moveaxis(more, -1, 0)[panel.label_order] @ units.T
        return replace(effects, covariance=effects.covariance + more)

    def _averaged(
        self, levels: Levels, chunk: Chunk, who: Array, point: Point
    ) -> list[Array]:
        copies, owner, node = levels.copies(chunk, who)
        share, firsts = levels.shares(node), np.flatnonzero(np.diff(owner, prepend=-1))
        each = self.given.moments(copies, self.spec.own_point(point))
        mean, square, *rest = (
            np.add.reduceat(part * share, firsts, axis=-1) for part in each
        )
        apart = each[0] - mean[:, owner]
        return [
            mean,
            square + np.add.reduceat(outer(apart, apart) * share, firsts, axis=-1),
            *rest,
        ]

    def over_cases(self, cases: Ahead, point: Point, *mixing: Array) -> Predictive:
        """Return new rows' forecasts, averaged over values of their sites' effects.

        ``cases`` has each row at each of those values. ``mixing`` has the ``owner``,
        ``share``, ``shift`` and ``extra`` of :class:`MixtureOfCases`.
        """
        given = ClosedFormPredictive.of(
            self.given.spec, [cases], self.spec.own_point(point)
        )
        return MixtureOfCases(given, *mixing)

    # These three are given the outer effects, which the rows no longer hold.

    def moments(self, chunk: Chunk, point: Point) -> Sequence[Array]:
        return self.given.moments(chunk, point)

    def draw_effects(
        self, panel: Panel, points: Point, rng: np.random.Generator
    ) -> Sequence[Array]:
        return self.given.draw_effects(panel, points, rng)

    def predictive(self, new: Sequence[Ahead], point: Point) -> Predictive:
        return self.given.predictive(new, point)


class FactorStarts(Starts):
    """The subjects' own peaks, with the outer effects held at the normal model's."""

    likelihood: WithFactors

    def __init__(self, likelihood: Likelihood, panel: Panel, search: Searcher) -> None:
        super().__init__(likelihood, panel, search)
        self.is_direct = self.needs_all_subjects = True

    def symmetric(self) -> list[Point]:
        spec, given = self.spec, self.likelihood.given
        if spec.is_normal:
            rough = rough_fits(given.spec, self.panel)
            joined = self._joined(rough, spec.error_cov.starts()[0])
            return [with_best_fit(spec, self.panel, joined)]
        normal = self.likelihood.of(spec.symmetric().with_shared_tail(NormalTail()))
        best = self.search.rough_maxima(normal, self.panel).points(1)[0]
        panel = normal.at_the_mean(self.panel, best)[0]
        peaks = self.search.rough_maxima(given, panel).points(2, tuning.CLOSE)
        return [
            self._joined(each, best.error_cov)
            for each in [peaks, *self._other_sides(panel, peaks[0])]
        ]

    def _other_sides(self, panel: Panel, peak: Point) -> list[Point]:
        """With few subjects in a level, its effect takes up some of their skewness."""
        if not self.spec.skewed or panel.n_subjects > tuning.FEW:
            return []
        fit = SymmetricFit(self.likelihood.given.spec, panel, peak)
        return [
            fit.with_same_moments(2 * len(self.spec.effects.skew_terms), tuning.REACH)
        ]

    def _joined(self, points: Point, whole: Array) -> Point:
        """With the outer factors' coordinates, off their stationary point at zero."""
        block = self.spec.error_cov
        own, lone = (
            whole[block.n_own :],
            block.factors.on_diagonal[block.factors.n_inner :],
        )
        own = np.where(lone, np.copysign(np.maximum(np.abs(own), 0.1), own), own)
        return replace(
            points, error_cov=np.c_[points.error_cov, np.tile(own, (len(points), 1))]
        )
