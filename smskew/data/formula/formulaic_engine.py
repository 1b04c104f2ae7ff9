"""Formulas as formulaic reads them. Imported only when that engine is needed."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping

from smskew.data.formula.checks import check_width
from smskew.data.formula.matrix import (
    Array,
    Columns,
    Given,
    Header,
    Products,
    check_distinct,
    evaluation_failed,
    not_a_covariate,
    statsmodels_order,
    unseen_levels,
)
from smskew.data.formula.namespace import KeptVariables
from smskew.data.formula.variables import Expression
from smskew.storage.record import recorded

_TIMES = ("date", "duration", "period")

#: For each of our columns, its position among formulaic's, and whether it comes from
#: code, which unlike a complete column may give NaN.
Layout = tuple[tuple[int, bool], ...]


@recorded("formulaic coding")
@dataclass(frozen=True)
class FormulaicCoding:
    """The coding of a design matrix that formulaic builds from a ``ModelSpec``."""

    header: Header
    text: str
    layout: Layout
    #: The levels of each column that is a factor, bare or inside ``C()``.
    levels: Mapping[str, tuple[Any, ...]]
    variables: KeptVariables
    #: This field and the next three hold what formulaic learnt; see `plain_state`.
    terms: list[list[tuple[str, str]]]
    transforms: dict[str, Any]
    encoders: dict[str, tuple[str, dict[str, Any]]]
    products: Products

    @cached_property
    def spec(self) -> Any:
        """The formulaic ``ModelSpec`` that builds this design matrix for new data,
        rebuilt from the saved terms, factor levels and transform parameters.
        """
        terms = [
            Term([Factor(code, eval_method=how) for code, how in term])
            for term in self.terms
        ]
        return formulaic.ModelSpec(
            formula=formulaic.Formula(terms, _ordering="none"),
            output="pandas",
            transform_state=copy.deepcopy(self.transforms),
            encoder_state={
                k: (Factor.Kind(kind), dict(state))
                for k, (kind, state) in self.encoders.items()
            },
        )

    def build(self, columns: Columns, n: int, given: Given = None) -> Array:
        """Have formulaic build the design matrix for ``n`` complete rows, with the
        fit's factor levels and transforms; unseen levels are refused.

        ``given`` maps an expression in the formula, such as ``1*(x > 0)``, to values to
        use instead of evaluating it.
        """
        inputs = {name: column.for_engine() for name, column in columns.items()}
        for name, levels in self.levels.items():
            _require_levels(name, inputs[name], levels)
            if columns[name].kind == "category":
                inputs[name] = inputs[name].cat.set_categories(list(levels))
        frame = _materialize(
            self.spec, self.text, inputs, columns, n, self.variables, given
        )
        return _to_array(frame, self.layout, n)


def plain_state(spec: Any, layout: Layout) -> dict[str, Any]:
    """Extract a fitted formulaic ``ModelSpec``'s terms, transform parameters, factor
    levels and contrasts as plain data that can be saved.

    ``layout`` gives the position of each of our design columns among formulaic's. The
    keys of the result are fields of ``FormulaicCoding``.
    """
    states = {factor.expr: state for factor, state in spec.factor_contrasts.items()}

    def coded(scoped: Any) -> tuple[str, Array | None]:
        """Return the formula text of one variable in a formulaic term, and its contrast
        matrix in that term (None if it is numeric).
        """
        code = scoped.factor.expr
        if code not in states:
            return code, None
        return code, np.asarray(states[code].get_coding_matrix(scoped.reduced), float)

    place = {position: j for j, (position, _) in enumerate(layout)}
    rows = [row for row in spec.structure if row.columns]
    rows.sort(key=lambda row: place[spec.term_indices[row.term][0]])
    products = [tuple(map(coded, s.factors)) for row in rows for s in row.scoped_terms]
    levels = {code: tuple(state.levels) for code, state in states.items()}
    return {
        "terms": [
            [(f.expr, f.eval_method.value) for f in t.factors] for t in spec.formula
        ],
        "transforms": dict(spec.transform_state),
        "encoders": {
            code: (
                kind.value,
                {k: v for k, v in encoder_state.items() if k != "contrasts"},
            )
            for code, (kind, encoder_state) in spec.encoder_state.items()
        },
        "products": Products(tuple(products), levels, len(layout)),
    }


class FormulaicTerms:
    """The right-hand side of a formula, parsed by formulaic."""

    builtins: Mapping[str, Any] = TRANSFORMS

    def __init__(self, text: str, ordering: str) -> None:
        self._text = text
        self._legacy = ordering == "legacy"
        parser = DefaultFormulaParser(
            feature_flags=DefaultFormulaParser.FeatureFlags.NONE
        )
        order: Any = "none" if self._legacy else ordering
        try:
            formula: Any = formulaic.Formula(text, _parser=parser, _ordering=order)
        except (FormulaicError, SyntaxError) as error:
            raise ValueError(f"formulaic cannot read {text!r}: {error}") from error
        self._terms = list(formula)
        # Redundant dummies are settled in order of degree, whatever the order shown.
        self._formula = formulaic.Formula(self._terms) if self._legacy else formula
        self.terms = [_codes(term) for term in self._terms]
        self.factors = [
            Expression(factor.expr, is_name=factor.eval_method.value == "lookup")
            for term in self._terms
            for factor in _factors(term)
        ]

    def learn(
        self, columns: Columns, n: int, variables: KeptVariables
    ) -> tuple[FormulaicCoding, Array]:
        """Have formulaic build the design matrix from the ``n`` complete rows to be
        fitted, learning factor levels and transforms such as centring.

        ``variables`` holds the user's functions and constants that the formula uses.
        Returns the recipe that builds the same columns from new data, and the matrix.
        """
        blank = formulaic.ModelSpec(formula=self._formula, output="pandas")
        inputs = self._inputs(columns)
        frame = _materialize(blank, self._text, inputs, columns, n, variables)
        spec = frame.model_spec
        contrasts = {f.expr: state for f, state in spec.factor_contrasts.items()}
        terms = self._terms
        if self._legacy:
            terms = statsmodels_order(terms, _codes, lambda code: code not in contrasts)
        at = spec.term_indices
        if len(spec.column_names) > frame.shape[1]:  # One has overwritten another.
            check_distinct(spec.column_names)
        layout = tuple((i, _is_computed(term)) for term in terms for i in at[term])
        header = Header.of(
            (str(t) if t.degree else "Intercept", [spec.column_names[i] for i in at[t]])
            for t in terms
        )
        levels = {
            name: tuple(contrasts[factor.code].levels)
            for factor in self.factors
            if factor.code in contrasts and (name := factor.coded_column()) in columns
        }
        coding = FormulaicCoding(
            header, self._text, layout, levels, variables, **plain_state(spec, layout)
        )
        return coding, _to_array(frame, layout, n)

    def _inputs(self, columns: Columns) -> dict[str, Any]:
        """Copy the data columns for formulaic, dropping unused levels from those that
        become dummies, and refusing dates or durations used directly as covariates.
        """
        inputs = {name: column.for_engine() for name, column in columns.items()}
        for factor in self.factors:
            if (name := factor.coded_column()) not in columns:
                continue
            if columns[name].kind == "category":
                inputs[name] = inputs[name].cat.remove_unused_categories()
            elif factor.column() and columns[name].kind in _TIMES:
                raise not_a_covariate(factor.code)
        return inputs


class _Materializer(PandasMaterializer):
    """A builder of formulaic's matrices that reads computed categories as patsy does.

    It also turns integers into floats, so that no product overflows.
    """

    INTERFACE_EXPLICIT_OVERRIDES = False
    #: The fitted ``encoder_state``, which formulaic withholds while it evaluates.
    fitted: Mapping[str, Any]
    #: Values for some factors, by their code, in place of what that code gives.
    given: Mapping[str, Any]
    layered_context: Any

    def _lookup(self, name: str) -> Any:
        """Return a named variable's values, with integers as floats so that products
        cannot overflow, and formulaic's record of the variables used.
        """
        value, variables = super()._lookup(name)
        return _as_floats(value), variables

    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> Any:
        """Evaluate one expression of a formula, such as ``log(x)`` or ``C(arm)``,
        refusing unseen categories and turning numeric integers into floats.

        Values preset for it in ``self.given`` replace the computed ones. Returns the
        values, and formulaic's record of the variables used.
        """
        value, variables = self._without_overflow(expr, metadata, spec)
        details = getattr(value, "__formulaic_metadata__", None)
        plain = value if details is None else value.__wrapped__
        plain = _used_labels(self.given.get(expr, plain))
        marked = details is not None and details.kind.value == "categorical"
        if marked or (isinstance(plain, pd.Series) and plain.dtype.kind in "OU"):
            _check_labels(expr, plain, self.fitted.get(expr, (None, {}))[1])
        else:
            plain = _as_floats(plain)
        return plain if details is None else FactorValues(plain, details), variables

    def _without_overflow(self, expr: str, metadata: Any, spec: Any) -> Any:
        """Evaluate one expression of a formula, first turning integer columns into
        floats if it multiplies, so that it cannot overflow.

        If it fails on floats, as indexing does, the integers are used. Returns the
        values, and formulaic's record of the variables used.
        """
        context = self.layered_context
        if Expression(expr, is_name=False).may_overflow:
            floats = {name: _as_floats(values) for name, values in self.data.items()}
            self.layered_context = LayeredMapping(
                LayeredMapping(floats, name="data"), context
            )
            try:
                return super()._evaluate(expr, metadata, spec)
            except (TypeError, IndexError):
                pass  # It needs whole numbers, as an index does.
            finally:
                self.layered_context = context
        return super()._evaluate(expr, metadata, spec)


def _as_floats(values: Any) -> Any:
    """Return signed integers as floats, and any other values unchanged."""
    is_whole = getattr(getattr(values, "dtype", None), "kind", "") == "i"
    return values.astype(float) if is_whole else values


class _Unfit(Exception):
    """A carrier for one of our errors through formulaic, which would reword it."""


def _check_labels(code: str, values: Any, state: Mapping[str, Any]) -> None:
    """Refuse a categorical covariate with categories that the fit did not see, or with
    far too many.

    ``code`` is its text in the formula, and ``state`` formulaic's record of its fitted
    categories. formulaic would only warn of an unseen one, and treat it as the
    reference level.
    """
    try:
        _require_levels(code, values, state.get("categories"))
        check_width(pd.Series(values).nunique(), code)
    except ValueError as error:
        raise _Unfit from error


def _require_levels(code: str, values: Any, levels: Any) -> None:
    """Refuse values of the categorical covariate named ``code`` that are outside the
    allowed ``levels``; None allows any.
    """
    if levels is not None:
        known = set(levels)
        seen = pd.Series(values).dropna().unique().tolist()
        if unseen := [value for value in seen if value not in known]:
            raise unseen_levels(code, unseen, levels)


def categorical(data: Any, *args: Any, levels: Any = None, **options: Any) -> Any:
    """Mark data as categorical, like ``C``, but refuse values outside ``levels``."""
    _require_levels(getattr(data, "name", None) or "C()", data, levels)
    return TRANSFORMS["C"](data, *args, levels=levels, **options)


def _used_labels(values: Any) -> Any:
    """Prepare a formula expression's values for dummy coding: drop a Categorical's
    unused levels, and turn an array of text or objects into a Series.

    Any other values are returned unchanged.
    """
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(values).cat.remove_unused_categories()
    if (
        isinstance(values, np.ndarray)
        and values.ndim == 1
        and values.dtype.kind in "UO"
    ):
        return pd.Series(values).infer_objects()
    return values


def _factors(term: Any) -> list[Any]:
    """Return a formulaic term's factors, without literals such as the intercept's 1."""
    return [factor for factor in term.factors if factor.eval_method.value != "literal"]


def _codes(term: Any) -> list[str]:
    """Return the text of each variable or expression in a formulaic term, such as
    ``["arm", "log(x)"]``, without constants like the intercept's 1.
    """
    return [factor.expr for factor in _factors(term)]


def _is_computed(term: Any) -> bool:
    """Return whether any factor of a term is Python code, rather than a name."""
    return any(factor.eval_method.value == "python" for factor in term.factors)


def _materialize(
    spec: Any,
    text: str,
    inputs: Mapping[str, Any],
    columns: Columns,
    n: int,
    variables: KeptVariables,
    given: Given = None,
) -> Any:
    """Have formulaic build the design matrix that its ``ModelSpec`` describes, as a
    data frame of up to ``n`` rows, and reword its errors for the user.

    ``inputs`` holds the data, and ``variables`` the user's functions and constants.
    ``given`` maps expressions to values that replace theirs. The formula's ``text`` and
    the ``columns`` serve only for messages.
    """
    series = {name: values for name, values in inputs.items() if values.ndim == 1}
    matrices = {name: values for name, values in inputs.items() if values.ndim > 1}
    data = pd.DataFrame(series, index=pd.RangeIndex(n), copy=False)
    context = {"C": categorical} | variables.as_dict() | matrices
    materializer = _Materializer(data, context)
    materializer.fitted = dict(spec.encoder_state)
    materializer.given = given or {}
    try:
        return materializer.get_model_matrix(spec)
    except (FormulaicError, ValueError, TypeError) as error:
        if isinstance(error.__cause__, _Unfit):
            raise ValueError(str(error.__cause__.__cause__)) from None
        raise evaluation_failed(text, error, columns) from error


def _to_array(frame: Any, layout: Layout, n: int) -> Array:
    """Convert formulaic's design matrix to a float array of all ``n`` rows, with its
    columns reordered by ``layout``.

    ``layout`` gives each column's position in ``frame``, and whether it is computed by
    an expression such as ``log(x)``. A row that formulaic dropped as missing is put
    back, with NaN in the computed columns.
    """
    matrix = np.empty((n, len(layout)), order="F")
    rows = slice(None) if len(frame) == n else frame.index.to_numpy()
    # Code that gives a factor of one level has no column of its own to take the NaN.
    unclaimed = not any(is_computed for _, is_computed in layout)
    for target, (position, is_computed) in zip(matrix.T, layout, strict=True):
        values = frame.iloc[:, position]
        if values.dtype.kind in "mM":
            raise not_a_covariate(values.name)
        target[:] = np.nan if is_computed or unclaimed else 0.0
        target[rows] = values.to_numpy(dtype=float)
    return matrix
