"""The errors' covariance as a user reads it."""

from typing import Any

import numpy as np
import pandas as pd

from smskew.data.design import Names, take_rows
from smskew.data.formula.groups import match_labels
from smskew.likelihood.dense import error_covariance, why_not_dense
from smskew.numerics.arrays import Array
from smskew.results.delegation import Delegate


class ErrorsByTime(Delegate):
    """The method of results that gives a subject's error covariance by time."""

    def error_cov(self, subject: Any, *, dispersion: bool = False) -> pd.DataFrame:
        """Return the covariance of one fitted subject's errors, without its effects.

        Parameters
        ----------
        subject : label
            One of the group labels.
        dispersion : bool
            Give the dispersion ``σ²·SCS`` instead. It is the covariance only for normal
            errors, but exists however heavy the tail is.

        Returns
        -------
        DataFrame
            Over the subject's rows in time order, labelled by time.
        """
        problem = self._problem
        names = self._problem.design.names
        rows = problem.design.rows
        wanted = pd.Index([subject], tupleize_cols=False)
        if (place := match_labels(wanted, rows.labels)[0]) < 0:
            raise KeyError(f"No fitted subject has {names.group}={subject!r}.")
        panel = problem.panel_of(take_rows(rows, np.flatnonzero(rows.codes == place)))
        if reason := why_not_dense(panel):
            raise ValueError(f"error_cov {reason}.")
        chunk = panel.under(problem.without_factors).chunks[0]
        points = self.owner._points
        total = sum(
            error_covariance(problem.spec, chunk, points[batch], dispersion).sum(axis=0)
            for batch in panel.batches(len(points), (1 << 22) // len(chunk.times))
        )
        index = _time_index(names, chunk.times[:, 0])
        return pd.DataFrame(total / len(points), index, index)


def _time_index(names: Names, times: Array) -> pd.Index:
    """Return numeric times as the user gave them: dates, levels or numbers."""
    if names.time_origin is not None:
        days = pd.to_timedelta(times, "D").round("s")
        return (pd.Timestamp(names.time_origin) + days).rename(names.time)
    if names.time_levels:
        return pd.Index([names.time_levels[int(t)] for t in times], name=names.time)
    are_integers = (times == np.rint(times)).all() and np.abs(times).max() < 2**53
    return pd.Index(times.astype(int) if are_integers else times, name=names.time)
