"""What every way of making a matrix from columns has in common."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from smskew.data.formula.columns import Column, awkward_cells, factorize
from smskew.numerics.messages import listing
from smskew.storage.record import recorded

Array = NDArray[np.float64]
Columns = Mapping[str, Column]
#: Values for some computed factors, by their code, in place of what that code gives.
Given = Mapping[str, Any] | None
Term = TypeVar("Term")
#: Advice on what to write in place of each R function that formulas here lack.
_IN_PLACE_OF_R = {
    "ns": (
        "cr(x, df=3, constraints='center') is the natural spline, with knots at the "
        "quantiles of the distinct values. Give knots=[...] for others"
    ),
    "relevel": "C(arm, Treatment('placebo')) sets the reference level",
    "cut": "pd.cut(x, [0, 50, 100]) makes bands, once pandas is imported as pd",
    "interaction": "a:b gives the combinations of two factors",
    "ordered": "C(x, Poly) codes a factor by orthogonal polynomials",
}


@recorded("header")
@dataclass(frozen=True)
class Header:
    """The names of a matrix's columns, and the terms that they come from."""

    names: tuple[str, ...]
    terms: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, terms: Iterable[tuple[str, Sequence[str]]]) -> Header:
        """Build the record of a design matrix's column names and each term's column
        positions, from (term, column names) pairs in order.
        """
        names: list[str] = []
        positions = []
        for term, columns in terms:
            start = len(names)
            names.extend(columns)
            positions.append((term, tuple(range(start, len(names)))))
        return cls(tuple(names), tuple(positions))


class Coding(Protocol):
    """A picklable recipe for a design matrix, with a fit's levels and transforms."""

    @property
    def header(self) -> Header:
        """The names of the matrix's columns, and the terms that they come from."""

    @property
    def products(self) -> Products:
        """How the design matrix's columns arise as products of numeric variables and
        the contrast columns of categorical ones, with the latter's levels.
        """

    def build(self, columns: Columns, n: int, given: Given = None) -> Array:
        """Build the design matrix for ``n`` complete rows of data, with the factor
        levels and transforms learnt from the fitted data.

        ``columns`` holds the data by name. ``given`` maps an expression in the formula,
        such as ``1*(x > 0)``, to values to use instead of evaluating it.
        """


class Unfilled(NamedTuple):
    """The variables in which a missing value drops the row, because the formula does
    not handle it with ``fillna`` or the like.
    """

    #: The variables, supposing that the caller's functions can take missing values.
    hopeful: frozenset[str]
    #: The variables, supposing that the caller's functions cannot.
    sure: frozenset[str]


class Source(Protocol):
    """A specification of one design matrix, as formula terms or array columns, before
    any data are read.
    """

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the data columns needed to build this design matrix."""

    @property
    def unfilled(self) -> Unfilled:
        """The variables in which a missing value drops the row, because this matrix's
        formula does not handle it with ``fillna`` or the like.
        """

    def learn(self, columns: Columns, n: int) -> tuple[Coding, Array]:
        """Build the design matrix from the ``n`` complete rows to be fitted, learning
        factor levels and transforms such as centring.

        Returns the recipe that builds the same columns from new data, and the matrix.
        """


def statsmodels_order(
    terms: Iterable[Term],
    factors: Callable[[Term], Sequence[Hashable]],
    is_numeric: Callable[[Any], bool],
) -> list[Term]:
    """Sort a formula's terms into the order in which statsmodels (following patsy)
    lists their coefficients.

    Terms with the same numeric variables stand together, lowest degree first. Those
    with none lead, and the others follow in order of appearance. ``factors`` gives a
    term's variables, and ``is_numeric`` tests one of them.
    """
    buckets: dict[frozenset[Hashable], list[Term]] = {frozenset(): []}
    for term in terms:
        numeric = frozenset(filter(is_numeric, factors(term)))
        buckets.setdefault(numeric, []).append(term)
    return [
        term
        for bucket in buckets.values()
        for term in sorted(bucket, key=lambda term: len(factors(term)))
    ]


def check_distinct(names: Sequence[str]) -> None:
    """Raise an error if two columns of a design matrix have the same name."""
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"Two effects are called {twice!r}. Rename that column.")


def evaluation_failed(code: str, error: BaseException, columns: Columns) -> ValueError:
    """Return the error for code in a formula that raised, with a hint at the cause."""
    unknown = re.search(r"name '(\w+)' is not defined", str(error))
    hint = ""
    if unknown and unknown[1] in _IN_PLACE_OF_R:
        hint = f" In place of R's {unknown[1]}(), {_IN_PLACE_OF_R[unknown[1]]}."
        columns = {}
    for name, column in columns.items():
        word = rf"(?<![\w.]){re.escape(name)}(?!\w)"
        if "not callable" in str(error) and re.search(rf"{word}\(", code):
            hint = f" The column {name!r} hides the function of that name. Rename it."
            break
        if column.kind == "text" and re.search(word, code):
            hint += (
                f" Note that {name!r} holds text, not numbers, such as "
                f"{listing(awkward_cells(column))}."
            )
    return ValueError(
        f"Could not evaluate {code!r} in the formula: {type(error).__name__}: "
        f"{str(error).rstrip('.')}.{hint}"
    )


def not_a_covariate(factor: str) -> ValueError:
    """Return the error for dates or durations used as a covariate unconverted."""
    return ValueError(
        f"{factor!r} holds dates or durations, which have no unit as a covariate. "
        "Convert it to a number, as (date - start).dt.days does, or write "
        f"C({factor}) for one effect per value."
    )


#: The factors of a run of columns: each one's name, with its (levels, columns)
#: contrast matrix if it is categorical. The intercept has no factors.
Product = tuple[tuple[str, Array | None], ...]


@recorded("products")
@dataclass(frozen=True)
class Products:
    """A design matrix's columns, described as products of numeric variables and the
    contrast columns of categorical ones.
    """

    products: tuple[Product, ...]
    #: The levels of each categorical factor.
    levels: Mapping[str, tuple[Any, ...]]
    width: int

    def multiply(self, factors: Mapping[str, NDArray[Any]], n: int) -> Array:
        """Build the design matrix of ``n`` rows, multiplying the variables' columns
        together to form each term.

        ``factors`` gives, by name, each numeric variable's values and each categorical
        variable's level indices (-1 if missing, which gives NaN).
        """
        matrix = np.empty((n, self.width), order="F")
        targets = iter(matrix.T)
        for product in self.products:
            columns = [_columns(factors[name], contrast) for name, contrast in product]
            # The first factor varies fastest, as it does in both engines.
            for combination in itertools.product(*reversed(columns)):
                target = next(targets)
                target[:] = combination[-1] if combination else 1.0
                for column in combination[-2::-1]:
                    target *= column
        for name, levels in self.levels.items():
            if len(levels) == 1:  # It may have no column of its own to take the NaN.
                matrix[factors[name] < 0] = np.nan
        return matrix


def level_codes(factor: str, values: Any, levels: Sequence[Any]) -> NDArray[np.intp]:
    """Return each value's position in ``levels``, or -1 where it is missing.

    A value that is not among the levels is refused, in the name of ``factor``.
    """
    codes, distinct = factorize(values)
    position = {level: i for i, level in enumerate(levels)}
    seen = distinct.tolist()
    if unseen := [level for level in seen if level not in position]:
        raise unseen_levels(factor, unseen, levels)
    return np.array([*(position[level] for level in seen), -1], dtype=np.intp)[codes]


def unseen_levels(factor: str, unseen: Iterable[Any], levels: Any) -> ValueError:
    """Return the error for new categories that the fitted model has no column for."""
    return ValueError(
        f"{factor!r} has the category {listing(unseen)}, which is not among the "
        f"model's levels ({listing(levels, 10)}). Correct or drop those rows."
    )


def _columns(values: NDArray[Any], contrast: Array | None) -> list[NDArray[Any]]:
    """Return the design columns of one variable in a formula term.

    If ``contrast`` is None they are the numeric ``values`` themselves. Otherwise
    ``values`` holds level indices, which pick rows of the (levels, columns) contrast
    matrix; -1 (missing) gives NaN.
    """
    if contrast is None:
        return [values] if values.ndim == 1 else list(values.T)
    # The code -1 picks the appended NaN.
    return [np.append(column, np.nan)[values] for column in contrast.T]
