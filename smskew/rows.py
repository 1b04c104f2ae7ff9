"""Subsets and resamples of a design's rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from smskew.formula import Rows
from smskew.numerics.arrays import Indices


def take_rows(rows: Rows, which: Indices) -> Rows:
    """The rows at these positions, with the subjects that they belong to."""
    kept, codes = np.unique(rows.codes[which], return_inverse=True)
    return Rows(
        endog=None if rows.endog is None else rows.endog[which],
        exog=rows.exog[which],
        exog_re=rows.exog_re[which],
        codes=codes,
        labels=rows.labels[kept],
        time=rows.time[which],
        row_counts=rows.row_counts[kept],
        index=rows.index[np.flatnonzero(rows.complete)[which]],
        complete=np.ones(len(which), dtype=bool),
        offset=None if rows.offset is None else rows.offset[which],
    )


def take_subjects(rows: Rows, subjects: Indices) -> Rows:
    """All the rows of these subjects; one that is named twice becomes two."""
    sizes = rows.sizes
    codes = np.repeat(np.arange(len(subjects)), sizes[subjects])
    within = (
        np.arange(len(codes)) - (np.cumsum(sizes[subjects]) - sizes[subjects])[codes]
    )
    first = (np.cumsum(sizes) - sizes)[subjects]
    which = np.argsort(rows.codes, kind="stable")[first[codes] + within]
    return replace(
        take_rows(rows, which),
        codes=codes,
        labels=pd.RangeIndex(len(subjects)),
        row_counts=rows.row_counts[subjects],
    )
