"""A design and a choice of model, made ready for any estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from smskew.correlation import Correlation
from smskew.data.chunk import Whitening
from smskew.data.clusters import units
from smskew.data.design import Design, Names, RemovedPanel, RemovedRows, Rows
from smskew.data.formula.clock import Reading
from smskew.data.panel import Panel, sort_rows
from smskew.data.scaling import Scaling
from smskew.data.times import MOST_VISITS, Times, Visits
from smskew.families import DirichletProcess, Family, pair_families, share_a_weight
from smskew.families.normal import NormalTail
from smskew.families.pairing import without_effects
from smskew.likelihood.censored.likelihood import Censored
from smskew.likelihood.closed_form.likelihood import ClosedForm
from smskew.likelihood.factors.likelihood import WithFactors
from smskew.likelihood.integrated.likelihood import Integrated
from smskew.likelihood.interface import Likelihood
from smskew.likelihood.limits import check_censoring, check_inner
from smskew.likelihood.objective import Objective
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.messages import warn
from smskew.parameters import Layout, Penalty, Point, SearchCoordinates, Specification
from smskew.parameters.effects import EffectsBlock, SahuEffectsBlock
from smskew.parameters.error_covariance import ErrorCovariance
from smskew.parameters.error_skewness import ErrorSkewness
from smskew.parameters.factors import Factor, Factors
from smskew.storage.record import recorded
from smskew.variance import RowScales


@recorded("options")
@dataclass(frozen=True)
class Options:
    """The user's choice of model, as given."""

    re_family: Family | str | None = None
    error_family: Family | str | None = None
    correlation: Correlation | None = None
    center: bool = True
    skew_terms: Sequence[str] | str | None = None

    def __post_init__(self) -> None:
        errors = self.families[1]
        if not isinstance(self.correlation, Correlation | None):
            raise TypeError(
                "correlation must be None or an object such as AR(1), ARMA(1, 1), "
                "CAR1(), DEC(), CompoundSymmetry(), Toeplitz() or Unstructured(); got "
                f"{self.correlation!r}."
            )
        if errors.is_by_row and self.correlation is not None:
            raise ValueError(
                f'"{errors.name}" errors are independent, so they take no correlation. '
                f"Leave out correlation={self.correlation!r}, or keep it with "
                f'error_family="{"skew-normal" if errors.skewed else "t"}".'
            )
        if self.center not in (True, False):
            raise TypeError(f"center must be True or False; got {self.center!r}.")

    @property
    def families(self) -> tuple[Family, Family]:
        """The effects' and the errors'."""
        effects = "skew-normal" if self.re_family is None else self.re_family
        return pair_families(effects, self.error_family)

    @property
    def time_reading(self) -> Reading:
        """What the correlation structure needs of the time column."""
        labelled = self.correlation is not None and not self.correlation.needs_order
        return Reading.LABELS if labelled else Reading.AMOUNTS


@recorded("problem")
@dataclass(frozen=True)
class Problem:
    """A design, the options, and what was learnt from the fitted rows."""

    design: Design
    options: Options
    scaling: Scaling
    structure: Correlation | None
    error_skew: ErrorSkewness
    scales: RowScales | None = None
    visits: Visits | None = None
    factors: tuple[Factor, ...] = ()

    @classmethod
    def build(cls, design: Design, options: Options) -> Problem:
        """Check the options against the data, and prepare both."""
        rows, names = design.rows, design.names
        if not names.random:
            pair = without_effects(options.re_family, options.error_family)
            options = replace(options, re_family=pair[0], error_family=pair[1])
        _skew_terms(options.skew_terms, options.families[0], names)
        order, times = sort_rows(rows, names)
        structure = options.correlation and options.correlation.bind(times)
        if structure is not None and (doubt := structure.doubt()):
            warn(doubt)
        scaling = Scaling.of(rows, names.blocks)
        constant = rows.exog.mean(axis=0) @ scaling.fixed
        errors = ErrorSkewness.of(options.families[1], constant, times, structure)
        scales, visits = _by_row_and_visit(rows, times, structure)
        if scales and errors.by_row and not options.center:
            raise ValueError(
                'Uncentred "sahu-skew-normal" errors take no weights or variance, '
                "which would then change each row's mean. Use center=True."
            )
        factors = tuple(map(Factor.of, names.factors, rows.factors))
        check_inner(names, options.families[1], times)
        problem = cls(
            design, options, scaling, structure, errors, scales, visits, factors
        )
        check_censoring(rows, names, problem.spec, problem.options.families)
        return problem._with(problem.packed(rows, order, times, structure), problem)

    def _with(self, panel: Panel, same: Problem) -> Problem:
        """Given its packed rows, and the likelihood of the same model."""
        vars(self).update(panel=panel, likelihood=same.likelihood, layout=same.layout)
        return self

    @cached_property
    def spec(self) -> Specification:
        (effects, errors), names = self.options.families, self.design.names
        shared, center = share_a_weight(effects, errors), bool(self.options.center)
        tail = effects.tail if shared else effects.tail.without_errors()
        if center and (effects.skewed or (shared and errors.skewed)):
            tail = tail.with_mean()
        own = errors.tail.with_mean() if center and errors.skewed else errors.tail
        block = SahuEffectsBlock if effects.coordinatewise else EffectsBlock
        terms = _skew_terms(self.options.skew_terms, effects, names)
        return Specification(
            self.scaling,
            names.fixed,
            block(self.scaling, names.blocks, terms, names.random),
            tail,
            self.error_skew,
            NormalTail() if shared else own,
            shared,
            ErrorCovariance(
                self.structure, self.scales, self.visits, Factors(self.factors)
            ),
            center,
            effects if isinstance(effects, DirichletProcess) else None,
        )

    @cached_property
    def likelihood(self) -> Likelihood:
        """The one place where the way of integrating is chosen."""
        spec, effects = self.spec, self.re_family
        plain = spec.has_partner_errors and not (effects.coordinatewise or spec.process)
        kind: type[Likelihood] = ClosedForm if plain else Integrated
        kind = Censored if self.is_censored else kind
        if spec.error_cov.factors.outer:
            return WithFactors(spec, kind(spec.without_outer()))
        return kind(spec)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.spec)

    @cached_property
    def panel(self) -> Panel:
        """The rows, packed."""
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
        return self.options.families[0]

    @property
    def error_family(self) -> Family:
        return self.options.families[1]

    @property
    def is_censored(self) -> bool:
        """Whether any fitted row is."""
        return any(self.design.names.censored)

    def likelihood_of(self, panels: Sequence[Panel]) -> Likelihood:
        """For further rows, which may be censored though no fitted one is."""
        declared = self.design.names.censored and not self.is_censored
        if declared and any(c.censored.any() for p in panels for c in p.chunks):
            names = replace(self.design.names, censored=(1, 0, 0))
            return replace(self, design=replace(self.design, names=names)).likelihood
        return self.likelihood

    def responses(self, panel: Panel) -> Array:
        """The fitted rows', in the user's units, with a like panel's if censored."""
        rows, scaled = self.design.rows, [c.columns[:, -1:] for c in panel.chunks]
        values = self.scaling.spread * panel.by_row(scaled)[:, 0]
        assert rows.endog is not None
        return np.where(
            rows.censored, values + rows.linear(self.scaling.offset), rows.endog
        )

    def uncensored(self, endog: Array) -> Problem:
        """The same model, had these responses been seen."""
        rows = replace(self.design.rows, endog=endog, censoring=None)
        names = replace(self.design.names, censored=())
        return replace(self, design=replace(self.design, rows=rows, names=names))

    def as_normal(self) -> Problem:
        """The model of the same rows with normal effects and errors."""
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
        if self.scales is None or not self.scales.size:
            return self
        block = self.spec.error_cov
        values = self.scales.values(block.split(points.error_cov)[1])
        scales = self.scales.with_reportable_scale(values, self.panel.n_rows)
        return self if scales is self.scales else replace(self, scales=scales)

    @property
    def has_data(self) -> bool:
        return not isinstance(self.design.rows, RemovedRows)

    def loglike(self, point: Point, reml: bool = False) -> float:
        """The log-likelihood of the fitted rows at one point."""
        return float(self.likelihood.total(self.panel, point[None], reml)[0])

    def objective_at(
        self, point: Point, reml: bool = False, penalty: Penalty | None = None
    ) -> tuple[Objective, Array]:
        """The objective in search coordinates about a point, and that point's."""
        coords = SearchCoordinates(self.spec, point, penalty)
        return self.likelihood.objective(coords, self.panel, reml), coords.encode(point)

    def without_data(self) -> Problem:
        """The same model, with only the labels and counts of its rows."""
        rows = self.design.rows
        removed = cast(Rows, RemovedRows(rows.labels, rows.sizes, rows.n_dropped))
        return replace(self, design=replace(self.design, rows=removed))

    def with_rows(self, rows: Rows) -> Problem:
        """The same model, in the same scaled units, for other rows."""
        design = replace(self.design, rows=rows)
        return replace(self, design=design)._with(self.panel_of(rows), self)

    def portable(self) -> Problem:
        """Without the encoder, whose formula may use functions that do not pickle."""
        design = replace(self.design, encoder=cast(Any, None))
        return replace(self, design=design)._with(self.panel, self)

    def panel_of(self, rows: Rows) -> Panel:
        """Other rows, scaled and packed as the fitted ones are."""
        return self.packed(rows, *sort_rows(rows, self.design.names), self.structure)

    def packed(
        self, rows: Rows, order: Indices, times: Times, structure: Whitening | None
    ) -> Panel:
        """Sorted rows, under any correlation structure."""
        scales = self.scales.columns(rows) if self.scales else None
        factors = Factors(self.factors) or None
        levels = factors.columns(rows) if factors else None
        return Panel.build(
            rows, order, times, self.scaling, structure, scales, levels, factors
        )

    def row_sigmas(self, point: Point) -> Array:
        """The root of each fitted row's error dispersion, in the user's units."""
        block = self.spec.error_cov
        own = block.row_scales(block.scale_columns(self.design.rows), point.error_cov)
        return self.scaling.spread * point.sigma * own

    @cached_property
    def units(self) -> tuple[Indices, pd.Index]:
        """Each subject's independent unit, and their labels."""
        if not (self.spec.error_cov.factors.outer and self.has_data):
            return np.arange(self.panel.n_subjects), self.design.rows.labels
        return units(self.design.rows, self.design.names)

    def require_units(self, purpose: str, instead: str) -> pd.Index:
        """The labels of the independent units, if there are several."""
        if len(labels := self.units[1]) < 2:
            raise ValueError(
                f"{purpose} needs independent units, but the crossed factors tie all "
                f"the rows together. {instead}"
            )
        return labels

    def less(self, outer: Array) -> Problem:
        """The subjects' own model, with the outer effects at each row as an offset."""
        rows, names = self.design.rows, self.design.names
        count = len(self.spec.error_cov.factors.inner)
        offset = outer if rows.offset is None else outer + rows.offset
        rows = replace(rows, offset=offset, factors=rows.factors[:count])
        design = replace(
            self.design, rows=rows, names=replace(names, factors=names.factors[:count])
        )
        return replace(self, design=design, factors=self.factors[:count])


def _by_row_and_visit(
    rows: Rows, times: Times, structure: Correlation | None
) -> tuple[RowScales | None, Visits | None]:
    """The rows' scales, and the visits if many parameters act through them."""
    names, visits = times.names, None
    by_visit = structure is not None and structure.by_visit
    if (by_visit or len(names.variance) > 1) and not len(times.repeated):
        visits = Visits.of(times)
        visits = visits if 1 < len(visits) <= MOST_VISITS else None
    scales = RowScales.of(rows, names, visits, bool(structure and structure.variances))
    if by_visit or (scales and scales.by_visit.shape[1] > 1):
        return scales, visits
    return scales and replace(scales, by_visit=scales.by_visit[:, :0]), None


def _skew_terms(
    wanted: Sequence[str] | str | None, family: Family, names: Names
) -> tuple[int, ...]:
    if wanted is None:
        return tuple(range(len(names.random))) if family.skewed else ()
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    if not family.skewed:
        raise ValueError(
            f'skew_terms needs a skewed re_family, and "{family.name}" is symmetric.'
        )
    if not wanted:
        raise ValueError(
            "skew_terms is empty. For no skewness at all use "
            f're_family="{family.tail.name}".'
        )
    places = {name: j for j, name in enumerate(names.random)}
    if names.random_intercept is not None:
        places.setdefault("Intercept", names.random_intercept)
    for name in wanted:
        if name not in places:
            raise ValueError(
                f"skew_terms names {name!r}, which is not among the random effects "
                f"{list(names.random)}."
            )
    return tuple(sorted({places[name] for name in wanted}))
