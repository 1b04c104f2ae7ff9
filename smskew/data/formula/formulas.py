"""A design from a formula and a table."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from smskew.data.design import Design
from smskew.data.formula.arguments import Argument
from smskew.data.formula.arithmetic import (
    as_one_column,
    check_operators,
    in_python,
    refuse_offsets,
    without_offsets,
)
from smskew.data.formula.censoring import FLAGS, UPPER, Flag
from smskew.data.formula.checks import drops_missing
from smskew.data.formula.clock import Reading
from smskew.data.formula.encoder import ColumnType, Part, TableEncoder
from smskew.data.formula.factors import FactorSource, choose_subject, components
from smskew.data.formula.learn import Sources, learn
from smskew.data.formula.matrix import Source
from smskew.data.formula.plain import numeric_coding
from smskew.data.formula.syntax import (
    Parts,
    RandomTerm,
    column_name,
    split_formula,
    split_re_formula,
)
from smskew.data.formula.table import Table
from smskew.data.formula.terms import Condition, Engine, Response, Terms
from smskew.numerics.lock import one_at_a_time


@one_at_a_time
def from_formula(
    formula: str,
    data: Any,
    *,
    groups: Any = None,
    re_formula: str | None = None,
    vc_formula: Any = None,
    subject: str | None = None,
    time: Any = None,
    weights: Any = None,
    variance: str | None = None,
    covariates: Mapping[str, str] | None = None,
    left_censored: Any = None,
    right_censored: Any = None,
    censored_upper: Any = None,
    time_reading: Reading = Reading.AMOUNTS,
    subset: Any = None,
    missing: str = "drop",
    engine: str | None = None,
    namespace: Mapping[str, Any] | None = None,
    response: bool = True,
) -> Design:
    """Build a design from a formula, with lme4's bars or MixedLM's keywords.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + (1 + t | id)"``. It is run as Python code.
    data : DataFrame or mapping
        A pandas or Polars frame, or a dict of columns. It is not changed or kept.
    groups : str or array_like, optional
        The subjects, for a formula without bars.
    re_formula : str, optional
        The random effects that go with `groups`; an intercept by default.
    vc_formula : dict, optional
        Variance components within `groups`, as in MixedLM.
    subject : str, optional
        Which factor is the subject; by default, that with the most levels.
    time : str or array_like, optional
        Numbers, dates, durations or an ordered categorical. By default, the order
        of a subject's rows.
    weights : str or array_like, optional
        Precision weights.
    variance : str, optional
        A formula for the log of the errors' sd.
    covariates : dict, optional
        The formulas of any further blocks of parameters, by the blocks' names.
    left_censored, right_censored, censored_upper : str or array_like, optional
        Flags of the rows censored on each side, and the upper ends of intervals.
    time_reading : Reading
        What the model needs of its time column.
    subset : array_like, optional
        A boolean mask or index labels that select the rows to use.
    missing : {"drop", "raise", "none"}
        What to do with incomplete rows. "none" is the same as "raise".
    engine : {"patsy", "formulaic"}, optional
        By default, the one that statsmodels is set to use.
    namespace : mapping, optional
        The variables and functions that the formula may use besides columns.
    response : bool
        False to read no response, whether or not the formula names one.

    Returns
    -------
    Design

    Notes
    -----
    Levels and transforms such as ``center`` are learned from the complete rows.

    Each term before ``||`` is a block of its own, and the columns of a categorical
    term stay correlated, as in lme4. Beside an intercept such a term is coded by
    contrasts; lme4 gives it every level, which leaves the model unidentified.
    """
    parts = _parts(formula, groups, re_formula, response, bool(vc_formula))
    drop = drops_missing(missing)
    table = Table(data, subset)
    namespace = {} if namespace is None else namespace
    context = (Engine.choose(engine), table, namespace)
    stand_ins: dict[str, str] = {}
    group, named, intercept = _grouping(
        parts, groups, subject, vc_formula, table, stand_ins
    )
    parts, offset = _as_python(
        replace(parts, random=tuple(t for _, t in named)), table, namespace
    )
    left = Response(parts.response, *context) if response else None
    fixed = Terms(parts.fixed, *context)
    by_factor: dict[str, list[RandomTerm]] = {"": []}
    for (name, _), term in zip(named, parts.random, strict=True):
        by_factor.setdefault(name, []).append(term)
    subject_factor, *others = (
        FactorSource(
            name,
            terms[0].group if name else group,
            tuple(Terms(term.effects, *context) for term in terms),
            tuple(term.split for term in terms),
            is_tied=bool(name) and terms[0].group == group,
        )
        for name, terms in by_factor.items()
    )
    weighing = None
    if weights is not None:
        name = _column("weights", weights, table, stand_ins)
        weighing = Argument("weights", (name,), (name,))
    spread = "" if variance is None else _variance_terms(variance, table)
    flags = {}
    upper = None
    for argument, flagged in zip(FLAGS, (left_censored, right_censored), strict=True):
        if flagged is not None and response:
            name = _column(argument, flagged, table, stand_ins)
            flags[argument] = _flags(argument, name, *context)
    if censored_upper is not None and response:
        name = _column(UPPER, censored_upper, table, stand_ins)
        upper = _upper_limits(name, *context)
    sources = Sources(
        flags=flags,
        upper=upper,
        response=left,
        fixed=fixed,
        random=subject_factor.terms,
        split=subject_factor.split,
        group=group,
        factors=tuple(others),
        components=tuple(sorted(vc_formula or ())),
        time=None if time is None else _column("time", time, table, stand_ins),
        stand_ins=stand_ins,
        intercept_name=intercept,
        offset=Response(offset, *context, role="offset") if offset else None,
        weights=weighing,
        variance=Terms(spread, *context) if spread else None,
        variance_formula=spread,
        covariates={
            name: Terms(_variance_terms(text, table), *context)
            for name, text in (covariates or {}).items()
        },
        time_reading=time_reading,
    )
    rows, names, encoder = learn(sources, table, drop=drop)
    if not response and parts.response:
        names = replace(names, response=parts.response)
        encoder = _with_response(encoder, parts.response)
    fixed_formula = f"{parts.response} ~ {parts.fixed}".strip()
    return Design(rows, names, encoder, formula, fixed_formula)


def _parts(
    formula: str,
    groups: Any,
    re_formula: str | None,
    response: bool,
    has_components: bool,
) -> Parts:
    """Split a formula into response, fixed terms and random terms, and check them.

    Without ``(... | id)`` terms, ``groups`` and ``re_formula`` give the random term.
    ``response`` demands a response; ``has_components`` says ``vc_formula`` was given.
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}.")
    if not isinstance(re_formula, str | None):
        raise TypeError(
            f"re_formula must be a string, not {type(re_formula).__name__}."
        )
    parts = split_formula(formula)
    if response and not parts.response:
        raise ValueError(f"The formula {formula!r} needs a response, as in 'y ~ ...'.")
    if parts.random:
        several = len({frozenset(term.group) for term in parts.random}) > 1
        if (
            (groups is not None and not several)
            or re_formula is not None
            or has_components
        ):
            raise ValueError(
                "Give the random effects either in the formula, as (1 + t | id), or "
                "by groups=, re_formula= and vc_formula=, but not both."
            )
        return parts
    if groups is None:
        raise ValueError(
            f"The formula {formula!r} has no random term. Add one, such as "
            "'+ (1 | id)', or name the subjects with groups=."
        )
    if re_formula is not None:
        return replace(parts, random=(split_re_formula(re_formula),))
    return replace(parts, random=(RandomTerm("0" if has_components else "1"),))


def _grouping(
    parts: Parts,
    groups: Any,
    subject: str | None,
    vc_formula: Any,
    table: Table,
    stand_ins: dict[str, str],
) -> tuple[tuple[str, ...], list[tuple[str, RandomTerm]], str]:
    """Decide which grouping factor is the subject, and which each random term is for.

    Returns the subject's columns; each random term with its factor's name ("" for the
    subject); and the name for the subject's random intercept. An array of ``groups`` is
    added to the table as a column, whose name is noted in ``stand_ins``.
    """
    if subject is not None and groups is not None:
        raise ValueError("Name the subject by groups= or by subject=, but not both.")
    if parts.random[0].group:
        group = choose_subject(
            parts.random, groups if subject is None else subject, table
        )
        names = {frozenset(t.group): ":".join(t.group) for t in parts.random[::-1]}
        names[frozenset(group)] = ""
        return (
            group,
            [(names[frozenset(t.group)], t) for t in parts.random],
            "Intercept",
        )
    group = (_column("groups", groups, table, stand_ins),)
    named = list(components(vc_formula or {}, group).items())
    by_level = named and all(len(term.group) == 2 for _, term in named)
    if by_level and parts.random[0].effects == "0" and table[group[0]].nunique() == 1:
        # MixedLM's way to cross factors: one group for all the rows.
        named = [(name, replace(term, group=term.group[1:])) for name, term in named]
        group = choose_subject([term for _, term in named], None, table)
        subject_name = next(name for name, term in named if term.group == group)
        return (
            group,
            [("" if name == subject_name else name, t) for name, t in named],
            subject_name,
        )
    intercept = groups if isinstance(groups, str) else "Group"
    return group, [("", parts.random[0]), *named], intercept


def _as_python(
    parts: Parts, table: Table, namespace: Mapping[str, Any]
) -> tuple[Parts, str]:
    """Rewrite R syntax in a formula, such as ``^``, for patsy or formulaic to read.

    Returns the response and terms without any ``offset()``, and the offset's expression
    ("" if none). Arithmetic outside ``I()`` in the terms is refused.
    """
    response = parts.response and as_one_column(in_python(parts.response, table))
    fixed = in_python(parts.fixed, table)
    offset = ""
    random = [replace(t, effects=in_python(t.effects, table)) for t in parts.random]
    if not callable(namespace.get("offset")):
        fixed, offset = without_offsets(fixed)
        for term in random:
            refuse_offsets(term.effects)
    for text in (fixed, *(term.effects for term in random)):
        check_operators(text)
    return Parts(response, fixed, tuple(random)), offset


def _flags(
    argument: str, text: str, engine: Engine, table: Table, namespace: Mapping[str, Any]
) -> Source:
    """Return a reader of the censoring flags that ``argument`` (``left_censored`` or
    ``right_censored``) gives as ``text``: a column's name, or a condition on columns.
    """
    if table.has(text) or not re.search(r"[<>=(~&|]", text):
        return Flag(argument, (text,), (text,))
    return Condition(text, engine, table, namespace, role=argument)


def _upper_limits(
    text: str, engine: Engine, table: Table, namespace: Mapping[str, Any]
) -> Source:
    """Return a reader of the upper limits of interval-censored responses, which
    ``text`` gives as a column's name or as an expression such as ``log10(top)``.
    """
    if table.has(text):
        return Argument(UPPER, (text,), (text,))
    text = as_one_column(in_python(text, table))
    return Response(text, engine, table, namespace, role="upper limit")


def _variance_terms(variance: str, table: Table) -> str:
    """Validate a formula like ``"~ arm"``; return its right side in Python syntax."""
    if not isinstance(variance, str):
        raise TypeError(
            f'variance must be a formula such as "~ arm", not {type(variance).__name__}'
            ". For known relative variances, give their reciprocals as weights=."
        )
    parts = split_formula(variance) if "|" not in variance else None
    if parts is None or parts.response:
        raise ValueError(
            f"variance={variance!r} must only list terms, with no response and no bar. "
            'nlme\'s varIdent(form = ~ 1 | arm) is variance="~ arm".'
        )
    text = in_python(parts.fixed, table)
    if without_offsets(text)[1]:
        raise ValueError("variance takes no offset. Give known variances by weights=.")
    check_operators(text)
    return text


def _column(argument: str, value: Any, table: Table, stand_ins: dict[str, str]) -> str:
    """Return the name of the column that holds an argument, such as groups or time.

    An array is attached to the table as a new column and noted in ``stand_ins``, unless
    the table has it already under its name.
    """
    if isinstance(value, str):
        return value
    if not pd.api.types.is_list_like(value) or isinstance(value, Mapping | set):
        raise TypeError(
            f"{argument} must be a column name or an array with an entry for each "
            f"row, not {type(value).__name__}."
        )
    names = list(value) if isinstance(value, list | tuple) else []
    if (
        argument == "groups"
        and 0 < len(names) < 5
        and all(isinstance(n, str) and table.has(n) for n in names)
    ):
        joined = ":".join(n if n.isidentifier() else f"Q({n!r})" for n in names)
        raise ValueError(
            "groups takes one column. For the subjects that several columns identify, "
            f"leave it out and add + (1 | {joined}) to the formula."
        )
    values = table.align(value, argument)
    if values.ndim == 2 and values.shape[1] == 1:
        values = pd.DataFrame(values).iloc[:, 0]
        value = values
    name = getattr(value, "name", None)
    name = name if isinstance(name, str) and name else argument
    # data["t"] / 12 is still called "t", but a new table's "t" is not in its units.
    while table.has(name) and not _same(table[name], values):
        name = f"{name}_" if name.startswith(argument) else argument
    if not table.has(name):
        stand_ins[name] = argument
        table.attach(name, values)
    return name


def _same(column: Any, values: Any) -> bool:
    """Return whether a table's column equals an array, and so can take its place."""
    if column.shape != values.shape or column.ndim != 1:
        return False
    if column.dtype != values.dtype:
        if any(getattr(side.dtype, "ordered", False) for side in (column, values)):
            return False
        column = column.astype(object)
        values = values.astype(object)
    return bool(column.array.equals(values.array))


def _with_response(encoder: TableEncoder, text: str) -> TableEncoder:
    """Return a copy of the reader of new data that also reads the response ``text``.

    It is for a model built without response values. If ``text`` is an expression rather
    than a column's name, ``encoder`` is returned unchanged.
    """
    if (name := column_name(text)) is None:
        return encoder
    part = Part((name,), numeric_coding((text,), (name,)))
    types = {name: ColumnType("number"), **encoder.types}
    return replace(encoder, response=part, types=types)
