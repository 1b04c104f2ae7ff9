"""The numbers that a model is built on, as they leave the formula layer."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smskew.numerics.arrays import Array, Indices, runs
from smskew.storage.record import recorded

#: The fields of ``Rows`` that hold numbers for each row.
_BY_ROW = (
    "endog",
    "exog",
    "exog_re",
    "time",
    "offset",
    "weights",
    "exog_var",
    "censoring",
)


@recorded("factor names")
@dataclass(frozen=True)
class FactorNames:
    """The names and form of a grouping factor other than the subject."""

    name: str
    terms: tuple[str, ...]
    #: Sizes of the diagonal blocks of its covariance.
    blocks: tuple[int, ...]
    #: Whether its terms have independent effects with one variance.
    is_tied: bool = False
    #: Whether each level lies within one subject.
    is_inner: bool = False
    #: Whether each subject lies within one level.
    holds_subjects: bool = False
    n_levels: int = 0

    @property
    def is_crossed(self) -> bool:
        """Whether the factor neither lies within subjects nor holds whole subjects."""
        return not (self.is_inner or self.holds_subjects)


@recorded("factor rows")
@dataclass(frozen=True)
class FactorRows:
    """Each row's level of a grouping factor, and its columns of that factor's design.

    ``codes`` holds the levels, as positions among the ``labels``.
    """

    codes: Indices
    labels: pd.Index
    design: NDArray[np.float64]  # (n, terms)

    def take(self, which: Indices) -> "FactorRows":
        """Return the rows at these positions, with only the levels that they have."""
        kept, codes = np.unique(self.codes[which], return_inverse=True)
        return FactorRows(codes, self.labels[kept], self.design[which])


def is_within(inner: Indices, outer: Indices) -> bool:
    """Return whether one grouping factor is nested in another, as eyes are in patients.

    ``inner`` and ``outer`` hold each row's level of the two factors, as integers.
    """
    homes = np.zeros(inner.max() + 1, dtype=np.intp)
    homes[inner] = outer
    return bool((homes[inner] == outer).all())


@recorded("names")
@dataclass(frozen=True)
class Names:
    """The names of a design's columns and variables, and facts for its messages."""

    response: str
    fixed: tuple[str, ...]
    random: tuple[str, ...]
    #: Sizes of the diagonal blocks of ``D``, in the order of ``random``.
    blocks: tuple[int, ...]
    #: Position of the random intercept in ``random``, whatever it is called.
    random_intercept: int | None
    #: Each fixed term with the positions of its columns in ``fixed``.
    terms: tuple[tuple[str, tuple[int, ...]], ...]
    group: str
    #: None where time is the order of a subject's rows.
    time: str | None
    #: "days" for dates and durations, "levels" for an ordered categorical, "labels" for
    #: visits without an order, else "".
    time_unit: str
    #: Where times are dates, the ISO date of time 0: the first fitted day.
    time_origin: str | None = None
    #: Where time is an ordered categorical, the level at each of 0, 1, 2, ...
    time_levels: tuple[str, ...] = ()
    #: Levels of time, and times of incomplete rows, that no complete row has.
    unattended: tuple[float, ...] = ()
    weights: str | None = None
    #: The variance formula as the user wrote it.
    variance_formula: str = ""
    #: The names of the variance formula's columns but the intercept.
    variance: tuple[str, ...] = ()
    #: The other grouping factors, of which those inside the subject come first.
    factors: tuple[FactorNames, ...] = ()
    #: The factors given as MixedLM's components, the subject perhaps among them.
    components: tuple[str, ...] = ()
    #: The counts of left-, right- and interval-censored rows; () if not declared.
    censored: tuple[int, ...] = ()
    #: The likely mistakes in the data that were warned of, for the summary to repeat.
    doubts: tuple[str, ...] = ()
    #: For each block of parameters that has a formula, its name and its columns'.
    covariates: tuple[tuple[str, tuple[str, ...]], ...] = ()

    def when(self, value: float) -> str:
        """Return a time with its variable's name, such as "year=4", for a message."""
        return f"{self.time or 'position'}={self.label(value)}"

    def label(self, value: float) -> str:
        """Return a time as the user knows it: a number, a date or a level's name."""
        shown = f"{value:.10g}" + (" days" if self.time_unit == "days" else "")
        if 0 <= value < len(self.time_levels):
            shown = self.time_levels[int(value)]
        elif self.time_levels:
            shown = f"a level {'before' if value < 0 else 'after'} the fitted ones"
        elif self.time_origin is not None:
            moment = pd.Timestamp(self.time_origin) + pd.Timedelta(days=value)
            shown = str(moment.round("s")).removesuffix(" 00:00:00")
        return shown


def censored_rows(ranges: Array | None, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """Return a mask of the censored rows, all false if ``ranges`` is None.

    ``ranges`` has on its second axis the ends of each true response's range, less the
    recorded response. ``shape`` is that of the mask.
    """
    return np.zeros(shape, bool) if ranges is None else np.asarray(ranges.any(axis=1))


@recorded("rows")
@dataclass(frozen=True)
class Rows:
    """The complete rows of a table, in the user's order.

    Of the table's ``len(index)`` rows, ``n`` are complete. Subjects are those
    with a complete row.
    """

    #: (n,), or None where the response was not asked for.
    endog: NDArray[np.float64] | None
    exog: NDArray[np.float64]  # (n, p)
    exog_re: NDArray[np.float64]  # (n, q)
    #: (n,) position of each row's subject in ``labels``.
    codes: NDArray[np.intp]
    #: The user's own group labels, sorted where they can be.
    labels: pd.Index
    #: (n,) time, or the row's position among all rows of its subject, from 0.
    time: NDArray[np.float64]
    #: (len(labels),) rows of each subject in the table, incomplete ones included.
    row_counts: NDArray[np.intp]
    #: The index of the whole table.
    index: pd.Index
    #: (len(index),) True for the complete rows.
    complete: NDArray[np.bool_]
    #: (n,) the known part of the mean, if the formula has one.
    offset: NDArray[np.float64] | None = None
    #: (n,) precision weights.
    weights: NDArray[np.float64] | None = None
    #: (n, v) the variance formula's columns.
    exog_var: NDArray[np.float64] | None = None
    factors: tuple[FactorRows, ...] = ()
    #: (n, 2) the ends of each true response's range, less the recorded one.
    censoring: NDArray[np.float64] | None = None
    #: For each block of parameters that has a formula, its name and (n, c) columns.
    covariates: tuple[tuple[str, NDArray[np.float64]], ...] = ()

    def linear(self, fixed: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return each row's ``Xβ``, plus any offset, for the fixed effects β."""
        mean = self.exog @ fixed
        return mean if self.offset is None else mean + self.offset

    @property
    def sizes(self) -> NDArray[np.intp]:
        """The number of complete rows of each subject."""
        return np.bincount(self.codes)

    @property
    def censored(self) -> NDArray[np.bool_]:
        """A mask of the censored rows, (n,)."""
        return censored_rows(self.censoring, self.codes.shape)

    @property
    def n_dropped(self) -> int:
        """The number of the table's rows that are incomplete."""
        return len(self.index) - len(self.codes)

    @property
    def arrays(self) -> dict[str, Any]:
        """The fields that hold numbers for each row, by name, unless they are None."""
        return {k: v for k in _BY_ROW if (v := getattr(self, k)) is not None}


class Encoder(Protocol):
    """A picklable reader that turns further tables into matrices as for the fit."""

    def fixed(self, data: Any) -> tuple[NDArray[np.float64], pd.Index]:
        """Return a table's fixed design X (NaN in incomplete rows) and its index."""

    def linear(self, data: Any, fixed: Any) -> tuple[NDArray[np.float64], pd.Index]:
        """Return ``Xβ`` plus any offset for every row, and the table's index.

        The value is NaN for an incomplete row.
        """

    def random(self, data: Any) -> NDArray[np.float64]:
        """Return a new table's random-effects design ``Z``, NaN in incomplete rows."""

    def rows(self, data: Any, *, response: bool, time: bool) -> Rows:
        """Read a new table's complete rows into arrays, coded as the fitted ones were.

        ``response`` and ``time`` say whether to read those columns, or do without them.
        """


@recorded("design")
@dataclass(frozen=True)
class Design:
    """A table's rows, their names, and the means to read more like them."""

    rows: Rows
    names: Names
    encoder: Encoder
    #: The whole formula as the user wrote it; None for arrays.
    formula: str | None
    #: The formula's fixed part; None for arrays.
    fixed_formula: str | None


def take_rows(rows: Rows, which: Indices) -> Rows:
    """Return the rows at these positions, keeping only the subjects that they have."""
    kept, codes = np.unique(rows.codes[which], return_inverse=True)
    return replace(
        rows,
        codes=codes,
        labels=rows.labels[kept],
        row_counts=rows.row_counts[kept],
        index=rows.index[np.flatnonzero(rows.complete)[which]],
        complete=np.ones(len(which), dtype=bool),
        factors=tuple(factor.take(which) for factor in rows.factors),
        covariates=tuple((name, array[which]) for name, array in rows.covariates),
        **{name: values[which] for name, values in rows.arrays.items()},
    )


def take_subjects(rows: Rows, subjects: Indices) -> Rows:
    """Return all the rows of these subjects; one named twice becomes two."""
    sizes = rows.sizes
    codes, places = runs((np.cumsum(sizes) - sizes)[subjects], sizes[subjects])
    which = np.argsort(rows.codes, kind="stable")[places]
    return replace(
        take_rows(rows, which),
        codes=codes,
        labels=pd.RangeIndex(len(subjects)),
        row_counts=rows.row_counts[subjects],
    )


REMOVED = (
    "This needs the fitted rows, which remove_data() discarded. The estimates, the "
    "summary and predict(new) still work, and so does forecast(new, history=...) with "
    "no factor above or across the subject."
)


class _Removed:
    """A stand-in for discarded data, which explains why an attribute is missing."""

    def __getattr__(self, name: str) -> NoReturn:
        # Python and pickle probe for private names, and must simply not find them.
        raise (AttributeError if name.startswith("_") else ValueError)(REMOVED)


@recorded("removed rows")
@dataclass(frozen=True)
class RemovedRows(_Removed):
    """The subjects' labels and counts of rows, which ``remove_data`` keeps."""

    labels: pd.Index
    sizes: Indices
    n_dropped: int


@dataclass(frozen=True)
class RemovedPanel(_Removed):
    """The numbers of rows and subjects of a panel that ``remove_data`` discarded."""

    n_rows: int
    n_subjects: int
