"""Subjects: their labels, their rows, and their match with those of a fit."""

import datetime
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from smskew.data.formula.columns import Mask, as_text, drop_unused, factorize
from smskew.data.formula.table import Table
from smskew.numerics.messages import warn

#: The types of a label that is text. ``pandas.read_sas`` gives bytes.
_TEXT = (str, bytes)


@dataclass(frozen=True)
class Grouping:
    """The subject of every row in a table, complete or not."""

    #: (n,) position in ``labels``, or -1 where the group is missing.
    codes: NDArray[np.intp]
    labels: pd.Index

    @property
    def missing(self) -> Mask | None:
        """The mask of rows that belong to no subject; None if there are none."""
        missing = self.codes < 0
        return missing if missing.any() else None

    def restrict(
        self, keep: Mask | None
    ) -> tuple[NDArray[np.intp], pd.Index, NDArray[np.intp]]:
        """Renumber the subjects from 0 after keeping only the rows that the mask
        ``keep`` marks; None keeps all rows.

        Returns each kept row's subject number, the remaining subjects' labels, and
        their numbers of rows in the whole table.
        """
        size = len(self.labels)
        if keep is None:
            return self.codes, self.labels, np.bincount(self.codes, minlength=size)
        counts = np.bincount(self.codes + 1, minlength=size + 1)[1:]
        codes, used = drop_unused(self.codes[keep], size)
        return codes, self.labels[used], counts[used]

    def positions(self) -> NDArray[np.float64]:
        """Return each row's position (0, 1, ...) among the rows of its subject, which
        serves as time when there is no time column.
        """
        codes = self.codes + 1
        counts = np.bincount(codes)
        rows = np.arange(len(codes))
        within = rows - np.repeat(np.cumsum(counts) - counts, counts)
        if (codes[1:] >= codes[:-1]).all():
            return within.astype(float)
        # Sorting subject and row as one number is much faster than a stable argsort.
        bits = len(rows).bit_length()
        keys = codes.astype(np.int64, copy=False) << bits
        keys |= rows
        keys.sort()
        keys &= (1 << bits) - 1
        positions = np.empty(len(rows))
        positions[keys] = within
        return positions


def read_groups(table: Table, names: Sequence[str]) -> Grouping:
    """Return each row's subject, from one column or the combination of several."""
    parts = [_read_one(table[name], name) for name in names]
    if len(parts) == 1:
        return Grouping(parts[0].codes, parts[0].labels.rename(names[0]))
    present = np.logical_and.reduce([part.codes >= 0 for part in parts])
    combined = np.zeros(present.sum(), dtype=np.intp)
    for part in parts:
        # Renumbering at each step keeps the product from overflowing.
        combined, distinct = factorize(
            combined * len(part.labels) + part.codes[present]
        )
    codes = np.full(len(present), -1, dtype=np.intp)
    codes[present] = combined
    example = np.empty(len(distinct), dtype=np.intp)
    example[combined] = np.flatnonzero(present)
    labels = pd.MultiIndex(
        levels=[part.labels for part in parts],
        codes=[part.codes[example] for part in parts],
        names=names,
    )
    return Grouping(codes, labels)


def match_labels(new: pd.Index, known: pd.Index) -> NDArray[np.intp]:
    """Find subjects among those that are already known.

    Parameters
    ----------
    new : Index
        The labels to look for.
    known : Index
        Distinct labels.

    Returns
    -------
    ndarray
        The position in ``known`` of each of ``new``, or -1 for a new subject.

    Raises
    ------
    ValueError
        If a label matches only after a change of type, as "7" does 7. Numbers match
        by value, so 7.0 is 7.
    """
    # Python's equality is used because that of pandas parses text as dates.
    known_labels = known.tolist()
    new_labels = new.tolist()
    position = {label: i for i, label in enumerate(known_labels)}
    positions = np.array(
        [position.get(label, -1) for label in new_labels], dtype=np.intp
    )
    unmatched = [new_labels[i] for i in np.flatnonzero(positions < 0)]
    types = (
        {_type_of(label) for label in known_labels + unmatched} if unmatched else set()
    )
    if len(types) > 1 and (pair := _retyped_twins(unmatched, known_labels)):
        raise ValueError(
            f"Subject {pair[0]!r} is not among the known ones, but {pair[1]!r} is. "
            "Give the group column the type that it had in the fitted data."
        )
    if types & {"text", "bytes"} and (pair := _spaced_twins(unmatched, known_labels)):
        warn(
            f"Subject {pair[0]!r} is taken to be new, though {pair[1]!r} is known. If "
            "they are the same, remove the spaces with .str.strip()."
        )
    return positions


def check_subjects(name: str, labels: pd.Index, what: str = "subjects") -> None:
    """Warn of subject labels that look like data errors: blank ones, and pairs that
    differ only in type (7 and "7") or in surrounding spaces.

    ``name`` is the column, and ``what`` the message's word for the groups.
    """
    if isinstance(labels, pd.MultiIndex):
        used = labels.remove_unused_levels()
        for part, level in zip(used.names, used.levels, strict=True):
            check_subjects(part, level, what)
        return
    if pair := retyped_pair(labels):
        warn(
            f"{name!r} holds both {pair[0]!r} and {pair[1]!r}, which count as two "
            f"{what}. If they are the same, give the column one type, as "
            ".astype(str) does."
        )
    warn_of_spaces(name, labels, what)


def retyped_pair(labels: pd.Index) -> tuple[Any, Any] | None:
    """Return two labels that differ only in type, such as 7 and "7", which were
    probably meant to be one; None if there are none.
    """
    if labels.dtype != object or labels.inferred_type == "string":
        return None
    cells = labels.tolist()
    mixed = len({_type_of(cell) for cell in cells}) > 1
    return _retyped_twins(cells, cells) if mixed else None


def warn_of_spaces(name: str, labels: pd.Index, what: str) -> None:
    """Warn of a blank label, or of two labels that differ only in outer spaces.

    ``name`` is the column, and ``what`` the message's word for its levels.
    """
    if labels.dtype.kind not in "OUS":
        return
    text = [cell for cell in labels.tolist() if isinstance(cell, _TEXT)]
    untidy = [cell for cell in text if not cell or cell != cell.strip()]
    if blank := [cell for cell in untidy if not cell.strip()]:
        warn(
            f"{name!r} has the blank label {blank[0]!r}, which counts as one of the "
            f"{what}. If it means a missing value, replace it with None."
        )
    elif untidy and (pair := _spaced_twins(text, untidy)):
        warn(
            f"{name!r} holds both {pair[0]!r} and {pair[1]!r}, which count as two "
            f"{what}. If they are the same, remove the spaces with .str.strip()."
        )


def _read_one(values: Any, name: str) -> Grouping:
    """Turn one column of subject labels into an integer code for each row (-1 if
    missing) and the distinct labels; ``name`` is for error messages.
    """
    if values.ndim != 1:
        raise ValueError(f"The groups {name!r} must be one column of labels.")
    try:
        codes, labels = factorize(values)
    except TypeError as error:
        raise ValueError(
            f"The groups {name!r} must hold one label in each row ({error})."
        ) from error
    if not isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "fiub":
        labels = pd.Index(labels.to_numpy(dtype=labels.dtype.numpy_dtype))
    elif isinstance(labels.dtype, pd.ArrowDtype):
        labels = pd.Index(labels.tolist())
    if labels.dtype.kind == "f" and labels.hasnans:
        # Nullable and Arrow floats can hold a NaN that they do not count as missing.
        return _read_one(np.append(labels.to_numpy(), np.nan)[codes], name)
    return Grouping(codes, labels)


def _retyped_twins(labels: list[Any], others: list[Any]) -> tuple[Any, Any] | None:
    """Find one of ``labels`` and one of ``others`` that differ only in type, such as 7
    and "7", and return the pair; None if there is none.
    """
    lookalikes = {_untyped(other): other for other in others}
    for label in labels:
        twin = lookalikes.get(_untyped(label))
        if twin is not None and _type_of(twin) != _type_of(label):
            return label, twin
    return None


def _spaced_twins(labels: list[Any], others: list[Any]) -> tuple[Any, Any] | None:
    """Return one of ``labels`` and one of ``others`` equal but for outer spaces.

    Returns None if there is no such pair.
    """
    lookalikes = {other.strip(): other for other in others if isinstance(other, _TEXT)}
    for label in labels:
        if isinstance(label, _TEXT) and lookalikes.get(label.strip(), label) != label:
            return label, lookalikes[label.strip()]
    return None


def _type_of(label: Any) -> Hashable:
    """Return a label's broad type, such as "text" or "number"; a tuple for a tuple."""
    if isinstance(label, tuple):
        return tuple(_type_of(part) for part in label)
    if isinstance(label, str):
        return "text"
    if isinstance(label, datetime.datetime):
        return "local time" if label.tzinfo is None else "zoned time"
    return "number" if isinstance(label, numbers.Number) else type(label).__name__


def _untyped(label: Any) -> Hashable:
    """Return a key that is equal for labels that differ only in type, as 7 and "7"."""
    if isinstance(label, tuple):
        return tuple(_untyped(part) for part in label)
    if isinstance(label, datetime.datetime):
        label = label.replace(tzinfo=None)
    text = as_text(label)
    try:
        number = Decimal(text)
    except InvalidOperation:
        return text.strip().replace("T", " ").removesuffix(" 00:00:00")
    return number if number.is_finite() else text
