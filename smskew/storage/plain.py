"""pandas and scipy objects as arrays and builtins, for the saved format.

Those libraries promise nothing about their pickles, so the objects are put together
through public constructors. Saved files name the functions here, with their arguments.
"""

import datetime
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd


def taken_apart(obj: Any) -> tuple[str, tuple[Any, ...]] | None:
    """Break a pandas, scipy or numpy object into plain values, so that a saved file
    does not depend on those libraries' versions.

    The result is the name of the function in ``CONSTRUCTORS`` that rebuilds it, and
    that function's arguments; or None for an object that needs no such treatment.
    """
    if type(obj) is dict:  # Its keys may be labels.
        return "dict", (list(obj.items()),)
    if type(obj) is np.ndarray and obj.dtype == object:
        return "objects", (obj.ravel().tolist(), obj.shape)
    if isinstance(obj, np.random.SeedSequence):
        return "seed", (obj.state,)
    if obj is pd.NA or obj is pd.NaT:
        return "missing", (obj is pd.NaT,)
    if isinstance(obj, pd.RangeIndex):
        return "range_index", (obj.start, obj.stop, obj.step, obj.name)
    if isinstance(obj, pd.MultiIndex):
        return "multi_index", ([*obj.levels], [*map(np.array, obj.codes)], [*obj.names])
    if isinstance(obj, pd.Index):
        return "index", (_values(obj), obj.name, getattr(obj, "freqstr", None))
    if isinstance(obj, pd.Series):
        return "series", (_values(obj), obj.index, obj.name)
    if isinstance(obj, pd.DataFrame):
        return "frame", ([_values(c) for _, c in obj.items()], obj.index, obj.columns)
    if isinstance(obj, pd.Timestamp):
        return "timestamp", (obj.to_datetime64(), _zone(obj.tz))
    if isinstance(obj, pd.Timedelta):
        return "timedelta", (obj.to_timedelta64(),)
    if isinstance(obj, pd.Period):
        return "period", (obj.start_time, obj.freqstr)
    if isinstance(obj, pd.Interval):
        return "interval", (obj.left, obj.right, obj.closed)
    if isinstance(obj, datetime.tzinfo) and type(obj).__module__.startswith("pytz"):
        fixed = obj.utcoffset(None) or datetime.timedelta()
        minutes = fixed // datetime.timedelta(minutes=1)
        return "zone", (getattr(obj, "zone", None) or minutes,)
    if type(obj).__module__.startswith("scipy.stats") and _is_named(obj):
        return "distribution", (obj.dist.name, obj.args, obj.kwds)
    return None


def _is_named(law: Any) -> bool:
    """Return whether a frozen distribution is one of scipy.stats' built-in ones, so
    that it can be saved by its name and arguments.
    """
    from scipy import stats

    family = getattr(law, "dist", None)
    return family is not None and type(getattr(stats, family.name, None)) is type(
        family
    )


def _zone(zone: datetime.tzinfo | None) -> Any:
    """Return the name of a time zone, or the zone itself if it has no name."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or zone


#: A kind of column, its values, and what else that kind needs.
Values = tuple[str, Any, Any]


def _values(column: pd.Series | pd.Index) -> Values:
    """Convert a pandas column or index to plain values for saving, as a tuple (tag,
    data, details).

    The tag is "numpy", "category", "zoned" or "listed". The details are respectively
    None, the categories and whether they are ordered, the time zone, or the dtype's
    name.
    """
    dtype = column.dtype
    array = column.array
    if isinstance(dtype, np.dtype):
        return "numpy", np.array(column), None
    if isinstance(dtype, pd.CategoricalDtype):
        return "category", np.array(array.codes), (dtype.categories, dtype.ordered)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", np.array(array.tz_convert(None)), _zone(dtype.tz)
    pairs = zip(column.tolist(), column.isna(), strict=True)
    name = f"string[{dtype.storage}]" if str(dtype) == "string" else str(dtype)
    return "listed", [None if gone else value for value, gone in pairs], name


def _array(values: Values) -> Any:
    """Rebuild a pandas column's array from the tuple (tag, data, details) in which it
    was saved.

    The tag says whether it is a numpy array, a categorical, dates with a time zone, or
    a list of another dtype.
    """
    kind, data, detail = values
    if kind == "category":
        return pd.Categorical.from_codes(data, *detail)
    if kind == "zoned":
        return pd.DatetimeIndex(data, tz="UTC").tz_convert(detail).array
    if kind == "numpy":
        return data
    if detail != "str":  # Before pandas 3, that name means numpy's fixed width.
        try:
            return pd.array(data, dtype=detail)
        except (TypeError, ImportError, NotImplementedError):
            pass  # This pandas lacks the type, or pyarrow is absent.
    return pd.Series(data, dtype="str" if detail == "str" and not data else None).array


def range_index(start: int, stop: int, step: int, name: Any) -> pd.Index:
    """Rebuild a saved ``RangeIndex`` from its range and name."""
    return pd.RangeIndex(start, stop, step, name=name)


def multi_index(levels: list[pd.Index], codes: list[Any], names: list[Any]) -> pd.Index:
    """Rebuild a saved ``MultiIndex`` from its levels, codes and names."""
    return pd.MultiIndex(levels, codes, names=names)


def index(values: Values, name: Any, frequency: str | None) -> pd.Index:
    """Rebuild a saved ``Index``, with its frequency if this pandas knows it."""
    array = _array(values)
    made = pd.Index(array, dtype=array.dtype, name=name, tupleize_cols=False)
    if frequency is None or isinstance(made, pd.PeriodIndex):
        return made
    try:
        return type(made)(made, freq=frequency)
    except ValueError:  # pandas has renamed some frequencies.
        return made


def series(values: Values, labels: pd.Index, name: Any) -> pd.Series:
    """Rebuild a saved ``Series`` from its plain values, index and name."""
    array = _array(values)
    return pd.Series(array, labels, array.dtype, name)


def frame(columns: list[Values], labels: pd.Index, names: pd.Index) -> pd.DataFrame:
    """Rebuild a saved ``DataFrame`` from its plain columns, index and column names."""
    rows = pd.RangeIndex(len(labels))
    parts = {j: series(values, rows, None) for j, values in enumerate(columns)}
    return pd.DataFrame(parts, rows).set_axis(labels).set_axis(names, axis=1)


def timestamp(moment: np.datetime64, zone: Any) -> pd.Timestamp:
    """Rebuild a saved ``Timestamp``, whose moment is in UTC if it has a zone."""
    made = pd.Timestamp(moment)
    return made if zone is None else made.tz_localize("UTC").tz_convert(zone)


def zone(name: str | int = "UTC", *_: Any) -> datetime.tzinfo:
    """Rebuild a saved time zone from its name, or from its number of minutes ahead of
    UTC.

    Further arguments, which pytz's pickles pass, are ignored.
    """
    if isinstance(name, str):
        return datetime.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)
    return datetime.timezone(datetime.timedelta(minutes=name))


def timedelta(length: np.timedelta64) -> pd.Timedelta:
    """Rebuild a saved ``Timedelta`` from its numpy value."""
    return pd.Timedelta(length)


def period(start: pd.Timestamp, frequency: str) -> pd.Period:
    """Rebuild a saved ``Period`` from its start and frequency."""
    return pd.Period(start, frequency)


def interval(left: Any, right: Any, closed: str) -> pd.Interval:
    """Rebuild a saved ``Interval`` from its ends and its closed side."""
    return pd.Interval(left, right, closed)


def distribution(name: str, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Rebuild a frozen scipy distribution from its name and arguments."""
    from scipy import stats

    return getattr(stats, name)(*args, **keywords)


def objects(items: list[Any], shape: tuple[int, ...]) -> Any:
    """Rebuild a numpy array of objects from its flat items and its shape."""
    return np.fromiter(items, object, len(items)).reshape(shape)


_MAKERS = range_index, multi_index, index, series, frame, timestamp, zone, timedelta
CONSTRUCTORS: dict[str, Any] = {
    **{
        f.__name__: f for f in (*_MAKERS, period, interval, distribution, objects, dict)
    },
    "seed": lambda state: np.random.SeedSequence(**state),
    "missing": lambda is_time: pd.NaT if is_time else pd.NA,
}
