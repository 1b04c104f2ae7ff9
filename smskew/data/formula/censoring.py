"""From the user's flags and upper limits to each row's range."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smskew.data.formula.arguments import Argument
from smskew.data.formula.checks import refuse_rows
from smskew.data.formula.columns import Column, Mask, awkward_cells
from smskew.data.formula.matrix import Array, Coding, Columns
from smskew.numerics.messages import listing

FLAGS = ("left_censored", "right_censored")
UPPER = "censored_upper"
#: An interval that starts this many times further below zero than the data's size is
#: taken as left-censored. Its width would otherwise lose the digits of its upper end.
_ENDLESS = 1e7


def _not_a_flag(argument: str, values: list[object]) -> ValueError:
    """Return the error for a censoring flag whose values are not true or false."""
    return ValueError(
        f"{argument} must be True or False, or 1 or 0, but holds {listing(values, 3)}. "
        'For codes, give each side its own mask, as in left_censored=data["code"] == 1.'
    )


@dataclass(frozen=True)
class Flag(Argument):
    """A column that marks the rows censored on one side."""

    def learn(self, columns: Columns, n: int) -> tuple[Coding, Array]:
        """Read a column of censoring flags as an (n, 1) numeric matrix, refusing text
        or categories.

        Returns the recipe that reads the same column from new data, and the matrix.
        """
        column = columns[self.variables[0]]
        if column.kind in ("text", "category"):
            raise _not_a_flag(self.argument, awkward_cells(column))
        return super().learn(columns, n)


def with_gaps(limits: Array, columns: Mapping[str, Column]) -> Array:
    """Return the upper limits of interval-censored responses, (n, 1), with NaN in each
    row that lacks a value in the ``columns`` they were computed from.
    """
    for column in columns.values():
        if column.missing is not None:
            limits = np.where(column.missing[:, None], np.nan, limits)
    return limits


def ranges(
    recorded: Mapping[str, Array], endog: Array, index: pd.Index
) -> tuple[Array, Array]:
    """Turn censoring flags and upper limits into the range of each true response.

    ``recorded`` holds an (n, 1) matrix for each censoring argument that was given.
    Returns the responses, (n,), and the ends of each range less the response, (n, 2),
    as ``Rows.endog`` and ``Rows.censoring`` hold them. Contradictory rows are refused.
    """

    def refuse(rows: Mask, fault: str, remedy: str) -> None:
        """Raise an error that states the fault and its remedy, if any row is marked."""
        refuse_rows(rows, index, fault, remedy)

    left, right = (recorded.get(name, 0 * endog[:, None])[:, 0] for name in FLAGS)
    for name, flags in zip(FLAGS, (left, right), strict=True):
        if len(others := np.setdiff1d(flags, [0, 1])):
            raise _not_a_flag(name, others.tolist())
    between = (
        "For a value between two limits, record the lower as the response, give the "
        f"upper in {UPPER}, and flag neither side."
    )
    refuse(left * right > 0, "Both left_censored and right_censored are set", between)
    upper = recorded.get(UPPER, endog[:, None])[:, 0]
    above = upper - endog
    above[~(np.abs(above) > 4 * np.spacing(np.abs(endog)))] = 0
    refuse(
        above < 0,
        f"{UPPER} is under the response",
        "It must be on the response's scale, after any transform. Leave it missing, or "
        "equal to the response, in a row that is exact.",
    )
    both = (above > 0) & ((left > 0) | ((right > 0) & (above < np.inf)))
    refuse(both, f"{UPPER} exceeds a response that is flagged as censored", between)
    if (bounded := (above > 0) & np.isfinite(upper)).any():
        size = np.median(np.unique(np.abs(np.where(bounded, upper, endog))))
        endless = bounded & (endog < -_ENDLESS * size) & (size > 0)
        endog = np.where(endless, upper, endog)
        left = left + endless
        above[endless] = 0
    return endog, np.c_[np.where(left, -np.inf, 0.0), np.where(right, np.inf, above)]


def counts(censoring: Array | None) -> tuple[int, ...]:
    """Count the left-, right- and interval-censored rows; () without censoring.

    ``censoring`` holds the lower and upper bound of each true response, less the
    recorded response, (n, 2).
    """
    if censoring is None:
        return ()
    left, right = np.isinf(censoring).T
    return tuple(int(k.sum()) for k in (left, right, (censoring[:, 1] > 0) & ~right))
