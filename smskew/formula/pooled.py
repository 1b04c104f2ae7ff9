"""Find code in a formula whose value in one row depends on the other rows.

``I(x > x.median())`` means something else in a new table, and nothing in its text
says so. It shows when a few unrepresentative rows are evaluated on their own.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from smskew.formula.matrix import Array, Coding, Columns
from smskew.formula.plain import PlainCoding


def pooled_columns(coding: Coding, columns: Columns, matrix: Array) -> tuple[str, ...]:
    """Return the matrix's columns that change when some rows are evaluated alone."""
    if isinstance(coding, PlainCoding):
        return ()
    names, n = coding.header.names, len(matrix)
    rounding = 1e-9 * np.abs(np.nan_to_num(matrix[:: 1 + n // 1000])).max(axis=0)
    changed = np.zeros(len(names), dtype=bool)
    for rows in _probes(coding, columns, n):
        keep = np.zeros(n, dtype=bool)
        keep[rows] = True
        few = {name: column.take(keep) for name, column in columns.items()}
        try:
            with np.errstate(all="ignore"):
                alone = coding.build(few, len(rows))
        except ValueError:  # Such tables will be refused with their own message.
            continue
        with np.errstate(invalid="ignore"):  # Infinite values are refused later.
            changed |= (np.abs(alone - matrix[keep]) > rounding).any(axis=0)
    return tuple(name for name, flag in zip(names, changed, strict=True) if flag)


def _probes(coding: Coding, columns: Columns, n: int) -> Iterator[NDArray[np.intp]]:
    """Yield the first rows, then those with the extremes of each column in code."""
    yield np.arange(min(n - 1, 3))
    code = " ".join(term for term, _ in coding.header.terms if not _is_plain(term))
    some = np.arange(0, n, 1 + n // 1000)
    for name, column in columns.items():
        if column.values.ndim > 1 or not re.search(
            rf"(?<!\w){re.escape(name)}(?!\w)", code
        ):
            continue
        values = getattr(column.values, "codes", column.values)
        ordered = some[np.unique(np.asarray(values[some]), return_index=True)[1]]
        # Quantiles need distinct values, but a column may have only a few of them.
        count = min(max(len(ordered) // 3, 1), 5)
        yield ordered[:count]
        yield ordered[-count:]


def _is_plain(term: str) -> bool:
    """Whether a term only multiplies columns, bare or inside ``C()``."""
    return all(
        re.fullmatch(r"\w+|(C|factor|as_factor)\(\w+\)", factor)
        for factor in term.split(":")
    )
