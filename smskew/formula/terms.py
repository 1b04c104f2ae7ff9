"""One side of a formula, handed to the direct route or to an engine."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from smskew.adapter import formula_option
from smskew.formula.checks import check_categories, check_numeric, warn_of_numeric_text
from smskew.formula.matrix import Array, Coding, Columns
from smskew.formula.messages import listing
from smskew.formula.namespace import KeptVariables
from smskew.formula.plain import learn_plain, numeric_coding, plain_terms
from smskew.formula.syntax import column_name
from smskew.formula.table import Table
from smskew.formula.variables import Factor, resolve

if TYPE_CHECKING:
    from smskew.formula.formulaic_engine import FormulaicTerms
    from smskew.formula.patsy_engine import PatsyTerms


@dataclass(frozen=True)
class Engine:
    """A formula engine, and the order in which statsmodels would put its terms."""

    name: str
    ordering: str

    @classmethod
    def choose(cls, name: str | None) -> Engine:
        """Follow statsmodels' setting unless a name is given."""
        if name is None:
            name = formula_option("formula_engine", "patsy")
        if name == "patsy":
            return cls(name, "legacy")
        if name == "formulaic":
            return cls(name, formula_option("ordering", "legacy"))
        raise ValueError(f"engine must be 'patsy' or 'formulaic', not {name!r}.")

    def parse(self, text: str) -> PatsyTerms | FormulaicTerms:
        """Parse a right-hand side, importing only the engine that does it."""
        if self.name == "patsy":
            from smskew.formula.patsy_engine import PatsyTerms

            return PatsyTerms(text)
        from smskew.formula.formulaic_engine import FormulaicTerms

        return FormulaicTerms(text, self.ordering)


class Terms:
    """A right-hand side without bars, whose names have been looked up."""

    def __init__(
        self, text: str, engine: Engine, table: Table, namespace: Mapping[str, Any]
    ) -> None:
        self._text, self._engine = text, engine
        self._plain = plain_terms(text) if engine.ordering == "legacy" else None
        provided: Mapping[str, Any] = {}
        if self._plain is None:
            factors, provided = self._parsed.factors, self._parsed.builtins
        else:
            factors = [Factor(name, is_name=True) for t in self._plain for name in t]
        self.variables, kept = resolve(factors, table, namespace, provided)
        self._kept = KeptVariables(kept)
        bare = {factor.column() for factor in factors}
        self._bare = [name for name in self.variables if name in bare]
        coded = {factor.coded_column() for factor in factors}
        self._coded = [name for name in self.variables if name in coded]

    @cached_property
    def _parsed(self) -> PatsyTerms | FormulaicTerms:
        return self._engine.parse(self._text)

    def learn(self, columns: Columns, n: int) -> tuple[Coding, Array]:
        """Return the coding that these rows give, and their matrix."""
        for name in self._bare:
            warn_of_numeric_text(name, columns[name])
        for name in self._coded:
            check_categories(name, columns[name])
        if self._plain is not None:
            is_patsy = self._engine.name == "patsy"
            if learned := learn_plain(
                self._plain, columns, n, bool_is_category=is_patsy
            ):
                return learned
        return self._parsed.learn(columns, n, self._kept)


class Response(Terms):
    """A left-hand side, which must give one column of numbers."""

    def __init__(
        self, text: str, engine: Engine, table: Table, namespace: Mapping[str, Any]
    ) -> None:
        super().__init__(f"0 + {text}", engine, table, namespace)
        self._written = text

    def learn(self, columns: Columns, n: int) -> tuple[Coding, Array]:
        """Return the coding that these rows give, and their one column."""
        for bare in self._bare:
            check_numeric(f"The response {bare!r}", columns[bare])
        name = column_name(self._written)
        coding: Coding
        if name is not None and name in self._bare and columns[name].values.ndim == 1:
            # No engine is needed, and patsy would make two dummies of a boolean.
            coding = numeric_coding((self._written,), (name,))
            return coding, coding.build(columns, n)
        coding, matrix = super().learn(columns, n)
        if matrix.shape[1] != 1:
            raise ValueError(
                f"The response {self._written!r} must give one column of numbers, "
                f"but gives {listing(coding.header.names, 3) or 'none'}."
            )
        return coding, matrix
