"""Formulas as patsy reads them.

patsy parses the text, supplies the transforms and chooses the contrasts. Its own
record of all that cannot be pickled, and it codes categories in a Python loop, so
the factors are evaluated here and the outcome is kept as plain arrays.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from smskew.data.formula.checks import check_columns, check_width
from smskew.data.formula.columns import Column, factorize, read_column
from smskew.data.formula.matrix import (
    Array,
    Columns,
    Given,
    Header,
    Products,
    evaluation_failed,
    level_codes,
    not_a_covariate,
)
from smskew.data.formula.namespace import KeptVariables
from smskew.data.formula.variables import Expression
from smskew.numerics.messages import listing
from smskew.storage.record import recorded

BUILTINS: dict[str, Any] = {"np": np} | {
    name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__
}

#: The attributes of each stateful transform in a factor, in the order of the calls.
States = list[dict[str, Any]]


@recorded("patsy coding")
@dataclass(frozen=True)
class PatsyCoding:
    """The coding of a design matrix whose factors are Python code, as in patsy."""

    header: Header
    products: Products
    states: Mapping[str, States]
    variables: KeptVariables

    def build(self, columns: Columns, n: int, given: Given = None) -> Array:
        """Build the design matrix for ``n`` complete rows by evaluating a patsy
        formula's expressions, with the fit's factor levels and transforms.

        ``given`` maps an expression in the formula, such as ``1*(x > 0)``, to values to
        use instead of evaluating it.
        """
        factors = {}
        for code, states in self.states.items():
            if given and code in given:
                value = given[code]
            else:
                value = _evaluate(code, columns, self.variables, list(states))
            column = _as_column(code, value, n)
            factors[code] = _values_or_codes(
                code, column, self.products.levels.get(code)
            )
        return self.products.multiply(factors, n)


class PatsyTerms:
    """The right-hand side of a formula, parsed by patsy."""

    builtins = BUILTINS

    def __init__(self, text: str) -> None:
        try:
            terms = patsy.ModelDesc.from_formula(text).rhs_termlist
        except patsy.PatsyError as error:
            hint = "\nUnder patsy, quote a name as Q('my name')." if "`" in text else ""
            raise ValueError(f"patsy cannot read {text!r}: {error}{hint}") from error
        self.terms = [[factor.code for factor in term.factors] for term in terms]
        self._codes = list(dict.fromkeys(itertools.chain(*self.terms)))
        self.factors = [Expression(code, is_name=False) for code in self._codes]

    def learn(
        self, columns: Columns, n: int, variables: KeptVariables
    ) -> tuple[PatsyCoding, Array]:
        """Build a patsy formula's design matrix from the ``n`` complete rows to be
        fitted, learning factor levels and transforms such as centring.

        ``variables`` holds the user's functions and constants that the formula uses.
        Returns the recipe that builds the same columns from new data, and the matrix.
        """
        states: dict[str, States] = {code: [] for code in self._codes}
        factors = {}
        levels = {}
        samples = {}
        for code in self._codes:
            value = _evaluate(code, columns, variables, states[code])
            column = _as_column(code, value, n)
            if (factor_levels := _levels(code, value, column)) is None:
                samples[code] = column.values[:1].astype(float)
            else:
                check_width(len(factor_levels), code)
                levels[code] = factor_levels
                contrast = getattr(value, "contrast", None)
                samples[code] = patsy.builtins.C(
                    factor_levels[:1], contrast, factor_levels
                )
            factors[code] = _values_or_codes(code, column, factor_levels)
        check_columns(self.terms, {code: len(each) for code, each in levels.items()})
        header, products = _code_terms(self.terms, samples, levels)
        coding = PatsyCoding(header, products, states, variables)
        return coding, products.multiply(factors, n)


def _evaluate(
    code: str,
    columns: Columns,
    variables: KeptVariables,
    states: States,
    floats: bool = True,
) -> Any:
    """Evaluate one expression of a formula, such as ``center(x)``, on the data columns
    and the user's ``variables``, and return its value.

    ``states`` holds what its transforms learnt from the fitted data, such as a mean,
    and is filled in on first use. If ``floats`` is true, integers that the expression
    multiplies are given as floats, which cannot overflow.
    """
    scope = BUILTINS | variables.as_dict()
    calls = itertools.count()
    for name, value in scope.items():
        if hasattr(value, "__patsy_stateful_transform__"):
            scope[name] = _remembering(value, states, calls)
    factor = Expression(code, is_name=False)
    inputs = {
        name: columns[name].for_engine(as_floats=factor.may_overflow and floats)
        for name in factor.references().values
        if name in columns
    }
    scope |= inputs
    scope["Q"] = lambda name: (
        columns[name].for_engine() if name in columns.keys() - inputs else scope[name]
    )
    try:
        return eval(code, scope)
    except Exception as error:
        # The code may need whole numbers, as an index does.
        if floats and factor.may_overflow:
            return _evaluate(code, columns, variables, states, floats=False)
        raise evaluation_failed(code, error, columns) from error


def _remembering(
    function: Any, states: States, calls: itertools.count[int]
) -> Callable[..., Any]:
    """Wrap a patsy transform that learns from the data, such as ``center``, so that
    what it learns in the fit is kept in ``states`` and reused for new data.

    ``calls`` numbers such transforms within one expression. A call reuses the state of
    its number if there is one, and otherwise learns it.
    """

    def call(*args: Any, **kwargs: Any) -> Any:
        """Apply the transform with its saved parameters, such as a mean, first learning
        them from these data if none are saved.
        """
        transform = function.__patsy_stateful_transform__()
        if (number := next(calls)) < len(states):
            vars(transform).update(states[number])
        else:
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            states.append(vars(transform))
        return transform.transform(*args, **kwargs)

    return call


def _is_marked(value: Any) -> bool:
    """Return whether a value was marked as categorical by patsy's ``C()``."""
    return isinstance(value, type(patsy.builtins.C(())))


def _as_column(code: str, value: Any, n: int) -> Column:
    """Convert the ``value`` that the formula expression ``code`` gave to a ``Column``,
    refusing it unless it has one entry for each of the ``n`` rows.
    """
    values = value.data if _is_marked(value) else value
    if np.ndim(values) not in (1, 2) or len(values) != n:
        raise ValueError(f"{code!r} in the formula must give one value for each row.")
    if np.ndim(values) == 2:
        return read_column(np.asarray(values, dtype=float))
    return read_column(pd.Series(values))


def _levels(code: str, value: Any, column: Column) -> tuple[Any, ...] | None:
    """Return the levels of a formula expression that is categorical, or None if it is
    numeric; dates and durations are refused.

    ``code`` is its text, ``value`` its result, which may carry levels given to ``C()``,
    and ``column`` that result's data.
    """
    if _is_marked(value) and value.levels is not None:
        return tuple(value.levels)
    if column.kind == "bool":
        return (False, True)
    if _is_marked(value) or column.kind in ("text", "category"):
        return tuple(factorize(column.values)[1].tolist())
    if column.kind != "number":
        raise not_a_covariate(code)
    return None


def _values_or_codes(code: str, column: Column, levels: tuple[Any, ...] | None) -> Any:
    """Return a covariate's numbers if ``levels`` is None, and otherwise each row's
    index in ``levels``, ready for building design columns.

    A missing value gives NaN or -1. ``code`` is the covariate's text in the formula,
    for error messages.
    """
    if levels is None and column.kind not in ("number", "bool"):
        raise ValueError(f"{code!r} gave numbers in the fitted data, but not here.")
    values = column.values
    if column.missing is not None and values.dtype.kind in "iub":
        values = np.where(column.missing, np.nan, values)
    return values if levels is None else level_codes(code, values, levels)


def _code_terms(
    terms: list[list[str]],
    samples: Mapping[str, Any],
    levels: Mapping[str, tuple[Any, ...]],
) -> tuple[Header, Products]:
    """Have patsy choose the contrasts and column names for a formula's terms.

    ``terms`` lists each term's variables, ``samples`` holds one example row of each
    variable, and ``levels`` the levels of the categorical ones. Returns the design's
    column names, and the recipe that forms its columns as products of the variables.
    """
    lookups = [patsy.Term([patsy.LookupFactor(code) for code in t]) for t in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [lookups], lambda: iter([samples]), patsy.EvalEnvironment([])
        )
    except ValueError as error:  # patsy's only sign of a repeated column name.
        raise ValueError(
            f"Two effects among {listing(samples)} have the same name. Rename a column "
            "that is called 'Intercept', and give each category one spelling."
        ) from error
    except (patsy.PatsyError, IndexError) as error:
        raise ValueError(f"Could not code {', '.join(levels)}: {error}") from error
    products = tuple(
        tuple((factor.name(), _contrast(subterm, factor)) for factor in subterm.factors)
        for subterms in info.term_codings.values()
        for subterm in subterms
    )
    names = info.column_names
    header = Header.of((term, names[at]) for term, at in info.term_name_slices.items())
    return header, Products(products, levels, len(names))


def _contrast(subterm: Any, factor: Any) -> Array | None:
    """Return a factor's contrast matrix in a patsy subterm; None if it is numeric."""
    coded = subterm.contrast_matrices.get(factor)
    return None if coded is None else np.array(coded.matrix, dtype=float)
