"""An array argument, taken apart into the named columns of a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.formula.checks import check_numeric, check_width
from smskew.data.formula.matrix import (
    Array,
    Coding,
    Columns,
    Header,
    Products,
    Unfilled,
)
from smskew.data.formula.plain import PlainCoding, numeric_coding
from smskew.data.formula.table import as_series, check_index_order, is_indexed
from smskew.numerics.messages import listing
from smskew.storage.record import recorded


@recorded("array argument")
@dataclass(frozen=True)
class Argument:
    """An array argument: the names of its columns, and their keys in the table.

    A key is the column's name, unless another argument has other values under that
    name.
    """

    argument: str
    names: tuple[str, ...]
    variables: tuple[str, ...]

    @property
    def unfilled(self) -> Unfilled:
        """The columns in which a missing value makes the row incomplete, which for an
        array argument is all of them.
        """
        return Unfilled(frozenset(self.variables), frozenset(self.variables))

    def learn(self, columns: Columns, n: int) -> tuple[Coding, Array]:
        """Check that this array argument's columns are numeric, and stack their ``n``
        rows into a design matrix.

        Returns the recipe that builds the same matrix from new data, and the matrix. An
        ``exog_re`` that was not given becomes a random intercept called "Group".
        """
        for name, key in zip(self.names, self.variables, strict=True):
            check_numeric(f"{name!r} in {self.argument}", columns[key])
        coding = numeric_coding(self.names, self.variables)
        if self.argument == "exog_re" and not self.names:
            header = Header.of([("Group", ["Group"])])
            coding = PlainCoding(header, Products(((),), {}, 1))
        return coding, coding.build(columns, n)

    def take(self, values: Any) -> dict[str, Any]:
        """Split a new array for this argument (such as ``exog``, for prediction) into a
        dict of columns, keyed as the fitted ones were.

        Columns are matched by name if all the fitted names are present, and otherwise
        by position.
        """
        width = len(self.names)
        if np.ndim(values) == 1 and width > 1 and len(values) == width:
            is_series = isinstance(values, pd.Series)
            values = values.to_frame().T if is_series else [list(values)]
        labels, columns = _take_apart(values, self.argument)
        if labels is not None and set(self.names) <= set(labels):
            columns = [columns[labels.index(name)] for name in self.names]
        elif len(columns) != width or _misplaced(labels or [], self.names):
            described = (
                f"{len(columns)} columns" if labels is None else listing(labels, 10)
            )
            raise ValueError(
                f"{self.argument} needs the {width} columns {listing(self.names, 10)}, "
                f"by name or in that order, but has {described}."
            )
        return dict(zip(self.variables, columns, strict=True))


def add_argument(argument: str, values: Any, table: dict[str, Any]) -> Argument:
    """Split an array given to the model's constructor into columns, and add them to the
    dict ``table``.

    ``argument`` is the array's name, such as "exog". The result records the columns'
    names and their keys in ``table``, which differ only if a name was already taken by
    other values.
    """
    if values is None:
        return Argument(argument, (), ())
    if not pd.api.types.is_list_like(values):
        raise TypeError(
            f"{argument} must be an array, not {type(values).__name__}. To name "
            "columns of a table, use from_formula."
        )
    labels, columns = _take_apart(values, argument)
    if argument == "exog":
        check_width(len(columns), argument)
    if argument not in ("exog", "exog_re", "variance") and len(columns) != 1:
        raise ValueError(f"{argument} must be one column, but has {len(columns)}.")
    names = labels or _default_names(argument, columns)
    if len(set(names)) < len(names):
        raise ValueError(
            f"The columns of {argument} need distinct names: {listing(names)}."
        )
    keys = []
    for name, column in zip(names, columns, strict=True):
        clash = name in table and not _same(table[name], column)
        keys.append(f"{argument}[{name}]" if clash else name)
        table.setdefault(keys[-1], column)
    return Argument(argument, tuple(names), tuple(keys))


def _take_apart(values: Any, argument: str) -> tuple[list[str] | None, list[Any]]:
    """Return the column names of an array, Series or data frame (None if it has none),
    and a list of its columns.

    ``argument`` names the input. For "exog" and "exog_re", a nested list is a matrix.
    """
    if isinstance(values, pd.DataFrame):
        return [str(name) for name in values], [column for _, column in values.items()]
    if hasattr(values, "get_columns"):
        return values.columns, values.get_columns()
    if not pd.api.types.is_list_like(values):
        return None, [values]
    if argument.startswith("exog") and isinstance(values, list | tuple):
        values = np.array(values)
    name = getattr(values, "name", None)
    converted = as_series(values)
    if converted.ndim == 1:
        return None if name in (None, "") else [str(name)], [values]
    if converted.ndim > 2:
        raise ValueError(f"{argument} has {converted.ndim} dimensions, but may have 2.")
    # One transposition is far quicker than many passes with a stride.
    return None, list(converted.T.copy())


def by_position(columns: dict[str, Any]) -> dict[str, Any]:
    """Give every Series among the columns the index of the first Series.

    Rows are then matched by position, as in MixedLM. A Series that has the same index
    in another order draws a warning.
    """
    series = {key: values for key, values in columns.items() if is_indexed(values)}
    index: Any = next((values.index for values in series.values()), None)
    for key, values in series.items():
        if len(values) == len(index) and not values.index.equals(index):
            check_index_order(values.index, index, repr(key))
            series[key] = values.set_axis(index)
    return columns | series


def _default_names(argument: str, columns: list[Any]) -> list[str]:
    """Return statsmodels' names for an argument's unnamed columns, such as "x1"."""
    if prefix := {"exog_re": "x_re", "variance": "x_var"}.get(argument):
        return [f"{prefix}{i + 1}" for i in range(len(columns))]
    if argument != "exog":
        return ["y" if argument == "endog" else argument]
    names = [f"x{i + 1}" for i in range(len(columns))]
    constant = next((i for i, c in enumerate(columns) if _is_constant(c)), None)
    if constant is not None:
        names.insert(constant, "const")
        names.pop()
    return names


def _is_constant(column: Any) -> bool:
    """Return whether all of a column's values are equal, ignoring missing ones."""
    values = np.asarray(column)
    for part in (values[:100], values):
        present = part[~pd.isna(part)]
        if not (present == present[:1]).all():
            return False
    return True


def _same(first: Any, second: Any) -> bool:
    """Return whether two columns hold equal values of one type, ignoring any index."""
    return bool(as_series(first).array.equals(as_series(second).array))


def _misplaced(labels: list[str], names: tuple[str, ...]) -> bool:
    """Return whether a column of new data bears the name of a fitted column at another
    position, so that matching by position would mix them up.

    ``labels`` names the new data's columns, and ``names`` the fitted ones.
    """
    return any(a != b and a in names for a, b in zip(labels, names, strict=False))
