"""A design from arrays, as MixedLM's constructor takes them.

The arrays are taken apart into the columns of a table, so that missing values and
mistakes are treated exactly as they are under a formula.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smskew.formula.checks import check_numeric, drops_missing
from smskew.formula.design import Design, Rows
from smskew.formula.encoder import TableEncoder
from smskew.formula.learn import Plan, learn
from smskew.formula.matrix import Array, Coding, Columns, Header
from smskew.formula.messages import listing
from smskew.formula.plain import PlainCoding, numeric_coding
from smskew.formula.products import Products
from smskew.formula.table import Table, as_series


@dataclass(frozen=True)
class Block:
    """One argument: the names of its columns, and their keys in our table.

    A key is the name, unless another argument has other values under that name.
    """

    argument: str
    names: tuple[str, ...]
    variables: tuple[str, ...]

    def learn(self, columns: Columns, n: int) -> tuple[Coding, Array]:
        """Return the coding that copies the columns, and their matrix."""
        for name, key in zip(self.names, self.variables, strict=True):
            check_numeric(f"{name!r} in {self.argument}", columns[key])
        coding = numeric_coding(self.names, self.variables)
        if self.argument == "exog_re" and not self.names:
            header = Header.of([("Group", ["Group"])])
            coding = PlainCoding(header, Products(((),), {}, 1))
        return coding, coding.build(columns, n)

    def take(self, values: Any) -> dict[str, Any]:
        """Return the columns of new values: by name if they have ours, or in order."""
        width = len(self.names)
        if np.ndim(values) == 1 and width > 1 and len(values) == width:
            is_series = isinstance(values, pd.Series)
            values = values.to_frame().T if is_series else [list(values)]
        labels, columns = _take_apart(values, self.argument)
        if labels is not None and set(self.names) <= set(labels):
            columns = [columns[labels.index(name)] for name in self.names]
        elif len(columns) != width or _misplaced(labels or [], self.names):
            found = f"{len(columns)} columns" if labels is None else listing(labels, 10)
            raise ValueError(
                f"{self.argument} needs the {width} columns {listing(self.names, 10)}, "
                f"by name or in that order, but has {found}."
            )
        return dict(zip(self.variables, columns, strict=True))


@dataclass(frozen=True)
class ArrayEncoder:
    """Reads a frame with the fitted names, or arrays under their arguments' names."""

    inner: TableEncoder
    blocks: Mapping[str, Block]

    def fixed(self, data: Any) -> tuple[Array, pd.Index]:
        """Return ``X`` for every row (NaN where incomplete) and the index."""
        return self.inner.fixed(self._matrix(data, "exog"))

    def random(self, data: Any) -> Array:
        """Return ``Z`` for every row (NaN where incomplete)."""
        if self.blocks["exog_re"].names:
            return self.inner.random(self._matrix(data, "exog_re"))
        is_table = isinstance(data, Mapping)
        return np.ones(
            (len(Table(self._table(data, ["exog"])) if is_table else data), 1)
        )

    def rows(self, data: Any, *, response: bool, time: bool) -> Rows:
        """Return the complete rows; ``time=False`` needs no time column."""
        needed = ["exog", "groups", "exog_re"] + ["time"] * time + ["endog"] * response
        return self.inner.rows(self._table(data, needed), response=response, time=time)

    def _matrix(self, data: Any, argument: str) -> Any:
        block = self.blocks[argument]
        if isinstance(data, Mapping):
            return self._table(data, [argument])
        if hasattr(data, "columns") and set(block.variables) <= set(data.columns):
            return data
        return block.take(data)

    def _table(self, data: Any, needed: list[str]) -> Any:
        if isinstance(data, np.ndarray | list | tuple):
            raise TypeError(
                "An array alone does not say whose rows these are. Pass a DataFrame, "
                "or a dict such as {'exog': ..., 'groups': ...}."
            )
        if not (isinstance(data, Mapping) and {"exog", "exog_re"} & set(data)):
            return data
        columns: dict[str, Any] = {}
        for block in (self.blocks[key] for key in needed if self.blocks[key].names):
            if block.argument not in data:
                raise ValueError(f"The new data need an entry {block.argument!r}.")
            columns.update(block.take(data[block.argument]))
        return columns or {"exog": data["exog"]}


def from_arrays(
    endog: Any,
    exog: Any,
    groups: Any,
    exog_re: Any = None,
    *,
    time: Any = None,
    missing: str = "drop",
) -> Design:
    """Build a design from arrays, keeping the names and index of pandas objects.

    Parameters
    ----------
    endog : array_like, shape (n,)
        The response.
    exog : array_like, shape (n, p)
        The fixed effects' columns. No intercept is added.
    groups : array_like, shape (n,)
        The subject of each row.
    exog_re : array_like, shape (n, q), optional
        The random effects' columns; by default an intercept, called "Group".
    time : array_like, shape (n,), optional
        By default, the order of a subject's rows.
    missing : {"drop", "raise", "none"}
        What to do with incomplete rows. "none" is the same as "raise".

    Returns
    -------
    Design
    """
    drop = drops_missing(missing)
    required = {"endog": endog, "exog": exog, "groups": groups}
    for argument, values in required.items():
        if values is None:
            raise TypeError(f"{argument} must be an array, not None.")
    columns: dict[str, Any] = {}
    arguments = required | {"exog_re": exog_re, "time": time}
    blocks = {key: _add(key, values, columns) for key, values in arguments.items()}
    plan = Plan(
        response=blocks["endog"],
        fixed=blocks["exog"],
        random=(blocks["exog_re"],),
        split=(False,),
        group=blocks["groups"].variables,
        time=next(iter(blocks["time"].variables), None),
        stand_ins={k: a for a in ("groups", "time") for k in blocks[a].variables},
    )
    rows, names, encoder = learn(plan, Table(columns), drop=drop)
    return Design(rows, names, ArrayEncoder(encoder, blocks), None, None)


def _add(argument: str, values: Any, table: dict[str, Any]) -> Block:
    """Put the columns of an argument into the table."""
    if values is None:
        return Block(argument, (), ())
    if not pd.api.types.is_list_like(values):
        raise TypeError(
            f"{argument} must be an array, not {type(values).__name__}. To name "
            "columns of a table, use from_formula."
        )
    labels, columns = _take_apart(values, argument)
    if argument not in ("exog", "exog_re") and len(columns) != 1:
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
    return Block(argument, tuple(names), tuple(keys))


def _take_apart(values: Any, argument: str) -> tuple[list[str] | None, list[Any]]:
    """Return the names of the columns, if they have any, and the columns."""
    if isinstance(values, pd.DataFrame):
        return [str(name) for name in values], [column for _, column in values.items()]
    if hasattr(values, "get_columns"):
        return values.columns, values.get_columns()
    if not pd.api.types.is_list_like(values):
        return None, [values]
    name, converted = getattr(values, "name", None), as_series(values)
    if converted.ndim == 1:
        return None if name in (None, "") else [str(name)], [values]
    if converted.ndim > 2:
        raise ValueError(f"{argument} has {converted.ndim} dimensions, but may have 2.")
    # One transposition is far quicker than many passes with a stride.
    return None, list(converted.T.copy())


def _default_names(argument: str, columns: list[Any]) -> list[str]:
    """Name columns as statsmodels does."""
    if argument == "exog_re":
        return [f"x_re{i + 1}" for i in range(len(columns))]
    if argument != "exog":
        return ["y" if argument == "endog" else argument]
    names = [f"x{i + 1}" for i in range(len(columns))]
    constant = next((i for i, c in enumerate(columns) if _is_constant(c)), None)
    if constant is not None:
        names.insert(constant, "const")
        names.pop()
    return names


def _is_constant(column: Any) -> bool:
    values = np.asarray(column)
    for part in (values[:100], values):
        present = part[~pd.isna(part)]
        if not (present == present[:1]).all():
            return False
    return True


def _same(first: Any, second: Any) -> bool:
    return bool(as_series(first).array.equals(as_series(second).array))


def _misplaced(labels: list[str], names: tuple[str, ...]) -> bool:
    """Whether a column has the name of a fitted one in another position."""
    return any(a != b and a in names for a, b in zip(labels, names, strict=False))
