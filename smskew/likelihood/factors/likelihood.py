"""The likelihood of any family, with outer factors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.families import Family
from smskew.likelihood import dense, tuning
from smskew.likelihood.closed_form.starts import peaks_and_other_sides
from smskew.likelihood.factors.design import OuterDesign
from smskew.likelihood.factors.levels import Levels
from smskew.likelihood.factors.mode import Integrand
from smskew.likelihood.factors.nodes import Nodes
from smskew.likelihood.factors.objective import (
    LaplaceObjective,
    NormalObjective,
    QuadratureObjective,
)
from smskew.likelihood.factors.predictive import OverLevels
from smskew.likelihood.interface import (
    Ahead,
    Cost,
    Effects,
    Likelihood,
    Predictive,
    Searcher,
    Starts,
)
from smskew.likelihood.new_rows import RowsAhead
from smskew.likelihood.objective import Objective
from smskew.likelihood.obstacle import refuse_obstacle
from smskew.likelihood.starts import rough_fits, with_best_fit
from smskew.numerics.arrays import Array, outer, self_outer
from smskew.numerics.block_diagonal import banded
from smskew.parameters import Parameterization, Point, Specification


@dataclass(frozen=True)
class WithFactors(Likelihood):
    """The likelihood of a model with grouping factors above or across the subject.

    Its independent units are the clusters of subjects that share levels.
    """

    #: The subjects' likelihood given the outer effects.
    given: Likelihood

    cost = Cost.INTEGRAL
    unit = "the outermost factor"

    def of(self, spec: Specification) -> Self:
        """Return a likelihood of this type for the simpler model ``spec``, which keeps
        the grouping factors above or across the subject, such as sites.
        """
        return replace(self, spec=spec, given=self.given.of(spec.without_outer()))

    @property
    def obstacle(self) -> str:
        """The reason why the likelihood cannot be computed with grouping factors above
        or across the subject, such as sites, or "" if it can.
        """
        return self.given.why_not_within_factors

    def nearest(self, errors: Family) -> str:
        """Return, for an error message, the options of the most similar model that
        fit() can estimate with further grouping factors, such as sites.
        """
        return self.given.nearest_within_factors(errors)

    @property
    def why_no_score_test(self) -> str:
        return self.given.why_no_score_test or (
            "The score tests need independent subjects, and factors above or across "
            "the subject tie them together. Fit the larger model, and pass this fit to "
            "its compare_lr_test."
        )

    def why_no_expected_information(self, panel: Panel) -> str:
        return "is for independent subjects"

    @property
    def by_quadrature(self) -> bool:
        """Whether the effects of factors such as sites are integrated out by adaptive
        quadrature, rather than by Laplace's method or in closed form.

        That is so if the model is not normal and has just one such factor, with the
        subjects nested in it and at most two effects for each level.
        """
        first, *others = self.spec.covariance.outer
        few = not others and first.names.holds_subjects and first.width <= 2
        return few and not self.spec.is_normal

    @property
    def has_marginal(self) -> bool:
        """Whether each independent cluster's marginal likelihood can be computed
        accurately, with all its random effects integrated out.

        The subjects must be nested in the other factors, such as sites, and the model
        must be normal or allow quadrature.
        """
        nested = all(each.names.holds_subjects for each in self.spec.covariance.outer)
        is_exact = self.spec.is_normal or self.by_quadrature
        return nested and is_exact and not self.obstacle

    def levels(self, panel: Panel, point: Point) -> Levels:
        """Return the posterior of the random effects of grouping factors above or
        across the subject, such as sites, at the parameter values ``point``.
        """
        refuse_obstacle(self.obstacle)
        with np.errstate(all="ignore"):
            mode = Integrand(self.spec, panel, point).mode()
            is_nested = self.by_quadrature and self._keep_to_one_level(panel)
            return Levels(mode, Nodes.about(mode) if is_nested else None)

    def _keep_to_one_level(self, panel: Panel) -> bool:
        """Return whether every subject stays at one level (such as one site) in all its
        rows, as quadrature needs. One in a forecast's ``history`` may not.
        """
        by_chunk = (
            self.spec.covariance.outer[0].levels(chunk) for chunk in panel.chunks
        )
        return all((levels == levels[0]).all() for levels in by_chunk)

    def log_density(self, panel: Panel, points: Point) -> Array:
        """Return the marginal log-likelihood of each independent cluster of subjects
        (such as a site) at B sets of parameter values, (B, clusters).

        The shared effects are integrated out by quadrature or by Laplace's method.
        """
        posteriors = (self.levels(panel, points[j]) for j in range(len(points)))
        return np.array([(each.nodes or each.mode).log_density for each in posteriors])

    def _search_classes(self) -> tuple[type[Objective], type[Starts]]:
        """Return the class of the log-likelihood to maximise (exact normal, quadrature
        or Laplace), and the class that proposes its starting values.
        """
        if self.spec.is_normal:
            return NormalObjective, NormalFactorStarts
        objective = QuadratureObjective if self.by_quadrature else LaplaceObjective
        return objective, FactorStarts

    def _objective(
        self, coords: Parameterization, panel: Panel, reml: bool
    ) -> Objective:
        """Return the log-likelihood that the optimiser maximises, with the effects of
        factors such as sites integrated out, in the parameters that ``coords`` defines.
        """
        return self._search_classes()[0](coords, panel, reml)

    def starts(self, panel: Panel, search: Searcher) -> Starts:
        """Return the object that proposes starting values for a model with grouping
        factors above or across the subject, such as sites.
        """
        return self._search_classes()[1](self, panel, search)

    def dense_units(self, panel: Panel, points: Point) -> Iterator[tuple[Array, Array]]:
        """Yield the full dispersion matrix and the data of each independent cluster of
        subjects, such as a site.

        The matrix covers the cluster's n responses at S sets of parameter values, (S,
        1, n, n). The data are the random design, fixed design and response, ``[Z X
        y]``, (1, n, k).
        """
        design = OuterDesign.of(self.spec, panel)
        subjects = []
        for covariances, columns, chunk in dense.by_subject(panel, points):
            sizes = enumerate(chunk.observed.sum(axis=0))
            subjects += [(covariances[:, j, :n, :n], columns[j, :n]) for j, n in sizes]
        bands = list(
            map(design.bands, self.spec.covariance.of_outer(points.covariance))
        )
        for cluster in range(design.cluster.max() + 1):
            members = (subjects[j] for j in np.flatnonzero(design.cluster == cluster))
            blocks, parts = zip(*members, strict=True)
            effects = np.flatnonzero(design.pattern.clusters == cluster)
            rows = design.matrix[design.cluster[design.subject] == cluster]
            rows = rows[:, effects].toarray()
            joint = np.array([linalg.block_diag(*b) for b in zip(*blocks, strict=True)])
            for matrix, lower, sigma in zip(joint, bands, points.sigma, strict=True):
                root = sigma * banded(lower[:, effects], rows, True)
                matrix += root @ root.T
            yield joint[:, None], np.vstack(parts)[None]

    def outer_effects(self, panel: Panel, point: Point) -> list[tuple[Array, Array]]:
        """Return the posterior means and covariances of the random effects of each
        grouping factor besides the subject, such as site.

        They are (levels, k) and (levels, k, k), in scaled units and over σ.
        """
        return self.levels(panel, point).by_factor()

    def at_the_mean(self, panel: Panel, point: Point) -> tuple[Panel, Point]:
        """Return the data with the predicted effects of factors such as sites
        subtracted, and the parameter values ``point`` without those factors'
        parameters.

        The subjects can then be treated as independent.
        """
        levels = self.levels(panel, point)
        design = levels.design
        effects = levels.mean * point.sigma
        chunks = [design.less(chunk, effects) for chunk in panel.chunks]
        return Panel(tuple(chunks)), self.spec.own_point(point)

    def effects(self, panel: Panel, point: Point) -> Effects:
        """Return the posterior moments of each subject's random effects and mixing
        weight, allowing for uncertainty in the effects of factors such as sites.
        """
        levels = self.levels(panel, point)
        parts = []
        for chunk in panel.chunks:
            count = len(chunk.subjects)
            runs = np.array_split(np.arange(count), 1 + count // 512)
            moments = [self._averaged(levels, chunk, who, point) for who in runs]
            parts.append(
                [np.concatenate(p, axis=-1) for p in zip(*moments, strict=True)]
            )
        effects = self._in_user_units(panel, point, parts)
        if levels.nodes is not None:
            return effects
        # The effects' mean moves with c, as it does exactly under the normal family.
        rows = levels.mode.integrand.given.carried()
        q = self.spec.q
        more = np.reshape(
            [levels.between(a, b) for a in rows for b in rows], (q, q, panel.n_subjects)
        )
        units = self.spec.scaling.effects * point.sigma
        more = units @ np.moveaxis(more, -1, 0)[panel.label_order] @ units.T
        more *= self_outer(self.spec.covariance.subject_scales(point.covariance, panel))
        return replace(effects, covariance=effects.covariance + more)

    def _averaged(
        self, levels: Levels, chunk: Chunk, who: Array, point: Point
    ) -> list[Array]:
        """Return the posterior moments of the subjects ``who``, averaged over
        ``levels``, the posterior of the effects of factors such as sites.

        They are the random effects' mean and covariance, and E(u) and E(1/u) for the
        latent mixing weight u.
        """
        copies, owner, node = levels.copies(chunk, who)
        share = levels.shares(node)
        firsts = np.flatnonzero(np.diff(owner, prepend=-1))
        of_copies = self.given.moments(copies, self.spec.own_point(point))
        mean, square, *weight_moments = (
            np.add.reduceat(part * share, firsts, axis=-1) for part in of_copies
        )
        apart = of_copies[0] - mean[:, owner]
        return [
            mean,
            square + np.add.reduceat(outer(apart, apart) * share, firsts, axis=-1),
            *weight_moments,
        ]

    def forecast(self, new: RowsAhead, point: Point) -> tuple[Predictive, Array]:
        """Return the predictive distribution of new observations, averaged over the
        effects of factors such as sites, and a shift to add to each, which is zero
        here.
        """
        levels = self.levels(new.sources[0][1], point)
        return OverLevels(new, point, levels), np.zeros(len(new.rows.codes))

    # The next three take rows from which the outer effects were already removed.

    def moments(self, chunk: Chunk, point: Point) -> Sequence[Array]:
        """Return the posterior mean and covariance of a batch of subjects' random
        effects, and E(u) and E(1/u) for their latent mixing weight u.

        The effects of factors such as sites must already be subtracted from the data.
        """
        return self.given.moments(chunk, point)

    def draw_effects(
        self, panel: Panel, points: Point, rng: np.random.Generator
    ) -> Sequence[Array]:
        return self.given.draw_effects(panel, points, rng)

    def predictive(self, new: Sequence[Ahead], point: Point) -> Predictive:
        return self.given.predictive(new, point)


class FactorStarts(Starts):
    """Starting values from fits to the data less the site (or other factors') effects
    that a normal model predicts.
    """

    likelihood: WithFactors

    def __init__(self, likelihood: Likelihood, panel: Panel, search: Searcher) -> None:
        super().__init__(likelihood, panel, search)
        self.is_direct = self.needs_all_subjects = True

    def symmetric(self) -> list[Point]:
        """Return all the starting values, skewed or not, for a non-normal model with
        factors such as sites.

        Those factors' effects are predicted by a normal fit and subtracted, and the
        model is then fitted as if the subjects were independent.
        """
        normal, best = self.normal_fit()
        panel = normal.at_the_mean(self.panel, best)[0]
        # With few subjects in a level, its effect takes up some of their skewness.
        few = panel.n_subjects <= tuning.FEW
        starts = peaks_and_other_sides(self.likelihood.given, panel, self.search, few)
        return [self._joined(each, best.covariance) for each in starts]

    def _joined(self, points: Point, full_covariance: Array) -> Point:
        """Extend starting values of the subjects-only model with covariance parameters
        for the other grouping factors, such as sites.

        Those are taken from ``full_covariance``, and moved off their stationary point
        at zero.
        """
        outer = self.spec.covariance.of_outer(full_covariance)
        outer = OuterDesign.of(self.spec, self.panel).off_zero(outer, 0.1)
        covariance = np.c_[points.covariance, np.tile(outer, (len(points), 1))]
        return replace(points, covariance=covariance)


class NormalFactorStarts(FactorStarts):
    """Starts for the normal model, from rough fits that ignore the outer factors."""

    def symmetric(self) -> list[Point]:
        """Return starting values for a normal model with factors such as sites, from
        rough fits that ignore those factors, plus default values for their covariances.
        """
        rough = rough_fits(self.likelihood.given.spec, self.panel)
        joined = self._joined(rough, self.spec.covariance.starts()[0])
        return [with_best_fit(self.spec, self.panel, joined)]
