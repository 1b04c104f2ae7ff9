"""Bring a column of any storage type to one of a few kinds, with a missing mask."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Kind = Literal[
    "number", "bool", "text", "category", "date", "duration", "period", "frame"
]
Mask = NDArray[np.bool_]

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
_NUMERAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


@dataclass(frozen=True)
class Column:
    """A column's values, which may be a view of the user's and are only read.

    Numbers and booleans are a numpy array, text and categories a Categorical, and
    dates, durations and periods the pandas Index of that type.
    """

    kind: Kind
    values: Any
    #: (n,), or None where nothing is missing.
    missing: Mask | None = None
    #: False where some value may be infinite.
    finite: bool = True

    def take(self, keep: Mask | None) -> Column:
        """Return the column with only the rows that ``keep`` marks; None keeps all."""
        if keep is None:
            return self
        missing = None if self.missing is None else _mask_or_none(self.missing[keep])
        return replace(self, values=self.values[keep], missing=missing)

    def for_engine(self, *, as_floats: bool = False) -> Any:
        """Return a copy of the column's values for patsy or formulaic to evaluate a
        formula on.

        One column becomes a Series with a default index. ``as_floats`` turns integers
        into floats, whose products cannot overflow.
        """
        if self.kind == "frame":
            return self.values.reset_index(drop=True)
        if self.values.ndim > 1:
            return self.values.copy()
        if self.kind == "text":
            return pd.Series(np.asarray(self.values, dtype=object), dtype=object)
        values = pd.Series(self.values, copy=True)
        if self.missing is not None and values.dtype.kind in "iub":
            kind = "boolean" if self.kind == "bool" else float
            return values.astype(kind).mask(self.missing)
        return (
            values.astype(float) if as_floats and values.dtype.kind == "i" else values
        )


def read_column(values: Any) -> Column:
    """Convert a Series or matrix of any storage type to a ``Column``, which records its
    values, broad type (number, text, date, ...) and missing rows.
    """
    if isinstance(values, pd.DataFrame):
        return Column("frame", values)
    if isinstance(values, np.ndarray):
        return _floats(np.ma.filled(values.astype(float), np.nan))
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return _numbers(values.to_numpy(), None)
    if isinstance(dtype, pd.CategoricalDtype):
        return Column("category", values.array, _mask_or_none(values.array.codes < 0))
    if isinstance(dtype, pd.PeriodDtype):
        return _times("period", pd.PeriodIndex(values))
    if isinstance(dtype, pd.SparseDtype):
        return read_column(values.sparse.to_dense())
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "fiubU":
        return read_column(_from_arrow(values))
    if dtype.kind in "fiub":
        return _nullable(values)
    if dtype.kind == "M":
        return _times("date", pd.DatetimeIndex(values))
    if dtype.kind == "m":
        return _times("duration", pd.TimedeltaIndex(values))
    return _objects(values)


def factorize(values: Any) -> tuple[NDArray[np.intp], pd.Index]:
    """Return each value's code (-1 if missing), and the distinct values in use.

    The distinct values are sorted, except that a Categorical keeps its order.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        categorical = getattr(values, "array", values)
        codes, used = drop_unused(categorical.codes, len(categorical.categories))
        levels = categorical.categories
        return codes, levels if used.all() else levels[used]
    if values.dtype == np.int64 and len(values):
        # Ids are mostly dense integers, which need neither hashing nor sorting.
        integers = np.asarray(values)
        low = int(integers.min())
        high = int(integers.max())
        if high - low < 4 * len(integers):
            codes, used = drop_unused(integers - low, high - low + 1)
            return codes, pd.Index(np.flatnonzero(used) + low)
    codes, uniques = pd.factorize(values)
    levels = pd.Index(uniques, tupleize_cols=False)
    if levels.is_monotonic_increasing:
        return codes, levels
    order = _sort_order(levels)
    return _renumber(codes, order), levels.take(order)


def as_text(cell: Any) -> str:
    """Return a cell as text. ``pandas.read_sas`` gives bytes, which are decoded."""
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def awkward_cells(column: Column) -> list[Any]:
    """Return up to three example values of a text or categorical column, for an error
    message that shows why it is not numeric.

    Values that do not look like numbers are preferred.
    """
    cells: list[Any] = factorize(column.values)[1].tolist()
    awkward = [cell for cell in cells if not _NUMERAL.fullmatch(as_text(cell))]
    return (awkward or cells)[:3]


def drop_unused(codes: NDArray[Any], size: int) -> tuple[NDArray[np.intp], Mask]:
    """Renumber integer category codes consecutively, leaving out the categories that do
    not occur; -1 (missing) stays -1.

    ``size`` is the old number of categories. Returns the new codes, and a mask of the
    old categories that occur, (size,).
    """
    codes = codes.astype(np.intp)
    # The spare last entry takes the -1 of missing values.
    used = np.zeros(size + 1, dtype=bool)
    used[codes] = True
    if used[:-1].all():
        return codes, used[:-1]
    return np.append(np.cumsum(used[:-1]) - 1, -1)[codes], used[:-1]


def complete_rows(masks: Iterable[Mask | None], n: int) -> Mask:
    """Return True for each of ``n`` rows that no mask calls missing."""
    complete = np.ones(n, dtype=bool)
    for mask in masks:
        if mask is not None:
            complete &= ~mask
    return complete


def _renumber(codes: NDArray[np.intp], order: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return each row's new category code after the categories are rearranged.

    ``order`` lists the old codes in their new order. The code -1 (missing) is kept.
    """
    rank = np.full(len(order) + 1, -1)
    rank[order] = np.arange(len(order))
    return rank[codes]


def _sort_order(levels: Any) -> NDArray[np.intp]:
    """Return the indices that sort the levels, even if their types are mixed."""
    try:
        return np.asarray(levels.argsort())
    except TypeError:
        # Any fixed order will do for mixed types, so long as it is not the rows'.
        keys = [
            (type(v).__name__, v if isinstance(v, int | float) else str(v))
            for v in levels
        ]
        return np.array(sorted(range(len(keys)), key=keys.__getitem__))


def _mask_or_none(missing: Any) -> Mask | None:
    """Return a mask of missing rows as an array, or None if it marks no row."""
    return np.asarray(missing) if missing.any() else None


def _floats(values: NDArray[np.float64]) -> Column:
    """Return a ``Column`` of floats, in which a row with any NaN is missing."""
    if np.isfinite(values).all():
        return Column("number", values)
    nan = np.isnan(values)
    rows = nan if nan.ndim == 1 else nan.any(axis=1)
    return Column("number", values, _mask_or_none(rows), not np.isinf(values).any())


def _numbers(values: NDArray[Any], missing: Mask | None) -> Column:
    """Wrap a numpy array of booleans or numbers as a ``Column``, widening numbers to 64
    bits so that a formula's arithmetic does not wrap around.

    ``missing`` marks the missing rows of integers or booleans; floats use NaN.
    """
    if values.dtype.kind == "b":
        return Column("bool", values, missing)
    if values.dtype.kind == "f":
        return _floats(values.astype(np.float64, copy=False))
    # Narrow or unsigned integers would wrap around in I(age**2) or I(age - 50).
    if values.dtype != np.int64 and int(values.max(initial=0)) < 2**63:
        values = values.astype(np.int64)
    return Column("number", values, missing)


def _nullable(values: pd.Series) -> Column:
    """Return a ``Column`` from one of pandas' nullable numeric or boolean types."""
    if values.dtype.kind == "f":
        return _floats(values.to_numpy(dtype=np.float64, na_value=np.nan))
    dtype = np.dtype(values.dtype.numpy_dtype)
    filled = values.to_numpy(dtype=dtype, na_value=dtype.type(0).item())
    return _numbers(filled, _mask_or_none(values.isna()))


def _from_arrow(values: pd.Series) -> pd.Series:
    """Convert an Arrow-backed Series to pandas' own types.

    If it is categorical only because it was dictionary-encoded to save space, its
    levels are sorted, as those of plain text would be.
    """
    converted = values.array.__arrow_array__().to_pandas(date_as_object=False)
    if _is_only_compressed(values, converted):
        levels = converted.cat.categories
        converted = converted.cat.reorder_categories(levels[_sort_order(levels)])
    return converted.rename(values.name)


def _is_only_compressed(values: pd.Series, converted: pd.Series) -> bool:
    """Return whether an Arrow column is categorical only to save space, so that the
    order of its levels means nothing.

    ``converted`` is ``values`` in pandas' own types. ``dictionary_encode`` leaves
    32-bit codes and unordered levels in order of appearance, which is what is tested.
    """
    if not isinstance(converted.dtype, pd.CategoricalDtype) or converted.cat.ordered:
        return False
    seen = pd.unique(converted.cat.codes[converted.notna()])
    wide = values.dtype.pyarrow_dtype.index_type.bit_width == 32
    return wide and np.array_equal(seen, range(len(converted.cat.categories)))


def _times(kind: Kind, values: pd.Index) -> Column:
    """Return a ``Column`` of dates, durations or periods, in which NaT is missing."""
    return Column(kind, values, _mask_or_none(values.isna()))


def _objects(values: pd.Series) -> Column:
    """Convert a Series of Python objects or strings to a ``Column``, inferring whether
    its cells are booleans, numbers, dates, durations or text.

    Each distinct value is looked at once.
    """
    try:
        codes, uniques = values.array.factorize()
    except TypeError as error:
        raise ValueError(
            f"Column {values.name!r} must hold one number or label in each row "
            f"({error})."
        ) from error
    missing = _mask_or_none(codes < 0)
    cells = np.asarray(uniques, dtype=object)
    held = pd.api.types.infer_dtype(cells)
    if held in ("boolean", "integer"):
        exact = np.array([*cells, cells[0]])
        if exact.dtype != object:
            return _numbers(exact[codes], missing)
    if held in _NUMBERS:
        return _floats(np.append(cells.astype(float), np.nan)[codes])
    if held in ("date", "datetime", "datetime64"):
        zones = {getattr(cell, "tzinfo", None) for cell in cells}
        return read_column(pd.to_datetime(values, utc=len(zones) > 1))
    if held in ("timedelta", "timedelta64"):
        return read_column(pd.to_timedelta(values))
    order = _sort_order(cells)
    levels = pd.Index(cells[order], dtype=object, tupleize_cols=False)
    text = pd.Categorical.from_codes(_renumber(codes, order), levels)
    return Column("text", text, missing)
