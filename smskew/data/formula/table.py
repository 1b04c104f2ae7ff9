"""One view of the many things that hold columns: pandas, Polars, Arrow, dicts."""

import difflib
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smskew.numerics.messages import listing, warn


class Table:
    """Named columns of one length, fetched on demand and never written to.

    Parameters
    ----------
    data : DataFrame, mapping, structured array, or a Polars or Arrow table
        The user's data. A Series is one row.
    subset : array_like, optional
        A boolean mask or index labels, as ``DataFrame.loc`` takes them.
    """

    def __init__(self, data: Any, subset: Any = None) -> None:
        self._source, names, self._whole_index = _open(data)
        self._names = dict.fromkeys(names)
        self._attached: dict[Hashable, Any] = {}
        self._positions = _positions(subset, self._whole_index)
        self.index: pd.Index = self._whole_index
        if self._positions is not None:
            self.index = self._whole_index.take(self._positions)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: Hashable) -> bool:
        return name in self._names or name in self._attached

    def __getitem__(self, name: Hashable) -> Any:
        """Return a Series, or for a matrix the array or frame as it was given."""
        if name in self._attached:
            return self._attached[name]
        if name in self._names:
            values = self._source[name]
            if isinstance(self._source, pd.DataFrame) and values.ndim > 1:
                raise ValueError(f"Several columns are called {name!r}. Rename them.")
            return self._select(as_series(values))
        if name is not None and list(self.index.names).count(name) == 1:
            return pd.Series(self.index.get_level_values(name))
        raise self.absent(name)

    @property
    def names(self) -> list[Hashable]:
        """The names of the user's columns, without any attached arrays."""
        return list(self._names)

    def has(self, name: Hashable) -> bool:
        """Return whether ``name`` is a column or a level of the index."""
        return name in self or name in self.index.names

    def fits(self, values: Any) -> bool:
        """Return whether ``values`` has one entry per row of the data or the subset."""
        shape = getattr(values, "shape", None)
        is_array = isinstance(values, list) or (
            isinstance(shape, tuple) and shape != ()
        )
        return is_array and len(values) in (len(self), len(self._whole_index))

    def align(self, values: Any, label: str) -> Any:
        """Return an array given apart from the data, such as weights, cut to the
        table's subset of rows.

        It must be as long as the whole data or the subset, and is matched by position.
        A Series that has the table's index in another order draws a warning, in which
        ``label`` names it.
        """
        if is_indexed(values):
            check_index_order(values.index, self._whole_index, label)
        values = as_series(values)
        if len(values) == len(self._whole_index):
            return self._select(values)
        if len(values) == len(self):
            return values
        raise ValueError(
            f"{label} has {len(values)} entries, but the data have "
            f"{len(self._whole_index)} rows."
        )

    def attach(self, name: Hashable, values: Any) -> None:
        """Add an aligned array as a column, leaving the user's data alone."""
        self._attached[name] = values

    def absent(self, name: Hashable) -> ValueError:
        """Return the error for an absent column, which suggests a similar name."""
        known = {str(column).lower(): column for column in self._names}
        wanted = str(name).lower()
        near = difflib.get_close_matches(wanted, known, n=1)
        near += [key for key in known if key.startswith((f"{wanted}.", f"{wanted} "))]
        advice = f"Its columns are {listing(self._names, 10) or 'none'}."
        if near:
            match = known[near[0]]
            advice = f"Did you mean {match!r}?"
            if not (str(match).isidentifier() and str(match).isascii()):
                advice += f" In a formula, write it as Q({match!r})."
        if len(known) == 1 and (separator := re.search("[;\t]", next(iter(known)))):
            advice = f"It has one column only. Read the file with sep={separator[0]!r}."
        return ValueError(f"The table has no column {name!r}. {advice}")

    def _select(self, values: Any) -> Any:
        """Return the rows of a full-length column that are in the subset."""
        if self._positions is None:
            return values
        return values.take(self._positions, axis=0)


def as_series(values: Any) -> Any:
    """Return one-dimensional values as a Series, and a matrix as it is."""
    if is_indexed(values):
        return values
    if _library(values) == "polars" and len(values.shape) == 1:
        return _from_polars(values)
    if _library(values) == "pyarrow":
        if hasattr(values.type, "index_type"):  # A dictionary is Arrow's categorical.
            return values.to_pandas()
        return pd.Series(pd.arrays.ArrowExtensionArray(values))
    if isinstance(values, list | tuple) and values and isinstance(values[0], list):
        values = np.array(values)
    if len(getattr(values, "shape", ())) > 1:
        return values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    return pd.Series(values, copy=False)


def check_index_order(index: pd.Index, ours: pd.Index, label: str) -> None:
    """Warn if ``index`` holds the labels of ``ours`` in another order.

    Matching rows by position and matching them by label would then disagree.
    """
    if len(index) == len(ours) and not index.equals(ours) and set(index) == set(ours):
        warn(
            f"{label} has the index of the data in another order. It is matched to "
            "the rows by position; reindex it first to match it by label."
        )


def is_indexed(values: Any) -> bool:
    """Return whether the values are a pandas Series or DataFrame, with an index."""
    return isinstance(values, pd.Series | pd.DataFrame)


def _library(value: Any) -> str:
    """Return the name of the package that defines a value's type, such as "polars"."""
    return type(value).__module__.partition(".")[0]


def _from_polars(values: Any) -> pd.Series:
    """Convert a Polars Series to pandas without pyarrow, unlike ``to_pandas``."""
    kind = str(values.dtype.base_type())
    if kind == "Enum":
        levels = values.dtype.categories.to_list()
        return pd.Series(pd.Categorical(values.to_list(), levels, ordered=True))
    if values.dtype.is_integer() and values.null_count():
        # By way of floats, long ids would lose their last digits.
        return pd.Series(pd.array(values.to_list()))
    series = pd.Series(values.to_numpy())
    if zone := getattr(values.dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series


def _open(data: Any) -> tuple[Any, list[Hashable], pd.Index]:
    """Return the user's data (a data frame, dict or the like) as an object that gives a
    column by name, with the column names and the row index.
    """
    if isinstance(data, pd.DataFrame):
        return data, data.columns.tolist(), data.index
    if isinstance(data, pd.Series):
        row = pd.Index([0 if data.name is None else data.name])
        return {key: [value] for key, value in data.items()}, list(data.index), row
    if isinstance(data, Mapping):
        return _open_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return data, list(data.dtype.names), pd.RangeIndex(len(data))
    if _library(data) == "polars" and hasattr(data, "get_column"):
        return data, data.columns, pd.RangeIndex(len(data))
    if _library(data) == "pyarrow" and hasattr(data, "column_names"):
        return data, data.column_names, pd.RangeIndex(len(data))
    raise TypeError(
        "The data must be a pandas or Polars DataFrame or a dict of columns, not "
        f"{type(data).__name__}."
    )


def _open_mapping(data: Mapping[Any, Any]) -> tuple[Any, list[Hashable], pd.Index]:
    """Return a dict's columns, their names and their index, checking that they agree.

    A scalar is repeated for every row.
    """
    arrays = {k: v for k, v in data.items() if pd.api.types.is_list_like(v)}
    lengths = {len(values): name for name, values in arrays.items()}
    if len(lengths) > 1:
        described = ", ".join(f"{name!r} has {n}" for n, name in lengths.items())
        raise ValueError(f"The columns must have the same number of rows: {described}.")
    n = next(iter(lengths), 1)
    indexes = {k: v.index for k, v in arrays.items() if is_indexed(v)}
    first, index = next(iter(indexes.items()), (None, pd.RangeIndex(n)))
    for name, other in indexes.items():
        if not other.equals(index):
            raise ValueError(
                f"The indexes of {first!r} and {name!r} differ. Align them, or pass "
                "plain arrays to match rows by position."
            )
    source = {k: v if k in arrays else [v] * n for k, v in data.items()}
    return source, list(source), index


def _is_indicator(subset: Any, n: int) -> bool:
    """Return whether ``subset`` is a numeric 0 or 1 for each of the ``n`` rows, and so
    was probably meant as a boolean mask rather than as index labels.
    """
    if not hasattr(subset, "__len__") or len(subset) != n or n <= 2:
        return False
    values = pd.Series(
        subset if isinstance(subset, pd.Series | np.ndarray) else [*subset]
    )
    return values.dtype.kind in "fiu" and bool(values.dropna().isin([0, 1]).all())


def _positions(subset: Any, index: pd.Index) -> NDArray[np.intp] | None:
    """Return the positions of the rows in ``subset``; None if there is no subset."""
    if subset is None:
        return None
    if _library(subset) == "pyarrow" and hasattr(subset, "fill_null"):
        subset = np.asarray(
            subset.fill_null(False) if subset.type == "bool" else subset
        )
    if not (pd.api.types.is_list_like(subset) or isinstance(subset, slice)):
        raise TypeError(
            "subset must be a boolean mask or a list of index labels, such as "
            f"data['age'] > 40, not {type(subset).__name__}."
        )
    if _library(subset) == "polars":
        subset = subset.fill_null(False).to_numpy()
    if _is_indicator(subset, len(index)):
        raise ValueError(
            "subset has a 0 or 1 for each row, which would be read as index labels. "
            "For a mask, convert it with .astype(bool)."
        )
    try:
        return pd.Series(np.arange(len(index)), index).loc[subset].to_numpy()
    except (KeyError, IndexError, pd.errors.IndexingError) as error:
        raise ValueError(f"subset does not match the data's rows: {error}") from error
