"""Learn a design from the complete rows of a table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from smskew.data.design import FactorNames, Names, Rows
from smskew.data.formula.censoring import UPPER, counts, with_gaps
from smskew.data.formula.checks import check_levels, check_missing, check_width
from smskew.data.formula.clock import Clock, Reading
from smskew.data.formula.columns import Mask
from smskew.data.formula.empty_cells import find_aliases
from smskew.data.formula.encoder import ColumnType, Part, TableEncoder, by_field
from smskew.data.formula.factors import FactorSource, placed
from smskew.data.formula.inputs import Inputs
from smskew.data.formula.limit_checks import refuse_blank_flags
from smskew.data.formula.matrix import Array, Coding, Columns, Source
from smskew.data.formula.plain import PlainCoding
from smskew.data.formula.review import review
from smskew.data.formula.table import Table
from smskew.data.formula.typical import in_order_of_visits, two_valued, typical_values
from smskew.data.times import MOST_VISITS
from smskew.numerics.messages import listing


@dataclass(frozen=True)
class Sources:
    """A model's specification before its data are read: the formula terms or columns
    that give its response, effects, groups, time and censoring.
    """

    response: Source | None
    fixed: Source
    random: tuple[Source, ...]
    #: For each random term, whether its terms are blocks of their own.
    split: tuple[bool, ...]
    group: tuple[str, ...]
    time: str | None
    #: For each column that stands in for an array, the argument that gave it.
    stand_ins: Mapping[str, str]
    intercept_name: str = "Intercept"
    offset: Source | None = None
    weights: Source | None = None
    variance: Source | None = None
    variance_formula: str = ""
    time_reading: Reading = Reading.AMOUNTS
    factors: tuple[FactorSource, ...] = ()
    components: tuple[str, ...] = ()
    #: The flags of censored rows, by their arguments' names.
    flags: Mapping[str, Source] = field(default_factory=dict)
    upper: Source | None = None
    #: The formulas of any further blocks of parameters, by the blocks' names.
    covariates: Mapping[str, Source] = field(default_factory=dict)


def learn(
    plan: Sources, table: Table, *, drop: bool
) -> tuple[Rows, Names, TableEncoder]:
    """Build a model's design matrices from the table to be fitted, and check that the
    model can be estimated.

    ``plan`` says which formula terms or columns give the response, effects, groups and
    time. Returns the complete rows' data, the names of the response, effects and
    groups, and an encoder that builds the same matrices from new tables. Incomplete
    rows are dropped if ``drop`` is true, and otherwise refused.
    """
    optional = {
        "exog": plan.fixed,
        "offset": plan.offset,
        "weights": plan.weights,
        "exog_var": plan.variance,
        "endog": plan.response,
        **plan.flags,
        **{f"block {j}": each for j, each in enumerate(plan.covariates.values())},
    }
    fields = {name: source for name, source in optional.items() if source}
    for j, factor in enumerate(plan.factors):
        fields |= {f"factor {j}/{k}": source for k, source in enumerate(factor.terms)}
    sources = [*plan.random, *fields.values()]
    variables = [name for source in [plan.fixed, *sources] for name in source.variables]
    unfilled = zip(*(source.unfilled for source in sources), strict=True)
    filled, surely_filled = (
        frozenset(variables).difference(*each) for each in unfilled
    )
    read = partial(
        Inputs.read,
        table,
        variables,
        plan.group,
        plan.time,
        others=[factor.group for factor in plan.factors],
        of_response=plan.response.variables if plan.response else (),
    )
    try:
        inputs, parts, matrices = _learn_parts(sources, read(filled), drop)
    except ValueError:  # A function of the caller's may not take missing values.
        if filled == surely_filled:
            raise
        filled = surely_filled
        inputs, parts, matrices = _learn_parts(sources, read(filled), drop)
    clock = None
    n_random = len(plan.random)
    if plan.time is not None and inputs.time is not None:
        times = inputs.time.take(inputs.keep)
        clock = Clock.learn(plan.time, times, reading=plan.time_reading)
    types = {name: ColumnType.of(column) for name, column in inputs.columns.items()}
    single = dict(zip(fields, parts[n_random:], strict=True))
    for argument, matrix in zip(fields, matrices[n_random:], strict=True):
        if argument in plan.flags:
            refuse_blank_flags(argument, single[argument].variables[0], matrix, inputs)
    of_mean = [single["exog"], *parts[:n_random], *filter(None, [single.get("offset")])]
    columns = {
        name: inputs.columns[name].take(inputs.keep)
        for part in of_mean
        for name in part.variables
    }
    typical = typical_values([part.coding for part in of_mean], columns)
    for part in [single["exog"], *parts]:
        check_levels(part.coding, len(inputs.index) - inputs.n, inputs.masks)
    indicators = two_valued(single["exog"].coding, matrices[n_random])
    if aliases := find_aliases(single["exog"].coding, matrices[n_random]):
        single["exog"] = replace(single["exog"], aliases=aliases)
        matrices[n_random] = matrices[n_random][:, aliases.kept]
    arrays = by_field(single, matrices)
    upper = None
    if plan.upper is not None:
        limit_columns = inputs.beside(table, plan.upper.variables)
        coding, limits = plan.upper.learn(limit_columns, inputs.n)
        arrays[UPPER] = with_gaps(limits, limit_columns)
        upper = Part(plan.upper.variables, coding)
    rows = inputs.rows(arrays, clock, list(plan.covariates))
    time = None if clock is None else rows.time
    for name, column in columns.items():
        typical[name] = in_order_of_visits(typical[name], column, rows.codes, time)
    terms = [
        tuple(single[f"factor {j}/{k}"] for k in range(len(factor.terms)))
        for j, factor in enumerate(plan.factors)
    ]
    order, factors = placed(list(map(_factor_names, plan.factors, terms)), rows)
    rows = replace(rows, factors=tuple(rows.factors[j] for j in order))
    encoder = TableEncoder(
        single.get("endog"),
        single["exog"],
        tuple(parts[:n_random]),
        types,
        plan.group,
        clock,
        plan.stand_ins,
        typical,
        single.get("offset"),
        filled,
        single.get("weights"),
        single.get("exog_var"),
        tuple((plan.factors[j].group, terms[j]) for j in order),
        tuple((argument, single[argument]) for argument in plan.flags),
        upper,
        indicators,
        tuple((name, single[f"block {j}"]) for j, name in enumerate(plan.covariates)),
    )
    names = replace(
        _names(plan, encoder, rows),
        unattended=_unattended_times(inputs, clock),
        factors=factors,
        components=plan.components,
        censored=counts(rows.censoring),
    )
    encoder.refuse_blank_limits(table, inputs)
    return rows, replace(names, doubts=review(rows, names, encoder, inputs)), encoder


def _learn_parts(
    sources: Sequence[Source], inputs: Inputs, drop: bool
) -> tuple[Inputs, list[Part], list[Array]]:
    """Build a design matrix from the complete rows for each of ``sources`` (the
    response, the fixed terms, ...), learning factor levels and transforms.

    Rows that a transform makes NaN count as missing, and the matrices are then built
    once more. Missing rows are refused unless ``drop`` is true. Returns the data with
    those rows marked, each matrix's recipe for new data, and the matrices.
    """
    for _ in range(2):
        check_missing(inputs.masks, inputs.complete, drop=drop)
        columns = inputs.complete_columns()
        n = inputs.n
        parts = []
        matrices = []
        undefined: dict[str, Mask] = {}
        for source in sources:
            used = {name: columns[name] for name in source.variables}
            coding, matrix = source.learn(used, n)
            terms = dict(coding.header.terms)
            check_width(
                matrix.shape[1], max(terms, key=lambda t: len(terms[t]), default="")
            )
            parts.append(
                Part(source.variables, coding, pooled_columns(coding, used, matrix))
            )
            matrices.append(matrix)
            undefined.update(
                inputs.undefined(matrix, coding.header.names, source.variables)
            )
        if not undefined:
            return inputs, parts, matrices
        inputs = inputs.without(undefined)
    raise ValueError(
        f"{listing(undefined)} has new missing values whenever rows are dropped, so it "
        "depends on other rows, as a lag does. Compute it as a column first."
    )


def _effects(
    parts: Sequence[Part], splits: Sequence[bool]
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """Return the names of one grouping factor's random effects, and the sizes of the
    diagonal blocks of their covariance matrix.

    ``parts`` describes the design of each of its random terms, and ``splits`` says of
    each whether it was written with ``||``, which makes its terms uncorrelated.
    """
    names: list[str] = []
    blocks: list[int] = []
    for part, split in zip(parts, splits, strict=True):
        header = part.coding.header
        if not header.names and len(parts) > 1:
            raise ValueError(
                "A random term has no effects in it. For a random intercept, write "
                "'1', as in (1 | id). For no random effect, keep (0 | id) alone."
            )
        names.extend(header.names)
        sizes = [len(columns) for _, columns in header.terms if columns]
        blocks.extend(sizes if split or not sizes else [len(header.names)])
    return tuple(names), tuple(blocks)


def _factor_names(source: FactorSource, parts: Sequence[Part]) -> FactorNames:
    """Return the names and covariance blocks of a grouping factor's random effects."""
    terms, blocks = _effects(parts, source.split)
    return FactorNames(
        source.name, terms, (1,) if source.is_tied else blocks, source.is_tied
    )


def _names(plan: Sources, encoder: TableEncoder, rows: Rows) -> Names:
    """Collect the labels that describe a model in its output: the names of its
    response, effects, groups and time, and its random effects' covariance blocks.

    ``plan`` is the model's specification, ``encoder`` holds its design matrices' column
    names, and ``rows`` is the fitted data.
    """
    random, blocks = _effects(encoder.random_parts, plan.split)
    ones = (i for i, z in enumerate(rows.exog_re.T) if z[0] == 1 and (z == 1).all())
    fixed = encoder.fixed_part.header
    response = encoder.response
    clock = encoder.clock
    return Names(
        response="y" if response is None else response.coding.header.names[0],
        fixed=fixed.names,
        random=tuple(plan.intercept_name if n == "Intercept" else n for n in random),
        blocks=blocks,
        random_intercept=next(ones, None),
        terms=fixed.terms,
        group=":".join(plan.group),
        time=plan.time,
        time_unit="" if clock is None else clock.unit,
        time_origin=None if clock is None else clock.first_day,
        time_levels=() if clock is None else tuple(map(str, clock.levels)),
        weights=encoder.weights.variables[0] if encoder.weights else None,
        variance_formula=plan.variance_formula,
        variance=_names_without_intercept(encoder.variance) if encoder.variance else (),
        covariates=tuple(
            (name, _names_without_intercept(part)) for name, part in encoder.covariates
        ),
    )


def _names_without_intercept(part: Part) -> tuple[str, ...]:
    """Return the names of a formula's columns, without the intercept."""
    return tuple(name for name in part.header.names if name != "Intercept")


def _unattended_times(inputs: Inputs, clock: Clock | None) -> tuple[float, ...]:
    """Return the times of the visits that appear in the data but have no complete row.

    The candidates are the time column's levels if it has any, or else the times of
    incomplete rows; with over twice ``MOST_VISITS`` of them the result is (). ``clock``
    converts the time column to numbers.
    """
    if clock is None or inputs.time is None or not (inputs.masks or clock.levels):
        return ()
    planned = np.arange(len(clock.levels), dtype=float)
    if not clock.levels:
        missing = inputs.time.missing
        timed = ~inputs.complete if missing is None else ~(inputs.complete | missing)
        planned = np.unique(clock.read(inputs.time.take(timed)))
    if len(planned) > 2 * MOST_VISITS:
        return ()
    seen = clock.read(inputs.time.take(inputs.keep))
    return tuple(planned[~np.isin(planned, seen)].tolist())


def pooled_columns(coding: Coding, columns: Columns, matrix: Array) -> tuple[str, ...]:
    """Return the names of the design columns whose value in a row depends on other
    rows, as that of ``I(x > x.median())`` does.

    Such a column means something else in a new table. It is found by rebuilding a few
    rows of the fitted ``matrix`` alone, from the data ``columns`` and the matrix's
    recipe ``coding``, and seeing whether they change.
    """
    if isinstance(coding, PlainCoding):
        return ()
    names = coding.header.names
    n = len(matrix)
    rounding = 1e-9 * np.abs(np.nan_to_num(matrix[:: 1 + n // 1000])).max(axis=0)
    changed = np.zeros(len(names), dtype=bool)
    for rows in _probe_rows(coding, columns, n):
        keep = np.zeros(n, dtype=bool)
        keep[rows] = True
        few = {name: column.take(keep) for name, column in columns.items()}
        try:
            with np.errstate(all="ignore"):
                alone = coding.build(few, len(rows))
        except ValueError:  # Such tables will be refused with their own message.
            continue
        with np.errstate(invalid="ignore"):  # Infinite values are refused later.
            changed |= (np.abs(alone - matrix[keep]) > rounding).any(axis=0)
    return tuple(name for name, flag in zip(names, changed, strict=True) if flag)


def _probe_rows(coding: Coding, columns: Columns, n: int) -> Iterator[NDArray[np.intp]]:
    """Yield small sets of row indices on which to re-evaluate a formula, to detect
    expressions such as ``x - x.mean()`` that depend on other rows.

    They are the first rows, then rows with low and with high values of each data column
    used in an expression. ``coding`` supplies the formula's terms.
    """
    yield np.arange(min(n - 1, 3))
    code = " ".join(term for term, _ in coding.header.terms if not _is_plain(term))
    sampled = np.arange(0, n, 1 + n // 1000)
    for name, column in columns.items():
        if column.values.ndim > 1 or not re.search(
            rf"(?<!\w){re.escape(name)}(?!\w)", code
        ):
            continue
        values = getattr(column.values, "codes", column.values)
        ordered = sampled[np.unique(np.asarray(values[sampled]), return_index=True)[1]]
        # Quantiles need distinct values, but a column may have only a few of them.
        count = min(max(len(ordered) // 3, 1), 5)
        yield ordered[:count]
        yield ordered[-count:]


def _is_plain(term: str) -> bool:
    """Return whether a formula term is only a column or an interaction of columns, such
    as ``x:C(arm)``, with no transform that could depend on other rows.
    """
    return all(
        re.fullmatch(r"\w+|(C|factor|as_factor)\(\w+\)", factor)
        for factor in term.split(":")
    )
