"""A design and a choice of model, made ready for any estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from smskew.correlation import Correlation
from smskew.data.clusters import units
from smskew.data.design import Design, RemovedPanel, RemovedRows, Rows
from smskew.data.panel import Panel, sort_rows
from smskew.data.scaling import Scaling
from smskew.data.times import MOST_VISITS, Times, Visits
from smskew.families import DirichletProcess, Family, share_a_weight
from smskew.families.pairing import tails_of, without_effects
from smskew.likelihood.censored.likelihood import Censored
from smskew.likelihood.closed_form.likelihood import ClosedForm
from smskew.likelihood.factors.likelihood import WithFactors
from smskew.likelihood.integrated.likelihood import Integrated
from smskew.likelihood.interface import Likelihood
from smskew.likelihood.limits import check_censoring, has_closed_form
from smskew.likelihood.objective import Objective
from smskew.likelihood.options import Options
from smskew.numerics.arrays import Array, Indices
from smskew.parameters import (
    CovarianceBlock,
    Layout,
    Penalty,
    Point,
    SearchCoordinates,
    Specification,
)
from smskew.parameters.covariance.factors import GroupingFactor
from smskew.parameters.covariance.model import CovarianceModel
from smskew.parameters.covariance.serial import SerialCorrelation, Uncorrelated
from smskew.parameters.covariance.variances import EqualVariances, RowScales
from smskew.parameters.effects import EffectsBlock, SahuEffectsBlock
from smskew.parameters.error_skewness import ErrorSkewness
from smskew.storage.record import recorded

__all__ = ["Options", "Problem"]


@recorded("problem")
@dataclass(frozen=True)
class Problem:
    """A model ready to fit: its data, its options and what was learnt from them."""

    design: Design
    options: Options
    scaling: Scaling
    structure: Correlation | None
    error_skew: ErrorSkewness
    scales: RowScales | None = None
    visits: Visits | None = None
    factors: tuple[GroupingFactor, ...] = ()
    #: The options' ``blocks``, bound to the fitted rows.
    blocks: tuple[CovarianceBlock, ...] = ()

    @classmethod
    def build(cls, design: Design, options: Options) -> Problem:
        """Check the options against the data, and return the model ready to fit."""
        rows = design.rows
        names = design.names
        if not names.random:
            pair = without_effects(options.re_family, options.error_family)
            options = replace(options, re_family=pair[0], error_family=pair[1])
        options.skewed_terms(names)
        order, times = sort_rows(rows, names)
        structure = options.correlation and options.correlation.bind(times)
        scaling = Scaling.of(rows, names.blocks)
        constant = rows.exog.mean(axis=0) @ scaling.fixed
        errors = ErrorSkewness.of(options.families[1], constant, times, structure)
        scales, visits = _by_row_and_visit(rows, times, structure)
        factors = tuple(map(GroupingFactor.of, names.factors, rows.factors))
        blocks = tuple(block.bind(rows, names) for block in options.blocks)
        problem = cls(
            design, options, scaling, structure, errors, scales, visits, factors, blocks
        )
        spec = problem.spec
        for block in spec.covariance.blocks:
            block.check_model(rows, names, options.families, spec.center)
        check_censoring(rows, names, spec, options.families)
        panel = Panel.build(rows, order, times, scaling, spec.covariance)
        return problem._with(panel, problem)

    def _with(self, panel: Panel, same: Problem) -> Problem:
        """Return this model, after caching things that need not be computed again.

        ``panel`` is its data, packed by subject. The likelihood and the parameters'
        layout are taken from ``same``, which has the same specification.
        """
        vars(self).update(panel=panel, likelihood=same.likelihood, layout=same.layout)
        return self

    @cached_property
    def spec(self) -> Specification:
        """The model's specification: its families and parameters, without the data."""
        (effects, errors) = self.options.families
        names = self.design.names
        center = bool(self.options.center)
        tail, own_tail = tails_of(effects, errors, center)
        block = SahuEffectsBlock if effects.coordinatewise else EffectsBlock
        terms = self.options.skewed_terms(names)
        return Specification(
            self.scaling,
            names.fixed,
            block(self.scaling, names.blocks, terms, names.random),
            tail,
            self.error_skew,
            own_tail,
            share_a_weight(effects, errors),
            self._covariance(),
            center,
            effects if isinstance(effects, DirichletProcess) else None,
        )

    def _covariance(self) -> CovarianceModel:
        """Assemble the model's covariance structure from its components.

        They are the serial correlation, the error variances, any components of the
        user's own, and the grouping factors besides the subject.
        """
        factors = [factor.as_block(j) for j, factor in enumerate(self.factors)]
        count = sum(factor.names.is_inner for factor in factors)
        return CovarianceModel(
            self.scaling,
            SerialCorrelation(self.structure) if self.structure else Uncorrelated(),
            self.scales or EqualVariances(),
            (*self.blocks, *factors[:count]),
            tuple(factors[count:]),
            self.visits,
        )

    @property
    def without_factors(self) -> CovarianceModel:
        """The covariance structure with no grouping factor besides the subject."""
        return replace(self.spec.covariance, others=self.blocks, outer=())

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of the fitted rows."""
        return self._chosen(self.is_censored)

    def _chosen(self, censored: bool) -> Likelihood:
        """Choose how the likelihood is computed, and return the object that does it.

        It is in closed form, by numerical integration, or for ``censored`` rows, and is
        wrapped if there are grouping factors above or across the subject.
        """
        spec = self.spec
        is_closed_form = has_closed_form(spec, self.re_family)
        kind: type[Likelihood] = ClosedForm if is_closed_form else Integrated
        kind = Censored if censored else kind
        if spec.covariance.outer:
            return WithFactors(spec, kind(spec.without_outer()))
        return kind(spec)

    @cached_property
    def layout(self) -> Layout:
        """The names and the order of the parameters that the user sees."""
        return Layout(self.spec)

    @cached_property
    def panel(self) -> Panel:
        """The fitted rows, scaled and packed by subject."""
        rows = self.design.rows
        if isinstance(rows, RemovedRows):
            return cast(Panel, RemovedPanel(int(rows.sizes.sum()), len(rows.sizes)))
        return self.panel_of(rows)

    @cached_property
    def index(self) -> pd.Index:
        """The user's index of the fitted rows."""
        rows = self.design.rows
        return rows.index if rows.complete.all() else rows.index[rows.complete]

    @property
    def re_family(self) -> Family:
        """The family of the random effects."""
        return self.options.families[0]

    @property
    def error_family(self) -> Family:
        """The family of the errors."""
        return self.options.families[1]

    @property
    def is_censored(self) -> bool:
        """Whether any fitted row is censored."""
        return any(self.design.names.censored)

    def likelihood_of(self, panels: Sequence[Panel]) -> Likelihood:
        """Return the likelihood to use for new data, ``panels``, under this model.

        It allows for censoring if the new rows are censored, though no fitted row is.
        """
        declared = bool(self.design.names.censored) and not self.is_censored
        chunks = (chunk for panel in panels for chunk in panel.chunks)
        any_censored = declared and any(chunk.censored.any() for chunk in chunks)
        return self._chosen(censored=True) if any_censored else self.likelihood

    def responses(self, panel: Panel) -> Array:
        """Return the observed responses in the user's units, with censored ones
        imputed.

        The imputed values come from ``panel``, a completed copy of the packed data.
        """
        rows = self.design.rows
        scaled = [c.response[:, None] for c in panel.chunks]
        values = self.scaling.spread * panel.by_row(scaled)[:, 0]
        assert rows.endog is not None
        return np.where(
            rows.censored, values + rows.linear(self.scaling.offset), rows.endog
        )

    def uncensored(self, endog: Array) -> Problem:
        """Return the same model with ``endog`` as its response, and no censoring."""
        rows = replace(self.design.rows, endog=endog, censoring=None)
        names = replace(self.design.names, censored=())
        return replace(self, design=replace(self.design, rows=rows, names=names))

    def as_normal(self) -> Problem:
        """Return the model for the same data with normal random effects and errors."""
        options = replace(
            self.options, re_family="normal", error_family=None, skew_terms=None
        )
        symmetric = ErrorSkewness(self.error_skew.constant)
        normal = replace(self, options=options, error_skew=symmetric)
        vars(normal).update(panel=self.panel)
        return normal

    def with_reportable_scale(self, points: Point) -> Problem:
        """Return the model with an error variance, ``scale``, that a float can hold.

        ``scale`` is reported where the variance covariates are zero. If that is far
        from the data, the model returned reports it at values among them instead.
        """
        variances = self.spec.covariance.variances
        x = self.spec.covariance.part(variances, points.covariance)
        moved = variances.with_reportable_scale(x, self.panel.n_rows)
        return self if moved is variances else replace(self, scales=moved)

    @property
    def has_data(self) -> bool:
        """Whether the model still holds its data, which ``without_data`` removes."""
        return not isinstance(self.design.rows, RemovedRows)

    def loglike(self, point: Point, reml: bool = False) -> float:
        """Return the log-likelihood (REML if ``reml``) at the given parameters."""
        return float(self.likelihood.total(self.panel, point[None], reml)[0])

    def objective_at(
        self, point: Point, reml: bool = False, penalty: Penalty | None = None
    ) -> tuple[Objective, Array]:
        """Return the log-likelihood function to maximise, and ``point`` as its
        argument.

        The function takes the optimiser's unconstrained parameters, centred on the
        parameter values ``point``. The array is ``point`` in those terms.
        """
        coords = SearchCoordinates(self.spec, point, penalty)
        return self.likelihood.objective(coords, self.panel, reml), coords.encode(point)

    def without_data(self) -> Problem:
        """Return a copy that keeps only the subjects' labels and the counts of rows."""
        rows = self.design.rows
        removed = cast(Rows, RemovedRows(rows.labels, rows.sizes, rows.n_dropped))
        return replace(self, design=replace(self.design, rows=removed))

    def with_rows(self, rows: Rows) -> Problem:
        """Return this model for other data, standardised as the original data were."""
        design = replace(self.design, rows=rows)
        return replace(self, design=design)._with(self.panel_of(rows), self)

    def portable(self) -> Problem:
        """Return a copy that can be pickled for parallel workers.

        It lacks the formula's encoder of new rows, whose functions may not pickle.
        """
        design = replace(self.design, encoder=cast(Any, None))
        return replace(self, design=design)._with(self.panel, self)

    def panel_of(self, rows: Rows) -> Panel:
        """Return other rows, standardised and packed by subject as in the fit."""
        order, times = sort_rows(rows, self.design.names)
        return Panel.build(rows, order, times, self.scaling, self.spec.covariance)

    def row_sigmas(self, point: Point) -> Array:
        """Return each fitted row's error scale σ, in the response's units."""
        model = self.spec.covariance
        scales = model.error_scales(point.covariance, model.by_row(self.design.rows))
        return self.scaling.spread * point.sigma * scales[0]

    def effect_scales(self, points: Point) -> Array:
        """Return the factors by which each subject's random effects are rescaled.

        They are 1 unless the model lets the effects' spread differ between subjects.
        The shape is (..., subjects or 1, q or 1), for the sets of parameter values
        ``points``.
        """
        return self.spec.covariance.subject_scales(points.covariance, self.panel)

    @cached_property
    def units(self) -> tuple[Indices, pd.Index]:
        """The index of each subject's independent cluster, and the clusters' labels.

        A cluster is one subject, or all those tied together by grouping factors above
        or across the subject, such as sites.
        """
        if not (self.spec.covariance.outer and self.has_data):
            return np.arange(self.panel.n_subjects), self.design.rows.labels
        return units(self.design.rows, self.design.names)

    def require_units(self, purpose: str, instead: str) -> pd.Index:
        """Return the labels of the independent subjects or clusters, if there are
        several.

        Otherwise raise a ValueError, which says that ``purpose`` needs several, and
        ends with the advice ``instead``.
        """
        if len(labels := self.units[1]) < 2:
            raise ValueError(
                f"{purpose} needs independent units, but the crossed factors tie all "
                f"the rows together. {instead}"
            )
        return labels

    def less(self, outer: Array) -> Problem:
        """Return the model given the effects of grouping factors above or across the
        subject, such as sites.

        Those factors are dropped, and ``outer``, their effects' sum by row, joins the
        offset.
        """
        rows = self.design.rows
        names = self.design.names
        count = len(self.factors) - len(self.spec.covariance.outer)
        offset = outer if rows.offset is None else outer + rows.offset
        rows = replace(rows, offset=offset, factors=rows.factors[:count])
        design = replace(
            self.design, rows=rows, names=replace(names, factors=names.factors[:count])
        )
        return replace(self, design=design, factors=self.factors[:count])


def _by_row_and_visit(
    rows: Rows, times: Times, structure: Correlation | None
) -> tuple[RowScales | None, Visits | None]:
    """Return the model of unequal error variances, and the distinct visit times.

    The first is None for equal variances. The second is None unless many parameters act
    through a visit-by-visit covariance matrix, and so are best differentiated through
    it.
    """
    names = times.names
    visits = None
    by_visit = structure is not None and structure.by_visit
    if (by_visit or len(names.variance) > 1) and not len(times.repeated):
        visits = Visits.of(times)
        visits = visits if 1 < len(visits) <= MOST_VISITS else None
    scales = RowScales.of(rows, names, visits, bool(structure and structure.variances))
    if by_visit or (scales and scales.by_visit.shape[1] > 1):
        return scales, visits
    return scales and replace(scales, by_visit=scales.by_visit[:, :0]), None
