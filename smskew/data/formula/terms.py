"""One side of a formula, handed to the direct route or to an engine."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from inspect import isfunction
from typing import TYPE_CHECKING, Any

import statsmodels.formula

from smskew.data.formula.checks import (
    check_categories,
    check_columns,
    check_numeric,
    warn_of_numeric_text,
)
from smskew.data.formula.columns import factorize
from smskew.data.formula.matrix import Array, Coding, Columns, Unfilled
from smskew.data.formula.namespace import KeptVariables
from smskew.data.formula.plain import learn_plain, numeric_coding, plain_terms
from smskew.data.formula.r_functions import R_FUNCTIONS
from smskew.data.formula.syntax import QUOTED, column_name
from smskew.data.formula.table import Table
from smskew.data.formula.variables import Expression, resolve
from smskew.numerics.messages import listing

if TYPE_CHECKING:
    from smskew.data.formula.formulaic_engine import FormulaicTerms
    from smskew.data.formula.patsy_engine import PatsyTerms


def formula_option(name: str, default: str) -> str:
    """Return one of statsmodels' formula settings, or ``default`` if it has none.

    Version 0.14 has no settings, and behaves as the defaults of 0.15 do.
    """
    return getattr(getattr(statsmodels.formula, "options", None), name, default)


@dataclass(frozen=True)
class Engine:
    """A formula engine, and the order in which statsmodels would put its terms."""

    name: str
    ordering: str

    @classmethod
    def choose(cls, name: str | None) -> Engine:
        """Return the formula library to use, "patsy" or "formulaic", with its rule for
        ordering terms; None chooses the one that statsmodels is set to use.
        """
        if name is None:
            name = formula_option("formula_engine", "patsy")
        if name == "patsy":
            return cls(name, "legacy")
        if name == "formulaic":
            return cls(name, formula_option("ordering", "legacy"))
        raise ValueError(f"engine must be 'patsy' or 'formulaic', not {name!r}.")

    def parse(self, text: str) -> PatsyTerms | FormulaicTerms:
        """Parse the right-hand side of a formula into terms with patsy or formulaic,
        importing only the one that is used.
        """
        if self.name == "patsy":
            from smskew.data.formula.patsy_engine import PatsyTerms

            return PatsyTerms(text)
        from smskew.data.formula.formulaic_engine import FormulaicTerms

        return FormulaicTerms(text, self.ordering)


class Terms:
    """The terms of a formula's fixed part or of one random term, with each name
    resolved to a data column or a variable of the user's.
    """

    def __init__(
        self, text: str, engine: Engine, table: Table, namespace: Mapping[str, Any]
    ) -> None:
        self._text = text
        self._engine = engine
        _check_names(text, table)
        self._plain = plain_terms(text) if engine.ordering == "legacy" else None
        provided: Mapping[str, Any] = {}
        if self._plain is None:
            factors = self._parsed.factors
            provided = self._parsed.builtins
        else:
            factors = [
                Expression(name, is_name=True) for t in self._plain for name in t
            ]
        of_r = R_FUNCTIONS[engine.name]
        self.variables, kept = resolve(factors, table, namespace, provided, of_r)
        callers_functions = [k for k, v in kept.items() if _is_users_function(v)]
        self.unfilled = Unfilled(
            *(
                _unfilled(factors, self.variables, names)
                for names in (callers_functions, [])
            )
        )
        self._factors = factors
        self._kept = KeptVariables(kept)
        bare = {factor.column() for factor in factors}
        self._bare = [name for name in self.variables if name in bare]
        coded = {factor.coded_column() for factor in factors}
        self._coded = [name for name in self.variables if name in coded]

    @cached_property
    def _parsed(self) -> PatsyTerms | FormulaicTerms:
        """The formula's terms as parsed by patsy or formulaic, on first use, since
        simple formulas need neither.
        """
        return self._engine.parse(self._text)

    def learn(self, columns: Columns, n: int) -> tuple[Coding, Array]:
        """Check the covariates, and build these formula terms' design matrix from the
        ``n`` complete rows to be fitted, learning factor levels and transforms.

        Returns the recipe that builds the same columns from new data, and the matrix.
        """
        for name in self._bare:
            warn_of_numeric_text(name, columns[name])
        for name in self._coded:
            check_categories(name, columns[name])
        terms = self._parsed.terms if self._plain is None else self._plain
        check_columns(terms, self._level_counts(columns))
        if self._plain is not None:
            is_patsy = self._engine.name == "patsy"
            if learned := learn_plain(
                self._plain, columns, n, bool_is_category=is_patsy
            ):
                return learned
        return self._parsed.learn(columns, n, self._kept)

    def _level_counts(self, columns: Columns) -> dict[str, int]:
        """Count the levels of each categorical column in the formula, bare or in
        ``C()``, so that too wide a design matrix can be refused before it is built.
        """
        counts = {}
        for factor in self._factors:
            column = columns.get(factor.coded_column())
            if column is None or column.values.ndim > 1:
                continue
            if column.kind in ("text", "category") or not factor.column():
                counts[factor.code] = len(factorize(column.values)[1])
        return counts


def _check_names(text: str, table: Table) -> None:
    """Refuse a bare column name that begins with a digit, and point to ``Q()``."""
    for word in re.findall(r"(?<![\w.])\d+[A-Za-z_]\w*", re.sub(QUOTED, "", text)):
        if table.has(word):
            raise ValueError(f"{word!r} is no Python name, so write it as Q({word!r}).")


def _is_users_function(value: Any) -> bool:
    """Return whether a value is the user's own function, rather than a library's."""
    library = getattr(value, "__module__", None) or "numpy"
    known = ("numpy", "pandas", "scipy", "patsy", "formulaic", "smskew", "math")
    return isfunction(value) and library.partition(".")[0] not in known


def _unfilled(
    factors: list[Expression], variables: tuple[str, ...], functions: list[str]
) -> frozenset[str]:
    """Return those of ``variables`` in which a missing value must drop the row, because
    a formula expression uses them outside ``fillna`` or the like.

    ``factors`` holds the formula's expressions, and ``functions`` names the user's
    functions that are assumed to handle missing values too.
    """
    used = (set(f.references().values) - f.fills(functions) for f in factors)
    return frozenset().union(*used) & frozenset(variables)


class Response(Terms):
    """A left-hand side or an offset, which must give one column of numbers."""

    def __init__(
        self,
        text: str,
        engine: Engine,
        table: Table,
        namespace: Mapping[str, Any],
        role: str = "response",
    ) -> None:
        super().__init__(f"0 + {text}", engine, table, namespace)
        self._written = text
        self._role = role

    def learn(self, columns: Columns, n: int) -> tuple[Coding, Array]:
        """Evaluate the response (or offset, or censoring expression) on the ``n`` rows
        to be fitted, refusing anything but one numeric column.

        Returns the recipe that computes it from new data, and the values, (n, 1).
        """
        for bare in self._bare:
            check_numeric(f"The {self._role} {bare!r}", columns[bare])
        name = column_name(self._written)
        coding: Coding
        if name is not None and name in self._bare and columns[name].values.ndim == 1:
            # No engine is needed, and patsy would make two dummies of a boolean.
            coding = numeric_coding((self._written,), (name,))
            return coding, coding.build(columns, n)
        coding, matrix = super().learn(columns, n)
        if matrix.shape[1] != 1:
            raise ValueError(
                f"The {self._role} {self._written!r} must give one column of numbers, "
                f"but gives {listing(coding.header.names, 3) or 'none'}."
            )
        return coding, matrix


class Condition(Response):
    """Code that is true or false in each row, such as ``code == "BLQ"``.

    It is given the missing values, which fail any comparison, so no row is dropped.
    """

    def __init__(
        self,
        text: str,
        engine: Engine,
        table: Table,
        namespace: Mapping[str, Any],
        role: str,
    ) -> None:
        super().__init__(f"I(1.0 * ({text}))", engine, table, namespace, role)
        self.unfilled = Unfilled(frozenset(), frozenset())
        if not self.variables:
            raise ValueError(f"{role}={text!r} does not use any column of the table.")
