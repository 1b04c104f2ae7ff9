"""A design and a choice of model, made ready for any estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import pandas as pd

from smskew.correlation import Correlation
from smskew.families import DirichletProcess, Family, pair_families, share_a_weight
from smskew.formula import Design, Names, Rows
from smskew.formula.messages import warn
from smskew.likelihood import total_loglike
from smskew.panel import Panel, sort_rows
from smskew.parameters import Layout, Point, Specification
from smskew.parameters.errors import Errors
from smskew.scaling import Scaling
from smskew.storage.removed import RemovedPanel, RemovedRows


@dataclass(frozen=True)
class Options:
    """The user's choice of model, as given."""

    re_family: Family | str = "skew-normal"
    error_family: Family | str | None = None
    correlation: Correlation | None = None
    center: bool = True
    skew_terms: Sequence[str] | str | None = None

    def __post_init__(self) -> None:
        errors = pair_families(self.re_family, self.error_family)[1]
        if not (self.correlation is None or isinstance(self.correlation, Correlation)):
            raise TypeError(
                "correlation must be None or an object such as AR(1), ARMA(1, 1), "
                f"CAR1(), DEC() or CompoundSymmetry(); got {self.correlation!r}."
            )
        if errors.coordinatewise and self.correlation is not None:
            raise ValueError(
                f'"{errors.name}" errors are independent, so they take no correlation. '
                f"Leave out correlation={self.correlation!r}, or keep it with "
                'error_family="skew-normal".'
            )
        if self.center not in (True, False):
            raise TypeError(f"center must be True or False; got {self.center!r}.")


@dataclass(frozen=True)
class Problem:
    """The data in scaled chunks, the form of the model, and its labels."""

    design: Design
    options: Options
    re_family: Family
    error_family: Family
    layout: Layout

    @classmethod
    def build(cls, design: Design, options: Options) -> Problem:
        """Check the options against the data, and prepare both."""
        rows, names = design.rows, design.names
        effects, errors = pair_families(options.re_family, options.error_family)
        shared = share_a_weight(effects, errors)
        tail = effects.tail if shared else effects.tail.without_errors()
        if options.center and (effects.skewed or (shared and errors.skewed)):
            tail = tail.with_mean()
        terms = _skew_terms(options.skew_terms, effects, names)
        order, times = sort_rows(rows, names)
        structure = (
            None if options.correlation is None else options.correlation.bind(times)
        )
        if structure is not None and (doubt := structure.doubt()):
            warn(doubt)
        scaling = Scaling.of(rows, names.blocks)
        center = bool(options.center)
        spec = Specification(scaling, names.blocks, terms, center, tail, structure)
        process = effects if isinstance(effects, DirichletProcess) else None
        if process or effects.coordinatewise or errors.skewed or not shared:
            constant = rows.exog.mean(axis=0) @ scaling.fixed
            spec = replace(
                spec,
                errors=Errors.of(errors, shared, center, constant, times, structure),
                coordinatewise=effects.coordinatewise,
                process=process,
            )
        layout = Layout(spec, names.fixed, names.random)
        panel = Panel.build(rows, order, times, scaling, structure)
        return cls(design, options, effects, errors, layout)._with_panel(panel)

    def _with_panel(self, panel: Panel) -> Problem:
        vars(self)["panel"] = panel
        return self

    @cached_property
    def panel(self) -> Panel:
        """The rows, packed. It is not saved, so its layout may change freely."""
        rows = self.design.rows
        if isinstance(rows, RemovedRows):
            return cast(Panel, RemovedPanel(int(rows.sizes.sum()), len(rows.sizes)))
        return self.panel_of(rows)

    @property
    def has_data(self) -> bool:
        return not isinstance(self.design.rows, RemovedRows)

    def without_data(self) -> Problem:
        """The same model, with only the labels and counts of its rows."""
        rows = self.design.rows
        removed = cast(Rows, RemovedRows(rows.labels, rows.sizes, rows.n_dropped))
        return replace(self, design=replace(self.design, rows=removed))

    @property
    def spec(self) -> Specification:
        return self.layout.spec

    @cached_property
    def index(self) -> pd.Index:
        """The user's index of the fitted rows."""
        rows = self.design.rows
        return rows.index if rows.complete.all() else rows.index[rows.complete]

    def loglike(self, point: Point, reml: bool = False) -> float:
        """The log-likelihood of the fitted rows at one point."""
        return float(total_loglike(self.spec, self.panel, point[None], reml)[0])

    def with_rows(self, rows: Rows) -> Problem:
        """The same model, in the same scaled units, for other rows."""
        design = replace(self.design, rows=rows)
        return replace(self, design=design)._with_panel(self.panel_of(rows))

    def portable(self) -> Problem:
        """Without the encoder, whose formula may use functions that do not pickle."""
        design = replace(self.design, encoder=cast(Any, None))
        return replace(self, design=design)._with_panel(self.panel)

    def panel_of(self, rows: Rows) -> Panel:
        """Other rows, scaled and packed as the fitted ones are."""
        order, times = sort_rows(rows, self.design.names)
        return Panel.build(rows, order, times, self.spec.scaling, self.spec.structure)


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
