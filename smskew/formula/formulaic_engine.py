"""Formulas as formulaic reads them. Imported only when that engine is needed."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS

from smskew.formula.matrix import (
    Array,
    Columns,
    Header,
    check_distinct,
    evaluation_failed,
    not_a_covariate,
    statsmodels_order,
    unseen_levels,
)
from smskew.formula.namespace import KeptVariables
from smskew.formula.variables import Factor

_TIMES = ("date", "duration", "period")

#: For each of our columns, its position among formulaic's, and whether it comes from
#: code, which unlike a complete column may give NaN.
Layout = tuple[tuple[int, bool], ...]


@dataclass(frozen=True)
class FormulaicCoding:
    """A matrix made by a formulaic ``ModelSpec``."""

    header: Header
    text: str
    spec: Any
    layout: Layout
    #: The levels of each column that is a factor, bare or inside ``C()``.
    levels: Mapping[str, tuple[Any, ...]]
    variables: KeptVariables

    def build(self, columns: Columns, n: int) -> Array:
        """Return the matrix of ``n`` rows, none of which has a missing input."""
        inputs = {name: column.for_engine() for name, column in columns.items()}
        for name, levels in self.levels.items():
            known = set(levels)
            if unseen := [v for v in inputs[name].unique().tolist() if v not in known]:
                raise unseen_levels(name, unseen, levels)
            if columns[name].kind == "category":
                inputs[name] = inputs[name].cat.set_categories(list(levels))
        frame = _materialize(self.spec, self.text, inputs, columns, n, self.variables)
        return _to_array(frame, self.layout, n)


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
        self.factors = [
            Factor(factor.expr, is_name=factor.eval_method.value == "lookup")
            for term in self._terms
            for factor in _factors(term)
        ]

    def learn(
        self, columns: Columns, n: int, variables: KeptVariables
    ) -> tuple[FormulaicCoding, Array]:
        """Return the coding that these rows give, and their matrix."""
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
        coding = FormulaicCoding(header, self._text, spec, layout, levels, variables)
        return coding, _to_array(frame, layout, n)

    def _inputs(self, columns: Columns) -> dict[str, Any]:
        """Return the columns, without unused levels in those that become dummies."""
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
    """Reads computed categories as patsy does: in any container, as they occur."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> Any:
        value, variables = super()._evaluate(expr, metadata, spec)
        if isinstance(value, FactorValues):
            labels = _used_labels(value.__wrapped__)
            return FactorValues(labels, value.__formulaic_metadata__), variables
        return _used_labels(value), variables


def _used_labels(values: Any) -> Any:
    """Return labels as a Series without empty levels, and anything else as it is."""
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
    return [factor for factor in term.factors if factor.eval_method.value != "literal"]


def _codes(term: Any) -> list[str]:
    return [factor.expr for factor in _factors(term)]


def _is_computed(term: Any) -> bool:
    return any(factor.eval_method.value == "python" for factor in term.factors)


def _materialize(
    spec: Any,
    text: str,
    inputs: Mapping[str, Any],
    columns: Columns,
    n: int,
    variables: KeptVariables,
) -> Any:
    series = {name: values for name, values in inputs.items() if values.ndim == 1}
    matrices = {name: values for name, values in inputs.items() if values.ndim > 1}
    data = pd.DataFrame(series, index=pd.RangeIndex(n), copy=False)
    context = variables.as_dict() | matrices
    with warnings.catch_warnings():
        # Left as a warning, an unseen category would be coded as the reference level.
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return _Materializer(data, context).get_model_matrix(spec)
        except DataMismatchWarning as warning:
            found = str(warning).partition("{")[2].rpartition("}")[0]
            raise ValueError(
                f"A factor in {text!r} has the category {found}, which is not among "
                "the model's levels. Correct or drop those rows."
            ) from None
        except (FormulaicError, ValueError, TypeError) as error:
            raise evaluation_failed(text, error, columns) from error


def _to_array(frame: Any, layout: Layout, n: int) -> Array:
    """Return all ``n`` rows. Those that formulaic dropped get NaN where it arose."""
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
